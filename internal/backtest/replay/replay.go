// Package replay backtests: it drives the detector's core from files, in event
// time, and reports what would have been published.
package replay

import (
	"context"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/resetguard/resetguard/internal/engine"
	"github.com/resetguard/resetguard/internal/engine/reference"
	"github.com/resetguard/resetguard/internal/records/eventfile"
	"github.com/resetguard/resetguard/schemas"
	"github.com/resetguard/resetguard/scoring"
	"github.com/resetguard/resetguard/spike"
)

// Source delivers events to visit, as [eventfile.Read] does.
type Source func(ctx context.Context, visit eventfile.Visit) error

// Options describes a run.
type Options struct {
	Engine    engine.Settings
	Reference *reference.Data
	Shadow    bool
	// MaxProfiles bounds the accounts remembered; the earliest go first.
	MaxProfiles int
	// Output receives each finding and command.
	Output func(engine.Output) error
	// Scored is [engine.Correlator.Scored].
	Scored func(*schemas.Event, scoring.Signals)
}

// Totals counts what a run read.
type Totals struct {
	Events, Duplicates, Requests, Tokens int
	// Late events were too far behind to count; Future ones were given a plausible time.
	Late, Future int
	// Forgotten counts profiles dropped to stay within MaxProfiles.
	Forgotten   int
	First, Last time.Time
	// Hours is each hour's count and baseline.
	Hours []spike.Hour
	// Coverage says how much the requests gave the detector to go on.
	Coverage Coverage
	// Cost is nil unless the gate's policy was run.
	Cost *Cost
}

// batch is what the first stage hands to the second.
type batch struct {
	observations []engine.Observation
	done         func()
}

// Run replays the source. Each stage has its own goroutine. What was read is
// reported even if the source then fails.
func Run(ctx context.Context, source Source, o Options) (Totals, error) {
	correlator, err := engine.NewCorrelator(o.Engine, o.Reference.Model, o.Shadow)
	if err != nil {
		return Totals{}, err
	}
	correlator.Scored = o.Scored
	first := &firstStage{
		profiler: engine.Profiler{Reference: o.Reference, Retention: o.Engine.ProfileRetention},
		profiles: newProfiles(o.MaxProfiles),
	}
	second := &secondStage{correlator: correlator, options: o}
	batches := make(chan batch, 32)
	group, ctx := errgroup.WithContext(ctx)
	group.Go(func() error { return second.run(batches) })
	sourceErr := source(ctx, func(events []schemas.Event, done func()) error {
		select {
		case batches <- batch{first.observe(events), done}:
			return nil
		case <-ctx.Done():
			return ctx.Err()
		}
	})
	close(batches)
	if err = group.Wait(); err == nil {
		err = sourceErr
	}
	totals := first.totals
	totals.Last, totals.Forgotten, totals.Late, totals.Hours = first.clock.Stream, first.profiles.forgotten, second.late, correlator.Hours()
	return totals, err
}

type firstStage struct {
	profiler engine.Profiler
	profiles *profiles
	seen     engine.Seen
	clock    engine.Clock
	totals   Totals
}

func (s *firstStage) observe(events []schemas.Event) []engine.Observation {
	observations := make([]engine.Observation, 0, len(events))
	for i := range events {
		e := &events[i]
		if s.totals.Events++; s.seen.Duplicate(e) {
			s.totals.Duplicates++
			continue
		}
		var future bool
		e.Time, future = s.clock.Correct(e.Time, time.Time{}, func(n int) (time.Time, bool) {
			if n += i + 1; n < len(events) {
				return events[n].Time, true
			}
			return time.Time{}, false
		})
		s.clock.Advance(e.Time, time.Time{})
		s.count(e, future)
		o, pass := s.profiler.Observe(e, s.profiles.of(e.Account))
		if s.totals.Coverage.add(e, o.Known); pass {
			observations = append(observations, o)
		}
	}
	return observations
}

func (s *firstStage) count(e *schemas.Event, future bool) {
	t := &s.totals
	if t.First.IsZero() || e.Time.Before(t.First) {
		t.First = e.Time
	}
	if future {
		t.Future++
	}
	switch e.Type {
	case schemas.ResetRequested:
		t.Requests++
	case schemas.TokenIssued:
		t.Tokens++
	default:
	}
}

type secondStage struct {
	correlator *engine.Correlator
	options    Options
	late       int
}

func (s *secondStage) run(batches <-chan batch) error {
	for b := range batches {
		for i := range b.observations {
			if !s.correlator.Apply(&b.observations[i]) {
				s.late++
			}
		}
		b.done()
		if err := s.publish(s.correlator.Ready()); err != nil {
			return err
		}
	}
	s.correlator.Tick(s.correlator.Now().Add(engine.Horizon)) // as a live detector would, if the stream fell silent
	return s.publish(s.correlator.Flush())
}

func (s *secondStage) publish(outputs []engine.Output) error {
	for _, output := range outputs {
		if err := s.options.Output(output); err != nil {
			return err
		}
	}
	return nil
}
