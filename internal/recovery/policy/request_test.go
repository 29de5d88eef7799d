package policy

import (
	"fmt"
	"net/netip"
	"slices"
	"testing"
	"time"

	"github.com/resetguard/resetguard/schemas"
	"github.com/resetguard/resetguard/scoring"
)

func TestDecisionsByLevelAndTier(t *testing.T) {
	for level, want := range map[schemas.Level][4]schemas.Decision{
		schemas.LevelNormal:   {allow, allow, stepUp, review},
		schemas.LevelElevated: {allow, challenge, challenge, challenge},
		schemas.LevelHigh:     {stepUp, challenge, challenge, challenge},
		schemas.LevelLockdown: {stepUp, challenge, challenge, challenge},
	} {
		for i, tier := range tiers {
			w := newWorld(t).scores(tier)
			w.level(level, "")
			w.equal(IsTier(tier), true)
			w.equal(w.Expects(w.request(totp), func(string) bool { return false }), Issues(want[i]))
			w.equal(slices.Contains(w.ask(want[i], totp).Reasons, "level_"+string(level)), level != schemas.LevelNormal)
		}
	}
}

func TestStepUpNeedsAFactorOrAPerson(t *testing.T) {
	w := newWorld(t).scores(schemas.TierHigh)
	w.ask(stepUp)
	w.ask(stepUp, totp, proof(Captcha))
	w.ask(stepUp, totp, proof("email"))
	w.redeem(w.ask(allow, totp, proof("totp")).Reset, Visit{})
	w.equal(w.ask(review, func(r *Request) { r.Factors = []string{"email"} }).Reasons, "[no_second_factor]")
	w.held("no_factor", totp, from(2), func(r *Request) { r.Verifies = []string{Captcha} })
	w.scores(schemas.TierLow).level(schemas.LevelLockdown, "")
	w.held("no_factor", from(3))
}

func TestALevelReachesOnlyItsCohort(t *testing.T) {
	for cohort, want := range map[schemas.Cohort]schemas.Decision{
		"country:nz": stepUp, "domain:example.com": stepUp, "key:k1": stepUp, "country:FR": allow, "domain:example.org": allow, "key:k2": allow, "key:NZ": allow,
	} {
		w := newWorld(t)
		w.level(schemas.LevelHigh, cohort)
		w.ask(want)
	}
}

func TestStrangersCannotSpendTheOwnersMail(t *testing.T) {
	w := newWorld(t).capped()
	o := w.ask(deny)
	w.equal([]any{o.Reasons, o.RetryAfter, o.SourceLimited}, []any{"[account_limit]", day - time.Second, false})
	w.ask(deny, proof(Captcha))
	for _, lane := range []option{familiar, proof("totp")} {
		w.ask(allow, lane)
		w.ask(deny, lane)
	}
	w.held("appeal limit", appeal)
	w.wait(day)
	w.ask(allow)
}

func TestWhatIsTypedCountsApartForEachAccount(t *testing.T) {
	w := newWorld(t)
	w.Limits.Identifier = per(day, 1)
	typed := func(r *Request) { r.Typed = "0123" }
	w.ask(allow, typed, familiar)
	w.ask(allow, typed)
	w.equal(w.ask(deny, typed).Reasons, "[identifier_limit]")
	w.ask(allow, typed, familiar)
	w.ask(allow, typed, func(r *Request) { r.Key = "bob" })
	w.ask(allow, typed, func(r *Request) { r.Key, r.Event.Account = "nobody", "" })
	w.ask(deny, typed, func(r *Request) { r.Key, r.Event.Account = "no one", "" })
}

// admitted counts the requests, each for another account, that pass before one is challenged.
func (w *world) admitted(source func(n int) option) (n int) {
	for ; n < 50; n++ {
		r := w.request(source(n), func(r *Request) { r.Key = w.step() })
		if o := w.Decide(w.counts, &w.account, r); !Issues(o.Decision) {
			w.equal([]any{o.Decision, o.SourceLimited, o.RetryAfter > 0, len(o.Reasons) > 0}, []any{challenge, true, true, true})
			break
		}
	}
	return n
}

func TestLimitsOnSources(t *testing.T) {
	addresses := func(form string) func(int) option { return func(n int) option { return at(fmt.Sprintf(form, n+1)) } }
	subnet, network := addresses("203.0.113.%d"), netip.MustParsePrefix("203.0.113.0/24")
	for name, c := range map[string]struct {
		source func(int) option
		set    func(*world)
		want   int
	}{
		"a /24":    {subnet, nil, 8},
		"a /64":    {addresses("2001:db8::%x"), nil, 8},
		"a /48":    {addresses("2001:db8:0:%x::1"), nil, 12},
		"everyone": {addresses("203.0.%d.1"), nil, 20},
		"a device": {func(int) option { return func(r *Request) { r.Event.DeviceHash = "ff01" } }, nil, 3},
		"elevated": {subnet, func(w *world) { w.level(schemas.LevelElevated, "") }, 4},
		"high":     {subnet, func(w *world) { w.level(schemas.LevelHigh, "") }, 2},
		"listed":   {subnet, func(w *world) { w.known.Signals = scoring.BadReputation }, 2},
		"a hub":    {subnet, func(w *world) { w.known.Hubs.Networks = map[netip.Prefix]float64{network: 2} }, 14},
		"allowed":  {subnet, func(w *world) { w.Limits.Allowlist = []netip.Prefix{network}; w.restrictSource(deny) }, 50},
	} {
		t.Run(name, func(t *testing.T) {
			w := newWorld(t)
			w.Limits = Limits{Network: per(time.Hour, 8), WideNetwork: per(time.Hour, 12), Device: per(time.Hour, 3), Global: per(time.Hour, 20)}
			if c.set != nil {
				c.set(w)
			}
			w.equal(w.admitted(c.source), c.want)
		})
	}
}

