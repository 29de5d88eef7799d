package mirror

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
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
)

// progress is stored after the effects of the records it covers, so a crash
// repeats records and never skips one.
type progress struct {
	kafka.Position
	// Heard is when Kafka last delivered, and CaughtUp whether the end was ever reached.
	Heard    time.Time `json:"heard"`
	CaughtUp bool      `json:"caught_up"`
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

	at      progress
	saved   time.Time
	resumed bool
	heard   atomic.Int64
	ready   atomic.Bool
}

// Apply deals with records, which it may be given again. Once the feed has
// caught up they are live. After an error the feed pauses and repeats them.
type Apply func(ctx context.Context, records []*kgo.Record, live bool) error

// Follow returns a feed of a topic, named without its prefix. If recent is not
// 0, it passes over records older than that.
func (m *Mirror) Follow(topic string, recent time.Duration, apply Apply) (*Feed, error) {
	f := &Feed{mirror: m, topic: m.cluster.Name(topic), recent: recent, apply: apply}
	stored, err := m.db.Get([]byte(progressPrefix + f.topic))
	if err == nil && stored != nil {
		err = json.Unmarshal(stored, &f.at)
	}
	f.resumed = f.at.CaughtUp
	return f, err
}

// Copies returns the feeds that keep profiles and hubs up to date.
func (m *Mirror) Copies() ([]*Feed, error) {
	apply := func(_ context.Context, records []*kgo.Record, _ bool) error { return m.copyRecords(records) }
	profiles, err1 := m.Follow(kafka.TopicProfiles, 0, apply)
	hubs, err2 := m.Follow(kafka.TopicLearned, 0, apply)
	profiles.copies, hubs.copies = learned.ProfilePrefix, learned.HubsKey
	return []*Feed{profiles, hubs}, errors.Join(err1, err2)
}

// Ready is nil once the feed has caught up. One that had caught up before a
// restart is also ready when Kafka stays silent, and a copy then is at once.
func (f *Feed) Ready() error {
	if f.ready.Load() {
		return nil
	}
	heard := f.heard.Load()
	if f.resumed && heard != 0 && (f.copies != "" || time.Since(time.Unix(0, heard)) > patience) {
		f.ready.Store(true)
		return nil
	}
	return fmt.Errorf("catching up with %s", f.topic)
}

// Run follows the topic until ctx ends, and outlasts every failure.
func (f *Feed) Run(ctx context.Context) {
	f.heard.Store(time.Now().UnixNano())
	for reported := ""; ctx.Err() == nil; {
		if err := f.follow(ctx); err != nil && ctx.Err() == nil {
			if err.Error() != reported {
				reported = err.Error()
				f.mirror.log.Warn("cannot follow a topic; trying again", "topic", f.topic, "error", err)
			}
			sleep.For(ctx, retryAfter)
		}
	}
}

func (f *Feed) follow(ctx context.Context) (err error) {
	from, rebuild := f.at.Position, f.missedDeletions()
	if rebuild {
		from = kafka.Position{}
	} else if f.recent > 0 && f.mirror.now().Sub(f.at.Heard) > f.recent {
		if from, err = f.mirror.cluster.PositionAt(ctx, f.topic, f.mirror.now().Add(-f.recent)); err != nil {
			return err
		}
	}
	live := false
	return f.mirror.cluster.Follow(ctx, f.topic, from, func(b kafka.Batch) error {
		f.heard.Store(0) // time spent on a batch is not silence
		defer func() { f.heard.Store(time.Now().UnixNano()) }()
		if f.copies != "" && (rebuild || b.Position.TopicID != f.at.TopicID) {
			if err := f.mirror.erase(f.copies); err != nil {
				return err
			}
			rebuild = false
		} else if f.missedDeletions() {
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
		return f.advance(b)
	})
}

// missedDeletions reports whether Kafka may have dropped a deletion that the copy never saw.
func (f *Feed) missedDeletions() bool {
	return f.copies != "" && f.mirror.now().Sub(f.at.Heard) > kafka.TombstoneRetention
}

func (f *Feed) advance(b kafka.Batch) error {
	arrived := b.CaughtUp && !f.at.CaughtUp
	f.at = progress{b.Position, f.mirror.now(), f.at.CaughtUp || b.CaughtUp}
	// The busy topics are saved at intervals; after a crash they repeat a little.
	busy := f.recent > 0 || f.copies != ""
	if !busy || arrived || time.Since(f.saved) > saveEvery {
		if err := errors.Join(f.mirror.put([]byte(progressPrefix+f.topic), f.at), f.mirror.db.Sync()); err != nil {
			return err
		}
		f.saved = time.Now()
	}
	if b.CaughtUp {
		f.ready.Store(true)
	}
	return nil
}
