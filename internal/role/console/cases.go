package console

import (
	"net/http"
	"slices"
	"time"

	"github.com/resetguard/resetguard/internal/operations/draw"
	"github.com/resetguard/resetguard/internal/operations/situation"
	"github.com/resetguard/resetguard/internal/recovery/containment"
	"github.com/resetguard/resetguard/schemas"
)

const noSuchFinding = "There is no such finding among the latest. The audit log may still have it."

var findingTypes = []schemas.FindingType{
	schemas.FindingCampaign, schemas.FindingSpike, schemas.FindingKeyAnomaly, schemas.FindingAccountRisk, schemas.FindingInputHealth,
}

// caseColumns are a case in an export.
var caseColumns = []column[situation.Case]{
	{"id", func(c situation.Case) any { return c.ID }},
	{"type", func(c situation.Case) any { return string(c.Type) }},
	{"opened", func(c situation.Case) any { return c.Opened }},
	{"time", func(c situation.Case) any { return c.Time }},
	{"severity", func(c situation.Case) any { return string(c.Severity) }},
	{"action", func(c situation.Case) any { return string(c.Action) }},
	{"status", func(c situation.Case) any { return string(c.Status) }},
	{"state", func(c situation.Case) any { return stateOf(&c) }},
	{"owner", func(c situation.Case) any { return c.Assignment.Owner }},
	{"verdict", func(c situation.Case) any { return c.Verdict.Word }},
	{"campaign", func(c situation.Case) any { return c.Campaign }},
	{"account", func(c situation.Case) any { return soleAccount(c) }},
	{"account_count", func(c situation.Case) any { return len(c.Accounts) + c.Unlisted }},
	{"takeovers", func(c situation.Case) any { return c.Takeovers }},
	{"summary", func(c situation.Case) any { return c.Summary }},
}

var stepColumns = []column[situation.Step]{
	{"time", func(s situation.Step) any { return s.Time }},
	{"type", func(s situation.Step) any { return string(s.Type) }},
	{"order", func(s situation.Step) any { return did(s) }},
	{"items", func(s situation.Step) any { return s.Items }},
	{"operator", func(s situation.Step) any { return s.Operator }},
	{"state", func(s situation.Step) any { return string(s.Outcome.State) }},
}

var changeColumns = []column[situation.Change]{
	{"time", func(c situation.Change) any { return c.Time }},
	{"change", func(c situation.Change) any { return string(c.Change) }},
	{"by", func(c situation.Change) any { return c.By }},
	{"owner", func(c situation.Change) any { return c.Owner }},
	{"note", func(c situation.Change) any { return c.Note }},
}

func stateOf(c *situation.Case) string {
	if c.Closed() {
		return "closed"
	}
	return "open"
}

// soleAccount is the account that a finding is about, if it is about one.
func soleAccount(c situation.Case) string {
	if c.Type == schemas.FindingAccountRisk && len(c.Accounts) == 1 {
		return c.Accounts[0]
	}
	return ""
}

func (c *Console) findings(v visit) {
	kind := schemas.FindingType(v.FormValue("type"))
	cases := c.situation.CasesWhere(func(found *situation.Case) bool { return !found.Inside && (kind == "" || found.Type == kind) })
	if l := listed(v, "findings", cases, caseColumns...); l != nil {
		c.render(v, http.StatusOK, "findings", "Findings", map[string]any{"List": l, "Type": kind, "Types": findingTypes})
	}
}

func (c *Console) finding(v visit) {
	found, known := c.situation.Case(v.PathValue("id"))
	if !known {
		c.fail(v, http.StatusNotFound, noSuchFinding)
		return
	}
	steps, cut := c.situation.Steps(found.ID)
	changes := slices.Clone(found.History)
	slices.Reverse(changes)
	actions, history := listed(v, "actions", steps, stepColumns...), listed(v, "history", changes, changeColumns...)
	if actions == nil || history == nil {
		return
	}
	inForce := slices.DeleteFunc(c.situation.InForce(time.Now()), func(o *containment.Order) bool { return o.Finding != found.ID })
	data := map[string]any{
		"Case": &found, "Graph": draw.Graph(found.Edges), "InForce": len(standing(inForce)), "Actions": actions, "Cut": cut, "History": history,
		"Waits": found.Waits(time.Now().Add(-c.settings.ReviewLifetime)), "Loose": c.situation.Loose(found.ID, steps),
		"Swarm": slices.ContainsFunc(found.Evidence, func(e schemas.Evidence) bool { return e.Kind == schemas.KindRequester }),
		// The first few say whom it is about; the stages have them all.
		"Accounts": found.Accounts[:min(len(found.Accounts), 12)], "Count": len(found.Accounts) + found.Unlisted,
	}
	if found.Type == schemas.FindingCampaign {
		data["Funnel"] = c.funnelOf(&found, "")
	} else if found.Inside {
		data["Member"] = c.situation.Member(found.Campaign, soleAccount(found))
	}
	c.render(v, http.StatusOK, "finding", titleOf(found), data)
}
