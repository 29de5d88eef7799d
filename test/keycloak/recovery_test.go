//go:build integration

package keycloak_test

import (
	"fmt"
	"io"
	"net/http"
	"net/url"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/tidwall/gjson"

	"github.com/resetguard/resetguard/internal/testkit"
	"github.com/resetguard/resetguard/schemas"
)

// Subjects of mails.
const (
	resetMail     = "Reset password"
	approvedMail  = "Your password reset was approved"
	deniedMail    = "Your password reset was declined"
	withdrawnMail = "Your password reset needs another review"
)

const raisedDomain = "raised.example.com"

// obeyed publishes a command, and waits until the gate has read it.
func (s *site) obeyed(t *testing.T, kind schemas.CommandType, fill func(*schemas.Command)) {
	metric := `resetguard_gate_commands_total{outcome="obeyed",type="` + string(kind)
	before := s.guard.Metric(metric)
	s.order(t, kind, fill)
	testkit.Eventually(t, "the gate has "+string(kind), func() bool { return s.guard.Metric(metric) > before })
}

func (s *site) restrict(t *testing.T, user string, measure schemas.Measure) {
	s.obeyed(t, schemas.RestrictAccounts, func(c *schemas.Command) {
		c.Accounts, c.Measures = []string{id(user)}, []schemas.Measure{measure}
	})
}

// judge gives a verdict on a user's one hold.
func (s *site) judge(t *testing.T, user string, verdict schemas.CommandType, waiveFactor bool) {
	var reference string
	testkit.Eventually(t, user+" has a hold", func() bool {
		for _, e := range s.read(t, schemas.TopicEvents) {
			if e.Get("account").Str == id(user) && e.Get("review").Exists() {
				reference = e.Get("review").Str
			}
		}
		return reference != ""
	})
	s.obeyed(t, verdict, func(c *schemas.Command) { c.Review, c.WaiveFactor = reference, waiveFactor })
}

// awaitMails waits until a user has had exactly the mails with these subjects.
func (s *site) awaitMails(t *testing.T, user string, want ...string) {
	t.Helper()
	testkit.Eventually(t, fmt.Sprint(user, " has the mails ", want), func() bool { return len(s.mail.subjects(user)) >= len(want) })
	s.hasMails(t, user, want...)
}

func (s *site) hasMails(t *testing.T, user string, want ...string) {
	t.Helper()
	if got := s.mail.subjects(user); !slices.Equal(got, want) {
		t.Fatalf("%s has had the mails %q, want %q", user, got, want)
	}
}

func (s *site) lastLink(t *testing.T, user string, count int) string {
	t.Helper()
	links := s.mail.sentTo(user)
	if len(links) != count {
		t.Fatalf("%s has had %d links, want %d", user, len(links), count)
	}
	return links[count-1]
}

// finish sets the new password, and checks that the gate took that as the end of the reset.
func (s *site) finish(t *testing.T, user string, form page) {
	t.Helper()
	const consumed = `resetguard_gate_redemptions_total{outcome="consumed"`
	before := s.guard.Metric(consumed)
	form.setPassword(newPassword)
	if s.guard.Metric(consumed) != before+1 {
		t.Error("the gate did not redeem the token")
	}
	if p := s.browser(t, form.ip).logIn(user, newPassword); !strings.HasPrefix(p.location, application) {
		p.shows(otpForm) // which follows only the right password
	}
}

// stray asks for a reset, and opens its link in another browser on another network.
func (s *site) stray(t *testing.T, user string, network int) page {
	s.browser(t, fmt.Sprintf("198.18.%d.1", network)).askForReset(user)
	return s.browser(t, fmt.Sprintf("198.19.%d.1", network)).open(s.mail.link(t, user))
}

