package detector

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"
	"time"

	"github.com/twmb/franz-go/pkg/kadm"
	"github.com/twmb/franz-go/pkg/kerr"
	"github.com/twmb/franz-go/pkg/kgo"
	"github.com/twmb/franz-go/pkg/kmsg"

	"github.com/resetguard/resetguard/internal/infra/sleep"
)

const (
	surveyEvery = time.Second
	// askTimeout bounds one question to Kafka.
	askTimeout = 3 * time.Second

	// What to ask for instead of a time, and at which isolation level.
	latest, earliest       = -1, -2
	uncommitted, committed = 0, 1
)

var (
	errOpenTransaction = errors.New("a producer's open transaction hides the records after it")
	errRecreated       = errors.New("the topic has been deleted and made again")
)

type partitionID struct {
	topic     string
	partition int32
}

// hold is why a partition cannot be read to its end, and since when.
type hold struct {
	cause error
	// at is where the open transaction begins, or -1 if the partition does not answer.
	at            int64
	since, logged time.Time
}

// watch keeps the ends fresh even while the task is stuck, and mirrors the
// committed offsets into a consumer group for the usual lag tools. The
// checkpoint, not that group, is where the task resumes.
func (in *input) watch(ctx context.Context) {
	group, mirrored := in.task.Cluster.Name("detector."+in.task.id.stage), map[*lane]int64{}
	for sleep.For(ctx, surveyEvery) {
		if in.survey(ctx) != nil { // it has said what matters
			continue
		}
		offsets := kadm.Offsets{}
		for _, l := range in.allLanes() {
			if done := l.done.Load(); done != mirrored[l] {
				mirrored[l] = done
				offsets.AddOffset(l.topic, l.partition, done, -1)
			}
		}
		ctx, cancel := context.WithTimeout(ctx, askTimeout)
		if len(offsets) > 0 && kadm.NewClient(in.client).CommitAllOffsets(ctx, group, offsets) != nil {
			clear(mirrored)
		}
		cancel()
	}
}

func (in *input) describe(ctx context.Context) (kadm.TopicDetails, error) {
	ctx, cancel := context.WithTimeout(ctx, askTimeout)
	defer cancel()
	details, err := kadm.NewClient(in.client).ListTopics(ctx, in.topics...)
	for _, topic := range details.Sorted() {
		if topic.Err != nil {
			err = errors.Join(err, fmt.Errorf("%s: %w", topic.Topic, topic.Err))
		}
	}
	if err != nil {
		return nil, fmt.Errorf("look up the input topics: %w", err)
	}
	return details, nil
}

// survey asks where each partition ends, and notices new ones. It fails while
// a partition does not answer, until the task's patience with that one is over.
func (in *input) survey(ctx context.Context) error {
	in.surveying.Lock()
	defer in.surveying.Unlock()
	details, err := in.describe(ctx)
	if err != nil {
		for _, l := range in.allLanes() {
			in.note(l.partitionID, -1, err)
		}
		return err
	}
	var all []partitionID
	failed := map[partitionID]error{}
	for _, topic := range in.topics {
		if details[topic].ID.String() != in.start[topic].TopicID {
			err := fmt.Errorf("%s: %w", topic, errRecreated)
			in.broken.Store(&err)
			return err
		}
		for _, partition := range slices.Sorted(maps.Keys(details[topic].Partitions)) {
			if in.task.id.stage == stageProfile && partition != in.task.id.shard {
				continue
			}
			if all = append(all, partitionID{topic, partition}); details[topic].Partitions[partition].Leader < 0 {
				failed[all[len(all)-1]] = kerr.LeaderNotAvailable
			}
		}
	}
	// In this order, an end short of the high watermark is no accident of timing.
	highs := listOffsets(ctx, in.client, all, latest, uncommitted, failed)
	ends := listOffsets(ctx, in.client, all, latest, committed, failed)
	starts := listOffsets(ctx, in.client, slices.DeleteFunc(slices.Clone(all), func(id partitionID) bool {
		l := findLane(in.allLanes(), id)
		return l != nil && l.done.Load() >= ends[id].Offset
	}), earliest, uncommitted, failed)

	for _, id := range all {
		l, end, high := findLane(in.allLanes(), id), ends[id].Offset, highs[id].Offset
		if l == nil && failed[id] == nil {
			l, failed[id] = in.place(ctx, id, starts[id].Offset, high)
		}
		if cause := failed[id]; cause != nil {
			if in.note(id, -1, cause) < in.task.patience() || permanent(cause) {
				err = fmt.Errorf("find the end of %s partition %d: %w", id.topic, id.partition, cause)
			} else if l != nil {
				l.end.Store(l.done.Load()) // so that the others wait for it no longer
			}
			continue
		}
		l.start.Store(starts[id].Offset)
		l.high.Store(high)
		if l.end.Store(end); end < high {
			in.note(id, end, errOpenTransaction)
		} else {
			in.note(id, end, nil)
		}
	}
	return err
}

