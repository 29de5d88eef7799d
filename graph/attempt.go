package graph

import (
	"iter"
	"slices"

	"github.com/resetguard/resetguard/scoring"
)

const (
	// maxAttempts and maxTokens bound what one account can occupy.
	maxAttempts = 4
	maxTokens   = 8
	// maxWalk bounds the steps wasted on attempts outside the window of a walk.
	maxWalk = 64
)

// attempt is one account's reset from one context: the request, its repeats
// and its tokens.
type attempt struct {
	// subject is the account or, when unknown is set, what stands in for one.
	subject string
	// at is in Unix milliseconds.
	at int64
	// edges never grows past its capacity: values point into it.
	edges []edge
	// tokens are those neither spent nor handed over yet, oldest first.
	tokens []token
	after  aftermath
	// earlier is the subject's previous attempt.
	earlier *attempt

	// watchers are the campaigns that it is a member of, and campaign the one that named it.
	watchers []watcher
	campaign *campaign

	// youngest is the shortest window that still holds the attempt.
	youngest           window
	known              scoring.Familiarity
	requester          requester
	unknown, contained bool
	// urgent attempts lose each token as it is issued.
	urgent bool
	// busy is set on a network that many honest people use.
	busy bool
	// explained attempts carry a campaign's source, and so are no part of a swarm.
	explained bool
	// expected attempts came in a surge that was announced, and so are none either.
	expected bool
	// exempt attempts are an operator's. They have no values, and count for nothing.
	exempt bool
	// timed is set while it has a timer.
	timed bool
	// doubtful attempts were contained for what honest people show too.
	// They lose their tokens, but nothing more is concluded from them.
	doubtful bool
	// refused attempts were turned away by our own restriction.
	refused bool
	// tainted attempts came during an attack and are not learned.
	tainted bool
	// redeemed is set once a stranger to the account has finished the reset.
	redeemed bool

	// These are scratch: index is the attempt's place in a snapshot.
	visit, index uint32
}

type token struct {
	JTI string
	At  int64
}

func (a *attempt) holds(jti string) bool {
	return slices.ContainsFunc(a.tokens, func(t token) bool { return t.JTI == jti })
}

// gone reports whether the attempt has left the graph.
func (a *attempt) gone() bool { return a == nil || a.youngest == windows }

// edge ties an attempt to a value. It is not linked when a later attempt of the
// same account carries the value: an account counts once.
type edge struct {
	attempt      *attempt
	value        *value
	older, newer *edge
}

func (e *edge) linked() bool { return e.attempt != nil }

func (a *attempt) size() halves {
	switch {
	case a.exempt:
		return 0
	case a.unknown:
		return 1
	}
	return 2
}

func (a *attempt) edgeTo(v *value) *edge {
	for i := range a.edges {
		if a.edges[i].value == v {
			return &a.edges[i]
		}
	}
	return nil
}

func (a *attempt) valueOf(k kind) *value {
	for i := range a.edges {
		if a.edges[i].value.kind == k {
			return a.edges[i].value
		}
	}
	return nil
}

// values yields the values to which the attempt is linked.
func (a *attempt) values() iter.Seq[*value] {
	return func(yield func(*value) bool) {
		for i := range a.edges {
			if e := &a.edges[i]; e.linked() && !yield(e.value) {
				return
			}
		}
	}
}

// openAttempts yields the value's uncontained attempts in w, newest first.
func (v *value) openAttempts(w window) iter.Seq[*attempt] {
	return func(yield func(*attempt) bool) {
		left, wasted := v.open[w], 0
		for e := v.newest; e != nil && left > 0 && wasted < maxWalk; e = e.older {
			a := e.attempt
			if a.contained || a.youngest > w {
				wasted++
				continue
			}
			left, wasted = left-a.size(), 0
			if !yield(a) {
				return
			}
		}
	}
}

// count adds the attempt to v's counts in the windows that hold it, or with
// sign -1 takes it out.
func (v *value) count(a *attempt, sign halves) {
	counts := &v.open
	if a.contained {
		counts = &v.held
	}
	for w := a.youngest; w < windows; w++ {
		counts[w] += sign * a.size()
	}
}

// count does the same for all of the attempt's values, and for the totals.
func (g *Graph) count(a *attempt, sign halves) {
	for v := range a.values() {
		v.count(a, sign)
	}
	totals := &g.held
	if !a.contained {
		totals = &g.open
	}
	for w := a.youngest; w < windows; w++ {
		totals[w] += sign * a.size()
	}
	g.countKind(a, int32(sign))
}

func (g *Graph) countKind(a *attempt, sign int32) {
	for w := a.youngest; w < windows && a.swarms(); w++ {
		g.requesters[w][a.requester] += sign
	}
}

// swarms reports whether the attempt counts among those of its kind.
func (a *attempt) swarms() bool { return !a.explained && !a.expected && !a.exempt }

// link ties a to v, in place of any other attempt of the same subject.
func (g *Graph) link(a *attempt, v *value) {
	a.edges = append(a.edges, edge{attempt: a, value: v})
	v.push(&a.edges[len(a.edges)-1])
	for other := g.subjects[a.subject]; other != nil; other = other.earlier {
		if e := other.edgeTo(v); other != a && e != nil && e.linked() {
			v.count(other, -1)
			g.unlink(e)
		}
	}
	v.count(a, +1)
}

func (v *value) push(e *edge) {
	if e.older = v.newest; e.older != nil {
		e.older.newer = e
	}
	v.newest = e
}

// unlink takes an edge that is no longer counted off its value's list.
func (g *Graph) unlink(e *edge) {
	if e.older != nil {
		e.older.newer = e.newer
	}
	if e.newer != nil {
		e.newer.older = e.older
	} else if e.value.newest = e.older; e.older == nil {
		delete(g.values, e.value.key)
	}
	*e = edge{value: e.value}
}
