package console

import (
	"net/http"
	"slices"
	"time"

	"github.com/resetguard/resetguard/internal/operations/situation"
	"github.com/resetguard/resetguard/schemas"
)

// queue is what waits for an analyst.
type queue struct {
	Holds, Decided []situation.Hold
	Cases          []situation.Case
}

func (c *Console) queue() (q queue) {
	since := time.Now().Add(-c.settings.ReviewLifetime)
	for _, h := range c.situation.Holds(time.Now(), since) {
		if h.Verdict.Word != "" {
			q.Decided = append(q.Decided, h)
		} else if !h.Spent {
			q.Holds = append(q.Holds, h)
		}
	}
	slices.SortStableFunc(q.Decided, func(a, b situation.Hold) int { return b.Verdict.Time.Compare(a.Verdict.Time) })
	// A risky request that the gate held is in the queue once, as the hold. A reset
	// that a stranger may have finished is another matter, whatever was held.
	q.Cases = slices.DeleteFunc(c.situation.Cases(), func(found situation.Case) bool {
		held := found.Type == schemas.FindingAccountRisk && found.Severity != schemas.SeverityHigh &&
			len(found.Accounts) == 1 && c.situation.Held(found.Accounts[0])
		lapsed := found.Time.Before(since) && found.Type != schemas.FindingInputHealth // a fault lasts until it is mended
		return found.Action != schemas.ActionReview || !found.Stands() || found.Verdict.Word != "" || lapsed || held
	})
	return q
}

func (c *Console) review(v visit) {
	q := c.queue()
	c.render(v, http.StatusOK, "review", "Review", map[string]any{
		"Holds": top(q.Holds), "Total": len(q.Holds),
		"Decided": top(q.Decided), "TotalDecided": len(q.Decided), "Cases": top(q.Cases),
	})
}

func (c *Console) labels(v visit) {
	v.w.Header().Set("Content-Type", "text/csv; charset=utf-8")
	v.w.Header().Set("Content-Disposition", `attachment; filename="labels.csv"`)
	_ = c.situation.WriteLabels(v.w) // fails only when the client has left
}
