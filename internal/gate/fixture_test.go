package gate_test

import (
	"bytes"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"maps"
	"net/http"
	"net/http/httptest"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/twmb/franz-go/pkg/kgo"

	"github.com/resetguard/resetguard/internal/auth"
	"github.com/resetguard/resetguard/internal/command"
	"github.com/resetguard/resetguard/internal/gate"
	"github.com/resetguard/resetguard/internal/httpserver"
	"github.com/resetguard/resetguard/internal/kafka"
	"github.com/resetguard/resetguard/internal/keys"
	"github.com/resetguard/resetguard/internal/pseudonym"
	"github.com/resetguard/resetguard/internal/reference"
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
	t         *testing.T
	settings  gate.Settings
	keys      keys.Settings
	reference reference.Settings
	shadow    bool
	proxies   httpserver.Proxies
	brokerDir string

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
	s.broker = must(kafka.StartEmbedded("127.0.0.1:0", s.brokerDir))
	settings := kafka.DefaultSettings()
	settings.Brokers, settings.Partitions = []string{s.broker.Addr()}, 2
	s.cluster = must(kafka.NewCluster(settings, s.log))
	must(s.cluster.CreateTopics(t.Context()))
	s.ring = must(keys.Open(t.Context(), s.keys, s.dir, s.log))
	s.hasher = pseudonym.New(s.ring.Pepper())
	t.Cleanup(func() {
		if s.broker != nil {
			s.audit()
			s.broker.Close()
		}
		check(s.ring.Close())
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
	return func() { s.broker = must(kafka.StartEmbedded(addr, s.brokerDir)) }
}

func (s *site) now() time.Time          { return time.Unix(0, s.clock.Load()).UTC() }
func (s *site) advance(d time.Duration) { s.clock.Add(int64(d)) }

func (s *site) records() (all []*kgo.Record) {
	ctx, cancel := context.WithTimeout(context.Background(), time.Minute)
	defer cancel()
	check(s.cluster.Follow(ctx, s.cluster.Name(schemas.TopicEvents), kafka.Position{}, func(b kafka.Batch) error {
		if all = append(all, b.Records...); b.CaughtUp {
			return kafka.ErrStop
		}
		return nil
	}))
	return all
}

func (s *site) produce(records ...*kgo.Record) {
	client := must(s.cluster.Client())
	defer client.Close()
	check(client.ProduceSync(s.t.Context(), records...).FirstErr())
}

// command returns an operator's command that lasts an hour.
func (s *site) command(t schemas.CommandType, fill func(*schemas.Command)) *schemas.Command {
	c := command.ByOperator(t, "ana", "test", s.now(), time.Hour)
	fill(c)
	return c
}

func (s *site) sign(c *schemas.Command) *kgo.Record {
	record := must(command.Record(s.t.Context(), s.cluster, s.ring, c))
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
}

func (s *site) start() *replica { return s.launch(s.t.TempDir()).ready() }

func (r *replica) restart() *replica {
	r.stop()
	return r.launch(r.dataDir).ready()
}

func (r *replica) ready() *replica {
	eventually(r.t, "the gate is ready", func() bool { return r.gate.Ready() == nil })
	return r
}

func (s *site) launch(dataDir string) *replica {
	r := &replica{site: s, dataDir: dataDir, registry: prometheus.NewRegistry()}
	callers := auth.Settings{APIKey: apiKey, Clients: []auth.Client{{Name: "feed", Key: "a-key-that-only-sends-events", Scopes: []auth.Scope{auth.Events}}}}
	r.gate = must(gate.New(s.t.Context(), s.settings, gate.Deps{
		DataDir: dataDir, Shadow: s.shadow, Cluster: s.cluster, Keys: s.ring, Auth: must(auth.Open(callers, s.dir, s.log)), Hasher: s.hasher,
		Reference: must(reference.Open(s.reference)), Metrics: r.registry, Log: s.log, Proxies: s.proxies, Now: s.now,
	}))
	mux := http.NewServeMux()
	r.gate.Routes(mux)
	r.server = httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, request *http.Request) {
		_, pattern := mux.Handler(request)
		w.Header().Set("Route", pattern)
		mux.ServeHTTP(w, request)
	}))
	r.server.Client().Transport.(*http.Transport).MaxIdleConnsPerHost = 100
	ctx, cancel := context.WithCancel(context.Background())
	ran := make(chan error)
	go func() { ran <- r.gate.Run(ctx) }()
	r.stop = sync.OnceFunc(func() {
		r.server.Close()
		cancel()
		check(errors.Join(<-ran, r.gate.Close()))
	})
	s.t.Cleanup(r.stop)
	return r
}

