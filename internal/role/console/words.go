package console

import (
	"cmp"
	"fmt"
	"math"
	"strings"

	"github.com/resetguard/resetguard/internal/operations/situation"
	"github.com/resetguard/resetguard/schemas"
)

func kindOf(t schemas.FindingType) string {
	return map[schemas.FindingType]string{
		schemas.FindingCampaign: "Campaign", schemas.FindingSpike: "Spike", schemas.FindingKeyAnomaly: "Key anomaly", schemas.FindingAccountRisk: "Risky account",
		schemas.FindingInputHealth: "Input health",
	}[t]
}

func titleOf(c situation.Case) string {
	switch {
	case c.Campaign == "":
		return cmp.Or(kindOf(c.Type), "Finding")
	case c.Action == schemas.ActionContain:
		return "Takeover"
	}
	return "Doubtful takeover"
}

// plain puts a piece of evidence into words, up to its value.
func plain(of schemas.FindingType, e schemas.Evidence) (words struct{ Before, After string }) {
	span := map[string]string{"1m": "a minute", "5m": "5 minutes", "10m": "10 minutes", "15m": "15 minutes", "1h": "an hour", "24h": "a day"}[e.Window]
	usual := fmt.Sprintf("%.0f is usual", e.Expected)
	if e.Expected < 0.5 {
		usual = "none is usual"
	}
	switch {
	case of == schemas.FindingInputHealth && e.Kind == schemas.KindRate:
		words.Before, words.After = "No", fmt.Sprintf("arrived where about %.0f were due.", e.Expected)
	case of == schemas.FindingInputHealth:
		words.Before = fmt.Sprintf("%.0f requests came with the %s", e.Observed, e.Kind)
	case e.Kind == schemas.KindRequester:
		words.Before, words.After = fmt.Sprintf("%.0f requesters of the kind", e.Observed), fmt.Sprintf("in %s; %s.", span, usual)
	case e.Kind == schemas.KindSignal:
		if words.Before = "Signal"; e.Weight != 0 {
			words.After = fmt.Sprintf("adds %g to the risk.", e.Weight)
		}
	case e.Kind == schemas.KindRate:
		words.Before, words.After = fmt.Sprintf("%.0f", e.Observed), fmt.Sprintf("in %s; %s.", span, usual)
	case e.Kind == schemas.KindKey:
		words.Before, words.After = fmt.Sprintf("%.0f such tokens came from the key", e.Observed), "where "+usual+"."
	default:
		words.Before = fmt.Sprintf("%.0f accounts on %s", e.Observed, strings.ReplaceAll(e.Kind, "_", " "))
		words.After = fmt.Sprintf("in %s; %s.", span, usual)
	}
	return words
}

// exceeds reports whether a piece of evidence counts more accounts than its case has.
func exceeds(e schemas.Evidence, accounts int) bool {
	return math.Round(e.Observed) > float64(accounts)
}

// did words a step as the order that it was. Its outcome says what came of it.
func did(s situation.Step) string {
	if s.Type == schemas.SetProtectionLevel {
		return "Set the level to " + string(s.Level)
	}
	format, known := map[schemas.CommandType]string{
		schemas.RevokeTokens: "Revoke %d token", schemas.RestrictSource: "Impose %d source restriction", schemas.RestrictAccounts: "Restrict %d account",
		schemas.RevokeSessions: "Sign out %d account", schemas.NotifyUsers: "Notify %d user", schemas.Lift: "Lift %d command", schemas.DenyReset: "Deny %d held reset",
	}[s.Type]
	if !known {
		return "Carry out " + string(s.Type)
	} else if s.Items != 1 {
		format += "s"
	}
	if s.Suspected {
		format += " on suspicion"
	}
	return fmt.Sprintf(format, s.Items)
}

func changed(c situation.Change) string {
	if c.Change == schemas.CaseAssign {
		return "assigned it to " + cmp.Or(c.Owner, "nobody")
	}
	return map[schemas.CaseChange]string{schemas.CaseAnnotate: "wrote", schemas.CaseClose: "closed it", schemas.CaseReopen: "reopened it"}[c.Change]
}
