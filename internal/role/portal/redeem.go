package portal

import (
	"net/http"
	"time"

	"github.com/resetguard/resetguard/internal/recovery/gateclient"
	"github.com/resetguard/resetguard/internal/recovery/policy"
	"github.com/resetguard/resetguard/internal/recovery/reset"
	"github.com/resetguard/resetguard/internal/recovery/token"
	"github.com/resetguard/resetguard/internal/requester/typed"
)

const (
	maxSecretBytes = 256
	// sessionGrace lets an identity check outlast its token.
	sessionGrace = time.Hour
)

// opened is a link that a visitor has presented.
type opened struct {
	*memo
	token, jti string
	expires    time.Time
}

// standing asks the gate about a token, and spends and binds nothing. It has no memo for one that the portal did not mail.
func (p *Portal) standing(v *visit, secret string) (*gateclient.Standing, *memo, error) {
	standing, err := p.gate.Inspect(v.Context(), gateclient.Question{Token: secret, Holder: p.holder(v)})
	if err != nil {
		return nil, nil, err
	}
	m, err := readNote[memo](v.Context(), p, resetPrefix+standing.JTI)
	v.follow(m)
	return standing, m, err
}

// inspect returns the live reset behind a link, or else the page for where it stands.
func (p *Portal) inspect(v *visit, secret string) (*opened, page, error) {
	if !readable(secret, maxSecretBytes) {
		return nil, gone("invalid"), nil
	}
	standing, m, err := p.standing(v, secret)
	switch {
	case err == nil && standing.State != "live":
		return nil, p.ended(standing, m), nil
	case m == nil:
		pg, err := refusal(err)
		return nil, pg, err
	}
	return &opened{m, secret, standing.JTI, standing.ExpiresAt}, page{}, nil
}

// ended is the page for a token that is not live. Whoever repeats the step that ended it sees the same again.
func (p *Portal) ended(s *gateclient.Standing, m *memo) page {
	switch {
	case s.Grant != "":
		return p.grantPage(s.Grant, s.ExpiresAt)
	case s.Resent && m != nil:
		return page{Name: "resent", Hint: maskEmail(m.Email)}
	case s.Stage == reset.Revoked:
		return gone("revoked")
	}
	return gone(s.State)
}

func (p *Portal) grantPage(grant string, expires time.Time) page {
	return page{Name: "grant", Secret: grant, Link: p.settings.ReturnURL}.until(expires, p.deps.Now())
}

func (p *Portal) codePage(o *opened) page {
	return page{Name: "code", Secret: o.token, Hint: maskEmail(o.Email)}.until(o.expires, p.deps.Now())
}

func (v *visit) link() string { return typed.Secret(v.PostForm.Get("secret"), token.ReferenceLength) }

func (p *Portal) open(v *visit) (page, error) {
	o, instead, err := p.inspect(v, v.link())
	if o == nil {
		return instead, err
	}
	return p.codePage(o), nil
}

func (p *Portal) enterCode(v *visit) (page, error) {
	o, instead, err := p.inspect(v, v.link())
	if o == nil {
		return instead, err
	}
	code := typed.Code(v.PostForm.Get("code"))
	wrong := p.codePage(o).mistaken("That is not the code in the mail with this link. After a few wrong codes the link stops working.")
	if !readable(code, maxSecretBytes) {
		return wrong, nil
	}
	a, err := p.accountOf(v.Context(), o.memo)
	if a.ID == "" {
		return gone("revoked"), err
	}
	pg, err := p.redeem(v, o, a, code, nil)
	if gateclient.Code(err) == "invalid_code" {
		return wrong, nil
	} else if err != nil {
		return p.refused(v, o, err)
	}
	return pg, nil
}

// redeem gets the grant, or takes the best of the ways on that the gate names.
func (p *Portal) redeem(v *visit, o *opened, a account, code string, proof *gateclient.Proof) (page, error) {
	r := gateclient.Redemption{Visitor: p.visitor(v), Holdings: p.holdings(a), Holder: p.holder(v), StepUpTier: p.stepUpTier(o.memo), Token: o.token, Code: code, Proof: proof}
	redeemed, err := twice(func(key string) (*gateclient.Redeemed, error) { return p.gate.Redeem(v.Context(), r, key) })
	next := gateclient.Next(err)
	switch {
	case err == nil:
		p.grants.WithLabelValues("issued").Inc()
		return p.grantPage(redeemed.Grant, redeemed.ExpiresAt), nil
	case len(next) == 0:
		return page{}, err
	case policy.Way(next[0]) == policy.ByFactor:
		return page{Redirect: "/reset/verify"}, p.startSession(v, o, code)
	}
	return p.askAgain(v, a, o.memo, gateclient.Request{Continues: o.jti, Appeal: policy.Way(next[0]) == policy.ByAppeal})
}

// refused is the page for a token that ended while it was being redeemed, perhaps by the other half of a double click.
func (p *Portal) refused(v *visit, o *opened, cause error) (page, error) {
	if gateclient.Code(cause) == "revoked" {
		if live, pg, err := p.inspect(v, o.token); live == nil {
			return pg, err
		}
	}
	return refusal(cause)
}

// refusal is the page for the gate's refusal of a token. With none, the token is not the portal's.
func refusal(err error) (page, error) {
	switch code := gateclient.Code(err); {
	case code == "used" || code == "expired" || code == "revoked":
		return gone(code), nil
	case code == "invalid_token" || err == nil:
		return gone("invalid"), nil
	}
	return unavailable, err
}

func gone(why string) page { return page{Name: "gone", Why: why, Status: http.StatusGone} }

func (pg page) until(expires, now time.Time) page {
	pg.Seconds = int(expires.Sub(now) / time.Second)
	return pg
}
