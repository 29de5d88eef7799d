package responder

import (
	"context"
	"slices"
	"time"

	"github.com/resetguard/resetguard/internal/role/responder/remote"
	"github.com/resetguard/resetguard/schemas"
)

// forwarder posts whole commands to a webhook, whose owner enforces and expires them.
type forwarder struct {
	*orders
	hook  *remote.Webhook
	types []schemas.CommandType
}

func (f *forwarder) carry(o *order) error {
	if o.void || !slices.Contains(f.types, o.Type) {
		return nil
	}
	job := f.job(o, string(o.Type))
	job.Order, job.Accounts, job.Piece = o.ID, o.Accounts, f.piece(o, "", "", 0)
	job.Call = func(ctx context.Context) error { return f.hook.Post(ctx, job.ID, o.value) }
	if o.Type == schemas.Lift { // it follows what it lifts, and is owed even after its own expiry
		job.Order, job.Deadline = o.Command.Command, o.published.Add(undoFor)
	}
	_, err := f.lane.Add(job)
	return err
}

func (*forwarder) sweep(time.Time) error { return nil }
