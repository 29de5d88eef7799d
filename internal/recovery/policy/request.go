package policy

import (
	"cmp"
	"slices"
	"time"

	"github.com/resetguard/resetguard/internal/recovery/reset"
	"github.com/resetguard/resetguard/schemas"
)

// Request is one request for a reset. Its numbers are keyed hashes.
type Request struct {
	Event *schemas.Event
	// Key names the record of the account, or of an identifier that matched none.
	Key string
	// Typed is the hash of what the visitor typed, and TypedDomain its mail domain.
	Typed, TypedDomain string
	// Asker, Mailbox and Mark are as in [reset.Reset]. Slot starts the reference of a hold that release 1 made for this asker.
	Asker, Mailbox, Mark uint64
	Slot                 string
	// Proof is the kind that the caller has just verified, or "".
	Proof string
	// Factors and Verifies are nil when the caller did not say.
	Factors, Verifies []string
	HighValue, Appeal bool

	// A request may continue a hold, a token, or a reset that was reported.
	Review, Continues string
	TakeBack          *Reported

	// Assess sets these.
	friction   friction
	cohorts    Cohorts
	reasons    []string
	familiar   bool
	allowances []allowance
	appeals    allowance
	// wait is for room in the account's own allowance.
	wait time.Duration
}

func (r *Request) makesDo() bool { return r.Verifies != nil && !slices.Contains(r.Verifies, Captcha) }

// factors are those of the account that the caller can verify.
func (r *Request) factors() []string {
	return slices.DeleteFunc(slices.Clone(r.Factors), func(kind string) bool {
		return !IsFactor(kind) || r.Verifies != nil && !slices.Contains(r.Verifies, kind)
	})
}

func (r *Request) lane() reset.Lane {
	switch {
	case r.Event.Initiator == schemas.InitiatorOperator:
		return reset.Operator
	case IsFactor(r.Proof):
		return reset.Verified
	case r.familiar:
		return reset.Familiar
	}
	return reset.Stranger
}

// Outcome is what a request gets.
type Outcome struct {
	// Would is what Enforce would have decided, in another mode.
	Decision, Would schemas.Decision
	Reasons         []string
	RetryAfter      time.Duration
	// SourceLimited depends on nothing but what the visitor sent.
	SourceLimited bool
	// Reset is the token or the hold. The caller gives a new one its ID.
	Reset *reset.Reset
	// Hold describes it, if it is a hold.
	Hold *schemas.Hold
}

// Expects guesses whether an assessed request will get a token, from a guess at which counts are full.
func (p *Policy) Expects(r *Request, full func(key string) bool) bool {
	f := p.enforced(r.friction)
	guess := facts{
		refused: f.restriction == schemas.DecisionDeny, appeal: r.Appeal, causes: f.causes,
		capped: full(r.Key), challenged: f.challenge || f.restriction != "",
	}
	for i := range r.allowances {
		if a := &r.allowances[i]; full(a.key) {
			guess.capped, guess.challenged = guess.capped || a.ofMail, guess.challenged || !a.ofMail
		}
	}
	guess.challenged = guess.challenged && r.Proof == ""
	return p.Mode == Observe || Issues(guess.decide())
}

func (p *Policy) enforced(f friction) friction {
	if p.Mode != Enforce {
		return friction{}
	}
	return f
}

// Decide settles an assessed request, and records it in the account and the counts.
func (p *Policy) Decide(c Counts, a *reset.Account, r *Request) Outcome {
	s := Scene{Account: a, ID: r.Event.Account, Now: r.Event.Time, Cohorts: r.cohorts}
	w := weighing{p: p, s: s, r: r, counts: c, past: p.recall(s, r)}
	var o Outcome
	if p.Mode != Enforce {
		would := w
		o.Would = would.weigh(true)
		if p.Mode == Observe {
			// The counts follow what would have happened, or the later decisions would be wrong.
			would.charge(o.Would)
			o.Decision, o.Reasons, w.past = schemas.DecisionAllow, would.explain(o.Would), past{stage: reset.Asked, mark: r.Mark}
			o.Reset = w.issue(o.Decision)
			return o
		}
	}
	o.Decision = w.weigh(p.Mode == Enforce)
	o.Reasons, o.SourceLimited = w.explain(o.Decision), w.shut || w.barred
	w.charge(o.Decision)
	switch {
	case Issues(o.Decision):
		o.Reset = w.issue(o.Decision)
	case o.Decision == schemas.DecisionReview:
		o.Reset = w.hold()
		o.Hold = &schemas.Hold{Causes: cmp.Or(o.Reset.Causes, w.causes).List(), Factors: r.factors(), HighValue: r.HighValue}
	case !w.refused:
		o.RetryAfter = w.reach.wait
	}
	return o
}

// open starts the reset that a request leads to.
func (w *weighing) open(lifetime time.Duration) *reset.Reset {
	e, t := w.r.Event, &w.past
	next := &reset.Reset{
		Opened: e.Time, Expires: e.Time.Add(lifetime).Truncate(time.Second), Lane: t.lane, Asker: w.r.Asker, Mark: t.mark,
		Tier: e.Tier, Country: w.r.cohorts.Country, Domain: w.r.cohorts.Domain, TakesBack: t.takesBack,
	}
	if t.origin != nil {
		next.Follows, next.FailedIdentity = t.origin.ID, !t.origin.IsHold && t.origin.FailedIdentity
	}
	return next
}

func (w *weighing) issue(d schemas.Decision) *reset.Reset {
	t, from, next := &w.past, w.past.stage, w.open(w.p.TokenLifetime)
	// An approval that stood in for want of a factor does not for one that turns up.
	next.Doubtful = d == schemas.DecisionStepUp || w.waived&causeNoFactor != 0
	next.Factorless = !w.factor && (w.r.Factors != nil || w.waived&causeNoFactor != 0)
	if IsFactor(w.r.Proof) {
		next.Factor = w.r.Proof
	}
	if w.approved {
		from, next.Causes, next.Review = reset.Approved, w.waived, cmp.Or(t.hold.Review, t.hold.ID)
		next.Follows, next.Reported = cmp.Or(next.Follows, next.Review), t.hold.Reported
		if t.hold.IsHold {
			w.s.Apply(t.hold, reset.Revoke, reset.WhySpent)
		}
	}
	if t.lane == reset.Linked && !t.origin.IsHold {
		next.Moved = true
		w.s.Apply(t.origin, reset.Revoke, reset.WhySuperseded)
	}
	w.s.Open(next, from, reset.Issue)
	return next
}

// hold puts the request before an analyst, unless it or its like is there already.
func (w *weighing) hold() *reset.Reset {
	t, from := &w.past, w.past.stage
	if w.waiting {
		return t.hold
	}
	next := w.open(w.p.HoldLifetime)
	next.IsHold, next.Mailbox, next.Causes = true, w.r.Mailbox, w.causesOfHold()
	if joined := w.p.join(w.s, next); joined != nil {
		return joined // the visitor's own stays, so that asking again leads here again
	}
	if t.hold != nil && t.hold.IsHold {
		from = t.verdict
		w.s.Apply(t.hold, reset.Revoke, reset.WhySuperseded)
	}
	w.s.Name = w.s.ID
	w.s.Open(next, from, reset.Hold)
	return next
}
