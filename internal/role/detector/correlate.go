package detector

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/resetguard/resetguard/internal/engine"
	"github.com/resetguard/resetguard/internal/infra/kafka"
	"github.com/resetguard/resetguard/internal/records/learned"
	"github.com/resetguard/resetguard/internal/records/wire"
	"github.com/resetguard/resetguard/schemas"
)

const (
	// shardPatience is how long a live round waits for a shard that is behind.
	// After that the others go ahead, and its events count when they come.
	shardPatience = 200 * time.Millisecond
	// backlogPatience is the same for an old round, whose events would be too late to count.
	backlogPatience = 10 * time.Minute
	// publishRest is the least time between two publications of what has been learned.
	publishRest = 2 * time.Second
)

// correlator is the second stage.
type correlator struct {
	// Applied is the latest round taken from each shard.
	Applied   map[int32]uint64 `json:"applied"`
	Journal   journal          `json:"journal"`
	Outbox    outbox           `json:"outbox"`
	Published time.Time        `json:"published,omitzero"`

	task   *task
	engine *engine.Correlator
	// heads are the lanes' first records, opened.
	heads        map[*lane]*frame
	stalledSince time.Time
	stallLogged  time.Time
	salvaging    bool
	rested       time.Time
	late         int
	event        schemas.Event
}

func (c *correlator) reads() []string { return []string{kafka.TopicObserved} }

func (c *correlator) newEngine() (err error) {
	if c.engine, err = engine.NewCorrelator(c.task.settings.Engine, c.task.Reference.Model, c.task.Shadow); err != nil {
		return fmt.Errorf("%w: %w", errFatal, err)
	}
	return nil
}

func (c *correlator) load(_ context.Context, state *state, _ *input) error {
	if err := c.newEngine(); err != nil {
		return err
	}
	if c.heads = map[*lane]*frame{}; c.Applied == nil {
		c.Applied = map[int32]uint64{}
	}
	err := errors.Join(c.restore(state), c.Outbox.restore(state, c.salvaging))
	c.late = 0
	return err
}

func (c *correlator) step(ctx context.Context, in *input, tx *txn) (more bool, err error) {
	read := 0
	for read < txnBytes && !c.Outbox.full() {
		frames, err := c.nextRound(in)
		if err != nil {
			return false, err
		} else if len(frames) == 0 {
			break
		}
		for _, f := range frames {
			read += len(f.record.Value)
		}
		if canary := canaryIn(frames); canary != nil {
			c.returnCanary(ctx, canary, frames, tx)
		} else if err := c.applyRound(frames, tx); err != nil {
			return false, err
		}
	}
	if err := c.publish(ctx, append(c.Journal.unpublished, c.engine.Flush()...), tx); err != nil {
		return false, err
	}
	publishing := len(tx.outputs) > 0
	if err := c.publishLearned(tx); err != nil {
		return false, err
	}
	tx.count(c.task.metrics.dropped.WithLabelValues("late"), c.late)
	c.late, c.Journal.unpublished = 0, nil
	c.task.metrics.observe(c.engine, c.Journal.SnapshotBytes, len(c.Outbox.waiting))
	more, err = c.save(tx, publishing)
	return more || read >= txnBytes, err
}

// nextRound takes the frames of the earliest round, once no shard can still
// send that round or an earlier one.
func (c *correlator) nextRound(in *input) ([]*frame, error) {
	var earliest *frame
	waiting := map[int32]bool{}
	for _, l := range in.lanes {
		if len(l.records) > 0 && c.heads[l] == nil {
			f, err := openFrame(l.records[0])
			if err != nil {
				return nil, err
			}
			c.heads[l] = f
		}
		if f := c.heads[l]; f != nil {
			if waiting[l.partition] = true; earliest == nil || f.round < earliest.round {
				earliest = f
			}
		}
	}
	if earliest == nil {
		return nil, nil
	}
	missing := -1
	for shard, last := range earliest.last {
		if !waiting[int32(shard)] && c.Applied[int32(shard)] < last {
			missing = shard
		}
	}
	if missing < 0 {
		c.stalledSince = time.Time{}
	} else if c.awaitShard(missing, earliest) {
		return nil, nil
	}
	var frames []*frame
	for _, l := range in.lanes {
		if f := c.heads[l]; f != nil && f.round == earliest.round {
			in.take(l)
			frames, c.Applied[l.partition], c.heads[l] = append(frames, f), f.round, nil
		}
	}
	return frames, nil
}

