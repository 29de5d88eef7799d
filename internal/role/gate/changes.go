package gate

import (
	"bytes"
	"context"
	"slices"
	"strings"
	"time"

	"github.com/twmb/franz-go/pkg/kgo"

	"github.com/resetguard/resetguard/internal/recovery/policy"
	"github.com/resetguard/resetguard/internal/recovery/reset"
	"github.com/resetguard/resetguard/internal/role/gate/ledger"
	"github.com/resetguard/resetguard/schemas"
)

// changeTypes are the events after which an earlier token must not work.
var changeTypes = []schemas.EventType{schemas.AccountPasswordChanged, schemas.AccountEmailChanged, schemas.ResetCompleted}

func isChange(e *schemas.Event) bool { return e.Account != "" && slices.Contains(changeTypes, e.Type) }

// mayBeChange is true of every change and false of nearly all else, at a small
// part of the cost of decoding.
func mayBeChange(value []byte) bool {
	return bytes.Contains(value, []byte("_changed")) || bytes.Contains(value, []byte("completed"))
}

// watchChanges is the events feed.
func (g *Gate) watchChanges(ctx context.Context, records []*kgo.Record, _ bool) error {
	var changes []schemas.Event
	for _, record := range records {
		ours := slices.ContainsFunc(record.Headers, func(h kgo.RecordHeader) bool { return h.Key == originHeader })
		if !ours && mayBeChange(record.Value) {
			events, _ := g.decodeEvents(record.Value) // what cannot be read is the detector's to report
			changes = append(changes, slices.DeleteFunc(events, func(e schemas.Event) bool { return !isChange(&e) })...)
		}
	}
	for chunk := range slices.Chunk(changes, accountsAtOnce) {
		err := g.insist(ctx, g.accountKeysOf(chunk), func(tx *ledger.Txn) error { return g.voidChanged(tx, chunk, g.deps.Now()) })
		if err != nil {
			return err
		}
	}
	return nil
}

func (g *Gate) accountKeysOf(events []schemas.Event) (keys []string) {
	for i := range events {
		if isChange(&events[i]) {
			keys = append(keys, g.keyOfAccount(events[i].Account))
		}
	}
	return keys
}

// voidChanged revokes the tokens issued before each change among events, and their
// grants. Later ones are spared, so a change that arrives late or twice does no harm.
func (g *Gate) voidChanged(tx *ledger.Txn, events []schemas.Event, now time.Time) error {
	for i := range events {
		if e := &events[i]; isChange(e) {
			err := g.amend(tx, e.Account, now, func(a *account) bool {
				changed := a.Change(latest(e.Time), e.Type == schemas.AccountEmailChanged, string(e.Type))
				for _, r := range a.Resets {
					if !r.IsHold && ahead(r.Opened, now) { // when it was really issued is not known
						a.Apply(r, reset.Revoke, string(e.Type))
					}
				}
				return changed || len(a.Moves) > 0
			})
			if err != nil {
				return err
			}
		}
	}
	return nil
}

// noteFailures records the checks of a factor that the caller says have failed.
func (g *Gate) noteFailures(tx *ledger.Txn, events []schemas.Event, now time.Time) error {
	for i := range events {
		e := &events[i]
		if e.Type != schemas.ResetFailed || e.Account == "" || e.JTI == "" || len(e.Reasons) == 0 {
			continue
		}
		if kind, ok := strings.CutPrefix(e.Reasons[0], "failed_"); ok && policy.IsFactor(kind) {
			err := g.amend(tx, e.Account, now, func(a *account) bool {
				r := a.Find(e.JTI)
				if r != nil {
					policy.FailFactor(policy.Scene{Account: a.Account, Now: now}, r, kind)
				}
				return r != nil
			})
			if err != nil {
				return err
			}
		}
	}
	return nil
}

// latest is the last moment that a stated time can stand for. Many platforms cut
// theirs to the second, which must not spare a token from earlier in that second.
func latest(stated time.Time) time.Time {
	if stated.Nanosecond() == 0 {
		return stated.Add(time.Second - time.Nanosecond)
	}
	return stated
}
