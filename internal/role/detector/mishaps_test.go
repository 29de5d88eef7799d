package detector

import (
	"bytes"
	"errors"
	"fmt"
	"log/slog"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/twmb/franz-go/pkg/kerr"
	"github.com/twmb/franz-go/pkg/kfake"
	"github.com/twmb/franz-go/pkg/kgo"
	"github.com/twmb/franz-go/pkg/kmsg"

	"github.com/resetguard/resetguard/internal/infra/format"
	"github.com/resetguard/resetguard/internal/infra/kafka"
	"github.com/resetguard/resetguard/internal/infra/keys"
	"github.com/resetguard/resetguard/internal/records/learned"
	"github.com/resetguard/resetguard/internal/testkit"
	"github.com/resetguard/resetguard/schemas"
)

// diary is a member's log.
type diary struct {
	mu   sync.Mutex
	text bytes.Buffer
}

func (d *diary) Write(p []byte) (int, error) {
	d.mu.Lock()
	defer d.mu.Unlock()
	return d.text.Write(p)
}

func (d *diary) has(text string) bool {
	d.mu.Lock()
	defer d.mu.Unlock()
	return strings.Contains(d.text.String(), text)
}

// keep also shortens the member's patience.
func (d *diary) keep(s *Settings, deps *Deps) {
	s.SessionTimeout, deps.Log = time.Second, slog.New(slog.NewTextHandler(d, nil))
}

func (r *rig) put(topic, key string, value []byte) {
	record := &kgo.Record{Topic: r.Name(topic), Value: value}
	if key != "" {
		record.Key = []byte(key)
	}
	testkit.Check(r.client.ProduceSync(r.t.Context(), record).FirstErr())
}

// leaveOpen writes a record in a transaction, and returns what commits it.
func (r *rig) leaveOpen(record *kgo.Record) (commit func()) {
	client := testkit.Must(r.Client(kgo.TransactionalID("other"), kgo.RecordPartitioner(kgo.ManualPartitioner())))
	r.t.Cleanup(client.Close)
	testkit.Check(client.BeginTransaction())
	testkit.Check(client.ProduceSync(r.t.Context(), record).FirstErr())
	return func() { testkit.Check(client.EndTransaction(r.t.Context(), kgo.TryCommit)) }
}

func TestStrayRecordsOnInternalTopicsAreSkipped(t *testing.T) {
	r, log := newRig(t, 1), &diary{}
	m, lines := r.start(t.TempDir()), wave("a", time.Now())
	r.write(lines[:15], 0)
	r.awaitRevoked(15)
	testkit.Check(m.stop())

	cutShort := append((&header{round: 7, last: []uint64{7}}).append(nil), entryEvent, 1)
	for _, topic := range []string{kafka.TopicRouted, kafka.TopicObserved} {
		for _, value := range [][]byte{[]byte("s3cr3t"), nil, {1, 2, 3, 0}, cutShort} {
			r.put(topic, "", value)
		}
	}
	r.leaveOpen(&kgo.Record{Topic: r.Name(kafka.TopicRouted), Value: []byte("{}")})()
	for _, topic := range []string{kafka.TopicRouterState, kafka.TopicProfiles, kafka.TopicCorrelatorState, kafka.TopicLearned} {
		for _, key := range []string{keyCheckpoint, snapshotKey(0), seenKey(0), learned.ProfilePrefix + "a20", strings.Repeat("k", 70_000)} {
			r.put(topic, key, []byte("s3cr3t"))
		}
		r.put(topic, keyCheckpoint, nil)
	}
	m = r.start(t.TempDir(), log.keep)
	r.write(lines[15:], 0)
	r.awaitRevoked(30)
	if strays, events := m.metric("dropped_total", "stray"), m.metric("events_total", ""); strays < 2*4+1+3*6 || events > 15 || m.metric("state_losses_total", "") > 0 {
		t.Errorf("%g strays and %g events", strays, events)
	}
	if !log.has("topic=t.internal.profiles.v1 partition=0 offset=") || log.has("s3cr3t") {
		t.Error("the log must say where a stray is, and not what it holds")
	}

	r.put(kafka.TopicObserved, "", []byte{byte(format.Detector.Version + 1)})
	if <-m.done; !errors.Is(m.stop(), format.ErrNewer) {
		t.Errorf("a newer frame gave %v", m.stop())
	}
}

