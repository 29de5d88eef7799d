package policy

import (
	"slices"

	"github.com/resetguard/resetguard/schemas"
)

// The reasons that the gate adds to those of the score.
const (
	reasonAccountLimit    = "account_limit"
	reasonIdentifierLimit = "identifier_limit"
	reasonNetworkLimit    = "network_limit"
	reasonDeviceLimit     = "device_limit"
	reasonGlobalLimit     = "global_limit"
	reasonAppealLimit     = "appeal_limit"
	reasonOperatorLimit   = "operator_limit"

	reasonRestrictedSource  = "restricted_source"
	reasonRestrictedAccount = "restricted_account"
	reasonLevelPrefix       = "level_"
	reasonNoSecondFactor    = "no_second_factor"
	reasonReported          = "reported"
	reasonApproved          = "review_approved"
	reasonDeniedBefore      = "denied_before"
	// ReasonDenied marks a visitor whose hold was denied.
	ReasonDenied = "review_denied"
	// ReasonAlreadySent marks the repeat of a request whose token is live.
	ReasonAlreadySent = "already_sent"
)

// chiefReasons lists what can lead to each decision, the most telling first.
var chiefReasons = map[schemas.Decision][]string{
	schemas.DecisionDeny: {reasonRestrictedSource, ReasonDenied, ReasonAlreadySent, reasonOperatorLimit, reasonAccountLimit, reasonIdentifierLimit},
	schemas.DecisionChallenge: {
		reasonRestrictedSource, reasonDeviceLimit, reasonNetworkLimit, reasonGlobalLimit,
		reasonLevelPrefix + string(schemas.LevelLockdown), reasonLevelPrefix + string(schemas.LevelHigh), reasonLevelPrefix + string(schemas.LevelElevated),
	},
	schemas.DecisionReview: {reasonNoSecondFactor, reasonAccountLimit, reasonIdentifierLimit},
	schemas.DecisionStepUp: {
		reasonRestrictedAccount, reasonReported, reasonDeniedBefore,
		reasonLevelPrefix + string(schemas.LevelLockdown), reasonLevelPrefix + string(schemas.LevelHigh),
	},
}

// Chief picks, of a decision's reasons, the one to count it under. The score's signals are all "risk_score".
func Chief(d schemas.Decision, reasons []string) string {
	for _, reason := range chiefReasons[d] {
		if slices.Contains(reasons, reason) {
			return reason
		}
	}
	return "risk_score"
}
