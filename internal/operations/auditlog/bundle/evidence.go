package bundle

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/resetguard/resetguard/internal/infra/format"
	"github.com/resetguard/resetguard/internal/operations/auditlog"
	"github.com/resetguard/resetguard/internal/operations/incident"
	"github.com/resetguard/resetguard/internal/records/activity"
	"github.com/resetguard/resetguard/internal/records/outcome"
	"github.com/resetguard/resetguard/schemas"
)

const (
	// maxSteps and maxTokens bound what is held in memory.
	maxSteps  = 1 << 20
	maxTokens = 1 << 21
	// maxSamples is how many events stand for each effect of an incident or run.
	maxSamples = 20
	// keyLag is how soon after an order a new token key counts as its doing.
	keyLag = time.Minute
)

var errTooMuch = errors.New("the period holds too much for one bundle; narrow it with --from and --until")

// story is an incident, or a run of a playbook, with all that followed from it.
type story struct {
	ID, Title string
	Steps     []*step
	// Effects counts what then happened to the tokens that it revoked.
	Effects map[string]int
	// Revokes says that it has any.
	Revokes bool

	incident incident.Incident
}

// retitle takes a repeat of the story's finding.
func (st *story) retitle(f *schemas.Finding) {
	st.incident.Update(&schemas.Finding{ID: f.ID, Type: f.Type, Action: f.Action, Status: f.Status, Summary: readable(f.Summary)})
	if st.Title = cmp.Or(st.incident.Summary, st.Title); !st.incident.Stands() {
		st.Title = fmt.Sprintf("(%s) %s", readable(st.incident.State()), st.incident.Summary)
	}
}

// order is a command in force, and the stories that it is part of.
type order struct {
	time    time.Time
	stories []*story
}

// evidence is what a bundle says. Its exported fields are the report's.
type evidence struct {
	Manifest
	Checkpoint auditlog.Checkpoint
	SignedBy   string
	Oldest     time.Time
	// Policies are those in force at the end of the period.
	Policies        []*policy
	Changes         []change
	Keys            []*step
	Incidents, Runs []*story
	// Rest has the steps that belong to neither.
	Rest *story
	// Totals counts the period's events by type and decision.
	Totals map[string]int

	log     *auditlog.Log
	options Options
	// cited are the entries that something above rests on.
	cited   map[uint64]bool
	stories map[string]*story
	// commands is by id, tokens by the jti and keys by the key that was revoked.
	commands, tokens, keys map[string]*order
	rotations              []*order
	// book has the commands whose steps are in ordered, and revoked the ids of revoked keys.
	book    *outcome.Book
	ordered map[string]*step
	revoked map[string]bool
}

func newEvidence(l *auditlog.Log, o Options) *evidence {
	return &evidence{
		Manifest:   Manifest{Format: format.Bundle.Version, Created: o.Now, Operator: o.Operator, Log: l.Log, Size: l.Size, From: o.Query.From, Until: o.Query.Until},
		Checkpoint: l.Checkpoint, Rest: &story{ID: "other"}, Totals: map[string]int{}, log: l, options: o,
		cited: map[uint64]bool{}, stories: map[string]*story{}, commands: map[string]*order{}, tokens: map[string]*order{}, keys: map[string]*order{},
		book: outcome.NewBook(), ordered: map[string]*step{}, revoked: map[string]bool{},
	}
}

func (ev *evidence) early(t time.Time) bool { return !ev.From.IsZero() && t.Before(ev.From) }
func (ev *evidence) late(t time.Time) bool  { return !ev.Until.IsZero() && !t.Before(ev.Until) }

// gather reads all but the events. It goes kind by kind, because the topics are
// read side by side and so an effect can be logged before its cause.
func (ev *evidence) gather(ctx context.Context) error {
	for _, kind := range []string{auditlog.KindFinding, auditlog.KindCommand, auditlog.KindActivity, auditlog.KindNotice} {
		err := ev.log.Search(auditlog.Query{Kind: kind, Until: ev.Until}, func(e *auditlog.Entry, _ []byte) error {
			if ev.take(e); len(ev.cited) > maxSteps || len(ev.tokens) > maxTokens {
				return errTooMuch
			}
			return ctx.Err()
		})
		if err != nil {
			return err
		}
	}
	return ev.confirm()
}

func (ev *evidence) take(e *auditlog.Entry) {
	s, a := newStep(e), e.Activity
	var stories []*story
	switch {
	case a != nil && a.Kind == activity.Policy: // what is in force may be older than the period
		ev.cited[e.Seq] = true
		ev.takePolicy(e)
		ev.book.Started(a.Detail["roles"])
		return
	case a != nil && a.Kind == activity.Key:
		ev.cited[e.Seq], ev.Keys = true, append(ev.Keys, s)
		ev.tell(s, ev.causesOfKey(a))
		if a.Action == "revoked" && e.Source == "" { // the audit role's own word, and not a record's
			ev.revoked[a.KeyID] = true
		}
		return
	case ev.early(e.Time), a != nil && a.Kind == activity.Outcome && e.Signature != nil && e.Signature.Good:
		return
	case e.Finding != nil:
		stories = ev.incident(e.Finding.ID)
		stories[0].retitle(e.Finding)
	case e.Command != nil && e.Signature != nil && e.Signature.Good:
		stories, ev.ordered[e.Command.ID] = ev.takeCommand(e.Command), s
		ev.book.Order(e.Command)
	case a != nil:
		stories = slices.Concat(ev.incident(a.Finding), ev.commands[a.Command].partOf())
	}
	if len(stories) == 0 {
		stories = []*story{ev.Rest}
	}
	ev.tell(s, stories)
}

