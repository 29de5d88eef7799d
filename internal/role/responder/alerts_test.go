package responder_test

import (
	"encoding/json"
	"fmt"
	"net/http"
	"strings"
	"testing"
	"time"

	"github.com/tidwall/gjson"
	"github.com/twmb/franz-go/pkg/kgo"

	"github.com/resetguard/resetguard/internal/infra/format"
	"github.com/resetguard/resetguard/internal/records/command"
	"github.com/resetguard/resetguard/internal/role/responder"
	"github.com/resetguard/resetguard/internal/testkit"
	"github.com/resetguard/resetguard/schemas"
)

func campaign(id string, severity schemas.Severity, accounts ...string) schemas.Finding {
	return schemas.Finding{ID: id, Type: schemas.FindingCampaign, Action: schemas.ActionContain, Severity: severity, Summary: "One device.", Accounts: accounts}
}

func (s *site) find(findings ...schemas.Finding) {
	var records []*kgo.Record
	for _, f := range findings {
		f.Time = s.now()
		records = append(records, &kgo.Record{Topic: s.cluster.Name(schemas.TopicFindings), Key: []byte(f.ID), Value: testkit.Must(json.Marshal(f))})
	}
	s.produce(records...)
}

// expectAlerts waits for further alerts, and fails unless they are these.
func (s *site) expectAlerts(seen *int, want ...string) {
	s.Helper()
	var got []string
	s.await(fmt.Sprintf("%q", want), func() bool {
		got = nil
		for _, value := range s.read(schemas.TopicAlerts)[*seen:] {
			a := gjson.ParseBytes(value)
			got = append(got, fmt.Sprintf("%s #%s %s %s, %d named", a.Get("finding_info.uid"), a.Get("metadata.sequence"),
				a.Get("activity_name"), a.Get("status_code"), a.Get("observables.#").Int()))
		}
		return len(got) >= len(want)
	})
	*seen += len(got)
	s.equal(got, want...)
}

func TestACampaignIsOneAlertAcrossRestarts(t *testing.T) {
	s, seen := newSite(t), 0
	observed := campaign("seen", schemas.SeverityLow)
	observed.Action = schemas.ActionObserve
	s.produce(&kgo.Record{Topic: s.cluster.Name(schemas.TopicFindings), Value: []byte("not JSON")})
	s.find(observed, campaign("a", schemas.SeverityMedium, "u0"))
	p := s.start(with())
	s.expectAlerts(&seen, "a #1 Create opened, 1 named")

	var flood []schemas.Finding
	for i := range 2000 {
		flood = append(flood, campaign("a", schemas.SeverityMedium, fmt.Sprint("u", i%50)))
	}
	s.find(append(flood, campaign("b", schemas.SeverityLow))...)
	s.expectAlerts(&seen, "b #1 Create opened, 0 named")
	p.stop()
	s.advance(5 * time.Minute)
	p = s.start(with())
	s.expectAlerts(&seen, "a #2 Update continuing, 50 named")
	s.find(campaign("a", schemas.SeverityHigh, "u50"))
	s.expectAlerts(&seen, "a #3 Update escalated, 51 named")
	s.advance(time.Hour)
	s.expectAlerts(&seen, "b #2 Close quiet, 0 named", "a #4 Close quiet, 51 named")
	s.find(campaign("a", schemas.SeverityHigh))
	s.expectAlerts(&seen, "a #5 Update reopened, 51 named")

	verdict := lift("c1")
	verdict.Finding = "b"
	forged := s.signed(verdict)
	forged.Headers, verdict.Finding = nil, "a"
	s.produce(forged, s.signed(verdict))
	s.expectAlerts(&seen, "a #6 Close false_positive, 51 named")
	p.stop()
	s.find(campaign("a", schemas.SeverityCritical), campaign("c", schemas.SeverityLow))
	p = s.start(with())
	s.expectAlerts(&seen, "c #1 Create opened, 0 named")

	s.advance(time.Hour)
	s.expectAlerts(&seen, "c #2 Close quiet, 0 named")
	p.stop()
	s.advance(48 * time.Hour) // long enough for all three to be forgotten
	s.find(campaign("d", schemas.SeverityLow))
	s.start(with())
	s.expectAlerts(&seen, "d #1 Create opened, 0 named")
}

func TestTheDetectorWithdrawsACampaign(t *testing.T) {
	s, seen, outcomes := newSite(t), 0, 0
	hook := s.standIn(nil)
	settings := with(responder.Connector{Target: s.target("", "webhook", hook), Live: true})
	p := s.start(settings)
	found := campaign("a", schemas.SeverityHigh, "u0")
	found.Terms, found.Confidence = []schemas.Term{{Name: "aftermath", Says: "2 of 61 finished", Weight: 4}}, 0.97
	s.find(found)
	s.expectAlerts(&seen, "a #1 Create opened, 1 named")
	first := gjson.ParseBytes(s.read(schemas.TopicAlerts)[0])
	s.equal([]string{first.Get("unmapped.terms.0.says").Str, first.Get("confidence_score").Raw}, "2 of 61 finished", "97")

	own := lift("c1")
	own.Finding, own.Time, own.ExpiresAt = "a", s.now(), s.now().Add(time.Hour)
	record := testkit.Must(command.Record(s.Context(), s.cluster, s.ring, &own))
	s.produce(record)
	s.expect(&outcomes, "webhook lift-c1 lift done")
	s.equal([]string{string(hook.got()[0].body)}, string(record.Value))
	s.find(schemas.Finding{ID: "a", Type: schemas.FindingCampaign, Action: schemas.ActionObserve, Status: schemas.StatusCleared})
	s.expectAlerts(&seen, "a #2 Close cleared, 1 named")

	p.stop()
	s.find(campaign("a", schemas.SeverityLow, "u1", "u2"))
	s.start(settings)
	s.expectAlerts(&seen, "a #3 Update reopened, 2 named") // after an analyst's verdict it would be ignored
}

