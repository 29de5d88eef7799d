package situation

import (
	"fmt"
	"testing"
	"time"

	"github.com/resetguard/resetguard/internal/infra/keys"
	"github.com/resetguard/resetguard/internal/records/outcome"
	"github.com/resetguard/resetguard/internal/testkit"
	"github.com/resetguard/resetguard/schemas"
)

func TestAFailureCountsUntilLaterCommandsHaveDoneItsAccounts(t *testing.T) {
	s, read := reading()
	s.outcomes = outcome.NewBook()
	read(campaignAt(1, "ann", "bob"))
	signOut := func(finding string, accounts ...string) schemas.Command {
		return schemas.Command{Type: schemas.RevokeSessions, Finding: finding, Accounts: accounts}
	}
	restrict := func(measure schemas.Measure) schemas.Command {
		return schemas.Command{Type: schemas.RestrictAccounts, Finding: "campaign-1", Accounts: []string{"ann"}, Measures: []schemas.Measure{measure}}
	}
	for i, step := range []struct {
		command schemas.Command
		state   State
		failing int
	}{
		{signOut("campaign-1", "ann", "bob"), Done, 0},
		{signOut("campaign-1", "ann", "bob"), Failed, 1}, // an earlier success mends nothing
		{restrict(schemas.MeasureReview), Done, 1},
		{signOut("campaign-1", "ann"), Failing, 2},
		{signOut("campaign-1", "ann"), Done, 1},
		{signOut("", "bob"), Done, 0},
		{restrict(schemas.MeasureReview), Failed, 1},
		{restrict(schemas.MeasureStepUp), Done, 1},
		{restrict(schemas.MeasureReview), Done, 0},
		{schemas.Command{Type: schemas.RestrictSource, Finding: "campaign-1"}, Failed, 1},
		{schemas.Command{Type: schemas.RestrictSource, Finding: "campaign-1"}, Done, 1},
	} {
		c := given(fmt.Sprint("op", i), 2+i, step.command)
		s.outcomes.Order(&c)
		read(c)
		s.outcomes.Take(&outcome.Report{Role: keys.Responder, Carrier: "idp", Time: time.Now(), Results: []outcome.Result{{Command: c.ID, State: step.state, Time: c.Time}}})
		steps, _ := s.Steps("campaign-1")
		if got := s.Loose("campaign-1", steps).Failing; got != step.failing {
			t.Errorf("step %d: %d are failing, want %d", i, got, step.failing)
		}
	}
}

func TestACommandAndATokenCountOnceInACase(t *testing.T) {
	s, read := reading()
	revoke := func(id string, minute int, jtis ...string) schemas.Command {
		return given(id, minute, schemas.Command{Type: schemas.RevokeTokens, Finding: "campaign-1", JTIs: jtis})
	}
	read(campaignAt(1, "ann"), revoke("first", 2, "a", "b"), revoke("first", 2, "a", "b"), revoke("second", 3, "a", "b", "c"))
	steps, _ := s.Steps("campaign-1")
	testkit.Equal(t, fmt.Sprint(len(steps), steps[0].Items, steps[1].Items, caseNow(s).Commands[schemas.RevokeTokens], caseNow(s).Revoked), "2 2 3 2 3")
}

func TestOnlyTheLatestSightingsAreKept(t *testing.T) {
	var s seen
	fill := func() {
		for i := uint64(0); len(s.recent) < maxSeen; i++ {
			s.recent[i] = struct{}{}
		}
	}
	first := func(token string) bool { return s.first(sighting{token: token}) }
	testkit.Equal(t, fmt.Sprint(first("a"), first("b"), first("a")), "true true false")
	fill()
	testkit.Equal(t, fmt.Sprint(first("c"), first("a"), len(s.recent)), "true false 2")
	fill()
	testkit.Equal(t, fmt.Sprint(first("d"), first("b")), "true true")
}
