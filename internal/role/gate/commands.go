package gate

import (
	"context"
	"errors"
	"slices"
	"strconv"
	"time"

	"github.com/twmb/franz-go/pkg/kgo"

	"github.com/resetguard/resetguard/internal/infra/kafka"
	"github.com/resetguard/resetguard/internal/infra/keys"
	"github.com/resetguard/resetguard/internal/infra/sleep"
	"github.com/resetguard/resetguard/internal/records/command"
	"github.com/resetguard/resetguard/internal/records/outcome"
	"github.com/resetguard/resetguard/internal/recovery/containment"
	"github.com/resetguard/resetguard/internal/recovery/policy"
	"github.com/resetguard/resetguard/internal/recovery/token"
	"github.com/resetguard/resetguard/internal/role/gate/ledger"
	"github.com/resetguard/resetguard/schemas"
)

// What became of a command, as the metric counts it.
const (
	commandObeyed    = "obeyed"
	commandDuplicate = "duplicate"
	commandExpired   = "expired"
	commandShadow    = "shadow"
	commandSkipped   = "skipped"
	commandRejected  = "rejected"
	// commandForeign revokes only tokens that the gate does not have. It is counted as obeyed.
	commandForeign = "foreign"
)

// obeyAll is the commands feed. A command that cannot be trusted is logged and
// passed over; one that cannot be stored holds the feed until it can.
func (g *Gate) obeyAll(ctx context.Context, records []*kgo.Record, live bool) error {
	var results []outcome.Result
	for _, record := range records {
		c, keyID, err := command.ReadSigned(g.deps.Keys, record)
		if errors.Is(err, schemas.ErrUnknownCommand) {
			g.metrics.commands.WithLabelValues("unknown", commandSkipped).Inc()
			continue
		} else if err != nil {
			g.metrics.commands.WithLabelValues("unknown", commandRejected).Inc()
			g.deps.Log.Warn("rejected a command", "partition", record.Partition, "offset", record.Offset, "error", err)
			continue
		}
		if live {
			g.noteSkew(c.Time)
		}
		result, err := g.obey(ctx, &containment.Order{Command: *c, SignedBy: keyID}, record.Timestamp, live)
		if err != nil {
			return err
		}
		if results = append(results, g.resultsOf(c, result)...); result == commandForeign {
			result = commandObeyed
		}
		g.metrics.commands.WithLabelValues(string(c.Type), result).Inc()
		if result == commandObeyed && live {
			g.metrics.commandDelay.Observe(max(g.deps.Now().Sub(c.Time), 0).Seconds())
		}
	}
	return g.mirror.Report(results...)
}

// expiry is when a command that is read from the topic ceases to count. What a lift or a level
// leaves behind outlasts ExpiresAt, so a gate that reads one late still needs it, if it was published in time.
func (g *Gate) expiry(o *containment.Order, published time.Time) time.Time {
	lapses := g.containment.Lapses(&o.Command)
	if !published.Before(o.ExpiresAt) && o.ExpiresAt.Before(lapses) {
		return o.ExpiresAt
	}
	return lapses
}

func (g *Gate) obey(ctx context.Context, o *containment.Order, published time.Time, live bool) (string, error) {
	// A revocation cannot wait for a clock to be mended, and a late one does no harm.
	pressing := live && o.Type == schemas.RevokeTokens && published.Before(o.ExpiresAt)
	if expiry := g.expiry(o, published); !pressing && !g.deps.Now().Before(expiry) {
		g.commands.Pass(expiry)
		return commandExpired, nil
	}
	if g.ignores(o) {
		return commandShadow, nil
	}
	switch o.Type {
	case schemas.RevokeTokens:
		return g.revokeTokens(ctx, o.JTIs)
	case schemas.ForgetAccounts:
		return commandObeyed, g.forget(ctx, &o.Command)
	case schemas.RevokeKey, schemas.RotateKey, schemas.SetProtectionLevel, schemas.RestrictSource,
		schemas.TrustSource, schemas.RestrictAccounts, schemas.Lift, schemas.ApproveReset, schemas.DenyReset:
		return g.keep(ctx, o)
	}
	return commandSkipped, nil
}

// ignores keeps shadow commands and a shadow gate from enforcing anything. A
// shadow gate does hold standing orders of both kinds, to say what it would
// have decided, and it still looks after its keys and erases accounts.
func (g *Gate) ignores(o *containment.Order) bool {
	switch o.Type {
	case schemas.RevokeTokens:
		return o.Shadow || g.deps.Shadow
	case schemas.SetProtectionLevel, schemas.RestrictSource, schemas.RestrictAccounts, schemas.Lift:
		return o.Shadow && !g.deps.Shadow
	}
	return o.Shadow
}