func (s *site) strayNeedsOTP(t *testing.T) {
	wrong := url.Values{"otp": {"wrong"}}
	s.finish(t, "traveller", s.stray(t, "traveller", 12).shows(otpForm).submit(wrong).passOTP().enrol())
	s.awaitEvents(t, "traveller", "reset.requested", "token.issued", "token.rejected", "reset.failed",
		"account.mfa_changed", "token.consumed", "reset.completed")

	p := s.stray(t, "guessed", 13)
	for range 5 {
		p = p.shows(otpForm).submit(wrong)
	}
	p.passOTP().shows(linkExpired)
}

func (s *site) strayAsksAgain(t *testing.T) {
	p := s.stray(t, "no-factor", 11)
	first := s.mail.link(t, "no-factor")
	// A second visit from this device, with a login of its own, so that its request reaches the gate.
	twin := s.browser(t, p.ip)
	twin.cookies["RESETGUARD_DEVICE"] = p.cookies["RESETGUARD_DEVICE"]
	repeat := twin.open(first)
	p.choose("ask_again").shows(mailSent)
	p.choose("ask_again").shows(mailSent) // a double click
	repeat.choose("ask_again").shows(mailSent)
	second := s.lastLink(t, "no-factor", 2)
	s.browser(t, "198.18.11.1").open(first).shows(linkExpired)
	s.finish(t, "no-factor", p.open(second))
}

func (s *site) scannerTakesNoWay(t *testing.T) {
	p := s.stray(t, "scanned", 24)
	for _, way := range []string{"ask_again", "appeal"} {
		p = p.open(p.wayTo(way) + "&resetguard-way=" + way).shows(otpForm)
	}
	s.hasMails(t, "scanned", resetMail)
	s.finish(t, "scanned", p.passOTP().enrol())
	s.awaitEvents(t, "scanned", "reset.requested", "token.issued", "account.mfa_changed", "token.consumed", "reset.completed")
}

func (s *site) lostOTP(t *testing.T) {
	s.restrict(t, "lost-phone", schemas.MeasureStepUp)
	s.askAndOpen(t, "lost-phone", "198.18.25.1").shows(otpForm).choose("appeal").shows(personLooks)
	s.judge(t, "lost-phone", schemas.ApproveReset, true)
	s.awaitMails(t, "lost-phone", resetMail, approvedMail)
	b := s.browser(t, "198.19.25.1")
	b.askForReset("lost-phone")
	s.finish(t, "lost-phone", b.open(s.lastLink(t, "lost-phone", 2)).enrol())
}

func (s *site) otpIsNoReview(t *testing.T) {
	p := s.stray(t, "watched", 26).shows(otpForm)
	s.restrict(t, "watched", schemas.MeasureReview)
	if p = p.passOTP(); strings.Contains(p.body, otpForm) {
		t.Error("a one-time password is asked for, though it cannot help")
	}
	p.choose("appeal").shows(personLooks)
}

func (s *site) lateNeed(t *testing.T) {
	form := s.askAndOpen(t, "late", "198.18.27.1").shows(enrolForm)
	s.restrict(t, "late", schemas.MeasureStepUp)
	s.finish(t, "late", form.enrol().passOTP().enrol())
}

func (s *site) callGate(t *testing.T, method, path, body string) gjson.Result {
	key := testkit.Must(os.ReadFile(filepath.Join(s.guard.Dir, "api-key")))
	request := testkit.Must(http.NewRequestWithContext(t.Context(), method, s.guard.URL+path, strings.NewReader(body)))
	request.Header.Set("Authorization", "Bearer "+strings.TrimSpace(string(key)))
	response, err := client.Do(request)
	if err != nil {
		t.Fatal(err)
	}
	defer response.Body.Close()
	answer := testkit.Must(io.ReadAll(response.Body))
	if response.StatusCode/100 != 2 {
		t.Fatalf("%s %s: %s: %s", method, path, response.Status, answer)
	}
	return gjson.ParseBytes(answer)
}

