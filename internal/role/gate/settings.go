package gate

import (
	"time"

	"github.com/resetguard/resetguard/internal/infra/config"
	"github.com/resetguard/resetguard/internal/recovery/containment"
	"github.com/resetguard/resetguard/internal/recovery/limit"
	"github.com/resetguard/resetguard/internal/recovery/policy"
	"github.com/resetguard/resetguard/internal/recovery/token"
	"github.com/resetguard/resetguard/internal/requester/address"
)

const (
	bindingLenient = "lenient"
	bindingStrict  = "strict"
	// longestSetting bounds every duration that can be set, a limit's window included.
	longestSetting = 720 * time.Hour
)

// Settings adjusts the gate. Replicas that share a store need the same ones.
type Settings struct {
	TokenLifetime time.Duration `setting:"token-lifetime" help:"How long a reset token lives, from 1s to 30m"`
	TokenAudience string        `setting:"token-audience" help:"The aud of tokens. Changing it voids the live ones"`
	TokenBinding  string        `setting:"token-binding" help:"lenient asks for step-up when a token is redeemed from another network and another device; strict when network, device or user agent differs"`
	CodeGuesses   int           `setting:"code-guesses" help:"Wrong codes after which a token is revoked"`

	AccountLimit     []string `setting:"limit-account" help:"Resets for one account, as COUNT/WINDOW rules or off. It caps mail; past it the answer is deny. Known devices and verified factors each have an allowance of the same size"`
	IdentifierLimit  []string `setting:"limit-identifier" help:"Resets for one typed address or name, whatever its spelling, counted apart for each account that it matches; past it the answer is deny"`
	NetworkLimit     []string `setting:"limit-network" help:"Resets from one IPv4 /24 or IPv6 /64; past it the answer is challenge"`
	WideNetworkLimit []string `setting:"limit-wide-network" help:"Resets from one IPv6 /48; past it the answer is challenge"`
	DeviceLimit      []string `setting:"limit-device" help:"Accounts asked for from one device; past it the answer is challenge"`
	GlobalLimit      []string `setting:"limit-global" help:"Resets in all; past it the answer is challenge"`
	AppealLimit      []string `setting:"limit-appeal" help:"Appeals from one IPv4 /24 or IPv6 /48 that has a challenge to meet; past it the answer is challenge"`
	OperatorLimit    []string `setting:"limit-operator" help:"Resets in all whose initiator is operator; past it the answer is deny"`
	Allowlist        []string `setting:"allow-networks" help:"Addresses and CIDR prefixes that the gate exempts from source restrictions and from every limit but those on account and identifier"`

	StepDown       time.Duration `setting:"level-step-down" help:"Quiet time for each step down of the protection level, after the first, once its command has expired"`
	ReviewLifetime time.Duration `setting:"review-lifetime" help:"How long a held reset waits for an analyst and then for its owner"`
	ReportStepUp   time.Duration `setting:"report-step-up" help:"How long an account needs step-up after its owner reports a reset"`
	Banner         string        `setting:"banner" help:"Text for the platform to show while an account is under extra protection"`

	RedisURL      string `setting:"redis-url" secret:"true" help:"redis:// or rediss:// URL of a store that several gates share. Without it the gate keeps its own in the data directory"`
	RedisReplicas int    `setting:"redis-replicas" help:"Redis replicas that must confirm each write before the gate answers; keeps single use across a failover. Use 1 with two replicas, so that one is left to confirm"`
	OutboxMiB     int    `setting:"outbox-mib" help:"Room for events while Kafka is away. When it is full the gate answers 503"`
}

// DefaultSettings returns the defaults.
func DefaultSettings() Settings {
	return Settings{
		TokenLifetime: 10 * time.Minute, TokenAudience: "password-reset", TokenBinding: bindingLenient, CodeGuesses: 5,
		AccountLimit: []string{"3/24h", "1/10m"}, IdentifierLimit: []string{"3/24h", "1/10m"},
		NetworkLimit: []string{"20/1h", "5/10m"}, WideNetworkLimit: []string{"200/1h", "50/10m"},
		DeviceLimit: []string{"10/1h"}, GlobalLimit: []string{"6000/1m"},
		AppealLimit: []string{"10/1h"}, OperatorLimit: []string{"1000/1h"},
		StepDown: 15 * time.Minute, ReviewLifetime: 72 * time.Hour, ReportStepUp: 72 * time.Hour,
		Banner:    "We have added extra checks to password resets to protect your account. We will never ask you for a reset link or code.",
		OutboxMiB: 1024,
	}
}

func (s Settings) validate() error {
	switch {
	case s.TokenLifetime < time.Second || s.TokenLifetime > token.MaxLifetime:
		return config.Invalidf("token-lifetime", "%s is not between 1s and %s", s.TokenLifetime, token.MaxLifetime)
	case s.TokenAudience == "" || len(s.TokenAudience) > 128:
		return config.Invalidf("token-audience", "it needs 1 to 128 characters")
	case s.TokenBinding != bindingLenient && s.TokenBinding != bindingStrict:
		return config.Invalidf("token-binding", "%q is not lenient or strict", s.TokenBinding)
	case s.CodeGuesses < 1 || s.CodeGuesses > 20:
		return config.Invalidf("code-guesses", "%d is not between 1 and 20", s.CodeGuesses)
	case s.RedisReplicas < 0 || s.RedisReplicas > 0 && s.RedisURL == "":
		return config.Invalidf("redis-replicas", "it cannot be negative, and needs redis-url")
	case s.OutboxMiB < 1 || s.OutboxMiB > 1<<20:
		return config.Invalidf("outbox-mib", "%d is not between 1 and %d", s.OutboxMiB, 1<<20)
	}
	for name, d := range map[string]time.Duration{"level-step-down": s.StepDown, "review-lifetime": s.ReviewLifetime, "report-step-up": s.ReportStepUp} {
		if d < time.Second || d > longestSetting {
			return config.Invalidf(name, "%s is not between 1s and 720h", d)
		}
	}
	return nil
}

// Policy checks the settings, and returns the policy that they describe, under the given orders.
func (s Settings) Policy(mode policy.Mode, orders *containment.Set) (p *policy.Policy, err error) {
	if err := s.validate(); err != nil {
		return nil, err
	}
	p = &policy.Policy{
		Mode: mode, Orders: orders,
		TokenLifetime: s.TokenLifetime, HoldLifetime: s.ReviewLifetime, ReportStepUp: s.ReportStepUp, ReportLifetime: token.ReportLifetime,
	}
	l := &p.Limits
	for _, setting := range []struct {
		name  string
		texts []string
		into  *limit.Rules
	}{
		{"limit-account", s.AccountLimit, &l.Account},
		{"limit-identifier", s.IdentifierLimit, &l.Identifier},
		{"limit-network", s.NetworkLimit, &l.Network},
		{"limit-wide-network", s.WideNetworkLimit, &l.WideNetwork},
		{"limit-device", s.DeviceLimit, &l.Device},
		{"limit-global", s.GlobalLimit, &l.Global},
		{"limit-appeal", s.AppealLimit, &l.Appeal},
		{"limit-operator", s.OperatorLimit, &l.Operator},
	} {
		if *setting.into, err = limit.Parse(setting.texts); err != nil {
			return nil, config.Invalidf(setting.name, "%w", err)
		}
	}
	for _, entry := range s.Allowlist {
		network, err := address.ParseNetwork(entry)
		if err != nil {
			return nil, config.Invalidf("allow-networks", "%q is %w", entry, err)
		}
		l.Allowlist = append(l.Allowlist, network)
	}
	return p, nil
}
