package draw

import (
	"cmp"
	"html/template"
	"math"
	"slices"

	"gonum.org/v1/gonum/spatial/r2"

	"github.com/resetguard/resetguard/schemas"
)

const (
	graphWidth, graphHeight = 560.0, 400.0
	maxNodes                = 300
	letterWidth             = 6.0
	maxLabels               = 6
)

type node struct {
	class, title, label string
	degree              int
	at                  r2.Vec
}

// Graph draws a campaign's accounts around the values they share, and a swarm's
// around their kinds of requester.
func Graph(edges []schemas.Edge) template.HTML {
	nodes, ties := nodesOf(edges)
	if len(nodes) == 0 {
		return ""
	}
	layOut(nodes, ties)
	c := newCanvas(graphWidth, graphHeight, "img", "The campaign's accounts and the values they share")
	for _, t := range ties {
		c.add(`<path class="tie" d="M%.1f %.1fL%.1f %.1f"/>`, t[0].at.X, t[0].at.Y, t[1].at.X, t[1].at.Y)
	}
	slices.SortStableFunc(nodes, func(a, b *node) int { return a.degree - b.degree })
	for _, n := range nodes {
		c.add(`<circle class="%s" cx="%.1f" cy="%.1f" r="%.1f"><title>%s</title></circle>`, n.class, n.at.X, n.at.Y, n.radius(), n.title)
	}
	var placed []r2.Vec
	for _, n := range slices.Backward(nodes) {
		half := max(70, letterWidth*float64(len([]rune(n.label)))/2)
		crowded := slices.ContainsFunc(placed, func(p r2.Vec) bool { return math.Abs(p.X-n.at.X) < 2*half-30 && math.Abs(p.Y-n.at.Y) < 18 })
		if n.label != "" && !crowded && len(placed) < maxLabels {
			placed = append(placed, n.at)
			c.add(`<text class="label" x="%.1f" y="%.1f" text-anchor="middle">%s</text>`, min(max(n.at.X, half), graphWidth-half), n.at.Y-n.radius()-4, n.label)
		}
	}
	legend := slices.DeleteFunc([]string{"account", "network", "device", "requester", "other"}, func(class string) bool {
		return !slices.ContainsFunc(nodes, func(n *node) bool { return n.class == class })
	})
	for i, class := range legend {
		c.add(`<circle class="%s" cx="%d" cy="388" r="4"/><text x="%d" y="392">%s</text>`, class, 10+85*i, 19+85*i, class)
	}
	return c.done()
}

func (n *node) radius() float64 {
	if n.class == "account" {
		return 2.6
	}
	return 4 + min(math.Sqrt(float64(n.degree)), 8)
}

func nodesOf(edges []schemas.Edge) (nodes []*node, ties [][2]*node) {
	byName := map[schemas.Attribute]*node{}
	find := func(a schemas.Attribute) *node {
		n := byName[a]
		if n == nil || a.Value == "" {
			n = newNode(a)
			byName[a], nodes = n, append(nodes, n)
		}
		n.degree++
		return n
	}
	for _, e := range edges {
		if len(nodes) < maxNodes {
			ties = append(ties, [2]*node{find(schemas.Attribute{Value: e.Account}), find(e.Attribute)})
		}
	}
	return nodes, ties
}

func newNode(a schemas.Attribute) *node {
	n, length := &node{class: "other", title: a.Kind + " " + a.Value}, 22
	switch a.Kind {
	case "":
		return &node{class: "account", title: cmp.Or(a.Value, "no such account")}
	case schemas.KindAddress, schemas.KindSubnet, schemas.KindProvider:
		n.class = "network"
	case schemas.KindDevice:
		n.class, length = "device", 8
	case schemas.KindAgent:
		n.class = "device"
	case schemas.KindRequester: // our own words, and all that a swarm has to show
		n.class, length = "requester", 60
	}
	if n.label = a.Value; len([]rune(a.Value)) > length {
		n.label = string([]rune(a.Value)[:length]) + "…"
	}
	return n
}

// layOut lets nodes repel and ties pull (Fruchterman and Reingold), from a
// fixed start so that a drawing does not change between views.
func layOut(nodes []*node, ties [][2]*node) {
	const rounds, goldenAngle = 120, 2.39996
	for i, n := range nodes {
		n.at = r2.Scale(math.Sqrt(float64(i+1)), r2.Vec{X: math.Cos(goldenAngle * float64(i)), Y: math.Sin(goldenAngle * float64(i))})
	}
	force := map[*node]r2.Vec{}
	for round := range rounds {
		for _, n := range nodes {
			push := r2.Vec{X: -0.25 * n.at.X, Y: -0.5 * n.at.Y}
			for _, other := range nodes {
				apart := r2.Sub(n.at, other.at)
				push = r2.Add(push, r2.Scale(1/max(r2.Norm2(apart), 0.01), apart))
			}
			force[n] = push
		}
		for _, t := range ties {
			apart := r2.Sub(t[0].at, t[1].at)
			pull := r2.Scale(0.5*r2.Norm(apart), apart)
			force[t[0]], force[t[1]] = r2.Sub(force[t[0]], pull), r2.Add(force[t[1]], pull)
		}
		for _, n := range nodes {
			heat := 2 * float64(rounds-round) / rounds
			n.at = r2.Add(n.at, r2.Scale(min(heat/max(r2.Norm(force[n]), 1e-9), 0.2), force[n]))
		}
	}
	low, high := nodes[0].at, nodes[0].at
	for _, n := range nodes {
		low, high = r2.Vec{X: min(low.X, n.at.X), Y: min(low.Y, n.at.Y)}, r2.Vec{X: max(high.X, n.at.X), Y: max(high.Y, n.at.Y)}
	}
	scale := min((graphWidth-110)/max(high.X-low.X, 8), (graphHeight-70)/max(high.Y-low.Y, 8))
	for _, n := range nodes {
		n.at = r2.Add(r2.Scale(scale, r2.Sub(n.at, r2.Scale(0.5, r2.Add(low, high)))), r2.Vec{X: graphWidth / 2, Y: graphHeight/2 - 5})
	}
}
