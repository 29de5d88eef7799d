package detector

import (
	"bytes"
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/cespare/xxhash/v2"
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

	task   *task
	merger merger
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
	return nil
}

func (r *router) step(ctx context.Context, in *input, tx *txn) (bool, error) {
	now, events := time.Now(), r.task.Cluster.Name(schemas.TopicEvents)
	feeds := 0
	for _, l := range in.lanes {
		if l.topic == events {
			if feeds++; feeds > len(r.merger.feeds) {
				r.merger.feeds = append(r.merger.feeds, &feed{lane: l})
			}
		}
		for l.topic != events && len(l.records) > 0 {
			r.routeCommand(in.take(l), now, tx)
		}
	}
	var read, routed int
	var noted [ingest.Rejected + 1]int
	for read < routeBytes {
		f := r.merger.next(ctx, in, now)
		if f == nil {
			if read == 0 || !r.inBacklog(now) || time.Since(now) > backlogLinger {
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
	if r.Clock.Advance(e.Time, now); e.Type == schemas.ResetRequested || e.Type == schemas.TokenIssued {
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
// its end: what finishes a reset may be waiting in a backlog.
func (r *router) tick(in *input, now time.Time) {
	reached := r.Clock.Stream
	if !slices.ContainsFunc(in.lanes, func(l *lane) bool { return len(l.records) > 0 || l.fetched < l.end.Load() }) {
		reached = reached.Add(max(now.Sub(r.Clock.Wall), 0))
	}
	if r.Asked.IsZero() || r.Ticked.Sub(r.Asked) > engine.Horizon || reached.Sub(r.Ticked) < tickEvery {
		return
	}
	r.Ticked = reached
	r.add(0, binary.AppendUvarint(appendTag(r.bodies[0], entryTick, r.place), uint64(max(reached.UnixMilli(), 0))))
}

// routeCommand passes an operator's command to the stages, in its place among
// the events. Every shard hears of accounts to forget.
func (r *router) routeCommand(record *kgo.Record, now time.Time, tx *txn) {
	if !bytes.Contains(record.Value, []byte(`"operator"`)) || len(record.Value) > frameBytes {
		return
	}
	c, err := command.Read(r.task.Keys, record)
	if err != nil || c.Operator == "" || c.Shadow || !c.ExpiresAt.After(now) {
		return // gates report commands that are forged or expired
	}
	r.endRound(tx)
	for shard := range uint64(len(r.bodies)) {
		if shard == 0 || c.Type == schemas.ForgetAccounts {
			r.add(shard, wire.AppendString(appendTag(nil, entryCommand, r.place), string(record.Value)))
		}
	}
	r.endRound(tx)
}

func (r *router) add(shard uint64, body []byte) {
	r.place, r.size, r.bodies[shard] = r.place+1, r.size+len(body)-len(r.bodies[shard]), body
}

func (r *router) endRound(tx *txn) {
	if r.size == 0 {
		return
	}
	r.Round++
	for shard, body := range r.bodies {
		if len(body) > 0 {
			r.Last[shard] = r.Round
		}
	}
	head := (&header{r.Round, r.Clock.Stream, r.Last}).append(nil)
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
