package portal

import (
	"cmp"
	"context"
	"encoding/json"
	"net/http"
	"slices"

	"github.com/resetguard/resetguard/internal/infra/httpserver"
	"github.com/resetguard/resetguard/internal/recovery/gateclient"
	"github.com/resetguard/resetguard/internal/recovery/token"
	"github.com/resetguard/resetguard/internal/role/portal/mail"
)

// grant is the answer to the platform, which may then set one password.
type grant struct {
	Account string `json:"account"`
	JTI     string `json:"jti"`
	// Verified names the second factor, or the review, that the visitor passed.
	Verified string `json:"verified_by,omitempty"`
	// Recovery is set when a verified owner takes back an account after a report.
	Recovery bool `json:"recovery"`
}

// redeemGrant is the platform's call, made when it has a new password to store.
func (p *Portal) redeemGrant(r *http.Request, body []byte) (any, error) {
	var request struct {
		Grant string `json:"grant"`
	}
	retryKey := r.Header.Get("Idempotency-Key")
	if json.Unmarshal(body, &request) != nil || request.Grant == "" {
		return nil, httpserver.BadField("grant", "is required, in one JSON object")
	} else if len(retryKey) > maxSecretBytes {
		return nil, httpserver.BadField("Idempotency-Key", "is longer than %d bytes", maxSecretBytes)
	}
	// No password may change without a notice.
	if err := p.mail.Room(); err != nil {
		return nil, err
	}
	spend, jti := p.spendGrant, token.GrantJTI(request.Grant)
	if jti == "" {
		spend = p.spendEarlierGrant
	}
	g, m, err := spend(r.Context(), request.Grant, retryKey)
	if err != nil {
		return nil, err
	}
	notice := p.notice(mail.Changed, g.JTI, g.Account, p.deps.Now())
	notice.To, notice.Language, notice.Fields = m.Email, m.language(), mail.Fields{"ReportLink": p.reportLink(g.JTI)}
	return g, p.mailOnce(g.JTI, notice.Expires, notice)
}

func (p *Portal) spendGrant(ctx context.Context, secret, retryKey string) (*grant, *memo, error) {
	m, err := readNote[memo](ctx, p, resetPrefix+token.GrantJTI(secret))
	if err != nil {
		return nil, nil, err
	} else if m == nil {
		return nil, nil, p.invalidGrant()
	}
	spent, err := twice(func(key string) (*gateclient.Redeemed, error) {
		return p.gate.Complete(ctx, secret, cmp.Or(retryKey, key))
	})
	switch code := gateclient.Code(err); {
	case err == nil:
		p.grants.WithLabelValues("redeemed").Inc()
		return &grant{spent.Account, spent.JTI, cmp.Or(spent.Verified, m.Verified), spent.Recovery}, m, nil
	case slices.Contains([]string{"invalid_grant", "used", "expired", "revoked", "blocked"}, code):
		p.grants.WithLabelValues(code).Inc()
		return nil, nil, err
	}
	return nil, nil, gateFailure(err)
}

func (p *Portal) invalidGrant() error {
	return p.refuseGrant(http.StatusUnprocessableEntity, "invalid_grant", "grant is not one that the portal issued lately")
}

func (p *Portal) refuseGrant(status int, code, detail string) error {
	p.grants.WithLabelValues(code).Inc()
	return httpserver.Problemf(status, code, "%s", detail)
}
