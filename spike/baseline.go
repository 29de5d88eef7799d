package spike

import (
	"math"
	"slices"
	"time"

	"gonum.org/v1/gonum/stat"
)

const (
	hourSeconds = 3600
	weekHours   = 7 * 24
	keptWeeks   = 8
	keptDays    = 14

	// missing is the count of an hour for which there is no data.
	missing = -1

	// Until a series has shown its own spread, c is taken to be at least
	// coldSpread·√(24/hours seen).
	coldSpread = 0.5
	minSpread  = 0.05
	// twoSigma is the share of a normal distribution below +2σ.
	twoSigma = 0.977
)

// hours holds a series' counts by UTC hour, numbered from the Unix epoch.
type hours struct {
	First  int64
	Counts []float32
}

func (h *hours) at(hour int64) (count float64, ok bool) {
	if i := hour - h.First; i >= 0 && i < int64(len(h.Counts)) && h.Counts[i] != missing {
		return float64(h.Counts[i]), true
	}
	return 0, false
}

// set stores a count, and drops what is more than keptWeeks older than the newest.
func (h *hours) set(hour int64, count float64) {
	const kept = keptWeeks*weekHours + 2
	end := h.First + int64(len(h.Counts))
	switch {
	case len(h.Counts) == 0 || hour >= end+kept:
		h.First, h.Counts = hour, []float32{missing}
	case hour < end-kept:
		return
	case hour < h.First:
		h.Counts = append(slices.Repeat([]float32{missing}, int(h.First-hour)), h.Counts...)
		h.First = hour
	}
	for hour >= h.First+int64(len(h.Counts)) {
		h.Counts = append(h.Counts, missing)
	}
	h.Counts[hour-h.First] = float32(count)
	if extra := len(h.Counts) - kept; extra > 0 {
		h.First, h.Counts = h.First+int64(extra), h.Counts[extra:]
	}
}

// alike appends the counts at the same local time of day, every step days
// before and after hour, up to n steps away.
func (h *hours) alike(samples []float64, hour int64, step, n int, zone *time.Location) []float64 {
	offset := func(hour int64) int64 {
		_, seconds := time.Unix(hour*hourSeconds, 0).In(zone).Zone()
		return int64(seconds)
	}
	own, end := offset(hour), h.First+int64(len(h.Counts))
	for i := -n; i <= n; i++ {
		other := hour + int64(i*step*24)
		if i == 0 || other < h.First-1 || other > end {
			continue
		}
		// Across a change of daylight saving, the same local hour is another UTC hour.
		if count, ok := h.at(other + (own-offset(other))/hourSeconds); ok {
			samples = append(samples, count)
		}
	}
	return samples
}

// baseline is what the other hours predict for this one. It is warming while
// fewer than two other weeks are known, and not ok while nothing is.
func (h *hours) baseline(hour int64, zone *time.Location) (mean float64, warming, ok bool) {
	var buffer [2 * keptDays]float64
	weekly := h.alike(buffer[:0], hour, 7, keptWeeks, zone)
	if len(weekly) >= 2 {
		return median(weekly), false, true
	}
	if len(weekly) == 1 {
		mean = weekly[0]
	}
	daily := h.alike(buffer[:0], hour, 1, keptDays, zone)
	if len(daily) == 0 {
		for back := int64(1); back <= 24; back++ {
			if count, ok := h.at(hour - back); ok {
				daily = append(daily, count)
			}
		}
	}
	if len(daily) == 0 {
		return 0, true, false
	}
	return max(mean, median(daily)), true, true
}

// spread estimates c from how far each of the last four weeks' hours rose above
// what the others predict. A percentile, unlike a standard deviation, is not
// thrown by a few wild hours.
func (h *hours) spread(zone *time.Location) float64 {
	var needed []float64
	end := h.First + int64(len(h.Counts))
	for hour := max(h.First, end-4*weekHours); hour < end; hour++ {
		// In the second week the forecast knows last week's hour, so the errors
		// made without one say nothing about it.
		if len(h.Counts) > weekHours+24 && hour-weekHours < h.First && hour+weekHours >= end {
			continue
		}
		count, counted := h.at(hour)
		mean, _, ok := h.baseline(hour, zone)
		if counted && ok {
			// The c that would put this count at +2σ, after allowing for the
			// counting noise in both the count and its baseline.
			mean = max(mean, 1)
			rise := max(count-mean, 0) / 2
			needed = append(needed, math.Sqrt(max(rise*rise-2*mean, 0))/mean)
		}
	}
	if len(needed) == 0 {
		return coldSpread
	}
	slices.Sort(needed)
	cold := coldSpread * math.Sqrt(24/max(float64(len(needed)), 24))
	return max(stat.Quantile(twoSigma, stat.Empirical, needed, nil), cold, minSpread)
}

func median(samples []float64) float64 {
	slices.Sort(samples)
	return (samples[(len(samples)-1)/2] + samples[len(samples)/2]) / 2
}

func sigma(mean, spread float64) float64 { return math.Sqrt(mean + spread*mean*spread*mean) }
