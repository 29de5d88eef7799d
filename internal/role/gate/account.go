package gate

import (
	"crypto/rand"
	"time"

	"github.com/resetguard/resetguard/internal/recovery/policy"
	"github.com/resetguard/resetguard/internal/recovery/reset"
	"github.com/resetguard/resetguard/internal/role/gate/ledger"
	"github.com/resetguard/resetguard/schemas"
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

func loadAccount(tx *ledger.Txn, key string, now time.Time) *account {
	a, err := reset.Decode(tx.Get(key))
	if err != nil {
		a = replaceAccount(tx, key, now)
	}
	a.Prune(now)
	return &account{a, key}
}

// reconcile reads the records of the account's tokens and grants that seem to be good.
func (a *account) reconcile(tx *ledger.Txn) {
	for _, r := range a.Resets {
		if !r.IsHold && r.Stage.Allows(reset.Revoke) {
			if record := loadToken(tx, r.ID); record != nil {
				reconcile(tx, r, record)
			}
		}
	}
}

// saveAccount also stores and publishes what follows from each change of stage.
func (g *Gate) saveAccount(tx *ledger.Txn, a *account, now time.Time) (err error) {
	for _, m := range a.Moves {
		switch r := m.Reset; {
		case err != nil:
		case r.IsHold:
			if a.saveHold(tx, r, now); m.From == reset.Held && m.Why != reset.WhySpent && a.Name != "" {
				err = emit(tx, &schemas.Event{ID: rand.Text(), Type: schemas.TokenRevoked, Time: now.UTC(), Account: a.Name, Review: r.ID, Reasons: []string{m.Why}})
			}
		case r.Stage != reset.Revoked && r.Stage != reset.Reported:
		case m.From.Live():
			err = revokeToken(tx, r.ID, m.Why, now)
		case m.From == reset.Granted && now.Before(r.Expires):
			if record := loadToken(tx, r.ID); record != nil {
				err = emitRevoked(tx, r.ID, record, m.Why, now)
			}
		}
	}
	tx.Set(a.key, a.Encode(), g.policy.Keep(a.Account, now))
	return err
}

// amend stores an account if change says that it did anything.
func (g *Gate) amend(tx *ledger.Txn, id string, now time.Time, change func(*account) bool) error {
	a := loadAccount(tx, g.keyOfAccount(id), now)
	if a.reconcile(tx); !change(a) {
		return nil
	}
	return g.saveAccount(tx, a, now)
}

func (g *Gate) scene(a *account, id, keyID string, now time.Time) (policy.Scene, error) {
	profile := new(scoring.Profile)
	return policy.Scene{Account: a.Account, ID: id, Now: now, Cohorts: policy.Cohorts{KeyID: keyID, Profile: profile}}, g.mirror.Profile(id, profile)
}
