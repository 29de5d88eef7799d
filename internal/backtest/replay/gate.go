package replay

import (
	"cmp"
	"time"

	"github.com/cespare/xxhash/v2"

	"github.com/resetguard/resetguard/internal/engine"
	"github.com/resetguard/resetguard/internal/records/learned"
	"github.com/resetguard/resetguard/internal/recovery/containment"
	"github.com/resetguard/resetguard/internal/recovery/policy"
	"github.com/resetguard/resetguard/internal/recovery/reset"
	"github.com/resetguard/resetguard/internal/requester/address"
	"github.com/resetguard/resetguard/schemas"
	"github.com/resetguard/resetguard/scoring"
)

// Decision is what the gate would have answered to one request.
type Decision struct {
	Event    string           `json:"event"`
	Time     time.Time        `json:"time"`
	Decision schemas.Decision `json:"decision"`
	Reasons  []string         `json:"reasons"`
}

// gate runs the live gate's policy in event time, with maps for its store. It
// changes nothing that the detector sees, which is the log as it was written.
type gate struct {
	policy *policy.Policy
	model  *scoring.Model
	// hubs are learned afresh each hour, as a live detector publishes them.
	hubs    learned.Hubs
	learned time.Time
	// asked is the latest request's account. The key that signs its token is taken for the gate's own.
	asked, keyID string

	store recent[[]byte]
	now   time.Time
}

func (g *gate) Get(key string) []byte { return g.store.get(key, g.now) }

func (g *gate) Set(key string, value []byte, keep time.Duration) {
	g.store.set(key, value, g.now, keep)
}

// obey takes in a command that stays in force.
func (g *gate) obey(c *schemas.Command) {
	switch c.Type {
	case schemas.SetProtectionLevel, schemas.RestrictSource, schemas.RestrictAccounts, schemas.Lift:
		_ = g.policy.Orders.Add(&containment.Order{Command: *c}) // a live gate with no room passes it over too
	default:
	}
}

func (g *gate) learn(from *engine.Correlator) {
	if now := from.Now(); now.Sub(g.learned).Abs() >= time.Hour {
		g.hubs, g.learned = from.Hubs(), now
		g.policy.Orders.Sweep(now, func(string) bool { return false })
	}
}

// decide answers a request as a first attempt, from a caller that says nothing of factors.
func (g *gate) decide(o *engine.Observation, profile *scoring.Profile) Decision {
	e := *o.Event // the score goes into it
	asker := e.DeviceHash
	if asker == "" {
		asker = address.Client(e.IP).String()
	}
	r := policy.Request{
		Event: &e, Key: accountKey(&e), Asker: xxhash.Sum64String(asker),
		Typed: cmp.Or(e.Identifier, e.EmailHash), TypedDomain: e.EmailDomain,
	}
	g.asked = e.Account
	g.policy.Assess(&r, policy.Knowledge{Profile: profile, Hubs: &g.hubs, Model: g.model, Signals: o.Signals, KeyID: g.keyID})
	var outcome policy.Outcome
	g.amend(&e, func(a *reset.Account) {
		if outcome = g.policy.Decide(g, a, &r); outcome.Reset != nil {
			outcome.Reset.ID = cmp.Or(outcome.Reset.ID, e.ID)
		}
	})
	return Decision{Event: e.ID, Time: e.Time, Decision: outcome.Decision, Reasons: append([]string{}, outcome.Reasons...)}
}

// follow takes in what became of a reset.
func (g *gate) follow(e *schemas.Event) {
	if e.Account == "" {
		return
	}
	switch e.Type {
	case schemas.TokenIssued:
		if e.Account == g.asked {
			g.asked, g.keyID = "", e.KeyID
		}
	case schemas.TokenConsumed, schemas.ResetCompleted, schemas.AccountPasswordChanged:
		g.amend(e, func(a *reset.Account) { a.Change(e.Time, false, string(e.Type)) })
	case schemas.ResetReported:
		g.amend(e, func(a *reset.Account) {
			g.policy.Report(policy.Scene{Account: a, ID: e.Account, Now: e.Time}, policy.Reported{Opened: e.Time})
		})
	default:
	}
}

// amend changes the record of the event's account, at the event's time.
func (g *gate) amend(e *schemas.Event, change func(*reset.Account)) {
	g.now = e.Time
	key := accountKey(e)
	a, _ := reset.Decode(g.Get(key)) // only Encode wrote it
	a.Prune(g.now)
	if change(a); len(a.Moves) > 0 || e.Type == schemas.ResetReported {
		g.Set(key, a.Encode(), g.policy.Keep(a, g.now))
	}
}

// accountKey takes a request that names nobody, as in an access log, to be for an account of its own.
// The policy's own keys start with a letter.
func accountKey(e *schemas.Event) string {
	switch {
	case e.Account != "":
		return "1" + e.Account
	case e.Identifier != "" || e.EmailHash != "":
		return "2" + cmp.Or(e.Identifier, e.EmailHash)
	}
	return "3" + e.ID
}
