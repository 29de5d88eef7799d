// Package ledger is the gate's durable state: keys and values changed in
// serializable transactions, and an outbox of events committed with them.
//
// One goroutine runs the transactions that are waiting, one after another, and
// commits them together, so many decisions share one disk sync or round trip.
// The rules of the gate are thus written once, in Go, for both stores. Badger
// has a single writer. Redis has one for each replica: a commit there succeeds
// only if nothing it read has changed, and is otherwise run again.
package ledger

import (
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"runtime"
	"sync/atomic"
	"time"
)

const (
	maxWaiting = 4096
	// A group takes no further transaction past these. With one more, it is
	// still within what Badger commits at once.
	maxGroup      = 256
	maxGroupBytes = 256 << 10
	maxTxnBytes   = 832 << 10
	commitTimeout = 3 * time.Second
)

var (
	// ErrOutboxFull refuses a transaction whose events there is no room for.
	ErrOutboxFull = errors.New("the outbox is full because Kafka has not been taking events")
	// ErrTooLarge refuses a transaction that changes more than a commit holds.
	ErrTooLarge = errors.New("too many records would change at once")

	errBusy     = errors.New("too many requests are waiting for the store")
	errClosed   = errors.New("the store is closed")
	errConflict = errors.New("another replica keeps changing the same records")
)

// store is a place to keep a ledger.
type store interface {
	// read returns the value of each key, nil where there is none. Like commit
	// it is called from one goroutine.
	read(ctx context.Context, keys []string) ([][]byte, error)
	// commit durably writes g's changed cells and the parcel, all or nothing.
	// It writes nothing and returns errConflict if a cell that g read has
	// changed. After any other error the outcome is unknown.
	commit(ctx context.Context, g *group, parcel []byte) error
	// oldest returns parcels from the head of the outbox, and leaves them there.
	oldest(ctx context.Context) ([]parcel, error)
	// remove drops what oldest returned. Should that be lost, they are sent again.
	remove(ctx context.Context, parcels []parcel) error
	// backlog is the size of the outbox in bytes, as last seen.
	backlog() int64
	close() error
}

// Ledger is safe for concurrent use.
type Ledger struct {
	// OnDamage, if set before the first transaction, is told of each damaged record.
	OnDamage func(kind string)

	store       store
	outboxLimit int64
	waiting     chan *request
	posted      chan struct{}
	closing     chan struct{}
	closed      chan struct{}
	failure     atomic.Pointer[error]
}

type request struct {
	ctx  context.Context
	keys []string
	run  func(*Txn) error
	err  error
	done chan struct{}
}

func start(s store, outboxLimit int64) *Ledger {
	l := &Ledger{
		store: s, outboxLimit: outboxLimit, waiting: make(chan *request, maxWaiting),
		posted: make(chan struct{}, 1), closing: make(chan struct{}), closed: make(chan struct{}),
	}
	go l.serve()
	return l
}

// Update runs a transaction and returns once it is durable. If run fails,
// nothing is changed and its error is returned.
//
// run may be called more than once, so it must not block or keep effects from
// an earlier call. keys are those it is likely to read, to be fetched together.
func (l *Ledger) Update(ctx context.Context, keys []string, run func(*Txn) error) error {
	r := &request{ctx: ctx, keys: keys, run: run, done: make(chan struct{})}
	select {
	case l.waiting <- r:
	default:
		return errBusy
	}
	select {
	case <-r.done:
		return r.err
	case <-l.closed:
		return errClosed
	}
}

// Err is the store's failure in the latest commit, or nil.
func (l *Ledger) Err() error {
	if failure := l.failure.Load(); failure != nil {
		return *failure
	}
	return nil
}

// Close finishes the commit in progress and closes the store.
func (l *Ledger) Close() error {
	close(l.closing)
	<-l.closed
	return l.store.close()
}

func (l *Ledger) serve() {
	defer close(l.closed)
	g := &group{store: l.store, cells: map[string]cell{}}
	var requests []*request
	for {
		if len(requests) == 0 {
			select {
			case r := <-l.waiting:
				requests = append(requests, r)
			case <-l.closing:
				return
			}
		}
		// Requests that are about to arrive get the chance to share this commit.
		runtime.Gosched()
		for len(requests) < maxGroup && len(l.waiting) > 0 {
			requests = append(requests, <-l.waiting)
		}
		n, err := l.commit(g, requests)
		if err != nil {
			err = fmt.Errorf("store: %w", err)
			l.failure.Store(&err)
		} else {
			l.failure.Store(nil)
		}
		// Even a transaction that only read is answered after the commit: it
		// may have seen the writes of an earlier one in its group.
		for _, r := range requests[:n] {
			if err != nil {
				r.err = err
			}
			close(r.done)
		}
		requests = append(requests[:0], requests[n:]...)
	}
}

// commit runs the first n requests as one group.
func (l *Ledger) commit(g *group, requests []*request) (n int, err error) {
	ctx, cancel := context.WithTimeout(context.Background(), commitTimeout)
	defer cancel()
	if l.Err() != nil {
		// A primary without its replicas keeps what it is given, which would spend tokens and allowances for a 503.
		if err := l.store.commit(ctx, &group{}, nil); err != nil {
			return len(requests), err
		}
	}
	for attempt := 1; ; attempt++ {
		if n, err = g.run(ctx, requests, l.Backlog() >= l.outboxLimit); err != nil {
			return len(requests), err
		}
		err = l.store.commit(ctx, g, g.parcel())
		if !errors.Is(err, errConflict) || ctx.Err() != nil {
			break
		}
		time.Sleep(rand.N(time.Duration(min(attempt, 10)) * 200 * time.Microsecond))
	}
	for _, kind := range g.damage {
		if err == nil && l.OnDamage != nil {
			l.OnDamage(kind)
		}
	}
	if err == nil && len(g.events) > 0 {
		select {
		case l.posted <- struct{}{}:
		default:
		}
	}
	return n, err
}
