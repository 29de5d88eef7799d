package detector

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/twmb/franz-go/pkg/kerr"
	"github.com/twmb/franz-go/pkg/kgo"

	"github.com/resetguard/resetguard/internal/infra/kafka"
	"github.com/resetguard/resetguard/internal/infra/sleep"
)

const (
	// A lane is fetched fetchBytes at a time, compressed, until it holds
	// laneBytes. Past that, Kafka is the buffer.
	fetchBytes = 256 << 10
	laneBytes  = 1 << 20
	// recordBytes is what a buffered record costs beyond its value.
	recordBytes = 200
)

func inputOptions() []kgo.Opt {
	return []kgo.Opt{
		// A partition can end with a transaction marker, which alone shows that it has been read to the end.
		kgo.KeepControlRecords(),
		// A lane that is resumed waits for the fetch in flight, so that must be short.
		kgo.FetchMaxWait(tick),
		kgo.FetchMaxPartitionBytes(fetchBytes),
	}
}

// lane is one input partition.
type lane struct {
	partitionID
	// records are fetched and not yet consumed. fetched is the offset after the last fetched.
	records []*kgo.Record
	bytes   int
	fetched int64
	paused  bool
	// read is how far it has been consumed, and repeats how many records to come were consumed in another cluster.
	read    bookmark
	repeats int64

	// start, end and high are the partition's first offset, the end of what can be read, and its high watermark.
	start, end, high atomic.Int64
	// done is the offset committed, and oldest the timestamp in milliseconds of the oldest record not yet committed.
	done, oldest atomic.Int64
}

// next is the offset of the first record not yet consumed.
func (l *lane) next() int64 {
	if len(l.records) > 0 {
		return l.records[0].Offset
	}
	return l.fetched
}

// input buffers a task's partitions, so that a stage can merge them.
type input struct {
	task   *task
	client *kgo.Client
	topics []string
	// lanes only grows, and only on the task's goroutine.
	lanes []*lane
	// moved is set when there are offsets to commit.
	moved bool
	// start and bookmarks are where the lanes begin.
	start     map[string]kafka.Position
	bookmarks map[string]map[int32]bookmark
	logged    time.Time

	stop      context.CancelFunc
	watching  sync.WaitGroup
	surveying sync.Mutex
	// broken is set when the input must be opened again.
	broken atomic.Pointer[error]

	mu sync.Mutex
	// known holds every partition that a survey has placed; lanes follows it.
	known []*lane
	holds map[partitionID]hold
}

// openInput starts reading from the saved positions. A profile task reads its
// own partition, and the others read every partition.
func openInput(ctx context.Context, t *task, client *kgo.Client, saved *checkpoint, copied bool) (*input, error) {
	in := &input{task: t, client: client, start: map[string]kafka.Position{}, bookmarks: map[string]map[int32]bookmark{}, holds: map[partitionID]hold{}}
	for _, topic := range saved.Stage.reads() {
		in.topics = append(in.topics, t.Cluster.Name(topic))
	}
	t.await("finding its place in " + strings.Join(in.topics, " and "))
	if err := in.resume(ctx, saved, copied); err != nil {
		return nil, err
	}
	for deadline := time.Now().Add(2*t.patience() + surveyEvery); ; {
		err := in.survey(ctx)
		if err == nil {
			break
		} else if permanent(err) || in.broken.Load() != nil || time.Now().After(deadline) || !sleep.For(ctx, 2*tick) {
			return nil, err
		}
	}
	in.adoptLanes()
	ctx, in.stop = context.WithCancel(ctx)
	in.watching.Go(func() { in.watch(ctx) })
	return in, nil
}

func (in *input) close() {
	in.stop()
	in.watching.Wait()
}

func findLane(lanes []*lane, id partitionID) *lane {
	for _, l := range lanes {
		if l.partitionID == id {
			return l
		}
	}
	return nil
}

func (in *input) allLanes() []*lane {
	in.mu.Lock()
	defer in.mu.Unlock()
	return in.known
}

func (in *input) adoptLanes() {
	known := in.allLanes()
	for _, l := range known[len(in.lanes):] {
		in.client.AddConsumePartitions(map[string]map[int32]kgo.Offset{l.topic: {l.partition: kgo.NewOffset().At(l.fetched)}})
	}
	in.lanes = known
}

// fill buffers what has been fetched, and with wait gives it a tick to arrive.
func (in *input) fill(ctx context.Context, wait bool) error {
	in.adoptLanes()
	return in.poll(ctx, wait)
}

