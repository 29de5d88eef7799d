package bundle

import (
	"encoding/csv"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/resetguard/resetguard/internal/infra/format"
	"github.com/resetguard/resetguard/internal/infra/keys"
	"github.com/resetguard/resetguard/internal/operations/auditlog"
	"github.com/resetguard/resetguard/internal/records/activity"
	"github.com/resetguard/resetguard/internal/testkit"
	"github.com/resetguard/resetguard/schemas"
)

const hostile = "=HYPERLINK(\"x\");=1+1<script>alert(1)</script>\u202e"

var start = time.Date(2026, 1, 25, 14, 0, 0, 0, time.UTC)

func at(second int) time.Time { return start.Add(time.Duration(second) * time.Second) }

func history() []*auditlog.Entry {
	good := &auditlog.Signature{Good: true}
	act := func(second int, a activity.Activity) *auditlog.Entry {
		a.Time = at(second)
		return &auditlog.Entry{Kind: auditlog.KindActivity, Time: a.Time, Activity: &a}
	}
	policy := func(second, limit int) *auditlog.Entry {
		return act(second, activity.Activity{Kind: activity.Policy, Detail: map[string]any{
			"roles": []string{"gate"}, "settings": map[string]any{"limit": limit, "audit-retention": "9600h"},
			"callers": []any{map[string]any{"name": "platform", "scopes": []string{"gate"}}},
		}})
	}
	order := func(second int, signature *auditlog.Signature, c schemas.Command) *auditlog.Entry {
		if c.Time = at(second); c.Finding == "" {
			c.Operator, c.Reason = "analyst", "playbook leaked-template: "+hostile
		}
		return &auditlog.Entry{Kind: auditlog.KindCommand, Time: c.Time, Command: &c, Signature: signature}
	}
	event := func(second int, kind schemas.EventType, jti string) *auditlog.Entry {
		return &auditlog.Entry{Kind: auditlog.KindEvent, Time: at(second), Event: &schemas.Event{Type: kind, JTI: jti, KeyID: "k1", Account: hostile}}
	}
	return []*auditlog.Entry{
		policy(0, 5), policy(1, 3),
		event(2, schemas.TokenIssued, "j1"), event(3, schemas.TokenConsumed, "j0"),
		event(12, schemas.TokenRevoked, "j1"), // logged before its cause
		{Kind: auditlog.KindFinding, Time: at(10), Finding: &schemas.Finding{ID: "f1", Type: schemas.FindingCampaign, Summary: hostile}},
		order(11, good, schemas.Command{ID: "c1", Type: schemas.RevokeTokens, Finding: "f1", JTIs: []string{"j1"}}),
		act(103, activity.Activity{Kind: activity.Delivery, Actor: "webhook", Action: "notified", Command: "c3"}),
		order(100, good, schemas.Command{ID: "c2", Type: schemas.RevokeKey, KeyID: "k1"}),
		order(100, good, schemas.Command{ID: "c3", Type: schemas.NotifyUsers, Accounts: []string{"u1"}}),
		order(100, &auditlog.Signature{Problem: "unsigned"}, schemas.Command{ID: "c4", Type: schemas.RevokeSessions}),
		act(100, activity.Activity{Kind: activity.Analyst, Actor: hostile, Action: "leaked-template", Command: "c2"}),
		act(101, activity.Activity{Kind: activity.Key, Action: "revoked", KeyID: "k1"}),
		act(102, activity.Activity{Kind: activity.Key, Action: "activated", KeyID: "k2", Detail: map[string]any{"purpose": "token"}}),
		event(104, schemas.TokenRejected, "j2"),
	}
}

// prepare returns a log, and the options to make a bundle of it.
func prepare(t *testing.T, more ...*auditlog.Entry) (string, Options) {
	t.Parallel()
	ring := testkit.Must(keys.Open(t.Context(), keys.DefaultSettings(), t.TempDir(), testkit.Quiet))
	t.Cleanup(func() { _ = ring.Close() })
	dir, o := t.TempDir(), Options{Now: at(200), Sign: testkit.Must(ring.Signer(keys.Audit)).SignJWS, Trusted: ring.JWKS(keys.Audit)}
	w := testkit.Must(auditlog.Open(t.Context(), dir, auditlog.Options{Sign: o.Sign}))
	defer w.Close()
	for _, e := range append(history(), more...) {
		testkit.Must(w.Append(e))
	}
	testkit.Check(w.Commit(t.Context(), nil))
	return dir, o
}

func read(path ...string) string { return string(testkit.Must(os.ReadFile(filepath.Join(path...)))) }

func rows(path ...string) [][]string {
	return testkit.Must(csv.NewReader(strings.NewReader(read(path...))).ReadAll())[1:]
}

