package engine

import (
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/cespare/xxhash/v2"

	"github.com/resetguard/resetguard/graph"
	"github.com/resetguard/resetguard/schemas"
	"github.com/resetguard/resetguard/scoring"
)

// maxScoredPerMinute bounds the findings that anonymous requests can cause one by one.
const maxScoredPerMinute = 60

// risks makes the findings about single accounts.
type risks struct {
	Minute int64
	Count  int

	model    *scoring.Model
	findings []schemas.Finding
}

// score reports a reset of the critical tier for review, and one that matches a
// shadow rule for observation. Neither is contained: a score alone is wrong too often.
func (r *risks) score(e *schemas.Event, signals scoring.Signals, now time.Time) {
	if e.Account == "" {
		return
	}
	score := r.model.Score(e, signals)
	critical := score.Tier == schemas.TierCritical
	if !critical && !slices.ContainsFunc(score.Reasons, func(reason scoring.Reason) bool { return reason.Shadow }) || !r.admit(now) {
		return
	}
	verb := "finished"
	if e.Type == schemas.ResetRequested || e.Type == schemas.TokenIssued {
		verb = "asked for"
	}
	f := accountFinding(e.Account, e.ID, now)
	f.Summary = fmt.Sprintf("A reset was %s with a risk of %.2f (%s); confirm it with the owner.", verb, score.Value, strings.Join(score.Names(), ", "))
	if !critical {
		f.Action, f.Severity = schemas.ActionObserve, schemas.SeverityLow
	}
	for i, name := range score.Names() {
		f.Evidence = append(f.Evidence, signal(name, score.Reasons[i].Weight))
	}
	r.findings = append(r.findings, f)
}

// reported passes on an owner's "this wasn't me". Whoever has the mail can say
// so, and so it is not enough to act on the account.
func (r *risks) reported(e *schemas.Event, now time.Time) {
	if e.Account != "" && r.admit(now) {
		f := accountFinding(e.Account, e.ID, now)
		f.Summary = "The owner reported activity that was not theirs; check the account's recent resets and logins."
		f.Evidence = []schemas.Evidence{signal("reported_by_owner", 0)}
		r.findings = append(r.findings, f)
	}
}

func (r *risks) stolen(thefts []graph.Theft, now time.Time) {
	for _, theft := range thefts {
		f := accountFinding(theft.Account, theft.Campaign, now)
		f.Action, f.Severity, f.Campaign = schemas.ActionContain, schemas.SeverityCritical, theft.Campaign
		f.Summary = fmt.Sprintf("A reset that %s asked for was finished from a device and network the account does not know; treat the account as taken over.", theft.Campaign)
		if theft.Doubtful {
			f.Action, f.Severity = schemas.ActionReview, schemas.SeverityHigh
			f.Summary = fmt.Sprintf("A reset that %s asked for was finished from a device and network the account does not know; ask the owner whether it was them.", theft.Campaign)
		}
		name := scoring.CampaignMember.Names()[0]
		f.Evidence = []schemas.Evidence{signal(name, r.model.Weights()[name])}
		r.findings = append(r.findings, f)
	}
}

func (r *risks) admit(now time.Time) bool {
	if minute := now.Unix() / 60; minute != r.Minute {
		r.Minute, r.Count = minute, 0
	}
	r.Count++
	return r.Count <= maxScoredPerMinute
}

func (r *risks) flush() []schemas.Finding {
	findings := r.findings
	r.findings = nil
	return findings
}

func accountFinding(account, cause string, now time.Time) schemas.Finding {
	return schemas.Finding{
		ID:   fmt.Sprintf("account-%016x", xxhash.Sum64String(account+"\x00"+cause)),
		Type: schemas.FindingAccountRisk, Time: now, Action: schemas.ActionReview, Severity: schemas.SeverityMedium,
		Accounts: []string{strings.Clone(account)}, Size: 1,
	}
}

func signal(name string, weight float64) schemas.Evidence {
	return schemas.Evidence{Attribute: schemas.Attribute{Kind: schemas.KindSignal, Value: name}, Observed: 1, Weight: weight}
}