// poll is fill for the lanes that there already are.
func (in *input) poll(ctx context.Context, wait bool) error {
	if err := in.broken.Load(); err != nil {
		return *err
	}
	in.throttle()
	var limit context.Context // nil polls without waiting
	if wait {
		var cancel context.CancelFunc
		limit, cancel = context.WithTimeout(ctx, tick)
		defer cancel()
	}
	fetches := in.client.PollFetches(limit)
	if fetches.IsClientClosed() {
		return kgo.ErrClientClosed
	}
	var err error
	fetches.EachPartition(func(p kgo.FetchTopicPartition) {
		if l := findLane(in.lanes, partitionID{p.Topic, p.Partition}); l != nil { // a poll that timed out has none
			in.buffer(l, &p.FetchPartition)
			err = errors.Join(err, in.overcome(l, p.Err))
		}
	})
	for _, l := range in.lanes {
		in.overtake(l, l.start.Load())
	}
	in.throttle()
	return err
}

func (in *input) buffer(l *lane, p *kgo.FetchPartition) {
	in.overtake(l, p.LogStartOffset)
	l.end.Store(max(l.end.Load(), p.LastStableOffset))
	for _, r := range p.Records {
		switch l.fetched = r.Offset + 1; {
		case r.Attrs.IsControl():
		case in.task.id.stage != stageRoute && !ownFrame(r, in.task.id.stage):
			in.task.skipStray(r)
		case l.repeated(r):
		default:
			if l.records, l.bytes = append(l.records, r), l.bytes+len(r.Value)+recordBytes; len(l.records) == 1 {
				l.oldest.CompareAndSwap(0, r.Timestamp.UnixMilli())
			}
			continue
		}
		in.moved = true
	}
}

// overtake owns up to records that retention took first. The client goes on from the start by itself.
func (in *input) overtake(l *lane, start int64) {
	if start > l.fetched {
		in.expired(l.partitionID, start-l.fetched)
		l.fetched, in.moved = start, true
	}
}

// overcome deals with a partition's error, and returns it if the task must start again.
func (in *input) overcome(l *lane, err error) error {
	if lost, ok := errors.AsType[*kgo.ErrDataLoss](err); ok {
		in.truncated(l.partitionID, lost.ConsumedTo, lost.ResetTo)
		l.fetched, in.moved = lost.ResetTo, true
	} else if large, ok := errors.AsType[*kgo.ErrDecompressTooLarge](err); ok {
		in.task.log.Error("skipping a batch that is too large once decompressed", "topic", l.topic, "partition", l.partition, "offset", large.Offset, "next", large.NextOffset)
		in.task.metrics.dropped.WithLabelValues("oversized").Add(float64(large.NextOffset - large.Offset))
		in.client.SetOffsets(map[string]map[int32]kgo.EpochOffset{l.topic: {l.partition: {Epoch: large.Epoch, Offset: large.NextOffset}}})
		l.fetched, in.moved = large.NextOffset, true
	} else if code, ok := errors.AsType[*kerr.Error](err); ok && (!code.Retriable || errors.Is(code, kerr.UnknownTopicID)) {
		return fmt.Errorf("read %s partition %d: %w", l.topic, l.partition, err)
	} else if err != nil && due(&in.logged) {
		in.task.log.Warn("cannot read a partition; trying again", "topic", l.topic, "partition", l.partition, "error", err)
	}
	return nil
}

// throttle stops fetching for full lanes. This is the only back-pressure needed.
func (in *input) throttle() {
	for _, l := range in.lanes {
		full := l.bytes >= laneBytes
		if full == l.paused {
			continue
		}
		if l.paused = full; full {
			in.client.PauseFetchPartitions(map[string][]int32{l.topic: {l.partition}})
		} else {
			in.client.ResumeFetchPartitions(map[string][]int32{l.topic: {l.partition}})
		}
	}
}

// take consumes a lane's first record.
func (in *input) take(l *lane) *kgo.Record {
	r := l.records[0]
	l.records[0], l.records, l.bytes = nil, l.records[1:], l.bytes-len(r.Value)-recordBytes
	l.read.advance(r)
	in.moved = true
	return r
}

// positions says how far each partition has been consumed. One that has no lane yet keeps its place.
func (in *input) positions() (map[string]kafka.Position, map[string]map[int32]bookmark) {
	positions, bookmarks := map[string]kafka.Position{}, map[string]map[int32]bookmark{}
	for _, topic := range in.topics {
		positions[topic], bookmarks[topic] = kafka.Position{TopicID: in.start[topic].TopicID, Next: map[int32]int64{}}, map[int32]bookmark{}
		maps.Copy(positions[topic].Next, in.start[topic].Next)
		maps.Copy(bookmarks[topic], in.bookmarks[topic])
	}
	for _, l := range in.lanes {
		positions[l.topic].Next[l.partition], bookmarks[l.topic][l.partition] = l.next(), l.read
	}
	return positions, bookmarks
}

func (in *input) committed(positions map[string]kafka.Position) {
	in.moved = false
	for _, l := range in.lanes {
		l.done.Store(positions[l.topic].Next[l.partition])
		if len(l.records) > 0 {
			l.oldest.Store(l.records[0].Timestamp.UnixMilli())
		} else if l.end.Load() <= l.fetched+1 { // otherwise the last known age stands until more is fetched
			l.oldest.Store(0)
		}
	}
}
