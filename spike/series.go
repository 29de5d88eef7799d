package spike

import (
	"math"
	"time"

	"github.com/resetguard/resetguard/schemas"
)

const (
	// minCount is the fewest requests that can be a spike.
	minCount       = 10
	minCohortCount = 30
	// minRatio is the least rise worth any friction, however steady the series.
	minRatio = 1.5
	// minHourly keeps a baseline of zero from making one request infinitely unlikely.
	minHourly = 1
	// An empty hour in which outageFrom requests were expected is an outage.
	outageFrom = 5
	// The slow-wave test sums each hour's rise in σ, less driftSlack, and reports at driftLimit.
	driftSlack = 1
	driftLimit = 8
)

// series is the state of one stream of counts.
type series struct {
	Cohort schemas.Cohort
	Hours  hours
	Recent recent
	Budget budget

	// Hour is the current hour and Count its requests so far. The first hour is
	// Partial, and is not learned.
	Hour    int64
	Count   float64
	Partial bool
	// Announced is the part of Count that came in an expected surge.
	Announced float64
	// Base is the baseline of the previous, current and next hour, valid if Ready.
	Base           [3]float64
	Spread         float64
	Ready, Warming bool
	// Floor stands in for the history of a cohort that was too small to follow.
	Floor float64
	// Usual is a decayed sum of requests outside spikes.
	Usual amount
	Drift float64

	// Breached is the last hour reported for passing 3σ; Attacked the last with a spike to act on.
	// Explained is the last in which another rule found an attack.
	Breached, Attacked, Explained int64
	Episode                       episode
}

// advance closes the hours before hour. parent is the series of all requests,
// or nil if s is that one.
func (s *series) advance(hour int64, parent *series, d *Detector) {
	if s.Hour == 0 || hour-s.Hour > keptWeeks*weekHours {
		s.Hour, s.Count, s.Announced, s.Partial = hour, 0, 0, true
		s.refresh(parent, d.zone, true)
	}
	day := s.Hour / 24
	for s.Hour < hour {
		s.closeHour(parent, d)
		s.Hour, s.Count, s.Announced, s.Partial = s.Hour+1, 0, 0, false
		if s.Hour%24 == 0 {
			if s.Budget.Today != [windows]float64{} {
				s.Budget.closeDay(s.Warming)
			}
			s.Usual.add(s.Usual, -0.1)
		}
		s.refresh(parent, d.zone, s.Hour == hour && (hour/24 != day || len(s.Hours.Counts) < 48))
	}
}

func (s *series) closeHour(parent *series, d *Detector) {
	mean, count := s.Base[1], s.Count
	outage := count == 0 && (!s.Ready || mean >= outageFrom)
	if parent != nil {
		_, counted := parent.Hours.at(s.Hour)
		outage = !counted
	}
	// An expected surge that is lost in the noise need not cost the hour.
	if s.Partial || outage || s.Announced > sigma(mean, s.Spread) {
		return
	}
	if s.Ready {
		s.Budget.closeHour(d.all.Explained >= s.Hour-1)
		rise := (count - mean) / sigma(mean, s.Spread)
		if s.Drift = max(s.Drift+min(rise, 3)-driftSlack, 0); s.Drift >= driftLimit && !s.Warming {
			s.Drift = 0
			d.findings = append(d.findings, s.driftFinding())
		}
		// An attack is learned as no more than 3σ. A lasting change thus still
		// becomes the baseline, but only over weeks.
		if s.Attacked == s.Hour && !s.Warming {
			count = min(count, mean+3*sigma(mean, s.Spread))
		}
	}
	s.Hours.set(s.Hour, count)
}

// refresh works out the baseline around the current hour and, if asked, the spread.
func (s *series) refresh(parent *series, zone *time.Location, spread bool) {
	if spread {
		s.Spread = s.Hours.spread(zone)
	}
	s.Base[1], s.Warming, s.Ready = s.Hours.baseline(s.Hour, zone)
	for _, i := range []int{0, 2} {
		var ok bool
		if s.Base[i], _, ok = s.Hours.baseline(s.Hour+int64(i-1), zone); !ok {
			s.Base[i] = s.Base[1]
		}
	}
	if !s.Warming {
		s.Floor = 0
	}
	kind, _ := s.Cohort.Split()
	for i := range s.Base {
		s.Base[i] = max(s.Base[i], s.Floor, minHourly)
		if kind == schemas.CohortKey && s.Warming { // a new key may take over all the traffic
			s.Base[i] = max(s.Base[i], parent.Base[i])
		}
	}
	s.Ready = s.Ready || s.Floor > 0 || kind == schemas.CohortKey && parent.Ready
}

