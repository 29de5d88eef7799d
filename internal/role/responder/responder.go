// Package responder carries commands to identity platforms and findings to the SOC.
//
// One process is active at a time, and the others stand by. Each target has a
// lane of its own; package delivery says how lanes survive crashes.
package responder

import (
	"context"
	"log/slog"
	"net/http"
	"path/filepath"
	"sync"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"golang.org/x/sync/errgroup"

	"github.com/resetguard/resetguard/internal/infra/kafka"
	"github.com/resetguard/resetguard/internal/infra/keys"
	"github.com/resetguard/resetguard/internal/records/outcome"
	"github.com/resetguard/resetguard/internal/role/responder/delivery"
	"github.com/resetguard/resetguard/internal/role/responder/remote"
	"github.com/resetguard/resetguard/internal/role/responder/signals"
	"github.com/resetguard/resetguard/schemas"
)

// Deps is what the responder shares with the rest of its process.
type Deps struct {
	DataDir string
	// Shadow makes every command a dry run.
	Shadow  bool
	Cluster *kafka.Cluster
	Keys    *keys.Ring
	Metrics prometheus.Registerer
	Log     *slog.Logger
	// Now is the clock; the system's if nil.
	Now func() time.Time
}

// Responder is the role.
type Responder struct {
	settings    Settings
	deps        Deps
	targets     []*target
	transmitter *signals.Transmitter // nil without keys
	journal     *delivery.Journal
	metrics     *delivery.Metrics
	active      prometheus.Gauge
	alerts      *prometheus.CounterVec
	troubles    *prometheus.GaugeVec

	mu    sync.Mutex
	fault error
}

// target is a destination, and how the records of a topic become its jobs.
type target struct {
	name    string
	service *remote.Service
	topic   string
	source  func(*delivery.Lane) delivery.Source
	// signOn is nil unless the target is a platform.
	signOn  func(context.Context) error
	dry     bool
	carries []schemas.CommandType
}

// New checks the settings and opens the journal. It does not connect.
func New(s Settings, d Deps) (*Responder, error) {
	if d.Now == nil {
		d.Now = time.Now
	}
	if d.Metrics == nil {
		d.Metrics = prometheus.NewRegistry()
	}
	r := &Responder{settings: s, deps: d}
	var err error
	if r.targets, r.transmitter, err = s.open(d); err != nil {
		return nil, err
	}
	if r.journal, err = delivery.OpenJournal(filepath.Join(d.DataDir, "responder"), d.Cluster, d.Log); err != nil {
		return nil, err
	}
	r.metrics = delivery.NewMetrics(d.Metrics)
	r.active = prometheus.NewGauge(prometheus.GaugeOpts{
		Name: "resetguard_responder_active", Help: "1 in the process that delivers, 0 in those that stand by.",
	})
	r.alerts = prometheus.NewCounterVec(prometheus.CounterOpts{
		Name: "resetguard_responder_alerts_total", Help: "Alerts published, by status code.",
	}, []string{"status"})
	r.troubles = prometheus.NewGaugeVec(prometheus.GaugeOpts{
		Name: "resetguard_responder_troubled_commands", Help: "Commands that a carrier reports as failing, or as failed within alert-quiet.",
	}, []string{"carrier_role", "carrier", "state"})
	d.Metrics.MustRegister(r.active, r.alerts, r.troubles)
	return r, nil
}

// serve is one term as the active responder. All it knows comes from Kafka, so
// any fault is mended by starting another.
func (r *Responder) serve(ctx context.Context) error {
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	if err := r.journal.Claim(ctx); err != nil {
		return err
	}
	r.setFault(nil)
	r.active.Set(1)
	defer r.active.Set(0)
	group, ctx := errgroup.WithContext(ctx)
	connectors := map[string][]schemas.CommandType{}
	for _, t := range r.targets {
		if t.carries != nil {
			connectors[t.name] = t.carries
		}
		lane := &delivery.Lane{
			Target: t.name, Service: t.service, Journal: r.journal, Metrics: r.metrics, Log: r.deps.Log, Now: r.deps.Now, Keys: r.deps.Keys, Shadow: r.deps.Shadow,
		}
		group.Go(func() error { return lane.Run(ctx, t.topic, t.source(lane)) })
	}
	group.Go(func() error { return r.raiseAlerts(ctx) })
	group.Go(func() error {
		outcome.Reporter{
			Announcement: outcome.Report{Role: keys.Responder, Connectors: connectors},
			Cluster:      r.deps.Cluster, Keys: r.deps.Keys, Log: r.deps.Log, Now: r.deps.Now,
		}.Run(ctx)
		return nil
	})
	return group.Wait()
}

// Routes adds Shared Signals discovery, if there are keys for it.
func (r *Responder) Routes(mux *http.ServeMux) {
	if r.transmitter != nil {
		r.transmitter.Routes(mux)
	}
}

// Ready returns what stopped the responder, until it has recovered. A standby
// is ready, and so is a responder whose targets are down.
func (r *Responder) Ready() error {
	r.mu.Lock()
	defer r.mu.Unlock()
	return r.fault
}

func (r *Responder) setFault(err error) {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.fault = err
}

// Close releases what New opened. Call it after Run has returned.
func (r *Responder) Close() error {
	for _, t := range r.targets {
		t.service.Close()
	}
	return r.journal.Close()
}
