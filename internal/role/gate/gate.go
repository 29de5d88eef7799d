package gate

import (
	"context"
	"errors"
	"log/slog"
	"path/filepath"
	"sync"
	"sync/atomic"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/twmb/franz-go/pkg/kgo"

	"github.com/resetguard/resetguard/internal/engine/reference"
	"github.com/resetguard/resetguard/internal/infra/auth"
	"github.com/resetguard/resetguard/internal/infra/httpserver"
	"github.com/resetguard/resetguard/internal/infra/kafka"
	"github.com/resetguard/resetguard/internal/infra/keys"
	"github.com/resetguard/resetguard/internal/infra/sleep"
	"github.com/resetguard/resetguard/internal/recovery/containment"
	"github.com/resetguard/resetguard/internal/recovery/policy"
	"github.com/resetguard/resetguard/internal/recovery/token"
	"github.com/resetguard/resetguard/internal/requester/address"
	"github.com/resetguard/resetguard/internal/requester/pseudonym"
	"github.com/resetguard/resetguard/internal/role/gate/ledger"
	"github.com/resetguard/resetguard/internal/role/gate/mirror"
	"github.com/resetguard/resetguard/schemas"
)

const tendEvery = time.Second

// Deps is what the gate shares with the other roles.
type Deps struct {
	DataDir string
	// Shadow and Observe are the modes of package policy. Observe implies Shadow.
	Shadow, Observe bool

	Cluster   *kafka.Cluster
	Keys      *keys.Ring
	Auth      *auth.Keys
	Hasher    *pseudonym.Hasher
	Reference *reference.Data
	Metrics   prometheus.Registerer
	Log       *slog.Logger

	// Proxies, if set, are believed in the forwarded_for of a request or an event.
	Proxies httpserver.Proxies
	// NAT64, if set, are the site's own translators.
	NAT64 address.NAT64
	// CanaryEvery, if set, is how often to send one.
	CanaryEvery time.Duration
	// Now, if set, replaces the wall clock.
	Now func() time.Time
}

func (d Deps) mode() policy.Mode {
	switch {
	case d.Observe:
		return policy.Observe
	case d.Shadow:
		return policy.Shadow
	}
	return policy.Enforce
}

// Gate is safe for concurrent use.
type Gate struct {
	deps     Deps
	settings Settings
	policy   *policy.Policy
	metrics  *metrics

	issuer   *token.Issuer
	answers  *token.Sealer
	signing  signing
	refused  refusals
	decoders sync.Pool

	ledger      *ledger.Ledger
	mirror      *mirror.Mirror
	feeds       []*mirror.Feed
	commands    *mirror.Feed
	containment *containment.Set
	canary      *canary
	keyWork     chan *containment.Order

	// skew is a time.Duration: the latest that a command showed.
	skew atomic.Int64

	// owed counts revocations that have been read and not yet stored.
	owed atomic.Int32
	// These are the Unix seconds in which a 503, and damage, were last logged.
	complained, damageLogged atomic.Int64
	proxyWarning             httpserver.ProxyWarning
}

// New opens the gate's stores. It does not wait for Kafka.
func New(ctx context.Context, s Settings, d Deps) (*Gate, error) {
	if d.Now == nil {
		d.Now = time.Now
	}
	d.Shadow = d.Shadow || d.Observe
	g := &Gate{deps: d, settings: s, canary: newCanary(), containment: containment.New(s.StepDown), keyWork: make(chan *containment.Order, maxKeyWork)}
	var err error
	if g.policy, err = s.Policy(d.mode(), g.containment); err != nil {
		return nil, err
	}
	if g.issuer, err = token.NewIssuer(d.Keys, d.Hasher, s.TokenAudience, s.TokenLifetime); err != nil {
		return nil, err
	}
	if g.answers, err = token.NewSealer(d.Keys.Pepper(), "answer"); err != nil {
		return nil, err
	}
	g.metrics = newMetrics(g)
	if g.mirror, err = mirror.Open(g.dir("mirror"), d.Cluster, d.Now, d.Log, func() { g.noteDamage(damagedMirror) }); err != nil {
		return nil, err
	}
	if g.ledger, err = g.openLedger(ctx); err != nil {
		return nil, errors.Join(err, g.mirror.Close())
	}
	g.ledger.OnDamage = g.noteDamage
	if err := errors.Join(g.openFeeds(), g.restoreOrders(ctx), g.metrics.register(d.Metrics)); err != nil {
		return nil, errors.Join(err, g.Close())
	}
	return g, nil
}

