package kafka

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/twmb/franz-go/pkg/kadm"
	"github.com/twmb/franz-go/pkg/kerr"
	"github.com/twmb/franz-go/pkg/kgo"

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
	// Gaps is what was lost since the last batch, or since the position that
	// reading began from. Each has been logged.
	Gaps []Gap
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
// group, until ctx ends or handle fails. It waits out an unreachable cluster,
// and logs what it is waiting for. The first batch is empty, and says where
// reading starts. The topic is given with its prefix.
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

// Ends returns the offset after the last record of each of a topic's partitions, committed or not.
func (c *Cluster) Ends(ctx context.Context, topic string) (map[int32]int64, error) {
	client, err := c.Client()
	if err != nil {
		return nil, err
	}
	defer client.Close()
	ctx, cancel := context.WithTimeout(ctx, 10*time.Second)
	defer cancel()
	listed, err := kadm.NewClient(client).ListEndOffsets(ctx, topic)
	if err := errors.Join(err, listed.Error()); err != nil {
		return nil, fmt.Errorf("find the end of %s: %w", topic, err)
	}
	ends := map[int32]int64{}
	listed.Each(func(o kadm.ListedOffset) { ends[o.Partition] = o.Offset })
	return ends, nil
}

// ReadAll visits the records that a topic holds now.
func (c *Cluster) ReadAll(ctx context.Context, topic string, visit func(*kgo.Record) error) error {
	return c.ReadFrom(ctx, topic, Position{}, visit)
}

// ReadFrom is [Cluster.ReadAll] from a position. If ctx ends first, the error says what was awaited.
func (c *Cluster) ReadFrom(ctx context.Context, topic string, from Position, visit func(*kgo.Record) error) error {
	f := c.follower(topic, everyPartition, from)
	err := f.run(ctx, func(b Batch) error {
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
	if err == nil && ctx.Err() != nil {
		return fmt.Errorf("read %s: waiting for %s: %w", topic, f.awaited(), ctx.Err())
	}
	return errors.Join(err, ctx.Err())
}

// FollowPartition is [Cluster.Follow] for one partition.
func (c *Cluster) FollowPartition(ctx context.Context, topic string, partition int32, from Position, handle func(Batch) error) error {
	return c.follower(topic, partition, from).run(ctx, handle)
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
