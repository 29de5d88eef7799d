// Package alert turns the many repeats of a finding into the few steps of one
// OCSF Detection Finding: create, update and close. It holds no client and no clock.
package alert

import (
	"cmp"
	"maps"
	"slices"
	"strings"
	"time"

	"github.com/resetguard/resetguard/internal/operations/incident"
	"github.com/resetguard/resetguard/schemas"
)

const (
	// linger is how long a closed alert can still be reopened or dismissed.
	linger = 24 * time.Hour
	// faultsLast is how long an alert on the input waits for word that it is mended.
	// Such a finding does not repeat, so its silence says nothing.
	faultsLast = 7 * 24 * time.Hour
	// maxTracked bounds alerts, and dismissals.
	maxTracked = 10_000
)

// Options configures a [Tracker].
type Options struct {
	// Interval is the least time between updates that are not escalations.
	Interval time.Duration
	// Quiet is how long after its last repeat an alert closes.
	Quiet time.Duration
	// PublicURL, unless empty, is where the console is served.
	PublicURL string
}

// Step is one alert to publish.
type Step struct {
	Alert *Alert
	State State
}

type entry struct {
	told     State
	incident incident.Incident
	// offset and heard are ahead of told's when there is news.
	offset int64
	heard  time.Time
	// fault is the last that a carrier had, and mended says that it has none now.
	fault  *Fault
	mended bool
}

// fallBack makes do with what was told, if the entry was restored and its findings are gone or not yet recalled.
func (e *entry) fallBack() {
	if e.incident.ID == "" {
		e.incident.Finding = e.told.Finding.finding()
	}
}

type dismissal struct {
	at       time.Time
	operator string
}

// Tracker decides what to tell, and when. It is not safe for concurrent use.
type Tracker struct {
	options    Options
	entries    map[string]*entry
	dismissals map[string]dismissal
	closings   map[string]dismissal
}

// NewTracker returns a tracker that knows of no alert.
func NewTracker(o Options) *Tracker {
	return &Tracker{options: o, entries: map[string]*entry{}, dismissals: map[string]dismissal{}, closings: map[string]dismissal{}}
}

// Restore takes the states of earlier steps, oldest first. Follow it with the
// findings that those steps covered, through [Tracker.Recall].
func (t *Tracker) Restore(s State, now time.Time) {
	t.entries[s.Finding.ID] = &entry{told: s, offset: s.Offset, heard: s.Heard}
	if s.Closed && (now.Sub(s.Told) >= linger || t.Full()) {
		delete(t.entries, s.Finding.ID)
	}
}

// Recall is [Tracker.Add] for a repeat that an earlier tracker has seen. It starts no alert.
func (t *Tracker) Recall(f *schemas.Finding, offset int64, published time.Time) {
	if t.entries[f.ID] != nil {
		t.Add(f, offset, published)
	}
}

// Add takes a repeat, whose offset is above those of its finding's earlier ones.
// Observations are ignored, but for one that ends an alert.
func (t *Tracker) Add(f *schemas.Finding, offset int64, published time.Time) {
	e := t.entries[f.ID]
	switch {
	case f.Status != "" && e != nil:
		e.fallBack()
	case f.Status != "", f.ID == "", len(f.ID) > maxValueBytes, f.Action != schemas.ActionReview && f.Action != schemas.ActionContain:
		return
	case e == nil:
		e = &entry{told: State{Offset: -1}, offset: -1}
		t.entries[f.ID] = e
	}
	e.incident.Update(bounded(*f))
	e.incident.Finding = *bounded(e.incident.Finding)
	if offset > e.offset {
		e.offset, e.heard = offset, published
	}
}

// Dismiss records an operator's verdict that a finding is a false positive. The
// finding may be yet to come.
func (t *Tracker) Dismiss(finding, operator string, at, now time.Time) {
	if now.Sub(at) < linger && (len(t.dismissals) < maxTracked || t.entries[finding] != nil) {
		t.dismissals[finding] = dismissal{at, operator}
	}
}

// Handle records that an operator closed or reopened a finding's case. A repeat published later reopens the alert.
func (t *Tracker) Handle(c *schemas.Command, at, now time.Time) {
	if c.Change == schemas.CaseReopen {
		delete(t.closings, c.Finding)
	} else if c.Change == schemas.CaseClose && now.Sub(at) < linger && (len(t.closings) < maxTracked || t.entries[c.Finding] != nil) {
		t.closings[c.Finding] = dismissal{at, c.Operator}
	}
}

