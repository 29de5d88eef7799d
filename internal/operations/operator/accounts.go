package operator

import (
	"context"
	"fmt"
	"slices"
	"strings"
	"unicode"
	"unicode/utf8"

	"github.com/resetguard/resetguard/internal/operations/auditlog"
	"github.com/resetguard/resetguard/schemas"
)

const (
	// maxIDBytes is the longest id that an event can carry.
	maxIDBytes = 256
	// maxLookedUp is how many of the accounts that a person names are looked for in the audit log.
	maxLookedUp = 20
)

// Stages are the values of the parameter stage.
var Stages = []string{"asked", "mailed", "revoked", "finished", "taken_over", "recovered"}

func signOut(_ context.Context, p *Plan) error {
	accounts, err := p.orderOnAccounts(schemas.RevokeSessions)
	if err != nil || len(accounts) == 0 {
		return err
	}
	p.impose("The platform is told to end every session of %s. This cannot be lifted, and whoever knows the password can sign in again.", several(accounts))
	p.warnOfUnseen()
	return nil
}

func restrictAccount(_ context.Context, p *Plan) error {
	var measures []schemas.Measure
	for _, word := range strings.Fields(strings.ToLower(strings.NewReplacer(",", " ", "-", "_").Replace(strings.Join(p.params.Measures, " ")))) {
		if !slices.Contains(measures, schemas.Measure(word)) {
			measures = append(measures, schemas.Measure(word))
		}
	}
	if len(measures) == 0 {
		measures = []schemas.Measure{schemas.MeasureStepUp, schemas.MeasureReview}
	}
	accounts, err := p.orderOnAccounts(schemas.RestrictAccounts, measures...)
	if err != nil || len(accounts) == 0 {
		return err
	}
	var effects []string
	for _, measure := range measures {
		effects = append(effects, map[schemas.Measure]string{
			schemas.MeasureStepUp: "a reset needs a second factor", schemas.MeasureReview: "resets go to review",
			schemas.MeasureRequireMFA: "the platform is told to require MFA", schemas.MeasureBlockPasswordChange: "the password cannot be changed",
			schemas.MeasureFreezeOutbound: "the platform is told to freeze what leaves the account",
		}[measure]) // Plan refuses any other
	}
	p.impose("Restricts %s for %s: %s.", several(accounts), Span(p.params.For), strings.Join(effects, "; "))
	p.warnOfUnseen()
	return nil
}

// orderOnAccounts adds commands for the accounts that are named, or that reached a stage of a case. They carry the finding, if one is given.
func (p *Plan) orderOnAccounts(kind schemas.CommandType, measures ...schemas.Measure) (accounts []string, err error) {
	for _, account := range p.params.Accounts {
		if account = strings.TrimSpace(account); len(account) > maxIDBytes || !utf8.ValidString(account) || strings.ContainsFunc(account, unicode.IsControl) {
			return nil, wrong("%.64q is no account's id; write one on each line, of at most %d bytes", account, maxIDBytes)
		} else if account != "" {
			accounts = append(accounts, account)
		}
	}
	finding, stage := p.params.Finding, p.params.Stage
	switch _, known := p.desk.Situation.Case(finding); {
	case (len(accounts) == 0) == (stage == "") || stage != "" && finding == "":
		return nil, wrong("give either accounts, or a finding with a stage: %s", strings.Join(Stages, ", "))
	case finding != "" && !known:
		return nil, wrong("there is no finding %.64q; copy its id from its page", finding)
	case stage != "":
		if accounts, known = p.desk.Situation.CaseAccounts(finding, stage); !known {
			return nil, wrong("that finding has no stage %.40q; write one of %s", stage, strings.Join(Stages, ", "))
		} else if len(accounts) == 0 {
			p.say("No account of that finding is at the stage %s, so there is nothing to order.", stage)
		}
	}
	accounts = slices.Compact(slices.Sorted(slices.Values(accounts)))
	p.orderFor(accounts, kind, measures...)
	for _, c := range p.Commands {
		c.Finding = finding
	}
	return accounts, nil
}

func several(accounts []string) string {
	if len(accounts) == 1 {
		return accounts[0]
	}
	return fmt.Sprint(len(accounts), " accounts")
}

// warnOfUnseen catches a mistyped id, where there is an audit log to ask.
func (p *Plan) warnOfUnseen() {
	if p.params.Stage != "" || p.desk.AuditDir == "" {
		return
	}
	log, err := auditlog.Read(p.desk.AuditDir)
	if err != nil {
		return
	}
	defer log.Close()
	for _, account := range p.Accounts[:min(len(p.Accounts), maxLookedUp)] {
		seen := false
		err := log.Search(auditlog.Query{Account: account, Kind: auditlog.KindEvent, Limit: 1}, func(*auditlog.Entry, []byte) error { seen = true; return nil })
		if err == nil && !seen {
			p.warn("the audit log has no event of %q. Check that it is the account's id, as your platform sends it.", account)
		}
	}
}
