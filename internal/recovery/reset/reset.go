package reset

import (
	"slices"
	"time"

	"github.com/resetguard/resetguard/schemas"
)

// Lane is what a visitor has shown. Each has its own allowance of mail or of
// holds, so that no stranger can spend an owner's. The numbers are stored.
type Lane uint64

// The lanes.
const (
	Stranger Lane = iota
	// Verified came with a second factor.
	Verified
	// Familiar came from a device that the account knows.
	Familiar
	// Linked has shown an earlier reset's link and code.
	Linked
	// TakingBack has shown the link that reports a reset.
	TakingBack
	// Operator is an administrator or a job.
	Operator
)

// Causes is a set of reasons for a hold.
type Causes uint64

var causeNames = schemas.Causes()

// CausesOf returns a set of one.
func CausesOf(c schemas.Cause) Causes { return 1 << slices.Index(causeNames, c) }

// List names the set's members.
func (c Causes) List() []schemas.Cause {
	return slices.DeleteFunc(schemas.Causes(), func(name schemas.Cause) bool { return c&CausesOf(name) == 0 })
}

// Reset is a hold, or a token and the grant that it earns. Its numbers other than
// Lane and Causes are keyed hashes, and 0 is none.
type Reset struct {
	// ID is a hold's reference or a token's jti.
	ID     string
	IsHold bool
	// Stage is the one that is stored. Verdicts, commands and time can have moved the reset on since.
	Stage Stage
	// Opened is zero for a reset of which only a list from release 1 knows.
	Opened, Expires time.Time
	// Follows is the id of the reset that this one continues.
	Follows string

	Lane Lane
	// Asker is the device, or else the address, that asked.
	Asker uint64
	// Mailbox is the address that a hold is for, and Mark the address and factors that the reset relies on.
	Mailbox, Mark uint64
	// Tier, Country and Domain are the request's.
	Tier            schemas.Tier
	Country, Domain string
	// TakesBack is when the reported reset was opened, if this one is to undo it.
	TakesBack time.Time

	// Causes are a hold's, or those of the hold named by Review, whose approval gave the token.
	Causes Causes
	Review string
	// Reported is when a report or a new password withdrew the approvals given before it.
	Reported time.Time

	// Doubtful needs a factor or its waiver, and Factorless is for an account that has no factor.
	Doubtful, Factorless bool
	// Factor is the kind that was verified. Assured stands for it in a token from release 1.
	Factor  string
	Assured bool
	// FailedIdentity bars a second identity check.
	FailedIdentity bool
	// StrayedTo is the asker who was refused for being on another device. Moved has been sent to one.
	StrayedTo uint64
	Moved     bool

	// Holder is the browser that has the grant, Guess the latest wrong code, and SpentWith the key of the call that completed it.
	Holder, Guess, SpentWith uint64
	// Recovered is set when the reset took the account back.
	Recovered bool
}

const (
	// Afterlife is how long a token is remembered once it has expired.
	Afterlife = time.Hour
	// A hold is remembered for longer, so that a denial goes on protecting the account.
	holdAfterlife = 7 * 24 * time.Hour
)

// Forgotten is when the reset leaves its account's record.
func (r *Reset) Forgotten() time.Time {
	if r.IsHold {
		return r.Expires.Add(holdAfterlife)
	}
	return r.Expires.Add(Afterlife)
}

var causeTakeBack = CausesOf(schemas.CauseTakeBack)

// Contests reports whether the reset is a take-back that was held. What the thief goes on
// doing with the account must not end it.
func (r *Reset) Contests() bool { return r.Causes&causeTakeBack != 0 }
