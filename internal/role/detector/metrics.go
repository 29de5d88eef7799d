package detector

import (
	"maps"
	"slices"
	"strconv"
	"sync/atomic"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/promauto"

	"github.com/resetguard/resetguard/internal/engine"
	"github.com/resetguard/resetguard/internal/infra/store"
	"github.com/resetguard/resetguard/schemas"
	"github.com/resetguard/resetguard/spike"
)

const metricPrefix = "resetguard_detector_"

// metrics counts only what has been committed.
type metrics struct {
	detector *Detector

	events, expired, salvaged     prometheus.Counter
	dropped, repaired, restarts   *prometheus.CounterVec
	inputResets                   *prometheus.CounterVec
	findings, commands            *prometheus.CounterVec
	commitSeconds, restoreSeconds *prometheus.HistogramVec
	// core is what the correlator last reported, or nil on a member that does not own it.
	core atomic.Pointer[coreGauges]
}

type coreGauges struct {
	attempts, snapshotBytes, unsigned int
	now                               time.Time
	hour                              spike.Hour
}

func describe(name, help string, labels ...string) *prometheus.Desc {
	return prometheus.NewDesc(metricPrefix+name, help, labels, nil)
}

var (
	lagRecords  = describe("lag_records", "Records in an input partition, up to its high watermark, that the stage has not committed.", "stage", "topic", "partition")
	lagSeconds  = describe("lag_seconds", "Age of the oldest record that the stage has not committed.", "stage", "topic", "partition")
	blockedFor  = describe("blocked_seconds", "How long an input partition has been held back by an open transaction, or has not answered.", "stage", "topic", "partition")
	unsignedNow = describe("unsigned_commands", "Commands that wait for the signer.")
	taskRunning = describe("task_running", "1 for a task of this member that is running, 0 for one that is restoring.", "task")
	unrestored  = describe("restore_remaining_records", "Changelog offsets that a restoring task has still to read.", "task")
	stateBytes  = describe("state_bytes", "Size of the local copy on disk, and of the correlator's last snapshot.", "part")
	graphSize   = describe("graph_attempts", "Resets held in the 24-hour graph.")
	streamTime  = describe("stream_time_seconds", "Latest event time that the correlator has reached.")
	hourResets  = describe("hour_resets", "The current hour's resets so far, its baseline, and its 3σ line.", "line")
)

func newMetrics(d *Detector) *metrics {
	factory := promauto.With(d.Metrics)
	counter := func(name, help string, labels ...string) *prometheus.CounterVec {
		return factory.NewCounterVec(prometheus.CounterOpts{Name: metricPrefix + name, Help: help}, labels)
	}
	seconds := func(name, help string) *prometheus.HistogramVec {
		return factory.NewHistogramVec(prometheus.HistogramOpts{Name: metricPrefix + name, Help: help, Buckets: prometheus.ExponentialBuckets(0.002, 3, 11)}, []string{"stage"})
	}
	m := &metrics{
		detector:       d,
		events:         counter("events_total", "Events read from the events topic.").WithLabelValues(),
		expired:        counter("expired_records_total", "Records that Kafka's retention removed before they were read.").WithLabelValues(),
		salvaged:       counter("state_losses_total", "Times a task went on without state that its changelog had lost.").WithLabelValues(),
		inputResets:    counter("input_resets_total", "Times a saved place in the input no longer held.", "reason"),
		dropped:        counter("dropped_total", "Records and events that did not count.", "reason"),
		repaired:       counter("repaired_total", "Events that counted after a repair.", "repair"),
		restarts:       counter("task_restarts_total", "Times a task went back to its last commit.", "stage"),
		findings:       counter("findings_total", "Findings published, repeats included.", "type", "action"),
		commands:       counter("commands_total", "Commands published.", "type"),
		commitSeconds:  seconds("commit_seconds", "Time to commit a transaction."),
		restoreSeconds: seconds("restore_seconds", "Time from claiming a task to running it."),
	}
	// A series that starts at 0 lets an alert see its first increase.
	for _, reason := range []string{"unreadable", "skipped", "duplicate", "late", "stray", "oversized"} {
		m.dropped.WithLabelValues(reason)
	}
	for _, reason := range []string{"copied", "recreated", "truncated"} {
		m.inputResets.WithLabelValues(reason)
	}
	for _, kind := range []schemas.FindingType{schemas.FindingCampaign, schemas.FindingSpike, schemas.FindingKeyAnomaly, schemas.FindingAccountRisk} {
		m.findings.WithLabelValues(string(kind), string(schemas.ActionContain))
		m.findings.WithLabelValues(string(kind), string(schemas.ActionReview))
	}
	for stage := range changelogs {
		m.restarts.WithLabelValues(stage)
	}
	m.commands.WithLabelValues(string(schemas.RevokeTokens))
	d.Metrics.MustRegister(m)
	return m
}

func (m *metrics) observe(core *engine.Correlator, snapshotBytes, unsigned int) {
	m.core.Store(&coreGauges{core.Attempts(), snapshotBytes, unsigned, core.Now(), core.Hour()})
}

// Describe implements prometheus.Collector.
func (m *metrics) Describe(descs chan<- *prometheus.Desc) {
	for _, desc := range []*prometheus.Desc{lagRecords, lagSeconds, blockedFor, unsignedNow, taskRunning, unrestored, stateBytes, graphSize, streamTime, hourResets} {
		descs <- desc
	}
}

// Collect works out the lag when it is asked for, so that it grows while a task is stuck.
func (m *metrics) Collect(out chan<- prometheus.Metric) {
	gauge := func(desc *prometheus.Desc, value float64, labels ...string) {
		out <- prometheus.MustNewConstMetric(desc, prometheus.GaugeValue, value, labels...)
	}
	m.detector.mu.Lock()
	tasks := slices.Collect(maps.Values(m.detector.tasks))
	m.detector.mu.Unlock()
	gauge(stateBytes, float64(store.DiskBytes(m.detector.localDir())), "disk")
	for _, t := range tasks {
		gauge(unrestored, float64(max(t.unrestored.Load(), 0)), t.id.String())
		in := t.input.Load()
		if in == nil {
			gauge(taskRunning, 0, t.id.String())
			continue
		}
		gauge(taskRunning, 1, t.id.String())
		blocked := in.blocked()
		for id, held := range blocked {
			gauge(blockedFor, held.Seconds(), t.id.stage, id.topic, strconv.Itoa(int(id.partition)))
		}
		for _, l := range in.allLanes() {
			labels, age := []string{t.id.stage, l.topic, strconv.Itoa(int(l.partition))}, blocked[l.partitionID].Seconds()
			if oldest := l.oldest.Load(); oldest != 0 {
				age = max(time.Since(time.UnixMilli(oldest)).Seconds(), age)
			}
			gauge(lagRecords, float64(max(max(l.end.Load(), l.high.Load())-l.done.Load(), 0)), labels...)
			gauge(lagSeconds, age, labels...)
		}
		if core := m.core.Load(); core != nil && t.id.stage == stageCorrelate {
			gauge(unsignedNow, float64(core.unsigned))
			gauge(graphSize, float64(core.attempts))
			gauge(stateBytes, float64(core.snapshotBytes), "snapshot")
			gauge(streamTime, float64(max(core.now.Unix(), 0)))
			gauge(hourResets, core.hour.Count, "count")
			gauge(hourResets, core.hour.Baseline, "baseline")
			gauge(hourResets, core.hour.Baseline+3*core.hour.Sigma, "three_sigma")
		}
	}
}
