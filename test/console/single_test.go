package console_test

import (
	"encoding/json"
	"fmt"
	"html"
	"net/url"
	"regexp"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/resetguard/resetguard/internal/infra/auth"
	"github.com/resetguard/resetguard/internal/operations/auditlog"
	"github.com/resetguard/resetguard/internal/recovery/gateclient"
	"github.com/resetguard/resetguard/internal/service"
	"github.com/resetguard/resetguard/internal/testkit"
	"github.com/resetguard/resetguard/schemas"
)

// TestPlaybooksOnOneThing shares one service, and so its parts run in order.
func TestPlaybooksOnOneThing(t *testing.T) {
	shared := start(t, func(s *service.Settings) { s.Console.AllowNetworks = []string{"192.0.2.0/24"} })
	for _, part := range []struct {
		name string
		run  func(*site)
	}{
		{"a surge is expected until it is lifted", expectsASurge},
		{"a source is blocked, trusted and let go", blocksAndTrusts},
		{"accounts are restricted and signed out", restrictsAndSignsOut},
		{"a wrong value keeps the form and names the mend", keepsTheForm},
		{"a page runs what it showed, once", runsWhatItShowed},
	} {
		t.Run(part.name, func(t *testing.T) {
			s := *shared
			s.T = t
			part.run(&s)
			s.play("stand-down", `{}`)
		})
	}
}

// order runs a playbook that gives one command, and returns its id.
func (s *site) order(name, body string) string {
	s.Helper()
	var answer struct {
		State string
		IDs   []string `json:"command_ids"`
	}
	_, text := s.api(auth.Analyst, "/v1/playbooks/"+name, body)
	if json.Unmarshal([]byte(text), &answer) != nil || answer.State != "ordered" || len(answer.IDs) != 1 {
		s.Fatalf("%s: %s", name, text)
	}
	testkit.FitsSchema(s, "operations.openapi.yaml#/components/schemas/Plan", []byte(text))
	return answer.IDs[0]
}

func (s *site) liftOrder(id string) { s.order("lift", fmt.Sprintf(`{"command":%q}`, id)) }

func (s *site) ordersInForce() []schemas.Command {
	var situation struct {
		InForce []schemas.Command `json:"in_force"`
	}
	_, text := s.api(auth.Viewer, "/v1/situation", "")
	testkit.FitsSchema(s, "operations.openapi.yaml#/components/schemas/Situation", []byte(text))
	testkit.Check(json.Unmarshal([]byte(text), &situation))
	return situation.InForce
}

// sendRequests sends a platform's events for accounts of their own. With an address they share it and two devices, and otherwise nothing.
func (s *site) sendRequests(name string, count int, ip string, at func(i int) time.Time) {
	s.Helper()
	var lines strings.Builder
	for i := range count {
		from, device := ip, fmt.Sprint(name, i%2)
		if from == "" {
			from, device = fmt.Sprintf("%d.%d.%d.7", 11+i%100, i/100+len(name)*10, i%250), fmt.Sprint(name, i)
		}
		fmt.Fprintf(&lines, `{"id":"%s-%d","type":"reset.requested","time":%q,"account":"%[1]s-%[2]d","ip":%[4]q,"device":%[5]q}`+"\n",
			name, i, at(i).Format(time.RFC3339Nano), from, device)
	}
	if status, answer := s.api(auth.Admin, "/v1/events", lines.String()); status != 202 {
		s.Fatal(status, answer)
	}
}

func justNow(int) time.Time { return time.Now() }

// awaitCampaign waits until the detector has read all that was sent before a campaign of that name, and returns its id.
func (s *site) awaitCampaign(name, ip string) (id string) {
	s.Helper()
	s.sendRequests(name, 100, ip, justNow)
	s.awaitEntry("the campaign "+name, auditlog.Query{Kind: auditlog.KindFinding, Account: name + "-99"}, func(e *auditlog.Entry) bool {
		id = e.Finding.ID
		return e.Finding.Type == schemas.FindingCampaign
	})
	return id
}

func (s *site) logged(q auditlog.Query, matches func(*auditlog.Entry) bool) (found bool) {
	testkit.Check(auditlog.Search(auditlog.Dir(s.dir), q, func(e *auditlog.Entry) error { found = found || matches(e); return nil }))
	return found
}

func expectsASurge(s *site) {
	began := time.Now().Add(-4 * time.Hour)
	s.sendRequests("usual", 78, "", func(i int) time.Time { return began.Add(time.Duration(i) * 3 * time.Minute) })
	id := s.order("expect-surge", `{"for":"2 days"}`)
	s.sendRequests("announced", 60, "", justNow)
	s.awaitCampaign("within", "198.18.1.1")
	findings, isSpike := auditlog.Query{Kind: auditlog.KindFinding}, func(e *auditlog.Entry) bool { return e.Finding.Type == schemas.FindingSpike }
	if s.logged(findings, isSpike) {
		s.Error("the surge was reported as a spike")
	}
	s.liftOrder(id)
	s.sendRequests("unannounced", 60, "", justNow)
	s.awaitEntry("a spike", findings, isSpike)
}

