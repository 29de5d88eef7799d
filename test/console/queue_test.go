package console_test

import (
	"encoding/json"
	"fmt"
	"net/netip"
	"regexp"
	"strings"
	"testing"
	"time"

	"github.com/twmb/franz-go/pkg/kgo"

	"github.com/resetguard/resetguard/internal/infra/auth"
	"github.com/resetguard/resetguard/internal/infra/kafka"
	"github.com/resetguard/resetguard/internal/service"
	"github.com/resetguard/resetguard/internal/testkit"
	"github.com/resetguard/resetguard/schemas"
)

// putOn writes values to one partition of a topic, so that they are read in order.
func putOn[T any](s *site, topic string, values ...T) {
	client := testkit.Must(kgo.NewClient(kgo.SeedBrokers(service.KnownBrokers(s.dir)...), kgo.ProducerLinger(0)))
	defer client.Close()
	var records []*kgo.Record
	for _, value := range values {
		records = append(records, &kgo.Record{Topic: "resetguard." + topic, Key: []byte("one"), Value: testkit.Must(json.Marshal(value))})
	}
	testkit.Check(kafka.Produce(s.Context(), client, records...))
}

func heldEvent(reference, account string, age time.Duration, causes ...schemas.Cause) schemas.Event {
	return schemas.Event{
		ID: reference, Type: schemas.ResetRequested, Time: time.Now().Add(-age), Account: account, IP: netip.MustParseAddr("203.0.113.9"), Tier: schemas.TierLow,
		Decision: schemas.DecisionReview, Review: reference, Hold: &schemas.Hold{Causes: append(causes, schemas.CauseAppeal)},
	}
}

func (s *site) awaitWaiting(n int) {
	s.Helper()
	testkit.Eventually(s.T, fmt.Sprint(n, " holds to wait"), func() bool {
		_, text := s.api(auth.Viewer, "/v1/situation?limit=0", "")
		return strings.Contains(text, fmt.Sprintf(`"held_total":%d,`, n))
	})
}

// floodQueue has 300 holds on one account, a campaign of 900 accounts with two holds each, and some that differ.
func floodQueue(s *site) (waiting int) {
	events := []schemas.Event{heldEvent("honest", "honest", 5*time.Hour)}
	for i := range 300 {
		events = append(events, heldEvent(fmt.Sprint("flood-", i), "victim", 6*time.Hour))
	}
	campaign := schemas.Finding{
		ID: "wave", Type: schemas.FindingCampaign, Time: time.Now(), Since: time.Now().Add(-time.Hour), Action: schemas.ActionContain,
		Summary: "903 accounts on one device.", Accounts: []string{"early", "at-home", "robbed"},
	}
	for i := range 900 {
		name := fmt.Sprint("bot-", i)
		campaign.Accounts, events = append(campaign.Accounts, name), append(events, heldEvent(name, name, time.Minute), heldEvent(name+"-again", name, time.Minute))
	}
	atHome, owner, critical, rich := heldEvent("at-home", "at-home", 2*time.Minute), heldEvent("owner", "victim", 0), heldEvent("critical", "critical", 3*time.Hour), heldEvent("rich", "rich", 3*time.Hour)
	atHome.Reasons, owner.DeviceKnown, critical.Tier, critical.RiskScore, rich.Hold.HighValue = []string{"known_device", "new_network"}, new(true), schemas.TierCritical, 0.97, true
	events = append(events, atHome, owner, critical, rich, heldEvent("early", "early", 2*time.Hour),
		heldEvent("robbed", "robbed", 2*time.Minute, schemas.CauseTakeBack), heldEvent("failed", "failed", 3*time.Hour, schemas.CauseFactorFailed),
		heldEvent("thief", "thief", 3*time.Hour, schemas.CauseAltered), heldEvent("again", "again", 3*time.Hour, schemas.CauseDeniedBefore))
	putOn(s, schemas.TopicFindings, campaign)
	putOn(s, schemas.TopicEvents, events...)
	s.awaitWaiting(len(events))
	testkit.Eventually(s.T, "the campaign", func() bool {
		status, _ := s.api(auth.Analyst, "/v1/playbooks/deny", `{"finding":"wave","dry_run":true}`)
		return status == 200
	})
	return len(events)
}