func TestEveryStepIsShownUnderItsCause(t *testing.T) {
	dir, o := prepare(t)
	path := filepath.Join(t.TempDir(), "evidence")
	testkit.Must(Write(t.Context(), dir, path, o))
	var got []string
	for _, r := range rows(path, "steps.csv") {
		got = append(got, r[0]+" "+r[5])
		if !strings.Contains(read(path, entriesFile), `{"entry":{"seq":`+r[1]+`,`) {
			t.Errorf("entry %s has no proof", r[1])
		}
	}
	want := []string{
		"run-c2 leaked-template", "run-c2 revoke_key", "run-c2 notify_users", "run-c2 revoked", "run-c2 activated", "run-c2 notified", "run-c2 token.rejected",
		"f1 campaign", "f1 revoke_tokens", "f1 token.revoked", "other revoke_sessions",
	}
	if !slices.Equal(got, want) {
		t.Errorf("the steps are\n%q, want\n%q", got, want)
	}
	if changes := rows(path, "policy-changes.csv"); len(changes) != 1 || !slices.Equal(changes[0][3:], []string{"limit", "5", "3"}) {
		t.Errorf("the changes are %q", changes)
	}
	page := read(path, "report.html")
	for _, fact := range []string{"<td>platform", "audit-retention is 9600h", "0 redeemed</strong>, 1 refused", "&lt;script&gt;"} {
		if !strings.Contains(page, fact) {
			t.Errorf("the report lacks %q", fact)
		}
	}
	if strings.Contains(page, "<script") || strings.Contains(page, "\u202e") {
		t.Error("the report holds an attacker's markup")
	}
	for _, cell := range slices.Concat(rows(path, "steps.csv")...) {
		if strings.Contains(";"+cell, ";=") {
			t.Errorf("a spreadsheet would run %q", cell)
		}
	}
}

func TestThePeriodAndFiltersSelect(t *testing.T) {
	dir, o := prepare(t)
	for want, q := range map[int]auditlog.Query{13: {}, 14: {JTI: "j0"}, 10: {From: at(50)}, 5: {Until: at(50)}} {
		o.Query = q
		path := filepath.Join(t.TempDir(), "evidence.zip")
		testkit.Must(Write(t.Context(), dir, path, o))
		if m := testkit.Must(Verify(t.Context(), path, o.Trusted)); m.Entries != want {
			t.Errorf("%+v gives %d entries, want %d", q, m.Entries, want)
		}
	}
}

func TestAnyChangeToABundleShows(t *testing.T) {
	dir, o := prepare(t)
	path, attachment := filepath.Join(t.TempDir(), "evidence"), filepath.Join(t.TempDir(), "drill.txt")
	testkit.Check(os.WriteFile(attachment, []byte("passed"), 0o600))
	o.Attachments = []string{attachment}
	testkit.Must(Write(t.Context(), dir, path, o))
	refused := func(what, naming string) {
		t.Helper()
		if _, err := Verify(t.Context(), path, o.Trusted); err == nil || !strings.Contains(err.Error(), naming) {
			t.Errorf("%s %s gives %v", what, naming, err)
		}
	}
	for name := range testkit.Must(Verify(t.Context(), path, o.Trusted)).Files {
		file := filepath.Join(path, name)
		original := read(file)
		testkit.Check(os.WriteFile(file, []byte(original+"x"), 0o600))
		refused("changing", name)
		testkit.Check(os.Remove(file))
		refused("removing", name)
		testkit.Check(os.WriteFile(file, []byte(original), 0o600))
	}
	testkit.Check(os.WriteFile(filepath.Join(path, "extra"), nil, 0o600))
	refused("adding", "extra")
	testkit.Check(os.WriteFile(filepath.Join(path, entriesFile), []byte(strings.Replace(read(path, entriesFile), `"c3"`, `"c9"`, 1)), 0o600))
	refused("changing", "entry 7,")
	o.Trusted.Keys = nil
	refused("another key for", manifestFile)
}

func TestADamagedLogGivesNoBundle(t *testing.T) {
	dir, o := prepare(t)
	lines, out := filepath.Join(dir, fmt.Sprintf("%016d.jsonl", 0)), t.TempDir()
	testkit.Check(os.WriteFile(lines, []byte(strings.Replace(read(lines), `"j0"`, `"j9"`, 1)), 0o600))
	_, err := Write(t.Context(), dir, filepath.Join(out, "evidence"), o)
	if left := testkit.Must(fs.ReadDir(os.DirFS(out), ".")); err == nil || !strings.Contains(err.Error(), "entry 3 ") || len(left) > 0 {
		t.Errorf("got %v, and %v is left", err, left)
	}
}

func TestANewerBundleIsRefused(t *testing.T) {
	dir, o := prepare(t)
	path := filepath.Join(t.TempDir(), "evidence")
	testkit.Must(Write(t.Context(), dir, path, o))
	newer := fmt.Appendf(nil, `{"format":%d}`, format.Bundle.Version+1)
	testkit.Check(os.WriteFile(filepath.Join(path, manifestFile), []byte(testkit.Must(o.Sign(t.Context(), manifestType, newer))), 0o600))
	if _, err := Verify(t.Context(), path, o.Trusted); !errors.Is(err, format.ErrNewer) {
		t.Errorf("got %v", err)
	}
}
