package console

import (
	"cmp"
	"net/http"
	"slices"
	"time"

	"github.com/resetguard/resetguard/internal/operations/operator"
	"github.com/resetguard/resetguard/internal/operations/situation"
	"github.com/resetguard/resetguard/schemas"
)

// heldSince is when the oldest hold that has not expired can have been made.
func (c *Console) heldSince() time.Time { return time.Now().Add(-c.settings.ReviewLifetime) }

func (c *Console) backlog() situation.Backlog { return c.situation.Backlog(time.Now(), c.heldSince()) }

// casesToJudge returns the findings that wait for an analyst.
func (c *Console) casesToJudge() []situation.Case {
	since := c.heldSince()
	return c.situation.CasesWhere(func(found *situation.Case) bool { return found.Waits(since) })
}

// held is a hold, with what an analyst judges it by.
type held struct {
	*situation.Hold
	situation.Background
}

// Risks says why approving it needs a reason.
func (h held) Risks() []string { return operator.Risks(h.Hold, h.Background) }

// Facts is what the gate recorded of it, which release 1 did not.
func (h held) Facts() *schemas.Hold { return h.Event.Hold }

// pile is a row of the queue: an account's oldest waiting hold, and a summary of them all.
type pile struct {
	held
	Count, Own int
	Latest     time.Time
	Causes     []schemas.Cause
}

func (p *pile) add(h held) {
	if p.Count, p.Latest = p.Count+1, h.Time; h.LooksOwn() {
		p.Own++
	}
	for _, cause := range causesOf(h.Hold) {
		if len(p.Causes) < 2*len(allCauses) && !slices.Contains(p.Causes, cause) {
			p.Causes = append(p.Causes, cause)
		}
	}
}

var allCauses = schemas.Causes()

func causesOf(h *situation.Hold) []schemas.Cause {
	if h.Hold == nil {
		return nil
	}
	return h.Hold.Causes
}

// pilesOf groups holds by account, and keeps their order. An account that is opened has a row for each.
func pilesOf(holds []held, opened bool) []pile {
	piles, at := make([]pile, 0, len(holds)), make(map[string]int, len(holds))
	for _, h := range holds {
		i, seen := at[h.Account]
		if !seen || opened {
			i, at[h.Account], piles = len(piles), len(piles), append(piles, pile{held: h})
		}
		piles[i].add(h)
	}
	if opened { // the owner's is not to be lost among a stranger's
		slices.SortStableFunc(piles, func(a, b pile) int { return b.Own - a.Own })
	}
	return piles
}

// holdFilter narrows the queue. An empty field admits everything.
type holdFilter struct {
	Account, Campaign string
	Cause             schemas.Cause
}

func (f holdFilter) apply(holds []*situation.Hold, backgrounds map[string]situation.Background) []held {
	kept := make([]held, 0, len(holds))
	for _, h := range holds {
		b := backgrounds[h.Account]
		if (f.Account == "" || h.Account == f.Account) && (f.Cause == "" || h.HeldFor(f.Cause)) &&
			(f.Campaign == "" || slices.ContainsFunc(b.Campaigns, func(c *situation.Case) bool { return c.ID == f.Campaign })) {
			kept = append(kept, held{h, b})
		}
	}
	return kept
}

// campaignHolds is a campaign, and how many holds wait on its accounts.
type campaignHolds struct {
	*situation.Case
	Holds int
}

// campaignsOf has the one with most holds first.
func campaignsOf(waiting []*situation.Hold, backgrounds map[string]situation.Background) (campaigns []campaignHolds) {
	counts := map[*situation.Case]int{}
	for _, h := range waiting {
		for _, found := range backgrounds[h.Account].Campaigns {
			counts[found]++
		}
	}
	for found, holds := range counts {
		campaigns = append(campaigns, campaignHolds{found, holds})
	}
	slices.SortFunc(campaigns, func(a, b campaignHolds) int { return cmp.Or(b.Holds-a.Holds, cmp.Compare(a.ID, b.ID)) })
	return campaigns
}

