package gate

import (
	"cmp"
	"crypto/rand"
	"encoding/binary"
	"net/http"
	"time"

	"github.com/resetguard/resetguard/internal/recovery/policy"
	"github.com/resetguard/resetguard/internal/recovery/reset"
	"github.com/resetguard/resetguard/internal/recovery/token"
	"github.com/resetguard/resetguard/internal/requester/address"
	"github.com/resetguard/resetguard/internal/role/gate/ledger"
	"github.com/resetguard/resetguard/schemas"
)

// A hold is in its account's record. A record of its own, under the start of its
// reference, leads there: the time until which it is open, the reference and the account's key.
const slotLength = 20

func holdKey(reference string) string {
	return holdPrefix + reference[:min(slotLength, len(reference))]
}

func newReference() string { return (rand.Text() + rand.Text())[:token.ReviewLength] }

// firstSlot is how release 1 started a reference, to find an asker's hold by.
func (g *Gate) firstSlot(accountKey string, e *schemas.Event) string {
	return g.deps.Hasher.Sum("review", accountKey+cmp.Or(e.DeviceHash, address.Client(e.IP).String()))[:slotLength]
}

func (a *account) saveHold(tx *ledger.Txn, h *reset.Reset, now time.Time) {
	var open uint32
	if h.Stage == reset.Held {
		open = uint32(h.Expires.Unix())
	}
	tx.Set(holdKey(h.ID), append(append(binary.BigEndian.AppendUint32(nil, open), h.ID...), a.key...), h.Forgotten().Sub(now))
}

// locateHold returns no key for a reference that is not known.
func locateHold(tx *ledger.Txn, reference string) (accountKey string, open time.Time) {
	stored := tx.Get(holdKey(reference))
	if len(stored) < 4+token.ReviewLength || string(stored[4:4+token.ReviewLength]) != reference {
		return "", open
	}
	return string(stored[4+token.ReviewLength:]), time.Unix(int64(binary.BigEndian.Uint32(stored)), 0)
}

// adoptHold lists an open hold that release 1 had let fall off the account's list.
func (a *account) adoptHold(tx *ledger.Txn, reference string, now time.Time) {
	if a.Find(reference) != nil {
		return
	}
	if key, open := locateHold(tx, reference); key == a.key && now.Before(open) && !a.replaced(tx) {
		a.Open(&reset.Reset{ID: reference, IsHold: true, Expires: open}, reset.Asked, reset.Hold)
	}
}

// findHold returns no hold for a reference that is not known.
func (g *Gate) findHold(tx *ledger.Txn, reference string, now time.Time) (policy.Scene, *reset.Reset, error) {
	key, _ := locateHold(tx, reference)
	if key == "" {
		return policy.Scene{}, nil, nil
	}
	a := loadAccount(tx, key, now)
	a.adoptHold(tx, reference, now)
	a.reconcile(tx)
	s, err := g.scene(a, a.Name, g.activeKeyID(), now)
	return s, a.Find(reference), err
}

type reviewAnswer struct {
	Status    string `json:"status"`
	ExpiresAt string `json:"expires_at"`
}

var reviewStatuses = map[reset.Stage]string{reset.Held: "pending", reset.Approved: "approved", reset.Denied: "denied", reset.Withdrawn: "withdrawn"}

func (g *Gate) reviewStatus(c *call) (answer reply, err error) {
	reference := c.PathValue("reference")
	err = g.ledger.Update(c.Context(), []string{holdKey(reference)}, func(tx *ledger.Txn) error {
		answer = refusal(http.StatusNotFound, "unknown_review", "no reset is held under this reference; it may have expired or gone ahead")
		s, h, err := g.findHold(tx, reference, c.now)
		if h == nil || err != nil {
			return err
		}
		if status := reviewStatuses[g.policy.Stage(s, h)]; status != "" {
			answer = reply{status: http.StatusOK, body: reviewAnswer{status, timestamp(g.policy.Expires(s, h))}}
		}
		return nil
	})
	return answer, err
}
