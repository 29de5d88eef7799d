package ledger

import (
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"log/slog"
	"sync/atomic"
	"time"

	"github.com/dgraph-io/badger/v4"

	"github.com/resetguard/resetguard/internal/infra/format"
	disk "github.com/resetguard/resetguard/internal/infra/store"
	"github.com/resetguard/resetguard/internal/role/gate/intact"
)

const (
	// parcelPrefix is followed by a sequence number. It sorts after every caller's key.
	parcelPrefix   = "\xff"
	checkRoomEvery = time.Second
)

// ErrBroken marks a local store after a write of unknown outcome. Only opening
// it again can tell what it holds.
var ErrBroken = errors.New("a write to the store failed; restart to recover")

type badgerStore struct {
	db  *disk.DB
	dir string

	// These belong to the committing goroutine.
	roomChecked time.Time
	broken      error
	// recent holds the keys of the latest commit. In a flood, the next asks for the same.
	recent map[string][]byte

	// The outbox holds the parcels numbered from head up to tail.
	head  uint64
	tail  atomic.Uint64
	bytes atomic.Int64
}

// OpenBadger opens a ledger in a directory, for one process. Every commit is synced.
func OpenBadger(dir string, outboxLimit int64, log *slog.Logger) (*Ledger, error) {
	s, err := openBadger(dir, log)
	if err != nil {
		return nil, err
	}
	return start(s, outboxLimit), nil
}

func openBadger(dir string, log *slog.Logger) (*badgerStore, error) {
	if err := intact.Check(dir); err != nil {
		return nil, fmt.Errorf("%w; a spent token could be redeemed again. To start with no tokens, counts or waiting events, move %s away", err, dir)
	}
	db, err := disk.Open(disk.Options{Dir: dir, Format: format.Ledger, Sync: true, Log: log})
	if err != nil {
		return nil, err
	}
	s := &badgerStore{db: db, dir: dir, recent: map[string][]byte{}}
	err = db.Scan([]byte(parcelPrefix), func(key, value []byte) error {
		number := binary.BigEndian.Uint64(key[len(parcelPrefix):])
		if s.tail.Swap(number+1) == 0 {
			s.head = number
		}
		s.bytes.Add(int64(len(value)))
		return nil
	})
	if err != nil {
		return nil, errors.Join(fmt.Errorf("read the outbox in %s: %w", dir, err), db.Close())
	}
	return s, nil
}

func parcelKey(number uint64) []byte {
	return binary.BigEndian.AppendUint64([]byte(parcelPrefix), number)
}

func (s *badgerStore) read(_ context.Context, keys []string) (values [][]byte, err error) {
	values = make([][]byte, len(keys))
	var txn *badger.Txn
	for i := 0; i < len(keys) && err == nil; i++ {
		var known bool
		if values[i], known = s.recent[keys[i]]; known {
			continue
		}
		if txn == nil {
			txn = s.db.NewTransaction(false)
		}
		values[i], err = disk.Get(txn, []byte(keys[i]))
	}
	if txn != nil {
		txn.Discard()
	}
	return values, err
}

func (s *badgerStore) commit(_ context.Context, g *group, parcel []byte) error {
	if s.broken != nil {
		return s.broken
	}
	now := time.Now()
	if now.Sub(s.roomChecked) > checkRoomEvery {
		if err := disk.CheckRoom(s.dir); err != nil {
			return err
		}
		s.roomChecked = now
	}
	txn := s.db.NewTransaction(true)
	defer txn.Discard()
	var err error
	for key, c := range g.cells {
		switch {
		case err != nil || !c.changed:
		case c.value == nil:
			err = txn.Delete([]byte(key))
		default:
			err = txn.SetEntry(&badger.Entry{Key: []byte(key), Value: c.value, ExpiresAt: uint64(now.Add(c.keep).Unix())})
		}
	}
	if err == nil && parcel != nil {
		err = txn.Set(parcelKey(s.tail.Load()), parcel)
	}
	if err != nil {
		return err
	}
	if err := txn.Commit(); err != nil {
		s.broken = fmt.Errorf("%w: %w", ErrBroken, err)
		return s.broken
	}
	clear(s.recent)
	for key, c := range g.cells {
		s.recent[key] = c.value
	}
	if parcel != nil {
		s.bytes.Add(int64(len(parcel)))
		s.tail.Add(1)
	}
	return nil
}

// oldest reads by number, because an iterator would wade through every removed parcel.
func (s *badgerStore) oldest(context.Context) (parcels []parcel, err error) {
	end := min(s.tail.Load(), s.head+maxDrainParcels)
	err = s.db.View(func(txn *badger.Txn) error {
		for number, size := s.head, 0; number < end && size < maxDrainBytes; number++ {
			key := parcelKey(number)
			data, err := disk.Get(txn, key)
			if err != nil {
				return err
			}
			parcels, size = append(parcels, parcel{string(key), data}), size+len(data)
		}
		return nil
	})
	return parcels, err
}

func (s *badgerStore) remove(_ context.Context, parcels []parcel) error {
	var size int64
	err := s.db.Update(func(txn *badger.Txn) error {
		for _, p := range parcels {
			size += int64(len(p.data))
			if err := txn.Delete([]byte(p.id)); err != nil {
				return err
			}
		}
		return nil
	})
	if err == nil {
		s.head += uint64(len(parcels))
		s.bytes.Add(-size)
	}
	return err
}

func (s *badgerStore) backlog() int64 { return s.bytes.Load() }

func (s *badgerStore) close() error { return s.db.Close() }
