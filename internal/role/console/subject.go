package console

import (
	"cmp"
	"maps"
	"net/http"
	"net/url"
	"slices"
	"strings"
	"time"

	"github.com/resetguard/resetguard/internal/operations/auditlog"
	"github.com/resetguard/resetguard/internal/operations/operator"
	"github.com/resetguard/resetguard/internal/operations/situation"
	"github.com/resetguard/resetguard/internal/recovery/containment"
	"github.com/resetguard/resetguard/schemas"
)

// subject is what a page is about: an account or a source.
type subject struct {
	// Kind and Name head the page, and Self links to it.
	Kind, Name, Self string
	Actions          []offer
	// Learned is what the detector has learned of a source.
	Learned string

	by      auditlog.By
	stepUps []situation.StepUp
	// covers says which orders bear on it, given its latest events.
	covers func(*containment.Order, []*schemas.Event) bool
	inCase func(*situation.Case) bool
	made   func(*schemas.Event) bool
	// traits are what its events are counted by.
	traits func(*schemas.Event) []schemas.Attribute
}

// offer is a link to a dry run.
type offer struct{ Title, Link string }

func (s *subject) offer(title, playbook, param string) {
	s.Actions = append(s.Actions, offer{title, "/console/playbooks/" + playbook + "?" + url.Values{param: {s.Name}, "next": {s.Self}}.Encode()})
}

// inForce is one measure on a subject. The template "in-force" shows a list of them.
type inForce struct {
	What, By, Finding string
	// Command is empty for what cannot be lifted.
	Command     string
	Time, Until time.Time
	Shadow      bool
	Outcome     situation.Outcome
}

var inForceColumns = []column[inForce]{
	{"measure", func(m inForce) any { return m.What }},
	{"given", func(m inForce) any { return m.Time }},
	{"ends", func(m inForce) any { return m.Until }},
	{"by", func(m inForce) any { return m.By }},
	{"finding", func(m inForce) any { return m.Finding }},
	{"command", func(m inForce) any { return m.Command }},
	{"state", func(m inForce) any { return m.Outcome.State }},
	{"shadow", func(m inForce) any { return m.Shadow }},
}

func (c *Console) stepUpsInForce(stepUps []situation.StepUp) (measures []inForce) {
	for _, s := range stepUps {
		m := inForce{What: "step_up for " + s.Account + ", after a denied reset", By: s.By, Command: s.Command, Time: s.Time, Until: s.Until}
		if s.Command == "" { // the report's event is the gate's own word
			m.What, m.By, m.Outcome.State = "step_up for "+s.Account+", after a report", "whoever reads its mail", situation.Done
		} else {
			m.Outcome = c.situation.Outcome(s.Command)
		}
		measures = append(measures, m)
	}
	return measures
}

func (c *Console) measuresOn(s *subject, events []*schemas.Event) []inForce {
	measures, now := c.stepUpsInForce(s.stepUps), time.Now()
	for i, orders := range [][]*containment.Order{c.situation.InForce(now), c.situation.InShadow(now)} {
		for _, o := range standing(slices.DeleteFunc(orders, func(o *containment.Order) bool { return !s.covers(o, events) })) {
			m := inForce{operator.Describe(&o.Command), o.Operator, o.Finding, o.ID, o.Time, o.ExpiresAt, i > 0, c.situation.Outcome(o.ID)}
			if len(o.Accounts) > 0 {
				m.Outcome = c.situation.OutcomeFor(o.ID, s.Name)
			}
			measures = append(measures, m)
		}
	}
	return measures
}

// habit is how often one value came with a subject's logins and resets.
type habit struct {
	schemas.Attribute
	Logins, Resets int
	First, Last    time.Time
	// Profile is "known" or "new", as the gate last found a device or network in the detector's profile of the account.
	Profile string
}

var habitColumns = []column[*habit]{
	{"kind", func(h *habit) any { return h.Kind }},
	{"value", func(h *habit) any { return h.Value }},
	{"logins", func(h *habit) any { return h.Logins }},
	{"resets", func(h *habit) any { return h.Resets }},
	{"profile", func(h *habit) any { return h.Profile }},
	{"first", func(h *habit) any { return h.First }},
	{"last", func(h *habit) any { return h.Last }},
}

// habitsOf takes the latest event first. A finished reset is no login here, since it may be the thief's.
func habitsOf(events []*schemas.Event, traits func(*schemas.Event) []schemas.Attribute) (habits []*habit, all habit) {
	seen := map[schemas.Attribute]*habit{}
	for _, e := range events {
		if e.Type != schemas.LoginSucceeded && e.Type != schemas.ResetRequested {
			continue
		}
		all.count(e)
		for _, trait := range traits(e) {
			if trait.Value != "" {
				seen[trait] = cmp.Or(seen[trait], &habit{Attribute: trait})
				seen[trait].count(e)
			}
		}
	}
	return slices.SortedFunc(maps.Values(seen), func(a, b *habit) int {
		return cmp.Or(strings.Compare(a.Kind, b.Kind), b.Logins-a.Logins, b.Last.Compare(a.Last), strings.Compare(a.Value, b.Value))
	}), all
}

func (h *habit) count(e *schemas.Event) {
	if h.First = e.Time; h.Last.IsZero() {
		h.Last = e.Time
	}
	if e.Type == schemas.LoginSucceeded {
		h.Logins++
	} else {
		h.Resets++
	}
	for _, word := range []string{"known", "new"} {
		if h.Profile == "" && slices.Contains(e.Reasons, word+"_"+h.Kind) {
			h.Profile = word
		}
	}
}

var subjectCaseColumns = []column[situation.Case]{
	{"finding", func(c situation.Case) any { return c.ID }},
	{"type", func(c situation.Case) any { return c.Type }},
	{"last_seen", func(c situation.Case) any { return c.Time }},
	{"action", func(c situation.Case) any { return c.Action }},
	{"verdict", func(c situation.Case) any { return c.Verdict.Word }},
	{"summary", func(c situation.Case) any { return c.Summary }},
}

var subjectHoldColumns = []column[situation.Hold]{
	{"review", func(h situation.Hold) any { return h.Review }},
	{"account", func(h situation.Hold) any { return h.Account }},
	{"held", func(h situation.Hold) any { return h.Time }},
	{"verdict", func(h situation.Hold) any { return h.Verdict.Word }},
	{"by", func(h situation.Hold) any { return h.Verdict.By }},
	{"withdrawn_by", func(h situation.Hold) any { return h.Verdict.WithdrawnBy }},
}

func (c *Console) showSubject(v visit, s *subject) {
	past := c.historyOf(v, s.by, s.Name)
	if past == nil {
		return
	}
	now := time.Now()
	habits, all := habitsOf(past.events, s.traits)
	measures := listed(v, "in-force", c.measuresOn(s, past.events), inForceColumns...)
	usual := listed(v, "usual", habits, habitColumns...)
	cases := listed(v, "cases", slices.DeleteFunc(c.situation.Cases(), func(found situation.Case) bool { return !s.inCase(&found) }), subjectCaseColumns...)
	held := c.situation.Holds(now, now.Add(-c.settings.ReviewLifetime))
	holds := listed(v, "holds", slices.DeleteFunc(held, func(h situation.Hold) bool { return !s.made(&h.Event) }), subjectHoldColumns...)
	if measures != nil && usual != nil && cases != nil && holds != nil {
		c.render(v, http.StatusOK, "subject", s.Kind+" "+s.Name, map[string]any{
			"Subject": s, "History": past, "InForce": measures, "Usual": usual, "All": all, "Cases": cases, "Holds": holds,
		})
	}
}
