package console_test

import (
	"encoding/json"
	"fmt"
	"html"
	"net/netip"
	"net/url"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/resetguard/resetguard/internal/infra/auth"
	"github.com/resetguard/resetguard/internal/infra/kafka"
	"github.com/resetguard/resetguard/internal/infra/keys"
	"github.com/resetguard/resetguard/internal/operations/auditlog"
	"github.com/resetguard/resetguard/internal/records/command"
	"github.com/resetguard/resetguard/internal/service"
	"github.com/resetguard/resetguard/internal/testkit"
	"github.com/resetguard/resetguard/schemas"
)

// restrictNetwork publishes a challenge of a network.
func (s *site) restrictNetwork(network string) *schemas.Command {
	c := command.ByOperator(schemas.RestrictSource, "test", "a drill", time.Now(), time.Hour)
	c.Network, c.Treatment = netip.MustParsePrefix(network), schemas.DecisionChallenge
	settings := kafka.DefaultSettings()
	settings.Brokers = service.KnownBrokers(s.dir)
	ring := testkit.Must(keys.OpenExisting(s.Context(), keys.DefaultSettings(), s.dir, testkit.Quiet))
	defer ring.Close()
	testkit.Check(command.Publish(s.Context(), testkit.Must(kafka.NewCluster(settings, testkit.Quiet)), ring, c))
	return c
}

// awaitPage waits until a page has the words.
func (p person) awaitPage(path, words string) (page string) {
	p.Helper()
	testkit.Eventually(p.T, words+" on "+path, func() bool { _, page = p.get(path); return strings.Contains(page, words) })
	return page
}