func (s *site) metric(name string) (value float64) {
	s.Helper()
	_, text := s.api(auth.Viewer, "/metrics", "")
	match := regexp.MustCompile(`(?m)^` + name + `\S* (\S+)$`).FindStringSubmatch(text)
	if match == nil {
		s.Fatal("no metric", name)
	}
	testkit.Must(fmt.Sscan(match[1], &value))
	return value
}

func TestAFloodedQueueIsWorkedDown(t *testing.T) {
	s := start(t, func(s *service.Settings) { s.Roles = []string{"gate", "console"} })
	waiting, analyst := floodQueue(s), s.signIn(auth.Analyst)
	page := func(query string) string { _, text := analyst.get("/console/review?" + query); return text }
	answer := func(path, body string) string { return fmt.Sprint(s.api(auth.Analyst, path, body)) }

	rows := strings.Split(page(""), "<tr>")
	says(t, rows[0], `class="count">2110<`)
	says(t, rows[2], ">victim<", "301 holds", "1 like the owner's", "/console/review?account=victim")
	says(t, rows[3], ">honest<", ">Approve<", "unknown device", "/console/source?q=203.0.113.9")
	says(t, analyst.row("at-home"), "own device", "new network", "/console/findings/wave")
	says(t, strings.Split(page("account=victim"), "<tr>")[2], `value="owner"`)
	says(t, page("account=victim&holds-page=4"), "301–301 of 301", `value="flood-299"`)
	says(t, page("holds-page=10"), "901–910 of 910", ">bot-899<")
	says(t, page("campaign=wave"), "1803 of 2110", "deny?finding=wave", "!>honest<")
	says(t, page("cause=take_back"), "1 of 2110", ">robbed<", "!>early<")
	testkit.Equal(t, strings.Count(page("export=holds"), "\n"), 1+waiting)
	says(t, page("export=holds&format=json&cause=take_back"), `"campaigns":["wave"]`, `"risky":true`, "!early")
	says(t, answer("/v1/situation?offset=2109&limit=5", ""), `"review":"flood-0"`, `!"review":"flood-1"`)
	says(t, answer("/v1/situation?limit=-1", ""), "400")
	testkit.Equal(t, int(s.metric("resetguard_console_holds_waiting")), waiting)
	testkit.Equal(t, int(s.metric("resetguard_console_oldest_hold_seconds")/3600), 6)

	for reference, why := range map[string]string{
		"critical": "its risk is critical", "rich": "high value", "early": "a campaign named", "again": "was denied",
		"failed": "factor failed", "robbed": "two people", "thief": "two people",
	} {
		says(t, analyst.row(reference), why, "Approve…", "!primary", "!formaction")
		for _, verdict := range []string{"approve", "false-positive"} {
			says(t, answer("/v1/playbooks/"+verdict, fmt.Sprintf(`{"review":%q,"dry_run":true}`, reference)), "200", why)
			says(t, answer("/v1/playbooks/"+verdict, fmt.Sprintf(`{"review":%q}`, reference)), "422", "needs a reason")
		}
	}
	s.play("approve", `{"review":"honest"}`)
	s.judge("approve", "critical")
	s.awaitWaiting(waiting - 2)

	for _, body := range []string{`{}`, `{"finding":"wave","review":"rich"}`, `{"finding":"none"}`, `{"review":"none"}`} {
		says(t, answer("/v1/playbooks/deny", body), "422")
	}
	says(t, strings.Join(s.play("deny", `{"finding":"wave","dry_run":true}`).Effects, " "),
		"1800 held resets on 900 accounts", "1 from the account's own device", "1 made before the campaign began", "1 taking an account back")
	testkit.Equal(t, s.play("deny", `{"finding":"wave"}`).Commands, 1800)
	testkit.Equal(t, s.play("deny-account", `{"review":"flood-7"}`).Commands, 300)
	s.awaitWaiting(8)
	testkit.Eventually(t, "the gate to keep every denial", func() bool {
		_, text := s.api(auth.Viewer, "/metrics", "")
		return regexp.MustCompile(`resetguard_gate_commands_total\{.*obeyed.*deny_reset.*\} 2100\n`).MatchString(text)
	})
	says(t, analyst.row("victim"), `value="owner"`, "300 denied", "a hold on the account was denied")
	says(t, page("decided-page=22"), "2101–2102 of 2102")
	testkit.Equal(t, int(s.metric("resetguard_console_oldest_hold_seconds")/3600), 3)
}
