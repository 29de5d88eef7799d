// Package incident folds the repeats of a finding, and the commands it caused,
// into one picture for a person.
package incident

import (
	"cmp"
	"slices"
	"time"

	"github.com/resetguard/resetguard/schemas"
)

// maxListed bounds each of an incident's lists. Its counts go on.
const maxListed = 1000

// Incident is everything published under one finding id.
type Incident struct {
	// Finding is the latest repeat, with the strongest action and severity so
	// far, and with Accounts, Sources and Edges gathered from all repeats. Once
	// a campaign contains, only the repeats that contain count. One that returns
	// after it was withdrawn starts afresh, but for its severity.
	schemas.Finding
	// Ending is the summary of the repeat that ended it.
	Ending string `json:"ending,omitempty"`
	// Opened is the time of the first repeat, and OpenedAt its size.
	Opened   time.Time `json:"opened"`
	OpenedAt int       `json:"opened_at_size"`
	// Revoked counts tokens. Commands counts commands by type.
	Revoked  int                         `json:"revoked"`
	Commands map[schemas.CommandType]int `json:"commands"`
	// Suspected counts those of the restrict_source commands that were given on suspicion.
	Suspected int `json:"suspected,omitempty"`
	// Level is the highest level that was set.
	Level schemas.Level `json:"level,omitempty"`
}

var (
	actions    = []schemas.Action{schemas.ActionObserve, schemas.ActionReview, schemas.ActionContain}
	severities = []schemas.Severity{schemas.SeverityLow, schemas.SeverityMedium, schemas.SeverityHigh, schemas.SeverityCritical}
)

// Update folds in a repeat. The zero Incident takes the first. It reports whether
// the repeat's accounts count, and whether they replace those named before.
func (in *Incident) Update(f *schemas.Finding) (counts, afresh bool) {
	switch {
	case in.ID == "":
		in.Opened, in.OpenedAt = f.Time, f.Size
	case f.Status != "":
		in.end(f)
		return false, false
	case in.Withdrawn(): // whoever was named before has been acquitted
		in.Finding, afresh = schemas.Finding{Severity: in.Severity}, true
	case f.Type == schemas.FindingCampaign && in.Action == schemas.ActionContain && f.Action != in.Action:
		// Suspects must not pass for the contained, nor their sources for the attacker's.
		in.Time, in.Status, in.Ending, in.Severity = f.Time, "", "", strongest(severities, in.Severity, f.Severity)
		return false, false
	}
	before := in.Finding
	in.Finding = *f
	in.JTIs = nil
	in.Action, in.Severity = strongest(actions, before.Action, f.Action), strongest(severities, before.Severity, f.Severity)
	if f.Type == schemas.FindingCampaign && before.Action != in.Action {
		before.Accounts, before.Sources, before.Edges, afresh = nil, nil, nil, true // containment names its members afresh
	}
	// A spike is best told by its peak, not by its tail.
	if f.Type == schemas.FindingSpike && (f.Action != in.Action || f.Action == before.Action && f.Size < before.Size) {
		in.Summary, in.Evidence, in.Size = before.Summary, before.Evidence, before.Size
	}
	in.Accounts, in.Sources, in.Edges = gather(before.Accounts, f.Accounts), gather(before.Sources, f.Sources), gather(before.Edges, f.Edges)
	in.Ending = ""
	return true, afresh
}

// end keeps the record of whom the incident named, and how far it went.
func (in *Incident) end(f *schemas.Finding) {
	if in.Time, in.Status = f.Time, f.Status; !in.Withdrawn() {
		in.Ending = f.Summary // the reasons why it was raised still hold
		return
	}
	in.Summary, in.Ending = f.Summary, ""
	in.Terms, in.Confidence, in.AttackShare = f.Terms, f.Confidence, f.AttackShare
}

// Stands reports whether the incident has neither ended nor been withdrawn.
func (in *Incident) Stands() bool { return in.Status == "" }

// Withdrawn reports whether the detector has taken the incident back: it was no attack.
func (in *Incident) Withdrawn() bool { return in.Status == schemas.StatusCleared }

// Gravity is the strongest action that the incident called for, or "cleared" if it was withdrawn.
func (in *Incident) Gravity() string {
	if in.Withdrawn() {
		return string(in.Status)
	}
	return string(in.Action)
}

// State is the action that the incident calls for or, once it calls for none, its status.
func (in *Incident) State() string { return cmp.Or(string(in.Status), string(in.Action)) }

// Record counts a command that the finding caused.
func (in *Incident) Record(c *schemas.Command) {
	if in.Commands == nil {
		in.Commands = map[schemas.CommandType]int{}
	}
	in.Commands[c.Type]++
	in.Revoked += len(c.JTIs)
	if c.Suspected {
		in.Suspected++
	}
	if c.Level.Rank() > in.Level.Rank() {
		in.Level = c.Level
	}
}

func strongest[T comparable](order []T, a, b T) T {
	if slices.Index(order, a) > slices.Index(order, b) {
		return a
	}
	return b
}

func gather[T comparable](have, more []T) []T {
	for _, item := range more {
		if len(have) < maxListed && !slices.Contains(have, item) {
			have = append(have, item)
		}
	}
	return have
}
