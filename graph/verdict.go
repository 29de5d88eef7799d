package graph

import (
	"slices"

	"github.com/resetguard/resetguard/schemas"
)

// Thresholds are in nats unless they count accounts. Honest traffic reaches n
// nats of strangeness with a chance of at most e^-n.
const (
	leastSurprise    = 10
	leastStrangeness = 6
	leastWitness     = 5
	// Below clearedAt the accounts are at home on what they share.
	clearedAt = -2
	// suspectFrom is enough to ask for a review of even a small block.
	suspectFrom = 3.5

	leastTwoKinds = 8
	// crowd is how many accounts it takes to contain on one kind of evidence
	// when no witness can speak.
	crowd = 20
	// coldShare is the part of all traffic that a block must be, to deserve a
	// review before any hub has been learned.
	coldShare = 0.2
)

// cleared is the verdict on a block of familiar people.
const cleared schemas.Action = "cleared"

// judgeBlocks judges each block. Those too small to judge alone are judged
// together, since peeling cuts a thin mesh into pieces.
func (g *Graph) judgeBlocks(blocks [][]*value, w window) {
	var pieces []*value
	for _, values := range blocks {
		if verdict := g.judge(g.explain(values, w)); verdict != cleared && verdict != schemas.ActionContain {
			pieces = append(pieces, values...)
		}
	}
	if len(blocks) > 1 && len(pieces) > 1 {
		g.judge(g.explain(pieces, w))
	}
}

// judge reaches a verdict on a block and acts on it.
func (g *Graph) judge(b *block) schemas.Action {
	if b.size.accounts() < leastAccounts[b.window] || b.surprise < leastSurprise {
		return schemas.ActionObserve
	}
	f := g.factsOf(b)
	verdict := f.verdict()
	if verdict == schemas.ActionContain || verdict == schemas.ActionReview {
		g.report(b, verdict, f.witness)
	}
	return verdict
}

// facts is what a verdict rests on.
type facts struct {
	window window
	size   float64
	strangeness
	// shared is the group that the accounts share: groupOther for both or neither.
	shared  group
	witness float64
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

func (f facts) verdict() schemas.Action {
	least := leastAccounts[f.window]
	if f.total() < clearedAt || f.witness < clearedAt || f.daylong < clearedAt {
		return cleared
	}
	// A new help desk or library computer serves a few strangers an hour.
	humanPace := f.oneMachine && f.window > tenMinutes && f.size < 2*least
	strangers := f.total() >= leastStrangeness && f.witness >= leastWitness && f.daylong >= 0 && !humanPace

	twoKinds := max(leastTwoKinds, least)
	if f.oneMachine {
		twoKinds *= 2
	}
	unwitnessed := f.total() >= 0 && f.twoKinds >= max(twoKinds, f.size/2)

	// Without device ids or user agents, only pace tells a botnet from a new carrier.
	mute := f.shared == groupNetwork && f.deviceReach < 0.15*f.size &&
		f.newSources && f.window == tenMinutes && f.network >= 2*leastStrangeness
	// Dormant accounts have no history to be strangers to, but so many on a few devices are no accident.
	dormant := f.ownDevices && f.mostHaveHistory && f.total() >= 0

	switch {
	case !f.institution && (strangers || unwitnessed || f.size >= crowd && (mute || dormant)):
		return schemas.ActionContain
	case f.witness >= suspectFrom && f.total() >= suspectFrom || f.conspicuous && f.size >= 2*least:
		return schemas.ActionReview
	}
	return schemas.ActionObserve
}

func (g *Graph) factsOf(b *block) facts {
	w, past := b.window, &g.history.Tally
	f := facts{
		window: w, size: b.size.accounts(),
		newSources:      !slices.ContainsFunc(b.sources, func(v *value) bool { return g.established(v, w) }),
		ownDevices:      !slices.ContainsFunc(b.sources, func(v *value) bool { return v.kind == kindAddress || !g.private(v, w) }),
		mostHaveHistory: g.warm && past.Judged[newNetwork] > past.Judged[noAccount]/2,
		conspicuous:     g.warm || b.size.accounts() >= coldShare*g.open[w].accounts(),
	}
	var sample tally
	inside := map[*value]halves{}
	for _, a := range b.suspects {
		sample.add(a, 1)
		for v := range a.values() {
			if v.open[w] >= 4 {
				inside[v] += a.size()
			}
		}
	}
	shares := g.sharing(b, inside, &f)
	most := func(k ...kind) bool {
		return slices.ContainsFunc(k, func(k kind) bool { return 2*shares[k] >= b.size })
	}
	network, device := most(kindAddress, kindSubnet, kindProvider, kindAddressPattern), most(kindDevice, kindDevicePattern)
	switch {
	case network && !device:
		f.shared = groupNetwork
	case !network && (device || most(kindAgent)):
		f.shared = groupDevice
	default:
		f.shared = groupOther
	}
	for v, size := range inside {
		if v.kind == kindDomain && 2*size >= b.size && g.established(v, w) && g.excess(v, w) > 0 {
			f.institution = network && !slices.ContainsFunc(b.sources, func(v *value) bool { return !g.established(v, w) })
		}
	}
	f.strangeness = g.strangeness(&sample)
	f.witness = f.strangeness.witness(f.shared)
	f.daylong = g.daylong(b, sample).witness(f.shared)
	return f
}

// sharing returns how many suspects are on a surprising value of each kind, and
// fills in f.twoKinds and f.oneMachine.
func (g *Graph) sharing(b *block, inside map[*value]halves, f *facts) (shares [kinds]halves) {
	w := b.window
	var whole [kinds]bool
	for _, a := range b.suspects {
		var shared, exclusive [kinds]bool
		for v := range a.values() {
			if g.excess(v, w) > 0 {
				shared[v.kind] = true
				// In a hub, the block is a small part of the accounts.
				exclusive[v.kind] = exclusive[v.kind] || 3*inside[v] >= 2*min(v.open[w], maxReach)
				whole[v.kind] = whole[v.kind] || 4*inside[v] >= 3*b.size
			}
		}
		for k, is := range shared {
			if is {
				shares[k] += a.size()
			}
		}
		if (exclusive[kindAddress] || exclusive[kindSubnet]) && (exclusive[kindDevice] || exclusive[kindLink]) {
			f.twoKinds += a.size().accounts()
		}
	}
	f.oneMachine = whole[kindAddress] && whole[kindDevice]
	return shares
}

// daylong widens the sample to today's older attempts on the block's new
// sources. A surge that lasts for days has some strange ten minutes by chance.
func (g *Graph) daylong(b *block, sample tally) strangeness {
	g.visit++
	left := 4 * minReach
	for _, v := range b.sources {
		if b.window == day || v.past >= establishedFrom || v.kind >= kindAddressPattern || left < len(b.suspects) {
			continue
		}
		for a := range v.openAttempts(day) {
			if left--; left < 0 {
				break
			} else if a.youngest > b.window && a.visit != g.visit {
				a.visit = g.visit
				sample.add(a, 1)
			}
		}
	}
	return g.strangeness(&sample)
}
