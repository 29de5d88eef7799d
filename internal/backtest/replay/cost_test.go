package replay

import (
	"context"
	"fmt"
	"reflect"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/resetguard/resetguard/ingest"
	"github.com/resetguard/resetguard/internal/backtest/simulate"
	"github.com/resetguard/resetguard/internal/engine"
	"github.com/resetguard/resetguard/internal/engine/reference"
	"github.com/resetguard/resetguard/internal/records/eventfile"
	"github.com/resetguard/resetguard/internal/recovery/containment"
	"github.com/resetguard/resetguard/internal/recovery/limit"
	"github.com/resetguard/resetguard/internal/recovery/policy"
	"github.com/resetguard/resetguard/internal/testkit"
	"github.com/resetguard/resetguard/schemas"
)

// gated replays events past a gate that has limits on accounts and networks.
func gated(t *testing.T, events string) (cost *Cost, decisions []Decision, outputs []engine.Output) {
	p := &policy.Policy{Orders: containment.New(15 * time.Minute), TokenLifetime: 10 * time.Minute, HoldLifetime: time.Hour, ReportStepUp: time.Hour}
	p.Limits.Account, p.Limits.Network = testkit.Must(limit.Parse([]string{"1/10m"})), testkit.Must(limit.Parse([]string{"5/10m"}))
	totals := testkit.Must(Run(t.Context(), func(ctx context.Context, visit eventfile.Visit) error {
		return eventfile.Read(ctx, []string{"-"}, eventfile.Options{
			Stdin: strings.NewReader(events), Note: func(_ string, line int, note ingest.Note) { t.Errorf("line %d: %s", line, note.Reason) },
		}, visit)
	}, Options{
		Engine: engine.DefaultSettings(), Reference: testkit.Must(reference.Open(reference.Settings{})), MaxProfiles: DefaultMaxProfiles, Policy: p,
		Output:  func(o engine.Output) error { outputs = append(outputs, o); return nil },
		Decided: func(d Decision) error { decisions = append(decisions, d); return nil },
	}))
	testkit.Equal(t, totals.Cost.Inside.Requests+totals.Cost.Outside.Requests, totals.Requests)
	return totals.Cost, decisions, outputs
}

func logLine(kind schemas.EventType, at time.Duration, account, ip string) string {
	return fmt.Sprintf(`{"id":"%s %d %s","type":%q,"time":%q,"account":%q,"ip":%q}`+"\n", kind, at, account, kind, monday.Add(at).Format(time.RFC3339Nano), account, ip)
}

func TestAnAttackIsCountedInsideAndTheGateChangesNoFinding(t *testing.T) {
	events, truth := generate(t, simulate.Options{Seed: 3, Rate: 40, Warmup: 3 * 24 * time.Hour, Scenarios: []string{"botnet", "conference"}})
	cost, _, outputs := gated(t, events)
	if attack := len(truth.Episodes[0].Requests); cost.Inside.Requests < attack*95/100 || cost.Inside.Requests > attack*105/100 || cost.Inside.Revoked < attack*9/10 {
		t.Errorf("of an attack of %d requests: %+v", attack, cost.Inside)
	}
	var plain []engine.Output
	run(t, events, func(o engine.Output) error { plain = append(plain, o); return nil })
	if !reflect.DeepEqual(outputs, plain) {
		t.Error("running the gate changed the findings or commands")
	}
}

