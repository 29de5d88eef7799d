// Package portal is the visitor's side of a reset.
package portal

import (
	"context"
	"errors"
	"log/slog"
	"net/http"
	"time"

	"github.com/prometheus/client_golang/prometheus"

	"github.com/resetguard/resetguard/internal/auth"
	"github.com/resetguard/resetguard/internal/httpserver"
	"github.com/resetguard/resetguard/internal/kafka"
	"github.com/resetguard/resetguard/internal/keys"
)

// Deps is what the portal shares with other roles.
type Deps struct {
	DataDir string
	Shadow  bool
	Cluster *kafka.Cluster
	Keys    *keys.Ring
	Auth    *auth.Keys
	// Gate serves the gate's routes when it runs in this process, and is nil otherwise.
	Gate    http.Handler
	Proxies httpserver.Proxies
	Metrics prometheus.Registerer
	Log     *slog.Logger
	// Now is the wall clock unless it is set.
	Now func() time.Time
}

// Portal is the role.
type Portal struct{}

// New checks the settings.
func New(s Settings, _ Deps) (*Portal, error) {
	return nil, errors.Join(s.Check(), errors.New("the portal has no pages yet"))
}

// Run works until ctx ends.
func (p *Portal) Run(ctx context.Context) error { <-ctx.Done(); return nil }

// Ready says why the portal cannot work yet.
func (p *Portal) Ready() error { return nil }

// Close releases the store.
func (p *Portal) Close() error { return nil }
