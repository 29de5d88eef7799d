package detector

import (
	"context"
	"encoding/json"
	"fmt"
	"time"

	"github.com/twmb/franz-go/pkg/kgo"

	"github.com/resetguard/resetguard/internal/records/command"
	"github.com/resetguard/resetguard/schemas"
)

const (
	// signPatience is how long findings wait for their commands, if the signer worked last time.
	signPatience = time.Second
	signRetry    = time.Second
	// With maxUnsigned commands waiting, or maxUnsignedBytes of them, the correlator waits too: none is dropped.
	maxUnsigned      = 50_000
	maxUnsignedBytes = 32 << 20
)

// outbox holds commands until they are signed, so that findings need not wait
// for the signer. Those that miss their finding's transaction are stored, under
// the numbers from First up to Next.
type outbox struct {
	First int `json:"first"`
	Next  int `json:"next"`

	waiting []unsigned
	bytes   int
	// signing is set while the signer is at work on the first of them.
	signing        chan signed
	failed, logged time.Time
}

type unsigned struct {
	*schemas.Command
	data []byte
}

type signed struct {
	records []*kgo.Record
	err     error
}

func unsignedKey(n int) string { return fmt.Sprintf("unsigned/%05d", n) }

func (o *outbox) full() bool { return len(o.waiting) >= maxUnsigned || o.bytes >= maxUnsignedBytes }

func (o *outbox) add(c *schemas.Command) error {
	data, err := json.Marshal(c)
	if err != nil {
		return fmt.Errorf("%w: %w", errFatal, err)
	}
	o.waiting, o.bytes = append(o.waiting, unsigned{c, data}), o.bytes+len(data)
	return nil
}

// restore reads the stored commands. When salvaging, it leaves a gap for one that is lost.
func (o *outbox) restore(state *state, salvaging bool) error {
	o.waiting, o.bytes = nil, 0
	for n := o.First; n < o.Next; n++ {
		data, err := state.need(unsignedKey(n))
		var c *schemas.Command
		if err == nil {
			c, err = parseCommand(string(data))
		}
		if err != nil && !salvaging {
			return err
		}
		o.waiting, o.bytes = append(o.waiting, unsigned{c, data}), o.bytes+len(data)
	}
	return nil
}

// send publishes, in order, the commands that have been signed, and stores the rest.
func (o *outbox) send(ctx context.Context, t *task, tx *txn) {
	result := o.collect(ctx, t)
	for i, record := range result.records {
		if record != nil {
			record.Partition, tx.outputs = byKey, append(tx.outputs, record)
			tx.count(t.metrics.commands.WithLabelValues(string(o.waiting[i].Type)), 1)
		}
		if o.First < o.Next {
			tx.put(unsignedKey(o.First), nil)
			o.First++
		}
		o.bytes, o.waiting[i] = o.bytes-len(o.waiting[i].data), unsigned{}
	}
	o.waiting = o.waiting[len(result.records):]
	for _, c := range o.waiting[o.Next-o.First:] {
		tx.put(unsignedKey(o.Next), c.data)
		o.Next++
	}
	switch {
	case result.err != nil:
		if o.failed = time.Now(); due(&o.logged) {
			t.log.Error("cannot sign commands; they are kept until the signer is back", "waiting", len(o.waiting), "error", result.err)
		}
	case len(result.records) > 0 && !o.failed.IsZero():
		o.failed = time.Time{}
		t.log.Info("commands are signed again")
	}
}

// collect sets the signer to work if it is idle, and returns what it has finished.
func (o *outbox) collect(ctx context.Context, t *task) (result signed) {
	if o.signing == nil && len(o.waiting) > 0 && time.Since(o.failed) >= signRetry {
		done, batch := make(chan signed, 1), o.waiting[:min(len(o.waiting), 1000)]
		go func() { done <- sign(ctx, t, batch) }()
		if o.signing = done; o.failed.IsZero() {
			select {
			case result = <-done:
				o.signing = nil
				return result
			case <-time.After(signPatience):
				return signed{err: fmt.Errorf("the signer has not finished in %s", signPatience)}
			}
		}
	}
	select {
	case result = <-o.signing:
		o.signing = nil
	default:
	}
	return result
}

// sign stops at the signer's first failure. A command that can never be signed leaves a nil.
func sign(ctx context.Context, t *task, batch []unsigned) (result signed) {
	for _, c := range batch {
		var record *kgo.Record
		if c.Command != nil {
			if err := c.Validate(); err != nil {
				t.log.Error("dropping a command that is not valid", "id", c.ID, "error", err)
			} else if record, result.err = command.Record(ctx, t.Cluster, t.Keys, c.Command); result.err != nil {
				break
			}
		}
		result.records = append(result.records, record)
	}
	return result
}
