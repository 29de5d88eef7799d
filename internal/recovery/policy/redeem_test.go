package policy

import (
	"testing"
	"time"

	"github.com/resetguard/resetguard/internal/recovery/reset"
	"github.com/resetguard/resetguard/schemas"
)

func TestANeedThatArisesReachesTokensAndGrants(t *testing.T) {
	factor := []Way{ByFactor, ByAppeal}
	for name, c := range map[string]struct {
		later func(*world)
		ways  []Way
	}{
		"level high":         {func(w *world) { w.level(schemas.LevelHigh, "") }, nil},
		"lockdown elsewhere": {func(w *world) { w.level(schemas.LevelLockdown, "country:FR") }, nil},
		"lockdown":           {func(w *world) { w.level(schemas.LevelLockdown, "domain:example.com") }, factor},
		"step-up":            {func(w *world) { w.restrict(schemas.MeasureStepUp) }, factor},
		"report":             {func(w *world) { w.report(&reset.Reset{ID: "other", Opened: w.now, Mark: 1}) }, factor},
		"review":             {func(w *world) { w.restrict(schemas.MeasureReview) }, []Way{ByAppeal}},
	} {
		t.Run(name, func(t *testing.T) {
			w := newWorld(t)
			grant := w.redeem(w.ask(allow).Reset, Visit{Holder: 1})
			token := w.ask(allow).Reset
			c.later(w)
			w.owes(token, Visit{}, c.ways...)
			w.equal(w.Owed(w.scene(), token, Visit{Factor: "totp"}) == nil, name != "review")
			w.equal(w.Complete(w.scene(), grant), c.ways == nil)
		})
	}
}

func TestWhatTheCallerSaysAtRedemptionCounts(t *testing.T) {
	w := newWorld(t).scores(schemas.TierMedium)
	token := w.ask(allow, noFactor).Reset
	w.owes(token, Visit{StepUpTier: schemas.TierMedium})
	w.owes(token, Visit{StepUpTier: schemas.TierMedium, HighValue: true}, ByAppeal)
	w.owes(token, Visit{StepUpTier: schemas.TierMedium, Factors: []string{"totp"}}, ByFactor, ByAppeal)
	w.owes(token, Visit{StepUpTier: schemas.TierHigh, Factors: []string{"totp"}})
	w.level(schemas.LevelLockdown, "country:FR")
	w.owes(token, Visit{Country: "FR"}, ByAppeal)
	w.equal(w.redeem(token, Visit{Factors: []string{"totp"}}).Factorless, false)
}

func TestAGrantEndsTheOtherTokensAndIsSpentOnce(t *testing.T) {
	w := newWorld(t).scores(schemas.TierHigh)
	other, token, h := w.ask(stepUp).Reset, w.ask(stepUp).Reset, w.ask(review, appeal).Reset
	w.equal(w.Complete(w.scene(), token), false)
	w.stands(w.redeem(token, Visit{Holder: 1}, ByFactor, ByAppeal), reset.StepUp)
	w.stands(other, reset.Mailed)
	w.wait(9 * time.Minute)
	w.redeem(token, Visit{Holder: 1, Factor: "totp"})
	w.stands(other, reset.Revoked)
	w.stands(h, reset.Held)
	w.wait(GrantLifetime)
	w.equal(w.Complete(w.scene(), token), false)
	w.wait(-time.Second)
	w.equal([]bool{w.Complete(w.scene(), token), w.Complete(w.scene(), token), token.Recovered, w.Blocked(w.scene())}, "[true false false false]")
	w.restrict(schemas.MeasureBlockPasswordChange)
	w.equal(w.Blocked(w.scene()), true)
}

func TestALinkMovesToAnotherDeviceOnceWhateverTheLimit(t *testing.T) {
	w := newWorld(t).capped().scores(schemas.TierCritical)
	w.approve(w.held("appeal limit risk no_factor", appeal, noFactor))
	first := w.redeem(w.ask(allow, noFactor).Reset, Visit{Strays: true, Asker: 2}, AskAgain, ByAppeal)
	w.restrictSource(challenge)
	w.ask(deny, from(3))
	w.ask(deny, from(2), link(&reset.Reset{ID: "unknown"}))
	second := w.ask(allow, from(2), noFactor).Reset
	w.stands(first, reset.Revoked)
	w.ask(deny, link(first))
	w.owes(second, Visit{})
	w.owes(second, Visit{Strays: true}, ByAppeal)
	w.ask(review, from(3), link(second))
}

func TestMovingALinkShedsNeitherStepUpNorAFailedIdentityCheck(t *testing.T) {
	w := newWorld(t).scores(schemas.TierHigh)
	first := w.redeem(w.ask(stepUp, totp).Reset, Visit{Strays: true, Asker: 2}, ByFactor, ByAppeal)
	FailFactor(w.scene(), first, Identity)
	second := w.scores(schemas.TierLow).ask(stepUp, totp, from(2), link(first)).Reset
	w.equal(second.FailedIdentity, true)
	w.ask(review, totp, from(3), link(second))
}

func TestAnExpiredLinkLeadsOnlyToAPersonOrOnWithAFactor(t *testing.T) {
	w := newWorld(t).capped()
	token := w.account.Resets[0]
	w.wait(w.TokenLifetime)
	w.stands(token, reset.Expired)
	w.ask(deny, link(token))
	waiting := w.held("appeal limit", totp, appeal)
	w.equal(w.held("limit factor_lost", totp, appeal, link(token)) == waiting, false)
	w.restrictSource(challenge)
	w.ask(challenge, familiar, link(token))
	w.equal(w.ask(allow, proof("totp"), link(token)).Reset.Follows, token.ID)
}
