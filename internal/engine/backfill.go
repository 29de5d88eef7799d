package engine

import (
	"cmp"
	"maps"
	"slices"
	"time"

	"github.com/cespare/xxhash/v2"

	"github.com/resetguard/resetguard/schemas"
	"github.com/resetguard/resetguard/spike"
)

const (
	// The spike test takes no request that is backfillFrom late, and keeps no hour older than backfillTo.
	backfillFrom = time.Hour
	backfillTo   = 8 * 7 * 24 * time.Hour
	// An hour is seeded only once, so a backfill must have paused for backfillRest.
	backfillRest = 10 * time.Minute
	// As in the spike test, an account counts once in askedFor. maxAsked bounds those remembered.
	askedFor = 10 * time.Minute
	maxAsked = 50_000
)

// backfill counts by the hour the requests that come too late for the spike
// test, in whatever order, so that they become its baseline all the same.
type backfill struct {
	Hours map[int64]float64
	// Asked is when each account was last counted, in Unix seconds.
	Asked map[uint64]int64
	// Last is the stream's time when one last came.
	Last time.Time
}

func (b *backfill) add(e *schemas.Event, now time.Time) {
	late := now.Sub(e.Time)
	if late < backfillFrom || late > backfillTo || e.Initiator == schemas.InitiatorOperator || e.Type != schemas.ResetRequested && e.Type != schemas.TokenIssued {
		return
	}
	if b.Hours == nil {
		b.Hours = map[int64]float64{}
	}
	if b.Asked == nil || len(b.Asked) >= maxAsked {
		b.Asked = map[uint64]int64{}
	}
	who, at := xxhash.Sum64String(cmp.Or(e.Account, e.Identifier, e.EmailHash, e.ID)), e.Time.Unix()
	if b.Last = now; e.Time.Sub(time.Unix(b.Asked[who], 0)).Abs() >= askedFor {
		b.Hours[at/3600]++
		b.Asked[who] = at
	}
	// A feed that is always this late must not pile up hours.
	if len(b.Hours) > 2*int(backfillTo/time.Hour) {
		maps.DeleteFunc(b.Hours, func(hour int64, _ float64) bool { return now.Sub(time.Unix(hour*3600, 0)) > backfillTo })
	}
}

// seed hands over a backfill that has ended. An hour without requests on both
// sides is left out: it is cut short, or holds only strays.
func (b *backfill) seed(spikes *spike.Detector, now time.Time) {
	if len(b.Hours) == 0 || now.Sub(b.Last) < backfillRest {
		return
	}
	hours := slices.Sorted(maps.Keys(b.Hours))
	counts, whole := slices.Repeat([]float64{-1}, int(hours[len(hours)-1]-hours[0])+1), false
	for _, hour := range hours {
		if b.Hours[hour-1] > 0 && b.Hours[hour+1] > 0 {
			counts[hour-hours[0]], whole = b.Hours[hour], true
		}
	}
	if whole {
		spikes.Seed(time.Unix(hours[0]*3600, 0), counts)
	}
	*b = backfill{}
}
