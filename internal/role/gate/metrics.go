package gate

import (
	"errors"
	"time"

	"github.com/prometheus/client_golang/prometheus"

	"github.com/resetguard/resetguard/internal/role/gate/mirror"
	"github.com/resetguard/resetguard/schemas"
)

const metricPrefix = "resetguard_gate_"

type metrics struct {
	decisions                           map[schemas.Decision]prometheus.Counter
	redemptions, commands, damaged      *prometheus.CounterVec
	published, unavailable, keyFailures prometheus.Counter
	commandDelay                        prometheus.Histogram
	duration                            *prometheus.HistogramVec
	all                                 []prometheus.Collector
}

func newMetrics(g *Gate) *metrics {
	m := &metrics{decisions: map[schemas.Decision]prometheus.Counter{}}
	counter := func(name, help string, labels ...string) *prometheus.CounterVec {
		c := prometheus.NewCounterVec(prometheus.CounterOpts{Name: metricPrefix + name, Help: help}, labels)
		m.all = append(m.all, c)
		return c
	}
	gauge := func(name, help string, value func() int64) {
		m.all = append(m.all, prometheus.NewGaugeFunc(prometheus.GaugeOpts{Name: metricPrefix + name, Help: help}, func() float64 { return float64(value()) }))
	}
	decisions := counter("decisions_total", "Reset requests, by the decision enforced.", "decision")
	for _, d := range []schemas.Decision{schemas.DecisionAllow, schemas.DecisionStepUp, schemas.DecisionChallenge, schemas.DecisionReview, schemas.DecisionDeny} {
		m.decisions[d] = decisions.WithLabelValues(string(d))
	}
	m.redemptions = counter("redemptions_total", "Attempts to redeem a token, by outcome.", "outcome")
	m.redemptions.WithLabelValues(string(consumed))
	m.redemptions.WithLabelValues(string(stepUpRequired))
	for result := range rejections {
		m.redemptions.WithLabelValues(string(result))
	}
	m.commands = counter("commands_total", "Commands read, by type and outcome.", "type", "outcome")
	m.commands.WithLabelValues("unknown", commandRejected)
	m.damaged = counter("damaged_total", "Stored records and copies that could not be read, by kind.", "kind")
	for _, kind := range []string{damagedAccount, damagedToken, damagedAnswer, damagedOutbox, damagedMirror} {
		m.damaged.WithLabelValues(kind)
	}
	m.published = counter("events_published_total", "Events moved from the outbox to Kafka.").WithLabelValues()
	m.unavailable = counter("unavailable_total", "Requests answered with 503.").WithLabelValues()
	m.keyFailures = counter("key_command_failures_total", "Attempts at revoke_key or rotate_key that did not finish.").WithLabelValues()
	m.commandDelay = prometheus.NewHistogram(prometheus.HistogramOpts{
		Name: metricPrefix + "command_delay_seconds", Help: "Time from a command's time to its enforcement, once caught up.",
		Buckets: prometheus.ExponentialBuckets(0.005, 2, 15),
	})
	m.duration = prometheus.NewHistogramVec(prometheus.HistogramOpts{
		Name: metricPrefix + "request_duration_seconds", Help: "Time to answer an authenticated request.",
		Buckets: prometheus.ExponentialBuckets(0.0005, 2, 14),
	}, []string{"route"})
	m.all = append(m.all, m.commandDelay, m.duration)
	gauge("clock_skew_seconds", "This gate's clock less the time of the latest command or canary that it read live.", func() int64 { return g.skew.Load() / int64(time.Second) })
	gauge("outbox_bytes", "Compressed events that wait for Kafka.", func() int64 { return g.ledger.Backlog() })
	gauge("outbox_limit_bytes", "The size of the outbox at which the gate answers 503.", g.outboxLimit)
	if g.deps.CanaryEvery > 0 {
		gauge("canary_age_seconds", "Time since this gate sent the latest canary that has come back as a command, or since it started.", func() int64 { return int64(g.canary.age().Seconds()) })
	}
	gauge("protection_level", "The level for everyone: 0 normal, 1 elevated, 2 high, 3 lockdown.", func() int64 {
		return int64(g.containment.Level(g.deps.Now(), func(schemas.Cohort) bool { return false }).Rank())
	})
	return m
}

func (m *metrics) addFeeds(feeds map[string]*mirror.Feed) {
	for name, feed := range feeds {
		m.all = append(m.all, prometheus.NewGaugeFunc(prometheus.GaugeOpts{
			Name: metricPrefix + "feed_age_seconds", Help: "Time since the gate was last known to be at the end of a topic.", ConstLabels: prometheus.Labels{"feed": name},
		}, func() float64 { return feed.Age().Seconds() }))
	}
}

func (m *metrics) register(with prometheus.Registerer) (err error) {
	for _, collector := range m.all {
		err = errors.Join(err, with.Register(collector))
	}
	return err
}
