package bundle

import (
	"path/filepath"
	"strings"
	"testing"

	"github.com/resetguard/resetguard/internal/infra/keys"
	"github.com/resetguard/resetguard/internal/operations/auditlog"
	"github.com/resetguard/resetguard/internal/records/activity"
	"github.com/resetguard/resetguard/internal/records/outcome"
	"github.com/resetguard/resetguard/internal/testkit"
)

func TestOnlyVerifiedReportsConfirmACommand(t *testing.T) {
	report := func(signature *auditlog.Signature, role keys.Purpose, command string, state outcome.State) *auditlog.Entry {
		r := outcome.Report{Role: role, Carrier: "a", Time: at(110), Results: []outcome.Result{{Command: command, State: state, Time: at(110)}}}
		return &auditlog.Entry{
			Kind: auditlog.KindActivity, Time: r.Time, Signature: signature,
			Activity: &activity.Activity{Kind: activity.Outcome, Time: r.Time, Detail: map[string]any{"report": r}},
		}
	}
	good := &auditlog.Signature{Good: true, KeyID: "sound"}
	dir, o := prepare(t,
		report(good, keys.Gate, "c1", outcome.Done),
		report(&auditlog.Signature{Problem: "forged"}, keys.Gate, "c2", outcome.Done),
		report(nil, keys.Gate, "c2", outcome.Done),
		report(&auditlog.Signature{Good: true, KeyID: "k1"}, keys.Gate, "c2", outcome.Done), // since revoked
		report(good, keys.Portal, "c3", outcome.Failed))
	path := filepath.Join(t.TempDir(), "evidence")
	testkit.Must(Write(t.Context(), dir, path, o))
	states := map[string]string{}
	for _, r := range rows(path, "steps.csv") {
		if r[10] != "" {
			states[r[5]] = r[10]
		}
	}
	if states["revoke_key"] == "done" || states["revoke_tokens"] != "done" || states["notify_users"] != "failed" || len(states) != 3 {
		t.Error(states)
	}
	for _, fact := range []string{"<small>portal a: failed", "refused: forged"} {
		if !strings.Contains(read(path, "report.html"), fact) {
			t.Errorf("the report lacks %q", fact)
		}
	}
}