func blocksAndTrusts(s *site) {
	n := 0
	from := func(ip string) *gateclient.Answer {
		n++
		r := request(fmt.Sprint("visitor", n), n)
		r.IP = ip
		return s.ask(r)
	}
	denied := func(ip string) bool { return from(ip).Decision == schemas.DecisionDeny }
	block := s.order("block-source", `{"source":"203.0.113.0/24","for":"1w"}`)
	testkit.Eventually(s, "the block", func() bool { return denied("203.0.113.9") })
	trust := s.order("trust-source", `{"source":"203.0.113.9"}`)
	testkit.Eventually(s, "the later trust", func() bool { return !denied("203.0.113.9") })
	for range 60 {
		if answer := from("203.0.113.9"); answer.Token == "" && (slices.Contains(answer.Reasons, "network_limit") || answer.Decision == schemas.DecisionDeny) {
			s.Fatalf("a trusted address got %+v", answer)
		}
	}
	if !denied("203.0.113.10") {
		s.Error("its neighbour is no longer blocked")
	}
	s.liftOrder(trust)
	testkit.Eventually(s, "the block again", func() bool { return denied("203.0.113.9") })
	s.liftOrder(block)
	testkit.Eventually(s, "the end of the block", func() bool { return !denied("203.0.113.9") })

	trust = s.order("trust-source", `{"source":"198.19.2.0/24"}`)
	s.sendRequests("desk", 100, "198.19.2.2", justNow)
	s.awaitCampaign("other", "198.20.3.3")
	if s.logged(auditlog.Query{Kind: auditlog.KindFinding, Account: "desk-99"}, func(*auditlog.Entry) bool { return true }) {
		s.Error("the trusted network joined a campaign")
	}
	s.liftOrder(trust)
	s.awaitCampaign("untrusted", "198.19.2.2")

	for source, want := range map[string]string{
		"192.0.2.7": "will do nothing", "192.0.0.0/22": "will not reach", "44.0.0.0/9": "very wide", "@GMail.com": "big mail provider",
		"10.1.1.1": "your own proxy", "2001:db8::1": "2001:db8::/64", "device 0123": "from device 0123", strings.Repeat("aB", 16): "from device abab",
	} {
		if p := s.play("block-source", fmt.Sprintf(`{"source":%q,"dry_run":true}`, source)); !strings.Contains(fmt.Sprint(p.Effects), want) {
			s.Errorf("%s: want %q in %q", source, want, p.Effects)
		}
	}
}

func restrictsAndSignsOut(s *site) {
	measures := func() []schemas.Measure { return testkit.Must(s.gate.Protection(s.Context(), "usual-1")).Measures }
	id := s.order("restrict-account", `{"accounts":["usual-1","cn=bob,dc=example"]}`)
	testkit.Eventually(s, "the restriction", func() bool { return len(measures()) == 2 })
	if answer := s.ask(request("usual-1", 1)); answer.Decision != schemas.DecisionReview {
		s.Errorf("a restricted account got %+v", answer)
	}
	s.liftOrder(id)
	s.order("restrict-account", `{"accounts":"usual-1","measures":"freeze_outbound"}`)
	testkit.Eventually(s, "the other measure alone", func() bool { return slices.Equal(measures(), []schemas.Measure{schemas.MeasureFreezeOutbound}) })

	if said := fmt.Sprint(s.play("sign-out", `{"accounts":["usual-2","usaul-3"],"dry_run":true}`).Effects); !strings.Contains(said, `no event of "usaul-3"`) || strings.Contains(said, `"usual-2"`) {
		s.Error("only the mistyped id should be warned of:", said)
	}
	finding := s.awaitCampaign("case", "198.21.4.4")
	body := fmt.Sprintf(`{"finding":%q,"stage":"asked"`, finding)
	testkit.Eventually(s, "the case's accounts", func() bool {
		_, text := s.api(auth.Analyst, "/v1/playbooks/sign-out", body+`,"dry_run":true}`)
		return strings.Contains(text, `"case-99"`)
	})
	id = s.order("sign-out", body+"}")
	s.awaitEntry("the sign-out", auditlog.Query{Kind: auditlog.KindCommand, Finding: finding}, func(e *auditlog.Entry) bool {
		return e.Command.ID == id && e.Command.Type == schemas.RevokeSessions && slices.Contains(e.Command.Accounts, "case-99")
	})
	for _, body := range []string{`{"accounts":[1]}`, `{"accounts":null}`, `{"accounts":"a","for":"1h"}`, `{"stage":["asked"]}`} {
		if status, answer := s.api(auth.Analyst, "/v1/playbooks/sign-out", body); status != 400 {
			s.Errorf("%s got %d: %s", body, status, answer)
		}
	}
}

