package kafka

import (
	"errors"
	"slices"
	"strings"
	"testing"

	"github.com/twmb/franz-go/pkg/kadm"
	"github.com/twmb/franz-go/pkg/kerr"
	"github.com/twmb/franz-go/pkg/kfake"
	"github.com/twmb/franz-go/pkg/kmsg"

	"github.com/resetguard/resetguard/internal/testkit"
	"github.com/resetguard/resetguard/schemas"
)

func (s *site) admin() *kadm.Client {
	admin := kadm.NewClient(testkit.Must(s.Client()))
	s.Cleanup(admin.Close)
	return admin
}

func TestTheCheckCoversSizeAndReplicasInSync(t *testing.T) {
	s := newSite(t, 3)
	testkit.Must(s.CreateTopics(t.Context()))
	testkit.Equal(t, testkit.Must(s.CheckTopics(t.Context())), "[]")
	admin, topic := s.admin(), s.Name(schemas.TopicEvents)
	for setting, fails := range map[string]bool{
		"retention.bytes=1": true, "retention.bytes=1000000000": false,
		"min.insync.replicas=1": false, "min.insync.replicas=3": false, "min.insync.replicas=4": true,
	} {
		key, value, _ := strings.Cut(setting, "=")
		testkit.Must(admin.AlterTopicConfigs(t.Context(), []kadm.AlterConfig{{Name: "retention.bytes", Value: new("-1")}, {Name: "min.insync.replicas", Value: new("2")}}, topic))
		testkit.Must(admin.AlterTopicConfigs(t.Context(), []kadm.AlterConfig{{Name: key, Value: &value}}, topic))
		if got := testkit.Must(s.CheckTopics(t.Context())); len(got) != 1 || got[0].Fails != fails || !strings.Contains(got[0].Problem, setting) {
			t.Errorf("%s: got %v", setting, got)
		}
		testkit.Succeed(t, s.EnsureTopics(t.Context()))
	}
}

// refuse makes the broker turn down a topic that has any of the settings.
func (s *site) refuse(with *kerr.Error, settings ...string) {
	s.broker.Fault(kfake.Fault{Keys: []kmsg.Key{kmsg.CreateTopics}, Err: with, Count: -1, When: func(r kmsg.Request) bool {
		return slices.ContainsFunc(r.(*kmsg.CreateTopicsRequest).Topics[0].Configs, func(c kmsg.CreateTopicsRequestTopicConfig) bool {
			return slices.Contains(settings, c.Name)
		})
	}})
}

func TestOnlyTheSettingsThatABrokerRefusesAreLeftOut(t *testing.T) {
	s := newSite(t, 1)
	s.refuse(kerr.PolicyViolation, "segment.bytes")
	s.refuse(kerr.InvalidConfig, "min.insync.replicas")
	testkit.Succeed(t, s.EnsureTopics(t.Context()))
	var kept []string
	for _, c := range testkit.Must(s.admin().DescribeTopicConfigs(t.Context(), s.Name(TopicProfiles)))[0].Configs {
		if c.Source == kmsg.ConfigSourceDynamicTopicConfig {
			kept = append(kept, c.Key)
		}
	}
	testkit.Equal(t, slices.Sorted(slices.Values(kept)), "[cleanup.policy delete.retention.ms max.compaction.lag.ms]")
	s.logged.await(t, `topic=resetguard.internal.profiles.v1 settings="[min.insync.replicas segment.bytes]"`)
}

func TestNoTopicIsMadeWithoutItsCleanupPolicy(t *testing.T) {
	s := newSite(t, 1)
	s.refuse(kerr.PolicyViolation, "cleanup.policy")
	if created, err := s.CreateTopics(t.Context()); len(created) > 0 || !errors.Is(err, ErrTopics) || !errors.Is(err, kerr.PolicyViolation) {
		t.Errorf("created %v, with %v", created, err)
	}
}
