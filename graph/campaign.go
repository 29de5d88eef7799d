package graph

import (
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/cespare/xxhash/v2"

	"github.com/resetguard/resetguard/schemas"
)

var (
	// sourceLife is how long a value marks requests after the last one it marked.
	sourceLife = millis(6 * time.Hour)
	// A source that is still in use is reported again after remindAfter, so that its restriction is renewed.
	remindAfter = millis(30 * time.Minute)
	// trustLife is how long the sources of a released campaign are above
	// suspicion: long enough for them to enter history.
	trustLife = millis(72 * time.Hour)
)

const (
	// maxCredit caps a source's lead in nats, so that it lapses soon when honest people take it over.
	maxCredit = 15
	// maxExhibits bounds the values that a campaign keeps as evidence.
	maxExhibits = 64
)

// campaign is a set of attempts that belong together. It lives for as long as
// an attempt or a value refers to it.
type campaign struct {
	ID       string
	Since    int64
	Window   window
	Contains bool
	// Released is set once an analyst has called the campaign harmless.
	Released bool
	// Size counts the attempts named so far; Drawn those whose edges were reported.
	Size, Drawn int

	exhibits []*value
	update   *update
}

// source is the state of a value that marks requests as a campaign's.
type source struct {
	campaign *campaign
	sourceState
}

type sourceState struct {
	Contains bool
	// Shared is set for a value that honest people use too. It marks requests
	// only while its count in Window stays far above the usual.
	Shared bool
	Window window
	// Credit is the witness in nats, summed over the requests marked.
	Credit          float64
	Until, Reported int64
}

func (s *source) renew(now int64) {
	if s.Until = now + sourceLife; s.Shared {
		s.Until = now + windowSpans[min(s.Window, hour)]
	}
}

func (g *Graph) trusted(v *value) bool {
	return v.source != nil && v.source.campaign.Released && g.now < v.source.Until
}

// marks reports whether being on v makes a request part of v's campaign.
func (g *Graph) marks(v *value) bool {
	s := v.source
	if s == nil || g.now >= s.Until || s.Credit < 0 || s.campaign.Released || s.Contains != s.campaign.Contains {
		return false
	}
	// History goes on learning a source that is only under review, and may come to explain it.
	shared := s.Shared || !s.Contains && g.established(v, s.Window)
	return !shared || (v.open[s.Window]+v.held[s.Window]).accounts()-1 >= sourceRatio*g.expected(v, s.Window)
}

// report turns a judged block into a campaign, or adds it to one it overlaps.
func (g *Graph) report(b *block, verdict schemas.Action, witness float64) {
	contain := verdict == schemas.ActionContain
	c := g.overlapping(b, contain)
	if c == nil {
		seed := fmt.Sprint(b.sources[0].key, b.suspects[0].subject, g.now)
		c = &campaign{ID: fmt.Sprintf("campaign-%016x", xxhash.Sum64String(seed)), Since: g.now, Window: b.window}
	}
	if contain && !c.Contains {
		// The finding starts afresh: it must name as contained only those who are.
		c.Contains, c.Size, c.Drawn, c.Window = true, 0, 0, b.window
		if c.update != nil {
			c.update.members = nil
		}
	}
	for _, a := range b.suspects {
		for v := range a.values() {
			if g.excess(v, b.window) >= sourceRatio || slices.Contains(b.sources, v) {
				c.exhibit(v)
			}
		}
	}
	var members []*attempt
	for _, v := range b.sources {
		if !g.marks(v) || contain && !v.source.Contains {
			members = g.adopt(c, v, b.window, max(witness, leastWitness), members)
		}
	}
	g.spread(c, members)
}

// overlapping returns the campaign that the block continues, if any.
func (g *Graph) overlapping(b *block, contain bool) *campaign {
	var underReview *campaign
	for _, a := range b.suspects {
		if c := a.campaign; underReview == nil && c != nil && !c.Released && (contain || !c.Contains) {
			underReview = c
		}
		for v := range a.values() {
			if c := g.heldBy(v); contain && c != nil && underReview == nil {
				return c
			}
		}
	}
	return underReview
}

// heldBy returns the campaign of a contained attempt of the last hour on v, if
// v is narrow and has no history at all.
func (g *Graph) heldBy(v *value) *campaign {
	if v.held[hour] == 0 || !traits[v.kind].narrow || v.past > 0 {
		return nil
	}
	for e, steps := v.newest, 0; e != nil && steps < maxWalk; e, steps = e.older, steps+1 {
		if e.attempt.contained {
			return e.attempt.campaign
		}
	}
	return nil
}

// adopt makes v a source of c, enlists the attempts already on it, and appends them to members.
func (g *Graph) adopt(c *campaign, v *value, w window, credit float64, members []*attempt) []*attempt {
	// A provider or a browser is never one party's alone.
	shared := g.established(v, w) || v.kind >= kindAddressPattern || v.kind == kindProvider || v.kind == kindAgent
	v.source = &source{c, sourceState{Contains: c.Contains, Shared: shared, Window: w, Credit: min(credit, maxCredit)}}
	v.source.renew(g.now)
	c.exhibit(v)
	g.remind(v)
	if !shared {
		w = max(w, hour)
		if v.kind == kindDevice || v.kind == kindLink {
			w = day
		}
	}
	for _, a := range slices.Collect(v.openAttempts(w)) {
		if !g.vouchesFor(a, v, v.source.Window) {
			g.enlist(c, a, v)
			members = append(members, a)
		}
	}
	return members
}

