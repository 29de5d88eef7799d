package policy

import (
	"testing"

	"github.com/resetguard/resetguard/internal/recovery/reset"
	"github.com/resetguard/resetguard/schemas"
)

func TestAReportEndsItsResetAddsStepUpAndFreesOneMail(t *testing.T) {
	w := newWorld(t).capped()
	token := w.account.Resets[0]
	w.report(token)
	w.stands(token, reset.Reported)
	w.equal(w.Keep(&w.account, w.now), w.ReportLifetime)
	w.equal(w.ask(stepUp, familiar).Reasons, "[known_device reported]")
	w.equal(w.ask(deny).Reasons, "[reported already_sent]") // a second click does not spend it
	w.wait(repeatWithin)
	w.ask(stepUp)
	w.ask(deny)
	w.wait(w.ReportStepUp)
	w.equal(w.redeem(w.ask(allow).Reset, Visit{}).Recovered, false)
}

func TestATakeBackWithNothingChangedIsAResetUnderStepUp(t *testing.T) {
	w := newWorld(t).capped()
	stolen := w.redeem(w.account.Resets[0], Visit{})
	w.report(stolen)
	w.wait(w.ReportStepUp)
	w.Limits.Account = per(7*day, 1)
	w.restrictSource(challenge)
	back := takeBack(stolen, false)
	w.held("no_factor take_back", back, noFactor, from(2))
	w.ask(stepUp, back, totp)
	w.equal(w.ask(deny, back, totp).Reasons, "[already_sent account_limit]")
	w.wait(w.TokenLifetime)
	w.approve(w.held("limit take_back", back, totp))
	w.equal(w.redeem(w.ask(stepUp, back, totp).Reset, Visit{Factor: "totp"}).Recovered, true)
}

func TestATakeBackOutlastsAllThatTheThiefDoesFromTheNewAddress(t *testing.T) {
	w, thief := newWorld(t), func(r *Request) { r.Asker, r.Mailbox, r.Mark, r.Proof = 2, 2, 2, "totp" }
	stolen := w.redeem(w.ask(allow).Reset, Visit{})
	his, pending := w.redeem(w.ask(allow, thief).Reset, Visit{}), w.ask(allow, thief).Reset
	w.report(stolen)
	w.owes(pending, Visit{Factor: "totp"}, ByAppeal)
	hisHold := w.held("altered", thief)
	h := w.held("no_factor take_back", takeBack(stolen, true), noFactor)
	w.approve(h)
	w.report(his)
	w.held("take_back altered", thief, takeBack(his, false))
	w.held("take_back altered", thief, takeBack(his, true), from(3))
	w.ask(review, thief, naming(h))
	token := w.ask(allow, naming(h), noFactor).Reset
	w.report(pending)
	w.account.Change(w.now, false, "changed")
	w.equal(w.redeem(token, Visit{Mark: 2}).Recovered, true)
	w.stands(hisHold, reset.Revoked)
	w.ask(allow, mailbox(3), proof("totp"))
}

func TestTheEarliestMailboxWinsWhoeverReportsFirst(t *testing.T) {
	w := newWorld(t)
	stolen := w.redeem(w.ask(allow).Reset, Visit{})
	w.report(w.redeem(w.ask(allow, mailbox(2)).Reset, Visit{}))
	w.report(stolen)
	w.held("altered", mailbox(2), totp)
	w.owes(w.ask(stepUp, totp).Reset, Visit{Mark: 2, Factor: "totp"}, ByAppeal)
	w.wait(repeatWithin)
	w.equal(w.redeem(w.ask(stepUp, totp).Reset, Visit{Factor: "totp"}).Recovered, true)
}

func TestAReportOfAnUnusedResetLeavesTheOwnerFreeToChangeAddress(t *testing.T) {
	w := newWorld(t)
	w.report(w.ask(allow).Reset)
	w.equal(w.redeem(w.ask(stepUp, totp, mailbox(2)).Reset, Visit{Factor: "totp"}).Recovered, false)
}

