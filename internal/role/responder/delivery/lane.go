package delivery

import (
	"context"
	"errors"
	"log/slog"
	"maps"
	"math/rand/v2"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/twmb/franz-go/pkg/kgo"
	"golang.org/x/sync/errgroup"

	"github.com/resetguard/resetguard/internal/infra/kafka"
	"github.com/resetguard/resetguard/internal/infra/keys"
	"github.com/resetguard/resetguard/internal/infra/sleep"
	"github.com/resetguard/resetguard/internal/records/activity"
	"github.com/resetguard/resetguard/internal/records/outcome"
	"github.com/resetguard/resetguard/internal/role/responder/remote"
)

const (
	// At maxWaiting jobs a lane stops reading, and the rest wait in Kafka.
	maxWaiting = 20_000
	// maxUnrecorded is the most outcomes in one transaction.
	maxUnrecorded = 500
	tick          = 100 * time.Millisecond

	maxJobBackoff = 5 * time.Minute
	// After patience failures in a row the target counts as down, and all its jobs wait.
	patience         = 5
	maxTargetBackoff = 30 * time.Second
)

// Source gives a lane its jobs, through [Lane.Add]. Only the lane's goroutine calls it.
type Source interface {
	Read(*kgo.Record) error
	// Tick is called often, once the topic has been read to its end.
	Tick(now time.Time) error
}

// Metrics counts what lanes do.
type Metrics struct {
	outcomes, retries *prometheus.CounterVec
	waiting           *prometheus.GaugeVec
}

// NewMetrics registers the metrics.
func NewMetrics(r prometheus.Registerer) *Metrics {
	m := &Metrics{
		outcomes: prometheus.NewCounterVec(prometheus.CounterOpts{
			Name: "resetguard_responder_deliveries_total", Help: "Deliveries that have ended, by outcome.",
		}, []string{"target", "outcome"}),
		retries: prometheus.NewCounterVec(prometheus.CounterOpts{
			Name: "resetguard_responder_retries_total", Help: "Calls that failed and will be repeated.",
		}, []string{"target"}),
		waiting: prometheus.NewGaugeVec(prometheus.GaugeOpts{
			Name: "resetguard_responder_waiting", Help: "Deliveries that have no outcome yet.",
		}, []string{"target"}),
	}
	r.MustRegister(m.outcomes, m.retries, m.waiting)
	return m
}

// Lane delivers to one target, one call at a time. Lanes share only the
// journal, so a dead target holds up no other. A lane runs once.
type Lane struct {
	Target  string
	Service *remote.Service
	Journal *Journal
	Metrics *Metrics
	Log     *slog.Logger
	Now     func() time.Time
	// Keys signs reports, and Shadow makes a dry run's say so.
	Keys   *keys.Ring
	Shadow bool

	reports
	queue      *queue
	unrecorded []activity.Activity
	failures   int
	downUntil  time.Time
	down       error
}

// Add queues a job, unless it is queued or has an outcome. It reports whether
// the job is now queued. One that ran out of time before the target's first
// outcome was never the target's, and is dropped.
func (l *Lane) Add(job *Job) (bool, error) {
	if l.queue.ids[job.ID] {
		return true, nil
	}
	if outcome, err := l.Journal.Outcome(job.ID); err != nil || outcome != "" {
		return false, err
	}
	if !l.Now().Before(job.Deadline) {
		if since, err := l.Journal.since(l.Target); err != nil || since.IsZero() || job.Arose.Before(since) {
			return false, err
		}
	}
	l.queue.add(job)
	l.stall(job)
	return true, nil
}

// Run delivers what the source makes of a topic, until ctx ends or the journal fails.
func (l *Lane) Run(ctx context.Context, topic string, source Source) error {
	l.queue, l.stalled = newQueue(), map[string]bool{}
	defer l.Metrics.waiting.WithLabelValues(l.Target).Set(0)
	group, ctx := errgroup.WithContext(ctx)
	batches := make(chan kafka.Batch)
	group.Go(func() error { return Feed(ctx, l.Journal.cluster, topic, batches) })
	group.Go(func() error { return l.work(ctx, batches, source) })
	return group.Wait()
}

// Feed sends a topic, named without its prefix, to a channel from its start until ctx ends.
func Feed(ctx context.Context, cluster *kafka.Cluster, topic string, batches chan<- kafka.Batch) error {
	return cluster.Follow(ctx, cluster.Name(topic), kafka.Position{}, func(b kafka.Batch) error {
		select {
		case batches <- b:
		case <-ctx.Done():
		}
		return nil
	})
}

