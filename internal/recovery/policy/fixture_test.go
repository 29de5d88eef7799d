package policy

import (
	"fmt"
	"net/netip"
	"testing"
	"time"

	"github.com/resetguard/resetguard/internal/records/learned"
	"github.com/resetguard/resetguard/internal/recovery/containment"
	"github.com/resetguard/resetguard/internal/recovery/limit"
	"github.com/resetguard/resetguard/internal/recovery/reset"
	"github.com/resetguard/resetguard/schemas"
	"github.com/resetguard/resetguard/scoring"
)

const (
	allow, stepUp, review = schemas.DecisionAllow, schemas.DecisionStepUp, schemas.DecisionReview
	challenge, deny       = schemas.DecisionChallenge, schemas.DecisionDeny

	day = 24 * time.Hour
)

type counts map[string][]byte

func (c counts) Get(key string) []byte                         { return c[key] }
func (c counts) Set(key string, value []byte, _ time.Duration) { c[key] = value }

// world is one account, and a caller that treats the policy as the gate does. Each step takes a second.
type world struct {
	*Policy
	t       *testing.T
	now     time.Time
	account reset.Account
	counts  counts
	known   Knowledge
	serial  int
}

func per(window time.Duration, most int) limit.Rules { return limit.Rules{{Max: most, Window: window}} }

// newWorld has no limits, and scores every request low.
func newWorld(t *testing.T) *world {
	w := &world{t: t, now: time.Unix(1_800_000_000, 0), counts: counts{}, known: Knowledge{Profile: &scoring.Profile{}, Hubs: &learned.Hubs{}, KeyID: "k1"}}
	w.Policy = &Policy{Orders: containment.New(time.Minute), TokenLifetime: 10 * time.Minute, HoldLifetime: 3 * day, ReportStepUp: 3 * day, ReportLifetime: 30 * day}
	return w.scores(schemas.TierLow)
}

func (w *world) scores(tier schemas.Tier) *world {
	bias := map[schemas.Tier]float64{schemas.TierLow: -20, schemas.TierMedium: -1, schemas.TierHigh: 1, schemas.TierCritical: 20}[tier]
	var err error
	w.known.Model, err = scoring.NewModel(map[string]float64{"bias": bias}, nil)
	w.equal(err, nil)
	return w
}

// capped allows one mail a day, and lets a stranger have it.
func (w *world) capped() *world {
	w.Limits.Account = per(day, 1)
	w.ask(allow, from(99))
	return w
}

func (w *world) equal(got, want any) {
	w.t.Helper()
	if fmt.Sprint(got) != fmt.Sprint(want) {
		w.t.Fatalf("got %v, want %v", got, want)
	}
}

func (w *world) wait(d time.Duration) { w.now = w.now.Add(d) }

func (w *world) step() string {
	w.wait(time.Second)
	w.serial++
	return fmt.Sprint("id", w.serial)
}

func (w *world) scene() Scene {
	return Scene{Account: &w.account, ID: "ada", Now: w.now, Cohorts: Cohorts{KeyID: "k1"}}
}

type option func(*Request)

func totp(r *Request)     { r.Factors = []string{"totp"} }
func noFactor(r *Request) { r.Factors = []string{} }
func appeal(r *Request)   { r.Appeal = true }
func operator(r *Request) { r.Event.Initiator = schemas.InitiatorOperator }
func familiar(r *Request) { r.Event.DeviceKnown = new(true) }
func makeDo(r *Request)   { r.Verifies = []string{"totp"} }

func from(asker uint64) option     { return func(r *Request) { r.Asker = asker } }
func at(ip string) option          { return func(r *Request) { r.Event.IP = netip.MustParseAddr(ip) } }
func proof(kind string) option     { return func(r *Request) { r.Proof = kind } }
func mailbox(n uint64) option      { return func(r *Request) { r.Mailbox, r.Mark = n, n } }
func naming(h *reset.Reset) option { return func(r *Request) { r.Review = h.ID } }
func link(t *reset.Reset) option   { return func(r *Request) { r.Continues = t.ID } }

