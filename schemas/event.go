package schemas

import (
	"net/netip"
	"time"
)

// EventType says what happened.
type EventType string

// The canonical event types.
const (
	ResetRequested          EventType = "reset.requested"
	ResetCompleted          EventType = "reset.completed"
	ResetFailed             EventType = "reset.failed"
	ResetReported           EventType = "reset.reported"
	TokenIssued             EventType = "token.issued"
	TokenConsumed           EventType = "token.consumed"
	TokenRejected           EventType = "token.rejected"
	TokenRevoked            EventType = "token.revoked"
	LoginSucceeded          EventType = "login.succeeded"
	LoginFailed             EventType = "login.failed"
	AccountCreated          EventType = "account.created"
	AccountPasswordChanged  EventType = "account.password_changed"
	AccountEmailChanged     EventType = "account.email_changed"
	AccountMFAChanged       EventType = "account.mfa_changed"
	AccountPrivilegeChanged EventType = "account.privilege_changed"
)

// EventTypes lists every event type. New types are appended, so an index is stable.
func EventTypes() []EventType {
	return []EventType{
		ResetRequested, ResetCompleted, ResetFailed, ResetReported,
		TokenIssued, TokenConsumed, TokenRejected, TokenRevoked,
		LoginSucceeded, LoginFailed,
		AccountCreated, AccountPasswordChanged, AccountEmailChanged, AccountMFAChanged, AccountPrivilegeChanged,
	}
}

// Event is a canonical event after normalising: raw e-mail addresses, device
// fingerprints and typed identifiers have been replaced by keyed hashes.
// Only ID, Type and Time are always set.
type Event struct {
	ID   string    `json:"id"`
	Type EventType `json:"type"`
	Time time.Time `json:"time"`

	// Account is the platform's opaque id, compared exactly.
	Account string `json:"account,omitempty"`
	// Identifier is the hash of what was typed, when no account matched.
	Identifier  string `json:"identifier,omitempty"`
	EmailDomain string `json:"email_domain,omitempty"`
	EmailHash   string `json:"email_hash,omitempty"`

	IP         netip.Addr `json:"ip,omitzero"`
	DeviceHash string     `json:"device_hash,omitempty"`
	// DeviceKnown is the producer's word on whether the account has used the device.
	DeviceKnown *bool  `json:"device_known,omitempty"`
	UserAgent   string `json:"user_agent,omitempty"`
	Geo         Geo    `json:"geo,omitzero"`
	// Links are further hashed keys to correlate on, by name.
	Links map[string]string `json:"links,omitempty"`

	// Initiator is empty when a visitor asked.
	Initiator Initiator `json:"initiator,omitempty"`

	JTI   string `json:"jti,omitempty"`
	KeyID string `json:"key_id,omitempty"`

	// The gate sets these four. RiskScore lies between 0 and 1.
	Decision  Decision `json:"decision,omitempty"`
	RiskScore float64  `json:"risk_score,omitempty"`
	Tier      Tier     `json:"tier,omitempty"`
	Reasons   []string `json:"reasons,omitempty"`
	// Review is the gate's reference for a held reset, as approve_reset names it.
	Review string `json:"review,omitempty"`
	// Hold is what the analyst must know of a request that was held.
	Hold *Hold `json:"hold,omitempty"`
}

// Hold says why a reset waits for a person, and what is at stake.
type Hold struct {
	Causes []Cause `json:"causes"`
	// Factors are the account's second factors that count for this reset.
	Factors   []string `json:"factors,omitempty"`
	HighValue bool     `json:"high_value,omitempty"`
}

// Cause is one reason for a hold. An approval waives the causes of its hold and no others.
type Cause string

// The causes. New ones are appended, so an index is stable.
const (
	// CauseAppeal is the visitor's own wish for a review.
	CauseAppeal Cause = "appeal"
	// CauseLimit is a spent allowance of mail.
	CauseLimit Cause = "limit"
	// CauseChallenge is a challenge that was not met.
	CauseChallenge Cause = "challenge"
	// CauseRisk is the tier critical.
	CauseRisk Cause = "risk"
	// CauseRestricted is the measure review.
	CauseRestricted Cause = "restricted"
	// CauseNoFactor is a need for step-up in an account that has no factor.
	CauseNoFactor Cause = "no_factor"
	// CauseFactorLost is a factor that the visitor says they cannot use. Only [Command.WaiveFactor] waives it.
	CauseFactorLost Cause = "factor_lost"
	// CauseFactorFailed is a check of a factor that failed lately. Only [Command.WaiveFactor] waives the factor.
	CauseFactorFailed Cause = "factor_failed"
	// CauseTakeBack is a request from the mailbox of a reported reset, after the account's address or factors changed.
	CauseTakeBack Cause = "take_back"
	// CauseAltered is a request that relies on an address or factor from after a reported reset.
	CauseAltered Cause = "altered"
	// CauseDeniedBefore is an analyst's denial of another of the account's holds.
	CauseDeniedBefore Cause = "denied_before"
)

// Causes lists every cause.
func Causes() []Cause {
	return []Cause{
		CauseAppeal, CauseLimit, CauseChallenge, CauseRisk, CauseRestricted, CauseNoFactor,
		CauseFactorLost, CauseFactorFailed, CauseTakeBack, CauseAltered, CauseDeniedBefore,
	}
}

// Initiator says who asked for a reset.
type Initiator string

// InitiatorOperator marks a reset that an administrator or a job asked for. It joins no campaign.
const InitiatorOperator Initiator = "operator"

// Geo is where an address is. Latitude and longitude both zero mean "not known".
type Geo struct {
	// Country is an upper-case ISO 3166-1 alpha-2 code.
	Country string  `json:"country,omitempty"`
	Lat     float64 `json:"lat,omitempty"`
	Lon     float64 `json:"lon,omitempty"`
	ASN     uint32  `json:"asn,omitempty"`
}

// Decision is the gate's answer to a reset request.
type Decision string

// The gate's decisions.
const (
	DecisionAllow     Decision = "allow"
	DecisionStepUp    Decision = "step_up"
	DecisionChallenge Decision = "challenge"
	DecisionReview    Decision = "review"
	DecisionDeny      Decision = "deny"
)

// Tier is a band of the risk score.
type Tier string

// The tiers, from least to most risk.
const (
	TierLow      Tier = "low"
	TierMedium   Tier = "medium"
	TierHigh     Tier = "high"
	TierCritical Tier = "critical"
)
