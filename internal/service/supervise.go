package service

import (
	"context"
	"errors"
	"fmt"
	"runtime/debug"
	"sync/atomic"
	"time"

	"github.com/prometheus/client_golang/prometheus"

	"github.com/resetguard/resetguard/internal/infra/format"
	"github.com/resetguard/resetguard/internal/infra/sleep"
)

const (
	firstRestart, longestRestart = 250 * time.Millisecond, 30 * time.Second
	// A role that has run for steady starts its back-off afresh.
	steady = time.Minute
	// stopLimit is how long a role has to stop, before the process ends without it.
	stopLimit = 30 * time.Second
)

// supervised is one role's place in the process, which outlasts its failures.
type supervised struct {
	name string
	// serves is set for a role that has routes.
	serves bool
	open   func(context.Context, *Service, prometheus.Registerer) (role, error)
	state  atomic.Pointer[attempt]
}

// attempt is a role that is open, with the metrics that it registered, or else why there is none.
type attempt struct {
	role    role
	metrics *prometheus.Registry
	failure error
}

// ready counts an unusable topic against any role but the gate, which answers without Kafka.
func (s *Service) ready(r *supervised) error {
	a := r.state.Load()
	if a.failure != nil {
		return fmt.Errorf("failed, and will be started again: %w", a.failure)
	}
	if err := s.topicFaults(r.name); err != nil && r.name != "gate" {
		return err
	}
	return a.role.Ready()
}

// contain turns a panic into the role's failure.
func (s *Service) contain(r *supervised, work func() error) (err error) {
	defer func() {
		if cause := recover(); cause != nil {
			s.log.Error("a role panicked", "role", r.name, "stack", string(debug.Stack()))
			err = fmt.Errorf("panic: %v", cause)
		}
	}()
	return work()
}

func (s *Service) attempt(ctx context.Context, r *supervised) *attempt {
	a := &attempt{metrics: prometheus.NewRegistry()}
	failure := s.contain(r, func() (err error) {
		if err = s.topicFaults(r.name); err == nil {
			a.role, err = r.open(ctx, s, a.metrics)
		}
		return err
	})
	if failure != nil {
		return &attempt{failure: failure}
	}
	return a
}

// supervise runs a role until ctx ends, and opens it again whenever it fails. It
// gives up only on data from a newer release, when the process has nothing else to do.
func (s *Service) supervise(ctx context.Context, r *supervised) error {
	for wait := firstRestart; ; wait = min(2*wait, longestRestart) {
		a, started := r.state.Load(), time.Now()
		failure := a.failure
		if failure == nil {
			failure = s.contain(r, func() error { return a.role.Run(ctx) })
			if failure == nil {
				failure = errors.New("it stopped")
			}
			s.front.replace(r, &attempt{failure: failure})
			closing := s.contain(r, a.role.Close)
			if ctx.Err() != nil {
				return closing
			}
			failure = errors.Join(failure, closing)
		}
		if errors.Is(failure, format.ErrNewer) && len(s.roles) == 1 {
			return fmt.Errorf("%s: %w", r.name, failure)
		}
		if time.Since(started) > steady {
			wait = firstRestart
		}
		s.log.Error("a role failed, and will be started again; the others go on", "role", r.name, "after", wait, "error", failure)
		if !sleep.For(ctx, wait) {
			return nil
		}
		s.restarts.WithLabelValues(r.name).Inc()
		// A topic may have gone, or been mended.
		if err := s.surveyTopics(ctx, connectLimit/4); err != nil && ctx.Err() == nil {
			s.log.Warn("cannot check the topics", "error", err)
		}
		s.front.replace(r, s.attempt(ctx, r))
	}
}

// superviseUntil bounds the wait for a role that has been told to stop.
func (s *Service) superviseUntil(ctx context.Context, r *supervised) error {
	ended := make(chan error, 1)
	go func() { ended <- s.supervise(ctx, r) }()
	select {
	case err := <-ended:
		return err
	case <-ctx.Done():
	}
	select {
	case err := <-ended:
		return err
	case <-time.After(stopLimit):
		return fmt.Errorf("the role %s did not stop within %s; it will recover as from a crash", r.name, stopLimit)
	}
}