func TestAnswersFollowTheirCampaign(t *testing.T) {
	var r reckoning
	ask := func(at time.Duration, account string, reasons ...string) {
		r.answered(&schemas.Event{Account: account}, Decision{Time: monday.Add(at), Decision: schemas.DecisionChallenge, Reasons: reasons})
	}
	sides := func() string {
		return fmt.Sprint(r.Outside.Requests, r.Outside.Revoked, r.Outside.Lost, " | ", r.Inside.Requests, r.Inside.Revoked, r.Inside.Lost)
	}
	campaign := schemas.Finding{ID: "c", Type: schemas.FindingCampaign, Action: schemas.ActionContain, Since: monday.Add(time.Hour), Time: monday.Add(61 * time.Minute), Accounts: []string{"ada"}}
	ask(0, "ada") // her own, before it began
	ask(time.Hour, "ada", "network_limit")
	ask(time.Hour, "bob")
	r.found(&campaign)
	ask(62*time.Minute, "ada", "network_limit")
	ask(3*time.Hour, "ada")
	testkit.Equal(t, sides(), "3 0 0 | 2 0 0")
	for range 2 {
		r.ordered(&schemas.Command{Type: schemas.RevokeTokens, Finding: "c", Time: campaign.Time, JTIs: []string{"x", "y"}})
	}
	r.used(&schemas.Event{Type: schemas.TokenConsumed, Time: campaign.Time, JTI: "x"})
	r.used(&schemas.Event{Type: schemas.TokenConsumed, Time: campaign.Time, JTI: "z"})
	testkit.Equal(t, sides(), "3 0 0 | 2 2 1")
	campaign.Status = schemas.StatusCleared
	r.found(&campaign)
	r.used(&schemas.Event{Type: schemas.TokenConsumed, Time: campaign.Time, JTI: "y"})
	testkit.Equal(t, sides(), "5 2 2 | 0 0 0")
	testkit.Equal(t, r.Outside.Reasons, "map[challenge:map[network_limit:2 risk_score:3]]")
	ask(0, "", campaignMember)
	testkit.Equal(t, sides(), "5 2 2 | 1 0 0")
}

func TestTheGateFollowsReportsAndKeepsNamelessRequestsApart(t *testing.T) {
	cost, decisions, _ := gated(t, logLine(schemas.ResetRequested, 0, "ada", "10.0.0.1")+
		logLine(schemas.ResetRequested, time.Minute, "ada", "10.0.1.1")+
		logLine(schemas.ResetReported, 2*time.Minute, "ada", "10.0.2.1")+
		logLine(schemas.ResetRequested, 3*time.Minute, "ada", "10.0.3.1")+
		logLine(schemas.ResetRequested, 4*time.Minute, "", "10.0.4.1")+
		logLine(schemas.ResetRequested, 5*time.Minute, "", "10.0.5.1"))
	var got []string
	for _, d := range decisions {
		got = append(got, fmt.Sprint(d.Decision, d.Reasons))
	}
	testkit.Equal(t, got, "[allow[] deny[account_limit] step_up[reported] allow[] allow[]]")
	testkit.Equal(t, cost.Outside.Reasons, "map[deny:map[account_limit:1] step_up:map[reported:1]]")
}

func TestALearnedHubWidensTheGatesLimit(t *testing.T) {
	var events strings.Builder
	const days, each = 5, 3 * 24 * 60
	for i := range days * each { // a third come through one carrier, ten in ten minutes
		at, account, ip := time.Duration(i)*20*time.Second, fmt.Sprint("user-", i), "100.20.0.1"
		if i%3 > 0 {
			ip = fmt.Sprintf("101.%d.%d.1", i>>8, i&255)
		}
		events.WriteString(logLine(schemas.LoginSucceeded, at, account, ip) + logLine(schemas.ResetRequested, at+time.Second, account, ip) +
			logLine(schemas.ResetCompleted, at+19*time.Second, account, ip))
	}
	_, decisions, _ := gated(t, events.String())
	limited := func(d Decision) bool { return slices.Contains(d.Reasons, "network_limit") }
	testkit.Equal(t, []bool{slices.ContainsFunc(decisions[:60], limited), slices.ContainsFunc(decisions[(days-1)*each:], limited)}, "[true false]")
}

func TestARecentMapExpiresAndIsBounded(t *testing.T) {
	var r recent[int]
	r.set("early", 1, monday, time.Hour)
	for i := range 5000 {
		r.set(fmt.Sprint(i), i, monday.Add(time.Duration(i)*time.Second), time.Minute)
		if i == 3600 {
			testkit.Equal(t, r.get("early", monday.Add(time.Hour)), 1)
		}
	}
	testkit.Equal(t, []any{r.get("early", monday.Add(2*time.Hour)), r.crowded}, "[0 false]")
	for i := range 2*generation + 1 {
		r.set(fmt.Sprint("flood ", i), i, monday.Add(3*time.Hour), time.Hour)
	}
	testkit.Equal(t, []bool{len(r.young)+len(r.old) <= 2*generation, r.crowded}, "[true true]")
}