// keep puts a standing order in force, now and after a restart.
func (g *Gate) keep(ctx context.Context, o *containment.Order) (string, error) {
	switch err := g.containment.Add(o); {
	case errors.Is(err, containment.ErrKnown):
		return commandDuplicate, nil
	case err != nil:
		g.deps.Log.Error("rejected a command", "id", o.ID, "error", err)
		return commandRejected, nil
	}
	g.changeKeys(ctx, o, true)
	return commandObeyed, g.persist(ctx, func() error { return g.mirror.Keep(o) })
}

// persist repeats a write until it succeeds or ctx ends.
func (g *Gate) persist(ctx context.Context, write func() error) error {
	err := write()
	if err != nil && ctx.Err() == nil {
		g.deps.Log.Error("cannot store the effect of a command or event; trying until it works", "error", err)
	}
	for err != nil && sleep.For(ctx, 100*time.Millisecond) {
		err = write()
	}
	return err
}

// insist commits a revocation. Once an attempt has failed, the gate answers
// nothing until one succeeds, or a token could be redeemed in between.
func (g *Gate) insist(ctx context.Context, keys []string, run func(*ledger.Txn) error) error {
	attempt := func() error {
		return g.ledger.Update(ctx, keys, func(tx *ledger.Txn) error {
			tx.Urgent()
			return run(tx)
		})
	}
	if attempt() == nil {
		return nil
	}
	g.owed.Add(1)
	defer g.owed.Add(-1)
	return g.persist(ctx, attempt)
}

func (g *Gate) restoreOrders(ctx context.Context) error {
	orders, err := g.mirror.Orders()
	for _, o := range orders {
		if !g.ignores(o) && g.containment.Add(o) == nil && o.Type == schemas.RevokeKey {
			g.changeKeys(ctx, o, false)
		}
	}
	g.sweepOrders()
	return err
}

func (g *Gate) sweepOrders() {
	now := g.deps.Now()
	removed := g.containment.Sweep(now, func(id string) bool { return g.keyRevoked(keys.Command, id) })
	if len(removed) == 0 {
		return
	}
	for _, o := range removed {
		if lapses := g.containment.Lapses(&o.Command); !now.Before(lapses) {
			g.commands.Pass(lapses)
		}
	}
	err := g.commands.Save() // first, or a crash could lose both an order and the way back to it
	if err == nil {
		err = g.mirror.Drop(removed)
	}
	if err != nil {
		g.deps.Log.Warn("cannot drop spent commands; the next start will", "error", err)
	}
}

// revokeTokens leaves a record even of a jti that it does not know, since the
// token's own may be yet to come, and of one that is used, for its grant. Repeating it changes nothing.
func (g *Gate) revokeTokens(ctx context.Context, jtis []string) (result string, err error) {
	jtis = slices.DeleteFunc(jtis, func(jti string) bool { return jti == "" || len(jti) > maxIDBytes })
	var keys []string
	for _, jti := range jtis {
		keys = append(keys, tokenKeys(jti)...)
	}
	result = commandForeign
	err = g.insist(ctx, keys, func(tx *ledger.Txn) error {
		now := g.deps.Now()
		for _, jti := range jtis {
			record := loadToken(tx, jti)
			if record != nil {
				result = commandObeyed
			}
			if record == nil || record.State == token.Used {
				ban(tx, jti)
			} else if err := revokeToken(tx, jti, causeCommand, now); err != nil {
				return err
			}
		}
		return nil
	})
	return result, err
}

// forget erases accounts, once for each command: a replay must not hand them a
// fresh allowance. Their live tokens are revoked without an event, which would
// name them again.
func (g *Gate) forget(ctx context.Context, c *schemas.Command) error {
	for from := 0; from < len(c.Accounts); from += forgottenAtOnce {
		if err := g.forgetSome(ctx, c, from); err != nil {
			return err
		}
	}
	return g.mirror.Forget(c.Accounts)
}

func (g *Gate) forgetSome(ctx context.Context, c *schemas.Command, from int) error {
	done := policy.HashKey(commandPrefix, g.deps.Hasher.Sum("command:"+strconv.Itoa(from), c.ID))
	keys := []string{done}
	for _, id := range c.Accounts[from:min(from+forgottenAtOnce, len(c.Accounts))] {
		keys = append(keys, g.keyOfAccount(id))
	}
	return g.insist(ctx, keys, func(tx *ledger.Txn) error {
		if tx.Get(done) != nil {
			return nil
		}
		now := g.deps.Now()
		tx.Set(done, present, min(c.ExpiresAt.Sub(now), kafka.CommandRetention))
		for _, key := range keys[1:] {
			erase(tx, loadAccount(tx, key, time.Time{}), now)
			tx.Delete(key)
			eraseNotes(tx, key)
		}
		return nil
	})
}

func erase(tx *ledger.Txn, account *account, now time.Time) {
	for _, r := range account.Resets {
		if r.IsHold {
			tx.Delete(holdKey(r.ID))
		} else if record := loadToken(tx, r.ID); record != nil && record.State != token.Used {
			record.State, record.Account, record.Binding = token.Revoked, "", token.Binding{}
			saveToken(tx, r.ID, record, now)
		}
	}
}
