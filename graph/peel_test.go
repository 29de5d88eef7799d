package graph

import (
	"flag"
	"fmt"
	"math"
	"math/bits"
	"slices"
	"testing"
	"time"

	"pgregory.net/rapid"

	"github.com/resetguard/resetguard/scoring"
)

func init() { _ = flag.Set("rapid.seed", "1") }

func density(w *weighted, set uint) float64 {
	var total float64
	for n, arcs := range w.arcs {
		for _, a := range arcs {
			if set&(1<<n) != 0 && set&(1<<a.to) != 0 {
				total += a.weight / 2
			}
		}
	}
	return total / float64(max(bits.OnesCount(set), 1))
}

func TestPeelingIsWithinHalfOfTheExactDensest(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		var w weighted
		accounts, values := rapid.IntRange(1, 7).Draw(t, "accounts"), rapid.IntRange(1, 5).Draw(t, "values")
		for range accounts + values {
			w.addNode()
		}
		for a := range accounts {
			for v := range values {
				if rapid.Bool().Draw(t, "edge") {
					w.connect(int32(a), int32(accounts+v), rapid.Float64Range(0.1, 8).Draw(t, "weight"))
				}
			}
		}
		w.index()
		var exact float64
		for set := range uint(1) << len(w.arcs) {
			exact = max(exact, density(&w, set))
		}
		nodes, claimed := w.densest(make([]bool, len(w.arcs)))
		var found uint
		for _, n := range nodes {
			found |= 1 << n
		}
		if actual := density(&w, found); math.Abs(actual-claimed) > 1e-6 || actual < exact/2-1e-6 {
			t.Fatalf("peeling claims %g and has %g; the densest subgraph has %g", claimed, actual, exact)
		}
	})
}

// randomGraph adds requests from small pools, some late and some repeated.
func randomGraph(t *rapid.T) *timeline {
	tl := newTimeline()
	for range rapid.IntRange(1, 120).Draw(t, "requests") {
		draw := func(name string, n int) int { return rapid.IntRange(0, n).Draw(t, name) }
		tl.now = tl.now.Add([]time.Duration{time.Second, 20 * time.Second, 4 * time.Minute, -15 * time.Minute, 3 * time.Hour}[draw("gap", 4)])
		known := scoring.Familiarity{Device: scoring.Recall(draw("recall", 2)), Network: scoring.Recall(draw("recall", 2))}
		tl.ask(fmt.Sprint("u", draw("account", 40)), ip(draw("subnet", 6), draw("host", 2)), fmt.Sprint("d", draw("device", 12)), known)
	}
	return tl
}

func TestIncrementalCountsEqualARecount(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		g := randomGraph(t).Graph
		type counts struct{ open, held [windows]halves }
		want, seen := map[*value]counts{}, map[string]bool{}
		for _, a := range slices.Concat(g.queues[:]...) {
			for v := range a.values() {
				c := want[v]
				for w := g.windowOf(a.at); w < windows; w++ {
					if a.contained {
						c.held[w] += a.size()
					} else {
						c.open[w] += a.size()
					}
				}
				if want[v] = c; seen[fmt.Sprint(a.subject, v.key)] {
					t.Fatalf("%s counts twice on %v", a.subject, v.attribute())
				}
				seen[fmt.Sprint(a.subject, v.key)] = true
			}
		}
		for _, v := range g.values {
			if got := (counts{v.open, v.held}); got != want[v] {
				t.Fatalf("%v is counted %v, and a recount gives %v", v.attribute(), got, want[v])
			}
		}
		if len(want) != len(g.values) {
			t.Fatalf("%d values are in use and %d are kept", len(want), len(g.values))
		}
	})
}

// A full pass peels the whole window as one graph. The local searches must reach
// exactly its connected parts, and find a block as dense as it does, give or take
// the order in which ties are peeled.
func TestLocalSearchesAgreeWithAFullPass(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		g, w := randomGraph(t).Graph, window(rapid.IntRange(0, 2).Draw(t, "window"))
		open := slices.DeleteFunc(slices.Concat(g.queues[:w+1]...), func(a *attempt) bool { return a.contained })

		var full weighted
		nodeOf, part := map[*value]int32{}, map[*attempt]*attempt{}
		root := func(a *attempt) *attempt {
			for part[a] != nil {
				a = part[a]
			}
			return a
		}
		firstOn := map[*value]*attempt{}
		for _, a := range open {
			node := full.addNode()
			for _, tie := range g.ties(a, w, nil) {
				if firstOn[tie.value] == nil {
					firstOn[tie.value], nodeOf[tie.value] = a, full.addNode()
				} else if from, to := root(a), root(firstOn[tie.value]); from != to {
					part[from] = to
				}
				if tie.weight > 0 {
					full.connect(node, nodeOf[tie.value], tie.weight)
				}
			}
		}
		full.index()
		_, whole := full.densest(make([]bool, len(full.arcs)))

		var best float64
		for _, a := range open {
			c := g.componentOf(a, w, maxReach)
			connected := slices.DeleteFunc(slices.Clone(open), func(b *attempt) bool { return root(b) != root(a) })
			if len(c.attempts) != len(connected) || slices.ContainsFunc(connected, func(b *attempt) bool { return !slices.Contains(c.attempts, b) }) {
				t.Fatalf("the search from %s reached %d attempts of a component of %d", a.subject, len(c.attempts), len(connected))
			}
			_, local := c.densest(make([]bool, len(c.arcs)))
			best = max(best, local)
		}
		if best < whole*0.95 || best > 2*whole+1e-9 {
			t.Fatalf("the local searches find density %g and the full pass %g", best, whole)
		}
	})
}
