//go:build integration

package faults

import (
	"fmt"
	"slices"
	"time"

	"github.com/resetguard/resetguard/internal/backtest/simulate"
	"github.com/resetguard/resetguard/internal/engine"
	"github.com/resetguard/resetguard/internal/testkit"
	"github.com/resetguard/resetguard/schemas"
)

const (
	partEvents = 800
	// While no event comes, the detector fires its timers by the wall clock. All are due within
	// the lull between two parts, so how long a fault holds up the next part changes nothing.
	lull = engine.Horizon + time.Minute
)

type event = simulate.Event

// traffic is an endless backlog, in parts.
type traffic struct {
	seed  int
	ahead []event
	// last is the latest event given out, and shift what is added to the simulator's times.
	last  event
	shift time.Duration
}

func newTraffic(seed int) *traffic {
	return &traffic{seed: seed, last: event{Time: time.Date(2020, 1, 6, 0, 0, 0, 0, time.UTC)}}
}

// simulate adds a lap of traffic.
func (tr *traffic) simulate(warmup time.Duration, scenarios ...string) {
	tr.seed, tr.shift = tr.seed+1, 0
	o := simulate.Options{Seed: tr.seed, Start: tr.last.Time, Rate: 60, Warmup: warmup, Gap: 20 * time.Minute, Scenarios: scenarios}
	tr.ahead = slices.Collect(testkit.Must(simulate.Generate(o)).Events())
}

// history is enough honest traffic for the detector to know what is usual.
func (tr *traffic) history() (parts [][]event) {
	for tr.simulate(50*time.Hour, "none"); len(tr.ahead) > 0; {
		parts = append(parts, tr.next())
	}
	return parts
}

// next returns a part. It starts with a repeat of the last part's last event.
func (tr *traffic) next() (part []event) {
	if len(tr.ahead) == 0 {
		tr.simulate(0, "all")
	}
	if tr.last.ID != "" {
		part = append(part, tr.last)
	}
	n := min(partEvents, len(tr.ahead))
	tr.shift = max(tr.shift, tr.last.Time.Add(lull).Sub(tr.ahead[0].Time))
	for _, e := range tr.ahead[:n] {
		// With no two events at one time, there is one right order.
		if e.Time = e.Time.Add(tr.shift); !e.Time.After(tr.last.Time) {
			e.Time = tr.last.Time.Add(time.Microsecond)
		}
		if e.Account != "" { // a wrong clock may put off a profile's expiry, so no account lasts that long
			e.Account += e.Time.Format("-2006-01")
		}
		part, tr.last = append(part, e), e
	}
	tr.ahead = tr.ahead[n:]
	return part
}

// fullStop is a part that fires every timer and starts none, so that the detector then has nothing more to say.
func (tr *traffic) fullStop() []event {
	at := tr.last.Time.Add(lull)
	tr.last = event{ID: fmt.Sprint("stop-", at.Unix()), Type: schemas.AccountPasswordChanged, Time: at, Account: "bystander"}
	return []event{tr.last}
}

// wave is an attack that happens now. Each n has its own accounts, networks and devices.
func wave(n int) (events []event) {
	for i := range 30 {
		name := fmt.Sprintf("wave%d-%d", n, i)
		events = append(events, event{
			ID: name, Type: schemas.TokenIssued, Time: time.Now(), Account: name, JTI: name, KeyID: "sim-key",
			IP: fmt.Sprintf("198.18.%d.1", 10*n+i%7), Device: fmt.Sprintf("wave%d-%d", n, i%3),
		})
	}
	return events
}
