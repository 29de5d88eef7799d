package responder

import (
	"context"

	"github.com/resetguard/resetguard/internal/role/responder/delivery"
	"github.com/resetguard/resetguard/internal/role/responder/platform"
	"github.com/resetguard/resetguard/schemas"
)

// enforcer carries orders out on a platform, an account at a time.
type enforcer struct {
	*restrictions
	admin platform.Platform
}

func newEnforcer(o *orders, admin platform.Platform, marks map[schemas.Measure]string) *enforcer {
	set := func(ctx context.Context, _ *delivery.Job, _ *order, m mark, on bool) error {
		if on {
			return admin.Mark(ctx, m.account, m.name)
		}
		return admin.Unmark(ctx, m.account, m.name)
	}
	return &enforcer{newRestrictions(o, marks, set), admin}
}

func (e *enforcer) carry(o *order) error {
	if o.Type == schemas.RestrictAccounts {
		return e.impose(o, o.Measures)
	} else if o.Type != schemas.RevokeSessions || o.void {
		return nil
	}
	for _, account := range distinct(o.Accounts) {
		job := e.job(o, string(o.Type), account)
		job.Order, job.Accounts, job.Piece = job.ID, []string{account}, e.piece(o, account, "", 0)
		job.Call = func(ctx context.Context) error { return e.admin.RevokeSessions(ctx, account) }
		if _, err := e.lane.Add(job); err != nil {
			return err
		}
	}
	return nil
}
