package detector

import (
	"bytes"
	"context"
	"encoding/binary"
	"encoding/json"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/cespare/xxhash/v2"
	"github.com/prometheus/client_golang/prometheus"
	"github.com/twmb/franz-go/pkg/kadm"
	"github.com/twmb/franz-go/pkg/kgo"

	"github.com/resetguard/resetguard/ingest"
	"github.com/resetguard/resetguard/internal/engine"
	"github.com/resetguard/resetguard/internal/infra/kafka"
	"github.com/resetguard/resetguard/internal/records/command"
	"github.com/resetguard/resetguard/internal/records/deadletter"
	"github.com/resetguard/resetguard/internal/records/wire"
	"github.com/resetguard/resetguard/schemas"
)

const (
	// routeBytes is the router's txnBytes. Events shrink to about a third on their way through.
	routeBytes = 2 * txnBytes
	// In a backlog a step waits up to backlogLinger to fill its transaction,
	// since each one causes another in every shard.
	backlogLinger = 400 * time.Millisecond
	// tickEvery is how often a quiet stream's time is passed on, while a timer may be waiting for it.
	tickEvery = time.Second
	// pulseEvery is how often even an idle shard is made to write to its changelog. Kafka
	// compacts only closed segments, and closes one only when it is written to.
	pulseEvery = time.Hour
)

// router re-keys events by account. It has one owner, because only a reader of
// every partition can put a backlog in order of time.
type router struct {
	Round uint64 `json:"round"`
	// Last is each shard's latest round. Its length, fixed at the first start,
	// is the number of shards: an account must stay with its profile.
	Last  []uint64     `json:"last"`
	Clock engine.Clock `json:"clock"`
	// Asked is the stream's time at the latest reset, and Ticked the latest time that the correlator was given.
	Asked  time.Time `json:"asked,omitzero"`
	Ticked time.Time `json:"ticked,omitzero"`
	// Resumed is the host's time after its latest break: a step of its clock, or a while without a router.
	Resumed time.Time `json:"resumed,omitzero"`

	task   *task
	merger merger
	// looked is the host's time at the last step, and pulsed that at the last pulse.
	looked, pulsed time.Time
	steps          *prometheus.CounterVec
	// pending is the operator's command that is next, and waits for the events before it.
	pending struct {
		*schemas.Command
		feed *feed
	}
	// bodies are the entries of the round being filled, by shard.
	bodies   [][]byte
	place    uint64
	size     int
	canaries canaries
}

func (r *router) reads() []string { return []string{schemas.TopicEvents, schemas.TopicCommands} }

func (r *router) load(ctx context.Context, _ *state, in *input) error {
	decoder, err := ingest.NewDecoder(r.task.Decoder)
	if err != nil {
		return fmt.Errorf("%w: %w", errFatal, err)
	}
	if r.Last == nil {
		cluster, shards := r.task.Cluster, maxShards
		details, err := kadm.NewClient(in.client).ListTopics(ctx, cluster.Name(kafka.TopicRouted), cluster.Name(kafka.TopicObserved), cluster.Name(kafka.TopicProfiles))
		if err = errors.Join(err, details.Error()); err != nil {
			return fmt.Errorf("count the shards: %w", err)
		}
		for _, topic := range details {
			shards = min(shards, len(topic.Partitions))
		}
		// Rounds go on rising even if this state has been deleted and the correlator's has not.
		r.Last, r.Round = make([]uint64, shards), uint64(time.Now().UnixMicro())
	}
	r.merger, r.bodies = merger{decoder: decoder, clock: &r.Clock}, make([][]byte, len(r.Last))
	r.steps, r.pulsed = clockSteps(r.task.Metrics), hostTime(r.task)
	return nil
}

