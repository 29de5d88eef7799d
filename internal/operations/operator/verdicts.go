package operator

import (
	"context"

	"github.com/resetguard/resetguard/internal/recovery/containment"
	"github.com/resetguard/resetguard/schemas"
)

// maxSaid is how many lifted commands a plan spells out.
const maxSaid = 20

// liftAll lifts the levels and restrictions that match, enforced or not.
func (p *Plan) liftAll(matches func(*containment.Order) bool) {
	for _, o := range p.desk.Situation.Ordered(p.now) {
		if !matches(o) {
			continue
		}
		if p.order(schemas.Lift).Command, p.Accounts = o.ID, append(p.Accounts, o.Accounts...); len(p.Commands) <= maxSaid {
			p.say("Lifts: %s.", Describe(&o.Command))
		}
	}
	if more := len(p.Commands) - maxSaid; more > 0 {
		p.say("Lifts %d more.", more)
	}
}

func lift(_ context.Context, p *Plan) error {
	switch {
	case (p.params.Command == "") == (p.params.Review == ""):
		return wrong("give either command or review")
	case p.params.Review != "":
		if hold, _ := p.desk.Situation.Hold(p.now, p.params.Review); !p.liftVerdict(hold.Verdict.Command) {
			return wrong("no verdict stands on a reset held under that reference")
		}
		return nil
	case p.liftVerdict(p.params.Command):
		return nil
	}
	// The detector renews a restriction by giving it again, so its earlier copies go too.
	var target string
	for _, o := range p.desk.Situation.Ordered(p.now) {
		if o.ID == p.params.Command {
			target = Identity(&o.Command)
		}
	}
	if target == "" {
		return wrong("no command with that id is in force")
	}
	p.liftAll(func(o *containment.Order) bool { return Identity(&o.Command) == target })
	return nil
}

// Identity is the same for standing commands of which one only renews the other.
func Identity(c *schemas.Command) string {
	if c.Type == schemas.RestrictAccounts {
		return c.ID
	}
	return Describe(c) + "\x00" + c.Operator
}

func standDown(_ context.Context, p *Plan) error {
	if p.liftAll(func(*containment.Order) bool { return true }); len(p.Commands) == 0 {
		p.say("Nothing is in force.")
	} else if p.Mode.Enforces() {
		p.say("The detector will act again on any attack that is still going on.")
	}
	return nil
}

// falsePositive names the finding in its lifts, which tells the detector to
// release the campaign and the responder to close its alert.
func falsePositive(ctx context.Context, p *Plan) error {
	if p.params.Review != "" {
		defer p.say("The account is labelled honest, for tune.")
		return approve(ctx, p)
	}
	found, known := p.desk.Situation.Case(p.params.Finding)
	if !known {
		return wrong("there is no such finding; give finding or review")
	}
	if found.Takeovers > 0 {
		p.warn("Takeovers still stand in this case: %d. They leave the overview with it, and their accounts are labelled honest too.", found.Takeovers)
	}
	if p.liftAll(func(o *containment.Order) bool { return o.Finding == found.ID }); len(p.Commands) == 0 {
		p.order(schemas.Lift).Command = found.ID
	}
	for _, c := range p.Commands {
		c.Finding = found.ID
	}
	if p.Accounts = append(p.Accounts, found.Accounts...); found.Type == schemas.FindingCampaign {
		p.say("The detector trusts the campaign's sources for three days, and learns them. Revoked tokens stay revoked; their owners can ask again.")
	}
	p.say("The alert is closed, and its accounts are labelled honest, for tune.")
	return nil
}
