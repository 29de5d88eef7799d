package graph

import "slices"

// facts is what a verdict rests on.
type facts struct {
	window window
	size   float64
	strangeness
	witness float64
	// networkOnly is set when most accounts share a network and no device.
	networkOnly bool
	// daylong is the witness over all of today's attempts on the new sources.
	daylong float64

	// twoKinds counts accounts that share both a network and a device or link
	// with the rest of the block, and with few outside it.
	twoKinds   float64
	oneMachine bool
	// newSources is set when no source is established; ownDevices when all are private devices or links.
	newSources, ownDevices bool
	// institution is set for an established network with its usual mail domain.
	institution bool
	// mostHaveHistory is set when the platform's accounts usually have a profile.
	mostHaveHistory bool
	// conspicuous is unset for what may be a hub that has not been learned yet.
	conspicuous bool
}

// panel tallies attempts by what they share, which decides what each can testify to.
type panel [groupOther + 1]tally

func (g *Graph) factsOf(b *block) facts {
	w, past := b.window, &g.history.Tally
	isEstablished := func(v *value) bool { return g.established(v, w) }
	f := facts{
		window: w, size: b.size.accounts(),
		newSources:      !slices.ContainsFunc(b.sources, isEstablished),
		ownDevices:      !slices.ContainsFunc(b.sources, func(v *value) bool { return v.kind == kindAddress || !g.private(v, w) }),
		mostHaveHistory: g.warm && past.Judged[newNetwork] > past.Judged[noAccount]/2,
		conspicuous:     g.warm || b.size.accounts() >= coldShare*g.open[w].accounts(),
	}
	var sample tally
	var witnesses panel
	var sharing [groupOther + 1]halves
	for i := range g.measures {
		g.measures[i].inside = 0
	}
	for _, a := range b.suspects {
		shared := g.sharedBy(a, w)
		sample.add(a, 1)
		witnesses[shared].add(a, 1)
		sharing[shared] += a.size()
		for v := range a.values() {
			if m := g.measureOf(v, w); m.excess > 0 {
				m.inside += a.size()
			}
		}
	}
	f.networkOnly = 2*sharing[groupNetwork] >= b.size
	var whole [kinds]bool
	for _, m := range g.measures {
		v, size := m.value, m.inside
		whole[v.kind] = whole[v.kind] || 4*size >= 3*b.size
		if v.kind == kindDomain && 2*size >= b.size && isEstablished(v) {
			f.institution = f.networkOnly && !slices.ContainsFunc(b.sources, func(v *value) bool { return !isEstablished(v) })
		}
	}
	f.oneMachine, f.twoKinds = whole[kindAddress] && whole[kindDevice], g.twoKinds(b)
	f.strangeness, f.witness = g.strangeness(&sample), g.testimony(&witnesses)
	g.addToday(b, &witnesses)
	f.daylong = g.testimony(&witnesses)
	return f
}

// sharedBy returns the group that the attempt conspicuously shares with others,
// or groupOther for both or neither.
func (g *Graph) sharedBy(a *attempt, w window) group {
	var network, device, agent bool
	for v := range a.values() {
		if m := g.measureOf(v, w); m.excess >= sourceRatio || m.excess > 0 && m.private {
			agent = agent || v.kind == kindAgent
			network = network || traits[v.kind].group == groupNetwork
			device = device || traits[v.kind].group == groupDevice && v.kind != kindAgent
		}
	}
	switch {
	case network && !device:
		return groupNetwork
	case !network && (device || agent):
		return groupDevice
	}
	return groupOther
}

func (g *Graph) testimony(p *panel) (nats float64) {
	for shared := range p {
		nats += g.strangeness(&p[shared]).witness(group(shared))
	}
	return nats
}

// twoKinds counts the suspects that share both a network and a device or link
// mostly with each other. Of a hub's accounts a block holds only a small part.
func (g *Graph) twoKinds(b *block) (accounts float64) {
	for _, a := range b.suspects {
		var exclusive [kinds]bool
		for v := range a.values() {
			if size := g.measureOf(v, b.window).inside; size > 0 && 3*size >= 2*min(v.open[b.window], maxReach) {
				exclusive[v.kind] = true
			}
		}
		if (exclusive[kindAddress] || exclusive[kindSubnet]) && (exclusive[kindDevice] || exclusive[kindLink]) {
			accounts += a.size().accounts()
		}
	}
	return accounts
}

// addToday adds the day's older attempts on the block's new sources to the
// panel. A surge that lasts for hours has some strange ten minutes by chance.
func (g *Graph) addToday(b *block, p *panel) {
	g.visit++
	left := 4*minReach - len(b.suspects)
	for _, v := range b.sources {
		if left <= 0 || b.window == day || v.open[b.window] > maxReach || v.past >= establishedFrom || v.kind >= kindAddressPattern {
			continue
		}
		for a := range v.openAttempts(day) {
			if a.youngest <= b.window || a.visit == g.visit {
				continue
			} else if left--; left < 0 {
				return
			}
			a.visit = g.visit
			p[traits[v.kind].group].add(a, 1)
		}
	}
}
