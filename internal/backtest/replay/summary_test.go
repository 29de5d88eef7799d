package replay

import (
	"fmt"
	"strings"
	"testing"
	"time"

	"github.com/resetguard/resetguard/internal/backtest/simulate"
	"github.com/resetguard/resetguard/internal/engine"
	"github.com/resetguard/resetguard/internal/testkit"
	"github.com/resetguard/resetguard/schemas"
)

func tell(t *testing.T, findings ...schemas.Finding) (text, page string) {
	var s Summary
	for i := range findings {
		findings[i].Time = monday
		testkit.Succeed(t, s.Add(engine.Output{Finding: &findings[i]}))
	}
	return told(t, &s, Totals{First: monday, Last: monday, Requests: 1})
}

func told(t *testing.T, s *Summary, totals Totals) (text, page string) {
	var plain, html strings.Builder
	s.Write(&plain, totals)
	testkit.Succeed(t, s.WriteReport(&html, totals))
	return plain.String(), html.String()
}

func inOrder(t *testing.T, text string, phrases ...string) {
	t.Helper()
	rest := text
	for _, phrase := range phrases {
		var found bool
		if _, rest, found = strings.Cut(rest, phrase); !found {
			t.Fatalf("%q is missing or out of place in %.3000s", phrase, text)
		}
	}
}

func TestFaultsComeFirstAndWithdrawalsAreCountedApart(t *testing.T) {
	text, page := tell(t,
		schemas.Finding{ID: "attack", Type: schemas.FindingCampaign, Action: schemas.ActionContain, Confidence: 1, Terms: []schemas.Term{{Name: "aftermath", Says: "2 of 61 finished", Weight: 3}}},
		schemas.Finding{ID: "crowd", Type: schemas.FindingCampaign, Action: schemas.ActionContain},
		schemas.Finding{ID: "crowd", Type: schemas.FindingCampaign, Action: schemas.ActionObserve, Status: schemas.StatusCleared},
		schemas.Finding{ID: "input", Type: schemas.FindingInputHealth, Action: schemas.ActionReview, Summary: "One address."},
		schemas.Finding{ID: "input", Type: schemas.FindingInputHealth, Action: schemas.ActionObserve, Status: schemas.StatusEnded},
	)
	inOrder(t, text, "1 fault in the input: ", "Found 1 attack.", "input: One address. Ended at", "CONTAIN  attack", "over 99%", "+3.0  aftermath: 2 of 61 finished",
		"WITHDRAWN  1 campaign withdrawn", "crowd: ")
	inOrder(t, page, "<h1>Found 1 attack.", "1 fault in the input:", `id="faults"`, "One address.", `id="attack"`, "2 of 61 finished", "20 to 1 for an attack", ">withdrawn<", ">crowd<")
}

func accounts(prefix string, from, to int) (names []string) {
	for i := from; i < to; i++ {
		names = append(names, fmt.Sprint(prefix, i))
	}
	return names
}

func TestLesserFindingsCrowdOutNoGreaterOne(t *testing.T) {
	var findings []schemas.Finding
	for _, severity := range []schemas.Severity{schemas.SeverityMedium, schemas.SeverityHigh} {
		for i := range 300 {
			findings = append(findings, schemas.Finding{
				ID: fmt.Sprint(severity, i), Type: schemas.FindingAccountRisk, Action: schemas.ActionReview, Severity: severity, Accounts: []string{fmt.Sprint("a", i/2)},
			})
		}
	}
	for _, id := range accounts("small", 0, maxReported+4) {
		findings = append(findings, schemas.Finding{ID: id, Type: schemas.FindingCampaign, Action: schemas.ActionReview, Severity: schemas.SeverityLow})
	}
	text, page := tell(t, append(findings, schemas.Finding{ID: "last", Type: schemas.FindingCampaign, Action: schemas.ActionContain, Severity: schemas.SeverityHigh})...)
	inOrder(t, text, "Found 1 attack and 204 suspected attacks.", "CONTAIN  last", "300 other possible takeovers", "300 alerts on single accounts", "And 298 more.", "150 accounts", "small0", "195 lesser incidents")
	inOrder(t, page, `id="last"`, `id="takeovers"`, "300 alerts on single accounts", "And 280 more.", `id="small0"`, "5 lesser incidents")
	testkit.Equal(t, strings.Count(page, `<details class="incident">`), maxReported+2)
	if lines := strings.Count(text, "\n"); lines > 80 {
		t.Errorf("the summary has %d lines", lines)
	}
}