// metric adds up the series of a gate metric that have all the label values.
func (r *replica) metric(name string, values ...string) (sum float64) {
	for _, family := range must(r.registry.Gather()) {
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
	eventually(r.t, "the commands are read", func() bool { return r.metric("commands_total") >= want })
}

func (r *replica) obey(t schemas.CommandType, fill func(*schemas.Command)) *schemas.Command {
	c := r.command(t, fill)
	r.deliver(r.sign(c))
	return c
}

// events returns what has been published, once the outbox is empty.
func (r *replica) events(t schemas.EventType) (found []schemas.Event) {
	eventually(r.t, "the outbox is empty", func() bool { return r.metric("outbox_bytes") == 0 })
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

type object = map[string]any

// answer has the fields of every route's answer.
type answer struct {
	Status   int    `json:"-"`
	Body     string `json:"-"`
	Replayed bool   `json:"-"`

	Decision, Tier, Token, Code, JTI, Account, Field, State, Level, Banner string
	Reasons, Measures, Warnings                                            []string
	Accepted                                                               int

	ReviewStatus   any       `json:"status"`
	ShadowDecision string    `json:"shadow_decision"`
	RetryAfter     int       `json:"retry_after"`
	Reference      string    `json:"token_reference"`
	Review         string    `json:"review_reference"`
	Report         string    `json:"report_reference"`
	ExpiresAt      time.Time `json:"expires_at"`
	StepUp         bool      `json:"step_up_required"`
}

// outcome is the decision, the problem's code, or "ok".
func (a answer) outcome() string {
	switch {
	case a.Status >= http.StatusBadRequest:
		return fmt.Sprint(a.Status, " ", a.Code)
	case a.Decision != "":
		return a.Decision
	}
	return "ok"
}

func (a answer) is(t *testing.T, outcome string, reasons ...string) answer {
	t.Helper()
	if a.outcome() != outcome || slices.ContainsFunc(reasons, func(r string) bool { return !slices.Contains(a.Reasons, r) }) {
		t.Fatalf("got %d %s, want %s %v", a.Status, a.Body, outcome, reasons)
	}
	return a
}

// send makes a call, and holds its answer against the OpenAPI file. Headers come in pairs.
func (r *replica) send(method, path string, body any, headers ...string) answer {
	text, raw := body.(string)
	if !raw {
		text = string(must(json.Marshal(body)))
	}
	request := must(http.NewRequestWithContext(r.t.Context(), method, r.server.URL+path, strings.NewReader(text)))
	request.Header.Set("Authorization", "Bearer "+apiKey)
	for pair := range slices.Chunk(headers, 2) {
		request.Header.Set(pair[0], pair[1])
	}
	response := must(r.server.Client().Do(request))
	defer response.Body.Close()
	received := must(io.ReadAll(response.Body))
	validateExchange(r.t, []byte(text), response, received)
	a := answer{Status: response.StatusCode, Body: string(received), Replayed: response.Header.Get("Idempotent-Replayed") == "true"}
	check(json.Unmarshal(received, &a))
	if a.Token != "" {
		r.mu.Lock()
		defer r.mu.Unlock()
		r.secrets = append(r.secrets, a.Token[strings.LastIndexByte(a.Token, '.'):], a.Reference, a.Report, `"`+a.Code+`"`)
	}
	return a
}

func merged(base object, more []object) object {
	for _, m := range more {
		maps.Copy(base, m)
	}
	maps.DeleteFunc(base, func(_ string, v any) bool { return v == nil })
	return base
}

// ask requests a reset, from a network of its own unless told otherwise.
func (r *replica) ask(account string, more ...object) answer {
	n := r.serial.Add(1)
	return r.send("POST", "/v1/resets", merged(object{"account": account, "ip": fmt.Sprintf("10.%d.%d.1", n>>8, n&255)}, more))
}

func (r *replica) redeem(issued answer, more ...object) answer {
	return r.send("POST", "/v1/resets/redeem", merged(object{"token": issued.Token, "code": issued.Code, "ip": "192.0.2.1"}, more))
}

func (r *replica) inspect(request object) answer { return r.send("POST", "/v1/resets/inspect", request) }

func (r *replica) protection(account string) answer {
	return r.send("GET", "/v1/accounts/"+account+"/protection", "")
}

func (s *site) proof(kind, subject string) object {
	return object{"proof": object{"type": kind, "subject": subject, "id": fmt.Sprint("proof-", s.serial.Add(1)), "time": s.now()}}
}

// tally runs n calls, 50 at a time, and counts their outcomes.
func tally(n int, call func(i int) answer) map[string]int {
	var (
		mu      sync.Mutex
		next    atomic.Int64
		callers sync.WaitGroup
	)
	counts := map[string]int{}
	for range 50 {
		callers.Go(func() {
			for i := int(next.Add(1)) - 1; i < n; i = int(next.Add(1)) - 1 {
				outcome := call(i).outcome()
				mu.Lock()
				counts[outcome]++
				mu.Unlock()
			}
		})
	}
	callers.Wait()
	return counts
}

func equal(t *testing.T, got, want any) {
	t.Helper()
	if fmt.Sprint(got) != fmt.Sprint(want) {
		t.Fatalf("got %v, want %v", got, want)
	}
}

func eventually(t *testing.T, what string, holds func() bool) {
	t.Helper()
	for deadline := time.Now().Add(time.Minute); !holds(); time.Sleep(5 * time.Millisecond) {
		if time.Now().After(deadline) {
			t.Fatalf("gave up waiting until %s", what)
		}
	}
}

func must[T any](v T, err error) T {
	check(err)
	return v
}

func check(err error) {
	if err != nil {
		panic(err)
	}
}