// note records what holds a partition back, if anything, and returns for how long it has.
func (in *input) note(id partitionID, at int64, cause error) time.Duration {
	in.mu.Lock()
	defer in.mu.Unlock()
	h := in.holds[id]
	if h.cause == nil || cause == nil || h.at != at {
		if !h.logged.IsZero() {
			in.task.log.Info("a partition is held back no longer", "topic", id.topic, "partition", id.partition)
		}
		h = hold{at: at, since: time.Now()}
	}
	held := time.Since(h.since)
	if h.cause = cause; cause != nil && held >= in.task.patience() && time.Since(h.logged) >= remindEvery {
		h.logged = time.Now()
		in.task.log.Warn("a partition is held back; the others are read meanwhile", "topic", id.topic, "partition", id.partition, "offset", at, "for", held.Round(time.Second), "cause", cause)
	}
	in.holds[id] = h
	return held
}

// blocked returns for how long each partition has been held back.
func (in *input) blocked() map[partitionID]time.Duration {
	in.mu.Lock()
	defer in.mu.Unlock()
	blocked := map[partitionID]time.Duration{}
	for id, h := range in.holds {
		if blocked[id] = 0; h.cause != nil {
			blocked[id] = time.Since(h.since)
		}
	}
	return blocked
}

// listOffsets asks about the partitions that have not failed, and adds to those
// that have. Unlike kadm's, it does not wait for a partition that has no leader.
func listOffsets(ctx context.Context, client *kgo.Client, ids []partitionID, at int64, isolation int8, failed map[partitionID]error) map[partitionID]kmsg.ListOffsetsResponseTopicPartition {
	request := kmsg.NewPtrListOffsetsRequest()
	request.IsolationLevel = isolation
	for _, id := range ids {
		if failed[id] != nil {
			continue
		}
		if n := len(request.Topics); n == 0 || request.Topics[n-1].Topic != id.topic {
			request.Topics = append(request.Topics, kmsg.ListOffsetsRequestTopic{Topic: id.topic})
		}
		topic, p := &request.Topics[len(request.Topics)-1], kmsg.NewListOffsetsRequestTopicPartition()
		p.Partition, p.Timestamp = id.partition, at
		topic.Partitions = append(topic.Partitions, p)
	}
	if len(request.Topics) == 0 {
		return nil
	}
	ctx, cancel := context.WithTimeout(ctx, askTimeout)
	defer cancel()
	listed, cause := map[partitionID]kmsg.ListOffsetsResponseTopicPartition{}, error(kerr.LeaderNotAvailable)
	for _, shard := range client.RequestSharded(ctx, request) {
		response, ok := shard.Resp.(*kmsg.ListOffsetsResponse)
		if shard.Err != nil {
			cause = shard.Err
		}
		for i := 0; ok && response != nil && i < len(response.Topics); i++ {
			for _, p := range response.Topics[i].Partitions {
				id := partitionID{response.Topics[i].Topic, p.Partition}
				listed[id], failed[id] = p, kerr.ErrorForCode(p.ErrorCode)
			}
		}
	}
	for _, id := range ids {
		if _, ok := listed[id]; !ok && failed[id] == nil {
			failed[id] = cause
		}
	}
	return listed
}
