package reset

import "slices"

// Stage is where a reset stands. The names are stored, and are part of the gate's API.
type Stage string

// The stages.
const (
	// Asked is a request that has not been decided.
	Asked Stage = "asked"

	Held      Stage = "held"
	Approved  Stage = "approved"
	Denied    Stage = "denied"
	Withdrawn Stage = "withdrawn"

	Mailed  Stage = "mailed"
	StepUp  Stage = "step_up"
	Granted Stage = "granted"
	Done    Stage = "done"

	Reported Stage = "reported"
	Revoked  Stage = "revoked"
	Expired  Stage = "expired"
)

// Event is something that befalls a reset.
type Event string

// The events.
const (
	Hold     Event = "hold"
	Approve  Event = "approve"
	Deny     Event = "deny"
	Withdraw Event = "withdraw"
	Issue    Event = "issue"
	Stall    Event = "stall"
	Grant    Event = "grant"
	Redeem   Event = "redeem"
	Complete Event = "complete"
	Report   Event = "report"
	Revoke   Event = "revoke"
	Expire   Event = "expire"
)

type transition struct {
	from  []Stage
	event Event
	to    Stage
	when  string
}

// table is the whole state machine. An event that has no row for a stage leaves it as it is.
// Hold and Issue open a reset with an id of its own, which follows the one that they befall.
var table = []transition{
	{[]Stage{Asked}, Issue, Mailed, "the decision is allow or step_up"},
	{[]Stage{Asked}, Hold, Held, "the decision is review"},

	{[]Stage{Held}, Approve, Approved, "the latest verdict is an approval"},
	{[]Stage{Held}, Deny, Denied, "the latest verdict is a denial"},
	{[]Stage{Approved}, Withdraw, Withdrawn, "a report, lockdown or restriction came after the approval"},
	{[]Stage{Approved}, Issue, Mailed, "the owner asks again"},
	{[]Stage{Approved, Withdrawn}, Hold, Held, "the owner asks again, and no approval covers the request"},
	{[]Stage{Denied}, Hold, Held, "the visitor appeals again"},

	{[]Stage{Mailed}, Stall, StepUp, "link and code are right, and more is needed"},
	{[]Stage{Mailed, StepUp}, Grant, Granted, "nothing more is needed, and the caller names a holder"},
	{[]Stage{Mailed, StepUp}, Redeem, Done, "nothing more is needed, and the caller sets the password at once"},
	{[]Stage{Granted}, Complete, Done, "the caller has a password to store"},
	{[]Stage{Mailed, StepUp}, Issue, Mailed, "the visitor asks again from another device"},
	{[]Stage{Mailed, StepUp, Expired}, Hold, Held, "the visitor appeals"},
	{[]Stage{Expired}, Issue, Mailed, "a check of a factor outlasted the token, and passed"},

	{[]Stage{Mailed, StepUp, Granted, Done, Revoked, Expired}, Report, Reported, "the owner says that it wasn't them"},
	{[]Stage{Reported}, Issue, Mailed, "take-back, with address and factors unchanged"},
	{[]Stage{Reported}, Hold, Held, "take-back, otherwise"},

	{[]Stage{Held, Mailed, StepUp, Granted}, Revoke, Revoked, "a command, a change to the account or another reset ends it. A hold ends so whatever its verdict"},
	{[]Stage{Held, Approved, Denied, Withdrawn, Mailed, StepUp, Granted}, Expire, Expired, "its time runs out"},
}

// After returns the stage that an event leads to, and whether it can happen in this one.
func (s Stage) After(e Event) (Stage, bool) {
	for i := range table {
		if t := &table[i]; t.event == e && slices.Contains(t.from, s) {
			return t.to, true
		}
	}
	return s, false
}

// Then is After for a caller that needs only the stage.
func (s Stage) Then(e Event) Stage {
	next, _ := s.After(e)
	return next
}

// Allows reports whether an event can happen in the stage.
func (s Stage) Allows(e Event) bool {
	_, ok := s.After(e)
	return ok
}

// Live reports whether a token in the stage can be redeemed.
func (s Stage) Live() bool { return s.Allows(Redeem) }
