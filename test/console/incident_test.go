//go:build integration

package console_test

import (
	"encoding/csv"
	"fmt"
	"io"
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/chromedp/chromedp"
	"github.com/chromedp/chromedp/kb"
	"github.com/tidwall/gjson"

	"github.com/resetguard/resetguard/actions"
	"github.com/resetguard/resetguard/internal/infra/auth"
	"github.com/resetguard/resetguard/internal/operations/auditlog"
	"github.com/resetguard/resetguard/internal/role/responder"
	"github.com/resetguard/resetguard/internal/service"
	"github.com/resetguard/resetguard/internal/testkit"
	"github.com/resetguard/resetguard/internal/testkit/testpeer"
	"github.com/resetguard/resetguard/schemas"
)

// outside stands in for an identity platform, which refuses every call until it is mended, and for a SOC.
type outside struct {
	mu        sync.Mutex
	mended    bool
	signedOut []string
	alerts    []gjson.Result
}

func (o *outside) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	body := gjson.ParseBytes(testkit.Must(io.ReadAll(r.Body)))
	o.mu.Lock()
	defer o.mu.Unlock()
	switch {
	case r.URL.Path == "/soc":
		o.alerts = append(o.alerts, body)
	case !o.mended:
		w.WriteHeader(http.StatusForbidden)
	default:
		for _, account := range body.Get("accounts").Array() {
			o.signedOut = append(o.signedOut, account.Str)
		}
	}
}

// alert waits for one that holds all the phrases.
func (o *outside) alert(t *testing.T, phrases ...string) (found gjson.Result) {
	t.Helper()
	testkit.Eventually(t, fmt.Sprint("an alert with ", phrases), func() bool {
		o.mu.Lock()
		defer o.mu.Unlock()
		at := slices.IndexFunc(o.alerts, func(a gjson.Result) bool {
			return !slices.ContainsFunc(phrases, func(phrase string) bool { return !strings.Contains(a.Raw, phrase) })
		})
		if at >= 0 {
			found = o.alerts[at]
		}
		return at >= 0
	})
	return found
}

// wave has strangers on a few addresses and devices ask for forty accounts. They finish the resets of the first three.
func (s *site) wave(name string) {
	var logins, requests, finishes []map[string]any
	began := time.Now().Add(-time.Minute)
	for i := range 40 {
		event := func(kind schemas.EventType, at time.Time, ip, device string) map[string]any {
			return map[string]any{"id": fmt.Sprint(name, kind, i), "type": kind, "time": at, "account": fmt.Sprint(name, i), "ip": ip, "device": device}
		}
		bot := func(kind schemas.EventType, at time.Time) map[string]any {
			e := event(kind, at, fmt.Sprintf("198.18.%d.7", i%4), fmt.Sprint(name, "bot", i%3))
			if kind != schemas.ResetRequested {
				e["jti"], e["key_id"] = fmt.Sprint(name, "token", i), "k1"
			}
			return e
		}
		logins = append(logins, event(schemas.LoginSucceeded, began, fmt.Sprintf("20.1.%d.1", i), fmt.Sprint(name, "own", i)))
		requests = append(requests, bot(schemas.ResetRequested, time.Now()), bot(schemas.TokenIssued, time.Now()))
		if i < 3 {
			finishes = append(finishes, bot(schemas.TokenConsumed, time.Now().Add(2*time.Second)))
		}
	}
	testkit.Succeed(s, s.gate.SendEvents(s.Context(), slices.Concat(logins, requests, finishes)))
}

// labelled clicks the link or button in main that starts with the text.
func labelled(text string) chromedp.Action[chromedp.Void] {
	return chromedp.Evaluate[chromedp.Void](fmt.Sprintf(`[...document.querySelectorAll("main a, main button")].find(e => e.innerText.startsWith(%q)).click()`, text))
}

// awaits loads the open page again until it has the phrases, and none of those that start with "!".
func (b tab) awaits(name string, phrases ...string) {
	b.Helper()
	var page string
	if !testkit.Await(func() bool {
		page = b.visit(name, chromedp.Reload())
		return !slices.ContainsFunc(phrases, func(phrase string) bool {
			text, absent := strings.CutPrefix(phrase, "!")
			return strings.Contains(page, text) == absent
		})
	}) {
		b.Fatalf("%s does not fit %q:\n%s", name, phrases, page)
	}
}

