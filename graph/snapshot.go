package graph

import (
	"bytes"
	"cmp"
	"encoding/gob"
	"errors"
	"fmt"
	"net/netip"
	"slices"

	"github.com/resetguard/resetguard/internal/infra/format"
	"github.com/resetguard/resetguard/scoring"
)

// snapshot is a graph with its pointers replaced by places in lists, counted
// from 1. Gob matches fields by name, and drops one that it does not know.
type snapshot struct {
	Format    int
	Now       int64
	Effort    int
	History   history
	Campaigns []savedCampaign
	Values    []savedValue
	// Attempts is in queue order.
	Attempts []savedAttempt
	// Timers is in heap order.
	Timers              []savedTimer
	Swarm, Youngest     int
	Stormy              bool
	WeatherAt, LatelyAt int64
	Lately              fit
	// Last marks the final part. Each part continues the lists and maps of those before it.
	Last bool
}

const partItems = 2048

type savedCampaign struct {
	State    campaign
	Exhibits []int
	// Members has 0 for an attempt that has left the graph, and so does a timer.
	Members []int
	Times   []int64
}

type savedTimer struct {
	Due               int64
	Attempt, Campaign int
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

	Issued    []int64
	After     aftermath
	Requester requester
	Watchers  []int
	Paces     []float32

	Unknown, Contained, Doubtful, Refused, Tainted, Redeemed bool
	Urgent, Busy, Explained, Expected, Exempt, Timed         bool
}

// saver writes a snapshot in parts, so that it never holds a second graph.
type saver struct {
	encoder *gob.Encoder
	part    snapshot
	items   int
	err     error

	campaigns []*campaign
	places    map[*campaign]int
}

// added counts one item of the part, and writes the part if it is full.
func (s *saver) added() {
	if s.items++; s.items == partItems {
		s.flush()
	}
}

func (s *saver) flush() {
	p := &s.part
	s.err = cmp.Or(s.err, s.encoder.Encode(p))
	clear(p.History.Counts)
	clear(p.History.Names)
	s.items, p.Campaigns, p.Values, p.Attempts, p.Timers = 0, p.Campaigns[:0], p.Values[:0], p.Attempts[:0], p.Timers[:0]
}

func (s *saver) placeOf(c *campaign) int {
	if c != nil && s.places[c] == 0 {
		s.campaigns = append(s.campaigns, c)
		s.places[c] = len(s.campaigns)
	}
	return s.places[c]
}

// AppendBinary appends the whole state of a graph that has just been flushed.
func (g *Graph) AppendBinary(b []byte) ([]byte, error) {
	if len(g.changed) > 0 {
		return nil, errors.New("the graph has findings that were not flushed")
	}
	out := bytes.NewBuffer(b)
	s := &saver{encoder: gob.NewEncoder(out), places: map[*campaign]int{}, part: snapshot{Format: format.Detector.Version, Now: g.now, Effort: g.effort, History: g.history}}
	s.part.History.Counts, s.part.History.Names = map[uint64]float32{}, map[uint64]*name{}
	for key, count := range g.history.counts.all() {
		s.part.History.Counts[key] = count
		s.added()
	}
	for key, name := range g.history.Names {
		s.part.History.Names[key] = name
		s.added()
	}
	attempts := slices.Concat(g.queues[:]...)
	for i, a := range attempts {
		a.index = uint32(i + 1)
	}
	g.visit++
	var values int32
	for _, a := range attempts {
		for _, e := range a.edges {
			if v := e.value; v.visit != g.visit {
				values++
				v.visit, v.index = g.visit, values
				s.addValue(v)
			}
		}
		s.addAttempt(a)
	}
	for _, t := range g.timers {
		s.part.Timers = append(s.part.Timers, savedTimer{t.due, t.attempt.place(), s.placeOf(t.campaign)})
		s.added()
	}
	s.part.Swarm, s.part.Youngest, s.part.Stormy, s.part.WeatherAt = s.placeOf(g.swarm), s.placeOf(g.youngest), g.stormy, g.weatherAt
	s.part.Lately, s.part.LatelyAt = g.lately, g.latelyAt
	for _, c := range s.campaigns {
		s.addCampaign(c)
	}
	s.part.Last = true
	s.flush()
	return out.Bytes(), s.err
}

func (s *saver) addValue(v *value) {
	saved := savedValue{Kind: v.kind, Text: v.text, Network: v.network, Rest: v.rest}
	for e := v.newest; e != nil; e = e.older {
		saved.Attempts = append(saved.Attempts, int(e.attempt.index))
	}
	if v.source != nil {
		saved.Campaign, saved.Source = s.placeOf(v.source.campaign), v.source.sourceState
	}
	s.part.Values = append(s.part.Values, saved)
	s.added()
}

func (a *attempt) place() int {
	if a.gone() {
		return 0
	}
	return int(a.index)
}

