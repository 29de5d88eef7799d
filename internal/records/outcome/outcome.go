// Package outcome is what became of commands. Each carrier signs reports with
// its role's key, and a [Book] folds those that verify into a state.
package outcome

import (
	"crypto/sha256"
	"fmt"
	"slices"
	"time"

	"github.com/resetguard/resetguard/internal/infra/keys"
	"github.com/resetguard/resetguard/schemas"
)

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

// Troubled reports whether the state is failing or failed.
func (s State) Troubled() bool { return s == Failing || s == Failed }

// Open reports whether a carrier may have more to say.
func (s State) Open() bool { return s == Failing || s == Ordered }

// Of two states, the one that comes first in a precedence stands for both.
type precedence []State

var (
	// ofAll is for accounts and commands, of which each must be done.
	ofAll = precedence{Failing, Failed, Ordered, NoCarrier, DryRun, Shadowed, Done}
	// ofAny is for carriers and measures, where one that is switched off does not undo the others' work.
	ofAny = precedence{Failing, Failed, Ordered, Done, DryRun, Shadowed, NoCarrier}
)

// prefers takes the empty state for none.
func (p precedence) prefers(a, b State) bool {
	return b == "" || slices.Index(p, a) < slices.Index(p, b)
}

// The roles that report are named after their keys. These two sign nothing.
const (
	detector keys.Purpose = "detector"
	console  keys.Purpose = "console"
)

// carriers says whose business each type is. A type that is not here stays ordered.
var carriers = map[schemas.CommandType][]keys.Purpose{
	schemas.RevokeTokens:       {keys.Gate, keys.Responder},
	schemas.SetProtectionLevel: {keys.Gate, keys.Responder},
	schemas.RestrictSource:     {keys.Gate, keys.Responder},
	schemas.RestrictAccounts:   {keys.Gate, keys.Responder},
	schemas.Lift:               {keys.Gate, keys.Responder},
	schemas.RevokeSessions:     {keys.Responder},
	schemas.NotifyUsers:        {keys.Portal, keys.Responder},
	schemas.ForgetAccounts:     {keys.Gate, keys.Portal},
	schemas.RevokeKey:          {keys.Gate},
	schemas.RotateKey:          {keys.Gate},
	schemas.ApproveReset:       {keys.Gate},
	schemas.DenyReset:          {keys.Gate},
	schemas.SeedBaseline:       {detector},
	schemas.TrustSource:        {keys.Gate},
	schemas.ExpectSurge:        {detector},
	schemas.UpdateCase:         {console},
}

// Carries reports whether a role's word counts for a type of command.
func Carries(role keys.Purpose, t schemas.CommandType) bool {
	return slices.Contains(carriers[t], role)
}

// Undo and the name of a part make that of its undoing.
const Undo = "undo_"

// Result is a carrier's word on a command, or on a piece of it. Word on one
// account or part outranks word on all of them.
type Result struct {
	Command string `json:"command"`
	// Account is empty for all of the command's.
	Account string `json:"account,omitempty"`
	// Part, such as a measure, is one of the Parts that each account is owed.
	Part  string `json:"part,omitempty"`
	Parts int    `json:"parts,omitempty"`

	State  State  `json:"state"`
	Reason string `json:"reason,omitempty"`
	// Waived marks what was given up because it was no longer wanted, which is no cause for alarm.
	Waived bool      `json:"waived,omitempty"`
	Time   time.Time `json:"time"`
}

// short stands in for an id of any length.
func short(id string) string {
	if len(id) <= 256 {
		return id
	}
	return fmt.Sprintf("sha256:%x", sha256.Sum256([]byte(id)))
}

// Outcome is what the carriers of one or more commands have reported.
type Outcome struct {
	State    State     `json:"state"`
	Carriers []Carrier `json:"carriers"`
}

// Carrier is one gate, portal or connector's own word. One without a Name stands for a role that has said nothing.
type Carrier struct {
	Role  string `json:"role"`
	Name  string `json:"name"`
	State State  `json:"state"`
	// Done counts those of its Items, such as accounts, that it has carried out.
	Done  int `json:"done"`
	Items int `json:"items"`
	// Reason says why it is not done, or what was left out.
	Reason string    `json:"reason,omitempty"`
	Time   time.Time `json:"time,omitzero"`

	waived bool
}

func (c Carrier) String() string {
	text := c.Role
	if c.Name != "" {
		text += " " + c.Name
	}
	if text += ": " + string(c.State); c.Items > 1 {
		text += fmt.Sprintf(", %d of %d done", c.Done, c.Items)
	}
	if c.Reason != "" {
		text += " (" + c.Reason + ")"
	}
	return text
}

// add folds in the same carrier's word on other items.
func (c *Carrier) add(other Carrier) {
	if ofAll.prefers(other.State, c.State) || other.State == c.State && c.waived && !other.waived {
		c.State, c.Reason, c.waived = other.State, other.Reason, other.waived
	}
	if c.Done, c.Items = c.Done+other.Done, c.Items+other.Items; other.Time.After(c.Time) {
		c.Time = other.Time
	}
}
