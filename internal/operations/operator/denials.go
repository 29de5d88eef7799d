package operator

import (
	"context"
	"fmt"
	"maps"
	"slices"
	"strings"

	"github.com/resetguard/resetguard/internal/operations/situation"
	"github.com/resetguard/resetguard/schemas"
)

const (
	// maxDenials bounds one run, since a revocation that follows it waits for a gate to store each.
	maxDenials = 10_000
	// maxRulings leaves half of a gate's room for commands to the detector.
	maxRulings = 100_000
)

// during reports whether a hold was made while a campaign went on.
func during(c *situation.Case, h *situation.Hold) bool {
	began := c.Since
	if began.IsZero() {
		began = c.Opened
	}
	return !h.Time.Before(began) && (c.Stands() || !h.Time.After(c.Time))
}

func (p *Plan) denyCampaign() error {
	found, known := p.desk.Situation.Case(p.params.Finding)
	if !known || found.Type != schemas.FindingCampaign {
		return wrong("there is no such campaign")
	} else if found.Withdrawn() || found.Verdict.Word == situation.FalsePositive {
		return wrong("that campaign was found to be no attack; judge its holds one by one")
	}
	accounts, _ := p.desk.Situation.CaseAccounts(found.ID, "asked")
	err := p.denyAll(accounts, func(h *situation.Hold) bool { return during(&found, h) })
	if len(accounts) < found.Size {
		p.say("This covers the %d of the campaign's %d accounts that are known here.", len(accounts), found.Size)
	}
	return err
}

func denyAccount(_ context.Context, p *Plan) error {
	hold, held := p.desk.Situation.Hold(p.now, p.params.Review)
	if !held {
		return wrong("no reset is held under that reference")
	}
	return p.denyAll([]string{hold.Account}, func(*situation.Hold) bool { return true })
}

// denyAll denies the accounts' waiting holds, oldest first, but for those that look like an owner's.
func (p *Plan) denyAll(accounts []string, inTime func(*situation.Hold) bool) error {
	s := p.desk.Situation
	if s.HoldLifetime() == 0 {
		return wrong("the held resets have not been read; use the console or its API")
	}
	named, spared, left := make(map[string]bool, len(accounts)), map[string]int{}, 0
	for _, account := range accounts {
		named[account] = true
	}
	since := p.now.Add(-s.HoldLifetime())
	waiting, _ := s.Queue(p.now, since)
	for _, h := range waiting {
		switch {
		case !named[h.Account]:
		case h.HeldFor(schemas.CauseTakeBack):
			spared["taking an account back"]++
		case h.LooksOwn():
			spared["from the account's own device"]++
		case !inTime(h):
			spared["made before the campaign began or after it ended"]++
		case len(p.Commands) == maxDenials:
			left++
		default:
			p.order(schemas.DenyReset).Review, p.Accounts = h.Review, append(p.Accounts, h.Account)
		}
	}
	if len(p.Commands) == 0 {
		p.say("There is no waiting hold to deny.")
	} else if standing := s.Rulings(); standing+len(p.Commands) > maxRulings {
		return wrong("%d verdicts stand, and %d more would crowd containment out of the gates; let these holds expire", standing, len(p.Commands))
	} else {
		p.sayIfObserving()
		slices.Sort(p.Accounts)
		p.Accounts = slices.Compact(p.Accounts)
		p.say("Refuses %s on %s.", counted(len(p.Commands), "held reset"), counted(len(p.Accounts), "account"))
		p.impose("Each whole account is under step-up for %s: every reset of it needs a second factor or a review.", Span(p.params.For))
	}
	if left > 0 {
		p.say("One run denies no more than that. Run it again for the other %d.", left)
	}
	var kinds []string
	for _, why := range slices.Sorted(maps.Keys(spared)) {
		kinds = append(kinds, fmt.Sprint(spared[why], " ", why))
	}
	if len(kinds) > 0 {
		p.say("Spares what looks like an owner's, which goes on waiting: %s.", strings.Join(kinds, "; "))
	}
	if s.Backlog(p.now, since).Incomplete {
		p.say("It does not reach the holds that there was no room for.")
	}
	return nil
}

func counted(n int, noun string) string {
	if n != 1 {
		noun += "s"
	}
	return fmt.Sprint(n, " ", noun)
}
