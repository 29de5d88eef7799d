package detector

import (
	"bytes"
	"encoding/json"
	"fmt"
	"strings"
	"testing"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/twmb/franz-go/pkg/kgo"

	"github.com/resetguard/resetguard/internal/engine"
	"github.com/resetguard/resetguard/internal/engine/reference"
	"github.com/resetguard/resetguard/internal/records/command"
	"github.com/resetguard/resetguard/internal/records/wire"
	"github.com/resetguard/resetguard/internal/testkit"
	"github.com/resetguard/resetguard/schemas"
)

// bench steps a correlator by hand, with its changelog's last values in the local copy.
type bench struct {
	*correlator
	t      *testing.T
	state  *state
	resets int
}

func newBench(t *testing.T) *bench {
	d := testkit.Must(New(DefaultSettings(), Deps{
		DataDir: t.TempDir(), Reference: testkit.Must(reference.Open(reference.Settings{})), Metrics: prometheus.NewRegistry(), Log: testkit.Quiet,
	}))
	t.Cleanup(func() { _ = d.Close() })
	owner := &task{Detector: d}
	b := &bench{correlator: &correlator{task: owner}, t: t, state: &state{task: owner}}
	testkit.Check(b.load(t.Context(), b.state, nil))
	for range 5000 {
		testkit.Check(b.apply(entryEvent, wire.NewReader(b.reset())))
	}
	b.engine.Flush()
	b.Journal.due = true
	for b.step(false); b.Journal.draft != nil; {
		b.step(false)
	}
	b.Journal.begun = time.Time{}
	return b
}

func (b *bench) reset() string {
	b.resets++
	name := fmt.Sprint("someone", b.resets)
	e := schemas.Event{ID: name, Type: schemas.ResetRequested, Time: time.Unix(1_800_000_000+int64(b.resets), 0), Account: name, DeviceHash: name}
	return string((&engine.Observation{Event: &e}).Append(nil))
}

func (b *bench) forget(account string) string {
	c := command.ByOperator(schemas.ForgetAccounts, "test", "asked", time.Now(), time.Hour)
	c.Accounts = []string{account}
	return string(wire.AppendString(nil, string(testkit.Must(json.Marshal(c)))))
}

// step applies a new reset and the commands, and returns how many bytes of a snapshot it wrote.
func (b *bench) step(publishing bool, commands ...string) (written int) {
	tx := b.state.begin()
	enter := func(kind uint64, body string) {
		testkit.Check(b.apply(kind, wire.NewReader(body)))
		b.Journal.add(kind, body, tx)
	}
	enter(entryEvent, b.reset())
	for _, body := range commands {
		enter(entryCommand, body)
	}
	b.engine.Flush()
	testkit.Must(b.save(tx, publishing))
	testkit.Check(b.state.apply(tx.changes))
	for _, r := range tx.changes {
		if bytes.HasPrefix(r.Key, []byte("snapshot/")) {
			written += len(r.Value)
		}
	}
	return written
}

// crash goes on from what is stored alone.
func (b *bench) crash() {
	was := b.correlator
	b.correlator = &correlator{task: was.task}
	testkit.Check(json.Unmarshal(testkit.Must(json.Marshal(was)), b.correlator))
	testkit.Check(b.load(b.t.Context(), b.state, nil))
	if got, want := b.engine.Attempts(), was.engine.Attempts(); got != want {
		b.t.Fatalf("%d resets were restored, not %d", got, want)
	}
}

func (b *bench) stored() (keys int, text string) {
	var all strings.Builder
	testkit.Must(b.state.scan("", "journal/", 1e6, func(_ string, value []byte) {
		keys++
		all.Write(value)
	}))
	return keys, all.String()
}

func TestASnapshotYieldsToFindingsAndToAQuota(t *testing.T) {
	b := newBench(t)
	b.Journal.due = true
	for i := 0; i == 0 || b.Journal.draft != nil; i++ {
		if n := b.step(true); n > 0 {
			t.Fatalf("a finding went with %d bytes of snapshot", n)
		}
		b.task.quota.OnBrokerThrottle(kgo.BrokerMetadata{}, time.Hour, true)
		if n := b.step(false); n > 0 {
			t.Fatalf("%d bytes of snapshot were written while throttled", n)
		}
		b.task.quota.until.Store(0)
		if n := b.step(false); n == 0 || n > sliceBytes {
			t.Fatalf("a slice of %d bytes", n)
		}
		if i == 1 {
			b.crash()
			b.step(false)
		}
	}
	b.crash()
	if keys, _ := b.stored(); b.Journal.SnapshotPieces < 3 || keys != b.Journal.SnapshotPieces+b.Journal.Pieces {
		t.Errorf("%d keys are stored for %+v", keys, b.Journal)
	}
}

func TestABurstOfForgetsCostsTwoSnapshots(t *testing.T) {
	b, written := newBench(t), 0
	for i := range 50 {
		written += b.step(false, b.forget(fmt.Sprint("someone", 4001+i)))
	}
	if written != b.Journal.SnapshotBytes {
		t.Errorf("%d bytes were written, and a snapshot has %d", written, b.Journal.SnapshotBytes)
	}
	b.Journal.begun = b.Journal.begun.Add(-forgetRest)
	for b.step(false); b.Journal.draft != nil; {
		b.step(false)
	}
	if _, text := b.stored(); strings.Contains(text, "someone4050") || !strings.Contains(text, "someone4051") {
		t.Error("the changelog must lose the forgotten accounts, and only those")
	}
}
