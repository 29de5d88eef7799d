package outcome_test

import (
	"bytes"
	"fmt"
	"strings"
	"testing"
	"time"

	"github.com/resetguard/resetguard/internal/infra/kafka"
	"github.com/resetguard/resetguard/internal/infra/keys"
	"github.com/resetguard/resetguard/internal/records/outcome"
	"github.com/resetguard/resetguard/internal/testkit"
	"github.com/resetguard/resetguard/schemas"
)

var noon = time.Date(2026, 3, 2, 12, 0, 0, 0, time.UTC)

type book struct{ *outcome.Book }

func (b book) order(id string, t schemas.CommandType, accounts ...string) {
	b.Order(&schemas.Command{ID: id, Type: t, Time: noon, ExpiresAt: noon.Add(time.Hour), Accounts: accounts})
}

func (b book) connectors(at time.Time, names ...string) {
	connectors := map[string][]schemas.CommandType{}
	for _, name := range names {
		connectors[name] = []schemas.CommandType{schemas.RevokeSessions, schemas.RestrictAccounts}
	}
	b.Take(&outcome.Report{Role: keys.Responder, Connectors: connectors, Time: at})
}

func (b book) says(role keys.Purpose, name string, results ...outcome.Result) {
	for i := range results {
		results[i].Time = noon
	}
	b.Take(&outcome.Report{Role: role, Carrier: name, Results: results, Time: noon})
}

func (b book) is(t *testing.T, id string, after time.Duration, want string) {
	t.Helper()
	if o := b.Outcome(noon.Add(after), id); !strings.HasPrefix(fmt.Sprint(o.State, " ", o.Carriers), want) {
		t.Errorf("%s is %s %v, want %s", id, o.State, o.Carriers, want)
	}
}

func TestAReportCountsOnlyUnderItsOwnRolesKey(t *testing.T) {
	ring := testkit.Must(keys.Open(t.Context(), keys.DefaultSettings(), t.TempDir(), testkit.Quiet))
	defer ring.Close()
	settings := kafka.DefaultSettings()
	settings.Brokers = []string{"127.0.0.1:1"} // never dialled
	report := outcome.Report{Role: keys.Portal, Carrier: "a", Results: make([]outcome.Result, 250), Time: noon}
	records := testkit.Must(report.Records(t.Context(), testkit.Must(kafka.NewCluster(settings, testkit.Quiet)), ring))
	last := records[len(records)-1]
	read, keyID, err := outcome.Read(ring, last)
	if err != nil || len(records) != 3 || len(read.Results) != 50 {
		t.Fatal(len(records), read, err)
	}
	forged := *last
	forged.Value = bytes.ReplaceAll(last.Value, []byte(`"portal`), []byte(`"responder`))
	jws := strings.Split(testkit.Must(testkit.Must(ring.Signer(keys.Portal)).SignJWS(t.Context(), "resetguard-outcome+json", forged.Value)), ".")
	forged.Headers = append(forged.Headers[:0:0], last.Headers[0])
	forged.Headers[0].Value = []byte(jws[0] + ".." + jws[2])
	if _, _, err := outcome.Read(ring, &forged); err == nil {
		t.Error("the portal's key spoke for the responder")
	}
	testkit.Succeed(t, ring.Revoke(t.Context(), keyID))
	if _, _, err := outcome.Read(ring, last); err == nil {
		t.Error("a revoked key's report counts")
	}
}

func TestARoleHasNoSayOnWhatItDoesNotCarry(t *testing.T) {
	b := book{outcome.NewBook()}
	b.connectors(noon, "okta")
	b.order("out", schemas.RevokeSessions, "ann")
	b.says(keys.Gate, "a", outcome.Result{Command: "out", State: outcome.Done})
	b.says(keys.Portal, "a", outcome.Result{Command: "out", State: outcome.Failed})
	b.is(t, "out", 0, "ordered [responder okta: ordered]")
	testkit.Equal(t, len(b.Troubles(noon, time.Time{})), 0)
}

func TestNoCarrierIsToldFromOneThatIsDown(t *testing.T) {
	b := book{outcome.NewBook()}
	b.order("out", schemas.RevokeSessions, "ann")
	b.order("mail", schemas.NotifyUsers, "ann")
	b.order("new", "of_a_later_release")
	b.is(t, "out", 0, "no_carrier []")
	b.is(t, "new", 0, "ordered []")
	b.Started([]any{"responder"})
	b.is(t, "out", 0, "ordered [responder: ordered (it has signed no report")
	b.connectors(noon.Add(-48*time.Hour), "okta")
	b.is(t, "out", time.Hour, "ordered [responder okta: ordered (no word")
	b.connectors(noon)
	b.connectors(noon.Add(-48*time.Hour), "okta") // replayed
	b.is(t, "out", time.Hour, "no_carrier []")

	b.is(t, "mail", 0, "no_carrier []")
	b.Take(&outcome.Report{Role: keys.Portal, Carrier: "a", Time: noon.Add(-48 * time.Hour)})
	b.is(t, "mail", 0, "ordered [portal: ordered]")
	b.is(t, "mail", 6*24*time.Hour, "no_carrier []")

	unread := book{outcome.Unread()}
	unread.order("out", schemas.RevokeSessions, "ann")
	unread.is(t, "out", 0, "ordered")
}

