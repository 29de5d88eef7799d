// Package service runs roles in one process: it opens what they share, starts
// them, serves their routes beside health and metrics, and stops them in order.
package service

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"net/http"
	"os"
	"path/filepath"
	"slices"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/collectors"
	"golang.org/x/sync/errgroup"

	"github.com/resetguard/resetguard/ingest"
	"github.com/resetguard/resetguard/internal/engine/reference"
	"github.com/resetguard/resetguard/internal/infra/auth"
	"github.com/resetguard/resetguard/internal/infra/httpserver"
	"github.com/resetguard/resetguard/internal/infra/kafka"
	"github.com/resetguard/resetguard/internal/infra/keys"
)

// Service is the roles of one process.
type Service struct {
	Cluster *kafka.Cluster
	Keys    *keys.Ring
	Auth    *auth.Keys

	settings  Settings
	log       *slog.Logger
	metrics   *prometheus.Registry
	reference *reference.Data
	decoder   ingest.Options
	server    *httpserver.Server
	roles     []namedRole
	// topicsChecked is unset if Kafka was away at start-up.
	topicsChecked bool
	closers       []func() error
}

type namedRole struct {
	name string
	role
}

// Open prepares everything and binds the listener. Call [Service.Run] next.
func Open(ctx context.Context, settings Settings, log *slog.Logger) (*Service, error) {
	settings.Shadow = settings.Shadow || settings.Observe
	s := &Service{settings: settings, log: log, metrics: prometheus.NewRegistry()}
	s.metrics.MustRegister(collectors.NewGoCollector(), collectors.NewProcessCollector(collectors.ProcessCollectorOpts{}))
	for _, step := range []func(context.Context) error{s.openFiles, s.connect, s.openRoles} {
		if err := step(ctx); err != nil {
			return nil, errors.Join(err, s.close())
		}
	}
	return s, nil
}

func (s *Service) openFiles(ctx context.Context) (err error) {
	settings := &s.settings
	if err := settings.Check(); err != nil {
		return err
	}
	if s.reference, err = reference.Open(settings.Reference); err != nil {
		return err
	}
	if err := os.MkdirAll(settings.DataDir, 0o700); err != nil {
		return fmt.Errorf("data-dir: %w", err)
	}
	unlock, err := lockDir(settings.DataDir)
	if err != nil {
		return err
	}
	s.closers = append(s.closers, unlock)
	if err := os.WriteFile(filepath.Join(settings.DataDir, modeFile), []byte(settings.Mode()+"\n"), 0o600); err != nil {
		return fmt.Errorf("data-dir: %w", err)
	}
	if s.Keys, err = keys.Open(ctx, settings.Keys, settings.DataDir, s.log); err != nil {
		return err
	}
	s.closers = append(s.closers, s.Keys.Close)
	if s.decoder, err = settings.Reading.Options(s.Keys.Pepper()); err != nil {
		return err
	}
	s.Auth, err = auth.Open(settings.Auth, settings.DataDir, s.log)
	return err
}

func (s *Service) openRoles(ctx context.Context) (err error) {
	mux := http.NewServeMux()
	s.routes(mux)
	for _, r := range roles {
		if !s.settings.runs(r.name) {
			continue
		}
		opened, err := r.open(ctx, s)
		if err != nil {
			return err
		}
		s.roles, s.closers = append(s.roles, namedRole{r.name, opened}), append(s.closers, opened.Close)
		if routed, ok := opened.(router); ok {
			routed.Routes(mux)
		}
	}
	s.server, err = httpserver.Listen(s.settings.HTTP, withProblems(mux), s.log)
	return err
}

// URL is where the service listens.
func (s *Service) URL() string { return s.server.URL() }

// Run serves until ctx ends or a role fails, and then closes everything.
// Requests in progress finish first, while the roles can still answer them.
func (s *Service) Run(ctx context.Context) error {
	serving, ctx := errgroup.WithContext(ctx)
	working, stopRoles := context.WithCancel(context.WithoutCancel(ctx))
	var names []string
	for _, r := range s.roles {
		names = append(names, r.name)
		serving.Go(func() error {
			if err := r.Run(working); err != nil {
				return fmt.Errorf("%s: %w", r.name, err)
			}
			return nil
		})
	}
	serving.Go(func() error {
		defer stopRoles()
		return s.server.Run(ctx)
	})
	serving.Go(func() error { return s.checkTopicsLater(ctx) })
	serving.Go(func() error { return s.announce(ctx, names) })
	serving.Go(func() error {
		s.reference.Watch(ctx, s.log)
		return nil
	})
	s.log.Info("listening", "url", s.URL(), "roles", names, "shadow", s.settings.Shadow, "observe", s.settings.Observe)
	return errors.Join(serving.Wait(), s.close())
}

func (s *Service) close() error {
	var errs []error
	for _, closer := range slices.Backward(s.closers) {
		errs = append(errs, closer())
	}
	return errors.Join(errs...)
}
