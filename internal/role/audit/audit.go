// Package audit is the audit role. It copies events, findings, commands and
// activity from Kafka into the log of package auditlog, notes what happens to
// keys, and publishes the log's checkpoints.
//
// How far each topic has been read is committed with the entries, so a crash
// neither loses nor repeats one.
package audit

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"log/slog"
	"sync/atomic"
	"time"

	"github.com/go-jose/go-jose/v4"
	"github.com/prometheus/client_golang/prometheus"
	"golang.org/x/sync/errgroup"

	"github.com/resetguard/resetguard/ingest"
	"github.com/resetguard/resetguard/internal/infra/config"
	"github.com/resetguard/resetguard/internal/infra/kafka"
	"github.com/resetguard/resetguard/internal/infra/keys"
	"github.com/resetguard/resetguard/internal/infra/sleep"
	"github.com/resetguard/resetguard/internal/operations/auditlog"
	"github.com/resetguard/resetguard/schemas"
)

const (
	day = 24 * time.Hour
	// maxPending is how many bytes of entries are committed without waiting for the interval.
	maxPending = 8 << 20
	// chores is how often retention is applied, and the cursor saved if only that has moved.
	chores = time.Minute
	// farewell bounds each step of shutting down.
	farewell = 3 * time.Second
)

// Settings configures the role.
type Settings struct {
	Retention    time.Duration `setting:"audit-retention" help:"How long audit entries are kept, 24h or more; 0 keeps them for ever"`
	Logins       bool          `setting:"audit-logins" help:"Also log ordinary logins, which are most of the traffic"`
	CommitEvery  time.Duration `setting:"audit-commit-interval" help:"Longest wait before new audit entries are written, signed and searchable. Each commit costs one signature"`
	PublishEvery time.Duration `setting:"audit-publish-interval" help:"Least time between checkpoints published to Kafka. A rollback shows only if it removes a published one"`
}

// DefaultSettings returns the defaults.
func DefaultSettings() Settings {
	return Settings{Retention: 400 * day, CommitEvery: 500 * time.Millisecond, PublishEvery: 10 * time.Second}
}

// Check reports a wrong setting.
func (s Settings) Check() error {
	switch {
	case s.Retention != 0 && s.Retention < day:
		return config.Invalidf("audit-retention", "%s is less than 24h; 0 keeps entries for ever", s.Retention)
	case s.CommitEvery < 10*time.Millisecond || s.CommitEvery > time.Minute:
		return config.Invalidf("audit-commit-interval", "%s is not between 10ms and 1m", s.CommitEvery)
	case s.PublishEvery < 10*time.Millisecond || s.PublishEvery > day:
		return config.Invalidf("audit-publish-interval", "%s is not between 10ms and 24h", s.PublishEvery)
	}
	return nil
}

// Deps is what the role shares with others.
type Deps struct {
	DataDir string
	Cluster *kafka.Cluster
	Keys    *keys.Ring
	Decoder ingest.Options
	Metrics prometheus.Registerer
	Log     *slog.Logger
}

// Audit is the role.
type Audit struct {
	deps     Deps
	settings Settings
	decoder  *ingest.Decoder
	metrics  *metrics
	now      func() time.Time
	// latest is the last checkpoint, for publishing.
	latest atomic.Pointer[checkpoint]

	// The rest belongs to [Audit.write].
	log    *auditlog.Writer
	cursor cursor
	// moved says that the cursor differs from the committed one.
	moved bool
}

// cursor is what the role must remember together with the entries.
type cursor struct {
	Topics map[string]kafka.Position `json:"topics"`
	// Keys has the state last logged of each key in the ring.
	Keys map[string]keys.State `json:"keys"`
	// Policies has the policy in force for each set of roles.
	Policies map[string]policy `json:"policies"`
}

// New opens the log. It does not wait for Kafka.
func New(s Settings, d Deps) (*Audit, error) { return open(s, d, time.Now) }

func open(s Settings, d Deps, now func() time.Time) (*Audit, error) {
	if err := s.Check(); err != nil {
		return nil, err
	}
	decoder, err := ingest.NewDecoder(d.Decoder)
	if err != nil {
		return nil, err
	}
	a := &Audit{deps: d, settings: s, decoder: decoder, metrics: newMetrics(d.Metrics), now: now}
	// Revoked keys count here, or revoking the audit key while the role is
	// stopped would end the log.
	var ours jose.JSONWebKeySet
	for _, k := range d.Keys.Keys() {
		if k.Purpose == keys.Audit {
			ours.Keys = append(ours.Keys, jose.JSONWebKey{Key: k.Public, KeyID: k.ID})
		}
	}
	ctx, cancel := context.WithTimeout(context.Background(), 10*time.Second)
	defer cancel()
	if a.log, err = auditlog.Open(ctx, auditlog.Dir(d.DataDir), auditlog.Options{Sign: a.sign, Trusted: ours, Now: now}); err != nil {
		return nil, err
	}
	a.cursor = cursor{map[string]kafka.Position{}, map[string]keys.State{}, map[string]policy{}}
	if saved := a.log.Cursor(); len(saved) > 0 {
		if err := json.Unmarshal(saved, &a.cursor); err != nil {
			return nil, errors.Join(fmt.Errorf("read the audit log's cursor: %w", err), a.log.Close())
		}
	}
	a.committed()
	return a, nil
}