// awaitShard reports whether a round is to go on waiting for a shard's frame.
// A backlog can wait long for it, but an attacker will not.
func (c *correlator) awaitShard(shard int, round *frame) bool {
	if c.stalledSince.IsZero() {
		c.stalledSince = time.Now()
	}
	stalled := time.Since(c.stalledSince)
	wait := stalled < shardPatience || time.Since(round.time) > liveWithin && stalled < backlogPatience
	if stalled >= c.task.patience() && due(&c.stallLogged) {
		c.task.log.Warn("a profile task is behind the others", "behind", taskID{stageProfile, int32(shard)}.String(), "for", stalled.Round(time.Second), "waiting", wait)
	}
	return wait
}

// applyRound applies the frames' entries in the order in which the router saw them.
func (c *correlator) applyRound(frames []*frame, tx *txn) error {
	type cursor struct {
		*frame
		kind, place uint64
	}
	var cursors []cursor
	for _, f := range frames {
		if f.More() {
			kind, place := readTag(f.Reader)
			cursors = append(cursors, cursor{f, kind, place})
		}
	}
	for len(cursors) > 0 {
		next := &cursors[0]
		for i := range cursors {
			if cursors[i].place < next.place {
				next = &cursors[i]
			}
		}
		before := next.Rest()
		if err := c.apply(next.kind, next.Reader); err != nil {
			return err
		} else if err := next.fault(); err != nil {
			return err
		}
		c.Journal.add(next.kind, before[:len(before)-len(next.Rest())], tx)
		if next.More() {
			next.kind, next.place = readTag(next.Reader)
		} else {
			*next, cursors = cursors[len(cursors)-1], cursors[:len(cursors)-1]
		}
	}
	return nil
}

// apply reads the body of one entry, from a frame or the journal, and acts on it.
func (c *correlator) apply(kind uint64, r *wire.Reader) error {
	if kind == entryCommand {
		obeyed, err := parseCommand(r.Text())
		if err == nil {
			c.engine.Obey(obeyed)
			// Only a new snapshot takes a forgotten account out of the changelog.
			c.Journal.forgot = c.Journal.forgot || obeyed.Type == schemas.ForgetAccounts
		}
		return err
	}
	if kind == entryTick {
		c.engine.Tick(time.UnixMilli(int64(r.Uint())))
		return nil
	}
	o := engine.Observation{Event: &c.event}
	if o.Read(r); r.Err() == nil && !c.engine.Apply(&o) {
		c.late++
	}
	return nil
}

func (c *correlator) publish(ctx context.Context, outputs []engine.Output, tx *txn) error {
	m := c.task.metrics
	for _, o := range outputs {
		if f := o.Finding; f != nil {
			if err := tx.sendJSON(schemas.TopicFindings, f.ID, f); err != nil {
				return err
			}
			tx.count(m.findings.WithLabelValues(string(f.Type), string(f.Action)), 1)
		} else if err := c.Outbox.add(o.Command); err != nil {
			return err
		}
	}
	c.Outbox.send(ctx, c.task, tx)
	return nil
}

// publishLearned publishes the hours that have changed and, once an hour of event time, the hubs.
func (c *correlator) publishLearned(tx *txn) error {
	if time.Since(c.rested) < publishRest {
		return nil
	}
	hours, now := c.engine.Hours(), c.engine.Now()
	for _, hour := range hours[max(len(hours)-learned.KeptHours, 0):] {
		if err := tx.sendJSON(kafka.TopicLearned, learned.HourKey(hour.Start), hour); err != nil {
			return err
		}
		c.rested = time.Now()
	}
	if now.IsZero() || now.Sub(c.Published).Abs() < time.Hour {
		return nil
	}
	c.Published, c.rested = now, time.Now()
	hubs, err := c.engine.Hubs().Encode()
	if err != nil {
		return fmt.Errorf("%w: %w", errFatal, err)
	}
	tx.send(kafka.TopicLearned, byKey, []byte(learned.HubsKey), hubs)
	return nil
}
