package spike

import (
	"fmt"
	"math/rand/v2"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/resetguard/resetguard/schemas"
)

const day = 24 * time.Hour

type timeline struct {
	*Detector
	now    time.Time
	random *rand.Rand
}

func newTimeline(zone *time.Location) *timeline {
	return &timeline{New(Options{Zone: zone}), time.Date(2026, 3, 2, 0, 0, 0, 0, time.UTC), rand.New(rand.NewPCG(1, 2))}
}

// officeHours is 120 an hour from nine to five, local time, and 20 otherwise.
func officeHours(zone *time.Location) func(time.Time) float64 {
	return func(t time.Time) float64 {
		if hour := t.In(zone).Hour(); hour >= 9 && hour < 17 {
			return 120
		}
		return 20
	}
}

func steady(perHour float64) func(time.Time) float64 {
	return func(time.Time) float64 { return perHour }
}

// run adds Poisson traffic, and returns the findings that are not mere observations.
func (tl *timeline) run(span time.Duration, pace func(time.Time) float64, shape func(*Sample)) []schemas.Finding {
	for end := tl.now.Add(span); tl.now.Before(end); {
		tl.now = tl.now.Add(time.Duration(tl.random.ExpFloat64() / pace(tl.now) * float64(time.Hour)))
		s := Sample{Time: tl.now, Count: 1}
		if shape != nil {
			shape(&s)
		}
		tl.Add(s)
	}
	return slices.DeleteFunc(slices.Clone(tl.findings), func(f schemas.Finding) bool { return f.Action == schemas.ActionObserve })
}

func (tl *timeline) warm(span time.Duration, pace func(time.Time) float64, shape func(*Sample)) {
	tl.run(span, pace, shape)
	tl.Flush()
}

func TestAWaveIsCaughtInMinutesAndNoiseIsNot(t *testing.T) {
	tl := newTimeline(nil)
	if found := tl.run(28*day, steady(600), nil); len(found) > 0 {
		t.Fatalf("noise raised %q", found[0].Summary)
	}
	start := tl.now
	found := tl.run(20*time.Minute, steady(1800), nil)
	if len(found) < 3 || found[0].Action != schemas.ActionContain || found[0].Time.Sub(start) > 3*time.Minute || found[0].ID != found[len(found)-1].ID || !tl.Attacked() {
		t.Fatalf("a threefold wave gave %+v", found)
	}
}

func TestTheHourlyRuleRecordsWhatItDoesNotActOn(t *testing.T) {
	d := New(Options{Step: time.Hour})
	at := time.Date(2026, 3, 2, 0, 0, 0, 0, time.UTC)
	for hour := range 6 * weekHours {
		d.Add(Sample{Time: at.Add(time.Duration(hour) * time.Hour), Count: 1000})
	}
	at, line := at.Add(6*weekHours*time.Hour), d.Hour().Baseline+3*d.Hour().Sigma
	d.Add(Sample{Time: at, Count: line - 5})
	d.Add(Sample{Time: at.Add(time.Hour), Count: line + 5})
	if found := d.Flush(); len(found) != 1 || found[0].Action != schemas.ActionObserve || !found[0].Time.Equal(at.Add(time.Hour)) {
		t.Fatalf("around the 3σ line of %g: %+v", line, found)
	}
}

func TestDaylightSavingMovesTheBaseline(t *testing.T) {
	berlin, err := time.LoadLocation("Europe/Berlin")
	if err != nil {
		t.Fatal(err)
	}
	for zone, want := range map[*time.Location]bool{berlin: false, time.UTC: true} {
		tl := newTimeline(zone)
		tl.warm(26*day, officeHours(berlin), nil)
		if found := tl.run(5*day, officeHours(berlin), nil); (len(found) > 0) != want { // the clocks change on 29 March
			t.Errorf("counting in %s: %d alarms", zone, len(found))
		}
	}
}

func TestAnOutageIsMissingRatherThanZero(t *testing.T) {
	tl := newTimeline(nil)
	tl.warm(15*day, steady(200), nil)
	tl.now = tl.now.Add(22 * day)
	if found := tl.run(day, steady(200), nil); len(found) > 0 || tl.Hour().Baseline < 150 {
		t.Errorf("after three silent weeks the baseline is %g, with %d alarms", tl.Hour().Baseline, len(found))
	}
}

