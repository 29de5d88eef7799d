package gate

import (
	"crypto/rand"
	"time"

	"github.com/resetguard/resetguard/internal/infra/keys"
	"github.com/resetguard/resetguard/internal/recovery/policy"
	"github.com/resetguard/resetguard/internal/recovery/reset"
	"github.com/resetguard/resetguard/internal/recovery/token"
	"github.com/resetguard/resetguard/internal/role/gate/ledger"
	"github.com/resetguard/resetguard/schemas"
)

// Why a token was revoked, as its event says.
const (
	causeCommand = "command"
	causeGuessed = "too_many_guesses"
)

// loadToken returns nil if nothing is known of the jti. A revocation that came
// before the record has a key of its own, so that issuing need not look for one.
func loadToken(tx *ledger.Txn, jti string) (record *token.Record) {
	if stored := tx.Get(tokenPrefix + jti); stored != nil {
		var err error
		if record, err = token.DecodeRecord(stored); err != nil {
			replaceToken(tx, jti)
		}
	}
	switch {
	case tx.Get(bannedPrefix+jti) == nil:
	case record == nil:
		record = &token.Record{State: token.Revoked}
	case record.State == token.Live:
		record.State = token.Revoked
	}
	return record
}

func ban(tx *ledger.Txn, jti string) {
	tx.Set(bannedPrefix+jti, present, token.MaxLifetime+reset.Afterlife)
}

// tokenKeys are the keys that loadToken reads.
func tokenKeys(jti string) []string { return []string{tokenPrefix + jti, bannedPrefix + jti} }

// saveToken keeps a record for as long as the token, or the grant that it earned, is remembered.
// Once it is gone the token is refused as expired, so single use does not depend on this.
func saveToken(tx *ledger.Txn, jti string, record *token.Record, now time.Time) {
	keep := max(record.Expires.Sub(now), 0) + reset.Afterlife
	if record.State == token.Used {
		keep += policy.GrantLifetime
	}
	tx.Set(tokenPrefix+jti, record.Encode(), keep)
}

// revokeToken revokes a token if it is live.
func revokeToken(tx *ledger.Txn, jti, cause string, now time.Time) error {
	record := loadToken(tx, jti)
	if record == nil || record.State != token.Live || !now.Before(record.Expires) {
		return nil
	}
	record.State = token.Revoked
	saveToken(tx, jti, record, now)
	return emitRevoked(tx, jti, record, cause, now)
}

func emitRevoked(tx *ledger.Txn, jti string, record *token.Record, cause string, now time.Time) error {
	return emit(tx, &schemas.Event{
		ID: rand.Text(), Type: schemas.TokenRevoked, Time: now.UTC(),
		Account: record.Account, JTI: jti, KeyID: record.KeyID, Reasons: []string{cause},
	})
}

// reconcile brings a token's reset up to date with its record. Commands, and gates
// of release 1, change that without the account's, and they list no details.
func reconcile(tx *ledger.Txn, r *reset.Reset, record *token.Record) {
	if r.Opened.IsZero() {
		r.Opened, r.Doubtful, r.Assured = record.Issued, record.Assurance == token.Doubtful, record.Assurance == token.Verified
	}
	if record.State == token.Used {
		r.Stage = r.Stage.Then(reset.Redeem)
	}
	if record.State == token.Revoked || tx.Get(bannedPrefix+r.ID) != nil {
		r.Stage = r.Stage.Then(reset.Revoke)
	}
}

// keyRevoked also holds for a key that has left the manifest.
func (g *Gate) keyRevoked(purpose keys.Purpose, id string) bool {
	key, err := g.deps.Keys.Key(purpose, id)
	return err != nil || key.Revoked
}

// presented is a token that someone has handed in, with all that is known of its reset.
type presented struct {
	policy.Scene
	account *account
	record  *token.Record
	reset   *reset.Reset
	stage   reset.Stage
}

// resetOf finds the reset of a token's record.
func (g *Gate) resetOf(tx *ledger.Txn, jti string, record *token.Record, now time.Time) (p *presented, err error) {
	account := loadAccount(tx, g.keyOfAccount(record.Account), now)
	account.reconcile(tx)
	p = &presented{account: account, record: record, reset: account.Find(jti)}
	if p.reset == nil {
		p.reset = &reset.Reset{ID: jti, Stage: reset.Mailed, Expires: record.Expires}
		if reconcile(tx, p.reset, record); account.replaced(tx) {
			p.reset.Stage = p.reset.Stage.Then(reset.Revoke)
		}
	}
	p.Scene, err = g.scene(account, record.Account, record.KeyID, now)
	if p.stage = p.reset.Stage; g.keyRevoked(keys.Token, record.KeyID) {
		p.stage = p.stage.Then(reset.Revoke)
	}
	if ahead(record.Issued, now) {
		p.stage = p.stage.Then(reset.Expire) // or it would live until then
	}
	if p.stage == p.reset.Stage {
		p.stage = g.policy.Stage(p.Scene, p.reset)
	}
	return p, err
}

// state is the stage as the token itself has fared.
func (p *presented) state() fate {
	switch {
	case p.record.State == token.Used:
		return used
	case p.stage.Live():
		return live
	case p.stage == reset.Expired:
		return expired
	}
	return revoked
}

// lookUp returns a presented token's state, and its reset if it has a record.
func (g *Gate) lookUp(tx *ledger.Txn, t token.Presented, now time.Time) (*presented, fate, error) {
	switch record := loadToken(tx, t.JTI); {
	case record != nil && t.Opens(record):
		p, err := g.resetOf(tx, t.JTI, record, now)
		if err != nil {
			return nil, "", err
		}
		return p, p.state(), nil
	case t.KeyID != "" && g.keyRevoked(keys.Token, t.KeyID):
		return nil, revoked, nil
	case record == nil && !now.Before(t.Expires):
		return nil, expired, nil
	}
	return nil, invalidToken, nil
}
