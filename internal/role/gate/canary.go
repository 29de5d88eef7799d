package gate

import (
	"context"
	"crypto/rand"
	"strconv"
	"strings"
	"sync/atomic"
	"time"

	"github.com/segmentio/encoding/json"
	"github.com/twmb/franz-go/pkg/kgo"

	"github.com/resetguard/resetguard/internal/infra/sleep"
	"github.com/resetguard/resetguard/internal/records/command"
	"github.com/resetguard/resetguard/internal/role/gate/ledger"
	"github.com/resetguard/resetguard/schemas"
)

// canary is the gate's proof that containment can reach it. One leaves as any event
// does, passes both of the detector's stages, and comes back as a signed command.
//
// Its id is this gate's prefix and the time since the gate started, so its age
// follows a clock that cannot be set.
type canary struct {
	prefix  string
	started time.Time
	// returned is when the latest to come back was sent, in time since started.
	returned atomic.Int64
}

func newCanary() *canary {
	return &canary{prefix: "canary-" + strings.ToLower(rand.Text()[:12]) + "-", started: time.Now()}
}

func (c *canary) age() time.Duration { return time.Since(c.started) - time.Duration(c.returned.Load()) }

func (g *Gate) sendCanaries(ctx context.Context) {
	every := g.deps.CanaryEvery
	for wait := time.Duration(0); every > 0 && sleep.For(ctx, wait); wait = every {
		e := schemas.Event{ID: g.canary.prefix + strconv.FormatInt(int64(time.Since(g.canary.started)), 10), Type: schemas.EventType(schemas.Canary), Time: g.deps.Now().UTC()}
		// One that cannot leave does not come back, which is all that need be said.
		_ = g.ledger.Update(ctx, nil, func(tx *ledger.Txn) error {
			return tx.Emit(schemas.CanaryMark, func(to []byte) ([]byte, error) { return json.Append(to, &e, 0) })
		})
	}
}

// takeCanary counts one of the gate's own only if it would have obeyed a real command like it.
func (g *Gate) takeCanary(record *kgo.Record) {
	sent, ours := strings.CutPrefix(string(record.Key), g.canary.prefix)
	if !ours {
		return
	}
	c, err := command.ReadCanary(g.deps.Keys, record, !g.deps.Shadow)
	if now := g.deps.Now(); err != nil || c.ID != string(record.Key) || !now.Before(c.ExpiresAt) || now.Add(time.Minute).Before(c.Time) {
		g.deps.Log.Warn("a canary came back, but a command like it would not be in force; compare the detector's keys, mode and clock with this gate's", "error", err)
	} else if at, _ := strconv.ParseInt(sent, 10, 64); at > g.canary.returned.Load() { // sendCanaries wrote it
		g.canary.returned.Store(at)
	}
}
