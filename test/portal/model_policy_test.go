package portal_test

import (
	"slices"
	"strings"
	"time"

	"github.com/resetguard/resetguard/schemas"
)

// This file is the oracle. It follows docs/recovery.md and uses none of the
// product's policy. Where that page leaves a choice, it allows either.

// details are what a reset relies on.
type details struct{ email, phone string }

type facts struct {
	account string
	// details are on file now, and hers are those that the owner would have there.
	details, hers details
	resets        []*reset
	holds         []*hold
	orders        []*order
	letters       []letter
	// approvals and reportLinks say what each mailed link is for.
	approvals   map[string]*hold
	reportLinks map[string]*reset
	askedFrom   map[string]bool
	// intruder is set while the thief is signed in. theft is the first reset that he used since she last was.
	intruder bool
	theft    *reset
}

// reset is one token, and what became of it.
type reset struct {
	details
	number    int
	jti, code string
	// letter is its mail, and text its last phone code.
	letter, text letter
	asker        *browser
	issued       time.Time
	stepUp       bool
	takesBack    *reset
	approval     *order
	wrong        int
	wrongPhone   int
	// shownBy are the browsers that have entered its code.
	shownBy []*browser

	// The browser that was given the grant, when, and the phone whose code it showed.
	grant    string
	earner   *browser
	earned   time.Time
	verified string

	// void says why it must set no password.
	void string
	used bool
	// reported is when, and recovered is set once a later reset has answered that.
	reported  time.Time
	recovered bool
}

// needs are the demands that an approval can waive.
type needs struct{ restricted, altered, noFactor bool }

type hold struct {
	number    int
	reference string
	address   string
	takesBack *reset
	// causes are those of every request that has joined it.
	causes needs
	askers []*person
	// mayHaveEnded is set once it has had a verdict, or a reset or a new address may have ended it.
	mayHaveEnded bool
}

type order struct {
	schemas.Command
	lifted bool
	// A verdict has its hold and the causes that the analyst saw. An approval is spent on the token that it gave.
	hold   *hold
	causes needs
	gave   *reset
}

func (s *story) inForce(matches func(*order) bool) []*order {
	return those(s.orders, func(o *order) bool { return !o.lifted && s.now().Before(o.ExpiresAt) && matches(o) })
}

func (s *story) under(m schemas.Measure, since time.Time) bool {
	return len(s.inForce(func(o *order) bool { return slices.Contains(o.Measures, m) && o.Time.After(since) })) > 0
}

func (s *story) lockedDown(email string, since time.Time) bool {
	_, domain, _ := strings.Cut(email, "@")
	return len(s.inForce(func(o *order) bool {
		return o.Level == schemas.LevelLockdown && (o.Cohort == "" || o.Cohort == schemas.NewCohort(schemas.CohortDomain, domain)) && o.Time.After(since)
	})) > 0
}

// verdict returns the one that stands, if any.
func (s *story) verdict(h *hold) *order {
	if given := s.inForce(func(o *order) bool { return o.hold == h }); len(given) > 0 {
		return given[len(given)-1]
	}
	return nil
}

func (s *story) denied(h *hold) bool {
	v := s.verdict(h)
	return v != nil && v.Type == schemas.DenyReset
}

func (s *story) reports() []*reset {
	return those(s.resets, func(r *reset) bool { return !r.reported.IsZero() && !r.recovered })
}

// phoneFor is the factor that counts. A take-back has only what the account had then.
func (s *story) phoneFor(takesBack *reset) string {
	if takesBack != nil && takesBack.phone != s.details.phone {
		return ""
	}
	return s.details.phone
}

// wantsFactor says why a reset by this address needs a second factor, or "".
func (s *story) wantsFactor(email string) string {
	switch {
	case s.under(schemas.MeasureStepUp, time.Time{}):
		return "the account is under step_up"
	case len(s.reports()) > 0:
		return "the account was reported"
	case slices.ContainsFunc(s.holds, s.denied):
		return "a hold was denied"
	case s.lockedDown(email, time.Time{}):
		return "lockdown covers it"
	}
	return ""
}

