package operator

import (
	"cmp"
	"context"
	"strings"

	"github.com/resetguard/resetguard/internal/operations/situation"
	"github.com/resetguard/resetguard/schemas"
)

const (
	maxOwnerBytes = 200
	maxNoteBytes  = 2000
	// nobody is the owner that leaves a case unassigned.
	nobody = "nobody"
)

// changeCase orders one change to the case that the plan names.
func (p *Plan) changeCase(change schemas.CaseChange) (situation.Case, *schemas.Command, error) {
	found, known := p.desk.Situation.Case(p.params.Finding)
	if !known {
		return found, nil, wrong("there is no such finding; give the id of one")
	} else if len(p.params.Note) > maxNoteBytes {
		return found, nil, wrong("note is longer than %d bytes", maxNoteBytes)
	}
	c := p.order(schemas.UpdateCase)
	c.Finding, c.Change, c.Note = found.ID, change, cmp.Or(strings.TrimSpace(p.params.Note), strings.TrimSpace(p.params.Reason))
	return found, c, nil
}

func assign(_ context.Context, p *Plan) error {
	_, c, err := p.changeCase(schemas.CaseAssign)
	if err != nil {
		return err
	}
	owner := cmp.Or(strings.TrimSpace(p.params.Owner), p.operator)
	if len(owner) > maxOwnerBytes {
		return wrong("owner is longer than %d bytes", maxOwnerBytes)
	} else if !strings.EqualFold(owner, nobody) {
		c.Owner = owner
	}
	p.say("The case is assigned to %s.", owner)
	return nil
}

func annotate(_ context.Context, p *Plan) error {
	_, c, err := p.changeCase(schemas.CaseAnnotate)
	if err != nil {
		return err
	} else if c.Note == "" {
		return wrong("note is empty; write one")
	}
	p.say("The note is added to the case.")
	return nil
}

func closeCase(_ context.Context, p *Plan) error {
	found, _, err := p.changeCase(schemas.CaseClose)
	if err != nil {
		return err
	} else if found.Closed() {
		return wrong("%s has closed the case already", found.Closing.By)
	}
	p.say("The case is closed, and leaves the queue. It reopens if it grows or has a new takeover.")
	s := p.desk.Situation
	steps, _ := s.Steps(found.ID)
	loose := s.Loose(found.ID, steps)
	if loose.SignedIn > 0 {
		p.say("Still open: takeovers with no confirmed sign-out: %d.", loose.SignedIn)
	}
	if loose.Failing > 0 {
		p.say("Still open: orders that are failing or have failed: %d.", loose.Failing)
	}
	inForce := 0
	for _, o := range s.InForce(p.now) {
		if o.Finding == found.ID {
			inForce++
		}
	}
	if inForce > 0 {
		p.say("Its levels and restrictions stay in force until they end or are lifted: %d.", inForce)
	}
	return nil
}

func reopen(_ context.Context, p *Plan) error {
	found, _, err := p.changeCase(schemas.CaseReopen)
	if err != nil {
		return err
	}
	dismissed := found.Verdict.Word == situation.FalsePositive
	if !found.Closed() && !dismissed {
		return wrong("the case is neither closed nor marked a false positive")
	}
	if campaign, inside := p.desk.Situation.Case(found.Campaign); found.Withdrawn() {
		p.warn("The case stays off the overview, since the detector has withdrawn it.")
	} else if inside && !campaign.Open() {
		p.warn("The takeover stays off the overview, since its campaign, %s, is not open.", campaign.ID)
	} else {
		p.say("The case is open again.")
	}
	if !dismissed {
		return nil
	}
	p.Accounts = append(p.Accounts, found.Accounts...)
	p.say("The false positive that %s marked is undone, and no longer labels its accounts honest.", found.Verdict.By)
	p.warn("Containment that was lifted does not come back, and the alert stays closed.")
	if found.Type == schemas.FindingCampaign {
		p.warn("The detector still trusts the campaign's sources, for three days from the false positive. Run isolate to contain it again.")
	}
	return nil
}
