// Package mirror is a gate's own copy of what it reads from Kafka: profiles,
// hubs, the commands in force, and how far each topic has been read. With it a
// gate starts and decides while Kafka is away. All of it can be read again.
package mirror

import (
	"crypto/sha256"
	"encoding/json"
	"errors"
	"fmt"
	"log/slog"
	"os"
	"sync"
	"sync/atomic"
	"syscall"
	"time"

	"github.com/dgraph-io/badger/v4"
	"github.com/twmb/franz-go/pkg/kgo"

	"github.com/resetguard/resetguard/internal/infra/format"
	"github.com/resetguard/resetguard/internal/infra/kafka"
	"github.com/resetguard/resetguard/internal/infra/store"
	"github.com/resetguard/resetguard/internal/records/learned"
	"github.com/resetguard/resetguard/internal/recovery/containment"
	"github.com/resetguard/resetguard/internal/role/gate/intact"
	"github.com/resetguard/resetguard/scoring"
)

const (
	maxKeyBytes = 1024
	// Profiles and hubs are stored under the keys they have in Kafka.
	orderPrefix    = "order/"
	progressPrefix = "progress/"
)

// Mirror is safe for concurrent use.
type Mirror struct {
	db      *store.DB
	dir     string
	cluster *kafka.Cluster
	now     func() time.Time
	log     *slog.Logger
	damaged func()
	filled  chan struct{}
	// client asks where the topics end.
	client   *kgo.Client
	profiles *Feed
	hubs     atomic.Pointer[learned.Hubs]

	// snapshot serves every profile look-up until the next change. Opening a
	// transaction for each would cost more than the look-up.
	mu       sync.RWMutex
	snapshot *badger.Txn
}

// Open opens or creates the copy in dir, and starts afresh if it is damaged.
// damaged is called then, and for damage that is found later.
func Open(dir string, cluster *kafka.Cluster, now func() time.Time, log *slog.Logger, damaged func()) (m *Mirror, err error) {
	m = &Mirror{dir: dir, cluster: cluster, now: now, log: log, damaged: damaged, filled: make(chan struct{}, 1)}
	if err = m.open(); errors.Is(err, intact.ErrDamaged) {
		damaged()
		log.Error("discarded the gate's copy of its topics; it answers once it has read them again", "error", err)
		if err = discard(dir); err == nil {
			err = m.open()
		}
	}
	if err != nil {
		return nil, err
	}
	if m.client, err = cluster.Client(); err != nil {
		return nil, errors.Join(err, m.db.Close())
	}
	m.snapshot = m.db.NewTransaction(false)
	return m, nil
}

// open reads all but the profiles, which are too many.
func (m *Mirror) open() (err error) {
	if err := intact.Check(m.dir); err != nil {
		return err
	}
	m.db, err = store.Open(store.Options{Dir: m.dir, Format: format.Mirror, Log: m.log})
	if _, system := errors.AsType[syscall.Errno](err); system || errors.Is(err, store.ErrInUse) || errors.Is(err, store.ErrDiskFull) || errors.Is(err, format.ErrNewer) {
		return err
	} else if err != nil { // Badger's have no types
		return fmt.Errorf("%s %w: %w", m.dir, intact.ErrDamaged, err)
	}
	_, err = m.Orders()
	err = errors.Join(err, m.loadHubs(), m.db.Scan([]byte(progressPrefix), func(_, value []byte) error { return json.Unmarshal(value, new(progress)) }))
	if err != nil {
		return errors.Join(fmt.Errorf("a record in %s %w: %w", m.dir, intact.ErrDamaged, err), m.db.Close())
	}
	return nil
}

// discard renames first, so that a crash cannot leave a part that looks whole.
func discard(dir string) error {
	aside := dir + ".damaged"
	return errors.Join(os.RemoveAll(aside), os.Rename(dir, aside), os.RemoveAll(aside))
}

// Close closes the copy. Every feed must have stopped.
func (m *Mirror) Close() error {
	m.mu.Lock()
	defer m.mu.Unlock()
	m.client.Close()
	m.snapshot.Discard()
	return m.db.Close()
}

// Hubs returns what the detector last published. It is never nil.
func (m *Mirror) Hubs() *learned.Hubs { return m.hubs.Load() }

func (m *Mirror) loadHubs() error {
	value, err := m.db.Get([]byte(learned.HubsKey))
	if err != nil {
		return err
	}
	return m.adoptHubs(value)
}

func (m *Mirror) adoptHubs(value []byte) (err error) {
	hubs := &learned.Hubs{}
	if value != nil {
		if hubs, err = learned.DecodeHubs(value); err != nil {
			return err
		}
	}
	m.hubs.Store(hubs)
	return nil
}