// spread adopts the private values that newly contained attempts mostly own,
// and so on outwards. Without history it takes a clearer majority, as any
// address might be a carrier's.
func (g *Graph) spread(c *campaign, members []*attempt) {
	for i := 0; c.Contains && i < len(members); i++ {
		w := max(c.Window, hour)
		for v := range members[i].values() {
			held, open := v.held[w], v.open[w]
			if members[i].doubtful && (held+open).accounts() <= householdSize {
				continue
			}
			if held+open < 4 || !g.private(v, w) || g.trusted(v) || v.source != nil && v.source.Contains && g.now < v.source.Until {
				continue
			}
			if subnet := members[i].valueOf(kindSubnet); v.kind == kindAddress && subnet != nil && g.marks(subnet) && !subnet.source.Shared {
				continue
			}
			if held >= 4 && held >= 2*open || g.warm && v.past == 0 && held >= open {
				members = g.adopt(c, v, w, leastWitness, members)
			}
		}
	}
}

// join adds an attempt to the campaign whose source it touches, if there is one.
func (g *Graph) join(a *attempt) {
	var own tally
	own.add(a, 1)
	var via *value
	var c *campaign
	for v := range a.values() {
		if !g.marks(v) {
			if held := g.heldBy(v); g.warm && held != nil && v.source == nil && v.open[hour] == a.size() && !g.vouchesFor(a, v, hour) && (c == nil || !c.Contains) {
				via, c = v, held
			}
			continue
		}
		s := v.source
		if a.campaign != s.campaign && !a.unknown {
			s.Credit = min(s.Credit+g.strangeness(&own).witness(traits[v.kind].group), maxCredit)
		}
		if g.vouchesFor(a, v, s.Window) {
			continue
		}
		if !a.refused && !s.Shared {
			s.renew(g.now)
			g.remind(v)
		}
		if c == nil || s.Contains && !c.Contains || s.Contains == c.Contains && !s.Shared && via.source != nil && via.source.Shared {
			via, c = v, s.campaign
		}
	}
	if c != nil {
		if via.source != nil && !a.refused { // a shared source lives on only while nothing else explains its requests
			via.source.renew(g.now)
		}
		g.enlist(c, a, via)
		g.spread(c, []*attempt{a})
	}
}

// enlist names the attempt in c, with the account's other attempts on via.
func (g *Graph) enlist(c *campaign, first *attempt, via *value) {
	for a := g.subjects[first.subject]; a != nil; a = a.earlier {
		if a.contained || a.campaign != nil && !c.Contains || a != first && (a.edgeTo(via) == nil || g.vouchesFor(a, via, hour)) {
			continue
		}
		a.campaign, a.doubtful, c.Since = c, via.source != nil && via.source.Shared, min(c.Since, a.at)
		c.Size++
		u := g.updateOf(c)
		u.members = append(u.members, a)
		if c.Contains {
			g.count(a, -1)
			a.contained = true
			g.count(a, +1)
			u.tokens, a.tokens = append(u.tokens, a.tokens...), nil
			g.noteTheft(a)
		}
	}
}

// remind reports a source that only the attacker uses, unless it was lately.
func (g *Graph) remind(v *value) {
	if s := v.source; s.Contains && !s.Shared && (s.Reported == 0 || g.now-s.Reported >= remindAfter) {
		s.Reported = g.now
		u := g.updateOf(s.campaign)
		u.sources = append(u.sources, v.attribute())
	}
}

func (c *campaign) exhibit(v *value) {
	c.dropExpiredExhibits()
	if len(c.exhibits) < maxExhibits && !slices.Contains(c.exhibits, v) {
		c.exhibits = append(c.exhibits, v)
	}
}

func (c *campaign) dropExpiredExhibits() {
	c.exhibits = slices.DeleteFunc(c.exhibits, func(v *value) bool { return v.newest == nil })
}

func (g *Graph) addToken(a *attempt, jti string) {
	switch {
	case a.contained:
		u := g.updateOf(a.campaign)
		u.tokens = append(u.tokens, strings.Clone(jti))
	case !slices.Contains(a.tokens, jti):
		a.tokens = append(a.tokens[max(len(a.tokens)+1-maxTokens, 0):], strings.Clone(jti))
	}
}

// Release ends a campaign that a person has found harmless. Its requests will
// be learned, and its sources are trusted until they have been.
func (g *Graph) Release(id string) {
	for _, queue := range g.queues {
		for _, a := range queue {
			if a.campaign == nil || a.campaign.ID != id {
				continue
			}
			c := a.campaign
			g.count(a, -1)
			c.Released, a.contained, a.tainted = true, false, false
			g.count(a, +1)
			for v := range a.values() {
				if v.source != nil && v.source.campaign == c || slices.Contains(c.exhibits, v) {
					v.source = &source{c, sourceState{Until: g.now + trustLife}}
				}
			}
		}
	}
}
