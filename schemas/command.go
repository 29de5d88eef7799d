package schemas

import (
	"errors"
	"fmt"
	"net/netip"
	"slices"
	"strings"
	"time"
)

// MaxCommandItems is the most jtis, accounts or counts that one command lists.
const MaxCommandItems = 1000

// CommandType says what a command asks for.
type CommandType string

// The command types. A consumer skips those that are not for it.
const (
	RevokeTokens       CommandType = "revoke_tokens"
	RevokeKey          CommandType = "revoke_key"
	RotateKey          CommandType = "rotate_key"
	SetProtectionLevel CommandType = "set_protection_level"
	RestrictSource     CommandType = "restrict_source"
	RestrictAccounts   CommandType = "restrict_accounts"
	RevokeSessions     CommandType = "revoke_sessions"
	NotifyUsers        CommandType = "notify_users"
	Lift               CommandType = "lift"
	ForgetAccounts     CommandType = "forget_accounts"
	SeedBaseline       CommandType = "seed_baseline"
	ApproveReset       CommandType = "approve_reset"
	DenyReset          CommandType = "deny_reset"
	// TrustSource exempts a source from limits, the detector's restrictions and campaigns.
	TrustSource CommandType = "trust_source"
	// ExpectSurge tells the detector that a cohort's volume alone is no attack.
	ExpectSurge CommandType = "expect_surge"
	// UpdateCase records how people handle a finding. Nothing enforces it.
	UpdateCase CommandType = "update_case"
	// Canary asks for nothing. A gate sends an event of this type, and the detector answers with the command.
	Canary CommandType = "canary"
)

// Command is one act of containment. It is in force from Time until ExpiresAt,
// unless it is lifted or Shadow is set. Obeying an ID twice changes nothing.
type Command struct {
	ID        string      `json:"id"`
	Type      CommandType `json:"type"`
	Time      time.Time   `json:"time"`
	ExpiresAt time.Time   `json:"expires_at"`
	Reason    string      `json:"reason"`
	// Finding is the finding that caused the command; Operator the person who gave it.
	Finding  string `json:"finding,omitempty"`
	Operator string `json:"operator,omitempty"`
	Shadow   bool   `json:"shadow"`

	JTIs     []string  `json:"jtis,omitempty"`
	KeyID    string    `json:"key_id,omitempty"`
	Level    Level     `json:"level,omitempty"`
	Cohort   Cohort    `json:"cohort,omitempty"`
	Accounts []string  `json:"accounts,omitempty"`
	Measures []Measure `json:"measures,omitempty"`

	// A restrict_source or trust_source names exactly one of Network, Device (its hash) and Domain.
	Network   netip.Prefix `json:"network,omitzero"`
	Device    string       `json:"device,omitempty"`
	Domain    string       `json:"domain,omitempty"`
	Treatment Decision     `json:"treatment,omitempty"`
	// Suspected marks a restrict_source given on suspicion alone. Whoever passes its challenge is not held to be an attacker.
	Suspected bool `json:"suspected,omitempty"`

	// Command is the id of the command that a lift ends.
	Command string `json:"command,omitempty"`

	// Review is the reference of the held reset that is approved or denied.
	Review string `json:"review,omitempty"`
	// WaiveFactor makes an approve_reset stand in for the account's second factor too.
	WaiveFactor bool `json:"waive_factor,omitempty"`

	// An update_case makes one Change to its Finding. Owner is whom it is assigned to, or empty for nobody.
	Change CaseChange `json:"change,omitempty"`
	Owner  string     `json:"owner,omitempty"`
	Note   string     `json:"note,omitempty"`

	// A seed_baseline gives the resets in each hour from From on; -1 is a missing hour.
	From   time.Time `json:"from,omitzero"`
	Counts []float64 `json:"counts,omitempty"`
}

// CaseChange is what an update_case does.
type CaseChange string

// The changes to a case.
const (
	CaseAssign   CaseChange = "assign"
	CaseAnnotate CaseChange = "annotate"
	CaseClose    CaseChange = "close"
	CaseReopen   CaseChange = "reopen"
)

// Level is how much friction every reset meets.
type Level string

// The protection levels, from least to most friction.
const (
	LevelNormal   Level = "normal"
	LevelElevated Level = "elevated"
	LevelHigh     Level = "high"
	LevelLockdown Level = "lockdown"
)

// Rank orders the levels from 0 for normal. It is -1 for an unknown level.
func (l Level) Rank() int {
	return slices.Index([]Level{LevelNormal, LevelElevated, LevelHigh, LevelLockdown}, l)
}

// Measure is a restriction on an account.
type Measure string

// The measures of a restrict_accounts command.
const (
	MeasureStepUp              Measure = "step_up"
	MeasureReview              Measure = "review"
	MeasureRequireMFA          Measure = "require_mfa"
	MeasureBlockPasswordChange Measure = "block_password_change"
	MeasureFreezeOutbound      Measure = "freeze_outbound"
)

// Cohort is a part of the traffic: "country:BR", "domain:example.com" or
// "key:k1". The empty cohort is everyone.
type Cohort string

// The kinds of Cohort.
const (
	CohortCountry = "country"
	CohortDomain  = "domain"
	CohortKey     = "key"
)

