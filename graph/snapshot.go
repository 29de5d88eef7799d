package graph

import (
	"bytes"
	"encoding/gob"
	"errors"
	"fmt"
	"net/netip"

	"github.com/resetguard/resetguard/scoring"
)

// snapshot is a graph with its pointers replaced by places in lists, counted
// from 1. Gob matches fields by name, so adding one keeps old snapshots readable.
type snapshot struct {
	Now       int64
	Effort    int
	History   history
	Campaigns []savedCampaign
	Values    []savedValue
	// Attempts is in queue order.
	Attempts []savedAttempt
}

type savedCampaign struct {
	State    campaign
	Exhibits []int
}

type savedValue struct {
	Kind    kind
	Text    string
	Network netip.Prefix
	Rest    [windows]uint8
	// Attempts are those linked to the value, newest first.
	Attempts []int
	Campaign int
	Source   sourceState
}

type savedAttempt struct {
	Subject           string
	At                int64
	Youngest          window
	Known             scoring.Familiarity
	Values            []int
	Room              int
	Tokens            []string
	Earlier, Campaign int

	Unknown, Contained, Doubtful, Refused, Tainted, Redeemed bool
}

// numbering gives each pointer a place in a list. Nil has place 0.
type numbering[T any] struct {
	places map[*T]int
	list   []*T
}

func (n *numbering[T]) of(p *T) int {
	if p != nil && n.places[p] == 0 {
		if n.places == nil {
			n.places = map[*T]int{}
		}
		n.list = append(n.list, p)
		n.places[p] = len(n.list)
	}
	return n.places[p]
}

// MarshalBinary returns the whole state of a graph that has just been flushed.
func (g *Graph) MarshalBinary() ([]byte, error) {
	if len(g.changed) > 0 {
		return nil, errors.New("the graph has findings that were not flushed")
	}
	s := snapshot{Now: g.now, Effort: g.effort, History: g.history}
	var attempts numbering[attempt]
	var values numbering[value]
	var campaigns numbering[campaign]
	for _, queue := range g.queues {
		for _, a := range queue {
			attempts.of(a)
		}
	}
	for _, a := range attempts.list {
		saved := savedAttempt{
			Subject: a.subject, At: a.at, Youngest: a.youngest, Known: a.known, Room: cap(a.edges), Tokens: a.tokens,
			Earlier: attempts.of(a.earlier), Campaign: campaigns.of(a.campaign), Values: make([]int, len(a.edges)),
			Unknown: a.unknown, Contained: a.contained, Doubtful: a.doubtful, Refused: a.refused, Tainted: a.tainted, Redeemed: a.redeemed,
		}
		for i, e := range a.edges {
			saved.Values[i] = values.of(e.value)
		}
		s.Attempts = append(s.Attempts, saved)
	}
	for _, v := range values.list {
		saved := savedValue{Kind: v.kind, Text: v.text, Network: v.network, Rest: v.rest}
		for e := v.newest; e != nil; e = e.older {
			saved.Attempts = append(saved.Attempts, attempts.of(e.attempt))
		}
		if v.source != nil {
			saved.Campaign, saved.Source = campaigns.of(v.source.campaign), v.source.sourceState
		}
		s.Values = append(s.Values, saved)
	}
	for _, c := range campaigns.list {
		saved := savedCampaign{State: *c}
		for _, v := range c.exhibits {
			if v.newest != nil {
				saved.Exhibits = append(saved.Exhibits, values.of(v))
			}
		}
		s.Campaigns = append(s.Campaigns, saved)
	}
	var out bytes.Buffer
	err := gob.NewEncoder(&out).Encode(&s)
	return out.Bytes(), err
}

// UnmarshalBinary restores a graph made by [New], which keeps its capacity. From
// then on it behaves exactly as the saved one would have.
func (g *Graph) UnmarshalBinary(data []byte) error {
	s := snapshot{History: newHistory()}
	if err := gob.NewDecoder(bytes.NewReader(data)).Decode(&s); err != nil {
		return fmt.Errorf("read the saved graph: %w", err)
	}
	*g = *New(g.capacity)
	g.now, g.effort, g.history, g.warm = s.Now, s.Effort, s.History, s.History.warm()
	campaigns, values, attempts := make([]*campaign, len(s.Campaigns)+1), make([]*value, len(s.Values)+1), make([]*attempt, len(s.Attempts)+1)
	for i, saved := range s.Values {
		v := &value{label: label{saved.Kind, saved.Text, saved.Network}, rest: saved.Rest}
		v.key = v.label.key()
		v.past, values[i+1] = g.history.Counts[v.key], v
	}
	for i, saved := range s.Campaigns {
		campaigns[i+1] = &saved.State
		for _, v := range saved.Exhibits {
			saved.State.exhibits = append(saved.State.exhibits, values[v])
		}
	}
	for i, saved := range s.Attempts {
		a := &attempt{
			subject: saved.Subject, at: saved.At, youngest: saved.Youngest, known: saved.Known, tokens: saved.Tokens,
			campaign: campaigns[saved.Campaign], edges: make([]edge, len(saved.Values), saved.Room),
			unknown: saved.Unknown, contained: saved.Contained, doubtful: saved.Doubtful, refused: saved.Refused, tainted: saved.Tainted, redeemed: saved.Redeemed,
		}
		for j, v := range saved.Values {
			a.edges[j].value = values[v]
		}
		attempts[i+1], g.queues[a.youngest] = a, append(g.queues[a.youngest], a)
	}
	for i, saved := range s.Values {
		g.relink(values[i+1], saved, attempts, campaigns[saved.Campaign])
	}
	hasLater := make([]bool, len(attempts))
	for i, saved := range s.Attempts {
		attempts[i+1].earlier, hasLater[saved.Earlier] = attempts[saved.Earlier], true
	}
	for i, a := range attempts[1:] {
		if g.count(a, +1); !hasLater[i+1] {
			g.subjects[a.subject] = a
		}
	}
	return nil
}

func (g *Graph) relink(v *value, saved savedValue, attempts []*attempt, c *campaign) {
	if c != nil {
		v.source = &source{c, saved.Source}
	}
	for i := len(saved.Attempts) - 1; i >= 0; i-- {
		a := attempts[saved.Attempts[i]]
		e := a.edgeTo(v)
		e.attempt, g.values[v.key] = a, v
		v.push(e)
	}
}
