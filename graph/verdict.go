package graph

import "github.com/resetguard/resetguard/schemas"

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
		g.dropMeasures()
	}
	return verdict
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
	mute := f.networkOnly && f.deviceReach < 0.15*f.size &&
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