func TestAnAnalystWorksAnIncidentFromAlertToClose(t *testing.T) {
	world := &outside{}
	server := httptest.NewServer(world)
	t.Cleanup(server.Close)
	secret := filepath.Join(t.TempDir(), "secret")
	testkit.Check(os.WriteFile(secret, []byte("whsec_"+strings.Repeat("c2VjcmV0", 4)), 0o600))
	s := start(t, func(all *service.Settings) {
		all.HTTP.Listen = testpeer.FreeAddr()
		all.Responder.PublicURL, all.Responder.AlertInterval = "http://"+all.HTTP.Listen, time.Second
		all.Responder.Outputs = []responder.Output{{Target: responder.Target{Name: "soc", Type: "webhook", URL: server.URL + "/soc", SecretFile: secret}}}
		all.Responder.Connectors = []responder.Connector{{
			Target: responder.Target{Name: "platform", Type: "webhook", URL: server.URL + "/platform", SecretFile: secret},
			Live:   true, Commands: []schemas.CommandType{schemas.RevokeSessions},
		}}
		all.Detector.Engine.Playbooks = []actions.Playbook{{Name: "stolen-reset"}} // signing out is left to the analyst
	})
	const victim = "=victim-" // a spreadsheet would run it
	s.wave(victim)
	var class []map[string]any
	for i := range 30 {
		class = append(class, map[string]any{"id": fmt.Sprint("class", i), "type": schemas.ResetRequested, "time": time.Now(), "account": fmt.Sprint("pupil-", i), "ip": "203.0.113.7"})
	}
	testkit.Succeed(t, s.gate.SendEvents(t.Context(), class))
	s.hold(request(victim+"9", 1))
	campaign := world.alert(t, "198.18.", `"campaign"`).Get("finding_info")
	falseAlarm := world.alert(t, "203.0.113.", `"campaign"`).Get("finding_info.src_url").Str
	if falseAlarm == campaign.Get("src_url").Str {
		t.Fatal("the class was taken for a part of the botnet")
	}

	b := tab{t, testpeer.Browser(t)}
	b.visit("sign-in", chromedp.Navigate(campaign.Get("src_url").Str))
	b.inspect("sign-in")
	b.visit("case", chromedp.SendKeys(chromedp.CSS("[name=key]"), keyOf(auth.Analyst)+kb.Enter))
	b.awaits("case", campaign.Get("uid").Str, "Takeovers with no confirmed sign-out: 3")
	b.visit("assigned", labelled("Assign"))

	// The alert's link was one click, and this is the second.
	b.visit("takeovers", click(`.funnel a[href$="taken_over"]`))
	exported := testkit.Must(chromedp.Run(b.ctx, chromedp.Evaluate[string](
		`fetch([...document.querySelectorAll("a")].find(a => a.innerText === "Export CSV").href).then(r => r.text())`, chromedp.EvalAwaitPromise)))
	var accounts []string
	for _, row := range testkit.Must(csv.NewReader(strings.NewReader(exported)).ReadAll()) {
		accounts = append(accounts, row[0])
	}
	testkit.Equal(t, accounts, "[account '=victim-0 '=victim-1 '=victim-2]")

	b.visit("sign-out", labelled("Sign"))
	b.visit("signing-out", labelled("Run it"))
	command := b.script(`document.querySelector('[role=status] a').getAttribute("href")`)
	b.awaits("sign-out-failing", "failing", "HTTP 403", "!done")
	world.alert(t, "revoke_sessions", "HTTP 403")
	b.visit("case", chromedp.Navigate(campaign.Get("src_url").Str))
	b.awaits("case-failing", "Orders that are failing", "no confirmed sign-out: 3", "Sign out 3 accounts\tfailing", "Revoke 40 tokens\tno carrier")

	for _, path := range []string{command, "/console/containment"} {
		b.visit("failing", chromedp.Navigate(s.url+path))
		b.inspect("failing-" + strings.Split(path, "/")[2])
	}
	world.mu.Lock()
	world.mended = true
	world.mu.Unlock()

	// Until the connector tries again, there is time for every other kind of page.
	kinds := b.inspectAll(s.url, "/console", "/console/search?q=nothing", "/console/playbooks/throttle?cohort=country:Atlantis")
	for _, kind := range []string{
		"findings", "findings/campaign", "findings/campaign/accounts", "review", "containment", "commands/cmd", "account", "source", "playbooks", "playbooks/sign-out",
	} {
		if !slices.Contains(kinds, "/console/"+kind) {
			t.Errorf("no link leads to %s, of %v", kind, kinds)
		}
	}

	b.visit("case", chromedp.Navigate(campaign.Get("src_url").Str))
	b.awaits("case-signed-out", "Sign out 3 accounts\tdone", "!no confirmed sign-out", "!failing")
	world.mu.Lock()
	testkit.Equal(t, slices.Sorted(slices.Values(world.signedOut)), "[=victim-0 =victim-1 =victim-2]")
	world.mu.Unlock()
	b.visit("noted", chromedp.SendKeys(chromedp.CSS("[name=note]"), "Owners <b>called</b>"+kb.Enter))
	b.visit("close", labelled("Close"))
	b.visit("closed", labelled("Run it"))
	b.awaits("closed", "the-analyst closed this case", "Owners <b>called</b>", "assigned to the-analyst")
	world.alert(t, campaign.Get("uid").Str, `"activity_name":"Close"`)
	s.awaitEntry("the closing", auditlog.Query{Finding: campaign.Get("uid").Str}, func(e *auditlog.Entry) bool {
		return e.Activity != nil && e.Activity.Action == "close" && e.Activity.Actor == "the-analyst"
	})

	restricted := func() bool {
		r := request("visitor-"+time.Now().String(), 2)
		r.IP = "203.0.113.7"
		return slices.Contains(s.ask(r).Reasons, "restricted_source")
	}
	testkit.Equal(t, restricted(), true)
	b.visit("false-alarm", chromedp.Navigate(falseAlarm))
	b.visit("false-positive", labelled("False positive"))
	b.visit("lifted", labelled("Run it"))
	testkit.Eventually(t, "the gate to obey the lift", func() bool { return !restricted() })
}
