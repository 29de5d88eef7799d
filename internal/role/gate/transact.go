package gate

import (
	"bytes"
	"crypto/sha256"
	"encoding/binary"
	"errors"
	"net/http"

	"github.com/segmentio/encoding/json"

	"github.com/resetguard/resetguard/internal/infra/httpserver"
	"github.com/resetguard/resetguard/internal/recovery/policy"
	"github.com/resetguard/resetguard/internal/recovery/token"
	"github.com/resetguard/resetguard/internal/role/gate/ledger"
	"github.com/resetguard/resetguard/schemas"
)

// The ledger's keys start with one of these, or of those in package policy. The rest is a jti or a keyed hash.
const (
	accountPrefix  = "a"
	bannedPrefix   = "b"
	commandPrefix  = "c"
	holdPrefix     = "h"
	answerPrefix   = "k"
	notePrefix     = "m"
	proofPrefix    = "p"
	reportPrefix   = "r"
	tokenPrefix    = "t"
	replacedPrefix = "v"
	notesOfPrefix  = "x"
)

// present is the value of a key whose existence is all that matters.
var present = []byte{1}

// answerLifetime is how long an Idempotency-Key is honoured: as long as any token lives.
const answerLifetime = token.MaxLifetime

// transact runs a call's transaction once for each Idempotency-Key. The answer
// is stored in the same commit, so a retry gets it whether or not the first
// attempt was ever answered. It is stored sealed, since it may hold a token.
func (g *Gate) transact(c *call, keys []string, run func(*ledger.Txn) (reply, error)) (answer reply, err error) {
	if idempotencyKey := c.Header.Get("Idempotency-Key"); idempotencyKey != "" {
		if err := atMost("Idempotency-Key", idempotencyKey, maxIDBytes); err != nil {
			return reply{}, err
		}
		key := policy.HashKey(answerPrefix, g.deps.Hasher.Sum("answer:"+c.Pattern, c.caller.Name+"\x00"+idempotencyKey))
		keys, run = append(keys, key), g.once(c, key, run)
	}
	err = g.ledger.Update(c.Context(), keys, func(tx *ledger.Txn) (err error) {
		answer, err = run(tx)
		return err
	})
	return answer, err
}

// once wraps run. What it stores is the request's digest, the status and the body.
func (g *Gate) once(c *call, key string, run func(*ledger.Txn) (reply, error)) func(*ledger.Txn) (reply, error) {
	request, label := sha256.Sum256(c.body), []byte(key)
	return func(tx *ledger.Txn) (reply, error) {
		if sealed := tx.Get(key); sealed != nil {
			stored, ok := g.answers.Open(sealed, label)
			if !ok {
				tx.Damaged(damagedAnswer)
				return reply{}, errors.New("a stored answer is damaged")
			}
			if stored, ok = bytes.CutPrefix(stored, request[:]); !ok {
				problem := httpserver.Problemf(http.StatusUnprocessableEntity, "idempotency_key_reused", "this Idempotency-Key came earlier with a different body")
				problem.Field = "Idempotency-Key"
				return reply{}, problem
			}
			return reply{status: int(binary.BigEndian.Uint16(stored)), body: json.RawMessage(stored[2:]), replayed: true}, nil
		}
		answer, err := run(tx)
		if err != nil {
			return reply{}, err
		}
		stored, err := json.Append(binary.BigEndian.AppendUint16(request[:], uint16(answer.status)), answer.body, 0)
		tx.Set(key, g.answers.Seal(stored, label), answerLifetime)
		return answer, err
	}
}

// emit records an event with the transaction.
func emit(tx *ledger.Txn, e *schemas.Event) error {
	return tx.Emit(e.Account, func(to []byte) ([]byte, error) { return json.Append(to, e, 0) })
}
