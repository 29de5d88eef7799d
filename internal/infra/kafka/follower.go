package kafka

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"
	"time"

	"github.com/twmb/franz-go/pkg/kadm"
	"github.com/twmb/franz-go/pkg/kerr"
	"github.com/twmb/franz-go/pkg/kgo"

	"github.com/resetguard/resetguard/internal/infra/sleep"
)

// follower is one call of [Cluster.Follow]. Its client never picks an offset
// for itself. When the log has moved from under it, the follower connects again
// and compares its position with the log, as it does at the start.
type follower struct {
	*Cluster
	topic string
	only  int32
	at    Position
	// goal is where each partition ended when it was reached; nil until then.
	goal     map[int32]int64
	caughtUp bool
	gaps     []Gap

	client  *kgo.Client
	reading map[int32]bool
	// held has the partitions whose end lay behind an open transaction at the last survey, and its offset.
	held           map[int32]int64
	surveyed, told time.Time
	// stalls doubles the wait before connecting again, so that a fetch that is only slow can end.
	stalls int
	// fault is the latest failure, until something succeeds.
	fault error
}

func (c *Cluster) follower(topic string, only int32, from Position) *follower {
	return &follower{Cluster: c, topic: topic, only: only, at: Position{from.TopicID, maps.Clone(from.Next)}}
}

func (f *follower) run(ctx context.Context, handle func(Batch) error) error {
	defer f.disconnect()
	var records []*kgo.Record
	err := f.connect(ctx)
	for err == nil && ctx.Err() == nil {
		_, behind := f.behind()
		f.caughtUp = f.caughtUp || !behind
		batch := Batch{Records: records, Position: Position{f.at.TopicID, maps.Clone(f.at.Next)}, CaughtUp: f.caughtUp, Gaps: f.gaps}
		f.gaps = nil
		if err = handle(batch.withoutCanaries()); err == nil {
			records, err = f.poll(ctx)
		}
	}
	if errors.Is(err, ErrStop) {
		return nil
	}
	return err
}

func (f *follower) disconnect() {
	if f.client != nil {
		f.client.Close()
	}
}

// connect starts reading at the position with a new client, however long that takes.
func (f *follower) connect(ctx context.Context) (err error) {
	f.disconnect()
	// Control records are kept because a topic can end with one, and its
	// offset is then the only sign of having reached the end.
	f.client, err = f.Client(kgo.KeepControlRecords(), kgo.ConsumeResetOffset(kgo.NoResetOffset()), kgo.FetchMaxWait(time.Second))
	if err != nil {
		return err
	}
	f.reading = map[int32]bool{}
	for {
		if err := f.survey(ctx); err != nil || f.fault == nil || !sleep.For(ctx, 500*time.Millisecond) {
			return err
		}
	}
}

// survey starts reading the partitions that are not being read yet. It fails
// only for good: a passing failure is left in f.fault.
func (f *follower) survey(ctx context.Context) error {
	bounded, cancel := context.WithTimeout(ctx, 10*time.Second)
	defer cancel()
	f.surveyed = time.Now()
	admin := kadm.NewClient(f.client)
	details, err1 := admin.ListTopics(bounded, f.topic)
	starts, err2 := admin.ListStartOffsets(bounded, f.topic)
	stable, err3 := admin.ListCommittedOffsets(bounded, f.topic)
	ends, err4 := admin.ListEndOffsets(bounded, f.topic)
	if err := cmp.Or(err1, details[f.topic].Err, err2, err3, err4, starts.Error(), stable.Error(), ends.Error()); err != nil {
		if ctx.Err() == nil || f.fault == nil {
			f.fault = err
		}
		f.tell(ctx, f.awaited())
		return nil
	}
	f.fault = nil
	id, first := details[f.topic].ID.String(), f.goal == nil
	fresh := first && (id != f.at.TopicID || f.at.Next == nil)
	switch {
	case id != f.at.TopicID && !first:
		return fmt.Errorf("read %s: it was deleted and made again: %w", f.topic, kerr.UnknownTopicID)
	case id != f.at.TopicID && f.at.TopicID != "":
		f.lose(Gap{Cause: Replaced})
	}
	if first {
		f.goal = map[int32]int64{}
	}
	if fresh {
		f.at = Position{TopicID: id, Next: map[int32]int64{}}
	}
	added, held := map[int32]kgo.Offset{}, map[int32]int64{}
	for _, partition := range slices.Sorted(maps.Keys(stable[f.topic])) {
		if f.only != everyPartition && f.only != partition {
			continue
		}
		start, goal, end := starts[f.topic][partition].Offset, stable[f.topic][partition].Offset, ends[f.topic][partition].Offset
		if goal < end {
			held[partition] = goal
		}
		if was, ok := f.held[partition]; ok && was == goal && goal < end && f.reading[partition] {
			f.tell(ctx, fmt.Sprintf("the end of a transaction that is open at offset %d of partition %d", goal, partition))
		}
		if f.reading[partition] {
			continue
		}
		if first || goal < f.goal[partition] { // a partition added later has no goal
			f.goal[partition] = goal
		}
		if fresh {
			f.at.Next[partition] = start
		}
		f.reconcile(partition, start, end)
		f.reading[partition], added[partition] = true, kgo.NoResetOffset().At(f.at.Next[partition])
	}
	f.held = held
	f.client.AddConsumePartitions(map[string]map[int32]kgo.Offset{f.topic: added})
	return nil
}