// Profile fills p, and leaves it alone for an account without history.
// One that cannot be read is an error until the topic has been read again.
func (m *Mirror) Profile(account string, p *scoring.Profile) error {
	m.mu.RLock()
	defer m.mu.RUnlock()
	item, err := m.snapshot.Get([]byte(learned.ProfilePrefix + account))
	if errors.Is(err, badger.ErrKeyNotFound) {
		return nil
	} else if err == nil {
		err = item.Value(p.UnmarshalBinary)
	}
	if err == nil {
		return nil
	}
	if !m.profiles.spoilt.Swap(true) {
		m.damaged()
	}
	return fmt.Errorf("read a profile: %w", err)
}

// Forget erases the accounts' profiles.
func (m *Mirror) Forget(accounts []string) error {
	return m.write(func(batch *badger.WriteBatch) (err error) {
		for _, account := range accounts {
			if len(account) < maxKeyBytes {
				err = errors.Join(err, batch.Delete([]byte(learned.ProfilePrefix+account)))
			}
		}
		return err
	})
}

// write applies changes of any number, in order.
func (m *Mirror) write(changes func(*badger.WriteBatch) error) error {
	if err := store.CheckRoom(m.dir); err != nil {
		return err
	}
	batch := m.db.NewWriteBatch()
	defer batch.Cancel()
	if err := errors.Join(changes(batch), batch.Flush()); err != nil {
		return err
	}
	m.mu.Lock()
	defer m.mu.Unlock()
	m.snapshot.Discard()
	m.snapshot = m.db.NewTransaction(false)
	return nil
}

func (m *Mirror) put(key []byte, value any) error {
	encoded, err := json.Marshal(value)
	if err != nil {
		return err
	}
	return m.write(func(batch *badger.WriteBatch) error { return batch.Set(key, encoded) })
}

// copyRecords stores the profiles and hubs among records. One that this release
// cannot read is skipped, and the one before it stays in use.
func (m *Mirror) copyRecords(records []*kgo.Record) error {
	var unreadable error
	err := m.write(func(batch *badger.WriteBatch) (err error) {
		for _, r := range records {
			var bad error
			switch _, isProfile := learned.ProfileAccount(r.Key); {
			case string(r.Key) == learned.HubsKey:
				bad = m.adoptHubs(r.Value)
			case !isProfile || len(r.Key) > maxKeyBytes:
				continue
			case r.Value != nil:
				bad = new(scoring.Profile).UnmarshalBinary(r.Value)
			}
			switch {
			case bad != nil:
				unreadable = bad
			case r.Value == nil:
				err = errors.Join(err, batch.Delete(r.Key))
			default:
				err = errors.Join(err, batch.Set(r.Key, r.Value))
			}
		}
		return err
	})
	if unreadable != nil {
		m.log.Warn("skipped what the detector published", "error", unreadable)
	}
	return err
}

// version is that of the latest write. Every later one has a higher one.
func (m *Mirror) version() uint64 {
	m.mu.RLock()
	defer m.mu.RUnlock()
	return m.snapshot.ReadTs()
}

// sweep erases the keys with a prefix that have not been written since a version.
func (m *Mirror) sweep(prefix string, version uint64) error {
	err := m.write(func(batch *badger.WriteBatch) error {
		return m.db.View(func(txn *badger.Txn) (err error) {
			it := txn.NewIterator(badger.IteratorOptions{Prefix: []byte(prefix)})
			defer it.Close()
			for it.Rewind(); it.Valid() && err == nil; it.Next() {
				if it.Item().Version() <= version {
					err = batch.Delete(it.Item().KeyCopy(nil))
				}
			}
			return err
		})
	})
	if err != nil || prefix != learned.HubsKey {
		return err
	}
	return m.loadHubs()
}

func orderKey(o *containment.Order) []byte {
	return fmt.Appendf(nil, "%s%t/%x", orderPrefix, o.Shadow, sha256.Sum256([]byte(o.ID)))
}

// Keep stores an order. It is durable once its feed has stored its progress.
func (m *Mirror) Keep(o *containment.Order) error { return m.put(orderKey(o), o) }

// Drop removes stored orders.
func (m *Mirror) Drop(orders []*containment.Order) error {
	return m.write(func(batch *badger.WriteBatch) (err error) {
		for _, o := range orders {
			err = errors.Join(err, batch.Delete(orderKey(o)))
		}
		return err
	})
}

// Orders returns the stored orders.
func (m *Mirror) Orders() (orders []*containment.Order, err error) {
	err = m.db.Scan([]byte(orderPrefix), func(_, value []byte) error {
		orders = append(orders, new(containment.Order))
		return json.Unmarshal(value, orders[len(orders)-1])
	})
	return orders, err
}
