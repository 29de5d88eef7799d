package policy

import (
	"cmp"
	"slices"
	"strings"
	"time"

	"github.com/resetguard/resetguard/internal/recovery/containment"
	"github.com/resetguard/resetguard/internal/recovery/reset"
	"github.com/resetguard/resetguard/schemas"
)

// maxWaiting is how many holds one lane can have before an analyst, for one mailbox.
const maxWaiting = 3

// Scene is an account at a moment.
type Scene struct {
	*reset.Account
	// ID is the platform's name for the account, where the caller has it.
	ID  string
	Now time.Time
	// Cohorts has the account's profile and the key in question. Each reset adds its own country and domain.
	Cohorts Cohorts
}

func (s Scene) cohortsOf(r *reset.Reset) Cohorts {
	c := s.Cohorts
	c.Country, c.Domain = r.Country, r.Domain
	return c
}

// verdict returns the stage that the latest verdict on a hold gives it. r is that hold, or a token that it gave.
func (p *Policy) verdict(s Scene, r *reset.Reset, review string) (reset.Stage, *containment.Order) {
	o := p.Orders.Verdict(s.Now, review)
	switch {
	case o == nil:
		return reset.Held, nil
	case o.Type == schemas.DenyReset:
		return reset.Held.Then(reset.Deny), o
	case o.Time.Before(r.Reported) || p.Mode == Enforce && p.Orders.Withdrawn(s.Now, o.Time, s.ID, s.cohortsOf(r).include):
		return reset.Approved.Then(reset.Withdraw), o
	}
	return reset.Held.Then(reset.Approve), o
}

// Stage is where a reset stands, given the verdicts and commands in force and the time.
func (p *Policy) Stage(s Scene, r *reset.Reset) reset.Stage {
	stage, expires := r.Stage, p.Expires(s, r)
	if stage == reset.Held {
		stage, _ = p.verdict(s, r, r.ID)
	} else if p.voided(s, r) {
		stage = stage.Then(reset.Revoke)
	}
	if !s.Now.Before(expires) {
		stage = stage.Then(reset.Expire)
	}
	return stage
}

// Expires gives an approval its own time, however late in the hold's it came.
func (p *Policy) Expires(s Scene, r *reset.Reset) time.Time {
	if r.IsHold {
		if stage, o := p.verdict(s, r, r.ID); stage == reset.Approved && o.Time.Before(r.Expires) && o.ExpiresAt.After(r.Expires) {
			return o.ExpiresAt
		}
	}
	return r.Expires
}

// voided reports whether a token or grant has lost what it rested on. Lifting the command that took that brings neither back.
func (p *Policy) voided(s Scene, r *reset.Reset) bool {
	tightened := func(since time.Time) bool {
		return p.Mode == Enforce && p.Orders.Tightened(since, s.ID, s.cohortsOf(r).include)
	}
	if r.Review != "" {
		if given, _ := p.verdict(s, r, r.Review); given != reset.Approved || p.Orders.DeniedSince(r.Opened, r.Review) || tightened(r.Opened) {
			return true
		}
	}
	return r.Stage == reset.Granted && (p.Owed(s, r, Visit{}) != nil || r.Factor == "" && !r.Assured && tightened(r.Expires.Add(-GrantLifetime)))
}

// Denied reports whether an analyst's denial of any of the account's holds stands.
func (p *Policy) Denied(s Scene) bool {
	return slices.ContainsFunc(s.Resets, func(r *reset.Reset) bool {
		if !r.IsHold {
			return false
		}
		o := p.Orders.Verdict(s.Now, r.ID)
		return o != nil && o.Type == schemas.DenyReset
	})
}

// Resent reports whether a token that continues a reset is live.
func (p *Policy) Resent(s Scene, id string) bool {
	return slices.ContainsFunc(s.Resets, func(next *reset.Reset) bool { return next.Follows == id && p.Stage(s, next).Live() })
}

// past is how a request stands to its account's other resets.
type past struct {
	lane reset.Lane
	// origin is the reset that the request continues, and stage is where that stands.
	origin *reset.Reset
	stage  reset.Stage
	// sent is set when a token that continues it is live already.
	sent bool
	// hold is the visitor's own, and verdict is where that stands.
	hold    *reset.Reset
	verdict reset.Stage
	// takesBack and mark are those of the reset that the request would open.
	takesBack time.Time
	mark      uint64
}

