package ingest

import (
	"fmt"
	"net/http"
	"slices"
	"sync"
	"testing"
	"time"

	"github.com/twmb/franz-go/pkg/kadm"
	"github.com/twmb/franz-go/pkg/kgo"

	"github.com/resetguard/resetguard/internal/testkit"
	"github.com/resetguard/resetguard/schemas"
)

func TestTwoProcessesPublishABusyAndAQuietTopicsHistoryInOrder(t *testing.T) {
	s := newSite(t)
	client := testkit.Must(s.cluster.Client(kgo.RecordPartitioner(kgo.RoundRobinPartitioner()), kgo.ProducerBatchMaxBytes(32<<10), kgo.ProducerBatchCompression(kgo.NoCompression())))
	defer client.Close()
	topics := []string{"busy", "quiet", "empty"}
	testkit.Must(kadm.NewClient(client).CreateTopics(t.Context(), 2, 1, nil, topics...))
	start, events := time.Date(2026, 3, 2, 0, 0, 0, 0, time.UTC), 14*24*60
	var records []*kgo.Record
	for i := range events {
		topic, at := "busy", start.Add(time.Duration(i)*time.Minute)
		if i%101 == 0 {
			topic = "quiet"
		}
		if i == 5000 { // it must hold up nothing behind it
			at = at.AddDate(1, 0, 0)
		}
		records = append(records, &kgo.Record{Topic: topic, Value: fmt.Appendf(nil, `{"id":"%d","type":"login.failed","time":%q,"ignored":"%0100[1]d"}`, i, at.Format(time.RFC3339))})
	}
	testkit.Check(client.ProduceSync(t.Context(), records...).FirstErr())
	s.start(Settings{Topics: topics})
	s.start(Settings{Topics: topics})
	testkit.Eventually(t, "all are published", func() bool {
		ends := testkit.Must(kadm.NewClient(client).ListEndOffsets(t.Context(), s.cluster.Name(schemas.TopicEvents)))
		return ends[s.cluster.Name(schemas.TopicEvents)][0].Offset >= int64(events)
	})
	seen, stream, worst := map[string]bool{}, start, time.Duration(0)
	for _, text := range s.published(schemas.TopicEvents, "time") {
		if at := testkit.Must(time.Parse(time.RFC3339, text)); at.Year() == start.Year() && at.After(stream) {
			stream = at
		} else {
			worst = max(worst, stream.Sub(at))
		}
		seen[text] = true
	}
	if len(seen) != events || worst >= time.Hour {
		t.Errorf("%d of %d events, one of them %s behind", len(seen), events, worst)
	}
}

func TestASourcePartitionThatGoesBackInTimeIsReadToItsEnd(t *testing.T) {
	s := newSite(t)
	client := testkit.Must(s.cluster.Client(kgo.ProducerBatchMaxBytes(32<<10), kgo.ProducerBatchCompression(kgo.NoCompression())))
	defer client.Close()
	testkit.Must(kadm.NewClient(client).CreateTopic(t.Context(), 1, 1, nil, "theirs"))
	var records []*kgo.Record
	for i := range 6000 {
		records = append(records, &kgo.Record{Topic: "theirs", Value: fmt.Appendf(nil, `{"id":"%d","type":"login.failed","time":%d}`, i, 1_769_000_000-i)})
	}
	testkit.Check(client.ProduceSync(t.Context(), records...).FirstErr())
	s.start(Settings{Topics: []string{"theirs"}})
	testkit.Eventually(t, "all are published", func() bool { return len(s.published(schemas.TopicEvents, "id")) == len(records) })
}

func TestPublishingGoesOnAfterTheEventsTopicIsRecreated(t *testing.T) {
	s := newSite(t)
	admin := kadm.NewClient(testkit.Must(s.cluster.Client()))
	defer admin.Close()
	url, _ := s.start(DefaultSettings())
	status, _ := call("POST", url+"/v1/hooks/okta", apiKey, okta(1))
	testkit.Equal(t, status, http.StatusOK)
	testkit.Must(admin.DeleteTopic(t.Context(), s.cluster.Name(schemas.TopicEvents)))
	testkit.Check(s.cluster.EnsureTopics(t.Context()))

	// Several senders meet the new topic at once, and each repeats until it is acknowledged.
	var senders sync.WaitGroup
	var want []string
	for id := 10; id < 22; id++ {
		want = append(want, fmt.Sprint(id))
		senders.Go(func() {
			for range 5 {
				if status, _ := call("POST", url+"/v1/hooks/okta", apiKey, okta(id)); status == http.StatusOK {
					return
				}
			}
			t.Errorf("event %d was never acknowledged", id)
		})
	}
	senders.Wait()
	testkit.Equal(t, slices.Compact(slices.Sorted(slices.Values(s.published(schemas.TopicEvents, "id")))), want)
}
