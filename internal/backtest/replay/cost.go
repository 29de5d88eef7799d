package replay

import (
	"slices"
	"time"

	"github.com/resetguard/resetguard/internal/engine"
	"github.com/resetguard/resetguard/internal/recovery/policy"
	"github.com/resetguard/resetguard/schemas"
	"github.com/resetguard/resetguard/scoring"
)

// Cost is what the gate would have answered, to the requests that joined a campaign and to the rest.
// A campaign that was withdrawn was honest, so its requests are among the rest.
type Cost struct {
	Outside, Inside Answers
	// Crowded is set if any asker was forgotten early.
	Crowded bool
}

// Answers counts decisions.
type Answers struct {
	Requests  int
	Decisions map[schemas.Decision]int
	// Reasons counts each request that was not plainly allowed once, under what chiefly decided it.
	Reasons map[schemas.Decision]map[string]int
	// Revoked counts the tokens that commands revoked, and Lost those of them that somebody went on to use.
	Revoked, Lost int
}

func (a *Answers) count(decision schemas.Decision, reason string, n int) {
	if a.Decisions == nil {
		a.Decisions, a.Reasons = map[schemas.Decision]int{}, map[schemas.Decision]map[string]int{}
	}
	a.Requests += n
	if a.Decisions[decision] += n; decision == schemas.DecisionAllow {
		return
	} else if a.Reasons[decision] == nil {
		a.Reasons[decision] = map[string]int{}
	}
	if a.Reasons[decision][reason] += n; a.Reasons[decision][reason] == 0 {
		delete(a.Reasons[decision], reason)
	}
}

// add adds another's counts, or with a sign of -1 takes them away.
func (a *Answers) add(other *Answers, sign int) {
	a.count(schemas.DecisionAllow, "", sign*other.Decisions[schemas.DecisionAllow])
	for decision, reasons := range other.Reasons {
		for reason, n := range reasons {
			a.count(decision, reason, sign*n)
		}
	}
	a.Revoked, a.Lost = a.Revoked+sign*other.Revoked, a.Lost+sign*other.Lost
}

const (
	// maxUnclaimed bounds the requests of one account that a campaign can still claim.
	maxUnclaimed = 16
	// claimWithin is how long before it names an account a campaign may have had its request: the graph's longest window.
	claimWithin = engine.MaxLateness
	// againWithin is how soon a named account's next request is taken for the same campaign's.
	againWithin = time.Hour
)

// reckoning sorts the gate's answers into a [Cost]. A campaign names its accounts
// only after they were answered, so each answer starts outside and may be moved.
type reckoning struct {
	Cost
	campaigns recent[*campaign]
	accounts  recent[*asker]
	// tokens holds the campaign, if any, for which each was revoked.
	tokens recent[*campaign]
}

var campaignMember = scoring.CampaignMember.Names()[0]

type campaign struct {
	// Answers is its part of Cost.Inside.
	Answers
	honest bool
}

// noCampaign stands for a revocation that has another cause. Being honest, it is never written to.
var noCampaign = &campaign{honest: true}

type asker struct {
	unclaimed []answer
	named     *campaign
	namedAt   time.Time
}

type answer struct {
	at       time.Time
	decision schemas.Decision
	reason   string
}

// in changes the counts of a campaign's side.
func (r *reckoning) in(c *campaign, change func(*Answers)) {
	if c.honest {
		change(&r.Outside)
		return
	}
	change(&c.Answers)
	change(&r.Inside)
}

func (r *reckoning) answered(e *schemas.Event, d Decision) {
	given := answer{d.Time, d.Decision, policy.Chief(d.Decision, d.Reasons)}
	count := func(a *Answers) { a.count(given.decision, given.reason, 1) }
	if e.Account == "" { // no finding can name it, so its source must tell
		if slices.Contains(d.Reasons, campaignMember) {
			count(&r.Inside)
		} else {
			count(&r.Outside)
		}
		return
	}
	who := r.accounts.get(e.Account, d.Time)
	if who == nil {
		who = &asker{}
	}
	if r.accounts.set(e.Account, who, d.Time, claimWithin); who.named != nil && d.Time.Sub(who.namedAt) < againWithin {
		r.in(who.named, count)
		return
	}
	count(&r.Outside)
	who.unclaimed = append(who.unclaimed[max(len(who.unclaimed)+1-maxUnclaimed, 0):], given)
}

func (r *reckoning) found(f *schemas.Finding) {
	if f.Type != schemas.FindingCampaign {
		return
	}
	c := r.campaigns.get(f.ID, f.Time)
	if f.Status == schemas.StatusCleared && c != nil && !c.honest {
		r.Inside.add(&c.Answers, -1)
		r.Outside.add(&c.Answers, 1)
		c.honest = true
	}
	if f.Status != "" || f.Action == schemas.ActionObserve {
		return
	}
	if c == nil || c.honest {
		c = &campaign{}
	}
	r.campaigns.set(f.ID, c, f.Time, 7*claimWithin)
	for _, account := range f.Accounts {
		if who := r.accounts.get(account, f.Time); who != nil {
			r.claim(who, c, f)
		}
	}
}

func (r *reckoning) claim(who *asker, c *campaign, f *schemas.Finding) {
	for _, given := range who.unclaimed {
		if !given.at.Before(f.Since) {
			r.Outside.count(given.decision, given.reason, -1)
			r.in(c, func(a *Answers) { a.count(given.decision, given.reason, 1) })
		}
	}
	who.unclaimed, who.named, who.namedAt = nil, c, f.Time
}

func (r *reckoning) ordered(command *schemas.Command) {
	if command.Type != schemas.RevokeTokens {
		return
	}
	c := r.campaigns.get(command.Finding, command.Time)
	if c == nil {
		c = noCampaign
	}
	for _, jti := range command.JTIs {
		if r.tokens.get(jti, command.Time) == nil {
			r.tokens.set(jti, c, command.Time, claimWithin)
			r.in(c, func(a *Answers) { a.Revoked++ })
		}
	}
}

func (r *reckoning) used(e *schemas.Event) {
	if e.Type != schemas.TokenConsumed {
		return
	}
	if c := r.tokens.get(e.JTI, e.Time); c != nil {
		r.in(c, func(a *Answers) { a.Lost++ })
	}
}
