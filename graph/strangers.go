package graph

import (
	"math"

	"github.com/resetguard/resetguard/scoring"
)

// trait is a yes-or-no fact about an attempt, where "yes" is what an attacker would show.
type trait uint8

const (
	newDevice trait = iota
	newNetwork
	// newAgent stands in for newDevice when the device cannot be judged.
	newAgent
	noAccount
	traitCount
)

// How often each trait holds for an attacker, and for honest people until that
// has been learned.
var (
	attackerRate = [traitCount]float64{0.95, 0.9, 0.8, 0.5}
	honestRate   = [traitCount]float64{0.35, 0.35, 0.45, 0.1}
)

// priorAttempts is how many attempts honestRate is worth.
const priorAttempts = 20

// tally counts, for each trait, the attempts that could be judged and those for which it held.
type tally struct{ Judged, Held [traitCount]float64 }

func (t *tally) add(a *attempt, n float64) {
	note := func(tr trait, r scoring.Recall) {
		if r != scoring.Unknown {
			t.Judged[tr] += n
		}
		if r == scoring.New {
			t.Held[tr] += n
		}
	}
	if a.unknown {
		note(noAccount, scoring.New)
		return
	}
	note(noAccount, scoring.Known)
	note(newNetwork, a.known.Network)
	if note(newDevice, a.known.Device); a.known.Device == scoring.Unknown {
		note(newAgent, a.known.Agent)
	}
}

// strangeness is how much likelier some attempts are to be an attacker's than
// honest people's, in nats, going by the accounts' own histories.
type strangeness struct {
	device, network, unknown float64
	// deviceReach is what device would be if every device judged were new.
	deviceReach float64
}

func (s strangeness) total() float64 { return s.device + s.network + s.unknown }

// witness leaves out what the shared thing itself would explain. Everyone at a
// conference is on a new network, so only their devices can speak; after a
// browser update everyone has a new device, so only their networks can.
func (s strangeness) witness(shared group) float64 {
	switch shared {
	case groupNetwork:
		return s.device + s.unknown
	case groupDevice:
		return s.network + s.unknown
	}
	return s.total()
}

// strangeness holds a sample of open attempts against honest people's rates.
func (g *Graph) strangeness(sample *tally) strangeness {
	var nats, reach [traitCount]float64
	for tr := range traitCount {
		if sample.Judged[tr] == 0 {
			continue
		}
		judged, held := g.history.Tally.Judged[tr], g.history.Tally.Held[tr]
		if !g.warm {
			judged += max(g.recent.Judged[tr]-sample.Judged[tr], 0)
			held += max(g.recent.Held[tr]-sample.Held[tr], 0)
		}
		attacker := attackerRate[tr]
		honest := min(max((held+priorAttempts*honestRate[tr])/(judged+priorAttempts), 0.05), attacker)
		yes, no := math.Log(attacker/honest), math.Log((1-attacker)/(1-honest))
		nats[tr] = sample.Held[tr]*yes + (sample.Judged[tr]-sample.Held[tr])*no
		reach[tr] = sample.Judged[tr] * yes
	}
	return strangeness{
		device: nats[newDevice] + nats[newAgent], deviceReach: reach[newDevice] + reach[newAgent],
		network: nats[newNetwork],
		// An attacker with a good list names only real accounts, so that is no defence.
		unknown: max(nats[noAccount], 0),
	}
}

// familiar reports whether the account has used the attempt's device or network.
func (a *attempt) familiar() bool {
	return a.known.Device == scoring.Known || a.known.Network == scoring.Known
}
