package policy

import (
	"testing"
	"time"

	"github.com/resetguard/resetguard/internal/recovery/reset"
	"github.com/resetguard/resetguard/schemas"
)

func TestAThiefsLinkGivesHimNoClaimAfterTheRecovery(t *testing.T) {
	w := newWorld(t)
	stolen, his := w.redeem(w.ask(allow).Reset, Visit{}), w.ask(allow, from(2), mailbox(2)).Reset
	w.report(stolen)
	h := w.held("no_factor take_back", takeBack(stolen, true), noFactor)
	w.approve(h)
	w.equal(w.redeem(w.ask(allow, naming(h), noFactor).Reset, Visit{}).Recovered, true)

	w.report(his)
	h = w.held("no_factor take_back altered", takeBack(his, true), from(2), mailbox(2), noFactor)
	w.held("appeal no_factor", appeal, noFactor)
	w.approve(h)
	w.equal(w.redeem(w.ask(allow, naming(h), from(2), mailbox(2), noFactor).Reset, Visit{}).Recovered, false)
}

func TestLiftingACommandRevivesNoTokenOrGrant(t *testing.T) {
	for name, strike := range map[string]func(*world) string{
		"lockdown":    func(w *world) string { return w.level(schemas.LevelLockdown, "") },
		"restriction": func(w *world) string { return w.restrict(schemas.MeasureStepUp) },
	} {
		t.Run(name, func(t *testing.T) {
			w := newWorld(t)
			grant := w.redeem(w.ask(allow).Reset, Visit{Holder: 1})
			w.approve(w.held("appeal", appeal, from(2)))
			approved, plain := w.ask(allow, from(2)).Reset, w.ask(allow, from(3)).Reset
			w.lift(strike(w))
			w.stands(grant, reset.Revoked)
			w.stands(approved, reset.Revoked)
			w.stands(plain, reset.Mailed)
			w.stands(w.redeem(plain, Visit{Holder: 1}), reset.Granted)
		})
	}
	w := newWorld(t)
	h := w.held("appeal", appeal)
	w.approve(h)
	token := w.ask(allow).Reset
	w.lift(w.deny(h))
	w.stands(token, reset.Revoked)
}

func TestAnApprovalDoesNotOutliveTheOwnersOwnResetOrChange(t *testing.T) {
	w := newWorld(t)
	h := w.held("appeal", appeal, from(2), totp)
	w.waive(h)
	w.equal(w.account.Change(w.now.Add(time.Millisecond), false, "password"), true)
	w.stands(h, reset.Withdrawn)
	w.waive(h)
	w.stands(h, reset.Approved)
	w.redeem(w.ask(allow).Reset, Visit{})
	w.stands(h, reset.Revoked)

	h = w.held("appeal", appeal, from(2), totp)
	w.account.Change(w.now, true, "address")
	w.stands(h, reset.Revoked)
}

func TestAHeldTakeBackOutlastsChangesAndResetsThatComeAfterIt(t *testing.T) {
	w := newWorld(t)
	stolen := w.redeem(w.ask(allow).Reset, Visit{})
	his := w.ask(allow, from(2), proof("totp")).Reset
	w.report(stolen)
	h := w.held("no_factor take_back", takeBack(stolen, false), noFactor)
	w.account.Change(his.Opened.Add(-time.Second), true, "address")
	w.approve(h)
	w.wait(repeatWithin)
	w.equal(w.held("appeal no_factor", appeal, noFactor).Contests(), false) // her plain request is no take-back
	token := w.ask(allow, naming(h), noFactor).Reset
	w.redeem(his, Visit{Holder: 1})
	w.account.Change(w.now, true, "address")
	w.equal(w.redeem(token, Visit{}).Recovered, true)
}

func TestADeniedVisitorCanAppealAgain(t *testing.T) {
	w := newWorld(t)
	denied := w.held("appeal", appeal, totp)
	w.deny(denied)
	w.ask(deny, totp)
	w.ask(deny, totp, appeal, naming(denied))
	h := w.held("appeal denied_before", appeal, totp)
	w.equal(w.ask(review, appeal, totp).Reset == h, true)
	w.approve(h)
	w.ask(stepUp, totp)
}

func TestALateApprovalHasItsOwnTime(t *testing.T) {
	w := newWorld(t)
	h := w.held("appeal", appeal)
	w.wait(w.HoldLifetime - time.Minute)
	w.approve(h)
	w.wait(2 * time.Minute)
	w.stands(h, reset.Approved)
	w.wait(w.Expires(w.scene(), h).Sub(w.now))
	w.stands(h, reset.Expired)
	w.approve(h)
	w.stands(h, reset.Expired)
}
