// Package operator holds the playbooks that a person runs during an incident. Each
// playbook is first a [Plan], which says whom it would touch, and is then run.
// The command line, the API and the console all use the same ones.
package operator

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/twmb/franz-go/pkg/kgo"

	"github.com/resetguard/resetguard/ingest"
	"github.com/resetguard/resetguard/internal/infra/auth"
	"github.com/resetguard/resetguard/internal/infra/kafka"
	"github.com/resetguard/resetguard/internal/infra/keys"
	"github.com/resetguard/resetguard/internal/operations/situation"
	"github.com/resetguard/resetguard/internal/records/activity"
	"github.com/resetguard/resetguard/internal/records/command"
	"github.com/resetguard/resetguard/schemas"
)

// Playbook is one thing that can be ordered.
type Playbook struct {
	Name, Title, About string
	// Scope is the role that may run it.
	Scope auth.Scope
	// Takes names the parameters that it uses, apart from reason.
	Takes []string
	// Lasts is the default of the parameter "for".
	Lasts time.Duration

	plan func(context.Context, *Plan) error
}

// Params are a playbook's parameters.
type Params struct {
	Cohort  string        `setting:"cohort" help:"Only for a cohort: country:BR, domain:example.com or key:ID"`
	Finding string        `setting:"finding" help:"Id of the finding"`
	Owner   string        `setting:"owner" help:"Whom the case is assigned to, or nobody; yourself by default"`
	Note    string        `setting:"note" help:"What to write in the case"`
	Review  string        `setting:"review" help:"Reference of the held reset"`
	Command string        `setting:"command" help:"Id of the command"`
	Key     string        `setting:"key" help:"Id of the token key; the active one by default"`
	For     time.Duration `setting:"for" help:"How long it lasts"`
	Since   time.Duration `setting:"since" help:"How far back tokens count as affected; 30m by default"`
	Reason  string        `setting:"reason" help:"Why, for the audit log"`

	Source   string   `setting:"source" help:"An address, a CIDR prefix, a device's hash or a mail domain"`
	Accounts []string `setting:"accounts" help:"Ids of the accounts"`
	Stage    string   `setting:"stage" help:"With finding, in place of accounts: asked, mailed, revoked, finished, taken_over or recovered"`
	Measures []string `setting:"measures" help:"Any of step_up, review, require_mfa, block_password_change and freeze_outbound; the first two by default"`
}

// Warning starts an effect that the person may not have meant.
const Warning = "Warning: "

// ErrParams marks a playbook that cannot be planned as it was asked for.
var ErrParams = errors.New("cannot be planned")

func wrong(format string, args ...any) error {
	return fmt.Errorf("%w: %s", ErrParams, fmt.Sprintf(format, args...))
}

// Desk is what playbooks work with.
type Desk struct {
	Cluster   *kafka.Cluster
	Keys      *keys.Ring
	Decoder   ingest.Options
	Situation *situation.Situation
	// AllowNetworks and AuditDir, where they are known, let a plan warn.
	AllowNetworks []string
	AuditDir      string
}

// Plan is what a playbook would do.
type Plan struct {
	Playbook string         `json:"playbook"`
	Mode     situation.Mode `json:"mode"`
	// Effects says it in words.
	Effects []string `json:"effects"`
	// Accounts are those that it would touch by name, and Tokens counts the tokens it would revoke.
	Accounts []string           `json:"accounts"`
	Tokens   int                `json:"tokens"`
	Commands []*schemas.Command `json:"-"`
	// NeedsReason says that it is not run without one.
	NeedsReason bool `json:"-"`
	// Outgrown says that it is an earlier dry run, and that a new one would differ.
	Outgrown bool `json:"-"`

	desk     *Desk
	params   Params
	operator string
	now      time.Time
}

// Find returns the playbook of that name.
func Find(name string) (Playbook, bool) {
	i := slices.IndexFunc(All, func(p Playbook) bool { return p.Name == name })
	if i < 0 {
		return Playbook{}, false
	}
	return All[i], true
}

