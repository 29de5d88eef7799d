package schemas

import "time"

// FindingType says what kind of thing was detected.
type FindingType string

// The finding types.
const (
	FindingCampaign    FindingType = "campaign"
	FindingSpike       FindingType = "spike"
	FindingKeyAnomaly  FindingType = "key_anomaly"
	FindingAccountRisk FindingType = "account_risk"
	// FindingInputHealth says that the events themselves look wrong. Its action is at most review.
	FindingInputHealth FindingType = "input_health"
)

// Action is how far the evidence of a finding justifies going.
type Action string

// The actions, from weakest to strongest.
const (
	ActionObserve Action = "observe"
	ActionReview  Action = "review"
	ActionContain Action = "contain"
)

// Severity ranks findings for an analyst's attention.
type Severity string

// The severities, from least to most urgent.
const (
	SeverityLow      Severity = "low"
	SeverityMedium   Severity = "medium"
	SeverityHigh     Severity = "high"
	SeverityCritical Severity = "critical"
)

// Status says how a finding came to an end. A later repeat without one reopens it.
type Status string

// The statuses.
const (
	// StatusCleared withdraws a campaign: its people proved honest, and its restrictions are lifted.
	StatusCleared Status = "cleared"
	// StatusEnded marks a swarm that has passed, or input that looks right again.
	StatusEnded Status = "ended"
)

// Finding is something the detector noticed, and why. A growing campaign or a
// lasting spike repeats its ID; Accounts, JTIs and Sources then list only what
// was added.
type Finding struct {
	ID   string      `json:"id"`
	Type FindingType `json:"type"`
	// Time is the event time at which the finding was decided.
	Time     time.Time `json:"time"`
	Severity Severity  `json:"severity"`
	Action   Action    `json:"action"`
	// Summary is one sentence an analyst can act on.
	Summary  string     `json:"summary"`
	Accounts []string   `json:"accounts"`
	Evidence []Evidence `json:"evidence"`

	// Status is empty while the finding stands. A repeat that has one asks for nothing.
	Status Status `json:"status,omitempty"`
	// Terms are the reasons for a campaign's Confidence, the chance that it is an
	// attack. AttackShare is the part of its requests that is then the attacker's.
	Terms       []Term  `json:"terms,omitempty"`
	Confidence  float64 `json:"confidence,omitempty"`
	AttackShare float64 `json:"attack_share,omitempty"`

	// Since is when the first request of the campaign or spike was made.
	Since time.Time `json:"since,omitzero"`
	// Size counts the accounts, requests or tokens involved so far.
	Size int `json:"size,omitempty"`
	// JTIs are the unspent tokens that the suspect requests obtained.
	JTIs []string `json:"jtis,omitempty"`
	// Sources are the values that only the attacker is believed to use.
	Sources []Attribute `json:"sources,omitempty"`
	// Edges tie the added accounts to the campaign's values, for drawing it.
	// They cover a campaign's first 200 requests.
	Edges  []Edge `json:"edges,omitempty"`
	Cohort Cohort `json:"cohort,omitempty"`
	KeyID  string `json:"key_id,omitempty"`
	// Campaign is set on a takeover: the id of the campaign that asked for the reset.
	Campaign string `json:"campaign,omitempty"`
	// Shadow is set when nothing was enforced because the service runs in shadow.
	Shadow bool `json:"shadow,omitempty"`
}

// Term is one piece of the evidence that a campaign is an attack and not a crowd.
type Term struct {
	// Name is sharing, structure, strangeness or aftermath.
	Name string `json:"name"`
	// Says is the evidence in words, such as "2 of 61 finished; 40 would be usual".
	Says string `json:"says"`
	// Weight is the natural log of its likelihood ratio: above 0 it speaks for an attack.
	Weight float64 `json:"weight"`
}

// Attribute is one value that requests can share, such as a device.
type Attribute struct {
	Kind  string `json:"attribute"`
	Value string `json:"value"`
}

// The kinds of Attribute.
const (
	KindAddress   = "address"  // an IPv4 address or an IPv6 /64
	KindSubnet    = "subnet"   // a /24 or a /48
	KindProvider  = "provider" // an autonomous system, or failing that a /16 or /32
	KindDevice    = "device"
	KindAgent     = "user_agent"
	KindDomain    = "domain"
	KindKey       = "key_id"
	KindLink      = "link"      // name=hash, from an event's links
	KindPattern   = "pattern"   // a way of behaving rather than a value
	KindRequester = "requester" // a kind of requester, such as "new device, new network"
	KindRate      = "rate"      // a count over time
	KindSignal    = "signal"    // a reason in a risk score
)

// Evidence sets what was seen of an attribute against what history predicts.
type Evidence struct {
	Attribute
	Observed float64 `json:"observed"`
	Expected float64 `json:"expected"`
	// Window is the span that the counts cover, such as "10m".
	Window string `json:"window,omitempty"`
	// Weight is the term that a signal adds to the log-odds of a risk score.
	Weight float64 `json:"weight,omitempty"`
}

// Edge says that a request for Account, or for no known account, carried a value.
type Edge struct {
	Account string `json:"account,omitempty"`
	Attribute
}
