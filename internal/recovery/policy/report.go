package policy

import (
	"cmp"
	"time"

	"github.com/resetguard/resetguard/internal/recovery/reset"
)

// Reported is a reset that its owner disowns. It may have left the account's record.
type Reported struct {
	JTI    string
	Opened time.Time
	// Mark is the address and factors that the account then had, and Changed is set if it may have others now.
	Mark    uint64
	Changed bool
}

// altered reports whether a mark is from after the account was lost. For a take-back,
// which says when it had the mark, that holds after the account has been recovered too.
func altered(s Scene, mark uint64, since time.Time) bool {
	return s.Dispute.Lost && s.Now.Before(s.Dispute.Until) && mark != s.Dispute.Mark || stolen(s, mark, since)
}

func stolen(s Scene, mark uint64, opened time.Time) bool {
	t := &s.Theft
	return !opened.IsZero() && mark != t.Mark && !opened.Before(t.From) && !opened.After(t.To)
}

// outranks reports whether r takes the account back to a mailbox from before that of a reset with the mark.
func outranks(r *reset.Reset, mark uint64, opened time.Time) bool {
	return r.Contests() && r.Mark != mark && !opened.Before(r.TakesBack)
}

// Report takes an owner's "this wasn't me", once for each reset. Whoever reads the
// mail can say it, so it only ever adds friction, but for the one reset that it frees.
func (p *Policy) Report(s Scene, what Reported) {
	s.StepUpUntil, s.Freed = s.Now.Add(p.ReportStepUp), true
	for _, r := range s.Resets {
		if r.ID == what.JTI {
			s.Apply(r, reset.Report, reset.WhyReported)
		} else if r.Moved && r.Follows == what.JTI {
			s.Apply(r, reset.Revoke, reset.WhyReported)
		}
		// A thief can report the resets that reach his own address, which must not undo the owner's approval.
		if !r.IsHold && r.Review == "" || outranks(r, what.Mark, what.Opened) {
			continue
		}
		r.Reported = s.Now
		if o := p.Orders.Verdict(s.Now, cmp.Or(r.Review, r.ID)); o != nil && !o.Time.Before(r.Reported) {
			r.Reported = o.Time.Add(time.Millisecond) // the analyst's clock is ahead
		}
		if !r.IsHold {
			s.Apply(r, reset.Revoke, reset.WhyReported)
		}
	}
	if stolen(s, what.Mark, what.Opened) {
		return // that dispute has been settled
	}
	// The earliest mailbox has the better claim.
	d := &s.Dispute
	if !s.Now.Before(d.Until) || what.Opened.Before(d.Opened) {
		*d = reset.Dispute{Opened: what.Opened, Mark: what.Mark}
	}
	d.Lost = !s.Redeemed.Before(d.Opened)
	if d.Mark == what.Mark {
		d.Until = s.Now.Add(p.ReportLifetime)
	}
}
