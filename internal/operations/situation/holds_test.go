package situation

import (
	"encoding/json"
	"slices"
	"testing"
	"time"

	"github.com/twmb/franz-go/pkg/kgo"

	"github.com/resetguard/resetguard/internal/recovery/containment"
	"github.com/resetguard/resetguard/internal/testkit"
	"github.com/resetguard/resetguard/schemas"
)

var start = time.Date(2026, 1, 25, 12, 0, 0, 0, time.UTC)

func at(minute int) time.Time { return start.Add(time.Duration(minute) * time.Minute) }

// given is a command that lasts an hour.
func given(id string, minute int, c schemas.Command) schemas.Command {
	c.ID, c.Operator, c.Time, c.ExpiresAt = id, id, at(minute), at(minute+60)
	return c
}

var (
	approval = schemas.Command{Type: schemas.ApproveReset, Review: "r"}
	waiver   = schemas.Command{Type: schemas.ApproveReset, Review: "r", WaiveFactor: true}
	denial   = schemas.Command{Type: schemas.DenyReset, Review: "r"}
)

func liftOf(id string) schemas.Command {
	return given("lift-"+id, 9, schemas.Command{Type: schemas.Lift, Command: id})
}

func held(mode Mode, cause schemas.Cause, commands ...schemas.Command) *Situation {
	s := New(time.Minute, mode)
	s.readEvent(&kgo.Record{Value: testkit.Must(json.Marshal(schemas.Event{
		Type: schemas.ResetRequested, Time: start, Account: "ann", EmailDomain: "example.com",
		Decision: schemas.DecisionReview, Review: "r", Hold: &schemas.Hold{Causes: []schemas.Cause{cause}},
	}))})
	for _, c := range commands {
		s.take(at(10), &containment.Order{Command: c})
	}
	return s
}

func verdictAt(s *Situation, minute int) Verdict {
	h, _ := s.Hold(at(minute), "r")
	return h.Verdict
}

func TestAHoldThatTheGateHasEndedLeavesTheQueue(t *testing.T) {
	s := held(Enforce, schemas.CauseAppeal)
	ended := &kgo.Record{Value: testkit.Must(json.Marshal(schemas.Event{Type: schemas.TokenRevoked, Time: at(1), Account: "ann", Review: "r"}))}
	s.readEvent(ended)
	testkit.Equal(t, len(s.Holds(at(2), at(-1))), 1) // a platform's word ends nothing
	ended.Headers = []kgo.RecordHeader{{Key: "resetguard-origin"}}
	s.readEvent(ended)
	testkit.Equal(t, len(s.Holds(at(2), at(-1))), 0)
}

func TestTheLatestVerdictStandsInEitherOrderOfArrival(t *testing.T) {
	inShadow, brief := given("b", 2, approval), given("b", 2, approval)
	inShadow.Shadow, brief.ExpiresAt = true, at(20)
	for name, c := range map[string]struct {
		commands []schemas.Command
		want     string
	}{
		"an approval after a denial": {[]schemas.Command{given("a", 1, denial), given("b", 2, approval)}, Approved},
		"a denial after an approval": {[]schemas.Command{given("a", 1, approval), given("b", 2, denial)}, Denied},
		"a tie":                      {[]schemas.Command{given("a", 1, denial), given("b", 1, approval)}, Denied},
		"the latest lifted":          {[]schemas.Command{given("a", 1, waiver), given("b", 2, denial), liftOf("b")}, FactorWaived},
		"the only one lifted":        {[]schemas.Command{given("a", 1, denial), liftOf("a")}, ""},
		"the latest expired":         {[]schemas.Command{given("a", 1, denial), brief}, Denied},
		"the only one expired":       {[]schemas.Command{brief}, ""},
		"one marked shadow":          {[]schemas.Command{given("a", 1, denial), inShadow}, Denied},
	} {
		for range 2 {
			if got := verdictAt(held(Enforce, schemas.CauseAppeal, c.commands...), 30); got.Word != c.want {
				t.Errorf("%s: %v, want %q", name, got, c.want)
			}
			slices.Reverse(c.commands)
		}
	}
}

func TestLiftingSaysWhatWouldStand(t *testing.T) {
	s := held(Enforce, schemas.CauseAppeal, given("a", 1, waiver), given("b", 2, approval), given("c", 3, denial), liftOf("b"))
	lifted, after, ok := s.Lifting(at(10), "c")
	testkit.Equal(t, []any{lifted, after.Verdict, ok, verdictAt(s, 10)}, "[denied, by c factor waived, by a true denied, by c]")
	for id, minute := range map[string]int{"b": 10, "lift-b": 10, "": 10, "c": 70} {
		if _, _, ok := s.Lifting(at(minute), id); ok {
			t.Errorf("%q can be lifted at minute %d", id, minute)
		}
	}
	s.sweep(at(70), func(string) bool { return false })
	testkit.Equal(t, len(s.rulings), 1) // the lift
}

func TestAnApprovalIsWithdrawnOnlyByWhatCameLater(t *testing.T) {
	lockdown := func(minute int, cohort schemas.Cohort) schemas.Command {
		return given("l", minute, schemas.Command{Type: schemas.SetProtectionLevel, Level: schemas.LevelLockdown, Cohort: cohort})
	}
	restriction := given("l", 6, schemas.Command{Type: schemas.RestrictAccounts, Accounts: []string{"ann"}, Measures: []schemas.Measure{schemas.MeasureReview}})
	for i, c := range []struct {
		mode    Mode
		command schemas.Command
		want    string
	}{
		{Enforce, lockdown(6, ""), ByContainment},
		{Enforce, lockdown(6, "domain:example.com"), ByContainment},
		{Enforce, restriction, ByContainment},
		{Enforce, lockdown(4, ""), ""},
		{Enforce, lockdown(6, "country:BR"), ""},
		{Shadow, lockdown(6, ""), ""},
	} {
		if got := verdictAt(held(c.mode, schemas.CauseAppeal, given("a", 5, approval), c.command), 10); got.WithdrawnBy != c.want {
			t.Errorf("command %d: %v", i, got)
		}
	}
	gate := []kgo.RecordHeader{{Key: "resetguard-origin"}}
	for i, c := range []struct {
		cause   schemas.Cause
		minute  int
		headers []kgo.RecordHeader
		want    string
	}{
		{schemas.CauseAppeal, 6, gate, ByReport},
		{schemas.CauseAppeal, 4, gate, ""},
		{schemas.CauseAppeal, 6, nil, ""},
		{schemas.CauseTakeBack, 6, gate, ""},
	} {
		s := held(Enforce, c.cause, given("a", 5, approval))
		s.readEvent(&kgo.Record{Headers: c.headers, Value: testkit.Must(json.Marshal(schemas.Event{Type: schemas.ResetReported, Time: at(c.minute), Account: "ann"}))})
		if got := verdictAt(s, 10); got.WithdrawnBy != c.want {
			t.Errorf("report %d: %v", i, got)
		}
	}
}