func TestAccountsCountOnceAndPastTheEndOfAnyList(t *testing.T) {
	wave := func(id string, action schemas.Action, names []string) schemas.Finding {
		return schemas.Finding{ID: id, Type: schemas.FindingCampaign, Action: action, Severity: schemas.SeverityHigh, Accounts: names}
	}
	text, _ := tell(t,
		wave("a", schemas.ActionReview, accounts("suspect", 0, 9)), wave("a", schemas.ActionContain, accounts("v", 0, 900)),
		wave("a", schemas.ActionContain, accounts("v", 800, 1500)), wave("a", schemas.ActionReview, accounts("suspect", 9, 12)),
		wave("b", schemas.ActionContain, accounts("v", 1400, 1600)), wave("c", schemas.ActionReview, accounts("v", 1590, 1607)),
		wave("crowd", schemas.ActionContain, accounts("honest", 0, 30)),
		schemas.Finding{ID: "crowd", Type: schemas.FindingCampaign, Action: schemas.ActionObserve, Status: schemas.StatusCleared},
		schemas.Finding{ID: "cap", Type: schemas.FindingAccountRisk, Action: schemas.ActionReview, Severity: schemas.SeverityCritical, Accounts: accounts("v", 0, 3)},
	)
	inOrder(t, text, "Accounts: 1,600 targeted, 7 in suspected attacks, takeovers unknown.", "1 finding past the hourly cap", "CONTAIN  a", "In all: 1,500 accounts.")
}

func TestAnAttackIsOneRowWithItsSpikesAndTakeovers(t *testing.T) {
	events, _ := generate(t, simulate.Options{Seed: 3, Rate: 60, Warmup: 72 * time.Hour, Scenarios: []string{"botnet"}})
	var s Summary
	spikes, taken := map[string]bool{}, map[string]bool{}
	totals := run(t, events, func(o engine.Output) error {
		if f := o.Finding; f != nil && f.Action == schemas.ActionContain && f.Type == schemas.FindingSpike {
			spikes[f.ID] = true
		} else if f != nil && f.Action == schemas.ActionContain && f.Type == schemas.FindingAccountRisk {
			taken[f.Accounts[0]] = true
		}
		return s.Add(o)
	})
	v := s.telling(totals)
	if len(spikes) == 0 || len(taken) == 0 {
		t.Fatalf("the wave caused %d spikes and %d takeovers", len(spikes), len(taken))
	}
	testkit.Equal(t, v.Verdict, "Found 1 attack.")
	testkit.Equal(t, []int{v.Taken, v.Rows[0].Taken, len(v.Rows[0].Members)}, []int{len(taken), len(taken), len(spikes)})
}

func TestATrickleExplainsNoFlood(t *testing.T) {
	text, _ := tell(t,
		schemas.Finding{ID: "slow", Type: schemas.FindingCampaign, Action: schemas.ActionContain, Since: monday.Add(-18 * time.Hour), Size: 150},
		schemas.Finding{ID: "flood", Type: schemas.FindingSpike, Action: schemas.ActionContain, Size: 400},
	)
	inOrder(t, text, "Found 1 attack and 1 spike that no campaign explains.")
}

func TestTheCostIsToldByReason(t *testing.T) {
	type reasons = map[schemas.Decision]map[string]int
	totals := run(t, asks(0, `"account":"a"`), nil)
	text, page := told(t, new(Summary), totals)
	inOrder(t, text, "Cost to honest users", "--decisions")
	inOrder(t, page, "Cost to honest users", "Unknown", "--decisions")

	totals.Cost = &Cost{
		Outside: Answers{
			Requests: 40000, Revoked: 9, Lost: 2,
			Decisions: map[schemas.Decision]int{schemas.DecisionAllow: 39519, schemas.DecisionChallenge: 400, schemas.DecisionStepUp: 80, schemas.DecisionDeny: 1},
			Reasons: reasons{
				schemas.DecisionChallenge: {"level": 100, "network_limit": 300}, schemas.DecisionStepUp: {"<b>rule": 80}, schemas.DecisionDeny: {"account_limit": 1},
			},
		},
		Inside: Answers{
			Requests: 200, Revoked: 50, Lost: 5, Decisions: map[schemas.Decision]int{schemas.DecisionAllow: 50, schemas.DecisionReview: 150},
			Reasons: reasons{schemas.DecisionReview: {"restricted_source": 150}},
		},
	}
	text, page = told(t, new(Summary), totals)
	inOrder(t, strings.Join(strings.Fields(text), " "), "1.2% of their requests hindered, 2 tokens lost", "challenged 1.0% (400) 0% (0) network_limit 0.75% (300) 0% (0) level 0.25% (100)",
		"stepped up 0.20% (80)", "held 0% (0) 75% (150) restricted_source", "denied under 0.01% (1)", "tokens revoked 9 50", "afterwards 2 5", presumed, assumed)
	inOrder(t, page, "1.2% of requests", "1.0% challenged", "2 tokens lost", `id="cost"`, presumed, assumed, "network_limit", "&lt;b&gt;rule", "75% (150)")
}

func TestTermsStayText(t *testing.T) {
	text, page := tell(t, schemas.Finding{ID: "c", Type: schemas.FindingCampaign, Action: schemas.ActionReview, Terms: []schemas.Term{{Says: "<script>\x1b[2J"}}})
	inOrder(t, text, "<script>")
	inOrder(t, page, "&lt;script&gt;")
	testkit.Equal(t, strings.Contains(text, "\x1b") || strings.Contains(page, "<script"), false)
}
