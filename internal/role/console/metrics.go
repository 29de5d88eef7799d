package console

import (
	"time"

	"github.com/prometheus/client_golang/prometheus"
)

var (
	holdsWaiting = prometheus.NewDesc("resetguard_console_holds_waiting", "Held resets that wait for a verdict.", nil, nil)
	oldestHold   = prometheus.NewDesc("resetguard_console_oldest_hold_seconds", "How long the oldest of them has waited; 0 if none does.", nil, nil)
	holdsDropped = prometheus.NewDesc("resetguard_console_holds_dropped_total", "Waiting holds that the queue had no room for.", nil, nil)
)

// queueMetrics counts the queue once for each scrape.
type queueMetrics struct{ *Console }

func (queueMetrics) Describe(to chan<- *prometheus.Desc) {
	to <- holdsWaiting
	to <- oldestHold
	to <- holdsDropped
}

// Collect is silent until the topics are read: a hold may be known before its verdict.
func (m queueMetrics) Collect(to chan<- prometheus.Metric) {
	if m.situation.Ready() != nil {
		return
	}
	b, age := m.backlog(), time.Duration(0)
	if b.Waiting > 0 {
		age = max(time.Since(b.Oldest), 0)
	}
	to <- prometheus.MustNewConstMetric(holdsWaiting, prometheus.GaugeValue, float64(b.Waiting))
	to <- prometheus.MustNewConstMetric(oldestHold, prometheus.GaugeValue, age.Seconds())
	to <- prometheus.MustNewConstMetric(holdsDropped, prometheus.CounterValue, float64(b.Dropped))
}
