package operator

import (
	"context"
	"slices"
	"strings"
	"time"

	"github.com/resetguard/resetguard/internal/operations/situation"
	"github.com/resetguard/resetguard/schemas"
)

var causeWords = map[schemas.Cause]string{
	schemas.CauseAppeal:       "the visitor asked for a review",
	schemas.CauseLimit:        "the account has had all the reset mail it may",
	schemas.CauseChallenge:    "a challenge was not met",
	schemas.CauseRisk:         "the request's risk is critical",
	schemas.CauseRestricted:   "the account is restricted to reviewed resets",
	schemas.CauseNoFactor:     "a second factor is needed, and the account has none",
	schemas.CauseFactorLost:   "the visitor says that they cannot use the second factor",
	schemas.CauseFactorFailed: "a check of a second factor failed in the last day",
	schemas.CauseTakeBack:     "the visitor has the mailbox of a reported reset, and wants the account back",
	schemas.CauseAltered:      "the request relies on an address or factor that was set after a reported reset",
	schemas.CauseDeniedBefore: "an analyst denied another of the account's holds",
}

// Explain puts a cause into words. One from a later release keeps its name.
func Explain(cause schemas.Cause) string {
	if words, known := causeWords[cause]; known {
		return words
	}
	return string(cause)
}

// judge orders a verdict on the hold that the parameters name.
func (p *Plan) judge(kind schemas.CommandType) (situation.Hold, *schemas.Command, error) {
	hold, held := p.desk.Situation.Hold(p.now, p.params.Review)
	if held {
		p.Accounts = []string{hold.Account}
	} else if hold.Review = p.params.Review; hold.Review == "" || !p.desk.Situation.MayLackHolds(p.now) {
		return hold, nil, wrong("no reset is held under that reference")
	}
	c := p.order(kind)
	c.Review = hold.Review
	if !c.Time.After(hold.Verdict.Time) { // the last judge's clock is ahead, and the latest verdict stands
		c.Time = hold.Verdict.Time.Add(time.Millisecond)
	}
	p.sayIfObserving()
	return hold, c, nil
}

func (p *Plan) sayIfObserving() {
	if p.Mode == situation.Observe {
		p.say("Observe mode lets every reset go on, so this verdict is only recorded. Otherwise it would do as follows.")
	}
}

// unseen is said of a hold that has made way for others. A gate passes over a verdict on a reference that it lacks.
const unseen = "Nothing is known here of that hold, as there were too many to keep. Look it up in the audit log."

// Risks says why approving a hold needs a reason. It is empty for an ordinary one.
func Risks(h *situation.Hold, b situation.Background) (risks []string) {
	add := func(applies bool, words string) {
		if applies {
			risks = append(risks, words)
		}
	}
	add(h.Tier == schemas.TierHigh || h.Tier == schemas.TierCritical, "its risk is "+string(h.Tier))
	add(h.Hold != nil && h.Hold.HighValue, "the account is of high value")
	add(slices.ContainsFunc(b.Campaigns, func(c *situation.Case) bool { return c.Stands() || during(c, h) }), "a campaign named the account")
	add(h.HeldFor(schemas.CauseDeniedBefore) || slices.Contains(h.Reasons, "denied_before") || b.Verdicts[situation.Denied] > 0, "a hold on the account was denied")
	add(h.HeldFor(schemas.CauseFactorFailed), "a second factor failed")
	add(h.HeldFor(schemas.CauseTakeBack) || h.HeldFor(schemas.CauseAltered), "two people may claim the account")
	return risks
}

func approve(_ context.Context, p *Plan) error { return p.approve(false) }

func waiveFactor(_ context.Context, p *Plan) error { return p.approve(true) }

