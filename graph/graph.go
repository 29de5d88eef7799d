package graph

import (
	"cmp"
	"maps"
	"slices"
	"strings"

	"github.com/resetguard/resetguard/internal/requester/address"
	"github.com/resetguard/resetguard/schemas"
	"github.com/resetguard/resetguard/scoring"
)

// DefaultCapacity is how many attempts a graph holds unless told otherwise.
// Each takes about a kilobyte.
const DefaultCapacity = 200_000

// Graph holds the last 24 hours of resets and the history behind them.
// It is not safe for concurrent use.
type Graph struct {
	capacity int
	// now is the latest event time, in Unix milliseconds.
	now int64

	queues   [windows][]*attempt
	subjects map[string]*attempt
	values   map[uint64]*value
	// open and held count the attempts in each window that are not and are contained.
	open, held [windows]halves
	// requesters counts by kind the attempts in each window that may be a swarm's.
	requesters [windows][requesters]int32
	swarm      *campaign
	timers     timers
	// youngest is the campaign on values that was started last.
	youngest *campaign
	// stormy is what watchWeather found at weatherAt.
	stormy    bool
	weatherAt int64
	// lately is the weather at latelyAt.
	lately   fit
	latelyAt int64
	history  history
	warm     bool

	// effort is how many attempts the searches may still visit.
	effort  int
	changed []*campaign
	stolen  []Theft

	// These are scratch.
	visit           uint32
	labels          []label
	measures        []measure
	component       component
	touched, sample []*attempt
	panel           []witness
	foreseen        *forecast
}

// New returns an empty graph. Past capacity attempts, the oldest leave early.
func New(capacity int) *Graph {
	return &Graph{
		capacity: max(capacity, maxReach), effort: maxEffort,
		subjects: map[string]*attempt{}, values: map[uint64]*value{}, history: newHistory(),
	}
}

// Sighting is a reset.requested or token.issued event, and what is known about it.
type Sighting struct {
	Event *schemas.Event
	Known scoring.Familiarity
	// SuspectKey is set when the token's key is unknown or retired. A valid key
	// is no evidence: after each rotation it is new, and everyone shares it.
	SuspectKey bool
	// Refused is set when the request was turned away by a restriction. It is
	// counted, but cannot keep that restriction alive.
	Refused bool
	// Tainted is set during an attack, to keep the request out of history.
	Tainted bool
	// Unheard is set while finished resets are not being reported, so that this one's silence will mean nothing.
	Unheard bool
	// Allowed is set for a request from a source that no campaign applies to.
	Allowed bool
	// Expected is set for a request in a surge that was announced. It is no part of a swarm.
	Expected bool
}

// Outcome is what became of a sighting.
type Outcome struct {
	// First is set unless the account had asked within the last ten minutes.
	First bool
	// Contained is set when the attempt is part of a contained campaign.
	Contained bool
	// UnseenDomain is set when history, though long enough, lacks the mail domain.
	UnseenDomain bool
	// Exempt is set for an operator's request, and for its token.
	Exempt bool
}

// Add puts a sighting in the graph and searches around it. What it finds is
// kept for [Graph.Flush]. A sighting more than 24 hours late is ignored.
func (g *Graph) Add(s Sighting) Outcome {
	e := s.Event
	at := e.Time.UnixMilli()
	g.advance(e.Time)
	if g.windowOf(at) == windows {
		return Outcome{}
	}
	subject, labels := subjectOf(e), g.labelsOf(s)
	latest := g.subjects[subject]
	if g.exempt(s, subject, latest, labels) {
		return Outcome{Exempt: true}
	}
	a := matching(latest, at, labels)
	outcome := Outcome{First: a == nil && (latest == nil || latest.exempt || abs(at-latest.at) >= windowSpans[tenMinutes])}
	if a == nil {
		a = g.begin(s, subject, latest, len(labels))
	}
	grew := g.merge(a, s, labels)
	g.noteChance(a, s)
	if g.touch(a); grew && !a.contained {
		g.linkPatterns(a)
		g.examine(a)
	}
	g.settle()
	if domain := a.valueOf(kindDomain); domain != nil {
		outcome.UnseenDomain = g.warm && domain.past == 0
	}
	outcome.Contained = a.contained
	return outcome
}

// examine finds the campaigns that an attempt belongs to, or starts.
func (g *Graph) examine(a *attempt) {
	g.join(a)
	if g.settle(); !a.contained {
		g.search(a)
		g.watchSwarm(a)
		g.settle()
	}
}

// tokenLag is how far ahead of its request a token may come.
const tokenLag = 10_000

// exempt reports whether the sighting is of a reset that an operator asked for.
// Platforms may say so on the request alone, and its token may come first.
func (g *Graph) exempt(s Sighting, subject string, latest *attempt, labels []label) bool {
	e, at := s.Event, s.Event.Time.UnixMilli()
	for a := latest; a != nil; a = a.earlier {
		if !a.exempt || abs(at-a.at) >= windowSpans[tenMinutes] {
			continue
		}
		// A job's mail may be queued, so its one token may come much later.
		itsToken := e.Type == schemas.TokenIssued && a.after.Chance == noChance && matching(latest, at, labels) == nil
		if itsToken {
			a.after.Chance = mailed
		}
		if itsToken || e.Initiator == schemas.InitiatorOperator {
			return true
		}
	}
	if e.Initiator != schemas.InitiatorOperator {
		return false
	}
	if a := matching(latest, at, labels); a != nil && abs(at-a.at) < tokenLag && a.campaign == nil {
		g.evict(a)
	}
	g.begin(s, subject, g.subjects[subject], 0)
	return true
}

