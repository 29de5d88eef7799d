package policy

import (
	"cmp"
	"slices"
	"time"

	"github.com/resetguard/resetguard/internal/recovery/limit"
	"github.com/resetguard/resetguard/internal/recovery/reset"
	"github.com/resetguard/resetguard/schemas"
)

// failureMatters is how long a failed check is among a hold's causes.
const failureMatters = 24 * time.Hour

// weighing is one request on its way to a decision. Until it is charged, it changes nothing.
type weighing struct {
	p      *Policy
	s      Scene
	r      *Request
	counts Counts
	past   past

	facts
	friction friction
	reach    reach
	// crowded is a source with a challenge to meet, and barred one that is denied.
	crowded, barred bool
	// mails is the lane whose allowance a token would spend, and spent is set if that has no room.
	mails reset.Lane
	spent bool
	// reported and denied are the account's; denial is of this visitor.
	reported, denied, denial bool
}

// weigh gathers the facts, and decides. Score and containment count only if it is enforcing.
func (w *weighing) weigh(enforcing bool) schemas.Decision {
	r, t := w.r, &w.past
	if w.reported = w.s.Now.Before(w.s.StepUpUntil); enforcing {
		w.friction, w.denied = r.friction, w.p.Denied(w.s)
	}
	w.factor, w.makeDo = len(r.factors()) > 0, r.makesDo()
	// A request that names its hold asks how that went. Any other appeal is a new one.
	w.denial = t.verdict == reset.Denied && (!r.Appeal || t.origin == t.hold)
	w.refused = w.friction.restriction == schemas.DecisionDeny || w.denial || t.sent
	w.approved, w.waiting = t.verdict == reset.Approved, t.verdict == reset.Held
	if w.approved {
		w.waived = cmp.Or(t.hold.Causes, unstated)
	}
	w.appeal = r.Appeal || t.origin != nil && t.origin.IsHold
	w.weighSource()
	w.weighMail()
	w.weighFactor(enforcing)

	// A take-back stays one even if an earlier mailbox has the better claim: that may be the owner's too.
	contests := t.origin != nil && t.origin.Contests() || t.lane == reset.TakingBack && r.TakeBack != nil && r.TakeBack.Changed
	w.causes |= w.friction.causes | when(contests, causeTakeBack) | when((enforcing || contests) && altered(w.s, t.mark, t.takesBack), causeAltered)
	return w.decide()
}

// weighSource looks at nothing of the account's, but for the challenge that it adds last.
func (w *weighing) weighSource() {
	r, f := w.r, &w.friction
	full := f.sourceRestriction != ""
	for i := range r.allowances {
		if a := &r.allowances[i]; !a.ofMail {
			a.measure(w.counts, f.sourceLevel, w.s.Now)
			full = w.reach.note(a.reason, a.wait) || full
		}
	}
	proven := r.Proof != "" || w.past.lane == reset.Linked || w.past.lane == reset.TakingBack
	w.barred, w.crowded = f.sourceRestriction == schemas.DecisionDeny, full && !proven
	if w.shut = w.crowded; w.crowded && (r.Appeal || w.makeDo) {
		r.appeals.measure(w.counts, schemas.LevelNormal, w.s.Now)
		w.shut = w.reach.note(reasonAppealLimit, r.appeals.wait)
	}
	w.challenged = !proven && (full || f.challenge || f.restriction != "")
}

// weighMail holds the request against the allowance of its lane, and then looks for a way past that.
func (w *weighing) weighMail() {
	r, t, a := w.r, &w.past, w.s.Account
	var reached reach
	if w.mails, r.wait = r.lane(), 0; w.mails != reset.Operator {
		r.wait = a.Mails[w.mails].Wait(w.p.Limits.Account, limit.Scale{}, w.s.Now)
	}
	w.spent = reached.note(reasonAccountLimit, r.wait)
	for i := range r.allowances {
		if each := &r.allowances[i]; w.counted(each) {
			each.measure(w.counts, schemas.LevelNormal, w.s.Now)
			w.spent = reached.note(each.reason, each.wait) || w.spent
		}
	}
	followed := func(next *reset.Reset) bool { return !next.IsHold && next.Follows == t.origin.ID }
	ownLink := func(own *reset.Reset) bool { return own.Asker == r.Asker && w.p.Stage(w.s, own).Live() }
	moving := t.lane == reset.Linked && t.stage.Live()
	switch {
	case moving:
		w.appeal = w.appeal || t.origin.Moved
	case !w.spent:
	case w.mails == reset.Operator:
		w.capped, w.appeal, w.makeDo = true, false, false
	case t.lane == reset.TakingBack:
		w.capped = slices.ContainsFunc(a.Resets, followed)
		w.appeal = w.appeal || w.capped
	case a.Freed:
	case w.makeDo && slices.ContainsFunc(a.Resets, ownLink):
		w.capped, w.makeDo = true, false
	case w.makeDo && w.factor && a.Mails[reset.Verified].Wait(w.p.Limits.Account, limit.Scale{}, w.s.Now) == 0:
		// The factor cannot come before the mail, so it comes after.
		w.mails, w.spent, w.stepUp = reset.Verified, false, true
	default:
		w.capped = true
	}
	for _, reason := range reached.reasons {
		if w.capped || w.stepUp {
			w.reach.note(reason, reached.wait)
		}
	}
}