func (l *Lane) work(ctx context.Context, batches <-chan kafka.Batch, source Source) error {
	var batch kafka.Batch
	for wait := time.Duration(0); ; {
		if len(batch.Records) == 0 {
			select {
			case batch = <-batches:
			case <-time.After(wait):
			case <-ctx.Done():
			}
		} else {
			sleep.For(ctx, wait)
		}
		if err := ctx.Err(); err != nil {
			return err
		}
		for ; len(batch.Records) > 0 && len(l.queue.ids) < maxWaiting; batch.Records = batch.Records[1:] {
			if err := source.Read(batch.Records[0]); err != nil {
				return err
			}
		}
		// Acting on part of the past could apply a measure that was lifted later.
		if wait = tick; !batch.CaughtUp && len(l.queue.ids) < maxWaiting {
			continue
		}
		if err := source.Tick(l.Now()); err != nil {
			return err
		}
		if l.step(ctx) {
			wait = 0
		}
		if err := l.record(ctx); err != nil {
			return err
		}
		l.Metrics.waiting.WithLabelValues(l.Target).Set(float64(len(l.queue.ids)))
	}
}

// step settles jobs until it has made a call, and reports whether there may be more to do.
func (l *Lane) step(ctx context.Context) bool {
	for range maxUnrecorded {
		now := l.Now()
		job := l.queue.next(now)
		if job == nil {
			return false
		}
		if verdict := job.verdict(now); verdict == NotYet {
			l.queue.postpone(job, now.Add(time.Second))
			continue
		} else if verdict != nil {
			l.finish(job, *verdict)
			continue
		}
		if now.Before(l.downUntil) || now.Before(l.Service.NotBefore()) {
			l.queue.postpone(job, job.due)
			return false
		}
		l.attempt(ctx, job)
		break
	}
	return true
}

func (job *Job) verdict(now time.Time) *Verdict {
	if job.Waive != nil {
		if verdict := job.Waive(); verdict != nil && (verdict != NotYet || now.Before(job.Deadline)) {
			return verdict
		}
	}
	switch {
	case now.Before(job.Deadline):
		return nil
	case job.fault != nil:
		return &Verdict{Failed, "time ran out; the last fault was: " + job.fault.Error()}
	}
	return &Verdict{Failed, "time ran out"}
}

func (l *Lane) attempt(ctx context.Context, job *Job) {
	job.attempts++
	before := job.fault
	switch job.fault = job.Call(ctx); {
	case job.fault == nil:
		l.failures = 0
		l.setDown(nil)
		l.finish(job, Verdict{Outcome: Done})
	case remote.Lasting(job.fault):
		l.failures = 0
		l.setDown(nil)
		l.finish(job, Verdict{Failed, job.fault.Error()})
	case ctx.Err() == nil:
		if l.failures++; l.failures >= patience {
			l.downUntil = l.Now().Add(backoff(l.failures-patience, maxTargetBackoff))
			l.setDown(job.fault)
		}
		// A fault of the network names a new port each time, so only a refusal counts as a change.
		if _, refused := errors.AsType[*remote.Refusal](job.fault); before == nil || refused && before.Error() != job.fault.Error() {
			l.report(job, outcome.Failing, job.fault.Error(), false)
		}
		l.queue.postpone(job, l.Now().Add(backoff(job.attempts-1, maxJobBackoff)))
		l.Metrics.retries.WithLabelValues(l.Target).Inc()
		l.Log.Warn("a call failed and will be repeated", "target", l.Target, "action", job.Action, "attempts", job.attempts, "error", job.fault)
	}
}

// backoff doubles from a second, less up to a quarter at random.
func backoff(doublings int, most time.Duration) time.Duration {
	d := min(time.Second<<min(doublings, 20), most)
	return d - rand.N(d/4)
}

func (l *Lane) finish(job *Job, v Verdict) {
	detail := map[string]any{}
	maps.Copy(detail, job.Detail)
	if v.Reason != "" {
		detail["reason"] = v.Reason
	}
	if job.attempts > 0 {
		detail["attempts"] = job.attempts
	}
	l.queue.finish(job)
	l.reportEnd(job, v)
	l.unrecorded = append(l.unrecorded, activity.Activity{
		ID: job.ID, Kind: activity.Delivery, Time: l.Now().UTC(), Actor: l.Target, Action: job.Action, Outcome: v.Outcome,
		Command: job.Command, Finding: job.Finding, Accounts: job.Accounts, Detail: detail,
	})
}

// record follows every call, so a process that has been replaced learns of it
// before it makes another.
func (l *Lane) record(ctx context.Context) error {
	signed := l.sign(ctx)
	if len(l.unrecorded)+len(signed) == 0 {
		return nil
	}
	if err := l.Journal.record(ctx, entry{l.unrecorded, signed}); err != nil {
		return err
	}
	for _, a := range l.unrecorded {
		l.Metrics.outcomes.WithLabelValues(l.Target, a.Outcome).Inc()
		if a.Outcome == Failed {
			l.Log.Error("a delivery failed for good", "target", l.Target, "action", a.Action, "id", a.ID, "error", a.Detail["reason"])
		}
	}
	l.unrecorded = nil
	return nil
}