func TestDetectionGoesOnWhenCompactionHasLeftAStrayInPlaceOfState(t *testing.T) {
	r := newRig(t, 1)
	m := r.start(t.TempDir())
	r.write(wave("a", time.Now()), 0)
	r.awaitRevoked(30)
	testkit.Check(m.stop())
	for topic, key := range map[string]string{kafka.TopicCorrelatorState: snapshotKey(0), kafka.TopicProfiles: seenKey(0)} {
		r.put(topic, key, []byte("stray"))
		r.put(topic, "last", []byte("is never compacted"))
	}
	r.broker.Compact()
	m = r.start(t.TempDir())
	r.write(wave("bb", time.Now()), 0)
	r.awaitRevoked(60)
	if n := m.metric("state_losses_total", ""); n != 2 {
		t.Errorf("%g losses were counted", n)
	}
}

func TestAPartitionThatIsHeldBackShowsAndStopsNoOther(t *testing.T) {
	r, log := newRig(t, 3), &diary{}
	events, lines := r.Name(schemas.TopicEvents), wave("a", time.Now().Add(-2*liveWithin))
	commit := r.leaveOpen(&kgo.Record{Topic: events, Partition: 1, Value: []byte(lines[0])})
	r.write(lines[1:5], 1)
	r.write(lines[5:10], 2)
	r.write(lines[10:], 0)
	offline := r.broker.Fault(kfake.Fault{Topic: events, Partitions: []int32{2}, Err: kerr.LeaderNotAvailable, Count: -1})
	m := r.start(t.TempDir(), log.keep)
	r.awaitRevoked(20)
	for _, partition := range []string{"1", "2"} {
		testkit.Eventually(t, "partition "+partition+" shows", func() bool {
			return m.metric("blocked_seconds", `"`+partition+`"`) > 1 && log.has("topic="+events+" partition="+partition)
		})
	}
	testkit.Eventually(t, "what is hidden counts as lag", func() bool { return m.metric("lag_records", "events") == 5 && m.metric("lag_seconds", "events") > 1 })
	commit()
	offline.Remove()
	r.awaitRevoked(30)
	testkit.Eventually(t, "nothing is held back", func() bool { return m.metric("blocked_seconds", "") == 0 })
}

func TestReadinessSaysWhatARestoreWaitsFor(t *testing.T) {
	r, log := newRig(t, 1), &diary{}
	commit := r.leaveOpen(&kgo.Record{Topic: r.Name(kafka.TopicRouterState), Key: []byte("other"), Value: []byte("x")})
	m := r.start(t.TempDir(), log.keep)
	const want = "restoring task route-0: reading t.internal.router-state.v1 partition 0"
	testkit.Eventually(t, "it says so", func() bool { return strings.Contains(fmt.Sprint(m.Ready()), want) && log.has(want) })
	commit()
	testkit.EventuallySucceeds(t, m.Ready)
}

func TestDetectionGoesOnAfterItsTopicsAreRecreated(t *testing.T) {
	r := newRig(t, 1)
	m := r.start(t.TempDir())
	r.write(wave("a", time.Now()), 0)
	r.awaitRevoked(30)
	for _, topic := range []string{r.Name(schemas.TopicEvents), r.Name(schemas.TopicCommands)} {
		testkit.Check(errors.Join(r.broker.DeleteTopic(topic), r.broker.CreateTopic(topic, 1, nil)))
		r.client.PurgeTopicsFromClient(topic)
	}
	r.write(wave("bb", time.Now()), 0)
	r.awaitRevoked(30)
	if n := m.metric("input_resets_total", "recreated"); n < 2 {
		t.Errorf("%g topics were seen to be new", n)
	}
}

func TestOnAMirroredClusterNothingIsReadAgain(t *testing.T) {
	r := newRig(t, 1)
	m, lines := r.start(t.TempDir()), wave("a", time.Now())
	r.write(lines[:15], 0)
	r.awaitRevoked(15)
	testkit.Check(m.stop())
	r.write(lines[15:], 0)

	// As with MirrorMaker, there are no transactions, and the prefix and offsets differ.
	mirror := &rig{newSite(t, r.broker.ListenAddrs()[0], "mirror.", 1), r.broker, r.ring}
	for _, topic := range r.Topics() {
		name := strings.TrimPrefix(topic.Name, r.Name(""))
		for _, record := range r.read(name) {
			copied := &kgo.Record{Topic: mirror.Name(name), Key: record.Key, Value: record.Value, Headers: record.Headers, Timestamp: record.Timestamp}
			testkit.Check(r.client.ProduceSync(t.Context(), copied).FirstErr())
		}
	}
	m = mirror.start(t.TempDir())
	mirror.awaitRevoked(30)
	testkit.Eventually(t, "the rest is counted", func() bool { return m.metric("events_total", "") >= 15 && m.metric("graph_attempts", "") >= 30 })
	if events, dropped := m.metric("events_total", ""), m.metric("dropped_total", ""); events != 15 || dropped != 0 || m.metric("input_resets_total", "copied") == 0 {
		t.Errorf("%g events were read, and %g dropped", events, dropped)
	}
}

