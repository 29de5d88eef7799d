package graph

import (
	"cmp"
	"fmt"
	"math"
	"slices"
	"strings"
	"time"

	"github.com/resetguard/resetguard/schemas"
)

const (
	maxEvidence = 10
	// maxDrawn is how many of a campaign's attempts have their edges reported.
	maxDrawn = 200
	// A contained campaign is of high severity while campaigns together take
	// wavePace accounts in ten minutes, and critical at floodPace.
	wavePace  = 25
	floodPace = 1000
)

// update is what a campaign has gained since it was last reported.
type update struct {
	at      int64
	members []*attempt
	tokens  []string
	sources []schemas.Attribute
}

func (g *Graph) updateOf(c *campaign) *update {
	if c.update == nil {
		c.update = &update{}
		g.changed = append(g.changed, c)
	}
	c.update.at = g.now
	return c.update
}

// Flush returns a finding for each campaign that has changed since the last
// call, and the thefts noticed. A finding may list any number of accounts.
func (g *Graph) Flush() (findings []schemas.Finding, thefts []Theft) {
	for _, c := range g.changed {
		findings = append(findings, g.findingOf(c, c.update))
		c.update = nil
	}
	thefts, g.changed, g.stolen = g.stolen, nil, nil
	return findings, thefts
}

func (g *Graph) findingOf(c *campaign, u *update) schemas.Finding {
	c.dropExpiredExhibits()
	f := schemas.Finding{
		ID: c.ID, Type: schemas.FindingCampaign, Time: time.UnixMilli(u.at).UTC(), Since: time.UnixMilli(c.Since).UTC(),
		Action: schemas.ActionReview, Severity: schemas.SeverityLow, Size: c.Size,
		JTIs: u.tokens, Sources: u.sources, Evidence: g.evidenceOf(c),
	}
	if c.Contains {
		f.Action, f.Severity = schemas.ActionContain, schemas.SeverityMedium
		if pace := g.held[tenMinutes].accounts(); pace >= floodPace {
			f.Severity = schemas.SeverityCritical
		} else if pace >= wavePace {
			f.Severity = schemas.SeverityHigh
		}
	}
	named := make(map[string]bool, len(u.members))
	for _, a := range u.members {
		account := ""
		if !a.unknown {
			if account = a.subject; !named[account] {
				named[account], f.Accounts = true, append(f.Accounts, account)
			}
		}
		if c.Drawn < maxDrawn {
			c.Drawn++
			f.Edges = c.draw(f.Edges, a, account)
		}
	}
	f.Summary = summarize(c, f.Evidence)
	return f
}

// draw appends the attempt's edges to the campaign's values. Of its network
// values only the narrowest is drawn.
func (c *campaign) draw(edges []schemas.Edge, a *attempt, account string) []schemas.Edge {
	var drawn [groupOther + 1]bool
	for _, e := range a.edges {
		v, group := e.value, traits[e.value.kind].group
		if (group == groupOther || !drawn[group]) && (v.source != nil && v.source.campaign == c || slices.Contains(c.exhibits, v)) {
			drawn[group] = true
			edges = append(edges, schemas.Edge{Account: account, Attribute: v.attribute()})
		}
	}
	return edges
}

// evidenceOf lists the campaign's most surprising values, sources first.
func (g *Graph) evidenceOf(c *campaign) []schemas.Evidence {
	w := c.Window
	for w < day && c.Since <= g.now-windowSpans[w] {
		w++
	}
	type exhibit struct {
		*value
		isSource                     bool
		observed, expected, surprise float64
	}
	var exhibits []exhibit
	for _, v := range c.exhibits {
		x := exhibit{value: v, isSource: v.source != nil && v.source.campaign == c, observed: (v.open[w] + v.held[w]).accounts(), expected: g.expected(v, w)}
		if x.surprise = poissonSurprise(x.observed, x.expected); x.surprise > 0 {
			exhibits = append(exhibits, x)
		}
	}
	slices.SortStableFunc(exhibits, func(a, b exhibit) int {
		return cmp.Or(compareBools(b.isSource, a.isSource), cmp.Compare(b.surprise, a.surprise))
	})
	var evidence []schemas.Evidence
	for _, x := range exhibits[:min(len(exhibits), maxEvidence)] {
		evidence = append(evidence, schemas.Evidence{
			Attribute: x.attribute(), Observed: x.observed, Expected: math.Round(x.expected*100) / 100, Window: windowNames[w],
		})
	}
	return evidence
}

// nouns gives each kind's singular and plural for a summary.
var nouns = [kinds][2]string{
	kindAddress: {"address", "addresses"}, kindSubnet: {"subnet", "subnets"}, kindProvider: {"provider", "providers"},
	kindDevice: {"device", "devices"}, kindAgent: {"user agent", "user agents"}, kindDomain: {"mail domain", "mail domains"},
	kindKey: {"suspect key", "suspect keys"}, kindLink: {"linked value", "linked values"},
	kindAddressPattern: {"pattern of shared addresses"}, kindDevicePattern: {"pattern of shared devices"},
}

func summarize(c *campaign, evidence []schemas.Evidence) string {
	var counts [kinds]int
	for _, v := range c.exhibits {
		if v.source != nil && v.source.campaign == c {
			counts[v.kind]++
		}
	}
	var shared []string
	for k, n := range counts {
		switch {
		case n == 1:
			shared = append(shared, "one "+nouns[k][0])
		case n > 1 && len(c.exhibits) == maxExhibits:
			shared = append(shared, fmt.Sprintf("%d or more %s", n, nouns[k][1]))
		case n > 1:
			shared = append(shared, fmt.Sprintf("%d %s", n, nouns[k][1]))
		}
	}
	if last := len(shared) - 1; last > 1 {
		shared = []string{strings.Join(shared[:last], ", "), shared[last]}
	}
	summary := fmt.Sprintf("%d resets share %s", c.Size, cmp.Or(strings.Join(shared, " and "), "sources"))
	if len(evidence) > 0 {
		top := evidence[0]
		summary += fmt.Sprintf(" (%s %.48s: %g accounts in %s, %g expected)", top.Kind, top.Value, top.Observed, top.Window, top.Expected)
	}
	if c.Contains {
		return summary + "; their tokens should be revoked."
	}
	return summary + "; check whether these people have a reason to."
}
