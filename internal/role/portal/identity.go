package portal

import (
	"cmp"
	"errors"
	"net/http"
	"strings"

	"github.com/resetguard/resetguard/internal/infra/httpserver"
	"github.com/resetguard/resetguard/internal/recovery/gateclient"
	"github.com/resetguard/resetguard/internal/role/portal/factor"
)

const callbackPath = "/reset/identity-callback"

// checkIdentity starts a check, or acts on its result. The visitor's return
// from the provider proves nothing; only the callback does.
func (s *stepUp) checkIdentity() (page, error) {
	switch check := s.session.Check; {
	case s.failedCheck:
		return s.appeal()
	case !s.offers(byIdentity):
		return s.chooseAgain("Please choose one of the ways below.")
	case check != nil && check.Result == factor.Passed:
		return s.finish(byIdentity)
	case check != nil:
		return page{Name: "identity", Link: check.URL, Why: "pending"}, nil
	}
	// Two clicks at once ask the provider for the same check.
	id := s.session.JTI + "." + s.hasher.Sum("portal check", s.session.Secret)
	link, err := s.factors.Identity.Start(s.Context(), factor.Check{ID: id, Account: s.account.ID, ReturnURL: s.url("/reset/verify/identity"), CallbackURL: s.url(callbackPath)})
	if err != nil {
		s.complain("start an identity check", err)
		return s.chooseAgain("The identity check is not available. Try again, or ask for a review.")
	}
	if err := s.amend(func(latest *session) { latest.Check = cmp.Or(latest.Check, &identityCheck{ID: id, URL: link}) }); err != nil {
		return page{}, err
	}
	return page{Name: "identity", Link: s.session.Check.URL}, nil
}

// takeVerdict is the identity provider's callback. A check's first verdict stands.
func (p *Portal) takeVerdict(r *http.Request, body []byte) (any, error) {
	verdict, err := p.factors.Identity.ReadVerdict(r.Header, body)
	if errors.Is(err, factor.ErrUnsigned) {
		return nil, httpserver.Problemf(http.StatusUnauthorized, "bad_signature", "%v", err)
	} else if err != nil {
		return nil, httpserver.BadField("body", "%v", err)
	}
	jti, _, _ := strings.Cut(verdict.Check, ".")
	awaits := func(s *session) bool { return s != nil && s.Check != nil && same(s.Check.ID, verdict.Check) }
	s, err := readNote[session](r.Context(), p, sessionPrefix+jti)
	switch {
	case err != nil:
		return nil, err
	case !awaits(s):
		return nil, httpserver.Problemf(http.StatusNotFound, "unknown_check", "no reset is waiting for this check")
	case s.Check.Result != "":
		return struct{}{}, nil
	}
	// The gate hears first, since it is what bars a second check from another browser.
	if err := p.noteFactor(r.Context(), s, gateclient.Visitor{}, byIdentity, verdict.Result == factor.Passed); err != nil {
		return nil, gateFailure(err)
	}
	_, err = amendNote(r.Context(), p, sessionPrefix+jti, func(s *session) *lease {
		if !awaits(s) || s.Check.Result != "" {
			return nil
		}
		s.Check.Result = verdict.Result
		return s.lease()
	})
	return struct{}{}, err
}