func TestAnAnalystLooksThingsUp(t *testing.T) {
	s := start(t, func(s *service.Settings) {
		s.Roles, s.Audit.Logins = []string{"gate", "ingest", "audit", "console"}, true
	})
	var logins []map[string]any
	for i := range 130 {
		logins = append(logins, map[string]any{
			"id": fmt.Sprint("login-", i), "type": "login.succeeded", "time": time.Now().Add(-time.Duration(i+1) * time.Second),
			"account": "ada", "email": "ada.l@example.org", "ip": "2001:db8:1:2::9", "device": "adas-phone", "geo": map[string]string{"country": "DE"},
		})
	}
	logins = append(logins, map[string]any{"id": "twin", "type": "login.succeeded", "time": time.Now(), "account": "=twin", "ip": "192.0.9.9", "device": "=twin"})
	testkit.Check(s.gate.SendEvents(t.Context(), logins))
	asked := request("ada", 0)
	asked.IP, asked.Email = "192.0.2.7", "ada.l@example.org"
	answer := s.ask(asked)
	reference, order := s.hold(request("bo", 1)), s.restrictNetwork("192.0.2.0/24")
	var issued *schemas.Event
	s.awaitEntry("the token", auditlog.Query{JTI: answer.JTI}, func(e *auditlog.Entry) bool { issued = e.Event; return e.Event.KeyID != "" })
	analyst := s.signIn(auth.Analyst)
	analyst.awaitPage("/console/source?q=192.0.2.0/24", "restrict_source")
	analyst.awaitPage("/console/account?id=ada", "of 132")
	analyst.awaitPage("/console/account?id=%3Dtwin", "login.succeeded")
	heading := func(kind, name string) string { return kind + ` <span class="mono">` + name + "</span></h1>" }

	t.Run("search", func(t *testing.T) {
		device := heading("Device", issued.DeviceHash)
		for text, want := range map[string]string{
			"ada": heading("Account", "ada"), " AdaL+shop@Example.org": heading("Account", "ada"), "Ada L <ada.l@example.org>": heading("Account", "ada"),
			"192.0.2.7": heading("Address", "192.0.2.7"), "192.0.2.7/32": heading("Address", "192.0.2.7"), "192.0.0.0/16": heading("Network", "192.0.0.0/16"),
			"2001:db8:1:2::/64": heading("Network", "2001:db8:1:2::/64"), "challenge network 192.0.2.0/24": heading("Network", "192.0.2.0/24"),
			asked.Device: device, issued.DeviceHash: device, issued.DeviceHash[:8]: device, issued.DeviceHash[:12] + "…": device, "deny device " + issued.DeviceHash: device,
			"@Example.org": heading("Mail domain", "example.org"), "level high for domain:example.org": heading("Mail domain", "example.org"),
			answer.JTI: heading("jti", answer.JTI), issued.KeyID: heading("key", issued.KeyID), order.ID: heading("reference", order.ID),
			reference: heading("Account", "bo"), "=twin": "2 matches", "nobody": "Nothing matches",
		} {
			if _, page := analyst.get("/console/search?q=" + url.QueryEscape(text)); !strings.Contains(page, want) {
				t.Errorf("a search for %q has no %s", text, want)
			}
		}
	})
	t.Run("what is personal or secret is not repeated", func(t *testing.T) {
		for text, part := range map[string]string{
			answer.Token: answer.Token[len(answer.Token)-20:], "https://example.org/reset/open#opensesame": "opensesame", "ada.l@example.org": "ada.l", "stranger@example.org": "stranger",
		} {
			_, posted := analyst.post("/console/search", url.Values{"q": {text}, "token": {analyst.token()}})
			_, signIn := s.stranger().get("/console/search?q=" + url.QueryEscape(text))
			if !strings.Contains(posted, "Sign out") || strings.Contains(posted+signIn, part) {
				t.Errorf("%s is repeated in %s", part, posted+signIn)
			}
		}
	})
	t.Run("a source has the restrictions around it and inside it", func(t *testing.T) {
		for source, covered := range map[string]bool{"192.0.2.7": true, "192.0.0.0/16": true, "192.0.9.9": false, "example.org": false} {
			_, page := analyst.get("/console/source?q=" + source)
			if strings.Contains(page, "lift?command="+order.ID) != covered || !strings.Contains(page, "/playbooks/block-source?") {
				t.Errorf("%s: %s", source, page)
			}
		}
		_, page := analyst.get("/console/source?q=192.0.0.0/16")
		_, link, _ := strings.Cut(html.UnescapeString(page), "/console/playbooks/block-source?")
		link, _, _ = strings.Cut(link, `"`)
		_, page = analyst.get("/console/playbooks/block-source?" + link)
		says(t, page, "Nothing has been changed yet", "192.0.0.0/16")
		_, page = s.signIn(auth.Viewer).get("/console/source?q=192.0.2.7")
		says(t, page, "challenge network 192.0.2.0/24", "!/playbooks/lift", "!/playbooks/block-source")
		_, export := analyst.get("/console/source?q=192.0.9.9&export=entries")
		says(t, export, ",'=twin,")
	})
	t.Run("an account's history is whole, and latest first", func(t *testing.T) {
		_, page := analyst.get("/console/account?id=ada&entries-page=2")
		says(t, page, "101–132 of 132", "Logins: <b>130</b>", "2001:db8:1::/48", `192.0.2.0/24</a> <span class="tag review">no login`, "/playbooks/sign-out?accounts=ada")
		_, text := analyst.get("/console/account?id=ada&export=entries&format=json")
		var export struct{ Entries []struct{ Time time.Time } }
		testkit.Check(json.Unmarshal([]byte(text), &export))
		if len(export.Entries) != 132 || !slices.IsSortedFunc(export.Entries, func(a, b struct{ Time time.Time }) int { return b.Time.Compare(a.Time) }) {
			t.Error(text)
		}
	})
}

func TestTheStepUpAfterAReportOrDenialIsInForceWithoutAnAuditLog(t *testing.T) {
	s := start(t, func(s *service.Settings) { s.Roles = []string{"gate", "console"} })
	analyst := s.signIn(auth.Analyst)
	stepUp := func(account string) bool {
		return slices.Contains(testkit.Must(s.gate.Protection(t.Context(), account)).Measures, schemas.MeasureStepUp)
	}
	testkit.Check(s.gate.Report(t.Context(), s.ask(request("ada", 0)).Report))
	says(t, analyst.awaitPage("/console/account?id=ada", "step_up for ada, after a report"), "Cannot be lifted", "There is no audit log here")

	reference := s.hold(request("bo", 1))
	s.play("deny", fmt.Sprintf(`{"review":%q}`, reference))
	page := analyst.awaitPage("/console/account?id=bo", "step_up for bo, after a denied reset")
	testkit.Eventually(t, "the gate to say the same", func() bool { return stepUp("ada") && stepUp("bo") })
	_, denial, _ := strings.Cut(html.UnescapeString(page), "lift?command=")
	denial, _, _ = strings.Cut(denial, "&")
	s.play("lift", fmt.Sprintf(`{"command":%q}`, denial))
	analyst.awaitPage("/console/account?id=bo", "Nothing that the console can see")

	_, page = analyst.get("/console/search?q=bo")
	says(t, page, "waits for review")
	_, page = analyst.get("/console/search?q=nobody")
	says(t, page, "Only cases, held resets and what is in force were searched")
}
