package policy

import (
	"testing"
	"time"

	"github.com/resetguard/resetguard/internal/recovery/reset"
	"github.com/resetguard/resetguard/schemas"
)

func TestAnApprovalGivesOneTokenToItsVisitor(t *testing.T) {
	w := newWorld(t).scores(schemas.TierCritical)
	h := w.held("risk no_factor", noFactor)
	w.equal(w.ask(review, noFactor).Reset == h, true)
	w.approve(h)
	w.ask(review, noFactor, from(2))
	w.ask(review, noFactor, naming(h), mailbox(2))
	o := w.ask(allow, noFactor, from(3), naming(h))
	w.equal(o.Reasons, "[review_approved]")
	w.equal(w.ask(deny, naming(h)).Reasons, "[already_sent]")
	w.redeem(o.Reset, Visit{})
	w.equal(w.ask(review, noFactor, naming(h)).Reset == h, false)
}

func TestOnlyAWaiverStandsInForAFactor(t *testing.T) {
	w := newWorld(t).scores(schemas.TierCritical)
	w.approve(w.held("risk", totp))
	token := w.redeem(w.ask(stepUp, totp).Reset, Visit{}, ByFactor, ByAppeal)
	w.scores(schemas.TierLow)
	FailFactor(w.scene(), token, "totp")
	w.equal(token.FailedIdentity, false)
	w.approve(w.held("factor_lost factor_failed", totp, appeal, link(token)))
	token = w.ask(stepUp, totp).Reset
	w.wait(time.Minute)
	h := w.held("factor_lost factor_failed", totp, appeal, link(token))
	w.waive(h)
	w.redeem(w.ask(allow, totp, naming(h)).Reset, Visit{StepUpTier: schemas.TierLow})
	w.wait(day)
	w.held("appeal", appeal)
}

func TestACauseThatIsNewMakesANewHold(t *testing.T) {
	w := newWorld(t)
	first := w.held("appeal", appeal, totp)
	w.approve(first)
	w.scores(schemas.TierCritical).held("appeal risk", totp)
	w.stands(first, reset.Revoked)
}

func TestADenialRefusesItsVisitorAndPutsOthersUnderStepUp(t *testing.T) {
	w := newWorld(t)
	earlier := w.ask(allow).Reset
	h := w.held("appeal", appeal)
	id := w.deny(h)
	w.equal(w.ask(deny).Reasons, "[review_denied]")
	w.ask(deny, link(earlier))
	w.ask(deny, from(2), naming(h))
	w.owes(earlier, Visit{}, ByFactor, ByAppeal)
	w.equal(w.ask(stepUp, from(2), totp).Reasons, "[denied_before]")
	w.ask(allow, proof("totp"))
	w.approve(w.held("no_factor denied_before", from(2), noFactor))
	w.redeem(w.ask(allow, from(2), noFactor).Reset, Visit{})
	w.approve(w.held("appeal denied_before", from(2), totp, appeal))
	w.ask(stepUp, from(2), totp)
	w.wait(w.HoldLifetime)
	w.ask(stepUp)
	w.lift(id)
	w.ask(allow)
}

func TestWhatWithdrawsAnApprovalAlsoRevokesItsTokenAndGrant(t *testing.T) {
	for name, later := range map[string]func(*world){
		"report":      func(w *world) { w.report(&reset.Reset{ID: "other", Opened: w.now, Mark: 1}) },
		"lockdown":    func(w *world) { w.level(schemas.LevelLockdown, "country:NZ") },
		"restriction": func(w *world) { w.restrict(schemas.MeasureStepUp) },
	} {
		t.Run(name, func(t *testing.T) {
			w := newWorld(t)
			w.waive(w.held("appeal", appeal))
			grant := w.redeem(w.ask(allow).Reset, Visit{Holder: 1})
			w.waive(w.held("appeal", appeal))
			token := w.ask(allow).Reset
			w.wait(repeatWithin)
			h := w.held("appeal", appeal)
			w.waive(h)
			later(w)
			w.stands(grant, reset.Revoked)
			w.stands(token, reset.Revoked)
			w.stands(h, reset.Withdrawn)
			w.waive(w.held("appeal", totp, naming(h)))
			w.redeem(w.ask(allow, totp).Reset, Visit{})
		})
	}
}

