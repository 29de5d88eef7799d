// Package policy is the gate's judgement: what a request gets, what a reset still
// owes, and what a report undoes. It is pure. The caller brings the time, the
// commands in force, the account's record and the counts, and stores what changes.
//
// A request is assessed from what is known of it (assess.go), held against its
// allowances (allowance.go) and its account's other resets (holds.go), weighed
// (weigh.go), decided (decide.go) and recorded (request.go). The rest of its
// life is in redeem.go and report.go.
package policy

import (
	"net/netip"
	"slices"
	"time"

	"github.com/resetguard/resetguard/internal/recovery/containment"
	"github.com/resetguard/resetguard/internal/recovery/limit"
	"github.com/resetguard/resetguard/internal/recovery/reset"
	"github.com/resetguard/resetguard/schemas"
)

// Mode is how much of the policy is enforced.
type Mode int

// The modes.
const (
	Enforce Mode = iota
	// Shadow enforces limits, binding and verdicts, and neither score nor containment.
	Shadow
	// Observe enforces nothing.
	Observe
)

// Policy holds no state of its own, and is safe for concurrent use.
type Policy struct {
	Mode   Mode
	Limits Limits
	Orders *containment.Set

	TokenLifetime, HoldLifetime time.Duration
	// ReportStepUp is how long step-up follows a report, and ReportLifetime how long a reset can be reported.
	ReportStepUp, ReportLifetime time.Duration
}

// Limits are the allowances. The settings of the same names describe them.
type Limits struct {
	Account, Identifier, Network, WideNetwork, Device, Global, Appeal, Operator limit.Rules
	Allowlist                                                                   []netip.Prefix
}

// Keep is how long an account's record must be stored.
func (p *Policy) Keep(a *reset.Account, now time.Time) time.Duration {
	keep := max(p.Limits.Account.Horizon(), a.StepUpUntil.Sub(now), a.Dispute.Until.Sub(now), a.Redeemed.Add(p.ReportLifetime+GrantLifetime).Sub(now))
	for _, r := range a.Resets {
		keep = max(keep, r.Forgotten().Sub(now))
	}
	return keep
}

// Captcha is the one kind of proof that is no second factor, and Identity the one that cannot be tried twice.
const (
	Captcha  = "captcha"
	Identity = "identity"
)

// secondFactors are the kinds of factor that count. E-mail is not among them:
// it is what the reset itself relies on.
var secondFactors = []string{"totp", "webauthn", "passkey", "push", "sms", "voice", "recovery_code", "hardware_token", Identity}

// IsFactor reports whether a kind of proof is a second factor.
func IsFactor(kind string) bool { return slices.Contains(secondFactors, kind) }

var tiers = []schemas.Tier{schemas.TierLow, schemas.TierMedium, schemas.TierHigh, schemas.TierCritical}

// IsTier reports whether t is one of the tiers.
func IsTier(t schemas.Tier) bool { return slices.Contains(tiers, t) }

var (
	causeAppeal       = reset.CausesOf(schemas.CauseAppeal)
	causeLimit        = reset.CausesOf(schemas.CauseLimit)
	causeChallenge    = reset.CausesOf(schemas.CauseChallenge)
	causeRisk         = reset.CausesOf(schemas.CauseRisk)
	causeRestricted   = reset.CausesOf(schemas.CauseRestricted)
	causeNoFactor     = reset.CausesOf(schemas.CauseNoFactor)
	causeFactorLost   = reset.CausesOf(schemas.CauseFactorLost)
	causeFactorFailed = reset.CausesOf(schemas.CauseFactorFailed)
	causeTakeBack     = reset.CausesOf(schemas.CauseTakeBack)
	causeAltered      = reset.CausesOf(schemas.CauseAltered)
	causeDeniedBefore = reset.CausesOf(schemas.CauseDeniedBefore)

	// needPerson are the causes that an approval must name to waive. A limit or a
	// challenge is not among them, or strangers could bring one about and undo it.
	needPerson = causeRisk | causeRestricted | causeNoFactor | causeTakeBack | causeAltered
	// unstated is what a hold or an approved token from release 1 is taken to have had.
	unstated = causeRisk | causeRestricted | causeNoFactor
)

// when returns the causes if on is set, and none otherwise.
func when(on bool, c reset.Causes) reset.Causes {
	if on {
		return c
	}
	return 0
}