// NewCohort returns the cohort of the given kind and value.
func NewCohort(kind, value string) Cohort { return Cohort(kind + ":" + value) }

// Split returns the cohort's kind and value.
func (c Cohort) Split() (kind, value string) {
	kind, value, _ = strings.Cut(string(c), ":")
	return kind, value
}

func (c Cohort) validate() error {
	kind, value := c.Split()
	if c == "" || value != "" && (kind == CohortCountry || kind == CohortDomain || kind == CohortKey) {
		return nil
	}
	return fmt.Errorf("cohort %q is not of the form country:BR, domain:example.com or key:ID", c)
}

// Target is the command's Kafka key: what it acts on.
func (c *Command) Target() string {
	switch c.Type {
	case RevokeKey, RotateKey:
		return "key:" + c.KeyID
	case SetProtectionLevel:
		return "level:" + string(c.Cohort)
	case ExpectSurge:
		return "surge:" + string(c.Cohort)
	case RestrictSource, TrustSource:
		if c.Network.IsValid() {
			return "source:" + c.Network.String()
		}
		return "source:" + c.Device + c.Domain
	case Lift:
		return "command:" + c.Command
	case ApproveReset, DenyReset:
		return "review:" + c.Review
	case SeedBaseline:
		return "baseline"
	case UpdateCase:
		return "case:" + c.Finding
	}
	switch {
	case len(c.JTIs) > 0:
		return "token:" + c.JTIs[0]
	case len(c.Accounts) > 0:
		return "account:" + c.Accounts[0]
	}
	return c.ID
}

// ErrUnknownCommand marks a command type that this release does not know.
var ErrUnknownCommand = errors.New("unknown command type")

// Validate reports the first field that is missing or wrong for the command's type.
func (c *Command) Validate() error {
	switch {
	case c.ID == "":
		return errors.New("id is missing")
	case c.Time.IsZero() || !c.ExpiresAt.After(c.Time):
		return errors.New("time and a later expires_at are required")
	case c.Finding == "" && c.Operator == "":
		return errors.New("finding or operator is required")
	}
	switch c.Type {
	case RevokeTokens:
		return validateItems("jtis", len(c.JTIs))
	case RevokeKey:
		return require("key_id", c.KeyID)
	case RotateKey, Canary:
		return nil
	case SetProtectionLevel:
		return c.validateLevel()
	case RestrictSource:
		return c.validateSource()
	case TrustSource:
		return errors.Join(c.validateSource(), require("operator", c.Operator))
	case ExpectSurge:
		return errors.Join(c.Cohort.validate(), require("operator", c.Operator))
	case RestrictAccounts:
		return errors.Join(validateItems("accounts", len(c.Accounts)), c.validateMeasures())
	case RevokeSessions, NotifyUsers, ForgetAccounts:
		return validateItems("accounts", len(c.Accounts))
	case Lift:
		return require("command", c.Command)
	case ApproveReset, DenyReset:
		return errors.Join(require("review", c.Review), require("operator", c.Operator))
	case SeedBaseline:
		return validateItems("counts", len(c.Counts))
	case UpdateCase:
		return errors.Join(require("finding", c.Finding), require("operator", c.Operator), c.validateChange())
	}
	return fmt.Errorf("%w %q", ErrUnknownCommand, c.Type)
}

func (c *Command) validateLevel() error {
	if c.Level.Rank() < 0 {
		return fmt.Errorf("level %q is not normal, elevated, high or lockdown", c.Level)
	}
	if c.Level == LevelLockdown && c.Operator == "" {
		return errors.New("only an operator can set lockdown")
	}
	return c.Cohort.validate()
}

func (c *Command) validateSource() error {
	named := 0
	for _, set := range []bool{c.Network.IsValid(), c.Device != "", c.Domain != ""} {
		if set {
			named++
		}
	}
	if named != 1 {
		return errors.New("exactly one of network, device and domain is required")
	}
	if c.Type == RestrictSource && c.Treatment != DecisionChallenge && c.Treatment != DecisionDeny {
		return fmt.Errorf("treatment %q is not challenge or deny", c.Treatment)
	}
	return nil
}

func (c *Command) validateMeasures() error {
	known := []Measure{MeasureStepUp, MeasureReview, MeasureRequireMFA, MeasureBlockPasswordChange, MeasureFreezeOutbound}
	for _, m := range c.Measures {
		if !slices.Contains(known, m) {
			return fmt.Errorf("measure %q is not one of %v", m, known)
		}
	}
	return validateItems("measures", len(c.Measures))
}

func (c *Command) validateChange() error {
	switch c.Change {
	case CaseAnnotate:
		return require("note", c.Note)
	case CaseAssign, CaseClose, CaseReopen:
		return nil
	}
	return fmt.Errorf("change %q is not assign, annotate, close or reopen", c.Change)
}

func validateItems(field string, n int) error {
	if n < 1 || n > MaxCommandItems {
		return fmt.Errorf("%s lists %d items; it needs 1 to %d", field, n, MaxCommandItems)
	}
	return nil
}

func require(field, value string) error {
	if value == "" {
		return fmt.Errorf("%s is missing", field)
	}
	return nil
}
