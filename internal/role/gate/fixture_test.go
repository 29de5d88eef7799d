package gate_test

import (
	"bytes"
	"context"
	"encoding/json"
	"errors"
	"log/slog"
	"net/http"
	"net/http/httptest"
	"net/netip"
	"path/filepath"
	"slices"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/twmb/franz-go/pkg/kgo"

	"github.com/resetguard/resetguard/internal/engine/reference"
	"github.com/resetguard/resetguard/internal/infra/auth"
	"github.com/resetguard/resetguard/internal/infra/httpserver"
	"github.com/resetguard/resetguard/internal/infra/kafka"
	"github.com/resetguard/resetguard/internal/infra/keys"
	"github.com/resetguard/resetguard/internal/infra/store"
	"github.com/resetguard/resetguard/internal/records/command"
	"github.com/resetguard/resetguard/internal/requester/pseudonym"
	"github.com/resetguard/resetguard/internal/role/gate"
	"github.com/resetguard/resetguard/internal/testkit"
	"github.com/resetguard/resetguard/schemas"
)

const apiKey = "the-platform-key-for-tests"

// stores lists the stores that the conformance suite runs on. The integration build adds Redis.
var stores = map[string]func(*testing.T, *gate.Settings){"badger": func(*testing.T, *gate.Settings) {}}

// conform runs a test once on each store, against a started gate.
func conform(t *testing.T, test func(*testing.T, *replica), adjust ...func(*site)) {
	t.Parallel()
	for name, use := range stores {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			s := newSite(t, adjust...)
			use(t, &s.settings)
			test(t, s.start())
		})
	}
}

// site is a deployment: a broker, keys, a clock and the gates started in it.
// When its test ends, everything the gates published is held against the
// schemas, and searched, like their logs, for the secrets they handed out.
type site struct {
	t           *testing.T
	settings    gate.Settings
	keys        keys.Settings
	reference   reference.Settings
	shadow      bool
	observe     bool
	proxies     httpserver.Proxies
	nat64       []netip.Prefix
	brokerDir   string
	canaryEvery time.Duration

	dir     string
	broker  *kafka.Embedded
	cluster *kafka.Cluster
	ring    *keys.Ring
	hasher  *pseudonym.Hasher
	log     *slog.Logger
	clock   atomic.Int64
	serial  atomic.Int64

	mu      sync.Mutex
	logged  bytes.Buffer
	secrets []string
}

func unlimited(s *site) {
	off, l := []string{"off"}, &s.settings
	l.AccountLimit, l.IdentifierLimit, l.NetworkLimit, l.WideNetworkLimit, l.DeviceLimit, l.GlobalLimit = off, off, off, off, off, off
}

func durableBroker(s *site) { s.brokerDir = filepath.Join(s.dir, "broker") }

func newSite(t *testing.T, adjust ...func(*site)) *site {
	s := &site{t: t, settings: gate.DefaultSettings(), keys: keys.DefaultSettings(), dir: t.TempDir()}
	s.log = slog.New(slog.NewTextHandler(s, nil))
	s.clock.Store(time.Now().Truncate(time.Second).UnixNano())
	for _, f := range adjust {
		f(s)
	}
	s.broker = testkit.Must(kafka.StartEmbedded("127.0.0.1:0", s.brokerDir))
	settings := kafka.DefaultSettings()
	settings.Brokers, settings.Partitions = []string{s.broker.Addr()}, 2
	s.cluster = testkit.Must(kafka.NewCluster(settings, s.log))
	testkit.Must(s.cluster.CreateTopics(t.Context()))
	s.ring = testkit.Must(keys.Open(t.Context(), s.keys, s.dir, s.log))
	s.hasher = pseudonym.New(s.ring.Pepper())
	t.Cleanup(func() {
		if s.broker != nil {
			s.audit()
			s.broker.Close()
		}
		testkit.Check(s.ring.Close())
		if t.Failed() {
			t.Log(s.logged.String())
		}
	})
	return s
}

func (s *site) Write(p []byte) (int, error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.logged.Write(p)
}

func (s *site) hasLogged(text string) bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	return bytes.Contains(s.logged.Bytes(), []byte(text))
}

func (s *site) audit() {
	seen := bytes.Clone(s.logged.Bytes())
	for _, record := range s.records() {
		if len(record.Headers) > 0 {
			validate(s.t, "event.schema.json", record.Value)
			seen = append(seen, record.Value...)
		}
	}
	for _, secret := range s.secrets[:min(len(s.secrets), 100)] {
		if bytes.Contains(seen, []byte(secret)) {
			s.t.Errorf("the secret %q is in a log or an event", secret)
		}
	}
}

// stopKafka returns the function that brings it back. It needs durableBroker.
func (s *site) stopKafka() (restart func()) {
	addr := s.broker.Addr()
	s.broker.Close()
	s.broker = nil
	return func() { s.broker = testkit.Must(kafka.StartEmbedded(addr, s.brokerDir)) }
}

func (s *site) reopenKeys() {
	testkit.Check(s.ring.Close())
	s.ring = testkit.Must(keys.Open(s.t.Context(), s.keys, s.dir, s.log))
}

func (s *site) now() time.Time          { return time.Unix(0, s.clock.Load()).UTC() }
func (s *site) advance(d time.Duration) { s.clock.Add(int64(d)) }