// noteChance records what the sighting gave the asker to finish with.
func (g *Graph) noteChance(a *attempt, s Sighting) {
	e, at, given := s.Event, s.Event.Time.UnixMilli(), asked
	g.history.Habits.Heard = g.history.Habits.Heard || e.Decision != "" // our own gate reports every finish
	if e.Type == schemas.TokenIssued && e.JTI != "" && !a.holds(e.JTI) {
		a.tokens = append(a.tokens[max(len(a.tokens)+1-maxTokens, 0):], token{strings.Clone(e.JTI), at})
	}
	switch {
	case a.unknown || s.Unheard || e.Decision == schemas.DecisionDeny || e.Decision == schemas.DecisionReview:
		given = noChance
	case e.Type == schemas.TokenIssued:
		given = mailed
	case e.Decision == schemas.DecisionChallenge:
		given = challenged
	}
	if given > a.after.Chance && a.after.Finished == 0 {
		a.after.Passed = a.after.Passed || a.after.Chance == challenged
		a.after.Chance, a.after.From = given, at
	}
}

// Len is the number of attempts held.
func (g *Graph) Len() int {
	return len(g.queues[tenMinutes]) + len(g.queues[hour]) + len(g.queues[day])
}

// subjectOf keeps typed names and event ids apart from accounts by a control
// character, which ingest refuses in an account.
func subjectOf(e *schemas.Event) string {
	switch {
	case e.Account != "":
		return e.Account
	case e.Identifier != "":
		return "\x00" + e.Identifier
	case e.EmailHash != "":
		return "\x00" + e.EmailHash
	}
	return "\x00" + e.ID
}

func (g *Graph) labelsOf(s Sighting) []label {
	e, labels := s.Event, g.labels[:0]
	if s.Allowed {
		return labels
	}
	if e.IP.IsValid() {
		provider := label{kind: kindProvider, network: address.Provider(e.IP)}
		if e.Geo.ASN != 0 {
			provider = systemLabel(e.Geo.ASN)
		}
		labels = append(labels,
			label{kind: kindAddress, network: address.Client(e.IP)},
			label{kind: kindSubnet, network: address.Subnet(e.IP)},
			provider)
	}
	add := func(k kind, text string) {
		if text != "" {
			labels = append(labels, label{kind: k, text: text})
		}
	}
	add(kindDevice, e.DeviceHash)
	add(kindAgent, e.UserAgent)
	add(kindDomain, e.EmailDomain)
	if s.SuspectKey {
		add(kindKey, e.KeyID)
	}
	if len(e.Links) > 0 {
		for _, name := range slices.Sorted(maps.Keys(e.Links)) {
			add(kindLink, name+"="+e.Links[name])
		}
	}
	g.labels = labels
	return labels
}

// matching returns the recent attempt that has no other address or device than
// the labels give. A request and its token thus become one attempt, whichever
// arrives first and whichever carries more.
func matching(latest *attempt, at int64, labels []label) *attempt {
	for a := latest; a != nil; a = a.earlier {
		differs := func(l label) bool {
			if l.kind != kindAddress && l.kind != kindDevice {
				return false
			}
			v := a.valueOf(l.kind)
			return v != nil && v.label != l
		}
		if abs(at-a.at) < windowSpans[tenMinutes] && !a.exempt && !slices.ContainsFunc(labels, differs) {
			return a
		}
	}
	return nil
}

// begin starts an attempt that has no edges yet.
func (g *Graph) begin(s Sighting, subject string, latest *attempt, labels int) *attempt {
	at := s.Event.Time.UnixMilli()
	a := &attempt{
		subject: strings.Clone(subject), unknown: s.Event.Account == "", at: at, youngest: g.windowOf(at),
		earlier: latest, refused: s.Refused, tainted: s.Tainted, explained: s.Allowed, expected: s.Expected, exempt: s.Event.Initiator == schemas.InitiatorOperator,
		// Room for both patterns, and for the usual six values if they come later.
		edges: make([]edge, 0, max(labels, 6)+2),
	}
	a.requester, g.subjects[a.subject] = requesterOf(a), a
	g.enqueue(a)
	g.count(a, +1)
	oldest := a
	for i := 0; i < maxAttempts && oldest != nil; i++ {
		oldest = oldest.earlier
	}
	if oldest != nil {
		g.evict(oldest)
	}
	g.effort = min(g.effort+effortPerRequest, maxEffort)
	return a
}

// merge adds what the sighting knows and the attempt does not, and reports
// whether there was any.
func (g *Graph) merge(a *attempt, s Sighting, labels []label) (grew bool) {
	known := a.known
	known.Device = cmp.Or(known.Device, s.Known.Device)
	known.Network = cmp.Or(known.Network, s.Known.Network)
	known.Agent = cmp.Or(known.Agent, s.Known.Agent)
	grew = known != a.known
	a.refused = a.refused && s.Refused
	for _, l := range labels {
		if len(a.edges) == cap(a.edges) || l.kind != kindLink && a.valueOf(l.kind) != nil {
			continue
		}
		if v := g.valueOf(l, l.key()); a.edgeTo(v) == nil {
			g.link(a, v)
			if grew = true; v.kind == kindSubnet {
				a.busy = g.busy(v)
			}
		}
	}
	if grew {
		g.countKind(a, -1)
		a.known = known
		a.requester = requesterOf(a)
		g.countKind(a, +1)
	}
	return grew
}

func abs(n int64) int64 { return max(n, -n) }
