package detector

import (
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"slices"
	"strings"
	"sync/atomic"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/twmb/franz-go/pkg/kgo"
)

// txn gathers what one step publishes and changes. Nothing leaves it before commit.
type txn struct {
	state   *state
	outputs []*kgo.Record
	changes []*kgo.Record
	// counts update metrics, once the transaction has committed.
	counts []func()
}

func (tx *txn) empty() bool { return len(tx.outputs)+len(tx.changes) == 0 }

// put changes the task's state; a nil value deletes the key.
func (tx *txn) put(key string, value []byte) {
	tx.changes = append(tx.changes, &kgo.Record{Topic: tx.state.topic, Partition: tx.state.shard, Key: []byte(key), Value: value})
}

func (tx *txn) lastChange() *kgo.Record { return tx.changes[len(tx.changes)-1] }

// byKey, as a record's partition, picks the partition as the Java client would.
const byKey = -1

func (tx *txn) send(topic string, partition int32, key, value []byte) {
	tx.outputs = append(tx.outputs, &kgo.Record{Topic: tx.state.task.Cluster.Name(topic), Partition: partition, Key: key, Value: value})
}

func (tx *txn) sendJSON(topic, key string, value any) error {
	data, err := json.Marshal(value)
	if err != nil {
		return fmt.Errorf("%w: encode a record for %s: %w", errFatal, topic, err)
	}
	tx.send(topic, byKey, []byte(key), data)
	return nil
}

func (tx *txn) count(counter prometheus.Counter, n int) {
	if n > 0 {
		tx.counts = append(tx.counts, func() { counter.Add(float64(n)) })
	}
}

// commit writes everything or nothing. After an error it is unknown which, and
// the client must not be used again.
func (tx *txn) commit(ctx context.Context, client *kgo.Client) error {
	ctx, cancel := context.WithTimeout(ctx, txnTimeout)
	defer cancel()
	// Beginning takes no context, and a record in flight ignores its own.
	defer context.AfterFunc(ctx, client.Close)()
	if err := client.BeginTransaction(); err != nil {
		return fmt.Errorf("begin a transaction: %w", errors.Join(err, ctx.Err()))
	}
	var failed kgo.FirstErrPromise
	for _, records := range [...][]*kgo.Record{tx.outputs, tx.changes} {
		for _, record := range records {
			client.Produce(context.Background(), record, failed.Promise())
		}
	}
	err := client.Flush(ctx)
	if err == nil {
		err = failed.Err()
	}
	if err == nil {
		err = client.EndTransaction(ctx, kgo.TryCommit)
	}
	if err != nil { // the next claim aborts whatever was written
		return fmt.Errorf("commit a transaction to %s: %w", tx.topics(), cmp.Or(ctx.Err(), err))
	}
	return nil
}

func (tx *txn) topics() string {
	topics := []string{tx.state.topic}
	for _, record := range tx.outputs {
		if !slices.Contains(topics, record.Topic) {
			topics = append(topics, record.Topic)
		}
	}
	return strings.Join(topics, ", ")
}

// quota hears when a broker throttles the task.
type quota struct{ until atomic.Int64 }

// OnBrokerThrottle implements kgo.HookBrokerThrottle. What can wait rests for
// twice the delay and more, which leaves most of the quota to what cannot.
func (q *quota) OnBrokerThrottle(_ kgo.BrokerMetadata, delay time.Duration, _ bool) {
	q.until.Store(max(q.until.Load(), time.Now().Add(2*delay+time.Second).UnixNano()))
}

func (q *quota) spent() bool { return time.Now().UnixNano() < q.until.Load() }

// partitioner honours a record's partition unless that is byKey.
type partitioner struct{ keyed kgo.TopicPartitioner }

func (partitioner) ForTopic(topic string) kgo.TopicPartitioner {
	return partitioner{kgo.StickyKeyPartitioner(nil).ForTopic(topic)}
}

func (partitioner) RequiresConsistency(*kgo.Record) bool { return true }

func (p partitioner) Partition(r *kgo.Record, n int) int {
	if r.Partition == byKey {
		return p.keyed.Partition(r, n)
	}
	return int(r.Partition)
}