func (p *Policy) recall(s Scene, r *Request) past {
	t := past{lane: r.lane(), stage: reset.Asked, mark: r.Mark}
	named := cmp.Or(p.Successor(s, r.Review), s.Find(r.Review))
	switch link := p.linkOf(s, r); {
	case named != nil && named.IsHold && r.mailsTo(named):
		if t.origin, t.stage = named, p.Stage(s, named); named.Stage == reset.Held && r.heeds(t.stage) {
			t.lane, t.hold, t.verdict = named.Lane, named, t.stage
		}
	case link != nil:
		t.lane, t.origin, t.stage = reset.Linked, link, p.Stage(s, link)
	case r.TakeBack != nil:
		t.lane, t.stage = reset.TakingBack, reset.Reported
		t.origin = &reset.Reset{ID: r.TakeBack.JTI, TakesBack: r.TakeBack.Opened, Mark: r.TakeBack.Mark}
	}
	t.sent = t.origin != nil && !r.Appeal && p.Resent(s, t.origin.ID)
	if t.hold == nil && t.lane != reset.Linked && t.lane != reset.TakingBack || t.lane == reset.Linked && !r.mayContinue(t) {
		t = past{lane: r.lane(), stage: reset.Asked, mark: r.Mark, sent: t.sent}
	}
	if t.origin != nil && !t.origin.TakesBack.IsZero() {
		t.takesBack, t.mark = t.origin.TakesBack, t.origin.Mark
	}
	if t.hold == nil {
		t.hold, t.verdict = p.ownHold(s, r, t)
	}
	t.sent = t.sent || t.origin == nil && t.hold == nil && r.Proof == "" && t.lane != reset.Operator && p.secondClick(s, r)
	return t
}

// Successor returns the waiting hold that has taken the place of the one named, if any.
func (p *Policy) Successor(s Scene, review string) *reset.Reset {
	for _, h := range s.Resets {
		if h.IsHold && h.Follows == review && review != "" && p.Stage(s, h) == reset.Held {
			return h
		}
	}
	return nil
}

// secondClick reports whether a request repeats one that has this minute got its
// token, where the limit on mail would not stop it: the first spent an approval,
// or the second would spend the reset that a report freed.
func (p *Policy) secondClick(s Scene, r *Request) bool {
	return slices.ContainsFunc(s.Resets, func(own *reset.Reset) bool {
		return (own.Review != "" || s.Freed && !r.Appeal) && own.Asker == r.Asker &&
			own.Mark == r.Mark && s.Now.Sub(own.Opened) < repeatWithin && p.Stage(s, own) == reset.Mailed
	})
}

// linkOf returns the token whose link and code the visitor has shown: by the caller's word, or in a redemption that was refused.
func (p *Policy) linkOf(s Scene, r *Request) *reset.Reset {
	for _, link := range s.Resets {
		refused := r.Continues == "" && link.StrayedTo != 0 && link.StrayedTo == r.Asker && p.Stage(s, link).Live()
		if refused || !link.IsHold && r.Continues != "" && link.ID == r.Continues {
			return link
		}
	}
	return nil
}

// mayContinue lets a link that has expired lead to a person, or on with a factor, and no further.
func (r *Request) mayContinue(t past) bool {
	return t.hold != nil || t.stage.Live() || t.stage.Allows(reset.Hold) && (r.Appeal || IsFactor(r.Proof))
}

// heeds reports whether a hold in the stage bears on the request. A denial does not, on one with a factor.
func (r *Request) heeds(stage reset.Stage) bool {
	return stage != reset.Expired && (stage != reset.Denied || !IsFactor(r.Proof))
}

// mailsTo keeps a verdict from following the account to a new address.
func (r *Request) mailsTo(hold *reset.Reset) bool {
	return hold.Mailbox == r.Mailbox || hold.TakesBack.IsZero() && (hold.Mailbox == 0 || r.Mailbox == 0)
}

// ownHold returns the visitor's hold that bears most on the request: one that is
// denied, else one that is approved, else one that waits.
func (p *Policy) ownHold(s Scene, r *Request, t past) (own *reset.Reset, verdict reset.Stage) {
	if t.lane == reset.Linked && t.origin.Review != "" && !t.origin.Moved && !r.Appeal && t.stage.Live() {
		return t.origin, reset.Approved // a token that moves keeps its approval
	}
	order := []reset.Stage{reset.Withdrawn, reset.Held, reset.Approved, reset.Denied}
	for _, h := range s.Resets {
		his := h.Asker == r.Asker || h.Opened.IsZero() && r.Slot != "" && strings.HasPrefix(h.ID, r.Slot)
		if h.Stage != reset.Held || !his || !r.mailsTo(h) || h.TakesBack.IsZero() != t.takesBack.IsZero() {
			continue
		}
		stage := p.Stage(s, h)
		// An appeal about a factor is not answered by a hold about something else.
		if r.heeds(stage) && (stage == reset.Denied || t.lane != reset.Linked || h.Lane == reset.Linked) && slices.Index(order, stage) > slices.Index(order, verdict) {
			own, verdict = h, stage
		}
	}
	return own, verdict
}

// join returns a waiting hold that a new one would only add to: any verdict on it reaches the same mailbox.
func (p *Policy) join(s Scene, next *reset.Reset) *reset.Reset {
	var waiting []*reset.Reset
	for _, h := range s.Resets {
		if h.IsHold && h.Lane == next.Lane && h.Mailbox == next.Mailbox && h.Contests() == next.Contests() && p.Stage(s, h) == reset.Held {
			waiting = append(waiting, h)
		}
	}
	if len(waiting) < maxWaiting {
		return nil
	}
	return waiting[len(waiting)-1]
}