func (p *Plan) approve(waiveFactor bool) error {
	hold, c, err := p.judge(schemas.ApproveReset)
	switch {
	case err != nil:
		return err
	case hold.Ended:
		return wrong("that hold has ended: a later request replaced it, the password was reset, or the address changed")
	case waiveFactor && !hold.MayHaveFactor():
		return wrong("the hold lists no second factor to waive; use approve")
	}
	if c.WaiveFactor = waiveFactor; hold.Account == "" {
		p.NeedsReason = true
		p.say("If a reset is held under that reference, it goes on when its owner asks again, for one token. %s", unseen)
		if waiveFactor {
			p.say("Any second factor is waived: the link and its code alone will set the password.")
		}
		return nil
	}
	if hold.Spent {
		p.say("The held reset of %s has had its one token. This verdict applies to that, if it is still live, and gives no other.", hold.Account)
	} else {
		p.say("The held reset of %s goes on when its owner asks again, for one token.", hold.Account)
	}
	risks := Risks(&hold, p.desk.Situation.Backgrounds(p.now, &hold)[hold.Account])
	if p.NeedsReason = waiveFactor || len(risks) > 0; len(risks) > 0 {
		p.say("This approval is risky, and needs a reason: %s.", strings.Join(risks, "; "))
	}
	factor, causes := "Any second factor that the account has", []string{}
	if hold.Hold != nil {
		if len(hold.Hold.Factors) > 0 {
			factor = "The second factor (" + strings.Join(hold.Hold.Factors, ", ") + ")"
		}
		for _, cause := range hold.Hold.Causes {
			if waiveFactor || cause != schemas.CauseFactorLost && cause != schemas.CauseFactorFailed {
				causes = append(causes, Explain(cause))
			}
		}
	}
	switch {
	case waiveFactor:
		p.say("%s is waived: the link and its code alone will set the password.", factor)
	case hold.HeldFor(schemas.CauseNoFactor):
		p.say("The account has no second factor, so the link and its code alone will set the password.")
	case !hold.HeldFor(schemas.CauseFactorLost) && !hold.HeldFor(schemas.CauseFactorFailed):
		p.say("%s is still asked for wherever the reset needs step-up; only waive-factor stands in for it.", factor)
	default:
		p.say("%s is still asked for; only waive-factor stands in for it.", factor)
	}
	switch {
	case hold.HeldFor(schemas.CauseAltered) && hold.HeldFor(schemas.CauseTakeBack):
		p.say("This may be the thief of a reported reset. The link goes to an address that the account had only after that reset.")
	case hold.HeldFor(schemas.CauseAltered):
		p.say("This may be the thief of a reported reset. The link goes to the address that the account has now.")
	case hold.HeldFor(schemas.CauseTakeBack):
		p.say("This is a take-back. The link goes to the address that the reported reset went to.")
	}
	if hold.Hold == nil {
		p.say("An earlier release made this hold, and did not record its causes. It waives critical risk, a restriction to reviewed resets, and the lack of a factor.")
	} else if len(causes) > 0 {
		p.say("Causes waived: %s.", strings.Join(causes, "; "))
	}
	p.replaces(hold.Verdict)
	return nil
}

func deny(_ context.Context, p *Plan) error {
	if (p.params.Review == "") == (p.params.Finding == "") {
		return wrong("give either review or finding")
	} else if p.params.Finding != "" {
		return p.denyCampaign()
	}
	hold, _, err := p.judge(schemas.DenyReset)
	if err != nil {
		return err
	} else if hold.Account == "" {
		p.say("If a reset is held under that reference, it is refused. %s", unseen)
		p.impose("Its whole account is under step-up for %s.", Span(p.params.For))
		return nil
	}
	p.say("The held reset of %s is refused.", hold.Account)
	p.impose("The whole account is under step-up for %s: every reset of it needs a second factor or a review.", Span(p.params.For))
	p.replaces(hold.Verdict)
	return nil
}

func (p *Plan) replaces(v situation.Verdict) {
	if v.Word != "" {
		p.say("It replaces the verdict: %s.", v)
	}
}

// liftVerdict reports false if the command is no verdict that can be lifted.
func (p *Plan) liftVerdict(commandID string) bool {
	lifted, after, ok := p.desk.Situation.Lifting(p.now, commandID)
	if !ok {
		return false
	}
	p.order(schemas.Lift).Command = commandID
	whose := "under " + after.Review
	if after.Account != "" {
		whose, p.Accounts = "for "+after.Account, []string{after.Account}
	}
	switch p.say("Lifts the verdict on the reset held %s: %s.", whose, lifted); {
	case after.Verdict.Word != "":
		p.say("This verdict then stands: %s.", after.Verdict)
	case after.Account == "": // nothing is known of the hold itself
		p.say("No verdict then stands.")
	case after.Spent:
		p.say("The token that it gave no longer works, and the hold is over.")
	default:
		p.say("The hold waits again.")
	}
	return true
}
