package situation

import (
	"fmt"
	"testing"
	"time"

	"github.com/resetguard/resetguard/internal/recovery/containment"
	"github.com/resetguard/resetguard/internal/testkit"
	"github.com/resetguard/resetguard/schemas"
)

// small is a situation with room for 100 holds, at minute 30.
type small struct {
	*Situation
	n int
}

func newSmall() *small {
	s := &small{Situation: New(time.Minute, Enforce)}
	s.room.lifetime = time.Hour
	return s
}

// add makes holds a millisecond apart, and returns the last one's reference. An empty account is one for each.
func (s *small) add(count int, account string, e schemas.Event) string {
	for range count {
		s.n++
		h := &Hold{Event: e, weight: 1}
		if h.Review, h.Account, h.Time = fmt.Sprint("r", s.n), account, e.Time.Add(time.Duration(s.n)*time.Millisecond); account == "" {
			h.Account = h.Review
		}
		s.keep(at(30), h, 100)
	}
	return fmt.Sprint("r", s.n)
}

func (s *small) has(references ...string) (kept []bool) {
	for _, reference := range references {
		kept = append(kept, s.holds[reference] != nil)
	}
	return kept
}

func TestHoldsThatAreOverOrJudgedMakeWayBeforeAnyThatWaits(t *testing.T) {
	s := newSmall()
	oldest := s.add(1, "", schemas.Event{Time: at(0)})
	expired := s.add(11, "", schemas.Event{Time: at(-40)})
	for range 11 {
		verdict := denial
		verdict.Review = s.add(1, "", schemas.Event{Time: at(1)})
		s.take(at(10), &containment.Order{Command: given(verdict.Review, 5, verdict)})
	}
	s.add(78, "", schemas.Event{Time: at(2)})
	testkit.Equal(t, []any{s.has(oldest, expired, "r13"), s.MayLackHolds(at(30))}, "[[true false true] false]")
	s.add(11, "", schemas.Event{Time: at(2)})
	testkit.Equal(t, []any{s.has(oldest, "r13"), s.MayLackHolds(at(30))}, "[[true false] true]")
	b := s.Backlog(at(30), at(-30))
	testkit.Equal(t, []any{b.Waiting, b.Oldest.Sub(at(0)), b.Dropped, b.Incomplete}, "[90 1ms 0 false]")
}

func TestAFloodOnOneAccountCostsNoOtherItsHold(t *testing.T) {
	s, e := newSmall(), schemas.Event{Time: at(0)}
	first := s.add(1, "", e)
	s.add(500, "victim", e)
	owner, later := s.add(1, "victim", schemas.Event{Time: at(0), Reasons: []string{"known_device"}}), s.add(1, "", e)
	s.add(500, "victim", e)
	testkit.Equal(t, s.has(first, "r2", owner, later), "[true true true true]")
	b := s.Backlog(at(30), at(-30))
	testkit.Equal(t, []any{b.Waiting <= 100, b.Waiting + b.Dropped, b.Incomplete, s.Backlog(at(30), at(1)).Incomplete}, "[true 1003 true false]")
}

func TestAFloodOnManyAccountsKeepsTheLongestWaitsAndTheOwners(t *testing.T) {
	s, e := newSmall(), schemas.Event{Time: at(0)}
	s.add(500, "", e)
	owner := s.add(1, "", schemas.Event{Time: at(0), Hold: &schemas.Hold{Causes: []schemas.Cause{schemas.CauseTakeBack}}})
	s.add(500, "", e)
	waiting, _ := s.Queue(at(30), at(-30))
	testkit.Equal(t, []any{waiting[0].Review, waiting[89].Review, s.has(owner), len(waiting) <= 100}, "[r1 r90 [true] true]")
	testkit.Equal(t, []bool{s.MayLackHolds(at(30)), s.MayLackHolds(at(61))}, "[true false]")
}
