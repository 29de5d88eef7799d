package situation

import (
	"cmp"
	"slices"
	"time"
)

// StepUp is a need for a second factor that gates impose on an account, though no restriction names it.
type StepUp struct {
	Account     string
	Time, Until time.Time
	// Command is the denial of a held reset that causes it, and By who gave that. Both are empty for an owner's report.
	Command, By string
}

// StepUps returns those in force, latest first. One that follows a report lasts for afterReport.
func (s *Situation) StepUps(now time.Time, afterReport time.Duration) (stepUps []StepUp) {
	if !s.Mode.Enforces() {
		return nil
	}
	s.mu.RLock()
	defer s.mu.RUnlock()
	for account, at := range s.reportedAt {
		if until := at.Add(afterReport); now.Before(until) {
			stepUps = append(stepUps, StepUp{Account: account, Time: at, Until: until})
		}
	}
	for _, o := range s.rulings {
		if held := s.holds[o.Review]; held != nil && verdictOf(o).Word == Denied && s.orders.Verdict(now, o.Review) == o {
			stepUps = append(stepUps, StepUp{held.Account, o.Time, o.ExpiresAt, o.ID, o.Operator})
		}
	}
	slices.SortFunc(stepUps, func(a, b StepUp) int {
		return cmp.Or(b.Time.Compare(a.Time), cmp.Compare(a.Account, b.Account), cmp.Compare(a.Command, b.Command))
	})
	return stepUps
}
