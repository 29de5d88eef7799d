package gate

import (
	"cmp"
	"net/http"
	"slices"

	"github.com/resetguard/resetguard/internal/infra/httpserver"
	"github.com/resetguard/resetguard/internal/recovery/reset"
	"github.com/resetguard/resetguard/internal/recovery/token"
	"github.com/resetguard/resetguard/internal/role/gate/ledger"
	"github.com/resetguard/resetguard/schemas"
)

// unknown is the state of what has no record, being never issued or long expired, and of a hold, which has no token yet.
const unknown fate = "unknown"

type inspectRequest struct {
	presenter
	Token  string `json:"token"`
	JTI    string `json:"jti"`
	Grant  string `json:"grant"`
	Review string `json:"review_reference"`
}

type inspectAnswer struct {
	State          fate        `json:"state"`
	Stage          reset.Stage `json:"stage,omitempty"`
	JTI            string      `json:"jti"`
	Account        string      `json:"account,omitempty"`
	ExpiresAt      string      `json:"expires_at,omitempty"`
	StepUp         bool        `json:"step_up_required"`
	Next           []string    `json:"next"`
	FailedIdentity bool        `json:"failed_identity,omitempty"`
	Resent         bool        `json:"resent,omitempty"`
	Grant          string      `json:"grant,omitempty"`
}

// inspect says how a reset stands. It changes and publishes nothing, so a page
// may call it whenever a link is opened, by a person or a mail scanner.
func (g *Gate) inspect(c *call) (reply, error) {
	var r inspectRequest
	if err := c.decode(&r); err != nil {
		return reply{}, err
	}
	if len(slices.DeleteFunc([]string{r.Token, r.JTI, r.Grant, r.Review}, func(s string) bool { return s == "" })) != 1 {
		return reply{}, httpserver.BadField("token", "or jti, grant or review_reference is required, and only one of them")
	}
	visit, handed := schemas.Event{Time: c.now}, token.Presented{JTI: cmp.Or(r.JTI, token.GrantJTI(r.Grant))}
	err := cmp.Or(atMost("jti", r.JTI, maxIDBytes), r.validate())
	if r.IP != "" {
		err = cmp.Or(err, g.describe(&r.visitor, &visit))
	}
	if err != nil {
		return reply{}, err
	}
	if r.Token != "" {
		if handed, err = g.issuer.ReadPasted(r.Token, c.now); err != nil {
			return rejections[invalidToken], nil //nolint:nilerr // the refusal is the answer
		}
	}
	var answer inspectAnswer
	err = g.ledger.Update(c.Context(), tokenKeys(handed.JTI), func(tx *ledger.Txn) error {
		answer = inspectAnswer{State: unknown, JTI: handed.JTI, Next: []string{}}
		return g.examine(tx, &r, handed, &visit, &answer)
	})
	if answer.State == invalidToken {
		return rejections[invalidToken], err
	}
	return reply{status: http.StatusOK, body: answer}, err
}

func (g *Gate) examine(tx *ledger.Txn, r *inspectRequest, handed token.Presented, visit *schemas.Event, answer *inspectAnswer) (err error) {
	if r.Review != "" {
		s, h, err := g.findHold(tx, r.Review, visit.Time)
		if h == nil || err != nil {
			return err
		}
		// Once a hold has given a token, the reset is where the latest such token is.
		for _, given := range s.Resets {
			if given.Review == h.ID {
				answer.JTI = given.ID
			}
		}
		if answer.Stage = g.policy.Stage(s, h); answer.JTI == "" {
			answer.Resent = g.policy.Successor(s, h.ID) != nil
			return nil
		}
	}
	var p *presented
	switch {
	case r.Token != "":
		p, answer.State, err = g.lookUp(tx, handed, visit.Time)
	case r.Grant != "":
		p, err = g.lookUpGrant(tx, r.Grant, visit.Time)
	default:
		p, err = g.lookUpJTI(tx, answer.JTI, visit.Time)
	}
	if p == nil || err != nil {
		return err
	}
	answer.State, answer.Stage, answer.FailedIdentity = p.state(), p.stage, p.reset.FailedIdentity
	answer.Resent = g.policy.Resent(p.Scene, p.reset.ID)
	switch v := g.visit(&r.presenter, visit, p.record); {
	case p.stage.Live():
		answer.Next = names(g.policy.Owed(p.Scene, p.reset, v))
		answer.Account, answer.ExpiresAt, answer.StepUp = p.ID, timestamp(p.reset.Expires), len(answer.Next) > 0
	case p.heldBy(v.Holder):
		answer.Grant, answer.ExpiresAt = g.issuer.Grant(p.reset.ID, p.reset.Holder), timestamp(p.reset.Expires)
	case p.stage == reset.Granted:
		answer.ExpiresAt = timestamp(p.reset.Expires)
	}
	return nil
}
