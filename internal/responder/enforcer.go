package responder

import (
	"context"
	"slices"
	"time"

	"github.com/resetguard/resetguard/internal/responder/delivery"
	"github.com/resetguard/resetguard/internal/responder/platform"
	"github.com/resetguard/resetguard/schemas"
)

// maxHolds bounds the measures that one connector has in force.
const maxHolds = 200_000

// enforcer carries orders out on a platform, an account at a time, and undoes
// each measure when the last order that wants it ends.
type enforcer struct {
	*orders
	admin platform.Platform
	marks map[schemas.Measure]string

	standing []*restriction
	holds    int
	// holders counts the standing orders that have really asked for a mark.
	holders map[mark]int
}

// mark is a group or flag on an account.
type mark struct{ account, name string }

func (m mark) order() string { return m.account + "\x00" + m.name }

// restriction is a restrict_accounts order that has something left to undo.
type restriction struct {
	*order
	holds []hold
}

type hold struct {
	mark
	measure schemas.Measure
	dry     bool
}

func (e *enforcer) carry(o *order) error {
	o.value = nil
	accounts := slices.Compact(slices.Sorted(slices.Values(o.Accounts)))
	switch {
	case o.Type == schemas.RevokeSessions && !o.void:
		for _, account := range accounts {
			job := e.job(o, string(o.Type), account)
			job.Order, job.Accounts = job.ID, []string{account}
			job.Call = func(ctx context.Context) error { return e.admin.RevokeSessions(ctx, account) }
			if _, err := e.lane.Add(job); err != nil {
				return err
			}
		}
	case o.Type == schemas.RestrictAccounts && !slices.ContainsFunc(e.standing, func(r *restriction) bool { return r.ID == o.ID }):
		r := &restriction{order: o}
		for _, measure := range slices.Compact(slices.Sorted(slices.Values(o.Measures))) {
			if err := e.restrict(r, measure, accounts); err != nil {
				return err
			}
		}
		if len(r.holds) > 0 {
			e.standing = append(e.standing, r)
		}
	}
	return nil
}

func (e *enforcer) restrict(r *restriction, measure schemas.Measure, accounts []string) error {
	name, supported := e.marks[measure]
	if !supported {
		if r.void {
			return nil
		}
		job := e.job(r.order, string(measure))
		job.Order, job.Accounts = job.ID, accounts
		job.Waive = always(delivery.Unsupported, "the platform has no call for this measure, and the connector's measures do not map it")
		_, err := e.lane.Add(job)
		return err
	}
	for _, account := range accounts {
		if err := e.apply(r, hold{mark: mark{account, name}, measure: measure}); err != nil {
			return err
		}
	}
	return nil
}

func (e *enforcer) apply(r *restriction, h hold) error {
	if undone, err := e.lane.Journal.Outcome(e.undoJob(r, h).ID); err != nil || undone != "" {
		return err
	}
	job := e.job(r.order, string(h.measure), h.account)
	job.Order, job.Accounts, job.Detail = h.order(), []string{h.account}, map[string]any{"mark": h.name}
	job.Call = func(ctx context.Context) error { return e.admin.Mark(ctx, h.account, h.name) }
	outcome, err := e.lane.Journal.Outcome(job.ID)
	if err != nil || outcome == "" && r.void {
		return err
	}
	// A call that failed or was cut short may have taken effect, so it too is undone.
	if h.dry = outcome == delivery.DryRun; outcome == "" {
		full := e.holds >= maxHolds
		if full {
			job.Waive = always(delivery.Failed, "too many measures are in force; lift some or let them expire")
		}
		if queued, err := e.lane.Add(job); err != nil || !queued || full {
			return err
		}
		h.dry = e.dryRun(r.order) != nil
	}
	if e.holds++; !h.dry {
		e.holders[h.mark]++
	}
	r.holds = append(r.holds, h)
	return nil
}

func (e *enforcer) sweep(now time.Time) (err error) {
	e.standing = slices.DeleteFunc(e.standing, func(r *restriction) bool {
		cause := e.withdrawn(r.order)
		if cause == "" && !now.Before(r.ExpiresAt) {
			cause = "the command expired"
		}
		for i := 0; cause != "" && err == nil && i < len(r.holds); i++ {
			err = e.undo(r, r.holds[i], cause, now)
		}
		return cause != ""
	})
	return err
}

func (e *enforcer) undoJob(r *restriction, h hold, part ...string) *delivery.Job {
	return e.job(r.order, "undo_"+string(h.measure), append(part, h.account)...)
}

func (e *enforcer) undo(r *restriction, h hold, cause string, now time.Time) error {
	if e.holds--; !h.dry {
		if e.holders[h.mark]--; e.holders[h.mark] == 0 {
			delete(e.holders, h.mark)
		}
	}
	job := e.undoJob(r, h)
	switch dry := e.dryRun(r.order); {
	case h.dry:
		job.Waive = always(delivery.DryRun, "the measure was a dry run")
	case dry != nil: // under an id of its own, so that the real undoing is still owed
		job = e.undoJob(r, h, delivery.DryRun)
		job.Waive = always(delivery.DryRun, dry.Reason+"; the measure stays until the connector acts again")
	default:
		job.Waive = func() *delivery.Verdict {
			if e.holders[h.mark] == 0 {
				return nil
			}
			return &delivery.Verdict{Outcome: delivery.Skipped, Reason: "another command keeps the measure in force"}
		}
	}
	job.Order, job.Deadline, job.Accounts = h.order(), now.Add(undoFor), []string{h.account}
	job.Detail = map[string]any{"mark": h.name, "cause": cause}
	job.Call = func(ctx context.Context) error { return e.admin.Unmark(ctx, h.account, h.name) }
	_, err := e.lane.Add(job)
	return err
}

func always(outcome, reason string) func() *delivery.Verdict {
	return func() *delivery.Verdict { return &delivery.Verdict{Outcome: outcome, Reason: reason} }
}
