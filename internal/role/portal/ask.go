package portal

import (
	"cmp"
	"context"
	"errors"
	"net/http"
	"strings"
	"time"

	"github.com/resetguard/resetguard/internal/recovery/gateclient"
	"github.com/resetguard/resetguard/internal/recovery/policy"
	"github.com/resetguard/resetguard/internal/requester/typed"
	"github.com/resetguard/resetguard/internal/role/portal/factor"
)

const (
	maxIdentifierBytes = 320
	requestTimeout     = 20 * time.Second
)

// askPage shows a CAPTCHA to everyone at a raised level. The gate then challenges
// by score, and a challenge shown only to some would tell which accounts exist.
func (p *Portal) askPage(v *visit) (page, error) {
	p.visitor(v) // the device's cookie is set now, so that both clicks of a double one carry it
	return page{Name: "ask", Challenge: p.current().raised}, nil
}

func (p *Portal) appealPage(v *visit) (page, error) {
	p.visitor(v)
	return page{Name: "ask", Appeal: true, Challenge: true}, nil
}

// ask answers after the same delay, with the same page, whatever the account.
// The work goes on beside it, and after it if need be.
func (p *Portal) ask(v *visit) (page, error) {
	entered := strings.TrimSpace(v.PostForm.Get("identifier"))
	meant := typed.Identifier(entered)
	form := page{Name: "ask", Typed: entered, Appeal: v.PostForm.Has("appeal")}
	if !readable(entered, maxIdentifierBytes) || !readable(meant, maxIdentifierBytes) {
		form.Typed, form.Challenge = "", form.Appeal || p.current().raised
		return form.mistaken("Enter your e-mail address or user name."), nil
	}
	if peer, unlisted := p.deps.Proxies.Trace(v.Request); unlisted {
		p.proxyWarning.Log(p.deps.Log, p.deps.Now(), "from", peer)
	}
	offered, solved, err := p.checkCaptcha(v)
	if err != nil {
		return unavailable, nil //nolint:nilerr // it has been logged
	}
	// An appeal costs an analyst's time, so it always needs the CAPTCHA if there is one.
	if form.Challenge = true; !solved && (offered || form.Appeal && p.factors.Captcha != nil) {
		return form.mistaken("We could not confirm that you are a person. Please try the check again."), nil
	}
	select {
	case p.requests <- struct{}{}:
	default:
		return page{}, errors.New("too many requests are waiting for the platform or the gate")
	}
	type result struct {
		crowded bool
		err     error
	}
	done, delay, visitor := make(chan result, 1), time.After(p.settings.Delay), p.visitor(v)
	accepted := v.accepted()
	ctx, cancel := context.WithTimeout(context.WithoutCancel(v.Context()), requestTimeout)
	go func() {
		defer func() { cancel(); <-p.requests }()
		a, answer, err := p.request(ctx, gateclient.Request{Visitor: visitor, Identifier: entered, Appeal: form.Appeal}, solved)
		// The visitor may learn whether their source was held back, and of failures that any account would meet.
		// That is settled before the work that only a real account causes, which could otherwise make it late.
		if done <- (result{err == nil && answer.SourceLimited, err}); err != nil {
			p.complain("ask for a reset", err)
		} else if err := p.act(ctx, a, answer, "", accepted); err != nil {
			p.complain("queue a mail", err)
		}
	}()
	<-delay
	var r result
	select {
	case r = <-done:
	default:
		p.late.Inc()
	}
	switch {
	case r.err != nil:
		return unavailable, nil //nolint:nilerr // it has been logged
	case r.crowded && p.factors.Captcha != nil && !solved:
		return form.mistaken("Please confirm that you are a person, and send this again."), nil
	case r.crowded:
		return page{Name: "busy", Status: http.StatusTooManyRequests}, nil
	}
	return page{Name: "sent", Hint: maskEmail(meant), Appeal: form.Appeal}, nil
}

// checkCaptcha returns, and logs, an error for what is not the visitor's failure.
func (p *Portal) checkCaptcha(v *visit) (offered, solved bool, err error) {
	captcha := p.factors.Captcha
	if captcha == nil || captcha.Response(v.PostForm) == "" {
		return false, false, nil
	}
	solved, err = captcha.Verify(v.Context(), captcha.Response(v.PostForm), p.deps.Proxies.Client(v.Request).String())
	if errors.Is(err, factor.ErrOtherAction) {
		p.complain("accept a CAPTCHA", err)
	} else if err != nil {
		if v.Context().Err() == nil {
			p.stepUps.WithLabelValues("captcha", "error").Inc()
			p.complain("verify a CAPTCHA", err)
		}
		return true, false, err
	}
	p.countStepUp("captcha", solved)
	return true, solved, nil
}

func (p *Portal) request(ctx context.Context, r gateclient.Request, solved bool) (account, *gateclient.Answer, error) {
	a, err := p.find(ctx, r.Identifier)
	if err != nil {
		return account{}, nil, err
	}
	if r.Holdings = p.holdings(a); solved {
		r.Proof = p.proof(policy.Captcha, cmp.Or(a.ID, r.Identifier))
	}
	answer, err := p.decide(ctx, a, r)
	return a, answer, err
}