func TestAReportWithdrawsAnApprovalFromAClockThatIsAhead(t *testing.T) {
	w := newWorld(t)
	token, h := w.ask(allow).Reset, w.held("appeal", appeal)
	w.approve(h)
	w.wait(-30 * time.Second)
	w.report(token)
	w.stands(h, reset.Withdrawn)
}

func TestATokenFallsWithItsVerdict(t *testing.T) {
	w := newWorld(t)
	id := w.approve(w.held("appeal", appeal))
	token := w.ask(allow).Reset
	w.lift(id)
	w.stands(token, reset.Revoked)
}

func TestEachLaneAndMailboxHasThreeHoldsWaiting(t *testing.T) {
	w := newWorld(t)
	for i, kind := range []option{appeal, familiar, mailbox(2)} {
		holds := map[*reset.Reset]bool{}
		for n := range 5 {
			holds[w.ask(review, appeal, kind, from(uint64(10*i+n+1))).Reset] = true
		}
		w.equal(len(holds), 3)
	}
	w.wait(w.HoldLifetime)
	w.stands(w.ask(review, appeal).Reset, reset.Held)
	w.equal(len(w.account.Resets), 10)
}

func TestAHoldFromRelease1IsFoundByItsSlot(t *testing.T) {
	w := newWorld(t).scores(schemas.TierCritical)
	h := &reset.Reset{ID: "slot-1", IsHold: true, Stage: reset.Held, Expires: w.now.Add(day)}
	w.account.Resets = append(w.account.Resets, h)
	w.approve(h)
	w.ask(review, from(2))
	w.ask(review, from(3), func(r *Request) { r.Slot = "other" })
	w.ask(allow, func(r *Request) { r.Slot = "slot" })
}

func TestAHoldThatHasEndedHasNoBearing(t *testing.T) {
	w := newWorld(t)
	used, lapsed := w.held("appeal", appeal), w.held("appeal", appeal, from(2))
	w.approve(used)
	w.redeem(w.ask(allow).Reset, Visit{})
	w.ask(allow, naming(used))
	w.approve(lapsed)
	w.wait(w.HoldLifetime)
	w.equal(w.ask(allow, naming(lapsed)).Reasons, "[]")
}

func TestADenialAsksAnApprovedTokenOnlyForAFactorThatItsAccountHas(t *testing.T) {
	w := newWorld(t)
	w.approve(w.held("appeal", appeal, noFactor))
	token := w.ask(allow, noFactor).Reset
	w.deny(w.held("appeal", appeal, from(2)))
	w.owes(token, Visit{})
	w.owes(token, Visit{Factors: []string{"totp"}}, ByFactor, ByAppeal)
}

func TestAnAnalystIsToldOfAMissingFactorThatRedemptionMayAskFor(t *testing.T) {
	w := newWorld(t)
	w.held("no_factor", appeal, noFactor, link(w.ask(allow).Reset))
	w.approve(w.held("appeal no_factor", appeal, noFactor, from(2), func(r *Request) { r.HighValue = true }))
	w.redeem(w.ask(allow, from(2)).Reset, Visit{StepUpTier: schemas.TierLow, HighValue: true})
}

func TestAVerdictIsTheOnlyReasonGivenForWhatItSettles(t *testing.T) {
	w := newWorld(t).capped()
	w.approve(w.held("appeal limit", appeal))
	w.equal(w.ask(allow).Reasons, "[review_approved]")
	w.equal(w.ask(deny, appeal).Reasons, "[already_sent account_limit]") // a second click
	w.wait(repeatWithin)
	w.deny(w.held("appeal limit", appeal))
	w.equal(w.ask(deny, noFactor).Reasons, "[review_denied]")
}