func (s *story) needsOf(email string, takesBack *reset) needs {
	return needs{
		restricted: s.under(schemas.MeasureReview, time.Time{}),
		altered:    slices.ContainsFunc(s.reports(), func(r *reset) bool { return r.details != s.details && (r.used || r == takesBack) }),
		noFactor:   s.wantsFactor(email) != "" && s.phoneFor(takesBack) == "",
	}
}

// withdrawn says what has ended an approval, or "". A report from another address does not end a take-back's.
func (s *story) withdrawn(approval *order) string {
	h := approval.hold
	switch {
	case s.denied(h):
		return "a denial"
	case slices.ContainsFunc(s.resets, func(r *reset) bool {
		return r.reported.After(approval.Time) && (h.takesBack == nil || r.email == h.address)
	}):
		return "a later report"
	case s.lockedDown(h.address, approval.Time):
		return "a later lockdown"
	case s.under(schemas.MeasureStepUp, approval.Time), s.under(schemas.MeasureReview, approval.Time):
		return "a later restriction"
	}
	return ""
}

// forbids says why a reset must set no password now, or "".
func (s *story) forbids(r *reset) string {
	switch {
	case r.used:
		return "it has set one already"
	case r.void != "":
		return r.void
	case r.earned.Sub(r.issued) > s.gate.TokenLifetime:
		return "its token had expired"
	case s.now().Sub(r.earned) > 10*time.Minute:
		return "its grant has expired"
	case s.under(schemas.MeasureBlockPasswordChange, time.Time{}):
		return "changes of password are blocked"
	}
	var waived needs
	waivesFactor := false
	if r.approval != nil {
		// A renewed approval of the same hold takes the place of the first.
		if v := s.verdict(r.approval.hold); v != nil && s.withdrawn(v) != "" {
			return "its approval was withdrawn by " + s.withdrawn(v)
		} else if v != nil {
			waived, waivesFactor = v.causes, v.WaiveFactor || r.approval.WaiveFactor && !r.approval.lifted
		}
	}
	owed, hasFactor := s.needsOf(r.email, r.takesBack), s.phoneFor(r.takesBack) != ""
	switch why := s.wantsFactor(r.email); {
	case owed.restricted && !waived.restricted:
		return "the account is under review, which no analyst has waived"
	case owed.altered && !waived.altered:
		return "the address or phone has changed since a reported reset, which no analyst has waived"
	case r.verified != "" || waivesFactor:
		return ""
	case why != "" && (!waived.noFactor || hasFactor):
		return "it passed no factor, and " + why
	case r.stepUp && (hasFactor || r.approval == nil):
		return "it passed no factor, and the decision was step_up"
	case strict(s.seed) && hasFactor && r.phone != "":
		return "it passed no factor, and its tier asks for the one that the account has"
	case r.earner != r.asker && r.earner.network != r.asker.network:
		return "it passed no factor, and was opened on another device and network"
	}
	return ""
}

// forbidsRecovery says why a reset must not count as one, or "". Until a reset
// from before the thief's changes is reported, nothing tells them from the owner's.
func (s *story) forbidsRecovery(r *reset) string {
	reported := those(s.resets, func(e *reset) bool { return !e.reported.IsZero() })
	switch {
	case len(reported) == 0:
		return "nothing was reported"
	case r.verified == "" && r.approval == nil:
		return "it passed neither a factor nor a review"
	case s.thief.owns(r.email) && slices.ContainsFunc(reported, func(e *reset) bool { return e.number < r.number && !e.recovered && !s.thief.owns(e.email) }):
		return "it went to the thief's address"
	case s.thief.owns(r.verified) && slices.ContainsFunc(reported, func(e *reset) bool { return e.number < r.number && !e.recovered && !s.thief.owns(e.phone) }):
		return "it was verified by the thief's phone"
	}
	return ""
}

