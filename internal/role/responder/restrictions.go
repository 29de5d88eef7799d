package responder

import (
	"context"
	"slices"
	"time"

	"github.com/resetguard/resetguard/internal/records/outcome"
	"github.com/resetguard/resetguard/internal/role/responder/delivery"
	"github.com/resetguard/resetguard/schemas"
)

// maxHolds bounds the measures that one connector has in force.
const maxHolds = 200_000

// restrictions puts a mark on an account for each measure, and takes it off
// when the last order that wants it ends.
type restrictions struct {
	*orders
	marks map[schemas.Measure]string
	set   setMark

	standing []*restriction
	holds    int
	// holders counts the standing orders that have really asked for a mark.
	holders map[mark]int
}

type setMark func(ctx context.Context, job *delivery.Job, o *order, m mark, on bool) error

func newRestrictions(o *orders, marks map[schemas.Measure]string, set setMark) *restrictions {
	return &restrictions{orders: o, marks: marks, set: set, holders: map[mark]int{}}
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

func (s *restrictions) impose(o *order, measures []schemas.Measure) error {
	if slices.ContainsFunc(s.standing, func(r *restriction) bool { return r.ID == o.ID }) {
		return nil
	}
	o.value = nil
	r, accounts := &restriction{order: o}, distinct(o.Accounts)
	for _, measure := range distinct(measures) {
		if err := s.restrict(r, measure, accounts); err != nil {
			return err
		}
	}
	if len(r.holds) > 0 {
		s.standing = append(s.standing, r)
	}
	return nil
}

func distinct[T ~string](items []T) []T { return slices.Compact(slices.Sorted(slices.Values(items))) }

func (s *restrictions) restrict(r *restriction, measure schemas.Measure, accounts []string) error {
	name, supported := s.marks[measure]
	if !supported {
		if r.void {
			return nil
		}
		job := s.job(r.order, string(measure))
		job.Order, job.Accounts, job.Piece = job.ID, accounts, s.piece(r.order, "", string(measure), len(distinct(r.Measures)))
		job.Waive = always(delivery.Unsupported, "the platform has no call for this measure, and the connector's measures do not map it")
		_, err := s.lane.Add(job)
		return err
	}
	for _, account := range accounts {
		if err := s.apply(r, hold{mark: mark{account, name}, measure: measure}); err != nil {
			return err
		}
	}
	return nil
}

func (s *restrictions) apply(r *restriction, h hold) error {
	if undone, err := s.lane.Journal.Outcome(s.undoJob(r, h).ID); err != nil || undone != "" {
		return err
	}
	job := s.job(r.order, string(h.measure), h.account)
	job.Order, job.Accounts, job.Detail = h.order(), []string{h.account}, map[string]any{"mark": h.name}
	job.Piece = s.piece(r.order, h.account, string(h.measure), len(distinct(r.Measures)))
	job.Call = func(ctx context.Context) error { return s.set(ctx, job, r.order, h.mark, true) }
	outcome, err := s.lane.Journal.Outcome(job.ID)
	if err != nil || outcome == "" && r.void {
		return err
	}
	// A call that failed or was cut short may have taken effect, so it too is undone.
	if h.dry = outcome == delivery.DryRun; outcome == "" {
		full := s.holds >= maxHolds
		if full {
			job.Waive = always(delivery.Failed, "too many measures are in force; lift some or let them expire")
		}
		if queued, err := s.lane.Add(job); err != nil || !queued || full {
			return err
		}
		h.dry = s.dryRun(r.order) != nil
	}
	if s.holds++; !h.dry {
		s.holders[h.mark]++
	}
	r.holds = append(r.holds, h)
	return nil
}

func (s *restrictions) sweep(now time.Time) (err error) {
	s.standing = slices.DeleteFunc(s.standing, func(r *restriction) bool {
		cause := s.withdrawn(r.order)
		if cause == "" && !now.Before(r.ExpiresAt) {
			cause = "the command expired"
		}
		for i := 0; cause != "" && err == nil && i < len(r.holds); i++ {
			err = s.undo(r, r.holds[i], cause, now)
		}
		return cause != ""
	})
	return err
}

func (s *restrictions) undoJob(r *restriction, h hold, part ...string) *delivery.Job {
	return s.job(r.order, "undo_"+string(h.measure), append(part, h.account)...)
}

func (s *restrictions) undo(r *restriction, h hold, cause string, now time.Time) error {
	if s.holds--; !h.dry {
		if s.holders[h.mark]--; s.holders[h.mark] == 0 {
			delete(s.holders, h.mark)
		}
	}
	job := s.undoJob(r, h)
	switch dry := s.dryRun(r.order); {
	case h.dry:
		job.Waive = always(delivery.DryRun, "the measure was a dry run")
	case dry != nil: // under an id of its own, so that the real undoing is still owed
		job = s.undoJob(r, h, delivery.DryRun)
		job.Waive = always(delivery.DryRun, dry.Reason+"; the measure stays until the connector acts again")
	default:
		job.Waive = func() *delivery.Verdict {
			if s.holders[h.mark] == 0 {
				return nil
			}
			return &delivery.Verdict{Outcome: delivery.Skipped, Reason: "another command keeps the measure in force"}
		}
	}
	job.Order, job.Deadline, job.Accounts = h.order(), now.Add(undoFor), []string{h.account}
	job.Detail = map[string]any{"mark": h.name, "cause": cause}
	job.Piece, job.Undoes = s.piece(r.order, h.account, outcome.Undo+string(h.measure), 0), true
	job.Call = func(ctx context.Context) error { return s.set(ctx, job, r.order, h.mark, false) }
	_, err := s.lane.Add(job)
	return err
}

func always(outcome, reason string) func() *delivery.Verdict {
	return func() *delivery.Verdict { return &delivery.Verdict{Outcome: outcome, Reason: reason} }
}
