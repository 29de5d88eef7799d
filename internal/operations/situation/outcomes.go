package situation

import (
	"context"
	"fmt"
	"time"

	"github.com/resetguard/resetguard/internal/infra/kafka"
	"github.com/resetguard/resetguard/internal/infra/keys"
	"github.com/resetguard/resetguard/internal/records/outcome"
	"github.com/resetguard/resetguard/schemas"
)

type (
	// State is what has become of a command.
	State = outcome.State
	// Outcome is what the carriers of one or more commands have reported.
	Outcome = outcome.Outcome
	// Carrier is one gate, portal or connector's own word.
	Carrier = outcome.Carrier
	// Trouble is a command that one carrier is failing at, or has given up.
	Trouble = outcome.Trouble
)

// The states of a command.
const (
	Ordered   = outcome.Ordered
	Done      = outcome.Done
	Failing   = outcome.Failing
	Failed    = outcome.Failed
	DryRun    = outcome.DryRun
	Shadowed  = outcome.Shadowed
	NoCarrier = outcome.NoCarrier
)

// lately is how long a command that was given up counts as trouble.
const lately = 24 * time.Hour

// FollowOutcomes reads the carriers' reports until ctx ends. It is apart from
// [Situation.Follow], so that nobody's action waits for them.
func (s *Situation) FollowOutcomes(ctx context.Context, cluster *kafka.Cluster, ring *keys.Ring) {
	s.outcomes.Follow(ctx, cluster, ring, time.Time{})
}

// Command returns one of the latest commands, which the caller must not change, or nil.
func (s *Situation) Command(id string) *schemas.Command { return s.outcomes.Command(id) }

// Outcome folds what became of the commands into one.
func (s *Situation) Outcome(commandIDs ...string) Outcome {
	return s.outcomes.Outcome(time.Now(), commandIDs...)
}

// OutcomeFor is what became of a command for one of its accounts.
func (s *Situation) OutcomeFor(commandID, account string) Outcome {
	return s.outcomes.OutcomeFor(time.Now(), commandID, account)
}

// Troubles lists the commands that are failing, or failed in the last day, latest first and once for each carrier.
func (s *Situation) Troubles(now time.Time) []Trouble {
	return s.outcomes.Troubles(now, now.Add(-lately))
}

// Unconfirmed says why a command can be carried out and still be shown as ordered, or is empty.
func (s *Situation) Unconfirmed() string {
	if err := s.outcomes.Ready(); err != nil {
		return err.Error()
	} else if roles := s.outcomes.Keyless(); len(roles) > 0 {
		return fmt.Sprintf(`the keys directory has no key for the reports of %s; run "resetguard keys init" where it can be written`, roles)
	}
	return ""
}
