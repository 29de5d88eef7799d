//go:build integration

package faults

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"slices"
	"testing"
	"time"

	"github.com/twmb/franz-go/pkg/kadm"
	"github.com/twmb/franz-go/pkg/kerr"
	"github.com/twmb/franz-go/pkg/kgo"

	"github.com/resetguard/resetguard/internal/infra/kafka"
	"github.com/resetguard/resetguard/internal/testkit"
	"github.com/resetguard/resetguard/schemas"
)

const partitions = 4

// judged are the topics whose records the judge needs.
var judged = []string{schemas.TopicEvents, kafka.TopicRouted, kafka.TopicObserved, schemas.TopicFindings, schemas.TopicCommands}

// site is one deployment's topics, seen from outside.
type site struct {
	*kafka.Cluster
	t      *testing.T
	client *kgo.Client
	admin  *kadm.Client

	// parts is what has been written to the events topic.
	parts [][]event
	// deleted has, for each topic, the records of each of its earlier lives.
	deleted map[string][][]*kgo.Record
	// strays are the test's own records on the topics as they now are.
	strays map[place]bool
}

type place struct {
	topic     string
	partition int32
	offset    int64
}

func newSite(t *testing.T, brokers []string, prefix string) *site {
	settings := kafka.DefaultSettings()
	settings.Brokers, settings.Prefix, settings.Partitions, settings.Replication = brokers, prefix, partitions, 3
	s := &site{Cluster: testkit.Must(kafka.NewCluster(settings, testkit.Quiet)), t: t, deleted: map[string][][]*kgo.Record{}, strays: map[place]bool{}}
	s.client = testkit.Must(s.Client(kgo.RecordPartitioner(kgo.ManualPartitioner()), kgo.ManualFlushing(), kgo.UnknownTopicRetries(-1)))
	s.admin = kadm.NewClient(s.client)
	t.Cleanup(s.client.Close)
	s.retry(s.EnsureTopics)
	return s
}

// retry outwaits brokers that are electing leaders.
func (s *site) retry(try func(context.Context) error) {
	s.t.Helper()
	testkit.EventuallySucceeds(s.t, func() error {
		ctx, cancel := context.WithTimeout(s.t.Context(), time.Minute)
		defer cancel()
		return try(ctx)
	})
}

func (s *site) produce(records ...*kgo.Record) {
	s.t.Helper()
	ctx, cancel := context.WithTimeout(s.t.Context(), 3*time.Minute)
	defer cancel()
	var failed kgo.FirstErrPromise
	for _, record := range records {
		s.client.Produce(ctx, record, failed.Promise())
	}
	testkit.Succeed(s.t, s.client.Flush(ctx))
	testkit.Succeed(s.t, failed.Err())
}

// write puts a part on the next partition in turn. Being one batch, it becomes visible all at once.
func (s *site) write(part []event) {
	s.t.Helper()
	records := make([]*kgo.Record, len(part))
	for i, e := range part {
		records[i] = &kgo.Record{Topic: s.Name(schemas.TopicEvents), Partition: int32(len(s.parts) % partitions), Value: testkit.Must(json.Marshal(e))}
	}
	s.produce(records...)
	s.parts = append(s.parts, part)
}

// read returns the committed records that a topic now holds, strays apart.
func (s *site) read(topic string) (records []*kgo.Record) {
	s.t.Helper()
	s.retry(func(ctx context.Context) error {
		records = nil
		return s.ReadAll(ctx, s.Name(topic), func(r *kgo.Record) error {
			if !s.strays[place{topic, r.Partition, r.Offset}] {
				records = append(records, r)
			}
			return nil
		})
	})
	return records
}

// lives returns the records of each topic that has had the name, oldest first.
func (s *site) lives(topic string) [][]*kgo.Record {
	return append(slices.Clone(s.deleted[topic]), s.read(topic))
}

// recreate deletes a topic and makes it again, keeping its records for the judge.
func (s *site) recreate(topic string) {
	s.t.Helper()
	if slices.Contains(judged, topic) {
		s.deleted[topic] = s.lives(topic)
	}
	name := s.Name(topic)
	old := s.describe(topic).ID
	s.retry(func(ctx context.Context) error {
		_, err := s.admin.DeleteTopic(ctx, name)
		if errors.Is(err, kerr.UnknownTopicOrPartition) { // an earlier try's answer was lost
			return nil
		}
		return err
	})
	s.retry(func(ctx context.Context) error {
		err := s.EnsureTopics(ctx)
		if err == nil && s.describe(topic).ID == old {
			return fmt.Errorf("the old %s is still there", name)
		}
		return err
	})
	s.client.PurgeTopicsFromClient(name)
	for stray := range s.strays {
		if stray.topic == topic {
			delete(s.strays, stray)
		}
	}
}

func (s *site) describe(topic string) (detail kadm.TopicDetail) {
	s.t.Helper()
	s.retry(func(ctx context.Context) error {
		details, err := s.admin.ListTopics(ctx, s.Name(topic))
		detail = details[s.Name(topic)]
		return errors.Join(err, details.Error())
	})
	return detail
}

// inSync reports whether every partition in the cluster has all three of its replicas.
func (s *site) inSync() bool {
	details, err := s.admin.ListTopicsWithInternal(s.t.Context())
	whole := err == nil
	details.EachPartition(func(p kadm.PartitionDetail) { whole = whole && len(p.ISR) == 3 })
	return whole
}

// routing rises as soon as the router writes events, before it commits. Ticks go to shard 0, which is left out.
func (s *site) routing() (sum int64) {
	ctx, cancel := context.WithTimeout(s.t.Context(), time.Second)
	defer cancel()
	ends, _ := s.admin.ListEndOffsets(ctx, s.Name(kafka.TopicRouted)) // it only aims a fault
	ends.Each(func(end kadm.ListedOffset) {
		if end.Partition > 0 {
			sum += end.Offset
		}
	})
	return sum
}
