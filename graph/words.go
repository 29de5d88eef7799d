package graph

import (
	"cmp"
	"fmt"
	"math"
	"strings"

	"github.com/resetguard/resetguard/schemas"
)

// nouns gives each kind's singular and plural.
var nouns = [kinds][2]string{
	kindAddress: {"address", "addresses"}, kindSubnet: {"subnet", "subnets"}, kindProvider: {"provider", "providers"},
	kindDevice: {"device", "devices"}, kindAgent: {"user agent", "user agents"}, kindDomain: {"mail domain", "mail domains"},
	kindKey: {"suspect key", "suspect keys"}, kindLink: {"linked value", "linked values"},
	kindAddressPattern: {"pattern of shared addresses"}, kindDevicePattern: {"pattern of shared devices"},
}

// sharing says what the campaign's members share, and the most surprising of it.
func sharing(c *campaign, evidence []schemas.Evidence) string {
	var counts [kinds]int
	for _, v := range c.exhibits {
		if v.sourceOf(c) {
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
	text := cmp.Or(strings.Join(shared, " and "), "sources")
	if c.Verdict.swarm() {
		text = "only a kind of requester"
	}
	if len(evidence) == 0 {
		return text
	}
	top := evidence[0]
	what := fmt.Sprintf("%s %.48s", top.Kind, top.Value)
	if top.Kind == schemas.KindRequester {
		what = top.Value
	}
	return fmt.Sprintf("%s (%s: %g accounts in %s, %g expected)", text, what, top.Observed, top.Window, top.Expected)
}

func (v *verdict) finishing(heard bool) string {
	text := fmt.Sprintf("%d of %d finished; %.0f would be usual", v.Finished, v.Chances, v.Due)
	switch {
	case !heard:
		text = "no finished reset has been reported, so that cannot be judged"
	case v.Chances == 0:
		text = "none has had a chance to finish that would be seen"
	case v.Hasty:
		text += ", and not so fast"
	case v.Finished == 0 && v.Due < 1:
		text = "it is too early for any to have finished"
	}
	if v.Passes > 0 {
		text += fmt.Sprintf("; %d of them had passed a challenge", v.Passes)
	}
	if v.Reports > 0 {
		text += fmt.Sprintf("; %d reported by their owners", v.Reports)
	}
	return text
}

// termsOf puts a verdict into words.
func (g *Graph) termsOf(v *verdict, shared string) []schemas.Term {
	term := func(name, says string, weight float64) schemas.Term {
		return schemas.Term{Name: name, Says: says, Weight: rounded(weight)}
	}
	if shared = "they share " + shared; v.Organisation {
		shared += ", and look like one organisation"
	}
	terms := []schemas.Term{term("sharing", shared, v.Sharing)}
	if v.Structure > 0 {
		terms = append(terms, term("structure", fmt.Sprintf("shared devices move about: %d of them, on %d networks", v.Devices, v.Networks), v.Structure))
	}
	strange := fmt.Sprintf("%d of %d are strangers to both device and network; %.0f would be usual", v.Strangers, v.Judged, v.UsualStrangers)
	if v.Judged == 0 {
		strange = "none has a login history to judge by"
	}
	if v.Unknown > 0 {
		strange += fmt.Sprintf("; %d of %d name no known account", v.Unknown, v.Sampled)
	}
	return append(terms, term("strangeness", strange, v.Strangeness), term("aftermath", v.finishing(g.history.Habits.Heard), v.Aftermath))
}

func (g *Graph) summarize(c *campaign, f *schemas.Finding, shared string) string {
	advice := "check whether these people have a reason to"
	switch {
	case f.Status == schemas.StatusCleared:
		advice = "they are honest people, so their restrictions are lifted"
	case f.Status == schemas.StatusEnded:
		advice = "the wave has passed"
	case f.Action == schemas.ActionContain:
		advice = "their tokens should be revoked"
	}
	size := f.Size
	if f.Status == schemas.StatusCleared || f.Action == schemas.ActionReview && c.Contains {
		size = len(c.members)
	}
	if v := &c.Verdict; math.Abs(v.Aftermath) >= confirmingFrom {
		return fmt.Sprintf("%d resets share %s, and %s: %s.", size, shared, v.finishing(true), advice)
	}
	return fmt.Sprintf("%d resets share %s; %s.", size, shared, advice)
}

func rounded(n float64) float64 { return math.Round(n*100) / 100 }
