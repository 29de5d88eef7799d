package mirror

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"sync/atomic"
	"time"

	"github.com/twmb/franz-go/pkg/kadm"

	"github.com/resetguard/resetguard/internal/infra/kafka"
	"github.com/resetguard/resetguard/internal/infra/sleep"
)

const (
	watchEvery = time.Second
	askLimit   = 5 * time.Second
	// tooOld is the age at which a feed is logged, and how often it is logged again or saved while idle.
	tooOld = time.Minute
)

// Age is the time since the feed was last known to be at its topic's end.
func (f *Feed) Age() time.Duration { return max(f.mirror.now().Sub(f.progress().Current), 0) }

func (f *Feed) complain(cause error) {
	f.mu.Lock()
	defer f.mu.Unlock()
	if time.Since(f.complained) >= tooOld {
		f.complained = time.Now()
		f.mirror.log.Warn("cannot keep up with a topic; trying again", "topic", f.topic, "error", cause)
	}
}

// watch holds one attempt at reading against the topic's end. The reader alone
// cannot tell a quiet topic from one that it hears nothing of.
type watch struct {
	*Feed
	// began is when the first batch was dealt with.
	began atomic.Pointer[time.Time]
}

// end is where a topic ended at one time. An open transaction is before it, so a feed that waits for one ages.
type end struct {
	kafka.Position
	at time.Time
}

// run returns when reading must start anew.
func (w *watch) run(ctx context.Context) {
	// A busy feed is never at the latest end, so it is held to one until it gets there.
	var goal *end
	for sleep.For(ctx, watchEvery) {
		latest, err := w.ask(ctx)
		if err != nil {
			if ctx.Err() == nil {
				w.complain(err)
			}
			continue
		}
		// A reader that may not read gets its first batch too, and is refused a moment later.
		if began := w.began.Load(); began == nil || time.Since(*began) < watchEvery/2 {
			continue
		}
		if goal == nil || w.reached(goal) {
			goal = latest
		}
		if !w.reached(latest) && w.Age() > tooOld {
			w.complain(errors.New("the gate is behind, or waits for a producer's open transaction"))
		}
		if at := w.progress(); at.TopicID != latest.TopicID || w.outdated(at) != "" {
			return
		}
	}
}

func (w *watch) ask(ctx context.Context) (*end, error) {
	ctx, cancel := context.WithTimeout(ctx, askLimit)
	defer cancel()
	admin, e := kadm.NewClient(w.mirror.client), &end{at: w.mirror.now()}
	topics, err := admin.ListTopics(ctx, w.topic)
	var ends kadm.ListedOffsets
	if err = cmp.Or(err, topics[w.topic].Err); err == nil {
		ends, err = admin.ListEndOffsets(ctx, w.topic)
	}
	if err = cmp.Or(err, ends.Error()); err != nil {
		return nil, fmt.Errorf("ask Kafka where the topic ends: %w", err)
	}
	e.Position = kafka.Position{TopicID: topics[w.topic].ID.String(), Next: map[int32]int64{}}
	for partition, listed := range ends[w.topic] {
		e.Next[partition] = listed.Offset
	}
	return e, nil
}

// reached reports whether the feed has read up to e, and if so notes that.
func (f *Feed) reached(e *end) bool {
	f.mu.Lock()
	defer f.mu.Unlock()
	for partition, next := range e.Next {
		if f.at.TopicID != e.TopicID || f.at.Next[partition] < next {
			return false
		}
	}
	if f.at.Current, f.at.Heard = e.at, e.at; time.Since(f.saved) > tooOld {
		_ = f.save() // if it is lost, a restarted feed only seems older
	}
	return true
}