// reconcile brings a partition's position within its log.
func (f *follower) reconcile(partition int32, start, end int64) {
	next := f.at.Next[partition]
	if next < start {
		f.lose(Gap{Dropped, partition, next, start})
	} else if next > end { // nobody knows where the logs part, so all is read again
		f.lose(Gap{Truncated, partition, end, next})
		next = start
	}
	f.at.Next[partition] = max(next, start)
}

func (f *follower) lose(gap Gap) {
	f.log.Warn("a reader has a gap", "gap", gap.Describe(f.topic))
	f.gaps = append(f.gaps, gap)
}

// behind returns the first partition that is short of its goal.
func (f *follower) behind() (int32, bool) {
	for _, partition := range slices.Sorted(maps.Keys(f.goal)) {
		if !f.caughtUp && f.at.Next[partition] < f.goal[partition] {
			return partition, true
		}
	}
	return 0, false
}

// awaited says what the follower lacks.
func (f *follower) awaited() string {
	what := "the brokers to serve the topic"
	if partition, behind := f.behind(); behind {
		what = fmt.Sprintf("offsets %d to %d of partition %d", f.at.Next[partition], f.goal[partition]-1, partition)
	}
	if f.fault != nil {
		what += " (" + f.fault.Error() + ")"
	}
	return what
}

func (f *follower) tell(ctx context.Context, awaited string) {
	if ctx.Err() == nil && time.Since(f.told) >= 2*f.patience {
		f.told = time.Now()
		f.log.Warn("a reader is waiting", "topic", f.topic, "for", awaited)
	}
}

// poll waits until there may be something to hand over, or ctx has ended.
func (f *follower) poll(ctx context.Context) ([]*kgo.Record, error) {
	for moved := time.Now(); ctx.Err() == nil && len(f.gaps) == 0; {
		if !f.caughtUp && time.Since(moved) >= f.patience<<f.stalls { // the goal itself may be gone
			f.stalls = min(f.stalls+1, 4)
			f.tell(ctx, f.awaited())
			return nil, f.connect(ctx)
		}
		if time.Since(f.surveyed) >= 2*f.patience {
			if err := f.survey(ctx); err != nil || len(f.gaps) > 0 {
				return nil, err
			}
		}
		bounded, cancel := context.WithTimeout(ctx, f.patience)
		fetches := f.client.PollFetches(bounded)
		cancel()
		if f.displaced(fetches) {
			sleep.For(ctx, 100*time.Millisecond) // in case a broker disowns offsets that it lists
			return nil, f.connect(ctx)
		} else if err := FetchError(fetches); err != nil {
			return nil, err
		}
		if records := f.take(ctx, fetches); fetches.NumRecords() > 0 {
			return records, nil
		}
	}
	return nil, nil
}

// displaced reports whether a log no longer has the position. The poll's records are then fetched again.
func (f *follower) displaced(fetches kgo.Fetches) (displaced bool) {
	for _, failed := range fetches.Errors() {
		if loss, ok := errors.AsType[*kgo.ErrDataLoss](failed.Err); ok {
			f.lose(Gap{Truncated, loss.Partition, loss.ResetTo, loss.ConsumedTo})
			f.at.Next[loss.Partition], displaced = min(loss.ResetTo, f.at.Next[loss.Partition]), true
		}
		displaced = displaced || errors.Is(failed.Err, kerr.OffsetOutOfRange)
	}
	return displaced
}

// take advances the position over a poll, and returns its records.
func (f *follower) take(ctx context.Context, fetches kgo.Fetches) (records []*kgo.Record) {
	fetches.EachPartition(func(p kgo.FetchTopicPartition) {
		// The client moves a first offset up to the log's start without a word.
		if next := f.at.Next[p.Partition]; len(p.Records) > 0 && next < min(p.LogStartOffset, p.Records[0].Offset) {
			f.lose(Gap{Dropped, p.Partition, next, min(p.LogStartOffset, p.Records[0].Offset)})
		}
		for _, record := range p.Records {
			f.at.Next[p.Partition], f.fault, f.stalls = record.Offset+1, nil, 0
			if !record.Attrs.IsControl() {
				records = append(records, record)
			}
		}
		if large, ok := errors.AsType[*kgo.ErrDecompressTooLarge](p.Err); ok {
			f.lose(Gap{Oversized, p.Partition, large.Offset, large.NextOffset})
			f.at.Next[p.Partition] = large.NextOffset
			f.client.SetOffsets(map[string]map[int32]kgo.EpochOffset{f.topic: {p.Partition: {Epoch: large.Epoch, Offset: large.NextOffset}}})
		} else if p.Err != nil && p.Topic != "" { // a poll that timed out names no topic
			f.fault = fmt.Errorf("partition %d: %w", p.Partition, p.Err)
			f.tell(ctx, f.awaited())
		}
	})
	return records
}
