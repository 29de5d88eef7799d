package gate

import (
	"errors"
	"net/http"
	"time"

	"github.com/resetguard/resetguard/internal/infra/httpserver"
	"github.com/resetguard/resetguard/internal/recovery/policy"
	"github.com/resetguard/resetguard/internal/recovery/token"
	"github.com/resetguard/resetguard/internal/requester/typed"
	"github.com/resetguard/resetguard/internal/role/gate/ledger"
	"github.com/resetguard/resetguard/schemas"
)

type reportRequest struct {
	Reference string `json:"report_reference"`
}

// report takes an owner's "this wasn't me". It counts once for each reset, so
// that opening the link again does not prolong the step-up.
func (g *Gate) report(c *call) (reply, error) {
	var r reportRequest
	if err := c.decode(&r); err != nil {
		return reply{}, err
	}
	if err := required("report_reference", r.Reference, maxOpaqueBytes); err != nil {
		return reply{}, err
	}
	what, problem := g.readReport(r.Reference, c.now)
	if problem != nil {
		return reply{}, problem
	}
	accountKey := g.keyOfAccount(what.Account)
	return g.transact(c, append(tokenKeys(what.JTI), reportPrefix+what.JTI, accountKey), func(tx *ledger.Txn) (reply, error) {
		tx.Urgent()
		return reply{status: http.StatusAccepted, body: struct{}{}}, g.takeReport(tx, c, what)
	})
}

func (g *Gate) readReport(reference string, now time.Time) (token.Report, *httpserver.Problem) {
	what, invalid := g.issuer.ReadReport(typed.Secret(reference, typed.AnyLength))
	switch {
	case invalid != nil:
		return what, httpserver.Problemf(http.StatusUnprocessableEntity, "invalid_reference", "report_reference is not one that this gate issued")
	case !now.Before(what.Expires):
		return what, httpserver.Problemf(http.StatusGone, string(expired), "the reset is too old to report")
	}
	return what, nil
}

func reported(what token.Report) policy.Reported {
	return policy.Reported{JTI: what.JTI, Opened: what.Expires.Add(-token.ReportLifetime), Mark: what.Mark}
}

func (g *Gate) takeReport(tx *ledger.Txn, c *call, what token.Report) error {
	if tx.Get(reportPrefix+what.JTI) != nil {
		return nil
	}
	tx.Set(reportPrefix+what.JTI, present, token.ReportLifetime)
	e := c.newEvent(schemas.ResetReported)
	e.Account, e.JTI = what.Account, what.JTI
	return errors.Join(emit(tx, &e), g.amend(tx, what.Account, c.now, func(a *account) bool {
		g.policy.Report(policy.Scene{Account: a.Account, ID: what.Account, Now: c.now}, reported(what))
		return true
	}))
}
