package engine

import (
	"net/netip"
	"slices"
	"time"

	"github.com/resetguard/resetguard/actions"
	"github.com/resetguard/resetguard/graph"
	"github.com/resetguard/resetguard/internal/engine/health"
	"github.com/resetguard/resetguard/internal/engine/keywatch"
	"github.com/resetguard/resetguard/internal/infra/config"
	"github.com/resetguard/resetguard/internal/records/learned"
	"github.com/resetguard/resetguard/internal/requester/address"
	"github.com/resetguard/resetguard/schemas"
	"github.com/resetguard/resetguard/scoring"
	"github.com/resetguard/resetguard/spike"
)

const (
	// Revision rises whenever the same events and settings would give other outputs.
	Revision = 2

	// MaxLateness is how far behind the stream an event may be and still count.
	MaxLateness = 24 * time.Hour
	// Horizon is how long after the last event a timer may still be due.
	Horizon = 11 * time.Minute
	// gatherFor is the event time over which news is gathered into one finding,
	// unless the driver flushes sooner. It keeps a flood from causing a signed
	// command for every request.
	gatherFor = time.Second
	// gatherMost bounds the observations gathered when time stands still.
	gatherMost = 5000

	// reasonRestricted is how the gate marks a request that only a restriction refused.
	reasonRestricted = "restricted_source"
)

// Output is a finding or a command, in the order in which they are published.
type Output struct {
	Finding *schemas.Finding
	Command *schemas.Command
}

// Correlator is the second stage. It is not safe for concurrent use.
type Correlator struct {
	// Scored, if set, sees each account's first request and its signals.
	Scored func(*schemas.Event, scoring.Signals)

	graph    *graph.Graph
	spikes   *spike.Detector
	keys     *keywatch.Watch
	planner  *actions.Planner
	risks    risks
	health   *health.Watch
	trusted  []netip.Prefix
	standing standing
	shadow   bool
	// blank makes another with the same settings.
	blank func() *Correlator

	backfill backfill
	// aside is the state from before the leap in doubt.
	doubt Doubt
	aside []byte
	// had is how far the stream had got when it was rewound.
	had time.Time

	now      time.Time
	gathered int
	since    time.Time
	outputs  []Output
	hours    []spike.Hour
}

// NewCorrelator returns a correlator with no history.
func NewCorrelator(s Settings, model *scoring.Model, shadow bool) (*Correlator, error) {
	zone, err := s.Location()
	if err != nil {
		return nil, err
	}
	planner, err := actions.NewPlanner(actions.Options{Playbooks: s.Playbooks, Shadow: shadow, AccountsPerHour: s.AccountsPerHour})
	if err != nil {
		return nil, config.Invalidf("playbooks", "%w", err)
	}
	c := &Correlator{
		graph: graph.New(s.GraphCapacity), spikes: spike.New(spike.Options{Zone: zone}), keys: keywatch.New(s.TokenKeys, s.RetiredKeys),
		planner: planner, health: &health.Watch{}, risks: risks{model: model}, shadow: shadow,
	}
	c.blank = func() *Correlator {
		other, _ := NewCorrelator(s, model, shadow) // these settings have passed once
		return other
	}
	for _, text := range s.AllowNetworks {
		network, err := address.ParseNetwork(text)
		if err != nil {
			return nil, config.Invalidf("allow-networks", "%q is %w", text, err)
		}
		c.trusted = append(c.trusted, network)
	}
	return c, nil
}

