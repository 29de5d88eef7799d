package detector

import (
	"errors"
	"time"

	"github.com/prometheus/client_golang/prometheus"

	"github.com/resetguard/resetguard/internal/engine"
	"github.com/resetguard/resetguard/schemas"
)

// hostTime is a task's wall clock, without the monotonic reading that would hide a step. Tests replace it.
var hostTime = func(*task) time.Time { return time.Now().Round(0) }

// clockSteps returns the counter of steps, which outlives a router.
func clockSteps(registry prometheus.Registerer) *prometheus.CounterVec {
	steps := prometheus.NewCounterVec(prometheus.CounterOpts{
		Name: metricPrefix + "clock_steps_total", Help: "Times that the router's host clock jumped, or the stream's time with it.",
	}, []string{"clock", "direction"})
	if taken, ok := errors.AsType[prometheus.AlreadyRegisteredError](registry.Register(steps)); ok {
		steps, _ = taken.ExistingCollector.(*prometheus.CounterVec)
	}
	for _, clock := range []string{"host", "stream"} {
		steps.WithLabelValues(clock, direction(1))
		steps.WithLabelValues(clock, direction(-1))
	}
	return steps
}

func direction(by time.Duration) string {
	if by < 0 {
		return "back"
	}
	return "forward"
}

// readClock returns the host's time, and notes a break in it.
func (r *router) readClock() time.Time {
	now, last, starting := hostTime(r.task), r.looked, r.looked.IsZero()
	if r.looked = now; starting {
		last = r.Clock.Wall
	}
	by := now.Sub(last)
	if last.IsZero() || by.Abs() < liveWithin {
		return now
	}
	if r.Resumed = now; by < 0 {
		r.Clock.Wall = r.Clock.Wall.Add(by)
	}
	if by < 0 || !starting { // otherwise the router may just have been down
		r.task.log.Warn("the host's clock jumped; check its time service", "by", by.Round(time.Second), "to", now)
		r.steps.WithLabelValues("host", direction(by)).Inc()
	}
	return now
}

// follow moves the stream's clock to an event. If the two clocks have leapt
// together it first tells the stages, which can then undo the leap.
func (r *router) follow(e *schemas.Event, now time.Time, tx *txn) {
	switch {
	case r.Clock.Stream.IsZero(): // the correlator may have kept its state, and must not count the same events again
		r.announce(&schemas.Command{Type: engine.Rewound}, tx)
	case r.Clock.Ahead(now) && e.Time.Sub(now) > engine.MinLeap: // the host alone has gone back
		r.Clock.Advance(e.Time, now)
		return
	case r.Clock.Ahead(now):
		r.leap(now, now, tx)
	}
	if e.Time.After(now) { // the clock has gone back since it was corrected
		e.Time = now
	}
	if from := r.Clock.Stream; !from.IsZero() && from.Before(r.Resumed) && e.Time.Sub(from) > engine.MinLeap {
		r.leap(e.Time, now, tx)
	}
	r.Clock.Advance(e.Time, now)
}

func (r *router) leap(to, now time.Time, tx *txn) {
	from := r.Clock.Stream
	r.announce(&schemas.Command{Type: engine.Leapt, From: from, Time: to}, tx)
	if r.Clock = (engine.Clock{Stream: to, Wall: now}); to.Before(from) {
		r.Asked, r.Ticked = to, to
	}
	r.task.log.Warn("the events' time leapt with the host's clock; unless everything was down meanwhile, check the clocks", "from", from, "to", to)
	tx.count(r.steps.WithLabelValues("stream", direction(to.Sub(from))), 1)
}
