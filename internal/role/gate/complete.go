package gate

import (
	"cmp"
	"crypto/subtle"
	"net/http"
	"time"

	"github.com/resetguard/resetguard/internal/recovery/reset"
	"github.com/resetguard/resetguard/internal/recovery/token"
	"github.com/resetguard/resetguard/internal/role/gate/ledger"
)

// spentWithoutKey marks a grant whose call cannot be repeated.
const spentWithoutKey = 1

// complete spends a grant. The Idempotency-Key is kept with the reset and only on
// success, so that a call which was blocked can be made again.
func (g *Gate) complete(c *call) (answer reply, err error) {
	var r struct {
		Grant string `json:"grant"`
	}
	key := c.Header.Get("Idempotency-Key")
	if err := c.decode(&r); err != nil {
		return reply{}, err
	}
	if err := cmp.Or(required("grant", r.Grant, maxOpaqueBytes), atMost("Idempotency-Key", key, maxIDBytes)); err != nil {
		return reply{}, err
	}
	retry := g.issuer.Digest("completion", key)
	err = g.ledger.Update(c.Context(), tokenKeys(token.GrantJTI(r.Grant)), func(tx *ledger.Txn) error {
		p, err := g.lookUpGrant(tx, r.Grant, c.now)
		switch {
		case err != nil || p == nil:
			answer = refusal(http.StatusUnprocessableEntity, "invalid_grant", "grant is not one that the gate issued lately")
		case p.reset.SpentWith == retry && retry != 0:
			answer = g.spent(p)
			answer.replayed = true
		case p.reset.SpentWith != 0:
			answer = refusal(http.StatusGone, string(used), "the grant has been redeemed")
		case p.stage == reset.Expired:
			answer = refusal(http.StatusGone, string(expired), "the grant has expired")
		case p.stage == reset.Granted && g.policy.Blocked(p.Scene):
			answer = refusal(http.StatusForbidden, "blocked", "the account's password may not be changed at present")
		case p.stage != reset.Granted || !g.policy.Complete(p.Scene, p.reset):
			answer = refusal(http.StatusGone, string(revoked), "the reset was reported or revoked, a later one replaced it, or it now needs more than was shown")
			if p.Apply(p.reset, reset.Revoke, causeCommand) { // so that the answer is final
				return g.saveAccount(tx, p.account, c.now)
			}
		default:
			p.reset.SpentWith, answer = cmp.Or(retry, spentWithoutKey), g.spent(p)
			return g.saveAccount(tx, p.account, c.now)
		}
		return err
	})
	return answer, err
}

// lookUpGrant returns nil for what is no grant of a reset that is remembered.
func (g *Gate) lookUpGrant(tx *ledger.Txn, grant string, now time.Time) (*presented, error) {
	p, err := g.lookUpJTI(tx, token.GrantJTI(grant), now)
	if p == nil || p.reset.Holder == 0 || subtle.ConstantTimeCompare([]byte(grant), []byte(g.issuer.Grant(p.reset.ID, p.reset.Holder))) != 1 {
		return nil, err
	}
	return p, err
}

func (g *Gate) lookUpJTI(tx *ledger.Txn, jti string, now time.Time) (*presented, error) {
	record := loadToken(tx, jti)
	if record == nil {
		return nil, nil
	}
	return g.resetOf(tx, jti, record, now)
}
