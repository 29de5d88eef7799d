package portal_test

import (
	"fmt"
	"html"
	"io"
	"net/http"
	"net/http/httptest"
	"slices"
	"testing"
	"time"

	"github.com/resetguard/resetguard/examples/platform"
	"github.com/resetguard/resetguard/internal/recovery/gateclient"
	"github.com/resetguard/resetguard/internal/testkit"
	"github.com/resetguard/resetguard/schemas"
)

// awaitHold returns the account's latest hold that has the cause.
func (d *deployment) awaitHold(u platform.User, cause schemas.Cause, not ...string) schemas.Event {
	d.t.Helper()
	return d.awaitEvent("a hold for "+string(cause), func(e schemas.Event) bool {
		return e.Account == u.ID && e.Hold != nil && slices.Contains(e.Hold.Causes, cause) && !slices.Contains(not, e.Review)
	})
}

func (d *deployment) approveHold(held schemas.Event, waive bool) {
	d.advance(time.Second)
	d.order(schemas.Command{Type: schemas.ApproveReset, Review: held.Review, WaiveFactor: waive})
	d.advance(time.Second)
}

func (v *visitor) takeBack(l letter) page {
	v.t.Helper()
	reported := v.post("/reset/report", "secret", l.report).is("reported", `action="/reset/take-back"`)
	return v.post("/reset/take-back", "secret", html.UnescapeString(find(`name="secret" value="([^"]+)"`, reported.body)))
}

func (d *deployment) otherNetwork() *visitor {
	v := d.browser()
	v.header.Set("X-Forwarded-For", "198.51.100.9")
	return v
}

func TestAFailedIdentityCheckIsNotApprovedAwayUnseen(t *testing.T) {
	const secret = "the identity provider's secret"
	checks := make(chan string, 1)
	provider := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		checks <- find(`"check":"([^"]+)"`, string(testkit.Must(io.ReadAll(r.Body))))
		fmt.Fprint(w, `{"url":"https://id.example/session/1"}`)
	}))
	t.Cleanup(provider.Close)
	d := deploy(t, alwaysStepUp, func(d *deployment) {
		d.settings.Factors.IdentityURL, d.settings.Factors.IdentitySecret = provider.URL, secret
	})
	ada, v, other := user("ada"), d.browser(), d.browser()
	ada.HighValue = true
	l := v.ask(d.add(ada))
	v.enter(l).is("verify")
	v.post("/reset/verify/identity").is("identity")
	testkit.Equal(t, d.callBack(<-checks, "failed", secret, 0), http.StatusOK)
	other.enter(l).is("verify", "none left") // another browser gets no second try
	other.post("/reset/verify/identity").is("held")
	held := d.awaitHold(ada, schemas.CauseFactorFailed)
	testkit.Equal(t, []any{held.Hold.Factors, held.Hold.HighValue}, "[[identity] true]")

	d.approveHold(held, false)
	v.post("/reset/resume", "secret", d.letter(ada.Email, "You can now", 1).link).is("resent")
	v.enter(d.letter(ada.Email, "Reset your", 2)).is("verify", "Check my identity")
	v.post("/reset/verify/review").is("held")
	d.approveHold(d.awaitHold(ada, schemas.CauseFactorFailed, held.Review), true)
	v.post("/reset/resume", "secret", d.letter(ada.Email, "You can now", 2).link).is("resent")
	v.enter(d.letter(ada.Email, "Reset your", 3)).grant()
}

