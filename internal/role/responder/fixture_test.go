package responder_test

import (
	"context"
	"encoding/json"
	"fmt"
	"io"
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/twmb/franz-go/pkg/kgo"

	"github.com/resetguard/resetguard/internal/infra/kafka"
	"github.com/resetguard/resetguard/internal/infra/keys"
	"github.com/resetguard/resetguard/internal/records/activity"
	"github.com/resetguard/resetguard/internal/records/command"
	"github.com/resetguard/resetguard/internal/role/responder"
	"github.com/resetguard/resetguard/internal/testkit"
	"github.com/resetguard/resetguard/schemas"
)

const secret = "0123456789abcdef0123456789abcdef"

// site is a deployment: a broker, keys and a clock that only tests move.
type site struct {
	*testing.T
	cluster    *kafka.Cluster
	client     *kgo.Client
	ring       *keys.Ring
	secretFile string
	shadow     bool
	clock      atomic.Int64
}

func newSite(t *testing.T) *site {
	t.Parallel()
	broker := testkit.Must(kafka.StartEmbedded("127.0.0.1:0", ""))
	t.Cleanup(broker.Close)
	settings := kafka.DefaultSettings()
	settings.Brokers, settings.Partitions = []string{broker.Addr()}, 1
	s := &site{T: t, cluster: testkit.Must(kafka.NewCluster(settings, testkit.Quiet)), secretFile: filepath.Join(t.TempDir(), "secret")}
	s.clock.Store(time.Now().Truncate(time.Second).UnixNano())
	testkit.Must(s.cluster.CreateTopics(t.Context()))
	s.client = testkit.Must(s.cluster.Client())
	t.Cleanup(s.client.Close)
	s.ring = testkit.Must(keys.Open(t.Context(), keys.DefaultSettings(), t.TempDir(), testkit.Quiet))
	s.check(os.WriteFile(s.secretFile, []byte(secret+"\n"), 0o600))
	return s
}

func (s *site) check(err error) {
	s.Helper()
	if err != nil {
		s.Fatal(err)
	}
}

func (s *site) now() time.Time          { return time.Unix(0, s.clock.Load()).UTC() }
func (s *site) advance(d time.Duration) { s.clock.Add(int64(d)) }

type process struct {
	*responder.Responder
	registry *prometheus.Registry
	stop     func()
}

// start runs a responder on an empty disk, so every restart is also a move.
func (s *site) start(settings responder.Settings) *process {
	p := &process{registry: prometheus.NewRegistry()}
	p.Responder = testkit.Must(responder.New(settings, responder.Deps{
		DataDir: s.TempDir(), Shadow: s.shadow, Cluster: s.cluster, Keys: s.ring, Metrics: p.registry, Log: testkit.Quiet, Now: s.now,
	}))
	ctx, cancel := context.WithCancel(context.Background())
	done := make(chan error)
	go func() { done <- p.Run(ctx) }()
	p.stop = sync.OnceFunc(func() {
		cancel()
		s.check(<-done)
		s.check(p.Close())
	})
	s.Cleanup(p.stop)
	return p
}

func (p *process) metric(name string) (sum float64) {
	for _, family := range testkit.Must(p.registry.Gather()) {
		for _, m := range family.GetMetric() {
			if family.GetName() == "resetguard_responder_"+name {
				sum += m.GetCounter().GetValue() + m.GetGauge().GetValue()
			}
		}
	}
	return sum
}

func (s *site) await(what string, done func() bool) {
	s.Helper()
	if !testkit.Await(done) {
		s.Fatalf("gave up waiting for %s; outcomes: %q", what, s.outcomes())
	}
}

func (s *site) produce(records ...*kgo.Record) {
	for _, record := range records {
		record.Timestamp = s.now()
	}
	s.check(kafka.Produce(s.Context(), s.client, records...))
}

func (s *site) signed(c schemas.Command) *kgo.Record {
	if c.Operator, c.Time = "analyst", s.now().Add(-time.Minute); c.ExpiresAt.IsZero() {
		c.ExpiresAt = s.now().Add(time.Hour)
	}
	return testkit.Must(command.Record(s.Context(), s.cluster, s.ring, &c))
}

