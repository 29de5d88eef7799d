//go:build integration

package keycloak_test

import (
	"fmt"
	"net/http"
	"net/url"
	"os/exec"
	"slices"
	"strings"
	"testing"

	"github.com/tidwall/gjson"

	"github.com/resetguard/resetguard/internal/testkit"
	"github.com/resetguard/resetguard/internal/testkit/testpeer"
	"github.com/resetguard/resetguard/schemas"
)

// TestKeycloak is one timeline, since Keycloak is slow to start. Each visitor
// has a network of their own in 198.18.0.0/15, which is reserved for tests.
func TestKeycloak(t *testing.T) {
	s := startSite(t)
	for _, step := range []struct {
		name string
		run  func(*testing.T)
	}{
		{"the listener alone reports a reset", s.listenerAlone},
		{"the script guards the realm", func(t *testing.T) { s.setUp(t, "guard") }},
		{"an honest user resets a password", s.honestReset},
		{"the link works in another browser", s.anotherBrowser},
		{"a refusal looks like success", s.refusalLooksLikeSuccess},
		{"a revocation stops an open password form", s.revocationStopsPassword},
		{"a revocation stops an open form that enrols an OTP", s.revocationStopsEnrolment},
		{"a revocation stops an open form that removes an OTP", s.revocationStopsRemoval},
		{"a revocation stops an open form that changes the address", s.revocationStopsNewAddress},
		{"a need that arises under an open form can be met", s.lateNeed},
		{"a link that strays takes an OTP, and five wrong ones end it", s.strayNeedsOTP},
		{"a link that strays is traded for one new link, which works at once", s.strayAsksAgain},
		{"a GET neither asks again nor appeals", s.scannerTakesNoWay},
		{"an owner who lost the OTP appeals, and gets in once it is waived", s.lostOTP},
		{"an OTP does not stand in for a review", s.otpIsNoReview},
		{"at a raised level, an OTP lets in an owner on a new device and network", s.raisedWithOTP},
		{"at a raised level, an owner without an OTP is approved and gets in from any browser", s.raisedWithoutOTP},
		{"past the account's cap, an OTP lets the owner in", s.cappedWithOTP},
		{"each change of a verdict is mailed once", s.verdictsAreMailed},
		{"a verdict is mailed in the user's language", s.verdictInGerman},
		{"a wave is stopped", s.waveIsStopped},
		{"revoke_sessions ends a session", s.revokeSessions},
		{"staff sign on to the console", s.signOn},
		{"an outage follows the setting", s.outage},
		{"the listener alone reveals a wave", s.unguardedWave},
		{"Keycloak's own records show the campaign", s.replay},
	} {
		t.Run(step.name, step.run)
	}
}

func (s *site) listenerAlone(t *testing.T) {
	s.setUp(t, "listen")
	b := s.browser(t, "198.18.1.1")
	b.askForReset("observed")
	if b.logsIn("observed", "a wrong password") {
		t.Fatal("a wrong password was accepted")
	}
	b.open(s.mail.link(t, "observed")).setPassword(newPassword)
	sameVisitor(t, b, s.awaitEvents(t, "observed", "login.failed", "reset.requested", "reset.completed", "login.succeeded"))
}

// sameVisitor checks that events carry a browser's address, user agent and one device.
func sameVisitor(t *testing.T, b *browser, events []gjson.Result) {
	t.Helper()
	for _, e := range events {
		device := e.Get("device_hash").Str
		if device == "" || device != events[0].Get("device_hash").Str || e.Get("ip").Str != b.ip || e.Get("user_agent").Str != userAgent {
			t.Errorf("this does not describe the visitor at %s: %s", b.ip, e.Raw)
		}
	}
}

func (s *site) honestReset(t *testing.T) {
	b := s.browser(t, "198.18.2.1")
	b.askForReset("honest@example.com")
	link := s.mail.link(t, "honest")
	mistyped := b.open(link).submit(url.Values{"password-new": {"one"}, "password-confirm": {"another"}})
	if done := mistyped.setPassword(newPassword); !strings.HasPrefix(done.location, application) {
		t.Fatalf("the reset did not end at the application: %s", done.body)
	}
	sameVisitor(t, b, s.awaitEvents(t, "honest",
		"reset.requested", "token.issued", "token.consumed", "reset.completed", "login.succeeded"))
	s.browser(t, b.ip).open(link).shows(linkExpired)
	if !s.browser(t, b.ip).logsIn("honest", newPassword) {
		t.Error("the new password does not work")
	}
}

