package gate

import (
	"context"
	"errors"
	"time"

	"github.com/resetguard/resetguard/internal/infra/keys"
	"github.com/resetguard/resetguard/internal/infra/sleep"
	"github.com/resetguard/resetguard/internal/records/outcome"
	"github.com/resetguard/resetguard/internal/recovery/containment"
	"github.com/resetguard/resetguard/schemas"
)

const (
	maxKeyWork = 64
	// firstKeyAttempt is short, because the commands behind it are waiting.
	firstKeyAttempt = 2 * time.Second
	keyRetryEvery   = 10 * time.Second
)

// changeKeys carries out an order if it is about keys. One that fails, for want
// of the back end or of a writable keys directory, is tried again until it expires.
func (g *Gate) changeKeys(ctx context.Context, o *containment.Order, fresh bool) {
	ctx, cancel := context.WithTimeout(ctx, firstKeyAttempt)
	defer cancel()
	if state, reason := g.attemptKeyWork(ctx, o); fresh && state != "" {
		g.reportKeyWork(&o.Command, state, reason)
	}
}

// attemptKeyWork returns no state for an order that is not about keys.
func (g *Gate) attemptKeyWork(ctx context.Context, o *containment.Order) (_ outcome.State, reason string) {
	var err error
	switch ring := g.deps.Keys; {
	case o.Type == schemas.RevokeKey:
		err = ring.Revoke(ctx, o.KeyID)
		g.sweepOrders() // it may have been a command key
	case o.Type == schemas.RotateKey && o.KeyID != "":
		err = ring.Retire(ctx, o.KeyID)
	case o.Type == schemas.RotateKey:
		err = ring.Rotate(ctx, keys.Token, o.ID)
	default:
		return "", ""
	}
	switch {
	case err == nil:
		return outcome.Done, ""
	case errors.Is(err, keys.ErrUnknownKey):
		g.deps.Log.Info("a command names a key that is not resetguard's", "id", o.ID, "key_id", o.KeyID)
		return outcome.NoCarrier, "the key is not resetguard's"
	}
	g.metrics.keyFailures.Inc()
	g.deps.Log.Error("cannot finish a key command", "id", o.ID, "type", o.Type, "error", err)
	select {
	case g.keyWork <- o:
	default: // the log and the metric have told the operator
	}
	if o.Type == schemas.RevokeKey {
		return outcome.Done, "the gate refuses the key, but could not record that or replace it; its log says why"
	}
	return outcome.Failing, "the keys directory or the back end does not allow it; the gate's log says why"
}

func (g *Gate) retryKeyWork(ctx context.Context) {
	for sleep.For(ctx, keyRetryEvery) {
		for range len(g.keyWork) {
			if o := <-g.keyWork; g.deps.Now().Before(o.ExpiresAt) {
				if state, reason := g.attemptKeyWork(ctx, o); state == outcome.Done && reason == "" {
					g.reportKeyWork(&o.Command, state, reason)
				}
			}
		}
	}
}
