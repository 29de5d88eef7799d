package mirror

import (
	"bytes"
	"crypto/sha256"
	"encoding/json"
	"errors"
	"fmt"
	"slices"

	"github.com/dgraph-io/badger/v4"

	"github.com/resetguard/resetguard/internal/records/outcome"
)

const (
	unsentPrefix = "unsent/"
	modeKey      = "reported-mode"
	perEntry     = 100
)

var errEnough = errors.New("enough results")

// Report stores results until they are sent. They are durable once their feed has stored its progress.
func (m *Mirror) Report(results ...outcome.Result) error {
	if len(results) == 0 {
		return nil
	}
	err := m.write(func(batch *badger.WriteBatch) error {
		for some := range slices.Chunk(results, perEntry) {
			value, err := json.Marshal(some)
			if err == nil {
				key := fmt.Appendf(nil, "%s%020d/%.8x", unsentPrefix, some[0].Time.UnixNano(), sha256.Sum256(value))
				err = batch.SetEntry(badger.NewEntry(key, value).WithTTL(outcome.KeepUnsent))
			}
			if err != nil {
				return err
			}
		}
		return nil
	})
	select {
	case m.filled <- struct{}{}:
	default:
	}
	return err
}

// Restate is [Mirror.Report], unless the last call gave the same mode.
func (m *Mirror) Restate(mode string, results []outcome.Result) error {
	if was, err := m.db.Get([]byte(modeKey)); err != nil || string(was) == mode {
		return err
	}
	if err := m.Report(results...); err != nil {
		return err
	}
	return m.write(func(batch *badger.WriteBatch) error { return batch.Set([]byte(modeKey), []byte(mode)) })
}

// Filled is part of [outcome.Outbox].
func (m *Mirror) Filled() <-chan struct{} { return m.filled }

// Unsent is part of [outcome.Outbox].
func (m *Mirror) Unsent(limit int) (results []outcome.Result, sent func() error, err error) {
	var keys [][]byte
	err = m.db.Scan([]byte(unsentPrefix), func(key, value []byte) error {
		var some []outcome.Result
		_ = json.Unmarshal(value, &some) // a damaged entry must not hold up the rest
		if keys, results = append(keys, bytes.Clone(key)), append(results, some...); len(results) >= limit {
			return errEnough
		}
		return nil
	})
	if errors.Is(err, errEnough) {
		err = nil
	}
	return results, func() error {
		return m.write(func(batch *badger.WriteBatch) (err error) {
			for _, key := range keys {
				err = errors.Join(err, batch.Delete(key))
			}
			return err
		})
	}, err
}
