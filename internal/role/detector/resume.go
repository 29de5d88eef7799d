package detector

import (
	"context"
	"strings"

	"github.com/twmb/franz-go/pkg/kgo"

	"github.com/resetguard/resetguard/internal/infra/kafka"
)

// bookmark finds a place in a partition without its offsets. A cluster that
// mirrors another has the same records and timestamps under other offsets.
type bookmark struct {
	// Time is the latest timestamp consumed, in milliseconds. Count is how many
	// records have been consumed from the first that had it.
	Time  int64 `json:"time"`
	Count int64 `json:"count"`
}

func (b *bookmark) advance(r *kgo.Record) {
	if at := r.Timestamp.UnixMilli(); at > b.Time {
		*b = bookmark{Time: at}
	}
	b.Count++
}

// resume decides, for each topic, what the saved places are still worth.
// With copied, the checkpoint was written to another cluster's changelog.
func (in *input) resume(ctx context.Context, saved *checkpoint, copied bool) error {
	details, err := in.describe(ctx)
	if err != nil {
		return err
	}
	for _, topic := range in.topics {
		formerly := topic // a mirror may have changed the prefix
		for name := range saved.Inputs {
			if strings.HasSuffix(name, strings.TrimPrefix(topic, in.task.Cluster.Name(""))) {
				formerly = name
			}
		}
		id, was := details[topic].ID.String(), saved.Inputs[formerly]
		in.start[topic] = kafka.Position{TopicID: id}
		switch {
		case was.TopicID == id:
			in.start[topic], in.bookmarks[topic] = was, saved.Bookmarks[formerly]
		case was.TopicID == "": // the first start
		case copied:
			in.bookmarks[topic], in.moved = saved.Bookmarks[formerly], true
			in.task.log.Warn("the topics are copies of another cluster's; resuming by the records' timestamps", "topic", topic)
			in.task.metrics.inputResets.WithLabelValues("copied").Inc()
		default:
			in.moved = true
			in.task.log.Warn("the topic is not the one that was read before; reading it from its start", "topic", topic)
			in.task.metrics.inputResets.WithLabelValues("recreated").Inc()
		}
	}
	return nil
}

// place makes a partition's lane, which starts where the checkpoint says.
func (in *input) place(ctx context.Context, id partitionID, start, high int64) (*lane, error) {
	l := &lane{partitionID: id, read: in.bookmarks[id.topic][id.partition]}
	saved, resuming := in.start[id.topic].Next[id.partition]
	l.fetched = max(start, saved)
	if saved > high || !resuming && l.read.Time > 0 {
		failed := map[partitionID]error{}
		found := listOffsets(ctx, in.client, []partitionID{id}, l.read.Time, uncommitted, failed)[id]
		if failed[id] != nil {
			return nil, failed[id]
		}
		if l.fetched = found.Offset; found.Offset < 0 {
			l.fetched = high
		} else if found.Timestamp == l.read.Time {
			l.repeats = l.read.Count
		}
	}
	if saved > high {
		in.truncated(id, saved, l.fetched)
	} else if resuming && saved < start {
		in.expired(id, start-saved)
	}
	l.done.Store(l.fetched)
	in.mu.Lock()
	defer in.mu.Unlock()
	in.known = append(in.known, l)
	return l, nil
}

// repeated reports whether a fetched record is one that the bookmark has counted.
func (l *lane) repeated(r *kgo.Record) bool {
	if l.repeats == 0 || r.Timestamp.UnixMilli() > l.read.Time {
		l.repeats = 0
		return false
	}
	l.repeats--
	return true
}

func (in *input) expired(id partitionID, records int64) {
	in.task.log.Error("records expired before they were read; lengthen the topic's retention", "topic", id.topic, "partition", id.partition, "records", records)
	in.task.metrics.expired.Add(float64(records))
}

func (in *input) truncated(id partitionID, reached, resumed int64) {
	in.task.log.Error("Kafka has lost records that were already read; check unclean.leader.election.enable and min.insync.replicas",
		"topic", id.topic, "partition", id.partition, "reached", reached, "resumed", resumed)
	in.task.metrics.inputResets.WithLabelValues("truncated").Inc()
}