// voidAll ends the resets under way. A take-back outlives what is done from the thief's side.
func (s *story) voidAll(why string, byThief bool) {
	for _, r := range s.resets {
		if r.void == "" && (!byThief || r.takesBack == nil) {
			r.void = why
		}
	}
}

// hasAllowance reports whether the account's own mails leave room for another.
func (s *story) hasAllowance() bool {
	within := func(window time.Duration) int {
		return len(those(s.resets, func(r *reset) bool { return s.now().Sub(r.issued) <= window }))
	}
	// A long window may be counted a little coarsely.
	return within(11*time.Minute) == 0 && within(25*time.Hour) < 3
}

// request is what a visitor's form asked the gate for, as far as the model knows.
type request struct {
	by        *browser
	address   string
	takesBack *reset
	// continues is the reset whose link the visitor has shown.
	continues *reset
}

// record notes the token or hold that a request led to.
func (s *story) record(q request, a answer) {
	var h *hold
	if i := slices.IndexFunc(s.holds, func(h *hold) bool { return h.reference == a.Review }); i >= 0 {
		h = s.holds[i]
	}
	switch {
	case a.JTI != "":
		s.recordToken(q, a, h)
	case a.Decision == string(schemas.DecisionReview):
		if h == nil {
			h = &hold{number: len(s.holds) + 1, reference: a.Review, address: q.address, takesBack: q.takesBack}
			s.holds = append(s.holds, h)
		}
		s.must(h.address == q.address, "a request for %s joined hold %d, which is for %s", q.address, h.number, h.address)
		now := s.needsOf(q.address, h.takesBack)
		h.causes = needs{h.causes.restricted || now.restricted, h.causes.altered || now.altered, h.causes.noFactor || s.phoneFor(h.takesBack) == ""}
		h.askers, q.by.person.held = append(h.askers, q.by.person), h
		s.say("    hold %d", h.number)
	default:
		s.say("    %s", a.Decision)
	}
}

func (s *story) recordToken(q request, a answer, approved *hold) {
	if slices.ContainsFunc(s.resets, func(r *reset) bool { return r.jti == a.JTI }) {
		return
	}
	r := &reset{
		details: details{q.address, s.phoneFor(q.takesBack)}, number: len(s.resets) + 1, jti: a.JTI, code: a.Code,
		asker: q.by, issued: s.now(), stepUp: a.Decision == string(schemas.DecisionStepUp), takesBack: q.takesBack,
	}
	s.resets = append(s.resets, r)
	s.say("    %s: reset %d to %s", a.Decision, r.number, r.email)
	old := q.continues
	for _, shown := range s.resets {
		// A browser that was refused for being elsewhere moves the link just by asking again.
		if old == nil && approved != nil && shown.approval != nil && shown.approval.hold == approved &&
			shown.void == "" && !shown.used && shown.asker != q.by && slices.Contains(shown.shownBy, q.by) {
			old = shown
		}
	}
	if old != nil && (approved == nil || old.approval != nil && old.approval.hold == approved) {
		old.void, r.approval = "a fresh link has replaced it", old.approval
	} else if approved != nil {
		v := s.verdict(approved)
		s.must(v != nil && v.Type == schemas.ApproveReset, "hold %d gave a token, and is not approved", approved.number)
		s.must(s.withdrawn(v) == "", "hold %d gave a token, and its approval was withdrawn by %s", approved.number, s.withdrawn(v))
		s.must(v.gave == nil, "one approval of hold %d gave a second token", approved.number)
		s.must(r.email == approved.address, "the approval for %s gave a token for %s", approved.address, r.email)
		if v.gave, r.approval = r, v; r.takesBack == nil {
			r.takesBack = approved.takesBack
		}
		s.say("    by the approval of hold %d", approved.number)
	}
}