func (s *site) anotherBrowser(t *testing.T) {
	s.browser(t, "198.18.3.1").askForReset("two-browsers")
	link := s.mail.link(t, "two-browsers")
	s.browser(t, "198.18.4.1").open(link) // a mail scanner
	s.browser(t, "198.18.3.2").open(link).setPassword(newPassword)
	if !s.browser(t, "198.18.3.2").logsIn("two-browsers", newPassword) {
		t.Error("the new password does not work")
	}
}

func (s *site) refusalLooksLikeSuccess(t *testing.T) {
	b := s.browser(t, "198.18.5.1")
	form := b.forgotPage()
	granted := form.submit(url.Values{"username": {"repeated"}}).shows(mailSent).look("repeated")
	for i, name := range []string{"repeated", "nobody", strings.Repeat("é", 250)} {
		if got := s.browser(t, fmt.Sprintf("198.18.%d.1", 6+i)).askForReset(name).look(name); got != granted {
			t.Errorf("the page for %s differs:\n%s\nfrom:\n%s", name, got, granted)
		}
	}
	// Loading the first page again runs the mail step again, and so must ask again.
	again := testkit.Must(url.Parse(form.find(`<form[^>]* action="([^"]+)"`)))
	b.open(again.Path + "?client_id=app&tab_id=" + again.Query().Get("tab_id")).shows(mailSent)
	s.mail.link(t, "repeated")
	s.awaitEvents(t, "repeated", "reset.requested", "token.issued", "reset.requested", "reset.requested")
}

// bot is one of three devices, which keep their cookie, on one of several networks.
func (s *site) bot(t *testing.T, network, device int) *browser {
	b := s.browser(t, fmt.Sprintf("198.19.%d.1", network))
	b.cookies["RESETGUARD_DEVICE"] = fmt.Sprintf("%036d", device)
	return b
}

func (s *site) waveIsStopped(t *testing.T) {
	const early = 15 // within every static limit, which would let 25 through
	var bots []*browser
	for i := range waveSize {
		if i == early {
			testkit.Eventually(t, "the gate restricts the wave", func() bool {
				return s.guard.Metric(`resetguard_gate_commands_total{outcome="obeyed",type="restrict_source"`) >= 3
			})
		}
		bots = append(bots, s.bot(t, 100+i%5, i%3))
		bots[i].askForReset(fmt.Sprint("victim", i))
	}
	testkit.Eventually(t, "the campaign names the victims", func() bool {
		return inCampaigns(s.read(t, schemas.TopicFindings), schemas.ActionContain, "victim") >= early
	})
	mails := 0
	for i, b := range bots {
		victim := fmt.Sprint("victim", i)
		for _, link := range s.mail.sentTo(victim) {
			if mails++; i >= early {
				t.Errorf("%s was mailed after the wave was restricted", victim)
			}
			s.awaitEvents(t, victim, "reset.requested", "token.issued", "token.revoked")
			b.open(link).shows(linkExpired)
			s.browser(t, b.ip).open(link).shows(linkExpired)
		}
	}
	if t.Logf("%d of %d requests were mailed", mails, waveSize); mails == 0 {
		t.Error("no link was sent, so none was seen to be revoked")
	}
	b := s.browser(t, "198.18.15.1")
	b.askForReset("bystander")
	b.open(s.mail.link(t, "bystander")).shows(passwordForm)
}

