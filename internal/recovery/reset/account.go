package reset

import (
	"slices"
	"time"

	"github.com/resetguard/resetguard/internal/recovery/limit"
)

// An account's record lists this many tokens, and as many holds.
const maxListed = 16

// Account is what is kept of one account. An identifier that matched none gets
// a record too, so that the two behave alike. The zero Account has no past.
type Account struct {
	// Name is the platform's id. It is kept only once there is a hold, whose reference alone must lead to it.
	Name string
	// Mails counts those of the lanes up to Familiar.
	Mails  [Familiar + 1]limit.Log
	Resets []*Reset
	// Redeemed and FactorFailed are the latest of each.
	Redeemed, FactorFailed time.Time
	// StepUpUntil ends the step-up that follows a report.
	StepUpUntil time.Time
	// Freed lets one reset past the limit, after a report.
	Freed   bool
	Dispute Dispute
	Theft   Theft

	// Moves are the changes of stage since the record was read.
	Moves []Move
}

// Dispute is the reported reset that the account is to be restored to.
type Dispute struct {
	// Opened is when that reset was, and Mark the address and factors that the account then had.
	Opened time.Time
	Mark   uint64
	// Lost is set if a reset had been redeemed between it and the latest report.
	Lost  bool
	Until time.Time
}

// Theft is the time from a reported reset to the recovery that undid it. A reset
// from then that relied on any other mark than the owner's was the thief's.
type Theft struct {
	From, To time.Time
	Mark     uint64
}

// Move is one change of stage, with the reason that its event gives.
type Move struct {
	Reset *Reset
	From  Stage
	Why   string
}

// Why a token was revoked.
const (
	WhySuperseded = "superseded"
	WhyReported   = "reported"
	// WhySpent closes a hold whose approval has given its token.
	WhySpent = "spent"
)

// Find returns nil for an id that is not listed.
func (a *Account) Find(id string) *Reset {
	for _, r := range a.Resets {
		if r.ID == id && id != "" {
			return r
		}
	}
	return nil
}

// Apply moves a reset on, if the event can happen to it.
func (a *Account) Apply(r *Reset, e Event, why string) bool {
	next, ok := r.Stage.After(e)
	if ok {
		a.Moves, r.Stage = append(a.Moves, Move{r, r.Stage, why}), next
	}
	return ok
}

// Open lists the reset that Hold or Issue makes of one in the stage from. If the
// list is full, the reset that matters least makes room.
func (a *Account) Open(r *Reset, from Stage, e Event) {
	var least *Reset
	listed := 0
	for _, other := range a.Resets {
		if other.IsHold == r.IsHold {
			if listed++; least == nil || other.mattersLess(least) {
				least = other
			}
		}
	}
	if listed >= maxListed {
		// One that is not listed would survive whatever ends the others.
		a.Apply(least, Revoke, WhySuperseded)
		a.Resets = slices.DeleteFunc(a.Resets, func(other *Reset) bool { return other == least })
	}
	r.Stage, a.Resets = from, append(a.Resets, r)
	a.Apply(r, e, "")
}

// mattersLess puts last the take-back from the earliest mailbox, which a thief cannot outbid.
func (r *Reset) mattersLess(than *Reset) bool {
	rank := func(r *Reset) int {
		switch {
		case !r.Stage.Allows(Revoke):
			return 0
		case r.Contests():
			return 3
		case r.Lane != Stranger:
			return 2
		}
		return 1
	}
	return rank(r) < rank(than) || rank(r) == 3 && rank(than) == 3 && r.TakesBack.After(than.TakesBack)
}

// Change follows a new password or address, and reports whether it did anything. It
// revokes the tokens and grants from no later than cutoff, and withdraws the approvals.
// A new address ends the holds as well, whose verdicts would go to the old one.
func (a *Account) Change(cutoff time.Time, address bool, why string) (changed bool) {
	for _, r := range a.Resets {
		switch {
		case r.Contests() || r.Opened.After(cutoff):
		case !r.IsHold || address:
			changed = a.Apply(r, Revoke, why) || changed
		case r.Stage == Held && cutoff.After(r.Reported):
			r.Reported, changed = cutoff, true
		}
	}
	return changed
}

// Prune drops the resets that no longer matter.
func (a *Account) Prune(now time.Time) {
	a.Resets = slices.DeleteFunc(a.Resets, func(r *Reset) bool { return !now.Before(r.Forgotten()) })
}
