package alert

import (
	"time"

	"github.com/resetguard/resetguard/schemas"
)

// commandFailure is the type of an alert on a carrier, which has no finding behind it.
const commandFailure schemas.FindingType = "command_failure"

// Fault is what one carrier is not getting done.
type Fault struct {
	Summary string
	// Command is the id of the latest.
	Command string
	// GaveUp is set if some will not be tried again, and Fresh if it is too soon to open an alert.
	GaveUp, Fresh bool
}

// Faults takes all that there are now, by the id of their alert. Only this closes such an alert.
func (t *Tracker) Faults(faults map[string]Fault, now time.Time) {
	for id, f := range faults {
		e := t.entries[id]
		if f.Fresh && (e == nil || e.told.Closed) {
			continue
		} else if e == nil {
			e = &entry{told: State{Offset: -1}, offset: -1}
			t.entries[id] = e
		}
		if e.fault == nil || *e.fault != f {
			e.fault, e.offset, e.heard, e.mended = &f, e.offset+1, now, false
			e.incident.Finding = *bounded(schemas.Finding{
				ID: id, Type: commandFailure, Time: now, Severity: schemas.SeverityHigh, Action: schemas.ActionReview, Summary: f.Summary,
			})
		}
		if e.mended || e.told.Closed {
			e.offset, e.mended = e.told.Offset+1, false
		}
	}
	for id, e := range t.entries {
		if e.told.Finding.Type == commandFailure {
			_, stands := faults[id]
			e.mended = !stands
		}
	}
}

// ending says how an alert on a carrier closes. After a restart it is not known whether anything was given up.
func (e *entry) ending() (status, comment string) {
	if e.fault != nil && !e.fault.GaveUp {
		return Ended, "No command is failing there any more."
	}
	return Quiet, "No command is failing there now. Any that was given up is still not done."
}
