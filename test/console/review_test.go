package console_test

import (
	"encoding/json"
	"fmt"
	"html"
	"net/url"
	"regexp"
	"strings"
	"testing"
	"time"

	"github.com/twmb/franz-go/pkg/kgo"

	"github.com/resetguard/resetguard/internal/infra/auth"
	"github.com/resetguard/resetguard/internal/infra/kafka"
	"github.com/resetguard/resetguard/internal/operations/auditlog"
	"github.com/resetguard/resetguard/internal/operations/operator"
	"github.com/resetguard/resetguard/internal/recovery/gateclient"
	"github.com/resetguard/resetguard/internal/service"
	"github.com/resetguard/resetguard/internal/testkit"
	"github.com/resetguard/resetguard/schemas"
)

// says checks that the text has each phrase, and lacks those that start with "!".
func says(t *testing.T, text string, phrases ...string) {
	t.Helper()
	for _, phrase := range phrases {
		if words, absent := strings.CutPrefix(phrase, "!"); strings.Contains(html.UnescapeString(text), words) == absent {
			t.Errorf("want %q in:\n%s", phrase, text)
		}
	}
}

// row returns an account's row of the review page.
func (p person) row(account string) string {
	_, page := p.get("/console/review")
	for row := range strings.SplitSeq(page, "<tr>") {
		if strings.Contains(row, ">"+account+"</a>") {
			return row
		}
	}
	return ""
}

func (s *site) judge(verdict, review string) string {
	s.Helper()
	return strings.Join(s.play(verdict, fmt.Sprintf(`{"review":%q,"reason":"called the owner"}`, review)).Effects, " ")
}

// awaitStatus waits for the gate's word on a hold.
func (s *site) awaitStatus(review, status string) {
	s.Helper()
	testkit.Eventually(s.T, "the hold to be "+status, func() bool { return testkit.Must(s.gate.Review(s.Context(), review)).Status == status })
}

func (s *site) redeem(r gateclient.Request, a *gateclient.Answer) (code string) {
	_, err := s.gate.Redeem(s.Context(), gateclient.Redemption{Visitor: r.Visitor, Token: a.Token, Code: a.Code}, "")
	if code = gateclient.Code(err); code == "" {
		testkit.Succeed(s, err)
	}
	return code
}

func TestTheQueueSaysWhyEachResetIsHeldAndWhatAVerdictWaives(t *testing.T) {
	s := start(t, func(s *service.Settings) { s.Roles = []string{"console"} })
	holds := map[string]*schemas.Hold{
		"release-1": nil,
		"treasurer": {Causes: []schemas.Cause{schemas.CauseLimit, schemas.CauseFactorFailed}, Factors: []string{"identity"}, HighValue: true},
		"later":     {Causes: []schemas.Cause{"<i>new</i>"}},
	}
	for _, cause := range schemas.Causes() {
		holds[string(cause)] = &schemas.Hold{Causes: []schemas.Cause{cause}}
	}
	client := testkit.Must(kgo.NewClient(kgo.SeedBrokers(service.KnownBrokers(s.dir)...), kgo.ProducerLinger(0)))
	defer client.Close()
	for name, hold := range holds {
		testkit.Check(kafka.Produce(t.Context(), client, &kgo.Record{Topic: "resetguard." + schemas.TopicEvents, Value: testkit.Must(json.Marshal(schemas.Event{
			ID: name, Type: schemas.ResetRequested, Time: time.Now(), Account: name, Decision: schemas.DecisionReview, Reasons: []string{"account_limit"}, Review: name, Hold: hold,
		}))}))
	}
	analyst := s.signIn(auth.Analyst)
	for name := range holds {
		testkit.Eventually(t, name, func() bool { return analyst.row(name) != "" })
	}
	for _, cause := range schemas.Causes() {
		says(t, analyst.row(string(cause)), "<li>"+operator.Explain(cause), "!<li>"+string(cause)+"<")
	}
	says(t, analyst.row("treasurer"), "high value", "Factors: identity", "a check of a second factor failed", "Waive factor…")
	says(t, analyst.row("release-1"), "account limit", "Factors: not recorded", "Waive factor…")
	says(t, analyst.row("no_factor"), "!high value", "!Waive factor…")
	says(t, analyst.row("take_back"), "Take-back.", "!thief", "!formaction")
	says(t, analyst.row("altered"), "May be the thief.", "!Take-back", "!formaction")
	testkit.Equal(t, strings.Contains(analyst.row("later"), "&lt;i&gt;new"), true)

	says(t, s.judge("approve", "treasurer"), "(identity) is still asked for", "Causes waived: the account has had all the reset mail it may.", "high value")
	says(t, s.judge("waive-factor", "treasurer"), "(identity) is waived", "a check of a second factor failed", "replaces the verdict: approved, by the-admin")
	says(t, s.judge("approve", "no_factor"), "link and its code alone", "!still asked")
	says(t, s.judge("false-positive", "release-1"), "still asked for", "did not record its causes")
	says(t, s.judge("deny", "altered"), "whole account is under step-up")
	for body, want := range map[string]string{`{"review":"factor_lost","reason":" "}`: "needs a reason", `{"review":"no_factor","reason":"x"}`: "no second factor to waive"} {
		status, answer := s.api(auth.Analyst, "/v1/playbooks/waive-factor", body)
		says(t, fmt.Sprint(status, answer), "422", want)
	}
	says(t, analyst.row("factor_lost"), "!Lift…")
	_, page := analyst.get("/console/playbooks/waive-factor?review=factor_lost")
	says(t, page, `maxlength="200" required`)
	analyst.post("/console/playbooks/waive-factor", url.Values{"token": {analyst.token()}, "review": {"factor_lost"}, "reason": {"seen in person"}})
	says(t, analyst.row("factor_lost"), "factor waived", "Lift…", "Deny…")
	says(t, s.signIn(auth.Viewer).row("factor_lost"), "factor waived", "!Lift…")
}

