package service

import (
	"context"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"net/http"
	"os"
	"path/filepath"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/promauto"
	"github.com/twmb/franz-go/pkg/kadm"
	"github.com/twmb/franz-go/pkg/kgo"

	"github.com/resetguard/resetguard/internal/infra/format"
	"github.com/resetguard/resetguard/internal/infra/kafka"
	"github.com/resetguard/resetguard/internal/operations/auditlog"
	"github.com/resetguard/resetguard/internal/records/learned"
	"github.com/resetguard/resetguard/internal/recovery/gateclient"
	"github.com/resetguard/resetguard/internal/testkit"
	"github.com/resetguard/resetguard/schemas"
)

type process struct {
	*Service
	t    *testing.T
	stop func()
}

func settingsFor(t *testing.T, roles ...string) Settings {
	s := DefaultSettings()
	s.Roles, s.DataDir, s.EmbeddedListen, s.HTTP.Listen, s.Kafka.Partitions = roles, t.TempDir(), "127.0.0.1:0", "127.0.0.1:0", 2
	return s
}

func open(t *testing.T, settings Settings) *Service {
	s, err := Open(t.Context(), settings, slog.New(slog.DiscardHandler))
	testkit.Succeed(t, err)
	return s
}

func run(t *testing.T, s *Service) process {
	ctx, cancel := context.WithCancel(t.Context())
	ended := make(chan error)
	go func() { ended <- s.Run(ctx) }()
	p := process{s, t, sync.OnceFunc(func() { cancel(); testkit.Succeed(t, <-ended) })}
	t.Cleanup(p.stop)
	return p
}

func (p process) get(path string) (int, string) {
	r := testkit.Must(http.NewRequest(http.MethodGet, p.URL()+path, nil))
	r.Header.Set("Authorization", "Bearer "+p.settings.Auth.AdminKey)
	response, err := http.DefaultClient.Do(r)
	testkit.Check(err)
	defer response.Body.Close()
	return response.StatusCode, string(testkit.Must(io.ReadAll(response.Body)))
}

func (p process) await(path string, status int, words string) {
	p.t.Helper()
	testkit.EventuallySucceeds(p.t, func() error {
		if got, body := p.get(path); got != status || !strings.Contains(body, words) {
			return fmt.Errorf("%s gives %d %.300s, not %d with %q", path, got, body, status, words)
		}
		return nil
	})
}

func (p process) metric(name string) float64 {
	_, text := p.get("/metrics")
	_, after, _ := strings.Cut(text, "\nresetguard_"+name+" ")
	value, _, _ := strings.Cut(after, "\n")
	return testkit.Must(strconv.ParseFloat(value, 64))
}

func (p process) issues(account string) {
	p.t.Helper()
	answer, err := gateclient.New(p.URL(), p.Auth.APIKey(), nil).Request(p.t.Context(), gateclient.Request{Account: account, Visitor: gateclient.Visitor{IP: "203.0.113.7"}}, "")
	testkit.Succeed(p.t, err)
	testkit.Equal(p.t, answer.Decision, schemas.DecisionAllow)
}

// fickle is a role that fails when it is told to, and has a route that waits until it is told not to.
type fickle struct {
	fail             chan func() error
	entered, release chan struct{}
	closed           atomic.Int32
}

func (f *fickle) Run(ctx context.Context) error {
	select {
	case fail := <-f.fail:
		return fail()
	case <-ctx.Done():
		return nil
	}
}
func (f *fickle) Ready() error { return nil }
func (f *fickle) Close() error { f.closed.Add(1); return nil }
func (f *fickle) Routes(mux *http.ServeMux) {
	mux.HandleFunc("GET /quick", func(http.ResponseWriter, *http.Request) {})
	mux.HandleFunc("GET /slow", func(w http.ResponseWriter, _ *http.Request) {
		f.entered <- struct{}{}
		<-f.release
		fmt.Fprint(w, "closed ", f.closed.Load())
	})
}

func TestARoleThatFailsOrPanicsIsStartedAgainWhileTheGateAnswers(t *testing.T) {
	t.Parallel()
	s, f := open(t, settingsFor(t, "gate")), &fickle{fail: make(chan func() error), entered: make(chan struct{}), release: make(chan struct{})}
	r := &supervised{name: "fickle", serves: true, open: func(_ context.Context, _ *Service, metrics prometheus.Registerer) (role, error) {
		promauto.With(metrics).NewCounter(prometheus.CounterOpts{Name: "resetguard_fickle_total", Help: "Registered at each start."})
		return f, nil
	}}
	s.roles = append(s.roles, r)
	s.front.replace(r, s.attempt(t.Context(), r))
	p, answered := run(t, s), make(chan string)
	p.await("/readyz", http.StatusOK, "")

	go func() { _, body := p.get("/slow"); answered <- body }()
	<-f.entered
	f.fail <- func() error { return fmt.Errorf("the disk is full, or its data was %w", format.ErrNewer) }
	p.await("/readyz?role=fickle", http.StatusServiceUnavailable, "the disk is full")
	p.await("/quick", http.StatusServiceUnavailable, "fickle is being started again")
	p.await("/readyz?role=gate", http.StatusOK, "")
	p.await("/readyz?role=audit", http.StatusNotFound, "")
	p.issues("ada")
	close(f.release)
	testkit.Equal(t, <-answered, "closed 0")

	f.fail <- func() error { panic("a bug") }
	testkit.Eventually(t, "two restarts", func() bool { return f.closed.Load() == 2 })
	p.await("/quick", http.StatusOK, "")
	testkit.Equal(t, []float64{p.metric(`role_restarts_total{role="fickle"}`), p.metric(`role_restarts_total{role="gate"}`), p.metric("fickle_total")}, []int{2, 0, 0})
}

