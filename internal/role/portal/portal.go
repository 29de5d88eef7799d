// Package portal is the visitor's side of a reset: the pages at /reset, the
// mail, step-up and "this wasn't me". The gate says where each reset stands, and keeps
// the portal's notes on it, so any of several portals can serve any step. It never
// sees a password: a reset ends in a one-time grant, which the platform redeems.
package portal

import (
	"context"
	"errors"
	"log/slog"
	"net/http"
	"path/filepath"
	"sync"
	"sync/atomic"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/promauto"
	"golang.org/x/sync/errgroup"

	"github.com/resetguard/resetguard/internal/infra/auth"
	"github.com/resetguard/resetguard/internal/infra/config"
	"github.com/resetguard/resetguard/internal/infra/httpserver"
	"github.com/resetguard/resetguard/internal/infra/kafka"
	"github.com/resetguard/resetguard/internal/infra/keys"
	"github.com/resetguard/resetguard/internal/records/outcome"
	"github.com/resetguard/resetguard/internal/recovery/gateclient"
	"github.com/resetguard/resetguard/internal/recovery/token"
	"github.com/resetguard/resetguard/internal/requester/pseudonym"
	"github.com/resetguard/resetguard/internal/role/portal/mail"
	"github.com/resetguard/resetguard/internal/role/portal/vault"
)

// maxRequests is how many requests for a reset are worked on at once.
const maxRequests = 512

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
type Portal struct {
	peers
	settings Settings
	deps     Deps
	site     mail.Site
	gate     *gateclient.Client
	hasher   *pseudonym.Hasher
	sealer   *token.Sealer
	vault    *vault.Vault
	// self tells this portal from the others that share the gate.
	self string
	mail *mail.Queue

	// requests holds a slot for each request being worked on, which can outlast its answer.
	requests  chan struct{}
	situation atomic.Pointer[situation]
	// complained maps what failed to the Unix second in which that was last logged.
	complained   sync.Map
	proxyWarning httpserver.ProxyWarning

	// histories orders changes to the vault's records of accounts.
	histories sync.Mutex
	// forgetting keeps a notice from being queued while its account is erased.
	forgetting sync.Mutex

	asked, stepUps, grants *prometheus.CounterVec
	late, failures         prometheus.Counter
}

// New opens the portal's store. It connects to nothing.
func New(s Settings, d Deps) (_ *Portal, err error) {
	if d.Now == nil {
		d.Now = time.Now
	}
	p := &Portal{settings: s, deps: d, hasher: pseudonym.New(d.Keys.Pepper()), requests: make(chan struct{}, maxRequests)}
	if p.peers, err = s.peers(d.Now); err != nil {
		return nil, err
	}
	if p.sealer, err = token.NewSealer(d.Keys.Pepper(), "portal note"); err != nil {
		return nil, err
	}
	if p.site, err = s.site(); err != nil {
		return nil, err
	}
	for _, l := range p.site.Languages.All() {
		if missing := l.Missing(); len(missing) > 0 {
			d.Log.Warn("a catalog lacks sentences, which are shown in English", "language", l.Tag(), "count", len(missing), "first", missing[0])
		}
	}
	switch {
	case s.GateURL != "":
		p.gate = gateclient.New(s.GateURL, d.Auth.APIKey(), p.client)
	case d.Gate != nil:
		p.gate = gateclient.InProcess(d.Gate, d.Auth.APIKey())
	default:
		return nil, config.Invalidf("portal-gate-url", "is required when the gate is not among this process's roles")
	}
	if p.vault, err = vault.Open(filepath.Join(d.DataDir, "portal"), d.Keys.Pepper(), d.Now, d.Log); err != nil {
		return nil, err
	}
	if p.self, err = p.name(); err != nil {
		return nil, errors.Join(err, p.vault.Close())
	}
	if p.mail, err = mail.Open(s.Mail, mail.Deps{Site: p.site, Vault: p.vault, Prepare: p.prepare, Metrics: d.Metrics, Log: d.Log, Now: d.Now}); err != nil {
		return nil, errors.Join(err, p.vault.Close())
	}
	if p.factors.Captcha == nil {
		d.Log.Warn("no captcha is set, so a visitor whom the gate challenges can only wait, or ask for a review")
	}
	p.registerMetrics()
	return p, nil
}

func (p *Portal) registerMetrics() {
	metrics := promauto.With(p.deps.Metrics)
	counter := func(name, help string) prometheus.CounterOpts {
		return prometheus.CounterOpts{Namespace: "resetguard", Subsystem: "portal", Name: name, Help: help}
	}
	p.asked = metrics.NewCounterVec(counter("requests_total", "Requests for a reset, by the gate's decision."), []string{"decision"})
	p.stepUps = metrics.NewCounterVec(counter("step_ups_total", "Checks of a factor or CAPTCHA."), []string{"factor", "outcome"})
	p.grants = metrics.NewCounterVec(counter("grants_total", "Grants issued, redeemed and refused."), []string{"outcome"})
	p.late = metrics.NewCounter(counter("late_requests_total", "Requests still being worked on when portal-delay ended."))
	p.failures = metrics.NewCounter(counter("failures_total", "Failures of the store, the gate or a hook."))
}

// Run sends mail and follows commands until ctx ends.
func (p *Portal) Run(ctx context.Context) error {
	group, ctx := errgroup.WithContext(ctx)
	group.Go(func() error { return p.mail.Run(ctx) })
	group.Go(func() error { return p.followCommands(ctx) })
	group.Go(func() error { return p.shareEarlierRecords(ctx) })
	group.Go(func() error {
		outcome.Reporter{
			Announcement: outcome.Report{Role: keys.Portal, Carrier: outcome.Name(p.deps.DataDir)},
			Outbox:       p.mail, Cluster: p.deps.Cluster, Keys: p.deps.Keys, Log: p.deps.Log, Now: p.deps.Now,
		}.Run(ctx)
		return nil
	})
	group.Go(func() error {
		p.watchSituation(ctx)
		return nil
	})
	return group.Wait()
}

// Ready says why the portal cannot work yet. The mail server is no part of it.
func (p *Portal) Ready() error {
	if p.situation.Load() == nil {
		return errors.New("the gate has not answered yet")
	}
	return nil
}

// Close waits for the requests still being worked on, and closes the store.
func (p *Portal) Close() error {
	for range maxRequests {
		p.requests <- struct{}{}
	}
	p.client.CloseIdleConnections()
	return p.vault.Close()
}

// complain counts a failure, and logs one a second at most for each doing, so that
// no kind hides another. Nothing of a request may go into doing.
func (p *Portal) complain(doing string, err error) {
	p.failures.Inc()
	now := p.deps.Now().Unix()
	if last, _ := p.complained.Swap(doing, now); last != now {
		p.deps.Log.Error("could not "+doing, "error", err)
	}
}
