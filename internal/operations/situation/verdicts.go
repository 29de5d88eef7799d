package situation

import (
	"strings"
	"time"

	"github.com/resetguard/resetguard/schemas"
)

// isolateReason starts the reason of the commands that isolate a campaign.
const isolateReason = "playbook isolate: "

// judgement is the latest verdict on a case and its latest reopening, which may be read in either order.
type judgement struct {
	latest   Verdict
	reopened time.Time
}

// standing is no verdict if a reopening has undone a false positive.
func (j judgement) standing() Verdict {
	if j.latest.Word == FalsePositive && j.reopened.After(j.latest.Time) {
		return Verdict{}
	}
	return j.latest
}

// noteVerdict keeps a person's latest word on what a case is. Acting on some of its accounts is none.
func (s *Situation) noteVerdict(c *schemas.Command) {
	j := s.verdicts[c.Finding]
	switch {
	case c.Operator == "" || c.Review != "" || c.Time.Before(j.latest.Time):
		return
	case c.Type == schemas.UpdateCase && c.Change == schemas.CaseReopen:
		j.reopened = later(j.reopened, c.Time)
	case c.Type == schemas.Lift:
		j.latest = Verdict{Word: FalsePositive, By: c.Operator, Time: c.Time}
	case strings.HasPrefix(c.Reason, isolateReason):
		j.latest = Verdict{Word: Isolated, By: c.Operator, Time: c.Time}
	default:
		return
	}
	evictOldest(s.verdicts, maxCases, func(j judgement) time.Time { return later(j.latest.Time, j.reopened) })
	s.verdicts[c.Finding] = j
}
