package detector

import (
	"bytes"
	"context"
	"encoding/binary"
	"encoding/json"
	"errors"
	"fmt"
	"hash/crc32"
	"runtime/debug"
	"time"

	"github.com/dgraph-io/badger/v4"
	"github.com/twmb/franz-go/pkg/kgo"

	"github.com/resetguard/resetguard/internal/infra/kafka"
	"github.com/resetguard/resetguard/internal/infra/store"
)

const (
	// markEvery is how often the local copy is synced and its place in the changelog noted.
	markEvery = 10 * time.Second
	// A copy older than staleAfter may have missed deletions that Kafka has since compacted away.
	staleAfter = kafka.TombstoneRetention / 2
	markPrefix = "mark/"
	// restoreStall is how long a restore may go without reading anything.
	restoreStall = 20 * time.Second
)

// errLocalCopy marks damage to Badger. The changelogs are the truth, so it costs only time.
var errLocalCopy = errors.New("the local state is damaged")

// errIncomplete marks state that lacks something which its checkpoint names.
var errIncomplete = errors.New("the state is incomplete")

// state is one task's keys: a changelog partition, and its copy in Badger.
type state struct {
	task   *task
	topic  string
	shard  int32
	prefix string
	at     mark
	// rebuilt is set when the copy has just been made from the whole changelog.
	rebuilt bool
	// omitted are the journal's pieces that the copy lacks, oldest first.
	omitted []omission
}

type omission struct {
	key    string
	offset int64
}

// mark says how much of the changelog the local copy holds for certain. It may
// hold more, and reading that again does no harm.
type mark struct {
	TopicID string    `json:"topic_id"`
	Next    int64     `json:"next"`
	Time    time.Time `json:"time"`
	// Claimed is set from a detector's first transaction on.
	Claimed bool `json:"claimed,omitempty"`
}

func newState(t *task) *state {
	return &state{task: t, topic: t.Cluster.Name(changelogs[t.id.stage]), shard: t.id.shard, prefix: t.id.String() + "/"}
}

func (s *state) begin() *txn { return &txn{state: s} }

// restore brings the local copy up to the changelog offset until.
func (s *state) restore(ctx context.Context, until int64) error {
	data, err := s.task.db.Get([]byte(markPrefix + s.prefix))
	if err != nil {
		return damaged(err)
	}
	if json.Unmarshal(data, &s.at) != nil || time.Since(s.at.Time) > staleAfter || s.at.Next > until {
		s.at = mark{}
	}
	from, first := kafka.Position{TopicID: s.at.TopicID, Next: map[int32]int64{s.shard: s.at.Next}}, true
	defer s.task.unrestored.Store(0)
	ctx, giveUp := context.WithCancelCause(ctx)
	defer giveUp(nil)
	stalled := time.AfterFunc(restoreStall, func() {
		giveUp(fmt.Errorf("nothing came from %s partition %d for %s; it is offline, or another producer has a transaction open there", s.topic, s.shard, restoreStall))
	})
	defer stalled.Stop()
	err = s.task.Cluster.FollowPartition(ctx, s.topic, s.shard, from, func(b kafka.Batch) error {
		stalled.Stop()
		defer stalled.Reset(restoreStall)
		if first && (s.at.Time.IsZero() || b.Position.TopicID != s.at.TopicID) {
			if err := s.task.erase(s.prefix); err != nil {
				return err
			}
			s.at, s.rebuilt = mark{TopicID: b.Position.TopicID}, true
		}
		first = false
		var own []*kgo.Record
		for _, r := range b.Records {
			if s.ownChange(r) {
				own = append(own, r)
			} else {
				s.task.skipStray(r)
			}
		}
		if err := s.apply(own); err != nil {
			return err
		}
		next := b.Position.Next[s.shard]
		if s.task.unrestored.Store(until + 1 - next); s.at.Next > until {
			return kafka.ErrStop
		} else if next > until {
			return fmt.Errorf("%s partition %d hides offset %d, which it has committed", s.topic, s.shard, until)
		}
		return s.mark(false)
	})
	return errors.Join(err, context.Cause(ctx))
}

// keep copies a committed transaction's changes into Badger, but for the journal,
// which is short-lived and read only by a restore. The mark stays behind that.
func (s *state) keep(changes []*kgo.Record) error {
	kept := make([]*kgo.Record, 0, len(changes))
	for _, r := range changes {
		if r.Value != nil && bytes.HasPrefix(r.Key, []byte(journalPrefix)) {
			s.omitted = append(s.omitted, omission{string(r.Key), r.Offset})
			continue
		}
		if kept = append(kept, r); len(s.omitted) > 0 && s.omitted[0].key == string(r.Key) {
			s.omitted = s.omitted[1:]
		}
	}
	err := s.apply(kept)
	if len(s.omitted) > 0 {
		s.at.Next = s.omitted[0].offset
	}
	return err
}

