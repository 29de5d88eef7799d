package gate_test

import (
	"fmt"
	"slices"
	"testing"
	"time"

	"github.com/twmb/franz-go/pkg/kadm"
	"github.com/twmb/franz-go/pkg/kerr"
	"github.com/twmb/franz-go/pkg/kfake"
	"github.com/twmb/franz-go/pkg/kgo"
	"github.com/twmb/franz-go/pkg/kmsg"

	"github.com/resetguard/resetguard/internal/infra/kafka"
	"github.com/resetguard/resetguard/internal/testkit"
	"github.com/resetguard/resetguard/schemas"
)

// faultySite has a broker that can be made to refuse.
func faultySite(t *testing.T) (*site, *kfake.Cluster) {
	t.Parallel()
	s, broker, settings := newSite(t, unlimited), testkit.Must(kfake.NewCluster(kfake.NumBrokers(1))), kafka.DefaultSettings()
	t.Cleanup(broker.Close)
	s.stopKafka()
	settings.Brokers, settings.Partitions = broker.ListenAddrs(), 2
	s.cluster = testkit.Must(kafka.NewCluster(settings, s.log))
	testkit.Must(s.cluster.CreateTopics(t.Context()))
	return s, broker
}

func (s *site) mayNotRead(topic string) kfake.Fault {
	return kfake.Fault{Keys: []kmsg.Key{kmsg.Fetch}, Topic: s.cluster.Name(topic), Err: kerr.TopicAuthorizationFailed, Count: -1}
}

// awaitAges takes those of commands, events, profiles and hubs.
func (r *replica) awaitAges(want string) {
	r.t.Helper()
	testkit.EventuallySucceeds(r.t, func() error {
		var ages []float64
		for _, feed := range []string{"commands", "events", "profiles", "hubs"} {
			ages = append(ages, r.metric("feed_age_seconds", feed))
		}
		if fmt.Sprint(ages) != want {
			return fmt.Errorf("the feeds' ages are %v, want %s", ages, want)
		}
		return nil
	})
}

func TestAFeedAgesWhenItCannotReadAndNotWhenItIsQuiet(t *testing.T) {
	s, broker := faultySite(t)
	refusal := broker.Fault(s.mayNotRead(schemas.TopicCommands))
	g := s.start()
	s.advance(10 * time.Minute)
	s.produce(s.sign(s.command(schemas.SetProtectionLevel, func(c *schemas.Command) { c.Level = schemas.LevelHigh })))
	g.awaitAges("[600 0 0 0]")
	testkit.Eventually(t, "the cause is logged", func() bool { return s.hasLogged("TOPIC_AUTHORIZATION_FAILED") })

	refusal.Remove()
	g.awaitAges("[0 0 0 0]")
	testkit.Equal(t, g.protection("ada").Level, "high")
}

func TestFeedsAgeWithoutKafkaAcrossARestart(t *testing.T) {
	t.Parallel()
	g := newSite(t, durableBroker).start()
	g.stopKafka()
	g.stop()
	g.advance(10 * time.Minute)
	g = g.launch(g.dataDir)
	g.awaitAges("[600 600 600 600]")
	testkit.Eventually(t, "the cause is logged", func() bool { return g.hasLogged("ask Kafka where the topic ends") })
}

func TestAnOldCopyServesUntilItHasBeenReadAgain(t *testing.T) {
	s, broker := faultySite(t)
	s.produce(s.profile("kept"), s.profile("missed"))
	g := s.start()
	g.stop()
	admin := kadm.NewClient(testkit.Must(s.cluster.Client()))
	defer admin.Close()
	testkit.Must(admin.DeleteRecords(t.Context(), testkit.Must(admin.ListEndOffsets(t.Context(), s.cluster.Name(kafka.TopicProfiles))).Offsets()))
	s.produce(s.profile("kept"))
	s.advance(kafka.TombstoneRetention + time.Minute)

	refusal := broker.Fault(s.mayNotRead(kafka.TopicProfiles))
	g = g.restart()
	testkit.Eventually(t, "reading has begun", func() bool { return s.hasLogged("TOPIC_AUTHORIZATION_FAILED") })
	testkit.Equal(t, g.knows("kept"), true)
	g = g.restart()
	testkit.Equal(t, g.knows("kept"), true)

	refusal.Remove()
	testkit.Eventually(t, "what Kafka no longer has is erased", func() bool { return !g.knows("missed") })
	testkit.Equal(t, g.knows("kept"), true)
}

func TestTheGateGoesOnAfterItsTopicsAreRecreated(t *testing.T) {
	conform(t, func(t *testing.T, g *replica) {
		g.produce(g.profile("old"))
		changed := g.ask("changed")
		g.restrict("earlier", schemas.MeasureStepUp)
		testkit.Eventually(t, "the profile is read", func() bool { return g.knows("old") })
		g.events(schemas.TokenIssued)

		admin := kadm.NewClient(testkit.Must(g.cluster.Client()))
		defer admin.Close()
		events := g.cluster.Name(schemas.TopicEvents)
		testkit.Check(testkit.Must(admin.DeleteTopics(t.Context(), events, g.cluster.Name(schemas.TopicCommands), g.cluster.Name(kafka.TopicProfiles))).Error())
		during := g.ask("during")
		testkit.Must(g.cluster.CreateTopics(t.Context()))
		after := g.ask("after")
		var published []string
		for _, e := range g.events(schemas.TokenIssued) {
			published = append(published, e.JTI)
		}
		testkit.Equal(t, slices.Sorted(slices.Values(published)), slices.Sorted(slices.Values([]string{during.JTI, after.JTI})))

		g.restrict("later", schemas.MeasureStepUp)
		testkit.Equal(t, []any{g.protection("earlier").Measures, g.protection("later").Measures}, "[[step_up] [step_up]]")
		change := fmt.Appendf(nil, `{"id":"1","type":"account.password_changed","time":%q,"account":"changed"}`, g.now().Format(time.RFC3339))
		g.produce(g.profile("new"), &kgo.Record{Topic: events, Value: change})
		testkit.Eventually(t, "the new topics are read", func() bool {
			return g.inspect(object{"jti": changed.JTI}).State == "revoked" && g.knows("new") && !g.knows("old")
		})
	}, unlimited)
}
