package detector

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"log/slog"
	"runtime/debug"
	"sync/atomic"
	"time"

	"github.com/twmb/franz-go/pkg/kerr"
	"github.com/twmb/franz-go/pkg/kgo"

	"github.com/resetguard/resetguard/internal/engine"
	"github.com/resetguard/resetguard/internal/infra/format"
	"github.com/resetguard/resetguard/internal/infra/kafka"
	"github.com/resetguard/resetguard/internal/infra/sleep"
	"github.com/resetguard/resetguard/internal/infra/store"
	"github.com/resetguard/resetguard/internal/requester/pseudonym"
)

const (
	// tick is the longest a stage goes without being stepped.
	tick = 100 * time.Millisecond
	// txnBytes is the input after which a stage ends its transaction.
	txnBytes   = 4 << 20
	txnTimeout = 30 * time.Second
	// Offsets that moved without any output are committed only every lazyCommit.
	lazyCommit = 2 * time.Second
	// stopGrace is how long a stopping task may take over its last transaction.
	stopGrace = 5 * time.Second
	// remindEvery is how often a lasting trouble is logged.
	remindEvery = time.Minute

	keyCheckpoint = "checkpoint"
	keyClaim      = "claim"
)

// stage is the work of a task. Its exported fields are saved with each transaction, as JSON.
type stage interface {
	// reads names the input topics, without their prefix.
	reads() []string
	// load builds the stage's memory from its restored state.
	load(ctx context.Context, state *state, in *input) error
	// step consumes what it can, and reports whether more can be consumed without waiting.
	step(ctx context.Context, in *input, tx *txn) (more bool, err error)
}

// parting is a stage with something to save when it is stopped. It is asked, in
// rounds from 0, until it leaves a transaction empty.
type parting interface {
	part(tx *txn, round int) error
}

// checkpoint is the record that ends every transaction.
type checkpoint struct {
	Format int `json:"format"`
	// Pepper is the fingerprint of the pepper that the state's hashes were made with.
	Pepper string                    `json:"pepper"`
	Inputs map[string]kafka.Position `json:"inputs"`
	// Changelog is the id of the topic that this was written to. In another, it is a copy, and only Bookmarks hold.
	Changelog string                        `json:"changelog"`
	Bookmarks map[string]map[int32]bookmark `json:"bookmarks"`
	Stage     stage                         `json:"stage"`
}

// errFatal marks what starting again cannot cure.
var errFatal = errors.New("cannot go on")

// task keeps one stage running.
type task struct {
	*Detector
	id   taskID
	log  *slog.Logger
	stop context.CancelFunc
	done chan struct{}

	running atomic.Bool
	// input is set while the task is running, for its lag.
	input atomic.Pointer[input]
	// unrestored is how many changelog offsets are still to be read.
	unrestored atomic.Int64
	// awaited is what the task is doing to get running, and failure why it last stopped.
	awaited, failure atomic.Pointer[string]
	quota            quota
	strayLogged      time.Time
}

func (t *task) await(what string) { t.awaited.Store(&what) }

// status says what a task that is not running waits for.
func (t *task) status() string {
	status := "starting"
	if what := t.awaited.Load(); what != nil {
		status = *what
	}
	if left := t.unrestored.Load(); left > 0 {
		status += fmt.Sprintf(", %d offsets to go", left)
	}
	if why := t.failure.Load(); why != nil {
		status += "; the last attempt ended with: " + *why
	}
	return status
}

func (t *task) run(ctx context.Context) error {
	for wait := 100 * time.Millisecond; ; wait = min(2*wait, 5*time.Second) {
		err := t.attempt(ctx)
		if t.running.Swap(false) {
			wait = 100 * time.Millisecond
		}
		switch {
		case errors.Is(err, errFatal), errors.Is(err, errLocalCopy), errors.Is(err, store.ErrDiskFull), errors.Is(err, format.ErrNewer):
			return err
		case permanent(err):
			return fmt.Errorf("%w; \"resetguard topics check\" and \"resetguard topics acls\" say what is needed", err)
		case ctx.Err() != nil:
			return nil //nolint:nilerr // it was asked to stop
		case errors.Is(err, kerr.ProducerFenced), errors.Is(err, kerr.InvalidProducerEpoch):
			// Probably another member owns the task now. Let the group say so before fencing it back.
			wait = t.settings.SessionTimeout / 4
		}
		t.metrics.restarts.WithLabelValues(t.id.stage).Inc()
		t.log.Warn("starting again from the last commit", "cause", err)
		t.failure.Store(new(err.Error()))
		if !sleep.For(ctx, wait) {
			return nil
		}
	}
}

// attempt runs the stage until something fails. The outcome of a failed commit
// is unknown, so nothing in memory outlives the attempt.
func (t *task) attempt(ctx context.Context) (err error) {
	defer survive(&err)
	debug.SetPanicOnFault(true) // Badger reads through memory maps
	// Work under way may finish after ctx ends, but not for long.
	working, abandon := context.WithCancel(context.WithoutCancel(ctx))
	defer abandon()
	defer context.AfterFunc(ctx, func() { time.AfterFunc(stopGrace, abandon) })()

	client, err := t.Cluster.Client(append(inputOptions(),
		kgo.TransactionalID(t.Cluster.Name("detector."+t.id.String())), kgo.TransactionTimeout(txnTimeout),
		kgo.RecordPartitioner(partitioner{}), kgo.ManualFlushing(), kgo.MaxBufferedRecords(1<<30), kgo.WithHooks(&t.quota))...)
	if err != nil {
		return err
	}
	defer context.AfterFunc(working, client.Close)()
	defer client.Close()

	started := time.Now()
	state := newState(t)
	saved, err := t.restore(ctx, client, state)
	if err != nil {
		return err
	}
	in, err := openInput(ctx, t, client, saved, saved.Changelog != "" && saved.Changelog != state.at.TopicID)
	if err != nil {
		return err
	}
	defer in.close()
	saved.Changelog = state.at.TopicID
	if err := t.load(ctx, saved.Stage, state, in); err != nil {
		return err
	}
	t.input.Store(in)
	defer t.input.Store(nil)
	t.running.Store(true)
	t.failure.Store(nil)
	t.metrics.restoreSeconds.WithLabelValues(t.id.stage).Observe(time.Since(started).Seconds())
	t.log.Debug("running", "restored_in", time.Since(started))
	return (&loop{task: t, client: client, state: state, in: in, saved: saved}).run(ctx, working)
}