// Apply takes in one observation. It reports false for one too late for detection.
func (c *Correlator) Apply(o *Observation) (counted bool) {
	e := o.Event
	if !e.Time.After(c.had) && c.now.Sub(c.had) < backfillFrom { // it counted the first time
		return true
	}
	if c.backfill.add(e, c.now); c.now.Sub(e.Time) >= MaxLateness {
		return false
	}
	c.Tick(e.Time)
	c.reach(e.Time)
	if c.backfill.seed(c.spikes, c.now); c.doubt.Lapse(c.now) {
		c.aside = nil
	}
	c.health.Observe(e, c.spikes.Hour().Baseline)
	switch e.Type {
	case schemas.ResetRequested:
		c.keys.Request(e)
		c.sight(o, false)
	case schemas.TokenIssued:
		suspect, stray := c.keys.Issue(e)
		if stray && !suspect { // nobody asked, so it says nothing about who is asking
			break
		}
		expected, _ := c.standing.expects(e)
		if explained := c.sight(o, suspect); !explained && !stray && !expected {
			c.spikes.AddToken(e.Time, e.KeyID)
		}
	case schemas.TokenConsumed, schemas.ResetCompleted:
		c.keys.Consume(e)
		if contained := c.graph.Redeem(c.health.Sound(e, o.Known)); !contained {
			c.risks.score(e, o.Signals, c.now)
		}
	case schemas.TokenRejected, schemas.AccountPasswordChanged:
		if e.Initiator != schemas.InitiatorOperator {
			c.graph.Redeem(e, o.Known)
		}
	case schemas.ResetReported:
		c.graph.Report(e)
		c.risks.reported(e, c.now)
	default:
	}
	return true
}

// Tick says that the stream has reached a time without an event, and fires the
// timers due by then. Each fires at its own time, just as it would have when the
// next event came, so ticks change when outputs appear but not what they are.
func (c *Correlator) Tick(now time.Time) {
	for due, ok := c.graph.Due(); ok && !due.After(now); due, ok = c.graph.Due() {
		c.reach(due)
		c.graph.Advance(due)
	}
}

// reach moves the clock for one more piece of news, after flushing what has been gathered long enough.
func (c *Correlator) reach(at time.Time) {
	if c.gathered > 0 && at.Sub(c.since) >= gatherFor || c.gathered >= gatherMost {
		c.flush()
	}
	if at.After(c.now) {
		c.now = at
	}
	if c.gathered++; c.gathered == 1 {
		c.since = c.now
	}
}

// sight passes a request or token to the graph and, if the graph does not
// explain it, on to the spike test and the score.
func (c *Correlator) sight(o *Observation, suspectKey bool) (explained bool) {
	e, known := c.health.Sound(o.Event, o.Known)
	expected, ofDomain := c.standing.expects(o.Event)
	if ofDomain { // that they share it was announced, and so is no evidence
		bare := *e
		bare.EmailDomain, e = "", &bare
	}
	outcome := c.graph.Add(graph.Sighting{
		Event: e, Known: known, SuspectKey: suspectKey, Tainted: c.spikes.Attacked(), Unheard: c.health.Deaf(), Expected: expected,
		Allowed: c.standing.trusts(o.Event) || slices.ContainsFunc(c.trusted, func(network netip.Prefix) bool { return network.Contains(o.Event.IP) }),
		Refused: e.Decision != "" && e.Type == schemas.ResetRequested && slices.Contains(e.Reasons, reasonRestricted),
	})
	if !outcome.First {
		return outcome.Contained || outcome.Exempt
	}
	signals := o.Signals
	if outcome.UnseenDomain {
		signals |= scoring.UnseenDomain
	}
	if c.Scored != nil && e.Account != "" {
		c.Scored(o.Event, signals)
	}
	if outcome.Contained {
		return true
	}
	sample := spike.Sample{Time: e.Time, Count: 1, Country: e.Geo.Country, Domain: o.Event.EmailDomain, Expected: expected}
	if o.Known.Device == scoring.Known || o.Known.Network == scoring.Known {
		sample.Familiar = 1
	}
	c.spikes.Add(sample)
	c.hours = TrackHour(c.hours, c.spikes.Hour())
	c.risks.score(o.Event, signals, c.now)
	return false
}

// Obey takes in an operator's command. Those that do not concern detection change nothing.
func (c *Correlator) Obey(command *schemas.Command) {
	c.flush()
	c.standing.obey(command, c.now)
	switch command.Type {
	case Leapt:
		c.leap(command.From, command.Time)
		return
	case Rewound:
		c.had = c.now
		return
	case schemas.RevokeKey:
		c.keys.Retire(command.KeyID, command.Time)
	case schemas.SeedBaseline:
		c.spikes.Seed(command.From, command.Counts)
	case schemas.ForgetAccounts:
		for _, account := range command.Accounts {
			c.graph.Forget(account)
		}
	case schemas.Lift:
		if command.Finding != "" { // a lift that names its finding calls it a false positive
			c.graph.Release(command.Finding)
		}
	default:
		return
	}
	// What a person has decided must hold if the state set aside comes back.
	if other := c.setAside(); other != nil {
		other.Obey(command)
		other.flush()
		c.aside = other.saved()
	}
}

