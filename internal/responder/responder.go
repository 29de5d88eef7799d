// Package responder carries commands to identity platforms and findings to the SOC.
package responder

import (
	"context"
	"log/slog"
	"net/http"

	"github.com/prometheus/client_golang/prometheus"

	"github.com/resetguard/resetguard/internal/kafka"
	"github.com/resetguard/resetguard/internal/keys"
)

// Settings configures the responder.
type Settings struct{}

// DefaultSettings returns the defaults.
func DefaultSettings() Settings { return Settings{} }

// Check validates the settings without connecting to anything.
func (s Settings) Check() error { return nil }

// Deps is what the responder shares with the rest of its process.
type Deps struct {
	DataDir string
	Shadow  bool
	Cluster *kafka.Cluster
	Keys    *keys.Ring
	Metrics prometheus.Registerer
	Log     *slog.Logger
}

// Responder is the role.
type Responder struct{ deps Deps }

// New checks the settings. It does not connect.
func New(s Settings, d Deps) (*Responder, error) { return &Responder{d}, s.Check() }

// Run works until ctx ends.
func (r *Responder) Run(ctx context.Context) error {
	<-ctx.Done()
	return nil
}

// Routes adds the responder's routes.
func (r *Responder) Routes(*http.ServeMux) {}

// Ready reports why the responder cannot work.
func (r *Responder) Ready() error { return nil }

// Close releases what New opened.
func (r *Responder) Close() error { return nil }