func (g *Gate) openLedger(ctx context.Context) (*ledger.Ledger, error) {
	s := g.settings
	if s.RedisURL == "" {
		return ledger.OpenBadger(g.dir("ledger"), g.outboxLimit(), g.deps.Log)
	}
	redis := ledger.Redis{URL: s.RedisURL, Prefix: "{" + g.deps.Cluster.Name("gate") + "}", Replicas: s.RedisReplicas}
	return ledger.OpenRedis(ctx, redis, g.outboxLimit(), g.deps.Log)
}

func (g *Gate) dir(store string) string { return filepath.Join(g.deps.DataDir, "gate", store) }

func (g *Gate) outboxLimit() int64 { return int64(g.settings.OutboxMiB) << 20 }

func (g *Gate) openFeeds() error {
	profiles, hubs, err1 := g.mirror.Copies()
	commands, err2 := g.mirror.Follow(schemas.TopicCommands, 0, g.obeyAll)
	changes, err3 := g.mirror.Follow(schemas.TopicEvents, 2*token.MaxLifetime, g.watchChanges)
	commands.Canary = func(record *kgo.Record) { g.timeCanary(record); g.takeCanary(record) }
	g.commands, g.feeds = commands, []*mirror.Feed{commands, changes, profiles, hubs}
	g.metrics.addFeeds(map[string]*mirror.Feed{"commands": commands, "events": changes, "profiles": profiles, "hubs": hubs})
	return errors.Join(err1, err2, err3)
}

// Run exchanges records with Kafka until ctx ends. It outlasts the loss of
// Kafka, Redis or the signer, and fails only if a local store must be reopened.
func (g *Gate) Run(ctx context.Context) error {
	checked := g.deps.Now()
	ctx, stop := context.WithCancel(ctx)
	var running sync.WaitGroup
	defer running.Wait()
	defer stop()
	for _, feed := range g.feeds {
		running.Go(func() { feed.Run(ctx) })
	}
	running.Go(func() { g.relay(ctx) })
	running.Go(func() { g.retryKeyWork(ctx) })
	running.Go(func() { g.sendCanaries(ctx) })
	running.Go(func() { g.reportOutcomes(ctx) })
	for sleep.For(ctx, tendEvery) {
		if now := g.deps.Now(); now.Sub(checked).Abs() >= checkFilesEvery {
			if err := g.checkFiles(); err != nil {
				return err
			}
			checked = now
		}
		g.sweepOrders()
		// An empty transaction notices a store's loss or return without waiting for traffic.
		if err := g.ledger.Update(ctx, nil, func(*ledger.Txn) error { return nil }); errors.Is(err, ledger.ErrBroken) {
			return err
		}
	}
	return nil
}

// Ready says why the gate should not be sent requests, or is nil.
func (g *Gate) Ready() error {
	if g.ledger.Backlog() >= g.outboxLimit() {
		return ledger.ErrOutboxFull
	}
	return errors.Join(g.ledger.Err(), g.informed())
}

// informed is nil when the gate knows of every revocation that it could know of.
func (g *Gate) informed() error {
	if g.owed.Load() > 0 {
		return errors.New("revocations are waiting for the store")
	}
	for _, feed := range g.feeds {
		if err := feed.Ready(); err != nil {
			return err
		}
	}
	return nil
}

// Close closes the stores, once Run has returned and requests have ended.
func (g *Gate) Close() error { return errors.Join(g.ledger.Close(), g.mirror.Close()) }
