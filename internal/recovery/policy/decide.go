package policy

import (
	"github.com/resetguard/resetguard/internal/recovery/reset"
	"github.com/resetguard/resetguard/schemas"
)

// facts is all that a decision depends on.
type facts struct {
	// refused is denied by a restriction or an analyst, or has its mail already.
	refused bool
	// approved has an approval that stands, which waives the causes in waived.
	approved bool
	waived   reset.Causes
	// waiting has a hold with no verdict, and appeal wants one.
	waiting, appeal bool
	// capped is past a limit on mail, and challenged has a challenge to meet.
	capped, challenged bool
	// shut is a source that is challenged, and has no way round that.
	shut bool
	// makeDo has a caller that can show neither a CAPTCHA nor a way to appeal.
	makeDo bool
	// stepUp needs a factor that has not been verified or waived, and factor has one to offer.
	stepUp, factor bool
	// causes are those that the request brings, whatever its limits.
	causes reset.Causes
}

// decide is the gate's whole policy for a request, harshest rule first.
func (f facts) decide() schemas.Decision {
	person := f.causes&needPerson&^f.waived != 0
	switch {
	case f.refused:
		return schemas.DecisionDeny
	case f.approved && person:
		return schemas.DecisionReview
	case f.approved:
		return f.token()
	case f.waiting && (f.appeal || f.capped || person):
		return schemas.DecisionReview
	case f.capped && !f.appeal && !f.makeDo:
		return schemas.DecisionDeny
	case f.shut, f.challenged && !f.appeal && !f.makeDo:
		return schemas.DecisionChallenge
	case f.appeal, f.capped, person, f.challenged && !f.factor:
		return schemas.DecisionReview
	case f.challenged:
		return schemas.DecisionStepUp
	}
	return f.token()
}

func (f facts) token() schemas.Decision {
	if f.stepUp {
		return schemas.DecisionStepUp
	}
	return schemas.DecisionAllow
}

// Issues reports whether a decision comes with a token.
func Issues(d schemas.Decision) bool {
	return d == schemas.DecisionAllow || d == schemas.DecisionStepUp
}
