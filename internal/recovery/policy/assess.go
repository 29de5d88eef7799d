package policy

import (
	"net/netip"
	"slices"
	"strings"
	"time"

	"github.com/resetguard/resetguard/internal/records/learned"
	"github.com/resetguard/resetguard/internal/recovery/reset"
	"github.com/resetguard/resetguard/schemas"
	"github.com/resetguard/resetguard/scoring"
)

// Knowledge is what has been learned of a request's account and its world.
type Knowledge struct {
	Profile *scoring.Profile
	Hubs    *learned.Hubs
	Model   *scoring.Model
	// Signals are those from reference data.
	Signals scoring.Signals
	// KeyID is the key that signs tokens.
	KeyID string
}

// friction is what score and containment ask of a request, limits aside.
type friction struct {
	// restriction is the treatment of the source or of the account's mail domain.
	restriction schemas.Decision
	// challenge is for the score, at a raised level.
	challenge, stepUp bool
	causes            reset.Causes
	level             schemas.Level

	// These depend on nothing but what the visitor sent, and so may show on a page.
	sourceRestriction schemas.Decision
	sourceLevel       schemas.Level
}

// Assess scores a request, putting the score in its event, and holds it against
// the commands in force. It needs neither the account's record nor any count.
func (p *Policy) Assess(r *Request, k Knowledge) {
	e := r.Event
	r.cohorts = Cohorts{Country: e.Geo.Country, Domain: e.EmailDomain, KeyID: k.KeyID, Profile: k.Profile}
	if e.Initiator == schemas.InitiatorOperator {
		e.Tier, r.reasons, r.cohorts.Country = schemas.TierLow, []string{}, "" // the asker is not the owner
		r.allowances = appendAllowance(nil, allowance{reason: reasonOperatorLimit, key: operatorKey, rules: p.Limits.Operator, ofMail: true})
	} else {
		p.assessVisitor(r, k)
	}
	f := &r.friction
	if f.level = p.Level(e.Time, r.cohorts); f.level != schemas.LevelNormal {
		r.reasons = append(r.reasons, reasonLevelPrefix+string(f.level))
		f.challenge, f.stepUp = e.Tier != schemas.TierLow, f.stepUp || f.level != schemas.LevelElevated
	}
	if stepUp, review := p.measures(e.Time, e.Account); stepUp {
		f.stepUp, f.causes = true, f.causes|when(review, causeRestricted)
		r.reasons = append(r.reasons, reasonRestrictedAccount)
	}
}

func (p *Policy) assessVisitor(r *Request, k Knowledge) {
	e, f := r.Event, &r.friction
	signals := k.Profile.Signals(e) | k.Signals
	if k.Hubs.UnseenDomain(e.EmailDomain) {
		signals |= scoring.UnseenDomain
	}
	allowlisted := slices.ContainsFunc(p.Limits.Allowlist, func(n netip.Prefix) bool { return n.Contains(e.IP) })
	if !allowlisted {
		var campaign bool
		f.sourceRestriction, campaign = p.Orders.Source(e.Time, e.IP, e.DeviceHash, r.TypedDomain)
		if f.restriction = f.sourceRestriction; e.EmailDomain != r.TypedDomain {
			f.restriction, campaign = p.Orders.Source(e.Time, e.IP, e.DeviceHash, r.TypedDomain, e.EmailDomain)
		}
		if campaign {
			signals |= scoring.CampaignMember
		}
	}
	score := k.Model.Score(e, signals)
	e.RiskScore, e.Tier, r.reasons = score.Value, score.Tier, score.Names()
	f.stepUp = score.Tier == schemas.TierHigh || score.Tier == schemas.TierCritical
	f.causes = when(score.Tier == schemas.TierCritical, causeRisk)
	f.sourceLevel = p.Level(e.Time, Cohorts{Country: e.Geo.Country, Domain: r.TypedDomain, KeyID: k.KeyID})
	r.familiar = signals&scoring.KnownDevice != 0
	r.allowances = p.allowancesOf(r, k, allowlisted || p.Orders.Trusted(e.Time, e.IP, e.DeviceHash, r.TypedDomain))
}

// measures reports what the restrictions on an account ask of a reset. Review implies step-up.
func (p *Policy) measures(now time.Time, account string) (stepUp, review bool) {
	measures := p.Orders.Measures(now, account)
	review = slices.Contains(measures, schemas.MeasureReview)
	return review || slices.Contains(measures, schemas.MeasureStepUp), review
}

// Cohorts are the parts of the traffic that a reset belongs to.
type Cohorts struct {
	Country, Domain, KeyID string
	// Profile, if set, adds the account's own.
	Profile *scoring.Profile
}

func (c Cohorts) include(cohort schemas.Cohort) bool {
	kind, value := cohort.Split()
	return kind == schemas.CohortKey && value == c.KeyID ||
		kind == schemas.CohortCountry && strings.EqualFold(value, c.Country) ||
		kind == schemas.CohortDomain && strings.EqualFold(value, c.Domain) ||
		c.Profile != nil && c.Profile.InCohort(cohort)
}

// Level is the highest that is ordered for any of the cohorts.
func (p *Policy) Level(now time.Time, c Cohorts) schemas.Level { return p.Orders.Level(now, c.include) }
