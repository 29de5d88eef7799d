package gate

import (
	"errors"
	"time"

	"github.com/resetguard/resetguard/internal/recovery/reset"
	"github.com/resetguard/resetguard/internal/recovery/token"
	"github.com/resetguard/resetguard/internal/role/gate/intact"
	"github.com/resetguard/resetguard/internal/role/gate/ledger"
)

// What was damaged, as the metric counts it.
const (
	damagedAccount = "account"
	damagedToken   = "token"
	damagedAnswer  = "answer"
	damagedOutbox  = "outbox"
	damagedMirror  = "mirror"
)

const checkFilesEvery = time.Hour

func (g *Gate) noteDamage(kind string) {
	g.metrics.damaged.WithLabelValues(kind).Inc()
	if now := time.Now().Unix(); g.damageLogged.Swap(now) != now {
		g.deps.Log.Error("found damage in a store; check the disk, and what else writes there", "kind", kind)
	}
}

// checkFiles finds damage that came after the stores were opened. Opening them again deals with it.
func (g *Gate) checkFiles() error {
	err := intact.Check(g.dir("mirror"))
	if g.settings.RedisURL == "" {
		err = errors.Join(err, intact.Check(g.dir("ledger")))
	}
	if err != nil && !errors.Is(err, intact.ErrDamaged) {
		g.deps.Log.Warn("cannot check the stores' files", "error", err)
		return nil
	}
	return err
}

// replaceAccount assumes the worst of a record that cannot be read: that its
// resets were revoked, and that one had just been reported.
func replaceAccount(tx *ledger.Txn, key string, now time.Time) *reset.Account {
	tx.Damaged(damagedAccount)
	a := &reset.Account{StepUpUntil: now.Add(token.ReportLifetime)}
	tx.Set(key, a.Encode(), token.ReportLifetime)
	tx.Set(replacedPrefix+key, present, longestSetting)
	return a
}

// replaced reports whether a reset that the account does not list may have been lost with its record.
func (a *account) replaced(tx *ledger.Txn) bool { return tx.Get(replacedPrefix+a.key) != nil }

// replaceToken leaves what a revocation leaves of a token that was never seen.
func replaceToken(tx *ledger.Txn, jti string) {
	tx.Damaged(damagedToken)
	tx.Delete(tokenPrefix + jti)
	ban(tx, jti)
}
