package operator

import (
	"context"
	"fmt"
	"strings"
	"time"

	"github.com/resetguard/resetguard/internal/infra/auth"
	"github.com/resetguard/resetguard/schemas"
)

const day = 24 * time.Hour

// All lists the playbooks: those for an incident, then the verdicts on single items.
var All = []Playbook{
	{
		"throttle", "Throttle resets", "Halves the limits, and challenges any doubtful request.",
		auth.Analyst, []string{"cohort", "for"}, 2 * time.Hour, setLevel(schemas.LevelElevated, "Limits are halved, and doubtful requests are challenged"),
	},
	{
		"safe-mode", "Safe mode", "Every reset needs a second factor, and the platform is told to require MFA at login.",
		auth.Analyst, []string{"cohort", "for"}, 4 * time.Hour, setLevel(schemas.LevelHigh, "Every new reset needs a second factor, and the platform is told to require MFA"),
	},
	{
		"email-off", "Turn off e-mail reset", "Mail alone resets nothing. Accounts with no second factor go to review.",
		auth.Admin, []string{"cohort", "for"}, 4 * time.Hour,
		setLevel(schemas.LevelLockdown, "No token, not even a live one, works without a second factor, and accounts that have none go to review"),
	},
	{
		"leaked-template", "Leaked template", "Replaces the token key, voids its tokens, sets safe mode, notifies the users and sends the campaigns to review.",
		auth.Admin, []string{"key", "since", "for"}, day, leakedTemplate,
	},
	{
		"stand-down", "Stand down", "Lifts every level, restriction, trust and expected surge in force. Revoked tokens stay revoked.",
		auth.Analyst, nil, day, standDown,
	},
	{
		"block-source", "Block a source", "Denies every reset asked for from one address, network, device or mail domain.",
		auth.Analyst, []string{"source", "for"}, day, blockSource,
	},
	{
		"trust-source", "Trust a source", "Exempts one address, network, device or mail domain from source limits, the detector's restrictions and campaigns.",
		auth.Analyst, []string{"source", "for"}, day, trustSource,
	},
	{
		"sign-out", "Sign accounts out", "Tells the platform to end every session of the accounts.",
		auth.Analyst, []string{"accounts", "finding", "stage"}, time.Hour, signOut,
	},
	{
		"restrict-account", "Restrict accounts", "Their resets need a second factor and a review, unless you name other measures.",
		auth.Analyst, []string{"accounts", "finding", "stage", "measures", "for"}, day, restrictAccount,
	},
	{
		"expect-surge", "Expect a surge", "Volume alone raises no alarm and is not learned, as after a breach notice. Campaigns are still found.",
		auth.Analyst, []string{"cohort", "for"}, day, expectSurge,
	},
	{
		"isolate", "Isolate a campaign", "Denies its sources, revokes its tokens and sends its accounts' resets to review.",
		auth.Analyst, []string{"finding", "for"}, day, isolate,
	},
	{
		"false-positive", "Mark a false positive", "Lifts a finding's containment, or approves a held reset, and labels the accounts honest.",
		auth.Analyst, []string{"finding", "review"}, 3 * day, falsePositive,
	},
	{
		"approve", "Approve a held reset", "Waives the hold's causes for one token. A second factor that the account has is still asked for at step-up.",
		auth.Analyst, []string{"review"}, 3 * day, approve,
	},
	{
		"waive-factor", "Waive the second factor", "Approves a held reset, and stands in for the account's second factor too. It needs a reason.",
		auth.Analyst, []string{"review"}, 3 * day, waiveFactor,
	},
	{
		"deny", "Deny a held reset", "Refuses that visitor, or those of a campaign's accounts, and puts each whole account under step-up.",
		auth.Analyst, []string{"review", "finding"}, 3 * day, deny,
	},
	{
		"deny-account", "Deny an account's held resets", "Denies every waiting hold on the account of the one named, but for those that look like the owner's.",
		auth.Analyst, []string{"review"}, 3 * day, denyAccount,
	},
	{"lift", "Lift a command", "Ends one level, restriction, trust, expected surge or verdict on a held reset.", auth.Analyst, []string{"command", "review"}, day, lift},
	{"assign", "Assign a case", "Says who works on a finding.", auth.Analyst, []string{"finding", "owner"}, day, assign},
	{"annotate", "Annotate a case", "Adds a note to a finding.", auth.Analyst, []string{"finding", "note"}, day, annotate},
	{"close", "Close a case", "Takes a finding out of the queue and closes its alert, until it grows. It lifts nothing.", auth.Analyst, []string{"finding", "note"}, day, closeCase},
	{"reopen", "Reopen a case", "Undoes close, and the verdict of false-positive. What was lifted stays lifted.", auth.Analyst, []string{"finding", "note"}, day, reopen},
}

func setLevel(level schemas.Level, effect string) func(context.Context, *Plan) error {
	return func(ctx context.Context, p *Plan) error {
		cohort, err := p.cohort(ctx)
		if err != nil {
			return err
		}
		c := p.order(schemas.SetProtectionLevel)
		c.Level, c.Cohort = level, cohort
		p.impose("The level becomes %s for %s, for %s. %s.", level, whom(cohort), Span(p.params.For), effect)
		if present := p.desk.Situation.Level(p.now); c.Cohort == "" && present.Rank() > level.Rank() {
			p.say("This lowers it: it is %s now.", present)
		}
		if hours := p.desk.Situation.Hours(time.Hour); len(hours) > 0 && hours[0].Baseline > 0 {
			p.say("At this time of day everyone together asks for about %.0f resets an hour.", hours[0].Baseline)
		}
		return nil
	}
}

// Span writes a duration as a person would type it: 4h rather than 4h0m0s.
func Span(d time.Duration) string {
	return strings.NewReplacer("h0m0s", "h", "m0s", "m").Replace(d.Round(time.Second).String())
}

// Describe says in a few words what a standing command does.
func Describe(c *schemas.Command) string {
	switch c.Type {
	case schemas.SetProtectionLevel:
		return "level " + string(c.Level) + " for " + whom(c.Cohort)
	case schemas.RestrictAccounts:
		return strings.Trim(fmt.Sprint(c.Measures), "[]") + " for " + several(c.Accounts)
	case schemas.ExpectSurge:
		return "expect a surge from " + whom(c.Cohort)
	case schemas.TrustSource:
		return "trust " + sourceOf(c)
	}
	return string(c.Treatment) + " " + sourceOf(c)
}
