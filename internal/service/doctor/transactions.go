package doctor

import (
	"cmp"
	"context"
	"fmt"
	"maps"
	"slices"
	"time"

	"github.com/twmb/franz-go/pkg/kadm"

	"github.com/resetguard/resetguard/internal/infra/sleep"
	"github.com/resetguard/resetguard/schemas"
)

// hold is an open transaction, by where it starts. Readers of committed records see nothing from there on.
type hold struct {
	topic     string
	partition int32
	offset    int64
}

// transactions watches the topics that other producers write to. A record's
// time is its producer's word, so an age is measured by watching.
func (k *kafkaExam) transactions(ctx context.Context) (problems []Result) {
	topics := []string{k.cluster.Name(schemas.TopicEvents), k.cluster.Name(schemas.TopicCommands)}
	if k.runs("ingest") {
		topics = append(topics, k.settings.Ingest.Topics...)
	}
	held, err := k.holds(ctx, topics)
	for since := time.Now(); err == nil && len(held) > 0 && time.Since(since) < k.Patience; {
		sleep.For(ctx, k.Patience/20)
		earlier := held
		held, err = k.holds(ctx, topics)
		maps.DeleteFunc(held, func(h hold, _ int64) bool { return earlier[h] == 0 })
	}
	if err != nil {
		return fault("mend the topics and ACLs first", "cannot list the offsets: %v", err)
	}
	byPlace := func(a, b hold) int {
		return cmp.Or(cmp.Compare(a.topic, b.topic), cmp.Compare(a.partition, b.partition))
	}
	for _, h := range slices.SortedFunc(maps.Keys(held), byPlace) {
		mend := fmt.Sprintf("have that producer commit or abort, or stop it and wait for its transaction.timeout.ms; if it is long gone: "+
			"kafka-transactions.sh abort --topic %s --partition %d --start-offset %d", h.topic, h.partition, h.offset)
		problems = append(problems, fault(mend, "%s partition %d is held at offset %d of %d, for over %s, by an open transaction of %s; nothing after it is read",
			h.topic, h.partition, h.offset, held[h], k.Patience, k.holder(ctx, h))...)
	}
	return orOK(problems, "none holds back the events or commands")
}

// holds returns the high watermark of each partition whose last stable offset is below it.
func (k *kafkaExam) holds(ctx context.Context, topics []string) (map[hold]int64, error) {
	// In this order, records that arrive between the two requests look like no transaction.
	ends, err1 := k.admin.ListEndOffsets(ctx, topics...)
	stable, err2 := k.admin.ListCommittedOffsets(ctx, topics...)
	held := map[hold]int64{}
	stable.Each(func(o kadm.ListedOffset) {
		if end := ends[o.Topic][o.Partition].Offset; o.Offset < end {
			held[hold{o.Topic, o.Partition, o.Offset}] = end
		}
	})
	return held, cmp.Or(err1, err2, ends.Error(), stable.Error())
}

// holder names the producer, as far as the principal may know it.
func (k *kafkaExam) holder(ctx context.Context, h hold) string {
	found, _ := k.admin.DescribeProducers(ctx, kadm.TopicsSet{h.topic: {h.partition: {}}}) // a refusal leaves it empty
	for id, producer := range found[h.topic].Partitions[h.partition].ActiveProducers {
		if producer.CurrentTxnStartOffset != h.offset {
			continue
		}
		listed, _ := k.admin.ListTransactions(ctx, []int64{id}, nil) // likewise
		for name := range listed {
			return fmt.Sprintf("producer %d (transactional id %.200q)", id, name)
		}
		return fmt.Sprintf("producer %d (an administrator's kafka-transactions.sh list gives its transactional id)", id)
	}
	return "a producer that the brokers do not name to this principal"
}
