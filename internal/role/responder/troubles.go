package responder

import (
	"context"
	"fmt"
	"sync/atomic"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/resetguard/resetguard/internal/infra/kafka"
	"github.com/resetguard/resetguard/internal/records/command"
	"github.com/resetguard/resetguard/internal/records/outcome"
	"github.com/resetguard/resetguard/internal/role/responder/alert"
	"github.com/resetguard/resetguard/schemas"
)

// failingFor is how long a carrier may fail before it is alerted on, so that one lost call wakes nobody.
const failingFor = 10 * time.Second

// watch is the alerter's view of what every carrier has reported.
type watch struct {
	book         *outcome.Book
	commandsRead atomic.Bool
	// since is when each carrier's present trouble was first seen.
	since map[string]time.Time
	// series are the labels that the gauge has.
	series map[[3]string]float64
}

func (a *alerter) watchCarriers(ctx context.Context, group *errgroup.Group) {
	w, d := &a.watch, a.deps
	w.book = outcome.Unread()
	group.Go(func() error {
		w.book.Follow(ctx, d.Cluster, d.Keys, time.Time{})
		return nil
	})
	group.Go(func() error {
		return d.Cluster.Follow(ctx, d.Cluster.Name(schemas.TopicCommands), kafka.Position{}, func(b kafka.Batch) error {
			for _, record := range b.Records {
				if c, err := command.Read(d.Keys, record); err == nil {
					w.book.Order(c)
				}
			}
			w.commandsRead.Store(b.CaughtUp)
			return nil
		})
	})
}

// noteTroubles gives the tracker one fault for each carrier, however many commands and accounts it has.
func (a *alerter) noteTroubles(now time.Time) {
	w := &a.watch
	if !w.commandsRead.Load() || w.book.Ready() != nil {
		return
	}
	troubles := w.book.Troubles(now, now.Add(-a.settings.AlertQuiet))
	series, since, faults := map[[3]string]float64{}, map[string]time.Time{}, map[string]alert.Fault{}
	for _, t := range troubles {
		series[[3]string{t.Carrier.Role, t.Carrier.Name, string(t.Carrier.State)}]++
	}
	for _, t := range troubles {
		c := t.Carrier
		id := "carrier-" + c.Role + "-" + c.Name
		if _, latest := since[id]; latest {
			continue
		}
		if since[id] = w.since[id]; since[id].IsZero() {
			since[id] = now
		}
		failing, failed := series[[3]string{c.Role, c.Name, string(outcome.Failing)}], series[[3]string{c.Role, c.Name, string(outcome.Failed)}]
		faults[id] = alert.Fault{
			Command: t.Command.ID, GaveUp: failed > 0, Fresh: failed == 0 && now.Sub(since[id]) < failingFor,
			Summary: fmt.Sprintf("What was ordered is not done. Commands failing: %.0f; given up: %.0f. The latest is %s %s, at %s.", failing, failed, t.Command.Type, t.Command.ID, c),
		}
	}
	a.tracker.Faults(faults, now)
	for labels := range w.series {
		if series[labels] == 0 {
			a.troubles.DeleteLabelValues(labels[:]...)
		}
	}
	for labels, n := range series {
		a.troubles.WithLabelValues(labels[:]...).Set(n)
	}
	w.since, w.series = since, series
}
