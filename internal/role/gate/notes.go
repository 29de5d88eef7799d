package gate

import (
	"bytes"
	"cmp"
	"encoding/binary"
	"net/http"
	"slices"
	"time"

	"github.com/resetguard/resetguard/internal/infra/httpserver"
	"github.com/resetguard/resetguard/internal/recovery/policy"
	"github.com/resetguard/resetguard/internal/requester/pseudonym"
	"github.com/resetguard/resetguard/internal/role/gate/ledger"
)

// Notes are a caller's own values, which the gate keeps and does not read. With
// them, several portals share what a reset needs beyond its stage.
const (
	maxNotesRead    = 1000
	maxNotesWritten = 100
	maxNoteBytes    = 16 << 10
	maxNoteLifetime = 31 * 24 * time.Hour
	// An account's index lists its notes, for erasure: when each ends, and its key.
	maxNotesListed = 128
	listedBytes    = 4 + len(notePrefix) + pseudonym.HashBytes
)

type note struct {
	Key   string `json:"key"`
	Value string `json:"value"`
	// Was, if set, is the value that the note must have now.
	Was       *string `json:"was"`
	ExpiresAt string  `json:"expires_at"`
	Account   string  `json:"account"`

	expires time.Time
}

func (n *note) validate(now time.Time) (err error) {
	if n.expires, err = time.Parse(time.RFC3339, n.ExpiresAt); n.Value != "" && (err != nil || n.expires.Sub(now) > maxNoteLifetime) {
		return httpserver.BadField("put.expires_at", "is not an RFC 3339 time within 31 days")
	}
	return cmp.Or(required("put.key", n.Key, maxIDBytes), atMost("put.value", n.Value, maxNoteBytes), atMost("put.account", n.Account, maxIDBytes))
}

type notesAnswer struct {
	Notes map[string]string `json:"notes"`
}

// notes reads some notes, and then writes all of the others or none.
func (g *Gate) notes(c *call) (reply, error) {
	var r struct {
		Get []string `json:"get"`
		Put []note   `json:"put"`
	}
	if err := c.decode(&r); err != nil {
		return reply{}, err
	}
	if len(r.Get) > maxNotesRead || len(r.Put) > maxNotesWritten {
		return reply{}, httpserver.BadField("body", "reads more than %d notes, or writes more than %d", maxNotesRead, maxNotesWritten)
	}
	var keys []string
	for _, name := range r.Get {
		keys = append(keys, g.keyOfNote(name))
	}
	for i := range r.Put {
		if err := r.Put[i].validate(c.now); err != nil {
			return reply{}, err
		}
		keys = append(keys, g.keyOfNote(r.Put[i].Key))
	}
	return g.transact(c, keys, func(tx *ledger.Txn) (reply, error) {
		answer := notesAnswer{map[string]string{}}
		for i, name := range r.Get {
			if value := readNote(tx, keys[i], c.now); value != "" {
				answer.Notes[name] = value
			}
		}
		for i, n := range r.Put {
			key := keys[len(r.Get)+i]
			if n.Was != nil && *n.Was != readNote(tx, key, c.now) {
				return reply{}, httpserver.Problemf(http.StatusConflict, "conflict", "a note has changed; read it again")
			}
			g.writeNote(tx, key, &n, c.now)
		}
		return reply{status: http.StatusOK, body: answer}, nil
	})
}

func (g *Gate) keyOfNote(name string) string {
	return policy.HashKey(notePrefix, g.deps.Hasher.Sum("note", name))
}

func readNote(tx *ledger.Txn, key string, now time.Time) string {
	stored := tx.Get(key)
	if len(stored) < 8 || int64(binary.BigEndian.Uint64(stored)) <= now.UnixMilli() {
		return ""
	}
	return string(stored[8:])
}

func (g *Gate) writeNote(tx *ledger.Txn, key string, n *note, now time.Time) {
	if n.Value == "" {
		tx.Delete(key)
		return
	}
	tx.Set(key, append(binary.BigEndian.AppendUint64(nil, uint64(n.expires.UnixMilli())), n.Value...), n.expires.Sub(now))
	if n.Account == "" {
		return
	}
	index := notesOfPrefix + g.keyOfAccount(n.Account)
	listed := slices.DeleteFunc(listedNotes(tx, index), func(l []byte) bool { return string(l[4:]) == key || endOf(l).Before(now) })
	listed = append(listed, append(binary.BigEndian.AppendUint32(nil, uint32(n.expires.Unix()+1)), key...))
	slices.SortFunc(listed, bytes.Compare) // those that end first fall off, and are left to expire
	listed = listed[max(len(listed)-maxNotesListed, 0):]
	tx.Set(index, slices.Concat(listed...), endOf(listed[len(listed)-1]).Sub(now))
}

func listedNotes(tx *ledger.Txn, index string) [][]byte {
	stored := tx.Get(index)
	return slices.Collect(slices.Chunk(stored[:len(stored)-len(stored)%listedBytes], listedBytes))
}

func endOf(listed []byte) time.Time { return time.Unix(int64(binary.BigEndian.Uint32(listed)), 0) }

func eraseNotes(tx *ledger.Txn, accountKey string) {
	for _, l := range listedNotes(tx, notesOfPrefix+accountKey) {
		tx.Delete(string(l[4:]))
	}
	tx.Delete(notesOfPrefix + accountKey)
}