// counted reports whether a limit on mail applies. An owner's own lanes are exempt from what strangers have typed.
func (w *weighing) counted(a *allowance) bool {
	return a.ofMail && (w.mails == reset.Stranger || w.mails == reset.Operator)
}

func (w *weighing) weighFactor(enforcing bool) {
	r, t := w.r, &w.past
	// An analyst who approved an account that has no factor has done all that a denial asks.
	w.stepUp = w.stepUp || w.friction.stepUp || enforcing && (w.reported || !t.takesBack.IsZero()) || w.denied && (w.factor || !w.approved) ||
		t.origin != nil && t.origin.Doubtful || w.factor && w.waived&(causeFactorLost|causeFactorFailed) != 0
	if IsFactor(r.Proof) || w.approved && w.p.waivesFactor(w.s, cmp.Or(t.hold.Review, t.hold.ID), w.waived, w.factor) {
		w.stepUp = false
	}
	// Short of lockdown, an account whose factors are not stated may have one.
	w.causes = when(w.stepUp && !w.factor && (r.Factors != nil || w.friction.level == schemas.LevelLockdown), causeNoFactor)
}

// waivesFactor reports whether an approval stands in for a factor: by name, or because there is none.
func (p *Policy) waivesFactor(s Scene, review string, waived reset.Causes, factor bool) bool {
	o := p.Orders.Verdict(s.Now, review)
	return o != nil && o.WaiveFactor || !factor && waived&causeNoFactor != 0
}

// causesOfHold adds to the request's own causes all else that an analyst should know.
func (w *weighing) causesOfHold() reset.Causes {
	r, t := w.r, &w.past
	linked := t.lane == reset.Linked && r.Appeal
	c := w.causes | when(r.Appeal && !linked, causeAppeal) | when(w.capped, causeLimit) | when(w.challenged, causeChallenge) |
		when(!w.factor && (w.stepUp || r.HighValue || t.lane == reset.Linked), causeNoFactor) |
		when(w.factor && linked && w.causes&^causeTakeBack == 0, causeFactorLost) |
		when(w.s.Now.Sub(w.s.FactorFailed) < failureMatters, causeFactorFailed) | when(w.denied, causeDeniedBefore) |
		when(!t.takesBack.IsZero(), causeTakeBack) // the thief can change the account while it waits
	if t.hold != nil {
		c |= t.hold.Causes & (causeAppeal | causeFactorLost)
	}
	return cmp.Or(c, causeAppeal)
}

// charge spends the source's allowances whatever the decision, and those on mail if it sends one.
// A source that is turned away is not charged, so a refusal never lengthens its own block.
func (w *weighing) charge(d schemas.Decision) {
	r, a, mailed := w.r, w.s.Account, Issues(d)
	for i := range r.allowances {
		if each := &r.allowances[i]; !each.ofMail && !w.crowded && !w.barred || mailed && !w.spent && w.counted(each) {
			each.spend(w.counts, w.s.Now)
		}
	}
	if w.crowded && !w.shut && len(r.appeals.rules) > 0 {
		r.appeals.spend(w.counts, w.s.Now)
	}
	if !mailed || w.mails == reset.Operator {
		return
	}
	if !w.spent {
		a.Mails[w.mails] = a.Mails[w.mails].Add(w.p.Limits.Account, w.s.Now)
	}
	a.Freed = a.Freed && !w.spent && w.past.lane != reset.TakingBack
}

func (w *weighing) explain(d schemas.Decision) []string {
	reasons := slices.Clip(w.r.reasons)
	add := func(on bool, more ...string) {
		if on {
			reasons = append(reasons, more...)
		}
	}
	add(w.reported, reasonReported)
	add(w.denied && !w.denial, reasonDeniedBefore)
	// The detector discounts a request with this reason, so one that got past its challenge must not carry it.
	turnedAway := w.friction.restriction == schemas.DecisionDeny || w.friction.restriction != "" && d == schemas.DecisionChallenge
	add(turnedAway && w.p.Mode == Enforce, reasonRestrictedSource)
	add(w.r.friction.restriction != "" && w.p.Mode != Enforce, "shadow:"+reasonRestrictedSource)
	add(w.denial, ReasonDenied)
	add(w.past.sent, ReasonAlreadySent)
	approved := w.approved && Issues(d)
	add(approved, reasonApproved)
	add(!approved && !w.denial, w.reach.reasons...)
	add(!approved && !w.denial && w.causes&causeNoFactor != 0, reasonNoSecondFactor)
	return reasons
}