func (s *site) records() (all []*kgo.Record) {
	ctx, cancel := context.WithTimeout(context.Background(), time.Minute)
	defer cancel()
	testkit.Check(s.cluster.Follow(ctx, s.cluster.Name(schemas.TopicEvents), kafka.Position{}, func(b kafka.Batch) error {
		if all = append(all, b.Records...); b.CaughtUp {
			return kafka.ErrStop
		}
		return nil
	}))
	return all
}

func (s *site) produce(records ...*kgo.Record) {
	client := testkit.Must(s.cluster.Client())
	defer client.Close()
	testkit.Check(client.ProduceSync(s.t.Context(), records...).FirstErr())
}

// command returns an operator's command that lasts an hour.
func (s *site) command(t schemas.CommandType, fill func(*schemas.Command)) *schemas.Command {
	c := command.ByOperator(t, "ana", "test", s.now(), time.Hour)
	fill(c)
	return c
}

func (s *site) sign(c *schemas.Command) *kgo.Record {
	record := testkit.Must(command.Record(s.t.Context(), s.cluster, s.ring, c))
	record.Timestamp = s.now()
	return record
}

// replica is one running gate.
type replica struct {
	*site
	dataDir  string
	gate     *gate.Gate
	registry *prometheus.Registry
	server   *httptest.Server
	stop     func()
	// ran holds what Run returned.
	ran chan error
}

func (s *site) start() *replica { return s.launch(s.t.TempDir()).ready() }

func (r *replica) restart() *replica {
	r.stop()
	return r.launch(r.dataDir).ready()
}

func (r *replica) ready() *replica {
	testkit.Eventually(r.t, "the gate is ready", func() bool { return r.gate.Ready() == nil })
	return r
}

func (s *site) launch(dataDir string) *replica {
	r := &replica{site: s, dataDir: dataDir, registry: prometheus.NewRegistry()}
	callers := auth.Settings{APIKey: apiKey, Clients: []auth.Client{{Name: "feed", Key: "a-key-that-only-sends-events", Scopes: []auth.Scope{auth.Events}}}}
	deps := gate.Deps{
		DataDir: dataDir, Shadow: s.shadow, Observe: s.observe, Cluster: s.cluster, Keys: s.ring, Auth: testkit.Must(auth.Open(callers, s.dir, s.log)), Hasher: s.hasher,
		Reference: testkit.Must(reference.Open(s.reference)), Metrics: r.registry, Log: s.log, Proxies: s.proxies, NAT64: s.nat64, Now: s.now, CanaryEvery: s.canaryEvery,
	}
	// A child that another test has forked holds our directory locks until it starts its program.
	var err error
	testkit.Eventually(s.t, "the data directory is free", func() bool {
		r.gate, err = gate.New(s.t.Context(), s.settings, deps)
		return !errors.Is(err, store.ErrInUse)
	})
	testkit.Check(err)
	mux := http.NewServeMux()
	r.gate.Routes(mux)
	r.server = httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, request *http.Request) {
		_, pattern := mux.Handler(request)
		w.Header().Set("Route", pattern)
		mux.ServeHTTP(w, request)
	}))
	r.server.Client().Transport.(*http.Transport).MaxIdleConnsPerHost = 100
	ctx, cancel := context.WithCancel(context.Background())
	r.ran = make(chan error, 1)
	go func() { r.ran <- r.gate.Run(ctx); close(r.ran) }()
	r.stop = sync.OnceFunc(func() {
		r.server.Close()
		cancel()
		testkit.Check(errors.Join(<-r.ran, r.gate.Close()))
	})
	s.t.Cleanup(r.stop)
	return r
}

// metric adds up the series of a gate metric that have all the label values.
func (r *replica) metric(name string, values ...string) (sum float64) {
	for _, family := range testkit.Must(r.registry.Gather()) {
		for _, m := range family.GetMetric() {
			lacking := slices.Clone(values)
			for _, label := range m.GetLabel() {
				lacking = slices.DeleteFunc(lacking, func(v string) bool { return v == label.GetValue() })
			}
			if family.GetName() == "resetguard_gate_"+name && len(lacking) == 0 {
				sum += m.GetCounter().GetValue() + m.GetGauge().GetValue() + float64(m.GetHistogram().GetSampleCount())
			}
		}
	}
	return sum
}

// deliver publishes records to the commands topic and waits until the gate has dealt with them.
func (r *replica) deliver(records ...*kgo.Record) {
	want := r.metric("commands_total") + float64(len(records))
	r.produce(records...)
	testkit.Eventually(r.t, "the commands are read", func() bool { return r.metric("commands_total") >= want })
}

func (r *replica) obey(t schemas.CommandType, fill func(*schemas.Command)) *schemas.Command {
	c := r.command(t, fill)
	r.deliver(r.sign(c))
	return c
}

// events returns what has been published, once the outbox is empty.
func (r *replica) events(t schemas.EventType) (found []schemas.Event) {
	testkit.Eventually(r.t, "the outbox is empty", func() bool { return r.metric("outbox_bytes") == 0 })
	seen := map[string]bool{}
	for _, record := range r.records() {
		var e schemas.Event
		if json.Unmarshal(record.Value, &e) == nil && e.Type == t && !seen[e.ID] {
			if seen[e.ID] = true; len(record.Headers) > 0 && string(record.Key) != e.Account {
				r.t.Errorf("an event of %q has the key %q", e.Account, record.Key)
			}
			found = append(found, e)
		}
	}
	return found
}
