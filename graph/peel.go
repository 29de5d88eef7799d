package graph

import (
	"container/heap"
	"slices"
)

// weighted is an undirected graph whose nodes are numbered from 0. It keeps its
// memory from one use to the next.
type weighted struct {
	// arcs is each node's part of flat, once index has sorted links into it.
	arcs  [][]arc
	flat  []arc
	links []link
	// degrees counts each node's links.
	degrees []int
	queue   peelQueue
}

type arc struct {
	to     int32
	weight float64
}

type link struct {
	a, b   int32
	weight float64
}

func (w *weighted) reset() { w.links, w.degrees = w.links[:0], w.degrees[:0] }

func (w *weighted) addNode() int32 {
	w.degrees = append(w.degrees, 0)
	return int32(len(w.degrees) - 1)
}

func (w *weighted) connect(a, b int32, weight float64) {
	w.links = append(w.links, link{a, b, weight})
	w.degrees[a]++
	w.degrees[b]++
}

// index ends the building of the graph.
func (w *weighted) index() {
	w.arcs, w.flat = w.arcs[:0], zeroed(w.flat, 2*len(w.links))
	at := 0
	for _, degree := range w.degrees {
		w.arcs, at = append(w.arcs, w.flat[at:at]), at+degree
	}
	for _, l := range w.links {
		w.arcs[l.a] = append(w.arcs[l.a], arc{l.b, l.weight})
		w.arcs[l.b] = append(w.arcs[l.b], arc{l.a, l.weight})
	}
}

// zeroed returns n zero values, in the buffer if they fit.
func zeroed[T any](buffer []T, n int) []T {
	buffer = slices.Grow(buffer[:0], n)[:n]
	clear(buffer)
	return buffer
}

// densest returns nodes, not among those removed, with a high density: edge
// weight per node. It peels off the node of least weight again and again, and
// keeps the densest stage, which has at least half the best possible density
// (Charikar, 2000). The nodes are valid until the next call.
func (w *weighted) densest(removed []bool) (nodes []int32, density float64) {
	queue := &w.queue
	*queue = peelQueue{queue.nodes[:0], zeroed(queue.degree, len(w.arcs)), zeroed(queue.place, len(w.arcs))}
	var total float64
	for n, arcs := range w.arcs {
		queue.place[n] = -1
		for _, a := range arcs {
			if !removed[n] && !removed[a.to] {
				queue.degree[n] += a.weight
			}
		}
		if queue.degree[n] > 0 {
			total += queue.degree[n] / 2
			queue.place[n] = len(queue.nodes)
			queue.nodes = append(queue.nodes, int32(n))
		}
	}
	heap.Init(queue)
	// Popping moves each node behind the heap, so every stage is a prefix of all.
	all := queue.nodes
	for queue.Len() > 0 {
		if d := total / float64(queue.Len()); d > density*(1+1e-9) {
			nodes, density = all[:queue.Len()], d
		}
		n := queue.nodes[0]
		heap.Pop(queue)
		total -= queue.degree[n]
		for _, a := range w.arcs[n] {
			if at := queue.place[a.to]; at >= 0 {
				queue.degree[a.to] -= a.weight
				heap.Fix(queue, at)
			}
		}
	}
	return nodes, density
}

// peelQueue is a heap of nodes by weighted degree. place is -1 for a node outside it.
type peelQueue struct {
	nodes  []int32
	degree []float64
	place  []int
}

func (q *peelQueue) Len() int           { return len(q.nodes) }
func (q *peelQueue) Less(i, j int) bool { return q.degree[q.nodes[i]] < q.degree[q.nodes[j]] }
func (q *peelQueue) Push(any)           { panic("graph: peeling only removes nodes") }

func (q *peelQueue) Swap(i, j int) {
	q.nodes[i], q.nodes[j] = q.nodes[j], q.nodes[i]
	q.place[q.nodes[i]], q.place[q.nodes[j]] = i, j
}

func (q *peelQueue) Pop() any {
	last := len(q.nodes) - 1
	q.place[q.nodes[last]] = -1
	q.nodes = q.nodes[:last]
	return nil
}