func (s *site) give(commands ...schemas.Command) {
	var records []*kgo.Record
	for _, c := range commands {
		records = append(records, s.signed(c))
	}
	s.produce(records...)
}

func logout(id string, accounts ...string) schemas.Command {
	return schemas.Command{ID: id, Type: schemas.RevokeSessions, Accounts: accounts}
}

func requireMFA(id string, accounts ...string) schemas.Command {
	return schemas.Command{ID: id, Type: schemas.RestrictAccounts, Accounts: accounts, Measures: []schemas.Measure{schemas.MeasureRequireMFA}}
}

func lift(id string) schemas.Command {
	return schemas.Command{ID: "lift-" + id, Type: schemas.Lift, Command: id}
}

func (s *site) read(topic string) (values [][]byte) {
	s.check(s.cluster.ReadAll(s.Context(), s.cluster.Name(topic), func(r *kgo.Record) error {
		values = append(values, r.Value)
		return nil
	}))
	return values
}

func (s *site) outcomes() (lines []string) {
	for _, value := range s.read(kafka.TopicActivity) {
		var a activity.Activity
		if s.check(json.Unmarshal(value, &a)); a.Kind != activity.Delivery && a.Kind != activity.Outcome || strings.Contains(string(value), secret) {
			s.Fatalf("not a fit outcome: %s", value)
		} else if a.Kind == activity.Outcome {
			continue
		}
		lines = append(lines, strings.Join(strings.Fields(fmt.Sprintln(a.Actor, a.Command, a.Action, strings.Join(a.Accounts, ","), a.Outcome)), " "))
	}
	return lines
}

// expect waits for further outcomes, and fails unless they are these, in any order.
func (s *site) expect(seen *int, want ...string) {
	s.Helper()
	var got []string
	s.await(fmt.Sprintf("%q", want), func() bool {
		got = s.outcomes()[*seen:]
		return len(got) >= len(want)
	})
	*seen += len(got)
	s.equal(slices.Sorted(slices.Values(got)), slices.Sorted(slices.Values(want))...)
}

func (s *site) equal(got []string, want ...string) {
	s.Helper()
	if !slices.Equal(got, want) {
		s.Fatalf("got  %q\nwant %q", got, want)
	}
}

type call struct {
	line   string
	header http.Header
	body   []byte
}

// standIn is a local server that notes the calls it gets.
type standIn struct {
	url    string
	status atomic.Int32 // unless 0, the answer to everything
	mu     sync.Mutex
	calls  []call
}

func (s *site) standIn(handler http.HandlerFunc) *standIn {
	in := &standIn{}
	server := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		body, _ := io.ReadAll(r.Body)
		r.Body = io.NopCloser(strings.NewReader(string(body)))
		status := int(in.status.Load())
		in.mu.Lock()
		in.calls = append(in.calls, call{r.Method + " " + r.RequestURI, r.Header, body})
		in.mu.Unlock()
		if status != 0 {
			w.WriteHeader(status)
		} else if handler != nil {
			handler(w, r)
		}
	}))
	s.Cleanup(server.Close)
	in.url = server.URL
	return in
}

func (in *standIn) got() []call {
	in.mu.Lock()
	defer in.mu.Unlock()
	return slices.Clone(in.calls)
}

func (in *standIn) lines() (lines []string) {
	for _, c := range in.got() {
		lines = append(lines, c.line)
	}
	return lines
}

func (s *site) target(name, kind string, in *standIn) responder.Target {
	return responder.Target{Name: name, Type: kind, URL: in.url, SecretFile: s.secretFile}
}

func (s *site) okta(name string, in *standIn) responder.Connector {
	return responder.Connector{
		Target: s.target(name, "okta", in), Live: true, Measures: map[schemas.Measure]string{schemas.MeasureRequireMFA: "g1"},
	}
}

func with(connectors ...responder.Connector) responder.Settings {
	settings := responder.DefaultSettings()
	settings.Connectors = connectors
	return settings
}
