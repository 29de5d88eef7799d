package portal

import (
	"cmp"
	"context"
	"slices"
	"strings"
	"time"

	"github.com/resetguard/resetguard/internal/recovery/gateclient"
	"github.com/resetguard/resetguard/internal/role/portal/mail"
	"github.com/resetguard/resetguard/schemas"
)

const (
	noticeLifetime = 72 * time.Hour
	// settling is how long an incident notice waits for the commands given with
	// it, which reach the portal and the gate in no fixed order.
	settling = 5 * time.Second
	// recently is how far before a notice a command still belongs to it.
	recently = 24 * time.Hour
)

// notice starts a message whose address is looked up when it is sent.
func (p *Portal) notice(kind mail.Kind, cause, account string, due time.Time) mail.Message {
	return mail.Message{ID: p.hasher.Sum("portal mail", cause+" "+account), Kind: kind, Account: account, Due: due, Expires: due.Add(noticeLifetime)}
}

// prepare brings a message up to date just before it is sent.
func (p *Portal) prepare(ctx context.Context, m *mail.Message) (wanted bool, err error) {
	if m.Token != "" {
		standing, err := p.gate.Inspect(ctx, gateclient.Question{Token: m.Token})
		if gateclient.Code(err) == "invalid_token" {
			return false, nil
		}
		return err == nil && standing.State == "live", err
	}
	if m.To == "" {
		a, err := p.lookUp(ctx, accountQuery{Account: m.Account})
		if m.To = a.Email; a.ID == "" {
			return false, err
		}
		m.Language = cmp.Or(p.site.Languages.Match(string(a.Language)), m.Language)
	}
	if m.Kind == mail.Incident {
		m.Fields, err = p.describeIncident(ctx, m)
	}
	return true, err
}

var measureWords = []struct {
	measure schemas.Measure
	words   string
}{
	{schemas.MeasureStepUp, "Resetting your password now needs a second check, beyond this mailbox."},
	{schemas.MeasureReview, "A person on our team now checks each request to reset your password."},
	{schemas.MeasureRequireMFA, "Signing in now asks for a second check."},
	{schemas.MeasureBlockPasswordChange, "Your password cannot be changed for the time being."},
	{schemas.MeasureFreezeOutbound, "Sending things out from your account is paused."},
}

// describeIncident words what was ordered for one account, and what is in force for it now.
func (p *Portal) describeIncident(ctx context.Context, m *mail.Message) (mail.Fields, error) {
	h, err := p.history(m.Account)
	if err != nil {
		return nil, err
	}
	protection, err := p.gate.Protection(ctx, m.Account)
	if err != nil {
		return nil, err
	}
	var done []string
	l := p.mail.Language(m)
	next := []string{l.Say("Do not use any reset mail that you did not ask for.")}
	since := m.Expires.Add(-noticeLifetime - recently)
	if h.Revoked.After(since) {
		done = append(done, l.Say("We cancelled a password-reset link that was sent to you."))
	}
	if h.SignedOut.After(since) {
		done = append(done, l.Say("We ordered your account signed out on every device."))
		next = append(next, l.Say("Sign in again, and check your recent activity and contact details."))
	}
	for _, each := range measureWords {
		if slices.Contains(protection.Measures, each.measure) {
			done = append(done, l.Say(each.words))
		}
	}
	if len(done) == 0 {
		done = append(done, l.Say("We are letting you know. Your account is under no restriction."))
	}
	next = append(next, l.Say("If your password no longer works, reset it at {1}", p.url("/reset")), l.Say("Add a passkey and recovery codes in your security settings."))
	return mail.Fields{"Done": "- " + strings.Join(done, "\n- "), "Next": "- " + strings.Join(next, "\n- ")}, nil
}
