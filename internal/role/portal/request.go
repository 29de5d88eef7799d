package portal

import (
	"cmp"
	"context"
	"crypto/rand"
	"net/http"
	"slices"
	"time"

	"github.com/resetguard/resetguard/internal/recovery/gateclient"
	"github.com/resetguard/resetguard/internal/recovery/limit"
	"github.com/resetguard/resetguard/internal/recovery/policy"
	"github.com/resetguard/resetguard/internal/recovery/reset"
	"github.com/resetguard/resetguard/internal/recovery/token"
	"github.com/resetguard/resetguard/internal/requester/address"
	"github.com/resetguard/resetguard/internal/role/portal/mail"
	"github.com/resetguard/resetguard/schemas"
)

// heldMailLimit caps word of holds, which the gate's limit on mail does not.
var heldMailLimit = limit.Rules{{Max: 3, Window: 24 * time.Hour}}

func (p *Portal) proof(kind, subject string) *gateclient.Proof {
	return &gateclient.Proof{Type: kind, ID: rand.Text(), Subject: subject, Time: p.deps.Now()}
}

// decide puts a request to the gate.
func (p *Portal) decide(ctx context.Context, a account, r gateclient.Request) (*gateclient.Answer, error) {
	if r.Account, r.Email = a.ID, a.Email; address.MailDomain(r.Email) == "" {
		r.Email = "" // the gate refuses an address literal, which has no domain to weigh
	}
	answer, err := twice(func(key string) (*gateclient.Answer, error) { return p.gate.Request(ctx, r, key) })
	if err == nil {
		p.asked.WithLabelValues(string(answer.Decision)).Inc()
	}
	return answer, err
}

// twice repeats a call to the gate whose answer may have been lost.
func twice[T any](call func(idempotencyKey string) (*T, error)) (*T, error) {
	key := rand.Text()
	answer, err := call(key)
	if code := gateclient.Code(err); err != nil && (code == "" || code == "unavailable") {
		return call(key)
	}
	return answer, err
}

// act notes a token or a hold, and queues the mail that it calls for. accepted is the request's Accept-Language.
func (p *Portal) act(ctx context.Context, a account, answer *gateclient.Answer, takesBack, accepted string) error {
	if a.ID == "" || answer.Reference == "" && answer.Decision != schemas.DecisionReview {
		return nil
	}
	now := p.deps.Now()
	about := memo{
		Account: a.ID, Email: a.Email, Report: answer.Report, Credentials: p.credentials(a), TakesBack: takesBack, Reviewed: answer.Review != "",
		Own: p.site.Languages.Match(string(a.Language)), Asked: p.site.Languages.Match(accepted),
	}
	m := mail.Message{ID: rand.Text(), Account: a.ID, To: a.Email, Language: about.language(), Due: now}
	key, kept := holdPrefix+answer.Review, longestNote
	if answer.Reference != "" {
		key, kept = resetPrefix+answer.JTI, memory
	}
	var first bool
	if _, err := amendNote(ctx, p, key, func(known *memo) *lease {
		if first = known.Account == ""; !first {
			return nil
		}
		*known = about
		return &lease{a.ID, now.Add(kept)}
	}); err != nil || !first {
		return err
	}
	if answer.Reference != "" {
		m.Kind, m.Token, m.Expires = mail.Reset, answer.Reference, answer.ExpiresAt
		m.Fields = mail.Fields{"Link": p.link("open", answer.Reference), "Code": answer.Code, "ReportLink": p.reportLink(answer.JTI)}
	} else if allowed, err := p.count(ctx, []string{p.hasher.Sum("portal held", a.ID+" "+a.Email)}, heldMailLimit); !allowed {
		return err
	} else {
		m.Kind, m.Expires = mail.Held, now.Add(noticeLifetime)
	}
	return p.mail.Add([]mail.Message{m})
}

// askAgain makes a request that follows from an earlier reset, for a visitor who
// has shown that they read its mail, and so may be told how it went.
func (p *Portal) askAgain(v *visit, a account, earlier *memo, r gateclient.Request) (page, error) {
	r.Visitor, r.Fingerprint = p.visitor(v), cmp.Or(r.Fingerprint, p.holdings(a).Fingerprint)
	r.Factors, r.HighValue = p.usable(a), a.HighValue
	answer, err := p.decide(v.Context(), a, r)
	if err == nil {
		err = p.act(v.Context(), a, answer, earlier.TakesBack, v.accepted())
	}
	switch {
	case err != nil:
		return page{}, err
	case answer.Reference != "" || slices.Contains(answer.Reasons, policy.ReasonAlreadySent):
		return page{Name: "resent", Hint: maskEmail(a.Email)}, nil
	case answer.Decision == schemas.DecisionReview:
		return page{Name: "held", Hint: maskEmail(a.Email)}, nil
	case slices.Contains(answer.Reasons, policy.ReasonDenied):
		return gone("support"), nil
	}
	return page{Name: "busy", Status: http.StatusTooManyRequests}, nil
}

// resume turns an analyst's approval into a reset mail, when its owner is there to use it.
func (p *Portal) resume(v *visit) (page, error) {
	reference := p.unsealPasted("resume", v.PostForm.Get("secret"), token.ReviewLength)
	if reference == "" {
		return gone("invalid"), nil
	}
	held, err := readNote[memo](v.Context(), p, holdPrefix+reference)
	if held == nil {
		return gone("invalid"), err
	}
	v.follow(held)
	standing, err := p.gate.Inspect(v.Context(), gateclient.Question{Review: reference})
	if err != nil {
		return page{}, err
	}
	if standing.JTI == "" && standing.Resent { // the approval was withdrawn, and this link has made a new hold
		standing.Stage = reset.Held
	}
	switch standing.Stage {
	case reset.Approved, reset.Withdrawn:
	case reset.Held:
		return page{Name: "held", Hint: maskEmail(held.Email)}, nil
	case reset.Mailed, reset.StepUp:
		return page{Name: "resent", Hint: maskEmail(held.Email)}, nil
	case reset.Denied:
		return gone("support"), nil
	case reset.Granted, reset.Done:
		return gone("used"), nil
	case reset.Revoked, reset.Reported:
		return gone("revoked"), nil
	default:
		return gone("expired"), nil
	}
	a, err := p.accountOf(v.Context(), held)
	if a.ID == "" {
		return gone("revoked"), err
	}
	return p.askAgain(v, a, held, gateclient.Request{Review: reference})
}
