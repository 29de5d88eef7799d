package operator

import (
	"crypto/rand"
	"crypto/sha256"
	"encoding/json"
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/resetguard/resetguard/schemas"
)

const (
	// A dry run is kept for shownFor, among maxShown that name maxShownItems accounts and tokens in all.
	shownFor      = 15 * time.Minute
	maxShown      = 64
	maxShownItems = 1_000_000
)

// ErrChanged marks a plan that is no longer what its dry run showed.
var ErrChanged = errors.New("would no longer do what its dry run showed")

// Shown ties a run to the dry run that a person saw. It keeps the latest ones, because the plan for a
// campaign that is still growing is never the same twice. It is not safe for concurrent use.
type Shown struct{ plans []shown }

type shown struct {
	digest string
	plan   *Plan
}

// Ticket returns what the run of a dry run must bring. No two are alike.
func (s *Shown) Ticket(p *Plan) string {
	digest, items := p.digest(), 0
	s.plans = slices.DeleteFunc(s.plans, func(old shown) bool { return old.digest == digest || p.now.Sub(old.plan.now) > shownFor })
	s.plans = append(s.plans, shown{digest, p})
	for i, kept := range slices.Backward(s.plans) {
		if items += len(kept.plan.Accounts) + kept.plan.Tokens; items > maxShownItems || len(s.plans)-i > maxShown {
			s.plans = slices.Delete(s.plans, 0, i+1)
			break
		}
	}
	return digest + "." + rand.Text()
}

// Bind makes a fresh plan do what the ticket's dry run showed, under ids that a second run would repeat.
func (s *Shown) Bind(p *Plan, ticket string) error {
	if digest, _, _ := strings.Cut(ticket, "."); digest != p.digest() {
		at := slices.IndexFunc(s.plans, func(old shown) bool { return old.digest == digest && old.plan.asked() == p.asked() })
		if at < 0 || p.now.Sub(s.plans[at].plan.now) > shownFor {
			return ErrChanged
		}
		seen, judged := s.plans[at].plan, map[string]bool{"": true}
		for _, c := range p.Commands {
			judged[c.Review] = true
		}
		if slices.ContainsFunc(seen.Commands, func(c *schemas.Command) bool { return !judged[c.Review] }) {
			return ErrChanged // someone else may have judged that hold since
		}
		p.Effects, p.Accounts, p.Tokens, p.Commands, p.Outgrown = seen.Effects, seen.Accounts, seen.Tokens, nil, true
		for _, old := range seen.Commands {
			c := p.order(old.Type)
			fresh := *c
			*c = *old
			c.Time, c.ExpiresAt, c.Reason = fresh.Time, fresh.ExpiresAt, fresh.Reason
		}
	}
	for i, c := range p.Commands {
		c.ID = commandID(ticket, len(p.Commands)-1-i)
	}
	return nil
}

// LastCommand is the id of the last command that a ticket gives.
func LastCommand(ticket string) string { return commandID(ticket, 0) }

func commandID(ticket string, fromEnd int) string {
	return fmt.Sprintf("op-%.13x", sha256.Sum256(fmt.Append(nil, ticket, " ", fromEnd)))
}

// asked is who asked for what. The reason is given only with the run.
func (p *Plan) asked() string {
	params := p.params
	params.Reason = ""
	return fmt.Sprintf("%q %q %#v", p.Playbook, p.operator, params)
}

// digest covers what the commands do, and not when or why.
func (p *Plan) digest() string {
	sum := sha256.New()
	fmt.Fprint(sum, p.asked())
	for _, c := range p.Commands {
		bare := *c
		bare.ID, bare.Time, bare.ExpiresAt, bare.Reason = "", time.Time{}, time.Time{}, ""
		_ = json.NewEncoder(sum).Encode(bare) // plain values always encode
	}
	return fmt.Sprintf("%.16x", sum.Sum(nil))
}

// CommandIDs lists the ids of the plan's commands.
func (p *Plan) CommandIDs() []string {
	ids := make([]string, len(p.Commands))
	for i, c := range p.Commands {
		ids[i] = c.ID
	}
	return ids
}