func TestNeitherARepeatNorARefusalIsChargedToTheSource(t *testing.T) {
	w := newWorld(t)
	w.Limits = Limits{Account: per(day, 99), Network: per(time.Hour, 2)}
	for _, asker := range []uint64{1, 1, 1, 2, 2} {
		w.ask(allow, from(asker))
	}
	w.wait(30 * time.Minute)
	w.ask(challenge, from(2))
	w.ask(challenge, from(3))
	w.wait(30 * time.Minute)
	w.ask(allow, from(4))
	w.Limits.Account = nil // so nothing else bounds the repeats
	w.ask(allow, from(4))
	w.ask(challenge, from(4))
}

func TestARestrictedSource(t *testing.T) {
	w := newWorld(t)
	w.Limits.Appeal = per(time.Hour, 1)
	w.held("appeal", appeal, from(9))
	w.restrictSource(challenge)
	w.equal(w.ask(challenge).Reasons, "[restricted_source]")
	w.equal(w.ask(allow, proof(Captcha)).Reasons, "[]")
	w.held("appeal challenge", appeal)
	w.equal(w.ask(challenge, appeal, from(2)).Reasons, "[restricted_source appeal_limit]")
	w.restrictSource(deny)
	o := w.ask(deny, appeal, proof("totp"))
	w.equal([]any{o.Reasons, o.SourceLimited}, "[[restricted_source] true]")
}

func TestARestrictionOfTheAccountsOwnDomainDoesNotShow(t *testing.T) {
	w := newWorld(t)
	w.order(schemas.Command{Type: schemas.RestrictSource, Domain: "example.com", Treatment: challenge, Finding: "f1"})
	o := w.ask(challenge)
	w.equal([]any{o.Reasons, o.SourceLimited}, "[[campaign_member restricted_source] false]")
	w.equal(w.ask(challenge, func(r *Request) { r.TypedDomain = "example.com" }).SourceLimited, true)
}

func TestACallerWithNoCaptcha(t *testing.T) {
	w := newWorld(t).capped()
	o := w.ask(stepUp, makeDo, totp)
	w.equal(o.Reasons, "[account_limit]")
	w.owes(o.Reset, Visit{}, ByFactor, ByAppeal)
	w.ask(deny, makeDo, totp)
	w.held("limit", makeDo, totp, from(2))

	w = newWorld(t)
	w.Limits.Appeal = per(time.Hour, 2)
	w.restrictSource(challenge)
	w.ask(stepUp, makeDo, totp)
	w.held("challenge", makeDo, noFactor, from(2))
	w.ask(challenge, makeDo, totp, from(3))

	newWorld(t).capped().held("limit", makeDo, noFactor)
}

func TestAnOperatorMeetsOnlyTheirOwnLimitAndTheAccountsRestrictions(t *testing.T) {
	w := newWorld(t).capped().scores(schemas.TierCritical)
	w.Limits.Operator = per(time.Hour, 2)
	w.restrictSource(deny)
	w.level(schemas.LevelHigh, "country:NZ")
	w.ask(allow, operator)
	id := w.restrict(schemas.MeasureReview)
	w.held("restricted", operator, totp, from(2))
	w.lift(id)
	w.restrict(schemas.MeasureStepUp)
	w.ask(stepUp, operator)
	w.equal(w.ask(deny, operator, appeal, makeDo).Reasons, "[restricted_account operator_limit]")
}

func TestShadowEnforcesLimitsAndObserveNothing(t *testing.T) {
	for mode, pastTheLimit := range map[Mode]schemas.Decision{Shadow: deny, Observe: allow} {
		w := newWorld(t)
		w.Mode = mode
		w.equal(w.capped().ask(pastTheLimit).Would, deny)
		w.equal(w.Expects(w.request(), func(string) bool { return true }), mode == Observe)
		w.restrict(schemas.MeasureReview)
		w.restrict(schemas.MeasureBlockPasswordChange)
		w.restrictSource(deny)
		o := w.ask(allow, proof("totp"))
		w.equal([]any{o.Would, o.Reasons, w.Blocked(w.scene())}, "[deny [restricted_account shadow:restricted_source] false]")
		w.owes(o.Reset, Visit{})
	}
}

func TestATokenIsExpectedUnlessACountIsFull(t *testing.T) {
	w := newWorld(t)
	w.Limits = Limits{Identifier: per(day, 1), Global: per(day, 1)}
	expects := func(full string, options ...option) bool {
		return w.Expects(w.request(append(options, func(r *Request) { r.Typed = "41" })...), func(key string) bool { return key[:1] == full })
	}
	w.equal([]bool{expects(""), expects("a"), expects("i"), expects("g")}, "[true false false false]")
	w.equal([]bool{expects("i", proof(Captcha)), expects("g", proof(Captcha))}, "[false true]")
}
