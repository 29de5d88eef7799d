package portal

import (
	"context"
	"encoding/json"
	"errors"
	"net/http"
	"slices"
	"strings"
	"time"

	"github.com/resetguard/resetguard/internal/infra/kafka"
	"github.com/resetguard/resetguard/internal/recovery/token"
	"github.com/resetguard/resetguard/internal/role/portal/vault"
	"github.com/resetguard/resetguard/schemas"
)

// Release 1 kept everything in the portal's own vault. This file takes that up.
const (
	grantPrefix = "grant/"
	sharedKey   = "shared"
)

// shareEarlierRecords copies the vault's records to notes, once, so that links
// which release 1 mailed open at any portal. The vault keeps them until they expire.
func (p *Portal) shareEarlierRecords(ctx context.Context) error {
	if done, err := vault.Get[bool](p.vault, sharedKey); done != nil || err != nil {
		return err
	}
	count := 0
	for prefix, kept := range map[string]time.Duration{resetPrefix: memory, holdPrefix: longestNote, sessionPrefix: token.MaxLifetime + sessionGrace, obeyedPrefix: longestNote} {
		err := vault.Each(p.vault, prefix, func(key string, value *json.RawMessage) error {
			count++
			var owner struct{ Account string }
			var shared any = value
			if command, ok := strings.CutPrefix(key, obeyedPrefix); ok {
				key, shared = claimPrefix+command, p.self
			} else if err := json.Unmarshal(*value, &owner); err != nil {
				return err
			}
			note, err := p.sealNote(key, shared, lease{owner.Account, p.deps.Now().Add(kept)}, new(""))
			if err != nil {
				return err
			}
			return p.insist(ctx, func() error {
				_, err := p.writeNotes(ctx, note) // one that is there already is newer
				return err
			})
		})
		if errors.Is(err, kafka.ErrStop) {
			return nil
		} else if err != nil {
			return err
		}
	}
	if count > 0 {
		p.deps.Log.Info("other portals can now open the links that this one mailed before its upgrade", "records", count)
	}
	return p.vault.Write(vault.Record{Key: sharedKey, Value: true})
}

// stepUpTier is the setting. The gate takes a token from release 1 to be of the lowest tier, so it is lowered to meet one.
func (p *Portal) stepUpTier(m *memo) schemas.Tier {
	from := schemas.Tier(p.settings.StepUpTier)
	if slices.Index(tiers, m.Tier) >= slices.Index(tiers, from) {
		return schemas.TierLow
	}
	return from
}

// earlierGrant is one that release 1 gave, in the ten minutes before it stopped. Its key ends in its hash.
type earlierGrant struct {
	grant
	Expires time.Time `json:"expires"`
	Spent   bool      `json:"spent,omitempty"`
	// SpentWith is the Idempotency-Key of the call that spent it.
	SpentWith string `json:"spent_with,omitempty"`
}

func (p *Portal) spendEarlierGrant(ctx context.Context, secret, retryKey string) (*grant, *memo, error) {
	p.histories.Lock()
	defer p.histories.Unlock()
	key := grantPrefix + p.hasher.Sum("portal grant", secret)
	g, err := vault.Get[earlierGrant](p.vault, key)
	if err != nil {
		return nil, nil, err
	} else if g == nil {
		return nil, nil, p.invalidGrant()
	}
	protection, err := p.gate.Protection(ctx, g.Account)
	if err != nil {
		return nil, nil, gateFailure(err)
	}
	m, err1 := vault.Get[memo](p.vault, resetPrefix+g.JTI)
	h, err2 := p.history(g.Account)
	switch {
	case err1 != nil || err2 != nil:
		return nil, nil, errors.Join(err1, err2)
	case m != nil && g.Spent && retryKey != "" && same(g.SpentWith, retryKey):
		return &g.grant, m, nil
	case g.Spent:
		return nil, nil, p.refuseGrant(http.StatusGone, "used", "the grant has been redeemed")
	case !p.deps.Now().Before(g.Expires):
		return nil, nil, p.refuseGrant(http.StatusGone, "expired", "the grant has expired")
	case m == nil || h.Granted != g.JTI || g.Verified == "" && (slices.Contains(protection.Measures, schemas.MeasureStepUp) || slices.Contains(protection.Measures, schemas.MeasureReview)):
		return nil, nil, p.refuseGrant(http.StatusGone, "revoked", "the reset was reported or revoked, or now needs more than was shown")
	case slices.Contains(protection.Measures, schemas.MeasureBlockPasswordChange):
		return nil, nil, p.refuseGrant(http.StatusForbidden, "blocked", "the account's password may not be changed at present")
	}
	g.Spent, g.SpentWith = true, retryKey
	p.grants.WithLabelValues("redeemed").Inc()
	return &g.grant, m, p.vault.Write(vault.Record{Key: key, Value: g, Expires: g.Expires.Add(time.Hour)})
}

// withdrawEarlierGrant follows a report.
func (p *Portal) withdrawEarlierGrant(account, jti string) error {
	if h, err := p.history(account); err != nil || h.Granted != jti {
		return err
	}
	return p.amendAll([]string{account}, func(_ int, h *history) { h.Granted = "" })
}
