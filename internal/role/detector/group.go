package detector

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/twmb/franz-go/pkg/kerr"
	"github.com/twmb/franz-go/pkg/kgo"

	"github.com/resetguard/resetguard/internal/infra/format"
	"github.com/resetguard/resetguard/internal/infra/kafka"
)

// The stages, as they appear in transactional ids, group names, metrics and logs.
const (
	stageRoute     = "route"
	stageProfile   = "profile"
	stageCorrelate = "correlate"
)

// changelogs names each stage's changelog topic. Whoever the group gives one of
// their partitions owns the task that writes to it.
var changelogs = map[string]string{
	stageRoute:     kafka.TopicRouterState,
	stageProfile:   kafka.TopicProfiles,
	stageCorrelate: kafka.TopicCorrelatorState,
}

type taskID struct {
	stage string
	shard int32
}

func (id taskID) String() string { return fmt.Sprintf("%s-%d", id.stage, id.shard) }

// takePart joins the group and runs the tasks it hands out. The group only
// spreads work: safety rests on fencing, even if two members both claim a task.
func (d *Detector) takePart(parent context.Context) error {
	ctx, fail := context.WithCancelCause(parent)
	defer fail(nil)
	var topics []string
	for _, topic := range changelogs {
		topics = append(topics, d.Cluster.Name(topic))
	}
	stop := func(_ context.Context, _ *kgo.Client, lost map[string][]int32) { d.stopTasks(d.taskIDs(lost)) }
	client, err := d.Cluster.Client(append(d.Cluster.Membership("detector", format.Detector, d.settings.SessionTimeout),
		kgo.ConsumeTopics(topics...),
		kgo.OnPartitionsAssigned(func(_ context.Context, _ *kgo.Client, added map[string][]int32) {
			d.startTasks(ctx, d.taskIDs(added), fail)
		}),
		kgo.OnPartitionsRevoked(stop),
		kgo.OnPartitionsLost(func(ctx context.Context, client *kgo.Client, lost map[string][]int32) {
			d.setJoined(false)
			stop(ctx, client, lost)
		}),
	)...)
	if err != nil {
		return err
	}
	client.PauseFetchTopics(topics...) // the tasks read for themselves
	var purged, logged time.Time
	for ctx.Err() == nil {
		if time.Since(purged) >= time.Hour {
			if err := d.purgeStaleCopies(); err != nil {
				fail(fmt.Errorf("erase stale local state: %w", err))
			}
			purged = time.Now()
		}
		while, cancel := context.WithTimeout(ctx, d.patience())
		for _, failed := range client.PollFetches(while).Errors() {
			if while.Err() != nil {
				if err := d.Ready(); err != nil && ctx.Err() == nil && due(&logged) {
					d.Log.Warn("not ready yet", "waiting", err)
				}
				break
			}
			if d.standBy(kafka.OtherRelease(failed.Err)) {
				continue
			}
			if permanent(failed.Err) {
				fail(fmt.Errorf("join the consumer group: %w", failed.Err))
			} else {
				d.Log.Warn("lost touch with the consumer group; rejoining", "error", failed.Err)
			}
		}
		cancel()
	}
	d.stopTasks(nil)
	client.Close() // leaves the group, so that others take over at once
	d.setJoined(false)
	if parent.Err() != nil {
		return nil
	}
	return context.Cause(ctx)
}

func (d *Detector) setJoined(joined bool) {
	d.mu.Lock()
	defer d.mu.Unlock()
	d.joined = joined
}

// standBy notes whether another release has the group, and returns that.
func (d *Detector) standBy(yes bool) bool {
	d.mu.Lock()
	defer d.mu.Unlock()
	if yes = yes && !d.joined; yes && !d.standingBy {
		d.Log.Info("detectors of another release are at work; standing by until they have all stopped")
	}
	d.standingBy = yes
	return yes
}

// taskIDs is never nil.
func (d *Detector) taskIDs(partitions map[string][]int32) []taskID {
	ids := []taskID{}
	for stage, topic := range changelogs {
		for _, shard := range partitions[d.Cluster.Name(topic)] {
			if shard == 0 || stage == stageProfile {
				ids = append(ids, taskID{stage, shard})
			}
		}
	}
	return ids
}

func (d *Detector) startTasks(ctx context.Context, ids []taskID, fail func(error)) {
	d.mu.Lock()
	defer d.mu.Unlock()
	for _, id := range ids {
		if d.tasks[id] != nil || ctx.Err() != nil {
			continue
		}
		ctx, stop := context.WithCancel(ctx)
		t := &task{Detector: d, id: id, log: d.Log.With("task", id.String()), stop: stop, done: make(chan struct{})}
		d.tasks[id] = t
		go func() {
			defer close(t.done)
			if err := t.run(ctx); err != nil {
				fail(fmt.Errorf("task %s: %w", id, err))
			}
		}()
	}
	d.joined, d.standingBy = true, false
}

// stopTasks stops the tasks, or with nil all of them, and waits until they have.
func (d *Detector) stopTasks(ids []taskID) {
	d.mu.Lock()
	if ids == nil {
		for id := range d.tasks {
			ids = append(ids, id)
		}
	}
	var stopping []*task
	for _, id := range ids {
		if t := d.tasks[id]; t != nil {
			t.stop()
			stopping = append(stopping, t)
		}
	}
	d.mu.Unlock()
	for _, t := range stopping {
		<-t.done
		d.mu.Lock()
		delete(d.tasks, t.id)
		d.mu.Unlock()
	}
}

// permanent reports whether Kafka's answer will stay the same until an administrator acts.
func permanent(err error) bool {
	for _, code := range []error{
		kerr.TopicAuthorizationFailed, kerr.GroupAuthorizationFailed, kerr.TransactionalIDAuthorizationFailed,
		kerr.ClusterAuthorizationFailed, kerr.InvalidSessionTimeout, kerr.InvalidTransactionTimeout, kerr.MessageTooLarge,
	} {
		if errors.Is(err, code) {
			return true
		}
	}
	return false
}