func (s *site) revokeSessions(t *testing.T) {
	b, path := s.browser(t, "198.18.16.1"), "/shop/users/"+id("signed-in")
	if !b.logsIn("signed-in", oldPassword) || !strings.HasPrefix(b.loginPage().location, application) {
		t.Fatal("the browser has no session")
	}
	profile := func() string {
		return s.admin(t, http.MethodGet, path, nil).Get("{username,email,emailVerified,firstName,lastName,enabled,requiredActions}").Raw
	}
	before := profile()
	s.order(t, schemas.RevokeSessions, func(c *schemas.Command) { c.Accounts = []string{id("signed-in")} })
	// Keycloak's cache can still honour a session that its list no longer shows, so
	// leave the session alone until the logout has committed, and then ask the browser.
	testkit.Eventually(t, "the responder has logged the user out", func() bool {
		return len(s.admin(t, http.MethodGet, "/shop/admin-events?resourcePath=users/"+id("signed-in")+"/logout", nil).Array()) > 0
	})
	testkit.Eventually(t, "the browser must log in again", func() bool { return strings.Contains(b.loginPage().body, `name="password"`) })
	if sessions := s.admin(t, http.MethodGet, path+"/sessions", nil); len(sessions.Array()) != 0 {
		t.Errorf("sessions remain: %s", sessions.Raw)
	}
	if after := profile(); after != before || !strings.Contains(after, "signed-in@example.com") {
		t.Errorf("the profile went from %s to %s", before, after)
	}
}

func (s *site) outage(t *testing.T) {
	open, closed := s.browser(t, "198.18.17.1"), s.browser(t, "198.18.18.1")
	open.askForReset("before-outage")
	s.awaitEvents(t, "before-outage", "reset.requested", "token.issued")
	s.guard.Stop()
	open.open(s.mail.link(t, "before-outage")).shows(passwordForm)
	b := s.browser(t, "198.18.19.1")
	b.askForReset("fails-open")
	b.open(s.mail.link(t, "fails-open")).shows(passwordForm)
	s.startGuard(t)

	step := s.step(t, "resetguard-reset-email").Get("id").Str
	s.admin(t, http.MethodPost, "/shop/authentication/executions/"+step+"/config", object{"alias": "closed", "config": object{"when-unavailable": "refuse"}})
	closed.askForReset("before-closed")
	s.guard.Stop()
	closed.open(s.mail.link(t, "before-closed")).shows(linkExpired)
	if s.browser(t, "198.18.20.1").askForReset("fails-closed"); len(s.mail.sentTo("fails-closed")) != 0 {
		t.Error("a mail was sent without the gate")
	}
	s.startGuard(t)
	closed.open(s.mail.link(t, "before-closed")).shows(passwordForm)
	s.awaitEvents(t, "fails-open", "reset.requested")
	s.awaitEvents(t, "fails-closed", "reset.requested")

	// The listener sends in order, so by now it would have repeated the two unknown names.
	unknown := slices.DeleteFunc(s.read(t, schemas.TopicEvents), func(e gjson.Result) bool {
		return e.Get("account").Exists() || e.Get("type").Str == string(schemas.Canary)
	})
	if len(unknown) != 2 {
		t.Errorf("want two events without an account, got %v", unknown)
	}
}

func (s *site) unguardedWave(t *testing.T) {
	s.admin(t, http.MethodPut, "/shop", object{"resetCredentialsFlow": "reset credentials"})
	for i := range waveSize {
		victim := fmt.Sprint("unguarded", i)
		s.bot(t, 200+i%2, 10+i%3).askForReset(victim)
		s.mail.link(t, victim)
	}
	testkit.Eventually(t, "the campaign names every victim", func() bool {
		return inCampaigns(s.read(t, schemas.TopicFindings), schemas.ActionContain, "unguarded") == waveSize
	})
}

func (s *site) replay(t *testing.T) {
	for source, text := range map[string]string{"export": s.admin(t, http.MethodGet, "/shop/events?max=10000", nil).Raw, "log": s.log()} {
		replay := exec.Command(s.binary, "replay", "--output", "jsonl", "--data-dir", s.guard.Dir, save(t, text))
		var findings []gjson.Result
		for line := range strings.Lines(testpeer.Run(t, replay)) {
			findings = append(findings, gjson.Get(line, "value"))
		}
		// Keycloak records no devices, and addresses alone make a case for review.
		if named := inCampaigns(findings, schemas.ActionReview, "unguarded"); named != waveSize {
			t.Errorf("the %s shows a campaign against %d accounts, want %d", source, named, waveSize)
		}
	}
}