func TestATakeBackOutlastsOneFromALaterMailbox(t *testing.T) {
	w := newWorld(t)
	unused := w.ask(allow).Reset
	w.report(unused)
	h := w.held("take_back", takeBack(unused, true), totp)
	his := w.ask(stepUp, totp, from(2), mailbox(2)).Reset
	w.report(his)
	w.redeem(w.ask(stepUp, totp, from(2), takeBack(his, false)).Reset, Visit{Factor: "totp"})
	w.stands(h, reset.Held)
}

func TestATakeBackOutlastsTheReportOfAResetUsedAtALaterMailbox(t *testing.T) {
	w := newWorld(t)
	unused := w.ask(allow).Reset
	w.report(unused)
	h := w.held("take_back", takeBack(unused, true), totp)
	w.report(w.redeem(w.ask(stepUp, totp, from(2), mailbox(2)).Reset, Visit{Factor: "totp"}))
	w.approve(h)
	w.equal(w.redeem(w.ask(stepUp, totp, naming(h)).Reset, Visit{Factor: "totp"}).Recovered, true)
}

func TestALaterReportDoesNotDisplaceTheOwnersDispute(t *testing.T) {
	w := newWorld(t)
	stolen, his := w.redeem(w.ask(allow).Reset, Visit{}), w.redeem(w.ask(allow, mailbox(2)).Reset, Visit{})
	w.report(stolen)
	w.report(his)
	w.held("altered", mailbox(2), totp)
}

func TestAThiefWhoReportsHisOwnResetBeforeTheTakeBackGainsNothing(t *testing.T) {
	w := newWorld(t)
	unused := w.ask(allow).Reset
	w.report(unused)
	w.report(w.redeem(w.ask(stepUp, totp, from(2), mailbox(2)).Reset, Visit{Factor: "totp"}))
	w.held("take_back", takeBack(unused, true), totp)
	w.held("altered", totp, from(3), mailbox(2))
}

func TestATakeBackOutlastsTheThiefThoughTheOwnerAlsoReportedAnOlderAddress(t *testing.T) {
	w := newWorld(t)
	older := w.ask(allow).Reset
	stolen := w.redeem(w.ask(allow, mailbox(2)).Reset, Visit{})
	w.report(older)
	w.report(stolen)
	h := w.held("no_factor take_back altered", takeBack(stolen, true), noFactor)
	w.approve(h)
	token := w.ask(allow, naming(h), mailbox(2), noFactor).Reset
	w.account.Change(w.now, false, "changed")
	w.redeem(token, Visit{})
}

func TestAnApprovalForWantOfAFactorDoesNotWaiveOneThatTurnsUp(t *testing.T) {
	w := newWorld(t).scores(schemas.TierCritical)
	w.approve(w.held("risk no_factor"))
	token := w.ask(allow).Reset
	w.owes(token, Visit{Factors: []string{"totp"}}, ByFactor, ByAppeal)
	w.redeem(token, Visit{})
}

func TestATakeBacksLinkCanMoveToAnotherDevice(t *testing.T) {
	w := newWorld(t)
	stolen := w.redeem(w.ask(allow).Reset, Visit{})
	w.report(stolen)
	w.owes(w.ask(allow, takeBack(stolen, false), proof("totp")).Reset, Visit{Strays: true}, ByFactor, AskAgain, ByAppeal)
	w.wait(w.TokenLifetime)
	h := w.held("no_factor take_back", takeBack(stolen, false), noFactor)
	w.approve(h)
	w.redeem(w.ask(allow, naming(h), noFactor).Reset, Visit{Strays: true, Asker: 2}, AskAgain, ByAppeal)
	moved := w.redeem(w.ask(allow, noFactor, from(2)).Reset, Visit{})
	w.equal([]bool{moved.Recovered, moved.FailedIdentity}, "[true false]")
}

func TestAReportFollowsALinkThatWasMoved(t *testing.T) {
	w := newWorld(t)
	first, other := w.ask(allow).Reset, w.ask(allow).Reset
	moved, unrelated := w.ask(allow, from(2), link(first), proof("totp")).Reset, w.ask(allow, link(other)).Reset
	w.report(first)
	w.stands(moved, reset.Revoked)
	w.stands(unrelated, reset.Mailed)
	w.ask(stepUp, takeBack(first, false), totp)
}