// raise gives a user a usual device and network, and a mail domain at a raised level.
// The level reaches the account through its profile, which shows that the gate has that too.
func (s *site) raise(t *testing.T, user, usualIP string) {
	address := user + "@" + raisedDomain
	s.admin(t, http.MethodPut, "/shop/users/"+id(user), object{"email": address, "firstName": "Test", "lastName": "Account"})
	s.callGate(t, http.MethodPost, "/v1/events", fmt.Sprintf(
		`{"id":%q,"type":"login.succeeded","time":%q,"account":%q,"email":%q,"ip":%q,"device":%q,"user_agent":%q}`,
		"login-"+user, time.Now().Format(time.RFC3339), id(user), address, usualIP, "laptop-"+user, userAgent))
	s.obeyed(t, schemas.SetProtectionLevel, func(c *schemas.Command) {
		c.Level, c.Cohort = schemas.LevelElevated, schemas.NewCohort(schemas.CohortDomain, raisedDomain)
	})
	testkit.Eventually(t, "the gate has the profile", func() bool {
		return s.callGate(t, http.MethodGet, "/v1/accounts/"+id(user)+"/protection", "").Get("level").Str == string(schemas.LevelElevated)
	})
}

func (s *site) raisedWithOTP(t *testing.T) {
	s.raise(t, "raised-otp", "198.18.28.1")
	s.finish(t, "raised-otp", s.askAndOpen(t, "raised-otp", "198.19.28.1").passOTP().enrol())
}

func (s *site) raisedWithoutOTP(t *testing.T) {
	s.raise(t, "raised", "198.18.29.1")
	s.browser(t, "198.19.29.1").askForReset("raised")
	s.hasMails(t, "raised")
	s.judge(t, "raised", schemas.ApproveReset, false)
	s.awaitMails(t, "raised", approvedMail)
	form := s.askAndOpen(t, "raised", "198.19.30.1")
	form.askForReset("raised") // the same page, and no second link
	s.finish(t, "raised", form)
	testkit.Eventually(t, "Keycloak has forgotten the hold", func() bool {
		return len(s.admin(t, http.MethodGet, "/shop/users?exact=true&username=raised&q=resetguard.held:true", nil).Array()) == 0
	})
	s.hasMails(t, "raised", approvedMail, resetMail)
}

func (s *site) cappedWithOTP(t *testing.T) {
	s.browser(t, "198.18.32.1").askForReset("capped") // a stranger uses up the account's mail
	owner := s.browser(t, "198.19.32.1")
	owner.askForReset("capped")
	s.finish(t, "capped", owner.open(s.lastLink(t, "capped", 2)).passOTP().enrol())
}

func (s *site) verdictsAreMailed(t *testing.T) {
	s.restrict(t, "held", schemas.MeasureReview)
	b := s.browser(t, "198.18.14.1")
	b.askForReset("held")
	s.judge(t, "held", schemas.DenyReset, false)
	s.awaitMails(t, "held", deniedMail)
	b.askForReset("held")
	s.judge(t, "held", schemas.ApproveReset, false)
	s.awaitMails(t, "held", deniedMail, approvedMail)
	s.restrict(t, "held", schemas.MeasureReview)
	s.awaitMails(t, "held", deniedMail, approvedMail, withdrawnMail)
}

func (s *site) verdictInGerman(t *testing.T) {
	s.admin(t, http.MethodPut, "/shop", object{"internationalizationEnabled": true, "supportedLocales": []string{"en", "de"}, "defaultLocale": "en"})
	defer s.admin(t, http.MethodPut, "/shop", object{"internationalizationEnabled": false})
	s.restrict(t, "german", schemas.MeasureReview)
	s.browser(t, "198.18.33.1").askForReset("german")
	s.judge(t, "german", schemas.ApproveReset, false)
	s.awaitMails(t, "german", "Das Zurücksetzen Ihres Passworts wurde genehmigt")
	if text := s.mail.lettersTo("german")[0].text; !strings.Contains(text, "Konto bei Shop geprüft und genehmigt") {
		t.Errorf("the mail says: %s", text)
	}
}