func keepsTheForm(s *site) {
	admin := s.signIn(auth.Admin)
	for _, c := range [][4]string{
		{"safe-mode", "cohort", "country:Brasil", "country:BR (Brazil)"}, {"throttle", "cohort", "Germany", "write country:DE"},
		{"throttle", "cohort", "domain:example,com", "such as example.com"}, {"throttle", "cohort", "key:nope", "the active one is key:"},
		{"throttle", "for", "a while", "2 days"}, {"throttle", "for", "5w", "30 days"}, {"leaked-template", "since", "yesterday", "90m"},
		{"block-source", "source", "0.0.0.0/0", "at most a /8"}, {"trust-source", "source", "::ffff:0:0/96", "at most a /8"},
		{"block-source", "source", "203.0.113.300", "203.0.113.0/24"}, {"block-source", "source", "ann@example.com", "restrict-account"},
		{"block-source", "source", "0123456789abcdef", "not a whole device hash"},
		{"block-source", "source", "co.uk", "example.co.uk"}, {"isolate", "finding", "nope", "no such campaign"}, {"sign-out", "stage", "asked", "a finding with a stage"},
	} {
		form := url.Values{c[1]: {c[2]}, "token": {admin.token()}}
		status, page := admin.get("/console/playbooks/" + c[0] + "?" + form.Encode())
		posted, again := admin.post("/console/playbooks/"+c[0], form)
		for _, page := range []string{html.UnescapeString(page), html.UnescapeString(again)} {
			if status != 422 || posted != 422 || !strings.Contains(page, fmt.Sprintf(`<input name=%q value=%q`, c[1], c[2])) || !strings.Contains(page, c[3]) {
				s.Errorf("%q: %d, %d\n%s", c, status, posted, page)
			}
		}
	}
	s.order("safe-mode", `{"cohort":"country:UK","for":"1d"}`)
	if !slices.ContainsFunc(s.ordersInForce(), func(c schemas.Command) bool {
		return c.Cohort == "country:GB" && c.ExpiresAt.Sub(c.Time) == 24*time.Hour
	}) {
		s.Errorf("in force: %+v", s.ordersInForce())
	}
}

// runForm returns where a dry run's form goes, and what it sends.
func (p person) runForm(path string) (action string, form url.Values) {
	_, page := p.get(path)
	match := regexp.MustCompile(`(?s)<form class="fields run" method="post" action="([^"]*)">(.*?)</form>`).FindStringSubmatch(page)
	if match == nil {
		p.Fatal(page)
	}
	form = url.Values{}
	for _, input := range regexp.MustCompile(`name="(\w+)" value="([^"]*)"`).FindAllStringSubmatch(match[2], -1) {
		form.Set(input[1], html.UnescapeString(input[2]))
	}
	return html.UnescapeString(match[1]), form
}

func runsWhatItShowed(s *site) {
	analyst, accounts := s.signIn(auth.Analyst), url.Values{}
	for i := range 1200 {
		accounts.Add("accounts", fmt.Sprintf("an-account-of-many-%04d", i))
	}
	path := "/console/playbooks/restrict-account?" + accounts.Encode()
	if _, page := analyst.get(path + "&touched-page=12"); !strings.Contains(page, ">an-account-of-many-1199<") || strings.Contains(page, ">an-account-of-many-1099<") {
		s.Error("the last page of accounts is wrong")
	}
	if _, csv := analyst.get(path + "&export=touched"); strings.Count(csv, "\n") != 1201 {
		s.Errorf("the export: %.200s", csv)
	}
	action, form := analyst.runForm(path)
	_, first := analyst.post(action, form)
	_, second := analyst.post(action, form)
	mine := slices.DeleteFunc(s.ordersInForce(), func(c schemas.Command) bool { return c.Type != schemas.RestrictAccounts })
	if len(mine) != 3 || !strings.Contains(first, "Ordered. Restricts 1200 accounts") || !strings.Contains(first, `href="/console/commands/`+mine[0].ID) || !strings.Contains(second, "Ordered once") {
		s.Fatalf("%d commands after two clicks:\n%s\n%s", len(mine), first, second)
	}

	action, form = analyst.runForm("/console/playbooks/stand-down")
	later := s.order("block-source", `{"source":"evil.example"}`)
	_, page := analyst.post(action, form)
	mine = slices.DeleteFunc(s.ordersInForce(), func(c schemas.Command) bool { return c.Operator == "" })
	if !strings.Contains(page, "as the dry run showed it") || !slices.ContainsFunc(mine, func(c schemas.Command) bool { return c.ID == later }) {
		s.Errorf("a block given after the dry run was lifted: %+v\n%s", mine, page)
	}

	action, form = analyst.runForm("/console/playbooks/block-source?source=198.51.100.1")
	form.Set("source", "198.51.100.0/24")
	if status, page := analyst.post(action, form); status != 409 || !strings.Contains(page, "from network 198.51.100.0/24 is denied") {
		s.Errorf("another plan than the one shown: %d\n%s", status, page)
	}
}
