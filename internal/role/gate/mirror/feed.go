package mirror

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"sync"
	"sync/atomic"
	"time"

	"github.com/twmb/franz-go/pkg/kgo"

	"github.com/resetguard/resetguard/internal/infra/kafka"
	"github.com/resetguard/resetguard/internal/infra/sleep"
	"github.com/resetguard/resetguard/internal/records/learned"
)

const (
	// patience is how long a restarted feed waits for a sign of Kafka before it
	// makes do with what it read earlier.
	patience   = 2 * time.Second
	saveEvery  = time.Second
	retryAfter = time.Second
	// setBack is how far the clock must go back to matter.
	setBack = time.Minute
)

// progress is stored after the effects of the records it covers, so a crash
// repeats records and never skips one.
type progress struct {
	kafka.Position
	// Heard is when Kafka last delivered or had nothing more, and CaughtUp whether the end was ever reached.
	Heard    time.Time `json:"heard"`
	CaughtUp bool      `json:"caught_up"`
	// Current is when the feed was last known to be at the topic's end.
	Current time.Time `json:"current,omitzero"`
	// Passed is the time until which something that was dropped as too old would have mattered.
	Passed time.Time `json:"passed,omitzero"`
	// Stale is set while a copy is read again from the start. It stays in use
	// meanwhile, and what still has this version or a lower one at the end is erased.
	Stale uint64 `json:"stale,omitempty"`
}

// Feed follows one topic.
type Feed struct {
	mirror *Mirror
	topic  string
	apply  Apply
	// copies is the prefix of the keys copied from a compacted topic.
	copies string
	// recent, if set, is the age past which records do not matter.
	recent time.Duration

	// Canary, if set, is given each that comes by.
	Canary func(*kgo.Record)

	mu                sync.Mutex
	at                progress
	saved, complained time.Time

	heard atomic.Int64
	// spoilt is set from when damage is found in a copy until it has been read again.
	resumed, ready, spoilt atomic.Bool
}

// Apply deals with records, which it may be given again. Once the feed has
// caught up they are live. After an error the feed pauses and repeats them.
type Apply func(ctx context.Context, records []*kgo.Record, live bool) error

// Follow returns a feed of a topic, named without its prefix. If recent is not
// 0, it passes over records older than that, which is twice the age at which they cease to matter.
func (m *Mirror) Follow(topic string, recent time.Duration, apply Apply) (*Feed, error) {
	f := &Feed{mirror: m, topic: m.cluster.Name(topic), recent: recent, apply: apply}
	stored, err := m.db.Get([]byte(progressPrefix + f.topic))
	if err == nil && stored != nil {
		err = json.Unmarshal(stored, &f.at)
	}
	if now := m.now(); f.at.Current.IsZero() || f.at.Current.After(now) {
		f.at.Current = now
	}
	f.resumed.Store(f.at.CaughtUp)
	return f, err
}

// Copies returns the feeds that keep profiles and hubs up to date. Call it once, before any look-up.
func (m *Mirror) Copies() (profiles, hubs *Feed, err error) {
	apply := func(_ context.Context, records []*kgo.Record, _ bool) error { return m.copyRecords(records) }
	profiles, err1 := m.Follow(kafka.TopicProfiles, 0, apply)
	hubs, err2 := m.Follow(kafka.TopicLearned, 0, apply)
	profiles.copies, hubs.copies = learned.ProfilePrefix, learned.HubsKey
	m.profiles = profiles
	return profiles, hubs, errors.Join(err1, err2)
}

// Ready is nil once the feed has caught up. One that had caught up before a
// restart is also ready when Kafka stays silent, and a copy then is at once.
func (f *Feed) Ready() error {
	if f.ready.Load() {
		return nil
	}
	heard := f.heard.Load()
	if f.resumed.Load() && heard != 0 && (f.copies != "" || time.Since(time.Unix(0, heard)) > patience) {
		f.ready.Store(true)
		return nil
	}
	return fmt.Errorf("catching up with %s", f.topic)
}

// Pass notes that something was dropped because its time had ended by until.
// Should the clock go back to before that, the topic is read again.
func (f *Feed) Pass(until time.Time) {
	f.mu.Lock()
	defer f.mu.Unlock()
	if until.After(f.at.Passed) {
		f.at.Passed = until.Round(0) // or a change of the clock would not show
	}
}

// Save makes the feed's progress durable, with all that was written before it.
func (f *Feed) Save() error {
	f.mu.Lock()
	defer f.mu.Unlock()
	return f.save()
}

