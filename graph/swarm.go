package graph

import (
	"math"
	"slices"
)

const (
	// leastLearned is how many attempts it takes to know the usual mix of requesters.
	leastLearned = 50
	// A kind starts a swarm with leastSwarm requests, at surpriseRatio times the
	// usual. Other kinds are watched with it from watchedRatio.
	leastSwarm   = 8
	watchedRatio = 1.5
	// swarmSurprise is more than a value needs, because the usual count is itself an estimate.
	swarmSurprise = 14
	// paceOver is how many of a kind's latest requests show whether its wave still goes on.
	paceOver = 4
)

// share is the part of honest requests that are of the kind.
func (h *habits) share(r requester) float64 {
	return (h.Requesters[r] + 1) / (sum(h.Requesters[:]) + float64(requesters))
}

// ordinary estimates the honest requests in a window from the kinds that keep
// their usual proportions. An attacker can inflate only some kinds, while a
// surge of real people lifts them all.
func (g *Graph) ordinary(w window) float64 {
	usual, counts := g.history.Habits.Requesters, g.requesters[w]
	all := sum(usual[:])
	seen, rest := 0.0, all
	for _, n := range counts {
		seen += float64(n)
	}
	for {
		// Leave out the kind that is furthest above what the others predict, while they are still most people.
		worst, most := 0, 0.0
		for r, n := range counts {
			if n > 0 && (requester(r).forgeable() || requester(r) == faceless) && rest-usual[r] >= 0.4*all {
				if over := float64(n) - 2*(seen-float64(n))*usual[r]/(rest-usual[r]) - 2; over > most {
					worst, most = r, over
				}
			}
		}
		if most == 0 {
			return seen * all / max(rest, 1)
		}
		seen, rest, counts[worst] = seen-float64(counts[worst]), rest-usual[worst], 0
	}
}

// usualOf is how many requests of the kind the window would usually hold.
func (g *Graph) usualOf(r requester, w window) float64 {
	volume := g.ordinary(w)
	if w == tenMinutes {
		volume = max(volume, g.ordinary(hour)/6)
	}
	return max(volume*g.history.Habits.share(r), 0.3)
}

// surplus is how many times too common the kind is at least, allowing for chance.
// More is allowed beside a campaign that turned out to share values: its swarm may have been just that.
func (g *Graph) surplus(r requester, beside bool) (ratio float64) {
	sigmas := 1.5
	if beside {
		sigmas = 2.5
	}
	for w := range day {
		n := float64(g.requesters[w][r])
		ratio = max(ratio, (n-sigmas*math.Sqrt(n))/g.usualOf(r, w))
	}
	return ratio
}

// watchSwarm treats the kind of requester as one more value, for attempts that
// share nothing else. One campaign holds all the kinds that are in surplus.
func (g *Graph) watchSwarm(a *attempt) {
	if !a.swarms() || !a.requester.forgeable() || a.youngest > tenMinutes || sum(g.history.Habits.Requesters[:]) < leastLearned {
		return
	}
	if c := g.swarm; c != nil {
		if !a.watchedBy(c) && g.surplus(a.requester, !c.Verdict.swarm()) >= watchedRatio {
			if pace := g.paceOf(a); pace >= watchedRatio {
				g.enrol(c, a, pace)
			}
		}
		return
	}
	for w := range day {
		n := float64(g.requesters[w][a.requester])
		if n < leastSwarm || n < 1.5*g.history.Habits.share(a.requester)*(g.open[w]+g.held[w]).accounts() {
			continue
		}
		if usual := g.usualOf(a.requester, w); n >= surpriseRatio*usual && poissonSurprise(n, usual) >= swarmSurprise && g.goingOn(a.requester) {
			g.startSwarm(a, w)
			return
		}
	}
}

// goingOn keeps the hour after a swarm from starting another.
func (g *Graph) goingOn(r requester) bool {
	return 12*g.requesters[tenMinutes][r] >= g.requesters[hour][r]
}

func (g *Graph) startSwarm(first *attempt, w window) {
	c := g.newCampaign(uint64(first.requester), first, w)
	g.swarm = c
	var inSurplus [requesters]bool
	for r := range requesters {
		inSurplus[r] = r.forgeable() && g.surplus(r, false) >= watchedRatio || r == first.requester
	}
	// The swarm began where the surprise of all that came since is greatest.
	var members []*attempt
	var count, most float64
	begun, rate := 0, g.usualOf(first.requester, w)/float64(windowSpans[w])
	for older, walked := tenMinutes, 0; older <= w; older++ {
		for _, a := range slices.Backward(g.queues[older]) {
			if walked++; walked > maxEffort {
				break
			} else if !a.swarms() || a.contained || !inSurplus[a.requester] {
				continue
			}
			if members = append(members, a); a.requester == first.requester {
				count++
				if surprise := poissonSurprise(count, rate*float64(g.now-a.at+slack)); surprise > most {
					begun, most = len(members), surprise
				}
			}
		}
	}
	for _, a := range slices.Backward(members[:begun]) {
		g.enrol(c, a, math.MaxFloat32)
	}
}

// paceOf is how many times faster than usual the attempt's kind is coming just
// now. Counts in a window fall too late to spare the first honest people after a wave.
func (g *Graph) paceOf(a *attempt) float64 {
	since, seen := g.now-windowSpans[tenMinutes], 0.0
	for i, b := range slices.Backward(g.queues[tenMinutes]) {
		if b != a && b.requester == a.requester && b.swarms() {
			seen++
		}
		if seen == paceOver || len(g.queues[tenMinutes])-i == maxReach {
			since = b.at
			break
		}
	}
	usual := g.usualOf(a.requester, tenMinutes) * float64(g.now-since+1) / float64(windowSpans[tenMinutes])
	return max(seen, 1) / usual
}