func TestTheOldMailboxTakesAnAccountBackWhateverTheThiefDoes(t *testing.T) {
	d := deploy(t)
	ada, owner, thief := d.add(user("ada")), d.browser(), d.otherNetwork()
	d.redeem(thief.enter(thief.ask(ada)).grant())
	stolen := ada
	stolen.Email, stolen.Phone = "thief@example.net", phone
	d.add(stolen)
	d.advance(11 * time.Minute)
	his := thief.ask(stolen)

	d.advance(time.Minute)
	owner.takeBack(d.letter(ada.Email, "was changed", 1)).is("held", "a•••@e•••.com")
	hers := d.awaitHold(ada, schemas.CauseTakeBack)
	testkit.Equal(t, hers.Hold.Factors, "[]")
	thief.enter(his).is("held") // his phone counts for nothing
	d.approveHold(hers, false)
	thief.takeBack(his).is("held")
	d.awaitHold(ada, schemas.CauseAltered)

	owner.post("/reset/resume", "secret", d.letter(ada.Email, "You can now", 1).link).is("resent", "a•••@e•••.com")
	l := d.letter(ada.Email, "Reset your", 2)
	d.advance(time.Second)
	testkit.Check(gateclient.New(d.url, apiKey, nil).SendEvents(t.Context(), map[string]any{"id": "1", "type": schemas.AccountPasswordChanged, "time": d.now(), "account": ada.ID}))
	if _, answer := d.redeem(owner.enter(l).grant()); answer["recovery"] != true || answer["verified_by"] != "review" {
		t.Error(answer)
	}
	d.letter(ada.Email, "was changed", 2)
	testkit.Equal(t, len(lettersTo(d.Mailbox, stolen.Email, "You can now")), 0)
}

func TestAThiefWhoIsApprovedByMistakeGetsNoRecovery(t *testing.T) {
	d := deploy(t)
	ada, thief := d.add(user("ada")), d.otherNetwork()
	first := thief.ask(ada)
	d.redeem(thief.enter(first).grant())
	ada.Phone = phone // he keeps the address, since he reads its mail
	d.add(ada)
	d.advance(11 * time.Minute)
	d.browser().post("/reset/report", "secret", first.report).is("reported")
	thief.post("/reset", "identifier", ada.Email).is("sent")
	d.approveHold(d.awaitHold(ada, schemas.CauseAltered), false)
	thief.post("/reset/resume", "secret", d.letter(ada.Email, "You can now", 1).link).is("resent")
	thief.enter(d.letter(ada.Email, "Reset your", 2)).is("verify")
	_, answer := d.redeem(thief.post("/reset/verify/code", "code", thief.text("sms")).grant())
	testkit.Equal(t, []any{answer["verified_by"], answer["recovery"]}, "[sms false]")
}

func TestTakingBackWorksWithinMinutesOfTheThiefsRequest(t *testing.T) {
	d := deploy(t)
	ada, owner, thief := d.addWithPhone("ada"), d.browser(), d.otherNetwork()
	l := thief.ask(ada)
	d.redeem(thief.enter(l).grant())
	for range 2 {
		owner.takeBack(l).is("resent")
	}
	owner.enter(d.letter(ada.Email, "Reset your", 2)).is("verify")
	_, answer := d.redeem(owner.post("/reset/verify/code", "code", owner.text("sms")).grant())
	testkit.Equal(t, []any{answer["recovery"], len(lettersTo(d.Mailbox, ada.Email, "Reset your"))}, "[true 2]")
}

func TestTierMediumAsksForAFactorThatTheAccountHas(t *testing.T) {
	d := deploy(t, func(d *deployment) { d.weights = map[string]float64{"disposable_domain": 2.5} })
	ada, bo, v := user("ada"), user("bo"), d.visitor()
	ada.Email, ada.Phone, bo.Email = "ada@mailinator.com", phone, "bo@mailinator.com"
	v.enter(v.ask(d.add(ada))).is("verify")
	testkit.Equal(t, d.awaitEvent("the request", func(e schemas.Event) bool { return e.Account == ada.ID }).Tier, schemas.TierMedium)
	v.enter(v.ask(d.add(bo))).grant()
	v.enter(v.ask(d.addWithPhone("cy"))).grant()
}