func (s *saver) addAttempt(a *attempt) {
	saved := savedAttempt{
		Subject: a.subject, At: a.at, Youngest: a.youngest, Known: a.known, Room: cap(a.edges),
		Campaign: s.placeOf(a.campaign), Values: make([]int, len(a.edges)),
		Unknown: a.unknown, Contained: a.contained, Doubtful: a.doubtful, Refused: a.refused, Tainted: a.tainted, Redeemed: a.redeemed,
		Urgent: a.urgent, Busy: a.busy, Explained: a.explained, Expected: a.expected, Exempt: a.exempt, Timed: a.timed,
		After: a.after, Requester: a.requester, Earlier: a.earlier.place(),
	}
	for _, t := range a.tokens {
		saved.Tokens, saved.Issued = append(saved.Tokens, t.JTI), append(saved.Issued, t.At)
	}
	for _, w := range a.watchers {
		saved.Watchers, saved.Paces = append(saved.Watchers, s.placeOf(w.campaign)), append(saved.Paces, w.Pace)
	}
	for i, e := range a.edges {
		saved.Values[i] = int(e.value.index)
	}
	s.part.Attempts = append(s.part.Attempts, saved)
	s.added()
}

func (s *saver) addCampaign(c *campaign) {
	saved := savedCampaign{State: *c}
	for _, v := range c.exhibits {
		if v.newest != nil {
			saved.Exhibits = append(saved.Exhibits, int(v.index))
		}
	}
	for _, m := range c.members {
		saved.Members, saved.Times = append(saved.Members, m.attempt.place()), append(saved.Times, m.at)
	}
	s.part.Campaigns = append(s.part.Campaigns, saved)
	s.added()
}

// readSnapshot joins the parts.
func readSnapshot(data []byte) (snapshot, error) {
	s := snapshot{History: newHistory()}
	if err := format.Detector.CheckGob(data); err != nil {
		return s, fmt.Errorf("read the saved graph: %w", err)
	}
	for decoder := gob.NewDecoder(bytes.NewReader(data)); !s.Last; {
		part := snapshot{History: s.History} // gob adds to its maps
		if err := decoder.Decode(&part); err != nil {
			return s, fmt.Errorf("read the saved graph: %w", err)
		}
		part.Campaigns = append(s.Campaigns, part.Campaigns...)
		part.Values = append(s.Values, part.Values...)
		part.Attempts = append(s.Attempts, part.Attempts...)
		part.Timers = append(s.Timers, part.Timers...)
		s = part
	}
	return s, nil
}

// UnmarshalBinary restores a graph made by [New], which keeps its capacity. From
// then on it behaves exactly as the saved one would have.
func (g *Graph) UnmarshalBinary(data []byte) error {
	s, err := readSnapshot(data)
	if err != nil {
		return err
	}
	*g = *New(g.capacity)
	g.now, g.effort, g.history, g.warm = s.Now, s.Effort, s.History, s.History.warm()
	for key, count := range s.History.Counts {
		g.history.counts.set(key, count)
	}
	g.history.Counts = nil
	campaigns, values, attempts := make([]*campaign, len(s.Campaigns)+1), make([]*value, len(s.Values)+1), make([]*attempt, len(s.Attempts)+1)
	for i, saved := range s.Values {
		v := &value{label: label{saved.Kind, saved.Text, saved.Network}, rest: saved.Rest}
		v.key = v.label.key()
		v.past, values[i+1] = g.history.counts.get(v.key), v
	}
	for i, saved := range s.Campaigns {
		campaigns[i+1] = &saved.State
	}
	for i, saved := range s.Attempts {
		a := saved.restore(values, campaigns)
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
	for i, saved := range s.Campaigns {
		c := campaigns[i+1]
		for _, v := range saved.Exhibits {
			c.exhibits = append(c.exhibits, values[v])
		}
		for j, a := range saved.Members {
			c.members = append(c.members, member{saved.Times[j], attempts[a]})
		}
	}
	for _, t := range s.Timers {
		g.timers = append(g.timers, timer{t.Due, attempts[t.Attempt], campaigns[t.Campaign]})
	}
	g.swarm, g.youngest, g.stormy, g.weatherAt = campaigns[s.Swarm], campaigns[s.Youngest], s.Stormy, s.WeatherAt
	g.lately, g.latelyAt = s.Lately, s.LatelyAt
	if s.Format < 2 {
		g.upgrade()
	}
	return nil
}

func (saved *savedAttempt) restore(values []*value, campaigns []*campaign) *attempt {
	a := &attempt{
		subject: saved.Subject, at: saved.At, youngest: saved.Youngest, known: saved.Known, after: saved.After, requester: saved.Requester,
		campaign: campaigns[saved.Campaign], edges: make([]edge, len(saved.Values), saved.Room),
		unknown: saved.Unknown, contained: saved.Contained, doubtful: saved.Doubtful, refused: saved.Refused, tainted: saved.Tainted, redeemed: saved.Redeemed,
		urgent: saved.Urgent, busy: saved.Busy, explained: saved.Explained, expected: saved.Expected, exempt: saved.Exempt, timed: saved.Timed,
	}
	for i, v := range saved.Values {
		a.edges[i].value = values[v]
	}
	for i, jti := range saved.Tokens {
		if a.tokens = append(a.tokens, token{jti, a.at}); i < len(saved.Issued) {
			a.tokens[i].At = saved.Issued[i]
		}
	}
	for i, c := range saved.Watchers {
		a.watchers = append(a.watchers, watcher{campaigns[c], saved.Paces[i]})
	}
	return a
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