func (o *order) partOf() []*story {
	if o == nil {
		return nil
	}
	return o.stories
}

func distinct(stories []*story) []*story {
	var kept []*story
	for _, st := range stories {
		if !slices.Contains(kept, st) {
			kept = append(kept, st)
		}
	}
	return kept
}

func (ev *evidence) tell(s *step, stories []*story) {
	for _, st := range distinct(stories) {
		ev.cited[s.Seq], st.Steps = true, append(st.Steps, s)
	}
}

func (ev *evidence) story(list *[]*story, key, id, title string) []*story {
	if ev.stories[key] == nil {
		ev.stories[key] = &story{ID: id, Title: title, Effects: map[string]int{}}
		*list = append(*list, ev.stories[key])
	}
	return []*story{ev.stories[key]}
}

func (ev *evidence) incident(id string) []*story {
	if id == "" {
		return nil
	}
	return ev.story(&ev.Incidents, "finding "+id, readable(id), "")
}

func (ev *evidence) takeCommand(c *schemas.Command) []*story {
	stories := ev.incident(c.Finding)
	// The commands of one run share their operator, time and reason.
	if rest, ok := strings.CutPrefix(c.Reason, "playbook "); ok && c.Operator != "" {
		name, why, _ := strings.Cut(rest, ": ")
		key := fmt.Sprintf("run %q %d %q", c.Operator, c.Time.UnixNano(), c.Reason)
		stories = append(stories, ev.story(&ev.Runs, key, readable("run-"+c.ID), readable(fmt.Sprintf("%s, run by %s: %s", name, c.Operator, why)))...)
	}
	o := &order{c.Time, stories}
	ev.commands[c.ID] = o
	switch {
	case c.Type == schemas.Lift:
		return slices.Concat(stories, ev.commands[c.Command].partOf())
	case c.Shadow:
	case c.Type == schemas.RevokeTokens:
		for _, jti := range c.JTIs {
			claim(ev.tokens, jti, o)
		}
	case c.Type == schemas.RevokeKey:
		claim(ev.keys, c.KeyID, o)
		fallthrough
	case c.Type == schemas.RotateKey:
		ev.rotations = append(ev.rotations, o)
	}
	return stories
}

// claim records that o revoked something, as earlier orders may have.
func claim(revoked map[string]*order, id string, o *order) {
	for _, st := range o.stories {
		st.Revokes = true
	}
	if earlier := revoked[id]; earlier != nil {
		o = &order{earlier.time, distinct(slices.Concat(earlier.stories, o.stories))}
	}
	revoked[id] = o
}

func (ev *evidence) causesOfKey(a *activity.Activity) []*story {
	stories := slices.Clone(ev.commands[a.Command].partOf())
	if o := ev.keys[a.KeyID]; o != nil && !a.Time.Before(o.time) {
		stories = append(stories, o.stories...)
	}
	for _, o := range ev.rotations {
		if after := a.Time.Sub(o.time); after >= 0 && after < keyLag && a.Detail["purpose"] == "token" {
			stories = append(stories, o.stories...)
		}
	}
	return stories
}

// takeEvent counts an event, and reports whether it has become a step.
func (ev *evidence) takeEvent(e *auditlog.Entry) bool {
	if ev.early(e.Time) || ev.late(e.Time) {
		return false
	}
	event, cited := e.Event, false
	kind := string(event.Type)
	if event.Decision != "" && len(ev.Totals) < 200 {
		kind += ", " + readable(string(event.Decision))
	}
	if event.Initiator == schemas.InitiatorOperator {
		kind += ", by an operator"
	}
	if ev.Totals[kind]++; event.Type != schemas.TokenRevoked && event.Type != schemas.TokenRejected && event.Type != schemas.TokenConsumed {
		return false
	}
	var stories []*story
	for _, o := range []*order{ev.tokens[event.JTI], ev.keys[event.KeyID]} {
		if o != nil && !e.Time.Before(o.time) {
			stories = append(stories, o.stories...)
		}
	}
	for _, st := range distinct(stories) {
		if st.Effects[string(event.Type)]++; st.Effects[string(event.Type)] <= maxSamples {
			st.Steps, cited = append(st.Steps, newStep(e)), true
		}
	}
	return cited
}

// arrange puts steps in the order in which they happened, and the longest
// incidents first, so that single risky resets do not bury a campaign.
func (ev *evidence) arrange() {
	slices.SortStableFunc(ev.Incidents, func(a, b *story) int { return cmp.Compare(len(b.Steps), len(a.Steps)) })
	for _, st := range ev.all() {
		slices.SortStableFunc(st.Steps, func(a, b *step) int { return cmp.Or(a.Time.Compare(b.Time), cmp.Compare(a.rank, b.rank)) })
	}
}

func (ev *evidence) all() []*story { return slices.Concat(ev.Runs, ev.Incidents, []*story{ev.Rest}) }
