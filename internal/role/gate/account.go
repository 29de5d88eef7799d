package gate

import (
	"time"

	"github.com/resetguard/resetguard/internal/recovery/policy"
	"github.com/resetguard/resetguard/internal/recovery/reset"
	"github.com/resetguard/resetguard/internal/role/gate/ledger"
	"github.com/resetguard/resetguard/scoring"
)

// These are how many accounts one transaction can void or erase, whatever they list.
const accountsAtOnce, forgottenAtOnce = 100, 25

// account is an account's record, and its key in the ledger.
type account struct {
	*reset.Account
	key string
}

func (g *Gate) keyOfAccount(id string) string {
	return policy.HashKey(accountPrefix, g.deps.Hasher.Sum("account", id))
}

func loadAccount(tx *ledger.Txn, key string, now time.Time) (*account, error) {
	a, err := reset.Decode(tx.Get(key))
	if err != nil {
		return nil, err
	}
	a.Prune(now)
	return &account{a, key}, nil
}

// reconcile reads the records of the account's tokens and grants that seem to be good.
func (a *account) reconcile(tx *ledger.Txn) error {
	for _, r := range a.Resets {
		if !r.IsHold && r.Stage.Allows(reset.Revoke) {
			record, err := loadToken(tx, r.ID)
			if err != nil {
				return err
			} else if record != nil {
				reconcile(tx, r, record)
			}
		}
	}
	return nil
}

// saveAccount also stores and publishes what follows from each change of stage.
func (g *Gate) saveAccount(tx *ledger.Txn, a *account, now time.Time) (err error) {
	for _, m := range a.Moves {
		switch r := m.Reset; {
		case err != nil:
		case r.IsHold:
			a.saveHold(tx, r, now)
		case r.Stage != reset.Revoked && r.Stage != reset.Reported:
		case m.From.Live():
			err = revokeToken(tx, r.ID, m.Why, now)
		case m.From == reset.Granted && now.Before(r.Expires):
			if record, _ := loadToken(tx, r.ID); record != nil { // nil if damaged
				err = emitRevoked(tx, r.ID, record, m.Why, now)
			}
		}
	}
	tx.Set(a.key, a.Encode(), g.policy.Keep(a.Account, now))
	return err
}

// amend stores an account if change says that it did anything.
func (g *Gate) amend(tx *ledger.Txn, id string, now time.Time, change func(*account) bool) error {
	a, err := loadAccount(tx, g.keyOfAccount(id), now)
	if err == nil {
		err = a.reconcile(tx)
	}
	if err != nil || !change(a) {
		return err
	}
	return g.saveAccount(tx, a, now)
}

func (g *Gate) scene(a *account, id, keyID string, now time.Time) (policy.Scene, error) {
	profile := new(scoring.Profile)
	return policy.Scene{Account: a.Account, ID: id, Now: now, Cohorts: policy.Cohorts{KeyID: keyID, Profile: profile}}, g.mirror.Profile(id, profile)
}
