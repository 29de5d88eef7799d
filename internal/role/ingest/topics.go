package ingest

import (
	"context"
	"slices"
	"time"

	"github.com/twmb/franz-go/pkg/kadm"
	"github.com/twmb/franz-go/pkg/kgo"
	"github.com/twmb/franz-go/pkg/kmsg"

	"github.com/resetguard/resetguard/internal/infra/kafka"
	"github.com/resetguard/resetguard/internal/infra/sleep"
)

// fetchWait is short because a partition that is resumed waits for the fetch in flight.
const fetchWait = 200 * time.Millisecond

// readTopics reads the source topics from their start, unless another ingest process does.
func (in *Role) readTopics(ctx context.Context) error {
	m := &merger{log: in.Log, lanes: map[partition]*lane{}}
	client, err := in.Cluster.Client(
		kgo.ConsumerGroup(in.Cluster.Name("ingest")), kgo.ConsumeTopics(in.settings.Topics...), kgo.Balancers(oneReader{kgo.CooperativeStickyBalancer()}),
		kgo.ConsumeResetOffset(kgo.NewOffset().AtStart()), kgo.AutoCommitMarks(), kgo.SessionTimeout(10*time.Second),
		// A partition can end with a transaction marker, which alone shows that it has been read to the end.
		kgo.KeepControlRecords(), kgo.FetchMaxPartitionBytes(256<<10), kgo.FetchMaxWait(fetchWait),
		kgo.BlockRebalanceOnPoll(), kgo.OnOffsetsFetched(m.assigned),
		kgo.OnPartitionsLost(m.drop), kgo.OnPartitionsRevoked(func(ctx context.Context, client *kgo.Client, lost map[string][]int32) {
			m.drop(ctx, client, lost)
			_ = client.CommitMarkedOffsets(ctx) // otherwise the next reader repeats a little
		}),
	)
	if err != nil {
		return err
	}
	defer client.CloseAllowingRebalance()
	reader, err := in.newHaul("")
	if err != nil {
		return err
	}
	for ctx.Err() == nil {
		wait, cancel := context.WithTimeout(ctx, time.Second)
		fetches := client.PollFetches(wait)
		cancel()
		if err := kafka.FetchError(fetches); err != nil {
			return err
		}
		m.add(fetches, reader.decoder)
		h, records := m.release(client)
		if client.AllowRebalance(); len(records) == 0 {
			continue
		}
		for err := in.store(ctx, byTopic, h); err != nil; err = in.store(ctx, byTopic, h) {
			if !sleep.For(ctx, time.Second) {
				return nil
			}
			in.Log.Warn("cannot store events from the source topics; trying again", "error", err)
		}
		client.MarkCommitRecords(records...)
	}
	return nil
}

// assigned starts a lane for each new partition, and asks which of them hold anything to read.
func (m *merger) assigned(ctx context.Context, client *kgo.Client, committed *kmsg.OffsetFetchResponse) error {
	next, topics := map[partition]int64{}, []string{}
	for _, topic := range committed.Topics {
		topics = append(topics, topic.Topic)
		for _, p := range topic.Partitions {
			next[partition{topic.Topic, p.Partition}] = p.Offset
		}
	}
	if len(topics) == 0 {
		return nil
	}
	ctx, cancel := context.WithTimeout(ctx, 5*time.Second)
	defer cancel()
	// A partition that does not answer is taken to hold more.
	starts, _ := kadm.NewClient(client).ListStartOffsets(ctx, topics...)
	ends, _ := kadm.NewClient(client).ListCommittedOffsets(ctx, topics...)
	m.mu.Lock()
	defer m.mu.Unlock()
	for p, offset := range next {
		end, listed := ends.Lookup(p.topic, p.number)
		m.lanes[p] = &lane{more: !listed || end.Err != nil || max(offset, starts[p.topic][p.number].Offset) < end.Offset}
	}
	return nil
}

// oneReader gives every partition to one member, since only a reader of them
// all can put their history in order of time. The others stand by. It keeps
// the name of the protocol, so that older releases can be in the same group.
type oneReader struct{ kgo.GroupBalancer }

func (o oneReader) MemberBalancer(members []kmsg.JoinGroupResponseMember) (kgo.GroupMemberBalancer, map[string]struct{}, error) {
	b, err := kgo.NewConsumerBalancer(o, members)
	if err != nil {
		return nil, nil, err
	}
	return b, b.MemberTopics(), nil
}

// Balance prefers the member that is reading already.
func (oneReader) Balance(b *kgo.ConsumerBalancer, topics map[string]int32) kgo.IntoSyncAssignment {
	plan := b.NewPlan()
	for topic, partitions := range topics {
		var reader *kmsg.JoinGroupResponseMember
		most := -1
		b.EachMember(func(member *kmsg.JoinGroupResponseMember, wants *kmsg.ConsumerMemberMetadata) {
			if slices.Contains(wants.Topics, topic) && len(wants.OwnedPartitions) > most {
				reader, most = member, len(wants.OwnedPartitions)
			}
		})
		for number := int32(0); number < partitions && reader != nil; number++ {
			plan.AddPartition(reader, topic, number)
		}
	}
	plan.AdjustCooperative(b)
	return plan
}