// Full reports that [Tracker.Due] must be called before more is added.
func (t *Tracker) Full() bool { return len(t.entries) > maxTracked }

// Due returns the steps to publish now, and counts them as told. A full tracker
// makes room by closing the alerts that have been quiet for longest.
func (t *Tracker) Due(now time.Time) (steps []Step) {
	maps.DeleteFunc(t.dismissals, func(_ string, d dismissal) bool { return now.Sub(d.at) >= linger })
	maps.DeleteFunc(t.closings, func(_ string, d dismissal) bool { return now.Sub(d.at) >= linger })
	evict := map[*entry]bool{}
	if t.Full() {
		quietest := slices.SortedFunc(maps.Values(t.entries), func(a, b *entry) int { return a.heard.Compare(b.heard) })
		for _, e := range quietest[:len(quietest)-maxTracked*9/10] {
			evict[e] = true
		}
	}
	for id, e := range t.entries {
		steps = append(steps, t.advance(id, e, now, evict[e])...)
		if evict[e] || e.told.Closed && now.Sub(e.told.Told) >= linger {
			delete(t.entries, id)
		}
	}
	slices.SortStableFunc(steps, func(a, b Step) int {
		return cmp.Or(cmp.Compare(a.State.Offset, b.State.Offset), cmp.Compare(a.State.Finding.ID, b.State.Finding.ID))
	})
	return steps
}

func (t *Tracker) advance(id string, e *entry, now time.Time, evict bool) (steps []Step) {
	if e.told.Dismissed {
		return nil
	}
	e.fallBack()
	in, news := &e.incident, e.offset > e.told.Offset
	tell := func(activity int, status, comment string) {
		s := &e.told
		s.Finding = StoredFinding{ID: id, Type: in.Type, Action: in.Action, Severity: in.Severity}
		s.Sequence, s.Offset, s.Heard, s.Told = s.Sequence+1, e.offset, e.heard, now
		s.Created, s.Closed, s.Dismissed = cmp.Or(s.Created, now), activity == Close, status == FalsePositive
		a := describe(in, *s, activity, status, comment, t.options.PublicURL)
		if e.fault != nil {
			a.link(t.options.PublicURL, "commands", e.fault.Command)
		}
		steps = append(steps, Step{a, *s})
	}
	verdict, dismissed := t.dismissals[id]
	closing := cmp.Or(t.closings[id], t.closings[in.Campaign]) // a takeover goes with its campaign
	switch {
	case e.told.Sequence == 0:
		tell(Create, Opened, "")
	case !news || e.mended || dismissed || !in.Stands():
	case e.told.Closed:
		tell(Update, Reopened, "")
	case Rank(in.Severity) > Rank(e.told.Finding.Severity) || in.Action == schemas.ActionContain && e.told.Finding.Action != in.Action:
		tell(Update, Escalated, "")
	case now.Sub(e.told.Told) >= t.options.Interval:
		tell(Update, Continuing, "")
	}
	switch {
	case dismissed:
		tell(Close, FalsePositive, "Marked as a false positive by "+clip(verdict.operator, maxValueBytes)+".")
	case news && in.Withdrawn():
		tell(Close, Cleared, "The detector withdrew it as benign: its people proved honest.")
	case news && !in.Stands():
		tell(Close, Ended, strings.TrimSpace("The detector saw it end. "+in.Ending))
	case e.told.Closed:
	case closing.at.After(e.heard):
		tell(Close, CaseClosed, "Closed by "+clip(closing.operator, maxValueBytes)+".")
	case e.mended:
		status, comment := e.ending()
		tell(Close, status, comment)
	case in.Type != commandFailure && now.Sub(e.heard) >= t.quietFor(in.Type):
		tell(Close, Quiet, "")
	case evict:
		tell(Close, Displaced, "")
	}
	return steps
}

func (t *Tracker) quietFor(kind schemas.FindingType) time.Duration {
	if kind == schemas.FindingInputHealth {
		return max(t.options.Quiet, faultsLast)
	}
	return t.options.Quiet
}
