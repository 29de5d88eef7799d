package kafka

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"maps"
	"slices"
	"time"

	"github.com/twmb/franz-go/pkg/kadm"
	"github.com/twmb/franz-go/pkg/kerr"
	"github.com/twmb/franz-go/pkg/kgo"

	"github.com/resetguard/resetguard/internal/infra/sleep"
	"github.com/resetguard/resetguard/schemas"
)

// Position is how far one topic has been read. Its zero value is the start.
// Store it, as JSON, together with the effects of the records.
type Position struct {
	// TopicID tells a topic from an earlier one of the same name.
	TopicID string `json:"topic_id,omitempty"`
	// Next is the next offset to read in each partition.
	Next map[int32]int64 `json:"next,omitempty"`
}

// Batch is what [Cluster.Follow] delivers. Records may be empty.
type Batch struct {
	Records []*kgo.Record
	// Position is where to resume once Records have been dealt with.
	Position Position
	// CaughtUp is set from the batch that completes what the topic held when
	// Follow reached it.
	CaughtUp bool
	// Canaries are kept out of Records, so that no reader takes one for a command.
	Canaries []*kgo.Record
}

func (b Batch) withoutCanaries() Batch {
	b.Records = slices.DeleteFunc(b.Records, func(r *kgo.Record) bool {
		// A forged mark must hide no command, so it counts only on one that says it is a canary and nothing else.
		var c struct{ Type schemas.CommandType }
		marked := slices.ContainsFunc(r.Headers, func(h kgo.RecordHeader) bool { return h.Key == schemas.CanaryMark })
		if marked = marked && json.Unmarshal(r.Value, &c) == nil && c.Type == schemas.Canary; marked {
			b.Canaries = append(b.Canaries, r)
		}
		return marked
	})
	return b
}

// ErrStop ends [Cluster.Follow] without an error when its handler returns it.
var ErrStop = errors.New("stop following")

// Follow reads every partition of a topic from a position, outside any consumer
// group, until ctx ends or handle fails. It waits out an unreachable cluster.
// The topic is given with its prefix.
func (c *Cluster) Follow(ctx context.Context, topic string, from Position, handle func(Batch) error) error {
	return c.FollowPartition(ctx, topic, everyPartition, from, handle)
}

const everyPartition = -1

// PositionAt returns the position of a topic's first records written at or after a time.
func (c *Cluster) PositionAt(ctx context.Context, topic string, at time.Time) (Position, error) {
	client, err := c.Client()
	if err != nil {
		return Position{}, err
	}
	admin := kadm.NewClient(client)
	defer admin.Close()
	ctx, cancel := context.WithTimeout(ctx, 10*time.Second)
	defer cancel()
	topics, err1 := admin.ListTopics(ctx, topic)
	offsets, err2 := admin.ListOffsetsAfterMilli(ctx, at.UnixMilli(), topic)
	start := Position{TopicID: topics[topic].ID.String(), Next: map[int32]int64{}}
	for partition, listed := range offsets[topic] {
		start.Next[partition] = listed.Offset
	}
	return start, errors.Join(err1, err2, topics[topic].Err, offsets.Error())
}

// ReadAll visits the records that a topic holds now.
func (c *Cluster) ReadAll(ctx context.Context, topic string, visit func(*kgo.Record) error) error {
	return c.ReadFrom(ctx, topic, Position{}, visit)
}

// ReadFrom is [Cluster.ReadAll] from a position.
func (c *Cluster) ReadFrom(ctx context.Context, topic string, from Position, visit func(*kgo.Record) error) error {
	err := c.Follow(ctx, topic, from, func(b Batch) error {
		for _, record := range b.Records {
			if err := visit(record); err != nil {
				return err
			}
		}
		if b.CaughtUp {
			return ErrStop
		}
		return nil
	})
	return errors.Join(err, ctx.Err())
}