// expected is the baseline of window w when it ends at second. The pace runs in
// a straight line from the middle of one hour to the middle of the next.
func (s *series) expected(w int, second int64) float64 {
	span := float64(windowSeconds[w])
	offset := min(max((float64(second-s.Hour*hourSeconds)-span/2)/hourSeconds-0.5, -1), 1)
	neighbour := s.Base[2]
	if offset < 0 {
		neighbour = s.Base[0]
	}
	pace := s.Base[1] + (neighbour-s.Base[1])*math.Abs(offset)
	// A median of a few small counts is itself noisy, so allow it a standard error.
	return (pace + math.Sqrt(pace/2)) * span / hourSeconds
}

// add counts a sample, which is at most an hour late, and tests the windows.
func (s *series) add(sample Sample, parent *series, d *Detector) {
	second, a := sample.Time.Unix(), amount{sample.Count, sample.Familiar}
	if s.advance(second/hourSeconds, parent, d); sample.Expected {
		if second/hourSeconds == s.Hour {
			s.Count, s.Announced = s.Count+a.Count, s.Announced+a.Count
		}
		return
	}
	s.Recent.add(second, a)
	if hour := second / hourSeconds; hour == s.Hour {
		s.Count += a.Count
	} else if count, ok := s.Hours.at(hour); ok && s.Attacked != hour {
		s.Hours.set(hour, count+a.Count)
	}
	if !s.Episode.active(d.now) {
		s.Usual.add(a, +1)
	}
	if !s.Ready {
		return
	}
	if mean := s.Base[1]; parent == nil && s.Breached != s.Hour && s.Count-s.Announced > mean+3*sigma(mean, s.Spread) {
		s.Breached = s.Hour
		d.findings = append(d.findings, s.hourFinding(d.now))
	}
	if b, found := s.breach(parent, d); found {
		if f, report := s.sustain(b, d.now); report {
			d.findings = append(d.findings, f)
		}
	}
}

// breach is a window that holds far too many requests.
type breach struct {
	window   int
	seen     amount
	expected float64
}

// breach returns the window that is furthest above its baseline, if any is too far.
func (s *series) breach(parent *series, d *Detector) (worst breach, found bool) {
	end, worstHeight := d.now.Unix()+d.step, 0.0
	for w, seen := range s.Recent.Sums {
		if windowSeconds[w] < d.step || seen.Count < 3 {
			continue
		}
		expected := s.expected(w, end)
		h := height(seen.Count, expected)
		if h > s.Budget.Hour[w] && s.strangers(seen) {
			s.Budget.Hour[w] = h
		}
		if seen.Count < max(minCount, minRatio*expected) || h <= max(s.Budget.Bar[w], worstHeight) || seen.Count < expected+3*sigma(expected, s.Spread) {
			continue
		}
		if parent != nil && !s.standsOut(parent, w, seen.Count/expected, end) {
			continue
		}
		if s.Episode.active(d.now) || s.significant(w, seen, expected) {
			worst, worstHeight, found = breach{w, seen, expected}, h, true
		}
	}
	return worst, found
}

// significant reports whether a count past its 3σ line is beyond chance, given
// that the short windows are tested thousands of times a day.
func (s *series) significant(w int, seen amount, expected float64) bool {
	if tail(seen.Count, expected, s.Spread) < maxTail {
		return true
	}
	if !s.strangers(seen) {
		return false
	}
	// An attack adds only strangers, who are usually few, so it shows in them first.
	// And with a week of peaks to go by, the hour needs only its 3σ.
	return tail(seen.Count-seen.Familiar, expected*(1-s.familiarShare()), s.Spread) < maxTail ||
		w == windows-1 && len(s.Budget.Days) >= settledDays
}

func (s *series) familiarShare() float64 { return min(s.Usual.Familiar/max(s.Usual.Count, 1), 0.9) }

// standsOut reports whether a cohort's rise is its own. One that only rises with
// everyone else is not the story; and with many cohorts, each must show more.
func (s *series) standsOut(parent *series, w int, rise float64, end int64) bool {
	own, all := s.Recent.Sums[w].Count, parent.Recent.Sums[w].Count
	if own < minCohortCount || rise < 2*all/parent.expected(w, end) {
		return false
	}
	kind, _ := s.Cohort.Split()
	return kind == schemas.CohortKey || own/all >= min(2*s.Usual.Count/parent.Usual.Count, 0.9)
}

// strangers reports whether too few of the requests come from where their
// accounts are known. After a breach notice real users flock to reset, from
// their own devices, and more friction would only punish them.
func (s *series) strangers(seen amount) bool {
	usual := s.familiarShare()
	if usual < 0.3 { // most accounts have no history, so there is no telling
		return true
	}
	return seen.Familiar < 0.8*usual*seen.Count && seen.Familiar < usual*seen.Count-4*math.Sqrt(seen.Count*usual*(1-usual))
}
