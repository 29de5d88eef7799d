package replay

import (
	"fmt"
	"time"

	"github.com/resetguard/resetguard/schemas"
)

// A share over the whole run hides a part of the log that is missing, so each of these is also counted by the hour.
const (
	hourRequests = iota
	hourLogins
	hourFinishes
	hourAccounts
	hourAddresses
	hourDevices
	hourKinds
)

var holeNames = [hourKinds]string{"No request", "No login", "No finish", "No request with an account", "No request with an address", "No request with a device"}

// A hole is at least holeHours long, and would have held holeCount at the rate of the rest of the log.
// Logins teach over weeks, so a few hours without them cost little.
const holeHours, loginHoleHours, holeCount = 2, 12, 50

// hourly is keyed by hours since 1970. Times are within 110 years, which bounds it.
type hourly struct {
	counts map[int64]*[hourKinds]int
	// latest saves a look-up for nearly every event.
	hour   int64
	latest *[hourKinds]int
}

func (h *hourly) add(e *schemas.Event) {
	if hour := e.Time.Unix() / 3600; h.latest == nil || hour != h.hour {
		if h.counts == nil {
			h.counts = map[int64]*[hourKinds]int{}
		}
		if h.counts[hour] == nil {
			h.counts[hour] = new([hourKinds]int)
		}
		h.hour, h.latest = hour, h.counts[hour]
	}
	switch n := h.latest; e.Type {
	case schemas.ResetRequested:
		n[hourRequests]++
		n[hourAccounts] += one(e.Account != "")
		n[hourAddresses] += one(e.IP.IsValid())
		n[hourDevices] += one(e.DeviceHash != "")
	case schemas.LoginSucceeded:
		n[hourLogins]++
	case schemas.TokenConsumed, schemas.ResetCompleted:
		n[hourFinishes]++
	default:
	}
}

// holes describes, for each kind, the stretch from which the most is missing.
func (h *hourly) holes(first, last time.Time) (found []string) {
	if h.counts == nil {
		return nil
	}
	start := first.Unix() / 3600
	hours := int(last.Unix()/3600-start) + 1
	// totals returns the running sums of a kind.
	totals := func(kind int) []int {
		sums := make([]int, hours+1)
		for i := range hours {
			if sums[i+1] = sums[i]; h.counts[start+int64(i)] != nil {
				sums[i+1] += h.counts[start+int64(i)][kind]
			}
		}
		return sums
	}
	requests := totals(hourRequests)
	for kind, name := range holeNames {
		// Requests are expected with the time that passes, and all else with the requests.
		measure := func(from, to int) int { return requests[to] - requests[from] }
		if kind == hourRequests {
			measure = func(from, to int) int { return to - from }
		}
		least := holeHours
		if kind == hourLogins {
			least = loginHoleHours
		}
		if from, to := worstHole(totals(kind), least, measure); to > from {
			at := func(i int) string { return time.Unix((start+int64(i))*3600, 0).UTC().Format("2006-01-02 15:04") }
			found = append(found, fmt.Sprintf("%s from %s to %s", name, at(from), at(to)))
		}
	}
	return found
}

func worstHole(sums []int, least int, measure func(from, to int) int) (worstFrom, worstTo int) {
	hours, most := len(sums)-1, float64(holeCount)
	for from := 0; from < hours; from++ {
		to := from
		for to < hours && sums[to+1] == sums[from] {
			to++
		}
		expected := float64(sums[hours]) * float64(measure(from, to)) / float64(max(measure(0, hours)-measure(from, to), 1))
		// Nights and weekends come again.
		usual := false
		for _, shift := range []int{-7 * 24, -24, 24, 7 * 24} {
			apart := to-from <= max(shift, -shift) && from+shift >= 0 && to+shift <= hours
			usual = usual || apart && float64(sums[to+shift]-sums[from+shift]) < expected/10
		}
		if to-from >= least && expected >= most && !usual {
			worstFrom, worstTo, most = from, to, expected
		}
		from = to
	}
	return worstFrom, worstTo
}
