// Package spike notices when resets outrun their seasonal baseline.
//
// The baseline of an hour is the median of the same local hour in earlier
// weeks, and its spread is σ² = μ + (cμ)², with one c for all hours
// (baseline.go). Every hour that passes μ + 3σ is recorded. The last 1, 5, 15
// and 60 minutes are tested on each request (recent.go, series.go), and a spike
// that also stands out from the series' usual daily peaks (budget.go) is one to
// act on. The same runs for each busy country, mail domain and key (spike.go).
//
// The package holds no clock: it counts in event time.
package spike