// Ready returns the outputs that are complete, without cutting short what is being gathered.
func (c *Correlator) Ready() []Output {
	outputs := c.outputs
	c.outputs = nil
	return outputs
}

// Flush returns all outputs so far.
func (c *Correlator) Flush() []Output {
	c.flush()
	return c.Ready()
}

func (c *Correlator) flush() {
	c.gathered = 0
	campaigns, thefts := c.graph.Flush()
	c.risks.stolen(thefts, c.now)
	for _, findings := range [...][]schemas.Finding{campaigns, c.keys.Flush(), c.spikes.Flush(), c.risks.flush(), c.health.Flush()} {
		for _, f := range findings {
			c.publish(f)
		}
	}
}

// publish cuts a finding into records of bounded size, and plans the commands of each.
func (c *Correlator) publish(f schemas.Finding) {
	if kind, key := f.Cohort.Split(); kind == schemas.CohortKey && f.Action != schemas.ActionObserve {
		f.Type, f.KeyID, f.Action = schemas.FindingKeyAnomaly, key, schemas.ActionReview
		f.Summary = "One key is signing a flood of tokens: " + f.Summary
	}
	if f.Action == schemas.ActionContain && f.Type != schemas.FindingSpike {
		c.spikes.Explain()
	}
	for more := true; more; more = len(f.Accounts)+len(f.JTIs)+len(f.Sources)+len(f.Edges) > 0 {
		part := f
		part.Accounts, f.Accounts = take(f.Accounts)
		part.JTIs, f.JTIs = take(f.JTIs)
		part.Sources, f.Sources = take(f.Sources)
		part.Edges, f.Edges = take(f.Edges)
		c.emit(&part)
		commands, excess := c.planner.Plan(&part)
		for i := range commands {
			c.outputs = append(c.outputs, Output{Command: &commands[i]})
		}
		if excess != nil {
			c.emit(excess)
		}
	}
}

func (c *Correlator) emit(f *schemas.Finding) {
	if f.Shadow = c.shadow; f.Accounts == nil {
		f.Accounts = []string{}
	}
	if f.Evidence == nil {
		f.Evidence = []schemas.Evidence{}
	}
	c.outputs = append(c.outputs, Output{Finding: f})
}

// take cuts off as many items as keep a record under Kafka's default size limit,
// even if each is as long as ingest allows and every byte needs escaping.
func take[T any](items []T) (head, rest []T) {
	n := min(len(items), 200)
	return items[:n], items[n:]
}

// Now is the latest event time.
func (c *Correlator) Now() time.Time { return c.now }

// Hour is the current hour's count and baseline.
func (c *Correlator) Hour() spike.Hour { return c.spikes.Hour() }

// Hours returns the hours whose counts have changed since the last call.
func (c *Correlator) Hours() []spike.Hour {
	hours := c.hours
	c.hours = nil
	return hours
}

// TrackHour adds the latest state of an hour to a list of hours.
func TrackHour(hours []spike.Hour, current spike.Hour) []spike.Hour {
	if n := len(hours); n > 0 && hours[n-1].Start.Equal(current.Start) {
		hours[n-1] = current
	} else if current.Count > 0 {
		hours = append(hours, current)
	}
	return hours
}

// Attempts is the size of the graph.
func (c *Correlator) Attempts() int { return c.graph.Len() }

// Hubs returns what gates should know of history.
func (c *Correlator) Hubs() learned.Hubs {
	hubs := learned.Hubs{Networks: map[netip.Prefix]float64{}, Devices: map[string]float64{}}
	for _, hub := range c.graph.Hubs() {
		if hub.Kind == schemas.KindDevice {
			hubs.Devices[hub.Value] = hub.Hourly
		} else if network, err := address.ParseNetwork(hub.Value); err == nil {
			hubs.Networks[network] = hub.Hourly
		}
	}
	for _, domain := range c.graph.Domains() {
		hubs.AddDomain(domain)
	}
	return hubs
}