func (r *router) step(ctx context.Context, in *input, tx *txn) (bool, error) {
	started, now := time.Now(), r.readClock()
	for _, l := range in.lanes[len(r.merger.feeds):] {
		r.merger.feeds = append(r.merger.feeds, &feed{lane: l, commands: l.topic != r.task.Cluster.Name(schemas.TopicEvents)})
	}
	r.merger.check(ctx, in)
	var read, routed int
	var noted [ingest.Rejected + 1]int
	for read < routeBytes {
		if r.commandDue(ctx, in, now) {
			record := in.take(r.pending.feed.lane)
			r.routeCommand(r.pending.Command, record.Value, now, tx)
			read, r.pending.Command = read+len(record.Value), nil
			continue
		}
		f := r.merger.next(ctx, in, now)
		if f == nil {
			if read == 0 || !r.inBacklog(now) || time.Since(started) > backlogLinger {
				break
			} else if err := in.poll(ctx, true); err != nil {
				return false, err
			}
			continue
		}
		d, record := f.pop(), in.take(f.lane)
		read, routed = read+len(record.Value)+1, routed+len(d.events)
		for i := range d.events {
			r.routeEvent(&d.events[i], now, tx)
		}
		if len(d.events) == 0 {
			r.routeCanary(record, now, tx)
		}
		for _, note := range d.notes {
			noted[note.Kind]++
		}
		if err := deadLetter(record, d.notes, now, tx); err != nil {
			return false, err
		}
	}
	r.tick(in, now)
	r.pulse(now)
	r.endRound(tx)
	m := r.task.metrics
	tx.count(m.events, routed)
	tx.count(m.dropped.WithLabelValues("unreadable"), noted[ingest.Rejected])
	tx.count(m.dropped.WithLabelValues("skipped"), noted[ingest.Skipped])
	tx.count(m.repaired.WithLabelValues("field_ignored"), noted[ingest.Trimmed])
	tx.count(m.repaired.WithLabelValues("future_time"), r.merger.future)
	r.merger.future = 0
	if tx.empty() && read > 0 { // commit now, so that skipped records are counted once
		tx.put(keyClaim, []byte(now.UTC().Format(time.RFC3339)))
	}
	return read >= routeBytes, nil
}

// inBacklog reports whether the events are old, and a partition is known to hold more.
func (r *router) inBacklog(now time.Time) bool {
	return now.Sub(r.Clock.Stream) >= liveWithin && !r.merger.stalledSince.IsZero()
}

func (r *router) routeEvent(e *schemas.Event, now time.Time, tx *txn) {
	if r.follow(e, now, tx); e.Type == schemas.ResetRequested || e.Type == schemas.TokenIssued {
		r.Asked, r.Ticked = r.Clock.Stream, r.Clock.Stream
	}
	key := e.Account
	if key == "" {
		key = e.ID // so that its duplicates meet it
	}
	shard := xxhash.Sum64String(key) % uint64(len(r.bodies))
	r.add(shard, wire.AppendEvent(appendTag(r.bodies[shard], entryEvent, r.place), e))
	if r.size >= frameBytes {
		r.endRound(tx)
	}
}

// tick tells the correlator how far the stream has got, since no further event
// may come to fire its timers. Being an entry, a tick is in the journal, and
// falls at the same place after a crash.
//
// Time runs on with the wall clock only once every partition has been read to
// its end: what finishes a reset may be waiting in a backlog. A jump of that
// clock is no time passing.
func (r *router) tick(in *input, now time.Time) {
	reached := r.Clock.Stream
	unread := func(l *lane) bool {
		return len(l.records) > 0 || l.fetched < l.end.Load() && !slices.ContainsFunc(r.merger.feeds, func(f *feed) bool { return f.lane == l && !f.awaited() })
	}
	if !slices.ContainsFunc(in.lanes, unread) {
		reached = reached.Add(max(min(now.Sub(r.Clock.Wall), now.Sub(r.Resumed)), 0))
	}
	if r.Asked.IsZero() || r.Ticked.Sub(r.Asked) > engine.Horizon || reached.Sub(r.Ticked) < tickEvery {
		return
	}
	r.Ticked = reached
	r.addTick(0, reached)
}

func (r *router) addTick(shard uint64, at time.Time) {
	r.add(shard, binary.AppendUvarint(appendTag(r.bodies[shard], entryTick, r.place), uint64(max(at.UnixMilli(), 0))))
}