// apply copies committed changelog records into Badger.
func (s *state) apply(records []*kgo.Record) error {
	if len(records) == 0 {
		return nil
	} else if err := store.CheckRoom(s.task.localDir()); err != nil {
		return err
	}
	batch := s.task.db.NewWriteBatch()
	defer batch.Cancel()
	for _, r := range records {
		key := append(append(make([]byte, 0, len(s.prefix)+len(r.Key)+len(r.Value)+crc32.Size), s.prefix...), r.Key...)
		var err error
		if r.Value == nil {
			err = batch.Delete(key)
		} else {
			sealed := binary.LittleEndian.AppendUint32(append(key[len(key):], r.Value...), crc32.ChecksumIEEE(r.Value))
			err = batch.Set(key[:len(key):len(key)], sealed)
		}
		if err != nil {
			return damaged(err)
		}
	}
	s.at.Next = records[len(records)-1].Offset + 1
	return damaged(batch.Flush())
}

// mark syncs the copy and then notes its place, if that is due or forced.
func (s *state) mark(force bool) error {
	if !force && time.Since(s.at.Time) < markEvery {
		return nil
	} else if err := store.CheckRoom(s.task.localDir()); err != nil {
		return err
	}
	s.at.Time = time.Now()
	data, err := json.Marshal(s.at)
	if err = errors.Join(err, s.task.db.Sync()); err == nil {
		err = s.task.db.Update(func(txn *badger.Txn) error { return txn.Set([]byte(markPrefix+s.prefix), data) })
	}
	return damaged(err)
}

// view reads many keys for the price of one Badger transaction.
type view struct {
	txn    *badger.Txn
	prefix string
}

func (s *state) view() view { return view{s.task.db.NewTransaction(false), s.prefix} }

func (v view) close() { v.txn.Discard() }

// get returns a key's value, or nil.
func (v view) get(key string) ([]byte, error) {
	sealed, err := store.Get(v.txn, []byte(v.prefix+key))
	if err != nil || sealed == nil {
		return nil, damaged(err)
	}
	return unseal(sealed)
}

func (s *state) get(key string) ([]byte, error) {
	v := s.view()
	defer v.close()
	return v.get(key)
}

// need returns the value of a key that the checkpoint says is there.
func (s *state) need(key string) ([]byte, error) {
	value, err := s.get(key)
	if err == nil && value == nil {
		err = fmt.Errorf("%w: %s is missing", errIncomplete, key)
	}
	return value, err
}

// scan visits up to limit keys that have the prefix, starting at from. It
// returns the key at which to go on, or "" at the end.
func (s *state) scan(prefix, from string, limit int, visit func(key string, value []byte)) (next string, err error) {
	err = s.task.db.View(func(txn *badger.Txn) error {
		it := txn.NewIterator(badger.IteratorOptions{Prefix: []byte(s.prefix + prefix)})
		defer it.Close()
		for it.Seek([]byte(s.prefix + from)); it.Valid(); it.Next() {
			key := string(it.Item().Key()[len(s.prefix):])
			if limit--; limit < 0 {
				next = key
				return nil
			}
			err := it.Item().Value(func(sealed []byte) error {
				value, err := unseal(sealed)
				if err == nil {
					visit(key, value)
				}
				return err
			})
			if err != nil {
				return err
			}
		}
		return nil
	})
	return next, damaged(err)
}

// unseal checks a value's own checksum. Badger answers a damaged value log with
// an empty value and no error.
func unseal(sealed []byte) ([]byte, error) {
	n := len(sealed) - crc32.Size
	if n < 0 || crc32.ChecksumIEEE(sealed[:n]) != binary.LittleEndian.Uint32(sealed[n:]) {
		return nil, damaged(errors.New("a value fails its checksum"))
	}
	return sealed[:n], nil
}

func damaged(err error) error {
	if err == nil || errors.Is(err, errLocalCopy) {
		return err
	}
	return fmt.Errorf("%w: %w", errLocalCopy, err)
}

// erase removes a task's local copy, its mark first. Badger's DropPrefix would
// fail the other tasks' writes.
func (d *Detector) erase(prefix string) error {
	if err := store.CheckRoom(d.localDir()); err != nil {
		return err
	}
	if err := d.db.Update(func(txn *badger.Txn) error { return txn.Delete([]byte(markPrefix + prefix)) }); err != nil {
		return damaged(err)
	}
	batch := d.db.NewWriteBatch()
	defer batch.Cancel()
	err := d.db.Scan([]byte(prefix), func(key, _ []byte) error { return batch.Delete(append([]byte(nil), key...)) })
	return damaged(errors.Join(err, batch.Flush()))
}

// purgeStaleCopies erases the copies of tasks that moved away long ago, so that
// a forgotten profile does not live on in them.
func (d *Detector) purgeStaleCopies() (err error) {
	d.mu.Lock() // no task can start meanwhile
	defer d.mu.Unlock()
	running := map[string]bool{}
	for id := range d.tasks {
		running[id.String()+"/"] = true
	}
	defer survive(&err)
	err = d.db.Scan([]byte(markPrefix), func(key, value []byte) error {
		var m mark
		if prefix := string(key[len(markPrefix):]); !running[prefix] && (json.Unmarshal(value, &m) != nil || time.Since(m.Time) > staleAfter) {
			return d.erase(prefix)
		}
		return nil
	})
	if errors.Is(err, store.ErrDiskFull) {
		return err
	}
	return damaged(err)
}

// survive, when deferred, turns a panic into an error. Badger panics on some damaged files.
func survive(err *error) {
	if cause := recover(); cause != nil {
		*err = fmt.Errorf("%w, or this is a bug: %.200v\n%.2000s", errLocalCopy, cause, debug.Stack())
	}
}
