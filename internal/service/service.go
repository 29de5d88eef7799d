// Package service runs roles in one process: it opens what they share, starts
// them, restarts any that fails, serves their routes beside health and metrics, and stops them in order.
package service

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync/atomic"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/collectors"
	"golang.org/x/sync/errgroup"

	"github.com/resetguard/resetguard/ingest"
	"github.com/resetguard/resetguard/internal/engine/reference"
	"github.com/resetguard/resetguard/internal/infra/auth"
	"github.com/resetguard/resetguard/internal/infra/config"
	"github.com/resetguard/resetguard/internal/infra/format"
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
	roles     []*supervised
	front     front
	restarts  *prometheus.CounterVec
	// mismatches is nil until Kafka has been reached.
	mismatches atomic.Pointer[[]kafka.Mismatch]
	watchEvery time.Duration
	closers    []func() error
}

// Open prepares everything and binds the listener. Call [Service.Run] next.
func Open(ctx context.Context, settings Settings, log *slog.Logger) (*Service, error) {
	settings.Shadow = settings.Shadow || settings.Observe
	s := &Service{settings: settings, log: log, watchEvery: 30 * time.Second, metrics: prometheus.NewRegistry()}
	s.metrics.MustRegister(collectors.NewGoCollector(), collectors.NewProcessCollector(collectors.ProcessCollectorOpts{}))
	for _, step := range []func(context.Context) error{s.openFiles, s.connect, s.openRoles} {
		if err := step(ctx); err != nil {
			for _, r := range s.roles {
				if a := r.state.Load(); a.failure == nil {
					s.closers = append(s.closers, a.role.Close)
				}
			}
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

// openRoles lets the process start without a role that cannot, unless that is
// the operator's to mend first, or no role is left.
func (s *Service) openRoles(ctx context.Context) (err error) {
	var failures []error
	for _, each := range roles {
		if !s.settings.runs(each.name) {
			continue
		}
		r := &supervised{name: each.name, serves: each.serves, open: each.open}
		a := s.attempt(ctx, r)
		r.state.Store(a)
		s.roles = append(s.roles, r)
		if _, wrong := errors.AsType[*config.Invalid](a.failure); wrong || errors.Is(a.failure, format.ErrNewer) {
			return a.failure
		} else if a.failure != nil {
			failures = append(failures, a.failure)
		}
	}
	if len(failures) == len(s.roles) {
		return errors.Join(failures...)
	}
	s.watchRoles()
	s.front.service = s
	s.front.current.Store(s.front.build())
	s.server, err = httpserver.Listen(s.settings.HTTP, &s.front, s.log)
	return err
}

// URL is where the service listens.
func (s *Service) URL() string { return s.server.URL() }

// Run serves until ctx ends, and then closes everything.
// Requests in progress finish first, while the roles can still answer them.
func (s *Service) Run(ctx context.Context) error {
	serving, ctx := errgroup.WithContext(ctx)
	working, stopRoles := context.WithCancel(context.WithoutCancel(ctx))
	var names []string
	for _, r := range s.roles {
		names = append(names, r.name)
		serving.Go(func() error { return s.superviseUntil(working, r) })
	}
	serving.Go(func() error {
		defer stopRoles()
		return s.server.Run(ctx)
	})
	serving.Go(func() error {
		s.watchTopics(ctx)
		return nil
	})
	serving.Go(func() error { return s.announce(ctx, names) })
	serving.Go(func() error {
		s.reference.Watch(ctx, s.log)
		return nil
	})
	s.log.Info("listening", "url", s.URL(), "roles", names, "shadow", s.settings.Shadow, "observe", s.settings.Observe)
	if s.settings.runs("console") {
		s.log.Info("the console is open", "url", strings.TrimSuffix(cmp.Or(s.settings.Console.PublicURL, s.URL()), "/")+"/console")
	}
	return errors.Join(serving.Wait(), s.close())
}

func (s *Service) close() error {
	var errs []error
	for _, closer := range slices.Backward(s.closers) {
		errs = append(errs, closer())
	}
	return errors.Join(errs...)
}
