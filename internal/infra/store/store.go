// Package store opens Badger databases with bounded memory, a format stamp and
// scheduled garbage collection.
package store

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"os"
	"strconv"
	"strings"
	"sync"
	"time"

	"github.com/dgraph-io/badger/v4"
	"github.com/dgraph-io/badger/v4/options"

	"github.com/resetguard/resetguard/internal/infra/format"
)

// collectEvery is short because dead values pile up between two collections as
// fast as they are written. One that finds nothing costs a look at a few counters.
const collectEvery = time.Second

// formatKey sorts before the printable keys that users of a store choose.
var formatKey = []byte("\x00format")

// ErrInUse marks a directory that another process has open.
var ErrInUse = errors.New("in use by another process; give each its own --data-dir")

// Options describes a database.
type Options struct {
	Dir string
	// Format is that of the caller's keys and values.
	Format format.Format
	// Sync makes every commit durable before it returns. Without it a commit
	// survives a killed process but not a lost machine.
	Sync bool
	// Lean saves memory. Writes may wait for compaction, and a transaction holds about 600 KiB.
	Lean bool
	Log  *slog.Logger
}

// DB is an open database. Its transactions do not detect conflicts: callers
// order their own writes.
type DB struct {
	*badger.DB
	dir        string
	stop       context.CancelFunc
	collecting sync.WaitGroup
}

// Open opens or creates the database. It refuses one of a newer format, and
// raises the stamp of an older one, which the release that wrote it then refuses.
func Open(o Options) (*DB, error) {
	if err := os.MkdirAll(o.Dir, 0o700); err != nil {
		return nil, err
	}
	if err := CheckRoom(o.Dir); err != nil {
		return nil, err
	}
	if left, ok := unclosed.LoadAndDelete(o.Dir); ok {
		_ = left.(*badger.DB).Close() //nolint:forcetypeassert // opening finds any damage
	}
	// Badger's defaults reserve over 500 MiB for each database; these take 60, and 250 under a flood of writes.
	settings := badger.DefaultOptions(o.Dir).
		WithLogger(logger{o.Log}).WithSyncWrites(o.Sync).WithDetectConflicts(false).WithMetricsEnabled(false).
		WithMemTableSize(16 << 20).WithNumMemtables(2).WithNumCompactors(2).
		WithCompression(options.None).WithBlockCacheSize(0).WithIndexCacheSize(0).
		WithValueThreshold(64 << 10).WithValueLogFileSize(32 << 20).
		WithChecksumVerificationMode(options.OnBlockRead).WithVerifyValueChecksum(true)
	// Badger pools eight buffers of twice a table's size, and enlarges one that a memtable outgrows.
	settings.BaseTableSize, settings.TableSizeMultiplier = 2<<20, 1
	if o.Lean {
		// With four tables at level 0 it may merge them there, through a buffer of 256 MiB.
		settings = settings.WithNumLevelZeroTables(2).WithNumLevelZeroTablesStall(3).
			WithMemTableSize(4 << 20).WithValueLogFileSize(8 << 20).WithBlockSize(2 << 10)
	}
	inner, err := badger.Open(settings)
	if err != nil {
		if strings.Contains(err.Error(), "Cannot acquire directory lock") {
			err = ErrInUse
		}
		return nil, fmt.Errorf("open %s: %w", o.Dir, err)
	}
	db := &DB{DB: inner, dir: o.Dir}
	if err := db.stamp(o.Format); err != nil {
		return nil, errors.Join(fmt.Errorf("open %s: %w", o.Dir, err), inner.Close())
	}
	var ctx context.Context
	ctx, db.stop = context.WithCancel(context.Background())
	db.collecting.Go(func() { db.collect(ctx) })
	return db, nil
}

func (db *DB) stamp(f format.Format) error {
	stored, err := db.Get(formatKey)
	if err != nil {
		return err
	}
	found, err := strconv.Atoi(string(stored))
	if stored != nil && err != nil {
		return fmt.Errorf("its format %.20q is not a number: %w", stored, format.ErrNewer)
	} else if found >= f.Version {
		return f.Check(found)
	}
	if err := db.Update(func(txn *badger.Txn) error { return txn.Set(formatKey, []byte(strconv.Itoa(f.Version))) }); err != nil {
		return err
	}
	return db.Sync() // before anything is written in the new format
}

func (db *DB) collect(ctx context.Context) {
	tick := time.NewTicker(collectEvery)
	defer tick.Stop()
	for {
		select {
		case <-ctx.Done():
			return
		case <-tick.C:
			// Each call rewrites at most one file, and fails when none is worth it.
			for ctx.Err() == nil && CheckRoom(db.dir) == nil && db.RunValueLogGC(0.5) == nil { //nolint:revive // the condition does the work
			}
		}
	}
}

// Get returns a copy of key's value, or nil if there is none.
func Get(txn *badger.Txn, key []byte) ([]byte, error) {
	item, err := txn.Get(key)
	if errors.Is(err, badger.ErrKeyNotFound) {
		return nil, nil
	} else if err != nil {
		return nil, err
	}
	return item.ValueCopy([]byte{})
}

// Get is [Get] in a transaction of its own.
func (db *DB) Get(key []byte) (value []byte, err error) {
	err = db.View(func(txn *badger.Txn) error {
		value, err = Get(txn, key)
		return err
	})
	return value, err
}

// Scan calls visit for each key with the prefix, in order, until it fails.
// Key and value are valid only during the call.
func (db *DB) Scan(prefix []byte, visit func(key, value []byte) error) error {
	return db.View(func(txn *badger.Txn) error {
		it := txn.NewIterator(badger.IteratorOptions{Prefix: prefix})
		defer it.Close()
		for it.Rewind(); it.Valid(); it.Next() {
			item := it.Item()
			if err := item.Value(func(value []byte) error { return visit(item.Key(), value) }); err != nil {
				return err
			}
		}
		return nil
	})
}

// unclosed holds, by directory, the databases that had no room to close.
var unclosed sync.Map

// Close flushes and closes the database. On a full disk flushing would crash the
// process, so that is left to the next [Open]; what was committed is safe in Badger's log.
func (db *DB) Close() error {
	db.stop()
	db.collecting.Wait()
	if err := CheckRoom(db.dir); errors.Is(err, ErrDiskFull) && !db.IsClosed() {
		unclosed.Store(db.dir, db.DB)
		return err
	}
	return db.DB.Close()
}

// logger passes on Badger's errors and warnings, and drops its chatter.
type logger struct{ log *slog.Logger }

func (l logger) Errorf(format string, args ...any) {
	l.log.Error("badger", "message", strings.TrimSpace(fmt.Sprintf(format, args...)))
}

func (l logger) Warningf(format string, args ...any) {
	l.log.Warn("badger", "message", strings.TrimSpace(fmt.Sprintf(format, args...)))
}
func (logger) Infof(string, ...any)  {}
func (logger) Debugf(string, ...any) {}