// FollowPartition is [Cluster.Follow] for one partition.
func (c *Cluster) FollowPartition(ctx context.Context, topic string, partition int32, from Position, handle func(Batch) error) error {
	// Control records are kept because a topic can end with one, and its
	// offset is then the only sign of having reached the end.
	client, err := c.Client(kgo.KeepControlRecords(), kgo.ConsumeResetOffset(kgo.NewOffset().AtStart()), kgo.FetchMaxWait(time.Second))
	if err != nil {
		return err
	}
	defer client.Close()
	f := &follower{client: client, topic: topic, only: partition, at: Position{from.TopicID, maps.Clone(from.Next)}}
	for f.survey(ctx) != nil {
		if !sleep.For(ctx, 500*time.Millisecond) {
			return nil
		}
	}
	var records []*kgo.Record
	for ctx.Err() == nil {
		err := handle(Batch{Records: records, Position: Position{f.at.TopicID, maps.Clone(f.at.Next)}, CaughtUp: f.caughtUp()}.withoutCanaries())
		if errors.Is(err, ErrStop) {
			return nil
		} else if err != nil {
			return err
		}
		if records, err = f.poll(ctx); err != nil {
			return err
		}
	}
	return nil
}

type follower struct {
	client   *kgo.Client
	topic    string
	only     int32
	at       Position
	goal     map[int32]int64
	surveyed time.Time
}

const surveyEvery = 30 * time.Second

// survey starts reading the partitions that are not being read yet.
func (f *follower) survey(ctx context.Context) error {
	ctx, cancel := context.WithTimeout(ctx, 10*time.Second)
	defer cancel()
	f.surveyed = time.Now()
	admin := kadm.NewClient(f.client)
	details, err1 := admin.ListTopics(ctx, f.topic)
	starts, err2 := admin.ListStartOffsets(ctx, f.topic)
	ends, err3 := admin.ListCommittedOffsets(ctx, f.topic)
	if err := errors.Join(err1, err2, err3, details[f.topic].Err, starts.Error(), ends.Error()); err != nil {
		return err
	}
	first := f.goal == nil
	if id := details[f.topic].ID.String(); first {
		if id != f.at.TopicID || f.at.Next == nil {
			f.at = Position{TopicID: id, Next: map[int32]int64{}}
		}
		f.goal = map[int32]int64{}
	}
	added := map[int32]kgo.Offset{}
	for partition, end := range ends[f.topic] {
		if _, reading := f.goal[partition]; !reading && (f.only == everyPartition || f.only == partition) {
			f.goal[partition] = 0 // a partition added later does not undo having caught up
			if first {
				f.goal[partition] = end.Offset
			}
			f.at.Next[partition] = max(f.at.Next[partition], starts[f.topic][partition].Offset)
			added[partition] = kgo.NewOffset().At(f.at.Next[partition])
		}
	}
	f.client.AddConsumePartitions(map[string]map[int32]kgo.Offset{f.topic: added})
	return nil
}

func (f *follower) caughtUp() bool {
	for partition, end := range f.goal {
		if f.at.Next[partition] < end {
			return false
		}
	}
	return true
}

// poll waits until the position has moved or ctx has ended.
func (f *follower) poll(ctx context.Context) ([]*kgo.Record, error) {
	for ctx.Err() == nil {
		if time.Since(f.surveyed) >= surveyEvery {
			_ = f.survey(ctx) // tried again at the next interval
		}
		bounded, cancel := context.WithTimeout(ctx, surveyEvery)
		fetches := f.client.PollFetches(bounded)
		cancel()
		if err := FetchError(fetches); err != nil {
			return nil, err
		}
		var records []*kgo.Record
		for record := range fetches.RecordsAll() {
			f.at.Next[record.Partition] = record.Offset + 1
			if !record.Attrs.IsControl() {
				records = append(records, record)
			}
		}
		if fetches.NumRecords() > 0 {
			return records, nil
		}
	}
	return nil, nil
}

// FetchError returns the first error of a poll that waiting will not cure.
func FetchError(fetches kgo.Fetches) error {
	for _, failed := range fetches.Errors() {
		if code, ok := errors.AsType[*kerr.Error](failed.Err); ok && (!code.Retriable || errors.Is(code, kerr.UnknownTopicID)) {
			return fmt.Errorf("read %s partition %d: %w", failed.Topic, failed.Partition, failed.Err)
		}
	}
	return nil
}