// load builds the stage's memory. If something is missing it has the copy made
// again; if the changelog lacks it too, the stage goes on without.
func (t *task) load(ctx context.Context, s stage, state *state, in *input) error {
	t.await("loading its state")
	ctx, cancel := context.WithTimeout(ctx, txnTimeout)
	defer cancel()
	err := s.load(ctx, state, in)
	if !errors.Is(err, errIncomplete) || errors.Is(err, format.ErrNewer) {
		return err
	} else if !state.rebuilt {
		return errors.Join(err, t.erase(state.prefix))
	}
	t.log.Error("part of the state is lost, and will be learned again", "topic", state.topic, "partition", state.shard, "cause", err)
	t.metrics.salvaged.Inc()
	switch s := s.(type) {
	case *profiler:
		s.SeenCount, s.seen = 0, engine.Seen{}
	case *correlator:
		s.salvaging, s.Journal.unpublished = true, nil
	}
	in.moved = true
	return s.load(ctx, state, in)
}

// restore fences any earlier owner, and only then reads the changelog: from
// that moment nobody else can add to it.
func (t *task) restore(ctx context.Context, client *kgo.Client, state *state) (*checkpoint, error) {
	t.await("claiming it with a transaction on " + state.topic)
	claim := state.begin()
	claim.put(keyClaim, []byte(time.Now().UTC().Format(time.RFC3339)))
	if err := claim.commit(ctx, client); err != nil {
		return nil, fmt.Errorf("claim the task: %w", err)
	}
	t.await(fmt.Sprintf("reading %s partition %d", state.topic, state.shard))
	if err := state.restore(ctx, claim.lastChange().Offset); err != nil {
		return nil, err
	}
	pepper := pseudonym.New(t.Decoder.Pepper).Fingerprint()
	saved := &checkpoint{Pepper: pepper}
	switch t.id.stage {
	case stageRoute:
		saved.Stage = &router{task: t}
	case stageProfile:
		saved.Stage = &profiler{task: t}
	default:
		saved.Stage = &correlator{task: t}
	}
	data, err := state.get(keyCheckpoint)
	if err != nil || data == nil {
		return saved, err
	}
	err = json.Unmarshal(data, saved)
	switch newer := format.Detector.Check(saved.Format); {
	case newer != nil:
		return nil, fmt.Errorf("%s: %w", state.topic, newer)
	case err != nil:
		return nil, fmt.Errorf("%w: the checkpoint in %s is unreadable: %w", errFatal, state.topic, err)
	case saved.Pepper != pepper:
		return nil, fmt.Errorf("%w: the state in %s was made with another pepper, so every device would look new; give every process the same --keys-dir or --pepper, or start afresh under another --topic-prefix", errFatal, state.topic)
	}
	return saved, nil
}

// loop is a running stage.
type loop struct {
	*task
	client    *kgo.Client
	state     *state
	in        *input
	saved     *checkpoint
	committed time.Time
}

func (l *loop) run(ctx, working context.Context) error {
	for more := true; ctx.Err() == nil; {
		if err := l.in.fill(ctx, !more); err != nil {
			return err
		}
		tx := l.state.begin()
		var err error
		if more, err = l.saved.Stage.step(working, l.in, tx); err != nil {
			return err
		}
		if !tx.empty() || l.in.moved && time.Since(l.committed) >= lazyCommit {
			err = l.commit(working, tx)
		}
		if err = errors.Join(err, l.state.mark(false)); err != nil {
			return err
		}
	}
	last, ok := l.saved.Stage.(parting)
	for round := 0; ok; round++ {
		tx := l.state.begin()
		if err := last.part(tx, round); err != nil {
			return err
		} else if tx.empty() {
			break
		} else if err := l.commit(working, tx); err != nil {
			return err
		}
	}
	return l.state.mark(true)
}

func (l *loop) commit(ctx context.Context, tx *txn) error {
	started := time.Now()
	l.saved.Format = format.Detector.Version
	l.saved.Inputs, l.saved.Bookmarks = l.in.positions()
	data, err := json.Marshal(l.saved)
	if err != nil {
		return fmt.Errorf("%w: %w", errFatal, err)
	}
	tx.put(keyCheckpoint, data)
	if err := store.CheckRoom(l.localDir()); err != nil {
		return err
	}
	if err := tx.commit(ctx, l.client); err != nil {
		return err
	}
	// A crash here leaves Badger behind the changelog, and the next restore catches it up.
	l.in.committed(l.saved.Inputs)
	l.committed = time.Now()
	l.metrics.commitSeconds.WithLabelValues(l.id.stage).Observe(l.committed.Sub(started).Seconds())
	for _, count := range tx.counts {
		count()
	}
	return l.state.keep(tx.changes)
}
