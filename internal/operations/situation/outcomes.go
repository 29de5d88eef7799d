package situation

import "time"

// State is what has become of a command.
type State string

// The states.
const (
	// Ordered is all that can be said until a carrier reports.
	Ordered State = "ordered"
	Done    State = "done"
	// Failing is still being tried, and Failed has been given up.
	Failing State = "failing"
	Failed  State = "failed"
	// DryRun was read by a connector that is not live, and Shadowed was not to be enforced.
	DryRun   State = "dry_run"
	Shadowed State = "shadow"
	// NoCarrier has nobody who could carry it out.
	NoCarrier State = "no_carrier"
)

// Outcome is what the carriers of one or more commands have reported.
type Outcome struct {
	State    State     `json:"state"`
	Carriers []Carrier `json:"carriers"`
}

// Carrier is one gate, portal or connector's own word.
type Carrier struct {
	Role  string `json:"role"`
	Name  string `json:"name"`
	State State  `json:"state"`
	// Done counts those of its Items, such as accounts, that it has carried out.
	Done  int `json:"done"`
	Items int `json:"items"`
	// Reason says why it is not done.
	Reason string    `json:"reason,omitempty"`
	Time   time.Time `json:"time"`
}

// Outcome folds what became of the commands into one.
func (s *Situation) Outcome(_ ...string) Outcome {
	return Outcome{State: Ordered, Carriers: []Carrier{}}
}

// OutcomeFor is what became of a command for one of its accounts.
func (s *Situation) OutcomeFor(commandID, _ string) Outcome { return s.Outcome(commandID) }
