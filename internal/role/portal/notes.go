package portal

import (
	"context"
	"encoding/base64"
	"encoding/json"
	"errors"
	"fmt"
	"time"

	"github.com/resetguard/resetguard/internal/infra/format"
	"github.com/resetguard/resetguard/internal/recovery/gateclient"
	"github.com/resetguard/resetguard/internal/recovery/limit"
	"github.com/resetguard/resetguard/internal/role/portal/vault"
)

// What several portals must agree on is in notes, which the gate keeps. They are
// sealed, so its store holds no address or code. A note that is missing is looked
// for in the vault, where release 1 kept them.
const (
	maxNoteAttempts = 20
	// longestNote is within what the gate takes.
	longestNote = 30 * 24 * time.Hour
)

// errGate marks a failure of the gate, whose own problem is no answer for the portal's caller.
var errGate = errors.New("the gate failed")

func gateFailure(cause error) error {
	return fmt.Errorf("%w: %v", errGate, cause) //nolint:errorlint // see errGate
}

// lease is whose a note is, if anyone's, and how long it is kept.
type lease struct {
	account string
	expires time.Time
}

// sealNote starts the plain text with the vault's format, whose records notes share.
func (p *Portal) sealNote(key string, value any, l lease, was *string) (gateclient.Note, error) {
	plain, err := json.Marshal(value)
	if latest := p.deps.Now().Add(longestNote); l.expires.After(latest) {
		l.expires = latest
	}
	sealed := p.sealer.Seal(append([]byte{byte(format.Vault.Version)}, plain...), []byte(key))
	return gateclient.Note{Key: key, Value: base64.RawStdEncoding.EncodeToString(sealed), Was: was, ExpiresAt: l.expires, Account: l.account}, err
}

func openNote[T any](p *Portal, key, text string) (*T, error) {
	if text == "" {
		return vault.Get[T](p.vault, key)
	}
	sealed, _ := base64.RawStdEncoding.DecodeString(text) // what is damaged does not open
	plain, ok := p.sealer.Open(sealed, []byte(key))
	if !ok || len(plain) == 0 {
		return nil, errors.New("a note at the gate is damaged, or was written under another pepper")
	}
	value := new(T)
	if err := errors.Join(format.Vault.Check(int(plain[0])), json.Unmarshal(plain[1:], value)); err != nil {
		return nil, err
	}
	return value, nil
}

// readNotes leaves out those that are missing.
func readNotes[T any](ctx context.Context, p *Portal, keys []string) (values []*T, err error) {
	if len(keys) == 0 {
		return nil, nil
	}
	texts, err := p.gate.Notes(ctx, keys, nil, "")
	if err != nil {
		return nil, gateFailure(err)
	}
	for _, key := range keys {
		if value, err := openNote[T](p, key, texts[key]); err != nil {
			return nil, err
		} else if value != nil {
			values = append(values, value)
		}
	}
	return values, nil
}

// readNote returns nil for one that is missing.
func readNote[T any](ctx context.Context, p *Portal, key string) (*T, error) {
	values, err := readNotes[T](ctx, p, []string{key})
	if len(values) == 0 {
		return nil, err
	}
	return values[0], nil
}

// writeNotes reports false if one of them is no longer as it was.
func (p *Portal) writeNotes(ctx context.Context, notes ...gateclient.Note) (written bool, err error) {
	_, err = twice(func(key string) (*map[string]string, error) {
		read, err := p.gate.Notes(ctx, nil, notes, key)
		return &read, err
	})
	if err != nil && gateclient.Code(err) != "conflict" {
		return false, gateFailure(err)
	}
	return err == nil, nil
}

// amendNotes changes notes together, and returns them. A missing one starts as the zero
// value. change may be called again, and leaves them all alone by returning no leases.
func amendNotes[T any](ctx context.Context, p *Portal, keys []string, change func([]*T) []lease) ([]*T, error) {
	for range maxNoteAttempts {
		texts, err := p.gate.Notes(ctx, keys, nil, "")
		if err != nil {
			return nil, gateFailure(err)
		}
		values, notes := make([]*T, len(keys)), make([]gateclient.Note, len(keys))
		for i, key := range keys {
			if values[i], err = openNote[T](p, key, texts[key]); err != nil {
				return nil, err
			} else if values[i] == nil {
				values[i] = new(T)
			}
		}
		leases := change(values)
		if leases == nil {
			return values, nil
		}
		for i, key := range keys {
			if notes[i], err = p.sealNote(key, values[i], leases[i], new(texts[key])); err != nil {
				return nil, err
			}
		}
		if written, err := p.writeNotes(ctx, notes...); written || err != nil {
			return values, err
		}
	}
	return nil, gateFailure(errors.New("other requests keep changing the same note"))
}

func amendNote[T any](ctx context.Context, p *Portal, key string, change func(*T) *lease) (*T, error) {
	values, err := amendNotes(ctx, p, []string{key}, func(values []*T) []lease {
		if l := change(values[0]); l != nil {
			return []lease{*l}
		}
		return nil
	})
	if err != nil {
		return nil, err
	}
	return values[0], nil
}

// count spends one of each allowance, or of none.
func (p *Portal) count(ctx context.Context, names []string, rules ...limit.Rules) (allowed bool, err error) {
	now, keys := p.deps.Now(), make([]string, len(names))
	for i, name := range names {
		keys[i] = countPrefix + name
	}
	_, err = amendNotes(ctx, p, keys, func(logs []*limit.Log) (leases []lease) {
		for i, log := range logs {
			if allowed = log.Wait(rules[i], limit.Scale{}, now) == 0; !allowed {
				return nil
			}
			*log, leases = log.Add(rules[i], now), append(leases, lease{expires: now.Add(rules[i].Horizon())})
		}
		return leases
	})
	return allowed && err == nil, err
}
