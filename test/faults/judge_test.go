//go:build integration

package faults

import (
	"encoding/json"
	"fmt"
	"maps"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/twmb/franz-go/pkg/kgo"

	"github.com/resetguard/resetguard/internal/engine"
	"github.com/resetguard/resetguard/internal/infra/kafka"
	"github.com/resetguard/resetguard/internal/records/wire"
	"github.com/resetguard/resetguard/internal/testkit"
	"github.com/resetguard/resetguard/internal/testkit/testpeer"
	"github.com/resetguard/resetguard/schemas"
	"github.com/resetguard/resetguard/scoring"
)

// regularsReturn is a request, after the wrong clocks, from a device that was learned before them.
const regularsReturn = "regulars-return"

// tally counts how often each thing happened.
type tally map[string]int

// ledger is what a deployment did, going by its topics alone.
type ledger struct {
	// These cover the backlog, and are the same in every run.
	routed, observed, members, orders tally
	// These cover live events too, by id.
	routedIDs, observedIDs, commandIDs tally
	regular                            scoring.Familiarity
}

func decode[T any](t *testing.T, record *kgo.Record) (value T) {
	t.Helper()
	if err := json.Unmarshal(record.Value, &value); err != nil {
		t.Fatalf("offset %d of %s: %v", record.Offset, record.Topic, err)
	}
	return value
}

// observations reads the frames between two stages, without the detector's own code for that.
func (s *site) observations(topic string, visit func(engine.Observation)) {
	const kinds, anEvent, aCommand = 4, 0, 1
	for _, record := range slices.Concat(s.lives(topic)...) {
		r := wire.NewReader(string(record.Value))
		_, _, _ = r.Uint(), r.Uint(), r.Uint() // format, round, time
		for range r.Uint() {
			r.Uint() // a shard's last round
		}
		for r.More() {
			o := engine.Observation{Event: &schemas.Event{}}
			switch kind := r.Uint() % kinds; {
			case kind == aCommand:
				r.Text()
			case kind != anEvent:
				r.Uint()
			case topic == kafka.TopicRouted:
				r.Event(o.Event)
				visit(o)
			default:
				o.Read(r)
				visit(o)
			}
		}
		if r.Err() != nil {
			s.t.Fatalf("offset %d of %s/%d: %v", record.Offset, topic, record.Partition, r.Err())
		}
	}
}

// ledger takes the backlog to be all that is dated up to end.
func (s *site) ledger(end time.Time) ledger {
	l := ledger{routed: tally{}, observed: tally{}, members: tally{}, orders: tally{}, routedIDs: tally{}, observedIDs: tally{}, commandIDs: tally{}}
	s.observations(kafka.TopicRouted, func(o engine.Observation) {
		if l.routedIDs[o.Event.ID]++; !o.Event.Time.After(end) {
			l.routed[fmt.Sprint(o.Event.ID, " ", o.Event.Time.UnixMicro())]++
		}
	})
	s.observations(kafka.TopicObserved, func(o engine.Observation) {
		if l.observedIDs[o.Event.ID]++; !o.Event.Time.After(end) {
			l.observed[fmt.Sprint(o.Event.ID, " ", o.Known, o.Signals)]++
		} else if o.Event.ID == regularsReturn {
			l.regular = o.Known
		}
	})
	for _, record := range slices.Concat(s.lives(schemas.TopicFindings)...) {
		if f := decode[schemas.Finding](s.t, record); f.Action == schemas.ActionContain && !f.Time.After(end) {
			for _, account := range f.Accounts {
				l.members[f.ID+" "+account]++
			}
		}
	}
	for _, record := range slices.Concat(s.lives(schemas.TopicCommands)...) {
		c := decode[schemas.Command](s.t, record)
		if c.Type != schemas.RestrictSource { // even undisturbed, a finding may name a source twice; orders has the count
			l.commandIDs[c.ID]++
		}
		if c.Time.After(end) {
			continue
		}
		// Orders are counted by item, since where a transaction ends decides how items are batched.
		for _, item := range slices.Concat(c.JTIs, c.Accounts) {
			l.orders[fmt.Sprint(c.Finding, " ", c.Type, " ", item)]++
		}
		switch c.Type {
		case schemas.RestrictSource:
			l.orders[c.Finding+" "+c.Target()]++
		case schemas.SetProtectionLevel:
			l.orders[c.Target()+" "+string(c.Level)] = 1
		}
	}
	return l
}

func (r *run) judge(calm *site, end time.Time) {
	testkit.Succeed(r.t, testpeer.Drain(r.t.Context(), r.Cluster))
	got, want, written := r.ledger(end), calm.ledger(end), tally{}
	for _, part := range r.parts {
		for _, e := range part {
			written[e.ID]++
		}
	}
	expect(r.t, "events routed, against those written", got.routedIDs, written)
	expect(r.t, "events observed, against once each", got.observedIDs, once(got.observedIDs))
	expect(r.t, "commands, against once each", got.commandIDs, once(got.commandIDs))
	expect(r.t, "times of events", got.routed, want.routed)
	expect(r.t, "observations", got.observed, want.observed)
	expect(r.t, "accounts contained", got.members, want.members)
	expect(r.t, "orders", got.orders, want.orders)
	if got.regular.Device != scoring.Known {
		r.t.Errorf("a profile did not outlast the wrong clocks: %+v", got.regular)
	}
	r.tell("%d events, %d accounts contained, %d orders", len(written), len(got.members), len(got.orders))
}

func once(counts tally) tally {
	ones := tally{}
	for key := range counts {
		ones[key] = 1
	}
	return ones
}

func expect(t *testing.T, what string, got, want tally) {
	t.Helper()
	both := once(got)
	maps.Copy(both, want)
	maps.DeleteFunc(both, func(key string, _ int) bool { return got[key] == want[key] })
	var text strings.Builder
	for _, key := range slices.Sorted(maps.Keys(both))[:min(len(both), 8)] {
		fmt.Fprintf(&text, "\n  %s: %d times, not %d", key, got[key], want[key])
	}
	if len(want) == 0 {
		t.Errorf("%s: there are none to compare", what)
	} else if len(both) > 0 {
		t.Errorf("%s: %d of %d differ%s", what, len(both), len(want), &text)
	}
}

// revoked reports whether commands that a gate would obey now revoke all of a wave's tokens.
func (s *site) revoked(wave []event) bool {
	for _, record := range s.read(schemas.TopicCommands) {
		c := decode[schemas.Command](s.t, record)
		if c.Type == schemas.RevokeTokens && !c.Shadow && c.ExpiresAt.After(time.Now()) && time.Until(c.Time) < time.Minute {
			wave = slices.DeleteFunc(wave, func(e event) bool { return slices.Contains(c.JTIs, e.JTI) })
		}
	}
	return len(wave) == 0
}
