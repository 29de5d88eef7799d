package portal

import (
	"context"
	"crypto/rand"
	"errors"
	"net/http"
	"slices"
	"strings"
	"time"

	"github.com/resetguard/resetguard/internal/recovery/gateclient"
	"github.com/resetguard/resetguard/internal/recovery/reset"
	"github.com/resetguard/resetguard/internal/role/portal/factor"
	"github.com/resetguard/resetguard/schemas"
)

// stepUp is one request within a session.
type stepUp struct {
	*Portal
	*visit
	session *session
	memo    *memo
	account account
	// failedCheck is set once an identity check has failed for the token.
	failedCheck bool
}

// startSession takes the place of another browser's for the token. Wrong guesses
// carry over, but nothing that was passed.
func (p *Portal) startSession(v *visit, o *opened, code string) error {
	secret, expires := p.hasher.Sum("portal session", o.jti+p.holder(v)), o.expires.Add(sessionGrace)
	p.setCookie(v, sessionCookie, p.seal("session", o.jti)+" "+secret, expires.Sub(p.deps.Now()))
	_, err := amendNote(v.Context(), p, sessionPrefix+o.jti, func(s *session) *lease {
		if s.Secret == secret {
			return nil
		}
		*s = session{JTI: o.jti, Account: o.Account, Token: o.token, Code: code, Secret: secret, Expires: expires, Guesses: s.Guesses}
		return s.lease()
	})
	return err
}

func (s *session) lease() *lease { return &lease{s.Account, s.Expires} }

// amend changes the session, if it is still this browser's. Two clicks can be at it at once, here or at another portal.
func (s *stepUp) amend(change func(*session)) error {
	latest, err := amendNote(s.Context(), s.Portal, sessionPrefix+s.session.JTI, func(latest *session) *lease {
		if latest.Secret != s.session.Secret {
			return nil
		}
		change(latest)
		return latest.lease()
	})
	if err != nil {
		return err
	} else if latest.Secret != s.session.Secret {
		return errSessionEnded
	}
	s.session = latest
	return nil
}

var errSessionEnded = errors.New("another browser has entered the code")

// inSession serves a step only to the browser that entered the code.
func (p *Portal) inSession(step func(*stepUp) (page, error)) func(*visit) (page, error) {
	return func(v *visit) (page, error) {
		sealed, secret, _ := strings.Cut(v.cookie(p.cookieName(sessionCookie)), " ")
		jti := p.unseal("session", sealed)
		if jti == "" {
			return gone("session"), nil
		}
		s, err := readNote[session](v.Context(), p, sessionPrefix+jti)
		if s == nil || !same(s.Secret, secret) {
			return gone("session"), err
		}
		standing, m, err := p.standing(v, s.Token)
		if m == nil {
			return refusal(err)
		} else if !standing.Stage.Live() && (standing.Stage != reset.Expired || standing.State != "expired" || standing.Resent || s.Check == nil) {
			return p.ended(standing, m), nil
		}
		a, err := p.accountOf(v.Context(), m)
		if a.ID == "" {
			return gone("revoked"), err
		}
		now := &stepUp{p, v, s, m, a, standing.FailedIdentity || s.Check != nil && s.Check.Result == factor.Failed}
		if s.Passed != "" && v.Method == http.MethodPost {
			return now.finish(s.Passed)
		}
		pg, err := step(now)
		if errors.Is(err, errSessionEnded) {
			return gone("session"), nil
		}
		return pg, err
	}
}

func (s *stepUp) offers(kind string) bool {
	byPhone := kind == factor.SMS || kind == factor.Voice
	return slices.Contains(s.usable(s.account), kind) && (kind != byIdentity || !s.failedCheck) && (!byPhone || s.session.Guesses < maxPhoneGuesses)
}

// choose lists the factors, with a new challenge for a passkey.
func (s *stepUp) choose() (pg page, err error) {
	pg = page{Name: "verify", Identity: s.offers(byIdentity)}
	if s.offers(factor.SMS) {
		pg.Phone = maskPhone(s.account.Phone)
	}
	if !s.offers(byPasskey) {
		return pg, nil
	}
	var challenge *factor.Challenge
	if pg.Passkey, challenge, err = s.factors.Passkeys.Begin(s.account.Passkeys); err != nil {
		return page{}, err
	}
	return pg, s.amend(func(latest *session) { latest.Challenge = challenge })
}

func (s *stepUp) chooseAgain(why string) (page, error) {
	pg, err := s.choose()
	return pg.mistaken(why), err
}

func (s *stepUp) checkPasskey() (page, error) {
	challenge := s.session.Challenge
	passed := s.offers(byPasskey) && challenge != nil && s.factors.Passkeys.Verify(s.account.Passkeys, *challenge, s.PostForm.Get("assertion"))
	if s.note(byPasskey, passed); !passed {
		return s.chooseAgain("That passkey did not work for this account. Try again, or choose another way.")
	}
	if err := s.amend(func(latest *session) { latest.Passed = byPasskey }); err != nil {
		return page{}, err
	}
	return s.finish(byPasskey)
}

// finish redeems the token with the factor that was verified.
func (s *stepUp) finish(verified string) (page, error) {
	o := &opened{memo: s.memo, token: s.session.Token, jti: s.session.JTI}
	pg, err := s.redeem(s.visit, o, s.account, s.session.Code, s.proof(verified, o.jti))
	if gateclient.Code(err) == "expired" {
		// The check took longer than the token lived. It counts toward a new one.
		return s.askAgain(s.visit, s.account, s.memo, gateclient.Request{Continues: o.jti, Proof: s.proof(verified, s.account.ID)})
	} else if err != nil {
		return s.refused(s.visit, o, err)
	}
	return pg, nil
}

func (s *stepUp) appeal() (page, error) {
	return s.askAgain(s.visit, s.account, s.memo, gateclient.Request{Appeal: true, Continues: s.session.JTI})
}

func (p *Portal) countStepUp(kind string, passed bool) {
	p.stepUps.WithLabelValues(kind, map[bool]string{true: factor.Passed, false: factor.Failed}[passed]).Inc()
}

// noteFactor counts a check, and tells the gate, the detector and the audit log of a failed one.
func (p *Portal) noteFactor(ctx context.Context, s *session, from gateclient.Visitor, kind string, passed bool) error {
	if p.countStepUp(kind, passed); passed {
		return nil
	}
	return p.gate.SendEvents(ctx, struct {
		gateclient.Visitor
		ID      string            `json:"id"`
		Type    schemas.EventType `json:"type"`
		Time    time.Time         `json:"time"`
		Account string            `json:"account"`
		JTI     string            `json:"jti"`
		Reasons []string          `json:"reasons"`
	}{from, rand.Text(), schemas.ResetFailed, p.deps.Now(), s.Account, s.JTI, []string{"failed_" + kind}})
}

func (s *stepUp) note(kind string, passed bool) {
	if err := s.noteFactor(s.Context(), s.session, s.visitor(s.visit), kind, passed); err != nil {
		s.complain("report a failed step-up", err)
	}
}
