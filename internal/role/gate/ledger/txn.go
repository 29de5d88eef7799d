package ledger

import (
	"context"
	"slices"
	"time"
)

// A changed cell counts as its bytes plus cellOverhead, and as minCellBytes at
// least, since Badger limits the number of entries too.
const (
	cellOverhead = 16
	minCellBytes = 100
)

// cell is one key as a group sees it. A nil value is a missing key.
type cell struct {
	value []byte
	// stored is what the store held, if the group asked.
	stored  []byte
	fetched bool
	changed bool
	keep    time.Duration
}

// group is the transactions that commit together.
type group struct {
	store  store
	cells  map[string]cell
	events []byte
	bytes  int
	damage []string

	// These are kept from one group to the next, to spare the allocator.
	txn             Txn
	scratch, packed []byte
}

// run starts afresh and runs requests until the group is full. It returns how many it ran.
func (g *group) run(ctx context.Context, requests []*request, outboxFull bool) (int, error) {
	clear(g.cells)
	g.events, g.bytes, g.damage = g.events[:0], 0, nil
	var keys []string
	for _, r := range requests {
		for _, key := range r.keys {
			if _, listed := g.cells[key]; !listed {
				g.cells[key] = cell{}
				keys = append(keys, key)
			}
		}
	}
	if err := g.fetch(ctx, keys); err != nil {
		return 0, err
	}
	for n, r := range requests {
		if g.bytes+len(g.events) > maxGroupBytes {
			return n, nil
		}
		if r.err = r.ctx.Err(); r.err != nil {
			continue // its caller has left, and must not be charged
		}
		g.txn = Txn{ctx: ctx, group: g, undo: g.txn.undo[:0]}
		tx, events, bytes := &g.txn, len(g.events), g.bytes
		if r.err = r.run(tx); tx.failure != nil {
			return 0, tx.failure
		}
		if r.err == nil && g.bytes-bytes > maxTxnBytes {
			r.err = ErrTooLarge
		}
		if r.err == nil && outboxFull && len(g.events) > events && !tx.urgent {
			r.err = ErrOutboxFull
		}
		if r.err != nil {
			g.events, g.bytes = g.events[:events], bytes
			for _, was := range slices.Backward(tx.undo) {
				g.cells[was.key] = was.cell
			}
		}
	}
	return len(requests), nil
}

func (g *group) fetch(ctx context.Context, keys []string) error {
	if len(keys) == 0 {
		return nil
	}
	values, err := g.store.read(ctx, keys)
	if err != nil {
		return err
	}
	for i, key := range keys {
		g.cells[key] = cell{value: values[i], stored: values[i], fetched: true}
	}
	return nil
}

// Txn is one transaction. It is valid only within the function given to [Ledger.Update].
type Txn struct {
	ctx     context.Context
	group   *group
	undo    []earlier
	urgent  bool
	failure error
}

type earlier struct {
	key string
	cell
}

// Get returns key's value, which must not be modified, or nil. If the store
// fails, so does the transaction, whatever it goes on to do.
func (t *Txn) Get(key string) []byte {
	c := t.group.cells[key]
	if !c.fetched && !c.changed && t.failure == nil {
		t.failure = t.group.fetch(t.ctx, []string{key})
		c = t.group.cells[key]
	}
	return c.value
}

// Set stores value for at least keep; an empty value deletes the key. Expiry
// follows the store's clock and only frees space: a value that must stop
// counting at some moment has to say so itself.
func (t *Txn) Set(key string, value []byte, keep time.Duration) {
	c := t.group.cells[key]
	t.undo = append(t.undo, earlier{key, c})
	if len(value) == 0 {
		value = nil
	}
	if !c.changed {
		t.group.bytes += max(len(key)+len(value)+cellOverhead, minCellBytes)
	}
	c.value, c.keep, c.changed = value, max(keep, 0)+time.Minute, true
	t.group.cells[key] = c
}

// Delete removes key.
func (t *Txn) Delete(key string) { t.Set(key, nil, 0) }

// Damaged notes a record of some kind that could not be read, for [Ledger.OnDamage].
func (t *Txn) Damaged(kind string) { t.group.damage = append(t.group.damage, kind) }

// Urgent lets the transaction commit even when the outbox is full.
func (t *Txn) Urgent() { t.urgent = true }