// pulse sends every shard, and through them the correlator, a tick that fires nothing.
func (r *router) pulse(now time.Time) {
	if now.Sub(r.pulsed).Abs() < pulseEvery {
		return
	}
	r.pulsed = now
	for shard := range uint64(len(r.bodies)) {
		r.addTick(shard, time.Time{})
	}
}

// commandDue finds the next command of an operator's, and reports whether the
// events before it have been routed.
func (r *router) commandDue(ctx context.Context, in *input, now time.Time) bool {
	for _, f := range r.merger.feeds {
		for f.commands && r.pending.Command == nil && len(f.records) > 0 {
			if r.pending.Command, r.pending.feed = r.readCommand(f.records[0]), f; r.pending.Command == nil {
				in.take(f.lane)
			} else if f.next() >= f.written {
				r.merger.mark(ctx, in)
			}
		}
	}
	c := r.pending.Command
	if c != nil && c.Type == schemas.ForgetAccounts { // even the events of a producer whose clock is a little ahead
		return r.merger.passed(c.Time.Add(liveWithin), now)
	}
	return c != nil && r.merger.passed(c.Time, now)
}

// readCommand returns a record's command if it is one for the stages, or else nil.
func (r *router) readCommand(record *kgo.Record) *schemas.Command {
	if !bytes.Contains(record.Value, []byte(`"operator"`)) || len(record.Value) > frameBytes {
		return nil
	}
	c, err := command.Read(r.task.Keys, record)
	if err != nil || c.Operator == "" || c.Shadow {
		return nil // gates report commands that are forged
	}
	return c
}

// routeCommand passes an operator's command to the stages, in its place among
// the events. Every shard hears of accounts to forget.
func (r *router) routeCommand(c *schemas.Command, text []byte, now time.Time, tx *txn) {
	if !c.ExpiresAt.After(now) && !c.ExpiresAt.After(r.Clock.Stream) {
		return // in a backlog, one that has expired since still has its place
	}
	r.endRound(tx)
	r.addCommand(text, c.Type == schemas.ForgetAccounts)
	r.endRound(tx)
}

// announce tells every shard of a break in the stream. The round bears no time,
// so the correlator takes it for a backlog and lets no shard's events cross it.
func (r *router) announce(c *schemas.Command, tx *txn) {
	text, _ := json.Marshal(c) // plain values always encode
	r.endRound(tx)
	r.addCommand(text, true)
	r.endRoundAt(time.Time{}, tx)
}

func (r *router) addCommand(text []byte, everyShard bool) {
	for shard := range uint64(len(r.bodies)) {
		if shard == 0 || everyShard {
			r.add(shard, wire.AppendString(appendTag(nil, entryCommand, r.place), string(text)))
		}
	}
}

func (r *router) add(shard uint64, body []byte) {
	r.place, r.size, r.bodies[shard] = r.place+1, r.size+len(body)-len(r.bodies[shard]), body
}

func (r *router) endRound(tx *txn) { r.endRoundAt(r.Clock.Stream, tx) }

func (r *router) endRoundAt(at time.Time, tx *txn) {
	if r.size == 0 {
		return
	}
	r.Round++
	for shard, body := range r.bodies {
		if len(body) > 0 {
			r.Last[shard] = r.Round
		}
	}
	head := (&header{r.Round, at, r.Last}).append(nil)
	for shard, body := range r.bodies {
		if len(body) > 0 {
			tx.send(kafka.TopicRouted, int32(shard), nil, slices.Concat(head, body))
			r.bodies[shard] = body[:0]
		}
	}
	r.place, r.size = 0, 0
}

// deadLetter reports a record of which anything was rejected.
func deadLetter(record *kgo.Record, notes []ingest.Note, now time.Time, tx *txn) error {
	if letter := deadletter.For(record, notes, now); letter != nil {
		return tx.sendJSON(schemas.TopicDeadLetter, record.Topic, letter)
	}
	return nil
}
