// Package ingest is the ingest role. It takes platforms' own events by webhook,
// from Kafka topics and by polling, and publishes them as canonical events.
//
// Each way in moves on only once Kafka has stored what it read. A repeat keeps
// its id, and the detector drops it.
package ingest

import (
	"context"
	"encoding/json"
	"log/slog"
	"slices"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/promauto"
	"github.com/twmb/franz-go/pkg/kgo"
	"golang.org/x/sync/errgroup"

	"github.com/resetguard/resetguard/ingest"
	"github.com/resetguard/resetguard/internal/infra/auth"
	"github.com/resetguard/resetguard/internal/infra/config"
	"github.com/resetguard/resetguard/internal/infra/kafka"
	"github.com/resetguard/resetguard/internal/records/deadletter"
	"github.com/resetguard/resetguard/schemas"
)

// Deps is what the role shares with others.
type Deps struct {
	DataDir string
	Cluster *kafka.Cluster
	Auth    *auth.Keys
	Decoder ingest.Options
	Metrics prometheus.Registerer
	Log     *slog.Logger
}

// Role is the role.
type Role struct {
	Deps
	settings Settings
	producer *producer
	// hooks has a slot for each webhook being read.
	hooks    chan struct{}
	records  *prometheus.CounterVec
	failures *prometheus.CounterVec
}

// The ways in, as metrics name them.
const (
	byHook  = "webhook"
	byTopic = "topic"
	byPoll  = "okta_log"
)

// New returns the role. It does not wait for Kafka.
func New(s Settings, d Deps) (*Role, error) {
	if err := s.Check(); err != nil {
		return nil, err
	}
	if slices.Contains(s.Topics, d.Cluster.Name(schemas.TopicEvents)) {
		return nil, config.Invalidf("source-topics", "the events topic is read anyway, in any format; listing it would copy it into itself")
	}
	client, err := d.Cluster.Client()
	if err != nil {
		return nil, err
	}
	metrics := promauto.With(d.Metrics)
	in := &Role{
		Deps: d, settings: s, producer: &producer{cluster: d.Cluster, client: client}, hooks: make(chan struct{}, maxHooks),
		records: metrics.NewCounterVec(prometheus.CounterOpts{
			Name: "resetguard_ingest_records_total", Help: "Records taken in: events, and those skipped or unreadable.",
		}, []string{"source", "outcome"}),
		failures: metrics.NewCounterVec(prometheus.CounterOpts{
			Name: "resetguard_ingest_failures_total", Help: "Times a source could not be read or its events could not be stored.",
		}, []string{"source"}),
	}
	for _, source := range []string{byHook, byTopic, byPoll} {
		in.records.WithLabelValues(source, "event")
		in.failures.WithLabelValues(source)
	}
	return in, nil
}

// Run reads the topics and polls until ctx ends.
func (in *Role) Run(ctx context.Context) error {
	group, ctx := errgroup.WithContext(ctx)
	if len(in.settings.Topics) > 0 {
		group.Go(func() error { return in.readTopics(ctx) })
	}
	if in.settings.OktaURL != "" {
		group.Go(func() error { return in.pollOkta(ctx) })
	}
	<-ctx.Done()
	return group.Wait()
}

// Ready is always nil: a webhook that cannot be stored is answered 503 by itself.
func (in *Role) Ready() error { return nil }

// Close closes the connection to Kafka.
func (in *Role) Close() error {
	in.producer.close()
	return nil
}

// haul is what some records held.
type haul struct {
	decoder *ingest.Decoder
	events  []schemas.Event
	letters []*schemas.DeadLetter
	skipped int
}

func (in *Role) newHaul(format string) (*haul, error) {
	options := in.Decoder
	if format != "" {
		options.Format = format
	}
	decoder, err := ingest.NewDecoder(options)
	return &haul{decoder: decoder}, err
}

func (h *haul) add(record *kgo.Record) {
	var notes []ingest.Note
	h.events, notes = h.decoder.DecodeAt(record.Value, record.Timestamp, h.events)
	h.note(record, notes)
}

func (h *haul) note(record *kgo.Record, notes []ingest.Note) {
	if letter := deadletter.For(record, notes, time.Now()); letter != nil {
		h.letters = append(h.letters, letter)
	}
	for _, note := range notes {
		if note.Kind == ingest.Skipped {
			h.skipped++
		}
	}
}

// store returns once Kafka has the haul's events and dead letters.
func (in *Role) store(ctx context.Context, source string, h *haul) error {
	slices.SortStableFunc(h.events, func(a, b schemas.Event) int { return a.Time.Compare(b.Time) })
	err := in.producer.do(func(client *kgo.Client) error { return in.Cluster.PublishEvents(ctx, client, h.events) })
	if len(h.letters) > 0 && err == nil {
		err = in.producer.do(func(client *kgo.Client) error {
			records := make([]*kgo.Record, len(h.letters))
			for i, letter := range h.letters {
				value, err := json.Marshal(letter)
				if err != nil {
					return err
				}
				records[i] = &kgo.Record{Topic: in.Cluster.Name(schemas.TopicDeadLetter), Value: value}
			}
			return kafka.Produce(ctx, client, records...)
		})
	}
	if err != nil {
		in.failures.WithLabelValues(source).Inc()
		return err
	}
	for outcome, n := range map[string]int{"event": len(h.events), "skipped": h.skipped, "unreadable": len(h.letters)} {
		in.records.WithLabelValues(source, outcome).Add(float64(n))
	}
	return nil
}