func TestTheConsoleAndTheGateAgreeOnAHold(t *testing.T) {
	s := start(t, func(s *service.Settings) { s.Roles = []string{"gate", "console", "audit"} })
	analyst, r := s.signIn(auth.Analyst), request("ann", 1)
	first := s.ask(r)
	r.Review = s.hold(r)
	says(t, analyst.row("ann"), "asked for a review", "Factors: totp")
	s.awaitEntry("the hold", auditlog.Query{Account: "ann"}, func(e *auditlog.Entry) bool {
		return e.Event != nil && e.Event.Hold != nil && len(e.Event.Hold.Causes) > 0 && fmt.Sprint(e.Event.Hold.Factors) == "[totp]"
	})

	s.judge("deny", r.Review)
	s.awaitStatus(r.Review, "denied")
	testkit.Equal(t, s.redeem(r, first), "step_up_required")
	s.judge("approve", r.Review)
	s.awaitStatus(r.Review, "approved")
	lift := regexp.MustCompile(`lift\?command=([\w-]+)`).FindStringSubmatch(analyst.row("ann"))[1]
	_, page := analyst.post("/console/playbooks/lift", url.Values{"token": {analyst.token()}, "command": {lift}})
	says(t, page, "This verdict then stands: denied")
	s.awaitStatus(r.Review, "denied")
	_, text := s.api(auth.Viewer, "/v1/situation", "")
	testkit.FitsSchema(t, "operations.openapi.yaml#/components/schemas/Situation", []byte(text))
	says(t, text, `"verdict":"denied"`, `"held":[]`)
	says(t, s.judge("lift", r.Review), "waits again")
	s.awaitStatus(r.Review, "pending")
	says(t, analyst.row("ann"), ">Approve<")

	s.judge("approve", r.Review)
	s.awaitStatus(r.Review, "approved")
	testkit.Check(s.gate.Report(t.Context(), first.Report))
	testkit.Eventually(t, "the report to show", func() bool { return strings.Contains(analyst.row("ann"), "approval withdrawn") })
	testkit.Equal(t, s.ask(r).Token, "")

	// A thief finishes a reset and changes the address. Then both claim the account.
	owner, thief := request("cy", 5), request("cy", 6)
	thief.Device, thief.Email, thief.Fingerprint = "thief", "cy@example.com", "before"
	stolen := s.ask(thief)
	testkit.Equal(t, s.redeem(thief, stolen), "")
	testkit.Check(s.gate.Report(t.Context(), stolen.Report))
	owner.Email, owner.Fingerprint, owner.Report = thief.Email, "after", stolen.Report
	thief.Email, thief.Fingerprint = "thief@example.net", "after"
	says(t, s.judge("approve", s.hold(owner)), "This is a take-back", "!thief")
	says(t, s.judge("approve", s.hold(thief)), "may be the thief", "!take-back")

	s.play("safe-mode", `{}`)
	s.awaitLevel(schemas.LevelHigh)
	for i, c := range []struct{ verdict, redeemed string }{{"approve", "step_up_required"}, {"waive-factor", ""}} {
		r = request(c.verdict, 2+i)
		r.Review = s.hold(r)
		s.judge(c.verdict, r.Review)
		s.awaitStatus(r.Review, "approved")
		testkit.Equal(t, s.redeem(r, s.ask(r)), c.redeemed)
	}
	testkit.Eventually(t, "the token to show", func() bool { return strings.Contains(analyst.row(r.Account), "Its token was issued") })
	says(t, s.judge("lift", r.Review), "the hold is over")
	testkit.Equal(t, analyst.row(r.Account), "")

	r = request("bob", 4)
	r.Review = s.hold(r)
	s.judge("waive-factor", r.Review)
	s.play("email-off", `{}`)
	s.awaitLevel(schemas.LevelLockdown)
	says(t, analyst.row("bob"), "approval withdrawn", "by a lockdown or restriction")
	testkit.Eventually(t, "the gate to withdraw it", func() bool { return testkit.Must(s.gate.Review(t.Context(), r.Review)).Status != "approved" })
}