func takeBack(of *reset.Reset, changed bool) option {
	return func(r *Request) {
		r.Mailbox, r.Mark, r.TakeBack = of.Mark, of.Mark, &Reported{JTI: of.ID, Opened: of.Opened, Mark: of.Mark, Changed: changed}
	}
}

func (w *world) request(options ...option) *Request {
	r := &Request{Key: "ada", Asker: 1, Mailbox: 1, Mark: 1, Event: &schemas.Event{
		Type: schemas.ResetRequested, Time: w.now, Account: "ada", EmailDomain: "example.com", IP: netip.MustParseAddr("203.0.113.7"), Geo: schemas.Geo{Country: "NZ"},
	}}
	for _, set := range options {
		set(r)
	}
	w.Assess(r, w.known)
	return r
}

func (w *world) ask(want schemas.Decision, options ...option) Outcome {
	w.t.Helper()
	id := w.step()
	w.account.Prune(w.now)
	o := w.Decide(w.counts, &w.account, w.request(options...))
	if o.Decision != want || (o.Reset != nil) != (Issues(want) || want == review) {
		w.t.Fatalf("got %+v, want %s", o, want)
	}
	if o.Reset != nil && o.Reset.ID == "" {
		o.Reset.ID = id
	}
	return o
}

func (w *world) held(causes string, options ...option) *reset.Reset {
	w.t.Helper()
	o := w.ask(review, options...)
	w.equal(o.Hold.Causes, "["+causes+"]")
	return o.Reset
}

func (w *world) stands(r *reset.Reset, want reset.Stage) {
	w.t.Helper()
	w.equal(w.Stage(w.scene(), r), want)
}

func (w *world) owes(r *reset.Reset, v Visit, ways ...Way) {
	w.t.Helper()
	w.equal(w.Owed(w.scene(), r, v), ways)
}

func (w *world) redeem(r *reset.Reset, v Visit, ways ...Way) *reset.Reset {
	w.t.Helper()
	w.step()
	w.equal(w.Stage(w.scene(), r).Live(), true)
	w.equal(w.Redeem(w.scene(), r, v), ways)
	return r
}

func (w *world) report(r *reset.Reset) {
	w.step()
	w.Report(w.scene(), Reported{JTI: r.ID, Opened: r.Opened, Mark: r.Mark})
}

func (w *world) order(c schemas.Command) string {
	c.ID = w.step()
	c.Time, c.ExpiresAt = w.now, w.now.Add(7*day)
	w.equal(w.Orders.Add(&containment.Order{Command: c}), nil)
	return c.ID
}

func (w *world) lift(id string) { w.order(schemas.Command{Type: schemas.Lift, Command: id}) }

func (w *world) approve(h *reset.Reset) string {
	return w.order(schemas.Command{Type: schemas.ApproveReset, Review: h.ID})
}

func (w *world) waive(h *reset.Reset) {
	w.order(schemas.Command{Type: schemas.ApproveReset, Review: h.ID, WaiveFactor: true})
}

func (w *world) deny(h *reset.Reset) string {
	return w.order(schemas.Command{Type: schemas.DenyReset, Review: h.ID})
}

func (w *world) level(l schemas.Level, cohort schemas.Cohort) string {
	return w.order(schemas.Command{Type: schemas.SetProtectionLevel, Level: l, Cohort: cohort})
}

func (w *world) restrict(m schemas.Measure) string {
	return w.order(schemas.Command{Type: schemas.RestrictAccounts, Accounts: []string{"ada"}, Measures: []schemas.Measure{m}})
}

func (w *world) restrictSource(treatment schemas.Decision) {
	w.order(schemas.Command{Type: schemas.RestrictSource, Network: netip.MustParsePrefix("203.0.113.0/24"), Treatment: treatment})
}