func TestASilentGateIsNamedAndHoldsNothingOpenForLong(t *testing.T) {
	b := book{outcome.NewBook()}
	b.Take(&outcome.Report{Role: keys.Gate, Carrier: "silent", Time: noon.Add(-time.Hour)})
	b.Take(&outcome.Report{Role: keys.Gate, Carrier: "gone", Time: noon.Add(-3 * time.Hour)})
	b.order("block", schemas.RestrictSource)
	b.is(t, "block", 10*time.Minute, "ordered [gate silent: ordered")
	b.says(keys.Gate, "a", outcome.Result{Command: "block", State: outcome.Done})
	b.is(t, "block", time.Second, "ordered [gate a: done gate silent: ordered]")
	b.is(t, "block", time.Minute, "done [gate a: done gate silent: ordered (no word on it; last heard from at 2026-03-02T11:00:00Z)]")

	b.order("rotate", schemas.RotateKey)
	b.says(keys.Gate, "a", outcome.Result{Command: "rotate", State: outcome.Failing})
	b.is(t, "rotate", time.Minute, "failing")
	b.is(t, "rotate", time.Hour, "failed")
}

func TestAnAccountIsDoneWhenEachMeasureIsAndALiftWhenEachIsUndone(t *testing.T) {
	b := book{outcome.NewBook()}
	b.connectors(noon, "okta")
	measure := func(part string, parts int, state outcome.State) {
		b.says(keys.Responder, "okta", outcome.Result{Command: "hold", Account: "ann", Part: part, Parts: parts, State: state})
	}
	measure("mfa", 2, outcome.Done) // before its command is read
	b.order("hold", schemas.RestrictAccounts, "ann")
	b.is(t, "hold", 0, "ordered")
	measure("freeze", 2, outcome.Done)
	measure("freeze", 2, outcome.Failing) // replayed
	b.is(t, "hold", 0, "done")

	b.Order(&schemas.Command{ID: "lift", Type: schemas.Lift, Command: "hold", Time: noon, ExpiresAt: noon.Add(time.Hour)})
	measure("undo_mfa", 0, outcome.Done)
	b.is(t, "lift", 0, "ordered")
	measure("undo_freeze", 0, outcome.Failing)
	b.is(t, "lift", 0, "failing")
	measure("undo_freeze", 0, outcome.Done)
	b.is(t, "lift", 0, "done")
}

func campaign(commands, each int) (b book, ids []string) {
	b = book{outcome.NewBook()}
	b.connectors(noon, "okta")
	for c := range commands {
		id, accounts, results := fmt.Sprint("c", c), make([]string, each), make([]outcome.Result, each)
		for i := range accounts {
			accounts[i] = fmt.Sprint(id, "-", i)
			results[i] = outcome.Result{Command: id, Account: accounts[i], State: outcome.Done}
		}
		b.order(id, schemas.RevokeSessions, accounts...)
		b.says(keys.Responder, "okta", results...)
		ids = append(ids, id)
	}
	return b, ids
}

func TestTheOldestCommandsMakeWay(t *testing.T) {
	b, ids := campaign(400, 1000)
	b.is(t, ids[0], 0, "ordered []")
	b.is(t, ids[399], 0, "done [responder okta: done, 1000 of 1000 done]")
}

func BenchmarkFoldingACampaign(b *testing.B) {
	book, ids := campaign(5000, 20)
	for b.Loop() {
		book.Outcome(noon, ids...)
	}
}

func TestAFailingEndsWhenItsConnectorIsRemoved(t *testing.T) {
	b := book{outcome.NewBook()}
	b.connectors(noon, "okta")
	b.order("out", schemas.RevokeSessions, "ann")
	b.says(keys.Responder, "okta", outcome.Result{Command: "out", State: outcome.Failing, Reason: "503"})
	b.connectors(noon.Add(time.Minute), "okta")
	b.is(t, "out", 2*time.Minute, "failing")
	b.connectors(noon.Add(3 * time.Minute))
	b.is(t, "out", 4*time.Minute, "failed [responder okta: failed (it is no longer there; the last fault was: 503)")
}