func TestADamagedAuditLogStopsOnlyItsRoleUntilItIsMended(t *testing.T) {
	t.Parallel()
	settings := settingsFor(t, "gate", "audit")
	p := run(t, open(t, settings))
	head := filepath.Join(auditlog.Dir(settings.DataDir), "head")
	testkit.EventuallySucceeds(t, func() error { _, err := os.Stat(head); return err })
	p.stop()
	good := testkit.Must(os.ReadFile(head))
	testkit.Succeed(t, os.WriteFile(head, []byte("tampered"), 0o600))

	p = run(t, open(t, settings))
	p.await("/readyz?role=gate", http.StatusOK, "")
	p.await("/readyz", http.StatusServiceUnavailable, "audit: failed")
	p.issues("ada")
	testkit.Equal(t, p.metric(`role_ready{role="audit"}`), 0)
	testkit.Succeed(t, os.WriteFile(head, good, 0o600))
	p.await("/readyz", http.StatusOK, "")
}

func sharedBroker(t *testing.T, settings *Settings) *kafka.Cluster {
	broker := testkit.Must(kafka.StartEmbedded("127.0.0.1:0", ""))
	t.Cleanup(broker.Close)
	settings.Kafka.Brokers, settings.Keys.Dir = []string{broker.Addr()}, t.TempDir()
	return testkit.Must(kafka.NewCluster(settings.Kafka, slog.New(slog.DiscardHandler)))
}

func TestAWrongTopicStopsOnlyTheRolesThatUseIt(t *testing.T) {
	t.Parallel()
	settings := settingsFor(t, "detector")
	cluster := sharedBroker(t, &settings)
	admin := kadm.NewClient(testkit.Must(cluster.Client()))
	defer admin.Close()
	testkit.Must(admin.CreateTopic(t.Context(), 1, 1, map[string]*string{"cleanup.policy": new("delete")}, cluster.Name(kafka.TopicCorrelatorState)))
	if _, err := Open(t.Context(), settings, slog.New(slog.DiscardHandler)); !errors.Is(err, kafka.ErrTopics) {
		t.Fatal("a lone detector got", err)
	}
	settings.Roles = []string{"gate", "detector"}
	p := run(t, open(t, settings))
	p.await("/readyz?role=gate", http.StatusOK, "")
	p.await("/readyz?role=detector", http.StatusServiceUnavailable, "cleanup.policy")
	testkit.Must(admin.DeleteTopic(t.Context(), cluster.Name(kafka.TopicCorrelatorState)))
	p.await("/readyz", http.StatusOK, "")
}

func TestATopicThatIsDeletedMakesItsRolesUnready(t *testing.T) {
	t.Parallel()
	settings := settingsFor(t, "gate", "detector")
	cluster := sharedBroker(t, &settings)
	s := open(t, settings)
	s.watchEvery = 50 * time.Millisecond
	p, admin := run(t, s), kadm.NewClient(testkit.Must(cluster.Client()))
	defer admin.Close()
	p.await("/readyz", http.StatusOK, "")
	testkit.Must(admin.DeleteTopic(t.Context(), cluster.Name(schemas.TopicFindings)))
	p.await("/readyz?role=detector", http.StatusServiceUnavailable, schemas.TopicFindings)
	testkit.Must(cluster.CreateTopics(t.Context()))
	p.await("/readyz", http.StatusOK, "")
}

func TestACanaryComesBackOnlyThroughADetectorAndLeavesNoTrace(t *testing.T) {
	t.Parallel()
	settings := settingsFor(t, "gate", "audit", "console", "responder")
	cluster := sharedBroker(t, &settings)
	settings.CanaryEvery, settings.Auth.AdminKey = 100*time.Millisecond, "the-admin-key-for-these-tests"
	p := run(t, open(t, settings))
	testkit.Eventually(t, "the canary to be overdue", func() bool { return p.metric("gate_canary_age_seconds") >= 2 })
	p.await("/v1/situation", http.StatusOK, `"canary":null`)

	settings.Roles, settings.DataDir = []string{"detector"}, t.TempDir()
	detector := run(t, open(t, settings))
	testkit.Eventually(t, "a canary", func() bool { return p.metric("gate_canary_age_seconds") < 2 })
	p.await("/v1/situation", http.StatusOK, `"canary":"2`)
	testkit.Equal(t, detector.metric("detector_events_total"), 0)
	_, metrics := p.get("/metrics")
	for line := range strings.Lines(metrics) {
		counted := strings.HasPrefix(line, "resetguard_gate_commands_total") || strings.HasPrefix(line, `resetguard_audit_entries_total{kind="command"`) || strings.HasPrefix(line, `resetguard_audit_entries_total{kind="event"`)
		if counted && !strings.HasSuffix(line, " 0\n") {
			t.Error(line)
		}
	}
	for _, topic := range []string{schemas.TopicFindings, schemas.TopicAlerts, schemas.TopicDeadLetter, schemas.TopicCommands, kafka.TopicLearned, kafka.TopicProfiles} {
		testkit.Succeed(t, cluster.ReadAll(t.Context(), cluster.Name(topic), func(r *kgo.Record) error {
			if topic == kafka.TopicProfiles && !strings.HasPrefix(string(r.Key), learned.ProfilePrefix) {
				return nil // a task's own checkpoint
			}
			return fmt.Errorf("%s has %s", topic, r.Value)
		}))
	}
}
