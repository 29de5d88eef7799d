package delivery

import (
	"context"
	"time"

	"github.com/twmb/franz-go/pkg/kgo"

	"github.com/resetguard/resetguard/internal/infra/keys"
	"github.com/resetguard/resetguard/internal/records/outcome"
)

// signAgain spares the calls from waiting for a signer that is down.
const signAgain = 10 * time.Second

// reports is what a lane has yet to sign. It holds only what this process saw
// for itself: the journal is unsigned, so nothing read from it is ever confirmed.
type reports struct {
	unsigned  []outcome.Result
	signAfter time.Time
	// stalled has the commands that were called failing because the target is down.
	stalled map[string]bool
}

func (l *Lane) report(job *Job, state outcome.State, reason string, waived bool) {
	if job.Piece != nil {
		r := *job.Piece
		r.State, r.Reason, r.Waived = state, reason, waived
		l.note(r)
	}
}

func (l *Lane) note(r outcome.Result) {
	if r.Time = l.Now().UTC(); len(l.unsigned) < maxWaiting {
		l.unsigned = append(l.unsigned, r)
	}
}

// reportEnd takes an undoing that is skipped as done: the command no longer holds the measure.
func (l *Lane) reportEnd(job *Job, v Verdict) {
	state := map[string]outcome.State{Done: outcome.Done, DryRun: outcome.DryRun, Unsupported: outcome.NoCarrier, Failed: outcome.Failed, Skipped: outcome.Failed}[v.Outcome]
	switch {
	case v.Outcome == DryRun && l.Shadow:
		state = outcome.Shadowed
	case v.Outcome == Skipped && job.Undoes:
		state = outcome.Done
	}
	l.report(job, state, v.Reason, v.Outcome == Skipped)
}

// stall speaks for a command whose calls wait behind others that fail, and so may not be tried for hours.
func (l *Lane) stall(job *Job) {
	if job.Piece != nil && l.down != nil && !l.stalled[job.Command] && len(l.stalled) < maxWaiting {
		l.stalled[job.Command] = true
		l.note(outcome.Result{Command: job.Command, State: outcome.Failing, Reason: l.down.Error()})
	}
}

// setDown takes the fault that all jobs now wait for, or nil.
func (l *Lane) setDown(fault error) {
	was := l.down
	if l.down = fault; fault == nil {
		for command := range l.stalled {
			l.note(outcome.Result{Command: command, State: outcome.Ordered})
		}
		clear(l.stalled)
	} else if was == nil {
		for _, jobs := range l.queue.orders {
			for _, job := range jobs {
				l.stall(job)
			}
		}
	}
}

// sign returns nothing while the key is lacking or does not work. The calls go on.
func (l *Lane) sign(ctx context.Context) []*kgo.Record {
	if len(l.unsigned) == 0 || time.Now().Before(l.signAfter) {
		return nil
	}
	some := l.unsigned[:min(len(l.unsigned), 2*maxUnrecorded)]
	records, err := outcome.Report{Role: keys.Responder, Carrier: l.Target, Results: some, Time: l.Now().UTC()}.Records(ctx, l.Journal.cluster, l.Keys)
	if err != nil {
		if l.signAfter.IsZero() && ctx.Err() == nil {
			l.Log.Warn("cannot report what becomes of commands, which are still carried out", "target", l.Target, "error", err)
		}
		l.signAfter = time.Now().Add(signAgain)
		return nil
	}
	l.unsigned, l.signAfter = l.unsigned[len(some):], time.Time{}
	return records
}
