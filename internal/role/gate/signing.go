package gate

import (
	"context"
	"sync/atomic"
	"time"

	"github.com/resetguard/resetguard/internal/infra/keys"
	"github.com/resetguard/resetguard/internal/infra/sleep"
	"github.com/resetguard/resetguard/internal/recovery/token"
	"github.com/resetguard/resetguard/schemas"
)

// noticeable is the signing time above which requests that sign nothing wait as
// long. Below it, signing is lost in the spread of a commit.
const noticeable = time.Millisecond

// signing is how the signer has behaved lately. A request that needs no token
// uses it to fail, and to take as long, as one that does.
type signing struct {
	failing atomic.Bool
	// usual is a running median of the time to sign, in nanoseconds.
	usual atomic.Int64
}

func (g *Gate) mint(c *call, e *schemas.Event, mark uint64) (*token.Minted, error) {
	var binding token.Binding
	if e.Initiator != schemas.InitiatorOperator {
		binding = g.issuer.Bind(e.IP, e.DeviceHash, e.UserAgent)
	}
	started := time.Now()
	minted, err := g.issuer.Mint(c.Context(), e.Account, binding, mark, c.now)
	if c.Context().Err() == nil {
		g.signing.observe(time.Since(started), err)
	}
	return minted, err
}

// observe moves the estimate an eighth of the way up or down, so that one
// stalled signature does not slow the requests after it.
func (s *signing) observe(took time.Duration, err error) {
	s.failing.Store(err != nil)
	switch usual := s.usual.Load(); {
	case err != nil:
	case int64(took) > usual:
		s.usual.Store(min(int64(took), max(usual+usual/8, int64(noticeable/2))))
	default:
		s.usual.Store(max(int64(took), usual-usual/8))
	}
}

// imitate takes about as long as a signature would.
func (s *signing) imitate(ctx context.Context) {
	if usual := time.Duration(s.usual.Load()); usual > noticeable {
		sleep.For(ctx, usual)
	}
}

// activeKeyID is "" when no key can sign.
func (g *Gate) activeKeyID() string {
	signer, err := g.deps.Keys.Signer(keys.Token)
	if err != nil {
		return ""
	}
	return signer.KeyID()
}
