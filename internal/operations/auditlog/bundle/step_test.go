package bundle

import (
	"strings"
	"testing"

	"github.com/resetguard/resetguard/internal/operations/auditlog"
	"github.com/resetguard/resetguard/internal/testkit"
	"github.com/resetguard/resetguard/schemas"
)

func TestAWithdrawalIsTheDetectorsOwnStep(t *testing.T) {
	ev, good := newEvidence(&auditlog.Log{}, Options{}), &auditlog.Signature{Good: true}
	for _, e := range []*auditlog.Entry{
		{Finding: &schemas.Finding{ID: "f", Action: schemas.ActionReview, Summary: "One address."}},
		{Signature: good, Command: &schemas.Command{ID: "c", Type: schemas.RestrictSource, Finding: "f", Treatment: schemas.DecisionChallenge, Suspected: true}},
		{Finding: &schemas.Finding{
			ID: "f", Action: schemas.ActionObserve, Status: schemas.StatusCleared, Summary: "They are honest.",
			Terms: []schemas.Term{{Name: "aftermath", Says: "30 of 31 finished", Weight: -3}},
		}},
		{Signature: good, Command: &schemas.Command{ID: "l", Type: schemas.Lift, Finding: "f", Command: "c"}},
	} {
		ev.take(e)
	}
	st := ev.Incidents[0]
	testkit.Equal(t, []any{st.Title, len(st.Steps), len(ev.Runs)}, "[(cleared) They are honest. 4 0]")
	testkit.Equal(t, strings.HasPrefix(st.Steps[1].Detail, "treatment: challenge on suspicion"), true)
	testkit.Equal(t, st.Steps[2].Outcome+": "+st.Steps[2].Detail, "cleared: They are honest. [aftermath -3.0: 30 of 31 finished]")
	testkit.Equal(t, st.Steps[3].Actor, "detector")
}

func TestOperatorsResetsAreCountedApart(t *testing.T) {
	ev := newEvidence(&auditlog.Log{}, Options{})
	for _, initiator := range []schemas.Initiator{"", schemas.InitiatorOperator} {
		ev.takeEvent(&auditlog.Entry{Event: &schemas.Event{Type: schemas.ResetRequested, Initiator: initiator}})
	}
	testkit.Equal(t, ev.Totals, map[string]int{"reset.requested": 1, "reset.requested, by an operator": 1})
}

func TestAnApprovalSaysWhetherItWaivedTheFactor(t *testing.T) {
	for _, waived := range []bool{false, true} {
		s := newStep(&auditlog.Entry{Command: &schemas.Command{Type: schemas.ApproveReset, Review: "r", WaiveFactor: waived}})
		testkit.Equal(t, strings.Contains(s.Detail, "waive_factor: true"), waived)
	}
}
