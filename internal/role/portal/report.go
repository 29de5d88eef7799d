package portal

import (
	"github.com/resetguard/resetguard/internal/recovery/gateclient"
	"github.com/resetguard/resetguard/internal/recovery/token"
)

func (p *Portal) reportLink(jti string) string { return p.link("report", p.seal("report", jti)) }

// reported returns the reset behind a report link, or no memo.
func (p *Portal) reported(v *visit) (jti string, m *memo, err error) {
	if jti = p.unsealPasted("report", v.PostForm.Get("secret"), token.JTILength); jti != "" {
		m, err = readNote[memo](v.Context(), p, resetPrefix+jti)
	}
	if m != nil {
		v.language = m.Own
	}
	return jti, m, err
}

// report is "this wasn't me".
func (p *Portal) report(v *visit) (page, error) {
	jti, m, err := p.reported(v)
	if m == nil {
		return gone("report"), err
	}
	if err := p.gate.Report(v.Context(), m.Report); gateclient.Code(err) == "expired" {
		return gone("report"), nil
	} else if err != nil {
		return page{}, err
	}
	return page{Name: "reported", Secret: p.seal("report", jti)}, p.withdrawEarlierGrant(m.Account, jti)
}

// takeBack asks for a reset of the account as it was before the reported one. The link proves that mailbox.
func (p *Portal) takeBack(v *visit) (page, error) {
	jti, m, err := p.reported(v)
	if m == nil {
		return gone("report"), err
	}
	a, err := p.lookUp(v.Context(), accountQuery{Account: m.Account})
	if a.ID == "" {
		return gone("support"), err
	}
	m.TakesBack = jti
	pg, err := p.askAgain(v, p.asOf(a, m), m, gateclient.Request{Report: m.Report, Holdings: p.holdings(a)})
	switch gateclient.Code(err) {
	case "expired":
		return gone("report"), nil
	case "needs_review":
		return gone("support"), nil
	}
	return pg, err
}