func TestAWeeklyAttackDoesNotBecomeTheBaseline(t *testing.T) {
	tl := newTimeline(nil)
	tl.warm(21*day, steady(100), nil)
	for week := range 6 {
		if found := tl.run(time.Hour, steady(1500), nil); len(found) == 0 {
			t.Fatalf("the attack of week %d passed unnoticed", week)
		}
		tl.warm(7*day-time.Hour, steady(100), nil)
	}
}

func TestColdStartSaysSoAndStillCatchesAFlood(t *testing.T) {
	tl := newTimeline(nil)
	if found := tl.run(50*time.Minute, steady(5000), nil); len(found) > 0 {
		t.Fatalf("an alarm with no baseline: %q", found[0].Summary)
	}
	tl = newTimeline(nil)
	tl.warm(3*time.Hour, steady(100), nil)
	if found := tl.run(5*time.Minute, steady(2000), nil); len(found) == 0 || !strings.Contains(found[0].Summary, "warming") {
		t.Fatalf("a twentyfold flood on day one gave %+v", found)
	}
}

func TestASeededBaselineWorksAtOnce(t *testing.T) {
	tl := newTimeline(nil)
	tl.Seed(tl.now.Add(-28*day), slices.Repeat([]float64{300}, 28*24))
	if found := tl.run(10*time.Minute, steady(1200), nil); len(found) == 0 || tl.Hour().Baseline != 300 || tl.Hour().Warming {
		t.Fatalf("hour %+v, findings %+v", tl.Hour(), found)
	}
}

func TestASurgeOfFamiliarPeopleIsOnlyReviewed(t *testing.T) {
	tl := newTimeline(nil)
	familiar := func(s *Sample) { s.Familiar = float64(min(tl.random.IntN(4), 1)) }
	tl.warm(21*day, steady(200), familiar)
	found := tl.run(3*time.Hour, steady(1000), familiar)
	if len(found) == 0 || slices.ContainsFunc(found, func(f schemas.Finding) bool { return f.Action != schemas.ActionReview }) {
		t.Fatalf("got %+v", found)
	}
}

func TestACohortIsBlamedOnlyForItsOwnRise(t *testing.T) {
	tl := newTimeline(nil)
	share := func(percent int) func(*Sample) {
		return func(s *Sample) {
			if s.Country = "US"; tl.random.IntN(100) < percent {
				s.Country = "BR"
			}
		}
	}
	cohorts := func(found []schemas.Finding) (names []schemas.Cohort) {
		for _, f := range found {
			names = append(names, f.Cohort)
		}
		return slices.Compact(names)
	}
	tl.warm(21*day, steady(1000), share(4))
	if got := cohorts(tl.run(time.Hour, steady(1200), share(20))); !slices.Equal(got, []schemas.Cohort{"country:BR"}) {
		t.Errorf("when one country rose sixfold: %q", got)
	}
	tl.warm(day, steady(1000), share(4))
	if got := cohorts(tl.run(time.Hour, steady(4000), share(4))); !slices.Equal(got, []schemas.Cohort{""}) {
		t.Errorf("when everyone rose: %q", got)
	}
}

func TestCohortsAreBounded(t *testing.T) {
	tl, n := newTimeline(nil), 0
	tl.run(time.Hour, steady(60_000), func(s *Sample) {
		n++
		s.Domain, s.Country = fmt.Sprint(n/admitFrom), fmt.Sprint(n)
	})
	if len(tl.cohorts) > maxCohorts || len(tl.candidates) > maxCandidates {
		t.Errorf("%d cohorts and %d candidates", len(tl.cohorts), len(tl.candidates))
	}
}

func TestRunningSumsEqualARecount(t *testing.T) {
	var r recent
	var seconds []int64
	random, now := rand.New(rand.NewPCG(3, 4)), int64(1e9)
	for range 3000 {
		now += random.Int64N(30)
		seconds = append(seconds, now-random.Int64N(2)*random.Int64N(3500))
		r.add(seconds[len(seconds)-1], amount{Count: 1})
		newest := slices.Max(seconds) / bucketSeconds
		for w, span := range windowSeconds {
			want := 0.0
			for _, second := range seconds {
				if second/bucketSeconds > newest-span/bucketSeconds {
					want++
				}
			}
			if r.Sums[w].Count != want {
				t.Fatalf("window %s sums to %g, and a recount to %g", windowNames[w], r.Sums[w].Count, want)
			}
		}
	}
}
