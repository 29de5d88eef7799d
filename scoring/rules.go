package scoring

import (
	"errors"
	"fmt"
	"math"
	"net/netip"
	"regexp"

	"github.com/expr-lang/expr"
	"github.com/expr-lang/expr/vm"

	"github.com/resetguard/resetguard/schemas"
)

// Rule is an operator's own term in the score.
type Rule struct {
	Name string `yaml:"name" json:"name"`
	// When is a condition in the expr language (https://expr-lang.org).
	When string `yaml:"when" json:"when"`
	// Weight is added to the log-odds when the condition holds.
	Weight float64 `yaml:"weight" json:"weight"`
	// Shadow lists the rule among the reasons without counting it.
	Shadow bool `yaml:"shadow" json:"shadow"`
}

type compiledRule struct {
	Rule
	program *vm.Program
}

// ruleInput is what a rule can see. Each signal is a field of its own, so that
// a misspelt one fails when the rule is loaded.
type ruleInput struct {
	Type      string            `expr:"type"`
	Account   string            `expr:"account"`
	Domain    string            `expr:"email_domain"`
	Country   string            `expr:"country"`
	ASN       int               `expr:"asn"`
	UserAgent string            `expr:"user_agent"`
	Hour      int               `expr:"hour"`
	InNetwork func(string) bool `expr:"in_network"`

	NewDevice        bool `expr:"new_device"`
	NewDeviceFamily  bool `expr:"new_device_family"`
	NewNetwork       bool `expr:"new_network"`
	CountryChanged   bool `expr:"country_changed"`
	ImpossibleTravel bool `expr:"impossible_travel"`
	AgentMismatch    bool `expr:"user_agent_mismatch"`
	DisposableDomain bool `expr:"disposable_domain"`
	UnseenDomain     bool `expr:"unseen_domain"`
	BadReputation    bool `expr:"bad_reputation"`
	FailedLogins     bool `expr:"failed_logins"`
	YoungAccount     bool `expr:"young_account"`
	PrivilegeChanged bool `expr:"privilege_changed"`
	EmailChanged     bool `expr:"email_changed"`
	MFAChanged       bool `expr:"mfa_changed"`
	CampaignMember   bool `expr:"campaign_member"`
	KnownDevice      bool `expr:"known_device"`
	KnownNetwork     bool `expr:"known_network"`
}

func newRuleInput(e *schemas.Event, s Signals) *ruleInput {
	ip := e.IP
	return &ruleInput{
		Type: string(e.Type), Account: e.Account, Domain: e.EmailDomain, Country: e.Geo.Country,
		ASN: int(e.Geo.ASN), UserAgent: e.UserAgent, Hour: e.Time.UTC().Hour(),
		InNetwork: func(cidr string) bool {
			network, err := netip.ParsePrefix(cidr)
			return err == nil && network.Contains(ip)
		},
		NewDevice: s&NewDevice != 0, NewDeviceFamily: s&NewDeviceFamily != 0, NewNetwork: s&NewNetwork != 0,
		CountryChanged: s&CountryChanged != 0, ImpossibleTravel: s&ImpossibleTravel != 0,
		AgentMismatch: s&AgentMismatch != 0, DisposableDomain: s&DisposableDomain != 0,
		UnseenDomain: s&UnseenDomain != 0, BadReputation: s&BadReputation != 0, FailedLogins: s&FailedLogins != 0,
		YoungAccount: s&YoungAccount != 0, PrivilegeChanged: s&PrivilegeChanged != 0,
		EmailChanged: s&EmailChanged != 0, MFAChanged: s&MFAChanged != 0, CampaignMember: s&CampaignMember != 0,
		KnownDevice: s&KnownDevice != 0, KnownNetwork: s&KnownNetwork != 0,
	}
}

var (
	ruleName       = regexp.MustCompile(`^[a-z][a-z0-9_]{0,47}$`)
	networkLiteral = regexp.MustCompile(`in_network\(\s*["']([^"']*)["']`)
)

func compileRules(rules []Rule) ([]compiledRule, error) {
	var compiled []compiledRule
	taken := map[string]bool{}
	for _, rule := range rules {
		program, err := rule.compile()
		if _, notSignal := ParseSignal(rule.Name); err == nil && (taken[rule.Name] || notSignal == nil) {
			err = errors.New("a signal or another rule has that name")
		}
		if err != nil {
			return nil, fmt.Errorf("rule %q: %w", rule.Name, err)
		}
		taken[rule.Name] = true
		compiled = append(compiled, compiledRule{rule, program})
	}
	return compiled, nil
}

func (r Rule) compile() (*vm.Program, error) {
	if !ruleName.MatchString(r.Name) {
		return nil, errors.New("a name takes up to 48 lower-case letters, digits and underscores")
	}
	if r.Weight == 0 || math.IsNaN(r.Weight) || math.IsInf(r.Weight, 0) {
		return nil, errors.New("weight must be a number other than 0")
	}
	for _, literal := range networkLiteral.FindAllStringSubmatch(r.When, -1) {
		if _, err := netip.ParsePrefix(literal[1]); err != nil {
			return nil, fmt.Errorf("in_network needs a CIDR prefix, not %q", literal[1])
		}
	}
	// now() would make a replay differ from the live run.
	return expr.Compile(r.When, expr.Env(&ruleInput{}), expr.AsBool(), expr.DisableBuiltin("now"))
}

// matchRules returns the rules that hold. One that fails as it runs does not hold.
func (m *Model) matchRules(e *schemas.Event, signals Signals) []Reason {
	if len(m.rules) == 0 {
		return nil
	}
	var reasons []Reason
	input := newRuleInput(e, signals)
	for _, rule := range m.rules {
		if holds, err := expr.Run(rule.program, input); err == nil && holds == true {
			reasons = append(reasons, Reason{Name: rule.Name, Weight: rule.Weight, Shadow: rule.Shadow})
		}
	}
	return reasons
}