func (f *Feed) save() error {
	f.saved = time.Now()
	return errors.Join(f.mirror.put([]byte(progressPrefix+f.topic), f.at), f.mirror.db.Sync())
}

func (f *Feed) progress() progress {
	f.mu.Lock()
	defer f.mu.Unlock()
	return f.at
}

// Run follows the topic until ctx ends, and outlasts every failure.
func (f *Feed) Run(ctx context.Context) {
	f.heard.Store(time.Now().UnixNano())
	for ctx.Err() == nil {
		if err := f.follow(ctx); err != nil && ctx.Err() == nil {
			f.complain(err)
			sleep.For(ctx, retryAfter)
		}
	}
}

// follow returns nil when it is to be called again at once.
func (f *Feed) follow(ctx context.Context) error {
	from, err := f.start(ctx)
	if err != nil {
		return err
	}
	reading, stop := context.WithCancel(ctx)
	w := &watch{Feed: f}
	var watching sync.WaitGroup
	defer watching.Wait()
	defer stop()
	watching.Go(func() { w.run(reading); stop() })
	live := false
	return f.mirror.cluster.Follow(reading, f.topic, from, func(b kafka.Batch) error {
		f.heard.Store(0) // time spent on a batch is not silence
		defer func() { f.heard.Store(time.Now().UnixNano()) }()
		if at := f.progress(); b.Position.TopicID == at.TopicID && f.missedDeletions(at) {
			return kafka.ErrStop
		}
		if len(b.Records) > 0 {
			if err := f.apply(ctx, b.Records, live); err != nil {
				return err
			}
		}
		for _, canary := range b.Canaries {
			if f.Canary != nil {
				f.Canary(canary)
			}
		}
		live = b.CaughtUp
		defer w.began.CompareAndSwap(nil, new(time.Now()))
		return f.advance(b)
	})
}

// start returns where to read from.
func (f *Feed) start(ctx context.Context) (kafka.Position, error) {
	f.mu.Lock()
	if why := f.outdated(f.at); why != "" {
		if f.at.TopicID != "" {
			f.mirror.log.Warn("reading a topic again", "topic", f.topic, "cause", why)
		}
		f.at = progress{CaughtUp: f.at.CaughtUp, Current: f.at.Current}
		// Halfway through, a command could be in force without the one that ended it.
		if f.copies == "" {
			f.heard.Store(time.Now().UnixNano())
			f.ready.Store(false)
		}
	}
	at, now := f.at, f.mirror.now()
	f.mu.Unlock()
	if f.recent == 0 || now.Sub(at.Heard) <= f.recent {
		return at.Position, nil
	}
	f.Pass(now.Add(-f.recent / 2))
	return f.mirror.cluster.PositionAt(ctx, f.topic, now.Add(-f.recent))
}

// outdated says why the topic must be read from the start, if it must.
func (f *Feed) outdated(at progress) string {
	switch {
	case f.mirror.now().Add(setBack).Before(at.Passed):
		return "the clock has gone back, so what was dropped as too old may not be"
	case f.missedDeletions(at):
		return "the copy is older than Kafka keeps deletions"
	case f.spoilt.Load() && at.Stale == 0:
		return "the copy is damaged"
	}
	return ""
}

// missedDeletions reports whether Kafka may have dropped a deletion that the copy never saw.
func (f *Feed) missedDeletions(at progress) bool {
	return f.copies != "" && f.mirror.now().Sub(at.Heard) > kafka.TombstoneRetention
}

func (f *Feed) advance(b kafka.Batch) error {
	at := f.progress()
	if f.copies != "" && b.Position.TopicID != at.TopicID {
		at.Stale = f.mirror.version() // a first batch is empty
	}
	rebuilt := b.CaughtUp && at.Stale != 0
	if rebuilt {
		if err := f.mirror.sweep(f.copies, at.Stale); err != nil {
			return err
		}
		at.Stale = 0
		f.spoilt.Store(false)
	}
	f.mu.Lock()
	defer f.mu.Unlock()
	f.at.Position, f.at.Heard, f.at.CaughtUp, f.at.Stale = b.Position, f.mirror.now(), at.CaughtUp || b.CaughtUp, at.Stale
	// The busy topics are saved at intervals; after a crash they repeat a little.
	busy := f.recent > 0 || f.copies != ""
	if !busy || rebuilt || f.at.CaughtUp != at.CaughtUp || time.Since(f.saved) > saveEvery {
		if err := f.save(); err != nil {
			return err
		}
	}
	if b.CaughtUp {
		f.resumed.Store(true)
		f.ready.Store(true)
	}
	return nil
}
