package detector

import (
	"context"
	"time"

	"github.com/resetguard/resetguard/ingest"
	"github.com/resetguard/resetguard/internal/engine"
	"github.com/resetguard/resetguard/schemas"
)

const (
	// An event younger than liveWithin is live: it is acted on at once. An older
	// one is part of a backlog, and is merged with the other partitions' in event time.
	liveWithin = time.Minute
	// settleFor is how long an old event waits for older ones that a producer
	// may be about to write to a partition that looks finished.
	settleFor = 300 * time.Millisecond
	// livePatience is how long a live event waits for a partition that is known to hold more.
	livePatience = time.Second
	// A partition that holds more and delivers nothing is checked each time the task's patience
	// runs out, and left out after maxChecks. The survey deals with one that does not answer at all.
	maxChecks = 3
	// decodeAhead is how many records of a lane are decoded at a time.
	decodeAhead = 128
)

// decoded is what one buffered record held.
type decoded struct {
	events []schemas.Event
	notes  []ingest.Note
}

// feed is a partition of the events topic, or of the commands topic.
type feed struct {
	*lane
	// commands marks a feed whose records the router takes itself. The merge only waits for them.
	commands bool
	// ahead matches the first of the lane's records.
	ahead         []decoded
	events, spare []schemas.Event
	// time is that of the first record, once it has been corrected.
	time      time.Time
	corrected bool
	// Records before settled were in Kafka settleFor before the latest survey; those before settling will have been.
	settled, settling int64
	// Records before written were in Kafka once the commands at hand had been read.
	written int64
	// stuck is since when the partition has been waited for at the offset stuckAt, and checks how often Kafka has answered meanwhile.
	stuck   time.Time
	stuckAt int64
	checks  int
}

// awaited reports whether the feed is known to hold records that have not arrived, and may yet.
func (f *feed) awaited() bool {
	return len(f.records) == 0 && f.fetched < f.end.Load() && f.checks < maxChecks
}

// merger yields the events topic's records in order of event time.
type merger struct {
	decoder *ingest.Decoder
	clock   *engine.Clock
	feeds   []*feed

	settlingSince, stalledSince time.Time
	future                      int
}

// next returns the feed whose first record is due, or nil if none is yet.
func (m *merger) next(ctx context.Context, in *input, now time.Time) *feed {
	var earliest *feed
	var idle, lagging bool
	for _, f := range m.feeds {
		if len(f.records) == 0 || f.commands {
			// A partition is silent only if Kafka says so: one that is merely slow to arrive is waited for.
			lagging = lagging || f.awaited()
			idle = idle || lagging || !f.commands
			continue
		}
		if m.prepare(f, now); len(f.ahead[0].events) == 0 {
			return f
		} else if earliest == nil || f.time.Before(earliest.time) {
			earliest = f
		}
	}
	if !lagging || earliest == nil {
		m.stalledSince = time.Time{}
	} else if m.stalledSince.IsZero() {
		m.stalledSince = time.Now()
	}
	switch {
	case earliest == nil || !idle:
		return earliest
	case now.Sub(earliest.time) < liveWithin:
		if !lagging || time.Since(m.stalledSince) >= livePatience {
			return earliest
		}
	case earliest.records[0].Offset >= earliest.settled:
		m.settle(ctx, in)
	case !lagging:
		return earliest
	}
	return nil
}

// check gives up on partitions that deliver nothing, until they do. It counts
// only while Kafka answers: an outage of the whole cluster must not spoil the order.
func (m *merger) check(ctx context.Context, in *input) {
	for _, f := range m.feeds {
		switch {
		case f.fetched != f.stuckAt || len(f.records) > 0 || f.fetched >= f.end.Load() || f.stuck.IsZero():
			f.stuck, f.stuckAt, f.checks = time.Now(), f.fetched, 0
		case f.checks == maxChecks || time.Since(f.stuck) < in.task.patience():
		case in.survey(ctx) != nil:
			f.stuck, f.checks = time.Now(), 0
		default:
			if f.stuck, f.checks = time.Now(), f.checks+1; f.checks == maxChecks {
				in.task.log.Warn("going on without a partition that delivers nothing; its events count when they come", "topic", f.topic, "partition", f.partition)
			}
		}
	}
}

// mark notes what the partitions hold now, for [merger.passed].
func (m *merger) mark(ctx context.Context, in *input) {
	_ = in.survey(ctx) // without it, the ends last heard of must do
	for _, f := range m.feeds {
		f.written = max(f.end.Load(), f.fetched)
	}
}

// passed reports whether every partition is past a time, or past what it held at the last mark.
func (m *merger) passed(at, now time.Time) bool {
	for _, f := range m.feeds {
		if f.commands || f.next() >= f.written || len(f.records) == 0 && !f.awaited() {
			continue
		} else if len(f.records) == 0 {
			return false
		}
		if m.prepare(f, now); len(f.ahead[0].events) == 0 || !f.time.After(at) {
			return false
		}
	}
	return true
}

// settle surveys the partitions, and lets through what was there a while ago.
func (m *merger) settle(ctx context.Context, in *input) {
	if time.Since(m.settlingSince) < settleFor || in.survey(ctx) != nil || len(in.allLanes()) > len(in.lanes) {
		return
	}
	for _, f := range m.feeds {
		f.settled, f.settling = f.settling, f.end.Load()
	}
	m.settlingSince = time.Now()
}

// prepare decodes the feed's first records, and settles the time of the first.
func (m *merger) prepare(f *feed, now time.Time) {
	if f.corrected {
		return
	}
	if len(f.ahead) <= engine.Lookahead && len(f.ahead) < len(f.records) {
		m.decode(f)
	}
	for i := range f.ahead[0].events {
		e := &f.ahead[0].events[i]
		var future bool
		if e.Time, future = m.clock.Correct(e.Time, now, f.following); future {
			m.future++
		}
		if i == 0 {
			f.time = e.Time
		}
	}
	f.corrected = true
}

// decode refills ahead. Its events move to the spare buffer, which frees the other for next time.
func (m *merger) decode(f *feed) {
	records := f.records[:min(len(f.records), decodeAhead)]
	events, ahead := f.spare[:0], make([]decoded, len(records))
	for i, r := range records {
		start := len(events)
		if i < len(f.ahead) {
			events, ahead[i].notes = append(events, f.ahead[i].events...), f.ahead[i].notes
		} else {
			events, ahead[i].notes = m.decoder.DecodeAt(r.Value, r.Timestamp, events)
		}
		ahead[i].events = events[start:]
	}
	if f.ahead, f.spare, f.events = ahead, f.events, events; cap(f.spare) > 4*decodeAhead {
		f.spare = nil
	}
}

// following is the time of the i-th record after the first.
func (f *feed) following(i int) (time.Time, bool) {
	if i+1 >= len(f.ahead) || len(f.ahead[i+1].events) == 0 {
		return time.Time{}, false
	}
	return f.ahead[i+1].events[0].Time, true
}

// pop returns what the feed's first record held. The caller takes the record itself.
func (f *feed) pop() decoded {
	d := f.ahead[0]
	f.ahead[0], f.ahead, f.corrected = decoded{}, f.ahead[1:], false
	return d
}
