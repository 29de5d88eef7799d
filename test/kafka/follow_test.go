//go:build integration

package kafka_test

import (
	"crypto/rand"
	"testing"

	"github.com/twmb/franz-go/pkg/kadm"
	"github.com/twmb/franz-go/pkg/kgo"

	"github.com/resetguard/resetguard/internal/infra/kafka"
	"github.com/resetguard/resetguard/internal/testkit"
)

func TestRecordsDroppedUnderAFollowerAreAGap(t *testing.T) {
	const topic = "overtaken"
	cluster := administer()
	client := testkit.Must(cluster.Client())
	defer client.Close()
	admin := kadm.NewClient(client)
	testkit.Must(admin.CreateTopic(t.Context(), 1, 1, nil, topic))
	testkit.Succeed(t, kafka.Produce(t.Context(), client, &kgo.Record{Topic: topic}))
	var gaps []kafka.Gap
	testkit.Succeed(t, cluster.Follow(t.Context(), topic, kafka.Position{}, func(b kafka.Batch) error {
		if gaps = b.Gaps; len(gaps) > 0 || b.Position.Next[0] >= 20 {
			return kafka.ErrStop
		} else if len(b.Records) == 0 || b.Records[0].Offset > 0 {
			return nil
		}
		// While the handler is busy, the client fetches ahead only once, and these are more than a fetch holds.
		for range 19 {
			noise := make([]byte, 200_000)
			testkit.Must(rand.Read(noise))
			testkit.Succeed(t, kafka.Produce(t.Context(), client, &kgo.Record{Topic: topic, Value: noise}))
		}
		var cut kadm.Offsets
		cut.AddOffset(topic, 0, 20, -1)
		_, err := admin.DeleteRecords(t.Context(), cut)
		return err
	}))
	if len(gaps) != 1 || gaps[0].Cause != kafka.Dropped || gaps[0].To != 20 {
		t.Errorf("the gaps are %v", gaps)
	}
}