// sign outwaits a key back end that is away. Records wait in Kafka meanwhile.
func (a *Audit) sign(ctx context.Context, mediaType string, payload []byte) (string, error) {
	for attempt := 0; ; attempt++ {
		signer, err := a.deps.Keys.Signer(keys.Audit)
		if err == nil {
			var jws string
			if jws, err = signer.SignJWS(ctx, mediaType, payload); err == nil {
				return jws, nil
			}
		}
		a.metrics.failures.WithLabelValues("sign").Inc()
		if attempt%60 == 0 {
			a.deps.Log.Error("the audit log waits for its signing key", "error", err)
		}
		if !sleep.For(ctx, time.Second) {
			return "", err
		}
	}
}

// Run writes the log until ctx ends.
func (a *Audit) Run(ctx context.Context) error {
	producer, err := a.deps.Cluster.Client()
	if err != nil {
		return err
	}
	defer producer.Close()
	p := &publisher{Audit: a, producer: producer}
	group, running := errgroup.WithContext(ctx)
	batches := make(chan batch)
	for topic, read := range map[string]reader{
		schemas.TopicEvents: a.readEvents, schemas.TopicFindings: readFinding, schemas.TopicCommands: a.readCommand, kafka.TopicActivity: a.readActivity,
	} {
		from := a.cursor.Topics[topic]
		group.Go(func() error { return a.follow(running, topic, from, read, batches) })
	}
	group.Go(func() error { return a.write(running, batches) })
	group.Go(func() error { return p.run(running) })
	err = group.Wait()
	last, cancel := context.WithTimeout(context.WithoutCancel(ctx), time.Second)
	defer cancel()
	p.publish(last)
	return err
}

// write is the only goroutine that touches the log.
func (a *Audit) write(ctx context.Context, batches <-chan batch) error {
	// A commit that has begun is given time to end, since the writer cannot
	// take up one that was interrupted.
	work, cancel := context.WithCancel(context.WithoutCancel(ctx))
	defer cancel()
	defer context.AfterFunc(ctx, func() { time.AfterFunc(farewell, cancel) })()
	tick := time.NewTicker(a.settings.CommitEvery)
	defer tick.Stop()
	var tidied time.Time
	err := a.noteKeys()
	for err == nil {
		select {
		case <-ctx.Done():
			if err := errors.Join(a.noteKeys(), a.commit(work)); err != nil {
				return err
			}
			defer a.committed()
			return a.log.Finish(work)
		case b := <-batches:
			if a.now().Sub(tidied) >= chores { // first, so that a segment spans no more than its day
				tidied, err = a.now(), a.tidy(work)
			}
			if err = errors.Join(err, a.take(b)); err == nil && a.log.Pending() >= maxPending {
				err = a.commit(work)
			}
		case <-tick.C:
			if a.now().Sub(tidied) >= chores {
				tidied, err = a.now(), a.tidy(work)
			}
			if err = errors.Join(err, a.noteKeys()); err == nil && a.log.Pending() > 0 {
				err = a.commit(work)
			}
		}
	}
	return err
}

func (a *Audit) take(b batch) error {
	for _, e := range b.entries {
		if e.Activity != nil && isPolicy(e.Activity) {
			if err := a.notePolicy(e); err != nil {
				return err
			}
		} else if err := a.append(e); err != nil {
			return err
		}
	}
	a.cursor.Topics[b.topic], a.moved = b.position, true
	return nil
}

func (a *Audit) append(e *auditlog.Entry) error {
	added, err := a.log.Append(e)
	if errors.Is(err, auditlog.ErrUnfit) {
		*e = auditlog.Entry{Kind: auditlog.KindNotice, Time: a.now().UTC(), Source: e.Source, Note: fmt.Sprintf("a record of kind %s: %.200s", e.Kind, err)}
		added, err = a.log.Append(e)
	}
	if added {
		a.metrics.entries.WithLabelValues(e.Kind).Inc()
	} else if err == nil {
		a.metrics.skipped.WithLabelValues("repeat").Inc()
	}
	return err
}

func (a *Audit) commit(ctx context.Context) error {
	if !a.moved && a.log.Pending() == 0 {
		return nil
	}
	saved, err := json.Marshal(a.cursor)
	if err == nil {
		err = a.log.Commit(ctx, saved)
	}
	a.moved = false
	a.committed()
	return err
}

func (a *Audit) committed() {
	c, signed := a.log.Checkpoint()
	a.latest.Store(&checkpoint{c, signed})
	a.metrics.size.Set(float64(c.Size))
}

// Ready is always nil. Records wait in Kafka while the role is behind, which is
// no reason to take a gate in the same process out of service.
func (a *Audit) Ready() error { return nil }

// Close releases the log.
func (a *Audit) Close() error { return a.log.Close() }