// Plan works out what the playbook would do. It changes nothing.
func (d *Desk) Plan(ctx context.Context, p Playbook, params Params, operator string) (*Plan, error) {
	if params.For = cmp.Or(params.For, p.Lasts); params.For < time.Minute || params.For > kafka.CommandRetention {
		return nil, wrong("for is %s; write a duration between 1m and 30 days", Span(params.For))
	} else if params.Since < 0 {
		return nil, wrong("since is negative; write %s", SpanExamples)
	} else if len(params.Reason) > 500 {
		return nil, wrong("reason is longer than 500 bytes")
	}
	plan := &Plan{Playbook: p.Name, Mode: d.Situation.Mode, Accounts: []string{}, desk: d, params: params, operator: operator, now: time.Now()}
	if err := p.plan(ctx, plan); err != nil {
		return nil, err
	}
	if !plan.Mode.Enforces() && slices.ContainsFunc(plan.Commands, func(c *schemas.Command) bool {
		return c.Type == schemas.SetProtectionLevel || c.Type == schemas.RestrictSource || c.Type == schemas.RestrictAccounts
	}) {
		plan.say("Its levels and restrictions are recorded, and come into force if the service leaves %s mode before they end or are lifted.", plan.Mode)
	}
	slices.Sort(plan.Accounts)
	plan.Accounts = slices.Compact(plan.Accounts)
	for _, c := range plan.Commands {
		if err := c.Validate(); err != nil {
			return nil, wrong("%v", err)
		}
	}
	return plan, nil
}

func (p *Plan) say(format string, args ...any) {
	p.Effects = append(p.Effects, fmt.Sprintf(format, args...))
}

// warn says what the person may not have meant.
func (p *Plan) warn(format string, args ...any) { p.say(Warning+format, args...) }

// impose says an effect that only a service which enforces will have.
func (p *Plan) impose(format string, args ...any) {
	if !p.Mode.Enforces() {
		format = "Not enforced in " + string(p.Mode) + " mode. Otherwise: " + format
	}
	p.say(format, args...)
}

// order adds a command, which the caller fills in.
func (p *Plan) order(kind schemas.CommandType) *schemas.Command {
	reason := fmt.Sprintf("playbook %s: %s", p.Playbook, cmp.Or(strings.TrimSpace(p.params.Reason), "no reason given"))
	c := command.ByOperator(kind, p.operator, reason, p.now, p.params.For)
	p.Commands = append(p.Commands, c)
	return c
}

// perCommand keeps a command of the longest ids under Kafka's size limit.
const perCommand = 500

// orderFor adds as many commands as the accounts need.
func (p *Plan) orderFor(accounts []string, kind schemas.CommandType, measures ...schemas.Measure) {
	p.Accounts = append(p.Accounts, accounts...)
	for part := range slices.Chunk(accounts, perCommand) {
		c := p.order(kind)
		c.Accounts, c.Measures = part, measures
	}
}

// Run publishes the plan's commands, in order, and a record of who ran it.
func (p *Plan) Run(ctx context.Context, via string) error {
	if len(p.Commands) == 0 {
		return nil
	} else if p.NeedsReason && strings.TrimSpace(p.params.Reason) == "" {
		return wrong("it needs a reason, which should say how the owner was verified")
	}
	records := make([]*kgo.Record, len(p.Commands), len(p.Commands)+1)
	for i, c := range p.Commands {
		var err error
		if records[i], err = command.Record(ctx, p.desk.Cluster, p.desk.Keys, c); err != nil {
			return err
		}
	}
	run := activity.Activity{
		ID: "run-" + p.Commands[0].ID, Kind: activity.Analyst, Time: p.now.UTC(), Actor: p.operator, Action: p.Playbook, Outcome: "ordered",
		Finding: p.params.Finding, Command: p.Commands[0].ID, KeyID: p.params.Key, Accounts: p.Accounts[:min(len(p.Accounts), 100)],
		Detail: map[string]any{"via": via, "mode": p.Mode, "reason": p.params.Reason, "effects": p.Effects, "commands": len(p.Commands), "accounts": len(p.Accounts)},
	}
	record, err := run.Record(p.desk.Cluster)
	if err != nil {
		return err
	}
	client, err := p.desk.Cluster.Client()
	if err != nil {
		return err
	}
	defer client.Close()
	return kafka.Produce(ctx, client, append(records, record)...)
}
