package responder_test

import (
	"fmt"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/twmb/franz-go/pkg/kadm"
	"github.com/twmb/franz-go/pkg/kgo"

	"github.com/resetguard/resetguard/internal/infra/kafka"
	"github.com/resetguard/resetguard/internal/role/responder"
	"github.com/resetguard/resetguard/internal/testkit"
	"github.com/resetguard/resetguard/schemas"
)

func TestAnExpiredTransactionalIDRepeatsNoCall(t *testing.T) {
	s := newSite(t)
	okta, seen := s.standIn(nil), 0
	s.start(with(s.okta("okta", okta)))
	s.give(logout("c1", "u1"))
	s.expect(&seen, "okta c1 revoke_sessions u1 done")

	admin := kadm.NewClient(s.client)
	expireAfter := func(millis string) {
		testkit.Must(admin.AlterBrokerConfigs(t.Context(), []kadm.AlterConfig{{Name: "transactional.id.expiration.ms", Value: &millis}}))
	}
	expireAfter("1")
	s.await("the id to expire", func() bool { return len(testkit.Must(admin.ListTransactions(t.Context(), nil, nil))) == 0 })
	expireAfter("3600000")
	s.give(logout("c2", "u2"))
	s.expect(&seen, "okta c2 revoke_sessions u2 done")
	s.equal(okta.lines(), "DELETE /api/v1/users/u1/sessions?oauthTokens=true", "DELETE /api/v1/users/u2/sessions?oauthTokens=true")
}

func TestStrayRecordsStopNoDelivery(t *testing.T) {
	s := newSite(t)
	huge := strings.Repeat("<", 400_000) // six times that once escaped
	findings := testkit.Must(s.cluster.PositionAt(t.Context(), s.cluster.Name(schemas.TopicFindings), time.Now()))
	for _, topic := range []string{schemas.TopicFindings, schemas.TopicCommands, schemas.TopicAlerts, kafka.TopicActivity} {
		for _, value := range []string{
			"", "\x00\xff", "null", "[]", "{}", `{"kind":"delivery"}`, `{"kind":"delivery","id":"` + huge + `"}`,
			`{"kind":"delivery","id":"x","actor":"soc","time":"9999-12-31T23:59:59-23:00"}`,
			`{"metadata":{"uid":"stray"},"finding_info":{"uid":"` + huge + `"}}`,
		} {
			s.produce(&kgo.Record{Topic: s.cluster.Name(topic), Value: []byte(value), Headers: []kgo.RecordHeader{{Key: "resetguard-checkpoint", Value: []byte(value)}}})
		}
	}
	s.produce(&kgo.Record{Topic: s.cluster.Name(schemas.TopicAlerts), Headers: []kgo.RecordHeader{{
		Key: "resetguard-checkpoint", Value: fmt.Appendf(nil, `{"format":1,"state":{"closed":true},"seen":{"topic_id":%q,"next":{"0":1000000}}}`, findings.TopicID),
	}}})
	okta, soc := s.standIn(nil), s.standIn(nil)
	settings := with(s.okta("okta", okta))
	settings.Outputs = []responder.Output{{Target: s.target("soc", "webhook", soc)}}
	p := s.start(settings)
	testkit.Eventually(t, "the stray alert has an outcome", func() bool { return p.metric("deliveries_total") == 1 })

	s.give(logout("c1", "u1"))
	s.produce(&kgo.Record{Topic: s.cluster.Name(schemas.TopicFindings), Value: []byte(`{"id":"real","type":"campaign","action":"contain","severity":"high"}`)})
	testkit.Eventually(t, "the real ones are delivered", func() bool {
		return len(okta.got()) == 1 && slices.ContainsFunc(soc.got(), func(c call) bool { return strings.Contains(string(c.body), `"real"`) })
	})
	testkit.Equal(t, len(soc.got()), 2)
}
