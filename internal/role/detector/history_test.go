package detector

import (
	"context"
	"slices"
	"testing"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/twmb/franz-go/pkg/kgo"

	"github.com/resetguard/resetguard/internal/role/ingest"
	"github.com/resetguard/resetguard/internal/testkit"
)

func TestHistoryOnABusyAndAQuietSourceTopicIsLearnedWhole(t *testing.T) {
	r := newRig(t, 3)
	history := ordinaryHours(14*24, time.Now())
	client := testkit.Must(r.Client(kgo.ProducerBatchMaxBytes(32<<10), kgo.ProducerBatchCompression(kgo.NoCompression())))
	defer client.Close()
	topics := []string{"busy", "quiet"}
	for _, topic := range topics {
		testkit.Check(r.broker.CreateTopic(topic, 1, nil))
	}
	records := make([]*kgo.Record, len(history))
	for i, line := range history {
		records[i] = &kgo.Record{Topic: topics[i%20/19], Value: []byte(line)}
	}
	testkit.Check(client.ProduceSync(t.Context(), records...).FirstErr())

	role := testkit.Must(ingest.New(ingest.Settings{Topics: topics}, ingest.Deps{Cluster: r.Cluster, Metrics: prometheus.NewRegistry(), Log: testkit.Quiet}))
	ctx, stop := context.WithCancel(t.Context())
	ended := make(chan error)
	go func() { ended <- role.Run(ctx) }()
	m := r.start(t.TempDir())
	testkit.Eventually(t, "all are routed", func() bool { return m.metric("events_total", "") == float64(len(history)) })
	stop()
	testkit.Check(<-ended)
	testkit.Check(role.Close())
	r.drain()
	if late, baseline := m.metric("dropped_total", "late"), m.metric("hour_resets", "baseline"); late != 0 || baseline != 20 {
		t.Errorf("%g events were late, and the baseline is %g", late, baseline)
	}
}

func TestABackfillBesideLiveEventsTeachesProfilesAndTheBaseline(t *testing.T) {
	r, now := newRig(t, 1), time.Now()
	m := r.start(t.TempDir())
	live := func(name string, age time.Duration) []string {
		return []string{eventAt("reset.requested", name, "", now.Add(-age))}
	}
	r.write(live("first", 12*time.Minute), 0)
	testkit.Eventually(t, "the stream is live", func() bool { return m.metric("graph_attempts", "") == 1 })
	history := append(ordinaryHours(14*24, now.Add(-2*time.Hour)), eventAt("login.succeeded", "old", "d", now.Add(-10*24*time.Hour)))
	slices.Reverse(history)
	r.write(append(history, live("last", 0)...), 0)
	testkit.Eventually(t, "the baseline is that of the backfill", func() bool { return m.metric("hour_resets", "baseline") == 20 })
	if !r.profiles()["old"] {
		t.Error("the old login was not learned")
	}
}
