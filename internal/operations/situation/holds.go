package situation

import (
	"bytes"
	"cmp"
	"encoding/json"
	"slices"
	"strings"
	"time"

	"github.com/twmb/franz-go/pkg/kgo"

	"github.com/resetguard/resetguard/internal/recovery/containment"
	"github.com/resetguard/resetguard/schemas"
)

// What can withdraw an approval.
const (
	ByReport      = "a report"
	ByContainment = "a lockdown or restriction"
)

// falsePositiveReason starts the reason of an approval that calls the hold a mistake.
const falsePositiveReason = "playbook false-positive: "

// Hold is a reset that was held for review, and the verdict that stands on it.
type Hold struct {
	schemas.Event
	Verdict Verdict
	// Spent is set once an approval has given its one token. The hold never waits again.
	Spent bool
	// Ended is set once the gate has closed it without one.
	Ended bool

	weight int
}

// HeldFor reports whether that is among the hold's causes. Release 1 recorded none.
func (h Hold) HeldFor(cause schemas.Cause) bool {
	return h.Hold != nil && slices.Contains(h.Hold.Causes, cause)
}

// MayHaveFactor reports whether there may be a second factor to waive.
func (h Hold) MayHaveFactor() bool {
	return h.Hold == nil || len(h.Hold.Factors) > 0 || h.HeldFor(schemas.CauseFactorLost) || h.HeldFor(schemas.CauseFactorFailed)
}

// Device says whether the account had used the device: "own", "new", or "unknown" if it has no history.
func (h Hold) Device() string {
	switch {
	case h.DeviceKnown == nil:
		return h.familiarity("known_device", "new_device")
	case *h.DeviceKnown:
		return "own"
	}
	return "new"
}

// Network says the same of the network.
func (h Hold) Network() string { return h.familiarity("known_network", "new_network") }

func (h Hold) familiarity(known, unseen string) string {
	switch {
	case slices.Contains(h.Reasons, known):
		return "own"
	case slices.Contains(h.Reasons, unseen):
		return "new"
	}
	return "unknown"
}

// LooksOwn reports whether the request itself points to the account's owner.
func (h Hold) LooksOwn() bool { return h.Device() == "own" || h.HeldFor(schemas.CauseTakeBack) }

// Holds returns the resets held since a time, latest first.
func (s *Situation) Holds(now, since time.Time) []Hold {
	s.mu.RLock()
	defer s.mu.RUnlock()
	var holds []Hold
	for _, e := range s.holds {
		if h := s.judged(now, e, s.orders); e.Time.After(since) && (!h.Ended || h.Verdict.Word != "") {
			holds = append(holds, h)
		}
	}
	slices.SortFunc(holds, func(a, b Hold) int { return cmp.Or(b.Time.Compare(a.Time), cmp.Compare(a.Review, b.Review)) })
	return holds
}

// Hold returns the reset held under a reference.
func (s *Situation) Hold(now time.Time, reference string) (Hold, bool) {
	s.mu.RLock()
	defer s.mu.RUnlock()
	if e := s.holds[reference]; e != nil {
		return s.judged(now, e, s.orders), true
	}
	return Hold{}, false
}

// Lifting returns the verdict that a command gave, and its hold as it would stand once that is
// lifted. The hold has no account if its event is not known. It fails if there is no such verdict to lift.
func (s *Situation) Lifting(now time.Time, commandID string) (lifted Verdict, after Hold, ok bool) {
	s.mu.RLock()
	defer s.mu.RUnlock()
	target := s.rulings[commandID]
	if target == nil || target.Type == schemas.Lift {
		return lifted, after, false
	}
	alone, others := containment.New(0), containment.New(0)
	_ = alone.Add(new(*target)) // these sets hold less than the one that took the same orders
	for _, o := range s.rulings {
		if o.Type == schemas.Lift {
			_, _ = alone.Add(new(*o)), others.Add(new(*o))
		} else if o.Review == target.Review && o != target {
			_ = others.Add(new(*o))
		}
	}
	e := cmp.Or(s.holds[target.Review], &Hold{Event: schemas.Event{Review: target.Review}})
	return verdictOf(target), s.judged(now, e, others), alone.Verdict(now, target.Review) != nil
}

// judged is called with the lock held.
func (s *Situation) judged(now time.Time, e *Hold, verdicts *containment.Set) Hold {
	h, o := *e, verdicts.Verdict(now, e.Review)
	if o == nil {
		return h
	}
	switch h.Verdict = verdictOf(o); {
	case o.Type != schemas.ApproveReset:
	case s.reportedAt[e.Account].After(o.Time) && !h.HeldFor(schemas.CauseTakeBack): // the report may be the thief's
		h.Verdict.WithdrawnBy = ByReport
	case s.Mode.Enforces() && s.orders.Withdrawn(now, o.Time, e.Account, func(c schemas.Cohort) bool {
		return c == schemas.NewCohort(schemas.CohortCountry, e.Geo.Country) || c == schemas.NewCohort(schemas.CohortDomain, e.EmailDomain)
	}):
		h.Verdict.WithdrawnBy = ByContainment
	}
	return h
}

func verdictOf(o *containment.Order) Verdict {
	v := Verdict{Word: Approved, By: o.Operator, Time: o.Time, Command: o.ID}
	switch {
	case o.Type == schemas.DenyReset:
		v.Word = Denied
	case o.WaiveFactor:
		v.Word = FactorWaived
	case strings.HasPrefix(o.Reason, falsePositiveReason):
		v.Word = FalsePositive
	}
	return v
}

// readEvent decodes only what names a hold, and reports: the rest is most of the traffic.
func (s *Situation) readEvent(record *kgo.Record) {
	var e schemas.Event
	wanted := bytes.Contains(record.Value, []byte(`"review":`)) || bytes.Contains(record.Value, []byte(schemas.ResetReported))
	// A name that matches no account is held too, so that visitors cannot tell; nobody need review it.
	if len(record.Value) > 16<<10 || !wanted || json.Unmarshal(record.Value, &e) != nil || e.Account == "" {
		return
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	itself := func(at time.Time) time.Time { return at }
	switch {
	case e.Type == schemas.ResetReported && fromGate(record) && e.Time.After(s.reportedAt[e.Account]):
		evictOldest(s.reportedAt, maxHolds, itself)
		s.reportedAt[e.Account] = e.Time
	case e.Decision == schemas.DecisionReview && e.Review != "" && s.holds[e.Review] == nil:
		evictOldest(s.heldAt, maxHolds, itself)
		s.heldAt[e.Account] = e.Time
		s.keep(time.Now(), &Hold{Event: e, weight: 1 + len(record.Value)/holdBytes}, maxHolds)
	case (e.Type == schemas.TokenIssued || e.Type == schemas.TokenRevoked) && fromGate(record) && s.holds[e.Review] != nil:
		h := *s.holds[e.Review] // readers may have the old one
		h.Spent, h.Ended = h.Spent || e.Type == schemas.TokenIssued, h.Ended || e.Type == schemas.TokenRevoked
		s.holds[e.Review] = &h
	}
}

// fromGate tells what a gate has done from a platform's own event, which changes no hold.
func fromGate(record *kgo.Record) bool {
	return slices.ContainsFunc(record.Headers, func(h kgo.RecordHeader) bool { return h.Key == "resetguard-origin" })
}
