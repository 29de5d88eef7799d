package replay

import (
	"fmt"
	"io"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/resetguard/resetguard/internal/testkit"
	"github.com/resetguard/resetguard/schemas"
)

func causes(t Totals) (all []string) {
	for _, spot := range new(Summary).opening(t).Blind {
		all = append(all, spot.Cause)
	}
	return all
}

func TestAMissingStretchIsNamedAndAWeekendIsNot(t *testing.T) {
	const day = 24 * 60
	// An office works from eight to six on weekdays, for three weeks.
	for want, damage := range map[string]func(minute int, line string) string{
		"[]": func(_ int, line string) string { return line },
		"[No request from 2026-03-09 18:00 to 2026-03-12 08:00]": func(minute int, line string) string {
			return map[bool]string{false: line}[minute/day == 8 || minute/day == 9]
		},
		"[No request from 2026-03-17 18:00 to 2026-03-20 18:00]": func(minute int, line string) string { // the export of requests hit a cap
			return map[bool]string{false: line}[minute > 16*day && strings.Contains(line, "reset.requested")]
		},
		"[No login from 2026-03-18 18:00 to 2026-03-20 18:00]": func(minute int, line string) string {
			return map[bool]string{false: line}[minute > 17*day && strings.Contains(line, "login")]
		},
		"[No request with a device from 2026-03-18 18:00 to 2026-03-20 18:00]": func(minute int, line string) string {
			return strings.Replace(line, map[bool]string{true: `"device":"d",`}[minute > 17*day], "", 1)
		},
	} {
		var log strings.Builder
		for minute := 0; minute < 21*day; minute += 5 {
			if hour := minute % day / 60; minute/day%7 < 5 && hour >= 8 && hour < 18 {
				fields := fmt.Sprintf(`"device":"d","account":"a%d"`, minute)
				log.WriteString(damage(minute, happens(schemas.LoginSucceeded, minute, fields)) + damage(minute, asks(minute, fields)))
			}
		}
		found := causes(run(t, log.String(), JSONLines(io.Discard, "")))
		testkit.Equal(t, slices.DeleteFunc(found, func(cause string) bool { return !strings.Contains(cause, " from ") }), want)
	}
}

func TestDisorderIsNamed(t *testing.T) {
	var log strings.Builder
	for i, minutes := range [][2]int{{0, 3000}, {2900, 2950}, {0, 20}} { // as when hosts' logs are joined
		for minute := minutes[0]; minute < minutes[1]; minute++ {
			log.WriteString(asks(minute, fmt.Sprintf(`"account":"%d-%d"`, i, minute)))
		}
	}
	found := strings.Join(causes(run(t, log.String(), JSONLines(io.Discard, ""))), "|")
	inOrder(t, found, "20 events over 24 hours out of order", "50 events minutes or hours out of order")
}

func TestEachLossOfTheRunIsNamed(t *testing.T) {
	operators := Coverage{requests: clues{all: 10, operator: 6}}
	for want, totals := range map[string]Totals{
		"2 events dated well after the next": {Future: 2},
		"3 profiles dropped to save memory":  {Forgotten: 3},
		"25% of events repeat an id":         {Events: 100, Duplicates: 25},
		"Too many askers at once":            {Cost: &Cost{Crowded: true}},
		"Operators made 60% of requests":     {Coverage: operators},
	} {
		totals.First, totals.Last = monday, monday.Add(time.Hour)
		if found := causes(totals); !slices.Contains(found, want) {
			t.Errorf("no %q among %q", want, found)
		}
	}
	testkit.Equal(t, billOf(Totals{Cost: &Cost{}}).Lost, "tokens lost unknown")
}
