package graph

import (
	"slices"

	"github.com/resetguard/resetguard/schemas"
	"github.com/resetguard/resetguard/scoring"
)

// Theft is a reset that a campaign asked for and that was finished from a
// device and network the account does not know.
type Theft struct{ Account, Campaign string }

// Redeem records a token.consumed or reset.completed event, and reports whether
// the reset was a contained campaign's.
func (g *Graph) Redeem(e *schemas.Event, known scoring.Familiarity) (contained bool) {
	g.advance(e.Time.UnixMilli())
	a := g.redeemed(e)
	if a == nil {
		return false
	}
	a.tokens = slices.DeleteFunc(a.tokens, func(jti string) bool { return jti == e.JTI })
	if !a.redeemed && known.Device != scoring.Known && known.Network != scoring.Known {
		a.redeemed = true
		g.noteTheft(a)
	}
	return a.contained
}

// redeemed finds the attempt by its token. A contained attempt's tokens have
// been handed over, and some platforms name none; then it is the latest attempt
// of the last hour, unless the owner may have asked as well.
func (g *Graph) redeemed(e *schemas.Event) *attempt {
	var latest, innocent *attempt
	for a := g.subjects[e.Account]; a != nil; a = a.earlier {
		switch {
		case slices.Contains(a.tokens, e.JTI):
			return a
		case a.youngest > hour:
		case innocent == nil && !a.contained && (e.JTI == "" || len(a.tokens) == 0):
			innocent = a
		case latest == nil && a.contained:
			latest = a
		}
	}
	if innocent != nil {
		return innocent
	}
	return latest
}

// Report records an owner's word that a reset was not theirs. The attempt then
// counts as a stranger's, whatever the profile said or failed to say.
func (g *Graph) Report(e *schemas.Event) {
	g.advance(e.Time.UnixMilli())
	a := g.subjects[e.Account]
	for other := a; other != nil; other = other.earlier {
		if slices.Contains(other.tokens, e.JTI) {
			a = other
		}
	}
	if a == nil || a.contained {
		return
	}
	g.count(a, -1)
	a.known, a.tainted = scoring.Familiarity{Device: scoring.New, Network: scoring.New, Agent: scoring.New}, true
	g.count(a, +1)
	g.join(a)
	g.search(a)
}

func (g *Graph) noteTheft(a *attempt) {
	if a.redeemed && a.contained && !a.doubtful {
		g.stolen = append(g.stolen, Theft{a.subject, a.campaign.ID})
	}
}

// Forget removes every attempt of an account. Call it after [Graph.Flush].
func (g *Graph) Forget(account string) {
	for g.subjects[account] != nil {
		g.evict(g.subjects[account])
	}
}
