package policy

import (
	"cmp"
	"slices"
	"time"

	"github.com/resetguard/resetguard/internal/recovery/reset"
	"github.com/resetguard/resetguard/schemas"
)

// GrantLifetime is how long a holder has to choose a password.
const GrantLifetime = 10 * time.Minute

// Way is how a visitor who owes something can go on.
type Way string

// The ways, best first.
const (
	ByFactor Way = "factor"
	AskAgain Way = "ask_again"
	ByAppeal Way = "appeal"
)

// Visit is someone who presents a token. The zero Visit adds nothing to what the reset knows.
type Visit struct {
	// Strays is set if they are too far from the request's network and device.
	Strays  bool
	Country string
	// Asker, Mark and Holder are as in [reset.Reset].
	Asker, Mark, Holder uint64
	// Factor is the kind that has just been verified. Factors is nil when the caller did not say which there are.
	Factor  string
	Factors []string
	// StepUpTier is the lowest at which an account that has a factor, or is HighValue, must step up.
	StepUpTier schemas.Tier
	HighValue  bool
}

// Owed returns the ways on for a visitor who may not set the password yet, or nil.
// Level high asks nothing of a token that was issued before it: that would strand
// mail on its way to people who were never asked whether they have a factor.
func (p *Policy) Owed(s Scene, r *reset.Reset, v Visit) []Way {
	if p.Mode == Observe {
		return nil
	}
	factor := !r.Factorless
	if v.Factors != nil {
		factor = slices.ContainsFunc(v.Factors, IsFactor)
	}
	needed, waived := r.Doubtful, r.Causes|when(r.Assured, unstated)
	if p.Mode == Enforce {
		stepUp, review := p.measures(s.Now, s.ID)
		if (when(review, causeRestricted)|when(altered(s, markOf(r, v), r.TakesBack), causeAltered))&^waived != 0 {
			return []Way{ByAppeal}
		}
		byTier := v.StepUpTier != "" && slices.Index(tiers, v.StepUpTier) <= max(slices.Index(tiers, r.Tier), 0) && (factor || v.HighValue)
		needed = needed || stepUp || byTier || s.Now.Before(s.StepUpUntil) ||
			p.Denied(s) && (factor || r.Review == "") ||
			p.Level(s.Now, s.cohortsOf(r)) == schemas.LevelLockdown || p.Level(s.Now, Cohorts{Country: v.Country}) == schemas.LevelLockdown
	}
	unmet := needed && r.Factor == "" && !r.Assured && !p.waivesFactor(s, r.Review, r.Causes, factor)
	if v.Factor != "" || !unmet && !v.Strays {
		return nil
	}
	var ways []Way
	if factor {
		ways = append(ways, ByFactor)
	}
	if !unmet && !r.Moved {
		ways = append(ways, AskAgain)
	}
	return append(ways, ByAppeal)
}

// markOf is what a reset relies on, now that it is presented. A take-back relies on what the account once had.
func markOf(r *reset.Reset, v Visit) uint64 {
	if v.Mark != 0 && r.TakesBack.IsZero() {
		return v.Mark
	}
	return r.Mark
}

// Redeem takes a live token whose code was right. It returns what is owed, or else spends it.
func (p *Policy) Redeem(s Scene, r *reset.Reset, v Visit) []Way {
	if ways := p.Owed(s, r, v); ways != nil {
		if s.Apply(r, reset.Stall, ""); slices.Contains(ways, AskAgain) {
			r.StrayedTo = v.Asker
		}
		return ways
	}
	if v.Factor != "" {
		r.Factor = v.Factor
	}
	if v.Factors != nil {
		r.Factorless = !slices.ContainsFunc(v.Factors, IsFactor)
	}
	r.Mark, s.Redeemed = markOf(r, v), s.Now
	for _, other := range s.Resets {
		if other != r && !other.IsHold && !other.Contests() {
			s.Apply(other, reset.Revoke, reset.WhySuperseded)
		}
	}
	if r.Holder = v.Holder; r.Holder != 0 {
		r.Expires = s.Now.Add(GrantLifetime)
		s.Apply(r, reset.Grant, "")
	} else {
		finish(s, r, reset.Redeem)
	}
	return nil
}

// Blocked reports whether the account's password may not be changed at present.
func (p *Policy) Blocked(s Scene) bool {
	return p.Mode == Enforce && slices.Contains(p.Orders.Measures(s.Now, s.ID), schemas.MeasureBlockPasswordChange)
}

// Complete spends a grant, if that is where the reset stands.
func (p *Policy) Complete(s Scene, r *reset.Reset) bool {
	return p.Stage(s, r) == reset.Granted && finish(s, r, reset.Complete)
}

// finish is the moment at which a password is set, after which nobody need wait for
// an analyst. A recovery also ends the dispute, and all that the thief had begun.
func finish(s Scene, r *reset.Reset, e reset.Event) bool {
	since := cmp.Or(r.TakesBack, s.Dispute.Opened)
	restores := !r.TakesBack.IsZero() || s.Now.Before(s.Dispute.Until) && r.Mark == s.Dispute.Mark
	if r.Recovered = restores && (r.Factor != "" || r.Review != "") && !altered(s, r.Mark, r.TakesBack); r.Recovered {
		if s.Theft.Mark != r.Mark || since.Before(s.Theft.From) {
			s.Theft = reset.Theft{From: since, Mark: r.Mark}
		}
		s.Dispute, s.Theft.To = reset.Dispute{}, s.Now
	}
	for _, other := range s.Resets {
		if other != r && (!other.Contests() || r.Recovered && !outranks(other, r.Mark, since)) {
			s.Apply(other, reset.Revoke, reset.WhySuperseded)
		}
	}
	return s.Apply(r, e, "")
}

// FailFactor notes a failed check of a factor, for the analyst who may see the account next.
func FailFactor(s Scene, r *reset.Reset, kind string) {
	s.FactorFailed, r.FailedIdentity = s.Now, r.FailedIdentity || kind == Identity
}