func TestAnAppealMakesAHoldEvenForAnAccountWithAFactorAndRoomForMail(t *testing.T) {
	d := deploy(t)
	ada := d.addWithPhone("ada")
	d.visitor().post("/reset", "identifier", ada.Email, "appeal", "1").is("sent")
	d.letter(ada.Email, "We are checking", 1)
	testkit.Equal(t, []any{d.awaitHold(ada, schemas.CauseAppeal).Hold.Factors, len(d.Mailbox.Messages())}, "[[sms voice] 1]")
}

func TestARestrictedDomainShowsOnlyToWhoeverTypesIt(t *testing.T) {
	// The delay is long enough for each answer to follow its decision.
	d := deploy(t, func(d *deployment) { d.settings.Delay = 300 * time.Millisecond })
	accounts := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) {
		fmt.Fprint(w, `{"account":"ada","email":"ada@corp.example"}`)
	}))
	t.Cleanup(accounts.Close)
	d.stopPortal()
	d.settings.AccountsURL = accounts.URL
	d.startPortal()
	d.order(schemas.Command{Type: schemas.RestrictSource, Domain: "corp.example", Treatment: schemas.DecisionChallenge})
	for _, typed := range []string{"ada", "ada@alias.example"} {
		d.visitor().post("/reset", "identifier", typed).is("sent")
	}
	d.awaitMetric(`portal_requests_total{decision="challenge"}`, 2)
	d.visitor().turnedAway("anyone@corp.example").is("busy", "manual review")
}

func TestInShadowModeAVerdictIsStillMailed(t *testing.T) {
	d := deploy(t, func(d *deployment) { d.shadow = true })
	ada, v := d.add(user("ada")), d.browser()
	v.post("/reset", "identifier", ada.Email, "appeal", "1").is("sent")
	d.letter(ada.Email, "We are checking", 1)
	d.approveHold(d.awaitHold(ada, schemas.CauseAppeal), false)
	v.post("/reset/resume", "secret", d.letter(ada.Email, "You can now", 1).link).is("resent")
	v.enter(d.letter(ada.Email, "Reset your", 1)).grant()
}

func TestATakeBackOffersOnlyThePasskeysThatTheAccountHad(t *testing.T) {
	d := deploy(t)
	ada, hers, his, owner, thief := user("ada"), newPasskey(), newPasskey(), d.browser(), d.otherNetwork()
	ada.Passkeys = hers.registered(1)
	l := thief.ask(d.add(ada))
	d.redeem(thief.enter(l).grant())
	ada.Passkeys = append(his.registered(1), ada.Passkeys...)
	d.add(ada)
	owner.takeBack(l).is("held")
	d.approveHold(d.awaitHold(ada, schemas.CauseTakeBack), false)
	owner.post("/reset/resume", "secret", d.letter(ada.Email, "You can now", 1).link).is("resent")
	refused := owner.post("/reset/verify/passkey", "assertion", his.sign(owner.enter(d.letter(ada.Email, "Reset your", 2)), d.URL, 2)).is("verify", "did not work")
	owner.post("/reset/verify/passkey", "assertion", hers.sign(refused, d.URL, 2)).grant()
}

func TestATakeBackThatNobodyReviewedEndsWithItsAddress(t *testing.T) {
	d := deploy(t)
	ada, v := d.addWithPhone("ada"), d.browser()
	v.takeBack(v.ask(ada)).is("resent")
	l := d.letter(ada.Email, "Reset your", 2)
	ada.Email = "elsewhere@example.net"
	d.add(ada)
	v.enter(l).is("gone", "was cancelled", "Take my account back")
}

func TestAnotherBrowsersCodeEndsAStepUp(t *testing.T) {
	d := deploy(t, alwaysStepUp)
	first, second := d.browser(), d.browser()
	l := first.ask(d.addWithPhone("ada"))
	first.enter(l).is("verify")
	second.enter(l).is("verify")
	first.post("/reset/verify/code", "code", second.text("sms")).is("gone", "has ended")
}