func TestANewerReleasesCheckpointStopsNoAlert(t *testing.T) {
	s, seen := newSite(t), 1
	newer := fmt.Appendf(nil, `{"format":%d,"state":"changed beyond reading"}`, format.Responder.Version+1)
	s.produce(&kgo.Record{Topic: s.cluster.Name(schemas.TopicAlerts), Value: []byte("{}"), Headers: []kgo.RecordHeader{{Key: "resetguard-checkpoint", Value: newer}}})
	s.find(campaign("a", schemas.SeverityMedium, "u0"))
	s.start(with())
	s.expectAlerts(&seen, "a #1 Create opened, 1 named")
}

func TestOutputsGetAlertsInOrderOnceTheyAreBack(t *testing.T) {
	s, alerts, seen := newSite(t), 0, 0
	hook, splunk := s.standIn(nil), s.standIn(func(w http.ResponseWriter, _ *http.Request) { fmt.Fprint(w, `{"text":"Success","code":0}`) })
	hook.status.Store(http.StatusServiceUnavailable)
	settings := with()
	settings.PublicURL = "https://guard.example.com/"
	settings.Outputs = []responder.Output{
		{Target: s.target("", "webhook", hook)},
		{Target: s.target("", "splunk", splunk), Severity: schemas.SeverityHigh, Index: "soc"},
	}
	p := s.start(settings)
	s.find(campaign("a", schemas.SeverityLow))
	s.expectAlerts(&alerts, "a #1 Create opened, 0 named")
	s.find(campaign("a", schemas.SeverityHigh))
	s.expect(&seen, "splunk alert_update done")
	s.await("a refused call", func() bool { return p.metric("retries_total") == 1 })
	p.stop()
	hook.status.Store(0)
	s.start(settings)
	s.expect(&seen, "webhook alert_create done", "webhook alert_update done")

	published, calls := s.read(schemas.TopicAlerts), hook.got()
	s.equal([]string{string(calls[1].body), string(calls[2].body), calls[1].header.Get("Webhook-Id")},
		string(published[0]), string(published[1]), calls[0].header.Get("Webhook-Id"))
	s.verifySignature(calls[2])
	c := splunk.got()[0]
	event := gjson.ParseBytes(c.body)
	s.equal(append(splunk.lines(), c.header.Get("Authorization"), event.Get("index").Str, event.Get("time").Raw, event.Get("event").Raw, event.Get("event.finding_info.src_url").Str),
		"POST /services/collector/event", "Splunk "+secret, "soc", fmt.Sprint(s.now().Unix()), string(published[1]), "https://guard.example.com/console/findings/a")
}

func TestChatKeepsAttackersTextAsTextAndCannotBeFlooded(t *testing.T) {
	s := newSite(t)
	chat := s.standIn(nil)
	settings := with()
	settings.SlackURL, settings.PublicURL = chat.url+"/"+secret, "https://guard.example.com"
	hostile := campaign("x|<!here>", schemas.SeverityLow)
	hostile.Summary = "<!channel> @all\n<https://evil.example|*click*>\u202e &"
	flood := []schemas.Finding{hostile}
	for i := range 200 {
		flood = append(flood, campaign(fmt.Sprint(i), schemas.SeverityLow))
	}
	s.find(append(flood, campaign("urgent", schemas.SeverityCritical))...)
	p := s.start(settings)
	s.await("every outcome", func() bool { return p.metric("deliveries_total") == 202 })

	calls := chat.got()
	if skipped := strings.Count(strings.Join(s.outcomes(), "\n"), "skipped"); len(calls) != 11 || skipped != 191 {
		t.Fatalf("%d messages and %d skipped", len(calls), skipped)
	}
	text := func(i int, path string) string { return gjson.GetBytes(calls[i].body, path).Str }
	s.equal([]string{text(0, "text"), text(0, "blocks.1.text.type"), text(0, "blocks.1.text.text")},
		"[Low] Password-reset campaign: opened <https://guard.example.com/console/findings/x%7C%3C%21here%3E|Open in the console>",
		"plain_text", "&lt;!channel&gt; @all &lt;https://evil.example|*click*&gt; &amp; (x|&lt;!here&gt;)")
	if !strings.Contains(text(9, "text"), "left out") || !strings.HasPrefix(text(10, "text"), "[Critical]") {
		t.Fatalf("the last messages are %q and %q", text(9, "text"), text(10, "text"))
	}
	s.advance(10 * time.Minute)
	s.find(campaign("0", schemas.SeverityLow), campaign("later", schemas.SeverityLow))
	s.await("another outcome", func() bool { return p.metric("deliveries_total") > 202 })
	if calls = chat.got(); len(calls) != 12 || text(11, "blocks.1.text.text") != "One device. (later)" {
		t.Fatalf("after the flood: %s", calls[len(calls)-1].body)
	}
}
