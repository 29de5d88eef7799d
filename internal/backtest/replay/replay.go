// Package replay backtests: it drives the detector's core from files, in event
// time, and reports what would have been published.
package replay

import (
	"cmp"
	"context"
	"errors"
	"slices"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/resetguard/resetguard/internal/engine"
	"github.com/resetguard/resetguard/internal/engine/reference"
	"github.com/resetguard/resetguard/internal/records/eventfile"
	"github.com/resetguard/resetguard/internal/recovery/policy"
	"github.com/resetguard/resetguard/schemas"
	"github.com/resetguard/resetguard/scoring"
	"github.com/resetguard/resetguard/spike"
)

// maxDisorder is about how long a campaign waits to see who finishes. Events further out of order can change what it finds.
const maxDisorder = 3 * time.Minute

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
	// Policy, if set, answers each request as a gate would. Unless Shadow is set, the run's commands are added to its orders.
	Policy *policy.Policy
	// Decided, if set, receives each of its answers.
	Decided func(Decision) error
}

// Totals counts what a run read.
type Totals struct {
	Events, Duplicates, Requests, Tokens int
	// Late events were too far behind to count; Future ones were given a plausible time.
	Late, Future int
	// Behind counts the events, late ones too, that came more than maxDisorder after later ones.
	Behind int
	// Forgotten counts profiles dropped to stay within MaxProfiles.
	Forgotten   int
	First, Last time.Time
	// Hours is each hour's count and baseline.
	Hours []spike.Hour
	// Input is what became of the files. The caller of Run, who read them, sets it.
	Input *Input
	// Coverage says how much the requests gave the detector to go on.
	Coverage Coverage
	// Cost is nil unless the gate's policy was run.
	Cost *Cost
}

// batch is what the first stage hands to the second.
type batch struct {
	observations []engine.Observation
	// askers has the profile of each request's account, if there is a gate to read it.
	askers []scoring.Profile
}

// Run replays the source. What was read is reported even if the source then fails.
func Run(ctx context.Context, source Source, o Options) (Totals, error) {
	l, err := newLane(o)
	if err != nil {
		return Totals{}, err
	}
	err = drive(ctx, source, l)
	return l.totals(), err
}

// lane is a detector under one set of options.
type lane struct {
	first  firstStage
	second secondStage
}

func newLane(o Options) (*lane, error) {
	correlator, err := engine.NewCorrelator(o.Engine, o.Reference.Model, o.Shadow)
	if err != nil {
		return nil, err
	}
	correlator.Scored = o.Scored
	l := &lane{
		firstStage{profiler: engine.Profiler{Reference: o.Reference, Retention: o.Engine.ProfileRetention}, profiles: newProfiles(o.MaxProfiles)},
		secondStage{correlator: correlator, options: o},
	}
	if o.Policy != nil {
		l.first.gated, l.second.gate = true, &gate{policy: o.Policy, model: o.Reference.Model}
	}
	return l, nil
}

// drive gives the same events to each lane. The first stages have one goroutine and the second stages another.
func drive(ctx context.Context, source Source, lanes ...*lane) error {
	type turn struct {
		batches []batch
		done    func()
	}
	turns := make(chan turn, 32)
	group, ctx := errgroup.WithContext(ctx)
	group.Go(func() (err error) {
		for t := range turns {
			for i, l := range lanes {
				if err := l.second.apply(t.batches[i]); err != nil {
					return err
				}
			}
			t.done()
		}
		for _, l := range lanes {
			err = errors.Join(err, l.second.end())
		}
		return err
	})
	sourceErr := source(ctx, func(events []schemas.Event, done func()) error {
		t := turn{make([]batch, len(lanes)), done}
		for i := 1; i < len(lanes); i++ {
			t.batches[i] = lanes[i].first.observe(slices.Clone(events)) // it writes times and places into them
		}
		t.batches[0] = lanes[0].first.observe(events)
		select {
		case turns <- t:
			return nil
		case <-ctx.Done():
			return ctx.Err()
		}
	})
	close(turns)
	return cmp.Or(group.Wait(), sourceErr)
}

func (l *lane) totals() Totals {
	first, second, totals := &l.first, &l.second, l.first.totals
	totals.Last, totals.Forgotten, totals.Late, totals.Hours = first.clock.Stream, first.profiles.forgotten, second.late, second.correlator.Hours()
	if second.gate != nil {
		totals.Cost = &second.cost.Cost
		totals.Cost.Crowded = second.gate.store.crowded || second.cost.accounts.crowded || second.cost.tokens.crowded
	}
	return totals
}

var noHistory scoring.Profile

type firstStage struct {
	profiler engine.Profiler
	profiles *profiles
	seen     engine.Seen
	clock    engine.Clock
	totals   Totals
	gated    bool
}

func (s *firstStage) observe(events []schemas.Event) batch {
	b := batch{observations: make([]engine.Observation, 0, len(events))}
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
		profile := s.profiles.of(e.Account)
		o, pass := s.profiler.Observe(e, profile)
		if s.totals.Coverage.add(e, o.Known); pass {
			b.observations = append(b.observations, o)
		}
		if s.gated && e.Type == schemas.ResetRequested { // a request teaches a profile nothing that its own score reads
			b.askers = append(b.askers, *cmp.Or(profile, &noHistory))
		}
	}
	return b
}

func (s *firstStage) count(e *schemas.Event, future bool) {
	t := &s.totals
	if t.First.IsZero() || e.Time.Before(t.First) {
		t.First = e.Time
	}
	if future {
		t.Future++
	} else if s.clock.Stream.Unix()-e.Time.Unix() > int64(maxDisorder/time.Second) {
		t.Behind++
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
	gate       *gate
	cost       reckoning
}

func (s *secondStage) apply(b batch) error {
	for i := range b.observations {
		o := &b.observations[i]
		if !s.correlator.Apply(o) {
			s.late++
		}
		if s.gate == nil {
			continue
		}
		// What is ready is what came before this event, less the last second's news. A live gate lags as much.
		if err := s.publish(s.correlator.Ready()); err != nil {
			return err
		}
		if o.Event.Type != schemas.ResetRequested {
			s.gate.follow(o.Event)
			s.cost.used(o.Event)
			continue
		}
		if err := s.decide(o, &b.askers[0]); err != nil {
			return err
		}
		b.askers = b.askers[1:]
	}
	return s.publish(s.correlator.Ready())
}

func (s *secondStage) decide(o *engine.Observation, asker *scoring.Profile) error {
	s.gate.learn(s.correlator)
	d := s.gate.decide(o, asker)
	if s.cost.answered(o.Event, d); s.options.Decided == nil {
		return nil
	}
	return s.options.Decided(d)
}

func (s *secondStage) end() error {
	s.correlator.Tick(s.correlator.Now().Add(engine.Horizon)) // as a live detector would, if the stream fell silent
	return s.publish(s.correlator.Flush())
}

func (s *secondStage) publish(outputs []engine.Output) error {
	for _, output := range outputs {
		switch {
		case s.gate == nil:
		case output.Finding != nil:
			s.cost.found(output.Finding)
		case !output.Command.Shadow:
			s.gate.obey(output.Command)
			s.cost.ordered(output.Command)
		}
		if err := s.options.Output(output); err != nil {
			return err
		}
	}
	return nil
}
