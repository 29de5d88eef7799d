package spike

import (
	"math"
	"slices"

	"gonum.org/v1/gonum/mathext"
	"gonum.org/v1/gonum/stat"
)

const (
	budgetDays = 28
	// minPeak tells a quiet day from one that was not watched.
	minPeak = 1
	// The bar is the upper quartile of the daily peaks, plus budgetMargin times
	// what that has over noisePeak, the height that chance alone reaches daily.
	// The highest peaks are not used: one bad week would hide the next attack.
	budgetQuantile = 0.75
	budgetMargin   = 1.5
	noisePeak      = 3
	// settledDays of peaks are enough to go by.
	settledDays = 7

	// maxTail is the chance below which a count is not noise.
	maxTail = 1e-6
)

// budget remembers how high each window peaks on an ordinary day. Some series
// burst daily, far past any 3σ; nobody can raise the level each time.
type budget struct {
	// Hour and Today are the peaks so far.
	Hour, Today [windows]float64
	Days        [][windows]float64
	// Warming counts the first Days, whose peaks were measured against a rough baseline.
	Warming int
	// Bar is the height that is unusual even for a peak; 0 until a day has passed.
	Bar [windows]float64
}

// height measures a rise on a scale that does not change as c is re-estimated.
func height(count, mean float64) float64 { return (count - mean) / sigma(mean, 0.1) }

// closeHour keeps the hour's peaks, unless they are known to be an attack's.
func (b *budget) closeHour(explained bool) {
	for w, peak := range b.Hour {
		if !explained {
			b.Today[w] = max(b.Today[w], peak, minPeak)
		}
	}
	b.Hour = [windows]float64{}
}

func (b *budget) closeDay(warming bool) {
	if b.Days, b.Today = append(b.Days, b.Today), [windows]float64{}; warming {
		b.Warming = len(b.Days)
	}
	drop := max(len(b.Days)-budgetDays, 0)
	if len(b.Days)-b.Warming >= settledDays {
		drop = max(drop, b.Warming)
	}
	b.Days, b.Warming = b.Days[drop:], max(b.Warming-drop, 0)
	peaks := make([]float64, len(b.Days))
	for w := range windows {
		for i, day := range b.Days {
			peaks[i] = day[w]
		}
		slices.Sort(peaks)
		usual := stat.Quantile(budgetQuantile, stat.Empirical, peaks, nil)
		b.Bar[w] = usual + budgetMargin*max(usual-noisePeak, 0)
	}
}

// tail is the chance of at least count under a negative binomial with that mean and spread.
func tail(count, mean, spread float64) float64 {
	r := 1 / (spread * spread)
	return mathext.RegIncBeta(math.Floor(count), r, mean/(mean+r))
}