func (c *Console) review(v visit) {
	now, filter := time.Now(), holdFilter{v.FormValue("account"), v.FormValue("campaign"), schemas.Cause(v.FormValue("cause"))}
	waiting, decided := c.situation.Queue(now, c.heldSince())
	backgrounds := c.situation.Backgrounds(now, slices.Concat(waiting, decided)...)
	holds := filter.apply(waiting, backgrounds)
	// The export has a row for each hold, where the page has one for each account.
	if listed(v, "holds", holds, holdColumns...) == nil {
		return
	}
	verdicts := listed(v, "decided", filter.apply(decided, backgrounds), slices.Concat(holdColumns, verdictColumns)...)
	cases := listed(v, "findings", c.casesToJudge(), waitingCaseColumns...)
	if verdicts == nil || cases == nil {
		return
	}
	c.render(v, http.StatusOK, "review", "Review", map[string]any{
		"Piles": listed(v, "holds", pilesOf(holds, filter.Account != "")), "Matching": len(holds), "Backlog": c.backlog(), "Decided": verdicts, "Cases": cases,
		"Filter": filter, "Filtered": filter != holdFilter{}, "Campaigns": campaignsOf(waiting, backgrounds), "Causes": allCauses, "Here": v.URL.RequestURI(),
	})
}

var holdColumns = []column[held]{
	{"review", func(h held) any { return h.Review }},
	{"time", func(h held) any { return h.Time }},
	{"account", func(h held) any { return h.Account }},
	{"ip", func(h held) any { text, _ := h.IP.MarshalText(); return string(text) }},
	{"country", func(h held) any { return h.Geo.Country }},
	{"device_hash", func(h held) any { return h.DeviceHash }},
	{"user_agent", func(h held) any { return h.UserAgent }},
	{"device", func(h held) any { return h.Device() }},
	{"network", func(h held) any { return h.Network() }},
	{"tier", func(h held) any { return string(h.Tier) }},
	{"risk_score", func(h held) any { return h.RiskScore }},
	{"causes", func(h held) any { return namesOf(causesOf(h.Hold), func(c schemas.Cause) string { return string(c) }) }},
	{"signals", func(h held) any { return append([]string{}, h.Reasons...) }},
	{"factors", func(h held) any { return append([]string{}, cmp.Or(h.Facts(), &schemas.Hold{}).Factors...) }},
	{"campaigns", func(h held) any { return namesOf(h.Campaigns, func(c *situation.Case) string { return c.ID }) }},
	{"risky", func(h held) any { return len(h.Risks()) > 0 }},
}

var verdictColumns = []column[held]{
	{"verdict", func(h held) any { return h.Verdict.Word }},
	{"by", func(h held) any { return h.Verdict.By }},
	{"decided", func(h held) any { return h.Verdict.Time }},
	{"command", func(h held) any { return h.Verdict.Command }},
	{"withdrawn_by", func(h held) any { return h.Verdict.WithdrawnBy }},
}

var waitingCaseColumns = []column[situation.Case]{
	{"id", func(c situation.Case) any { return c.ID }},
	{"time", func(c situation.Case) any { return c.Time }},
	{"type", func(c situation.Case) any { return string(c.Type) }},
	{"severity", func(c situation.Case) any { return string(c.Severity) }},
	{"summary", func(c situation.Case) any { return c.Summary }},
}

func namesOf[T any](items []T, name func(T) string) []string {
	names := make([]string, len(items))
	for i, item := range items {
		names[i] = name(item)
	}
	return names
}

func (c *Console) labels(v visit) {
	v.w.Header().Set("Content-Type", "text/csv; charset=utf-8")
	v.w.Header().Set("Content-Disposition", `attachment; filename="labels.csv"`)
	_ = c.situation.WriteLabels(v.w) // fails only when the client has left
}
