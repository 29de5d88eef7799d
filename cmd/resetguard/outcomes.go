package main

import (
	"context"
	"fmt"
	"io"
	"sync"
	"time"

	"github.com/resetguard/resetguard/internal/files/textfile"
	"github.com/resetguard/resetguard/internal/infra/sleep"
	"github.com/resetguard/resetguard/internal/operations/operator"
	"github.com/resetguard/resetguard/internal/records/outcome"
	"github.com/resetguard/resetguard/schemas"
)

// clockSlack allows for a carrier whose clock is behind this one.
const clockSlack = 10 * time.Minute

// waiting is how long a playbook waits for its carriers.
type waiting struct {
	Wait time.Duration `setting:"wait" help:"How long to wait for the carriers' reports; 0 only publishes"`
}

// recall reads what became of earlier commands, and says so if it cannot.
func (w *waiting) recall(ctx context.Context, warnings io.Writer, desk *operator.Desk) {
	ctx, stop := context.WithTimeout(ctx, max(w.Wait, 8*time.Second))
	var following sync.WaitGroup
	following.Go(func() { desk.Situation.FollowOutcomes(ctx, desk.Cluster, desk.Keys) })
	for desk.Situation.Unconfirmed() != "" && sleep.For(ctx, 50*time.Millisecond) { //nolint:revive // the wait is the work
	}
	if why := desk.Situation.Unconfirmed(); why != "" {
		fmt.Fprintln(warnings, "warning:", why)
	}
	stop()
	following.Wait()
}

// await prints what became of commands that were just published, and fails if one is failing or has failed.
func (w *waiting) await(ctx context.Context, out io.Writer, desk *operator.Desk, commands []*schemas.Command) error {
	if w.Wait <= 0 || len(commands) == 0 {
		return nil
	}
	book := outcome.Unread()
	var types []schemas.CommandType
	var all []string
	ids := map[schemas.CommandType][]string{}
	for _, c := range commands {
		if book.Order(c); ids[c.Type] == nil {
			types = append(types, c.Type)
		}
		ids[c.Type], all = append(ids[c.Type], c.ID), append(all, c.ID)
		if c.Type != schemas.Lift {
			continue
		} else if lifted := desk.Situation.Command(c.Command); lifted != nil {
			book.Order(lifted)
		}
	}
	since := time.Now().Add(-clockSlack)
	if ids[schemas.Lift] != nil { // what is to be undone was reported long ago
		since = time.Time{}
	}
	ctx, stop := context.WithTimeout(ctx, w.Wait)
	var following sync.WaitGroup
	following.Go(func() { book.Follow(ctx, desk.Cluster, desk.Keys, since) })
	for !book.Settled(time.Now(), all...) && sleep.For(ctx, 50*time.Millisecond) { //nolint:revive // the wait is the work
	}
	stop()
	following.Wait()
	for _, t := range types {
		o := book.Outcome(time.Now(), ids[t]...)
		fmt.Fprintf(out, "%s: %s\n", t, o.State)
		for _, c := range o.Carriers {
			fmt.Fprintln(out, " ", textfile.Printable(c.String()))
		}
	}
	for _, id := range all {
		if state := book.Outcome(time.Now(), id).State; state.Troubled() {
			return fmt.Errorf("the commands were published, but not all are carried out; /console/commands/%s shows the first that is %s", id, state)
		}
	}
	return nil
}