func TestFindingsDoNotWaitForTheSigner(t *testing.T) {
	r, dir := newRig(t, 1), t.TempDir()
	// A ring that has lost its private keys cannot sign.
	open := func() *keys.Ring {
		return testkit.Must(keys.Open(t.Context(), keys.DefaultSettings(), dir, testkit.Quiet))
	}
	testkit.Check(open().Close())
	broken := open()
	t.Cleanup(func() { _ = broken.Close() })
	for _, path := range testkit.Must(filepath.Glob(filepath.Join(dir, "*", "*.pem"))) {
		testkit.Check(os.Remove(path))
	}
	m := r.start(t.TempDir(), func(_ *Settings, d *Deps) { d.Keys = broken })
	r.write(wave("a", time.Now()), 0)
	testkit.Eventually(t, "the campaign is reported", func() bool { return len(r.ledger().members) == 30 })
	if n := len(r.read(schemas.TopicCommands)); n > 0 || m.metric("unsigned_commands", "") == 0 {
		t.Fatalf("%d commands were published, and %g wait", n, m.metric("unsigned_commands", ""))
	}
	testkit.Check(m.stop())
	r.start(t.TempDir())
	r.awaitRevoked(30)
}

// openEvents reads the events as a router would, with a client of the caller's making.
func (r *rig) openEvents(saved *checkpoint, options ...kgo.Opt) (*input, *member) {
	m := &member{Detector: &Detector{settings: DefaultSettings()}, registry: prometheus.NewRegistry()}
	m.Deps = Deps{Cluster: r.Cluster, Metrics: m.registry, DataDir: r.t.TempDir()}
	m.metrics, saved.Stage = newMetrics(m.Detector), &router{}
	client := testkit.Must(r.Client(append(inputOptions(), options...)...))
	r.t.Cleanup(client.Close)
	in := testkit.Must(openInput(r.t.Context(), &task{Detector: m.Detector, id: taskID{stage: stageRoute}, log: testkit.Quiet}, client, saved, false))
	r.t.Cleanup(in.close)
	return in, m
}

func (r *rig) awaitRecord(in *input, want string) {
	r.t.Helper()
	testkit.Eventually(r.t, want+" is fetched", func() bool {
		testkit.Check(in.fill(r.t.Context(), true))
		return len(in.lanes[0].records) > 0
	})
	if got := in.take(in.lanes[0]).Value; string(got) != want {
		r.t.Fatalf("read %.20q, not %q", got, want)
	}
}

func TestWhatCannotBeReadIsCountedAndPassed(t *testing.T) {
	r := newRig(t, 1)
	events := r.Name(schemas.TopicEvents)
	r.write([]string{strings.Repeat(" ", 2<<20)}, 0)
	r.write([]string{"first"}, 0)
	in, m := r.openEvents(&checkpoint{}, kgo.MaxDecompressBatchBytes(1<<20+1<<19))
	r.awaitRecord(in, "first")
	if n := m.metric("dropped_total", "oversized"); n != 1 {
		t.Errorf("%g oversized records", n)
	}

	// A new leader's log ends before what has been read.
	r.broker.ControlKey(int16(kmsg.OffsetForLeaderEpoch), func(request kmsg.Request) (kmsg.Response, error, bool) {
		response, _ := request.ResponseKind().(*kmsg.OffsetForLeaderEpochResponse)
		response.Topics = []kmsg.OffsetForLeaderEpochResponseTopic{{Topic: events, Partitions: []kmsg.OffsetForLeaderEpochResponseTopicPartition{{EndOffset: 1}}}}
		return response, nil, true
	})
	r.broker.ShufflePartitionLeaders()
	r.awaitRecord(in, "first")
	if n := m.metric("input_resets_total", "truncated"); n != 1 {
		t.Errorf("%g truncations", n)
	}

	// The same, found at a start.
	saved := &checkpoint{}
	saved.Inputs, saved.Bookmarks = in.positions()
	saved.Inputs[events].Next[0] += 100
	r.write([]string{"second"}, 0)
	again, restarted := r.openEvents(saved)
	r.awaitRecord(again, "second")
	if n := restarted.metric("input_resets_total", "truncated"); n != 1 {
		t.Errorf("%g truncations at a start", n)
	}

	r.awaitRecord(in, "second")
	hidden := r.broker.Fault(kfake.Fault{Keys: []kmsg.Key{kmsg.Fetch}, Topic: events, Err: kerr.KafkaStorageError, Count: -1})
	r.write([]string{"expires", "third"}, 0)
	testkit.Check(r.broker.DeleteRecords(events, 0, 4))
	hidden.Remove()
	r.awaitRecord(in, "third")
	if n := m.metric("expired_records_total", ""); n != 1 {
		t.Errorf("%g expired records", n)
	}
}
