package graph

import "container/heap"

// weighted is an undirected graph whose nodes are numbered from 0.
type weighted struct{ arcs [][]arc }

type arc struct {
	to     int32
	weight float64
}

func (w *weighted) addNode() int32 {
	w.arcs = append(w.arcs, nil)
	return int32(len(w.arcs) - 1)
}

func (w *weighted) connect(a, b int32, weight float64) {
	w.arcs[a] = append(w.arcs[a], arc{b, weight})
	w.arcs[b] = append(w.arcs[b], arc{a, weight})
}

// densest returns nodes, not among those removed, with a high density: edge
// weight per node. It peels off the node of least weight again and again, and
// keeps the densest stage, which has at least half the best possible density
// (Charikar, 2000).
func (w *weighted) densest(removed []bool) (nodes []int32, density float64) {
	queue := &peelQueue{degree: make([]float64, len(w.arcs)), place: make([]int, len(w.arcs))}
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
