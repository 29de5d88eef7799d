// Package mail sends the portal's mail: from checked templates, through a
// durable queue, at a steady pace, and at least once.
package mail

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"maps"
	"sync"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/promauto"
	"golang.org/x/sync/errgroup"

	"github.com/resetguard/resetguard/internal/records/outcome"
	"github.com/resetguard/resetguard/internal/role/portal/vault"
	"github.com/resetguard/resetguard/internal/role/portal/words"
)

// MaxBatch is the most messages that one call may add.
const MaxBatch = 1000

const (
	idle = 500 * time.Millisecond
	// The server is tried often, since a reset mail is worth only minutes.
	firstOutageWait, longestOutageWait = 250 * time.Millisecond, 15 * time.Second
	firstRetry, longestRetry           = 5 * time.Second, 15 * time.Minute
	// A message that takes longer than patience is left to finish on its own
	// connection, and the next one goes on another, up to maxConnections.
	patience       = time.Second
	maxConnections = 8
)

// The lanes, in order of priority. A wave of notices must not delay a reset.
const (
	personal = "personal"
	bulk     = "bulk"
)

// ErrFull marks mail that there is no room for.
var ErrFull = errors.New("the mail queue is full")

// Message is one mail that waits.
type Message struct {
	// ID holds only letters and digits. Adding the same ID and Due again, while it waits, changes nothing.
	ID      string `json:"id"`
	Kind    Kind   `json:"kind"`
	Account string `json:"account"`
	To      string `json:"to"`
	Fields  Fields `json:"fields"`
	// Language is the reader's. A message without one is in the default language.
	Language string `json:"language,omitempty"`
	// Token is the reset token that the message is useless without.
	Token    string    `json:"token,omitempty"`
	Due      time.Time `json:"due"`
	Expires  time.Time `json:"expires"`
	Attempts int       `json:"attempts,omitempty"`
	// Command, if set, is told what becomes of the message.
	Command string `json:"command,omitempty"`
}

func (m *Message) lane() string {
	if m.Kind == Incident {
		return bulk
	}
	return personal
}

func prefixOf(lane string) string { return "mail/" + lane + "/" }

func (m *Message) key() string {
	return fmt.Sprintf("%s%020d/%s", prefixOf(m.lane()), m.Due.UnixNano(), m.ID)
}

// Deps is what a queue needs.
type Deps struct {
	Site  Site
	Vault *vault.Vault
	// Prepare is called just before each attempt. It may complete the message,
	// and says whether it is still wanted. After an error the message waits.
	Prepare func(context.Context, *Message) (wanted bool, err error)
	Metrics prometheus.Registerer
	Log     *slog.Logger
	Now     func() time.Time
}

// Queue is safe for concurrent use.
type Queue struct {
	deps     Deps
	courier  *courier
	room     int
	pace     time.Duration
	patience time.Duration
	wake     chan struct{}
	filled   chan struct{}
	outcomes *prometheus.CounterVec
	down     prometheus.Gauge

	mu      sync.Mutex
	waiting map[string]int
	// backlogs are by command.
	backlogs map[string]*backlog
	// slow holds the keys of the messages that were left to finish.
	slow map[string]bool
}

// Open takes up the mail that was waiting. It does not connect.
func Open(s Settings, d Deps) (*Queue, error) {
	courier, err := newCourier(s, d.Site)
	if err != nil {
		return nil, err
	}
	metrics := promauto.With(d.Metrics)
	q := &Queue{
		deps: d, courier: courier, room: s.Queue, pace: time.Duration(float64(time.Second) / s.Rate), wake: make(chan struct{}, 1), waiting: map[string]int{},
		patience: patience, slow: map[string]bool{}, filled: make(chan struct{}, 1), backlogs: map[string]*backlog{},
		outcomes: metrics.NewCounterVec(prometheus.CounterOpts{Name: "resetguard_portal_mail_total", Help: "Messages by what became of them."}, []string{"kind", "outcome"}),
		down:     metrics.NewGauge(prometheus.GaugeOpts{Name: "resetguard_portal_mail_server_down", Help: "1 if the last attempt to reach the mail server failed."}),
	}
	for _, lane := range []string{personal, bulk} {
		if err := vault.Each(d.Vault, prefixOf(lane), func(_ string, m *Message) error { q.count(m, 1); return nil }); err != nil {
			return nil, err
		}
		metrics.NewGaugeFunc(prometheus.GaugeOpts{Name: "resetguard_portal_mail_waiting", Help: "Messages in the queue.", ConstLabels: prometheus.Labels{"lane": lane}}, func() float64 {
			q.mu.Lock()
			defer q.mu.Unlock()
			return float64(q.waiting[lane])
		})
	}
	return q, nil
}

// Add stores messages of one kind and command in one commit with the caller's own records.
// There is always room for a verdict: each takes a signed command about a hold,
// and to wait for room would hold up the commands behind it. So there is for
// word of a new password, whose sender asks [Queue.Room] before it is set.
func (q *Queue) Add(messages []Message, with ...vault.Record) error {
	q.mu.Lock()
	defer q.mu.Unlock()
	lane, fresh := messages[0].lane(), map[string]bool{}
	for _, m := range messages {
		if known, err := vault.Get[Message](q.deps.Vault, m.key()); err != nil {
			return err
		} else if known == nil {
			with, fresh[m.key()] = append(with, vault.Record{Key: m.key(), Value: m}), true
		}
	}
	if kind := messages[0].Kind; kind != Approved && kind != Denied && kind != Changed && q.waiting[lane]+len(fresh) > q.room {
		q.outcomes.WithLabelValues(string(messages[0].Kind), "no_room").Inc()
		return ErrFull
	}
	if err := q.deps.Vault.Write(with...); err != nil {
		return err
	}
	q.count(&messages[0], len(fresh))
	select {
	case q.wake <- struct{}{}:
	default:
	}
	return nil
}

// Room returns ErrFull if there is none for personal mail.
func (q *Queue) Room() error {
	q.mu.Lock()
	defer q.mu.Unlock()
	if q.waiting[personal] >= q.room {
		return ErrFull
	}
	return nil
}

// Language returns the language that a message will be written in, which is its template's.
func (q *Queue) Language(m *Message) *words.Language { return q.courier.template(m).language }

// Forget drops the mail that waits for the accounts.
func (q *Queue) Forget(accounts map[string]bool) error {
	return vault.Each(q.deps.Vault, "mail/", func(_ string, m *Message) error {
		if !accounts[m.Account] {
			return nil
		}
		return q.settle(m, "unwanted", outcome.Result{Command: m.Command, State: outcome.Failed, Reason: "the account was forgotten", Waived: true, Account: m.Account})
	})
}

// settle takes a message out, and puts a deferred one back for later. The same commit stores its result.
func (q *Queue) settle(m *Message, ending string, result outcome.Result) error {
	q.mu.Lock()
	defer q.mu.Unlock()
	stored, err := vault.Get[Message](q.deps.Vault, m.key())
	if stored == nil {
		return err
	}
	records, left := []vault.Record{{Key: m.key()}}, 1
	if m.Command != "" && (ending != "deferred" || stored.Attempts == 0) {
		records = append(records, q.unsent(result))
		defer q.fill()
	}
	if ending == "deferred" {
		stored.Due = q.deps.Now().Add(min(firstRetry<<min(stored.Attempts, 10), longestRetry))
		stored.Attempts++
		records, left = append(records, vault.Record{Key: stored.key(), Value: stored}), 0
	}
	if err := q.deps.Vault.Write(records...); err != nil {
		return err
	}
	q.count(m, -left)
	q.outcomes.WithLabelValues(string(m.Kind), ending).Inc()
	return nil
}

// next returns the message to try now, if any. Half of the connections are kept
// for first attempts at personal mail, so that slow retries and notices cannot take them all.
func (q *Queue) next() (due *Message, err error) {
	q.mu.Lock()
	slow := maps.Clone(q.slow)
	q.mu.Unlock()
	scarce := len(slow) >= maxConnections/2
	for _, lane := range []string{personal, bulk} {
		if due != nil || err != nil || len(slow) >= maxConnections || scarce && lane == bulk {
			break
		}
		err = vault.Each(q.deps.Vault, prefixOf(lane), func(key string, m *Message) error {
			switch {
			case m.Due.After(q.deps.Now()):
			case slow[key] || scarce && m.Attempts > 0:
				return nil
			default:
				due = m
			}
			return vault.ErrStop
		})
	}
	return due, err
}

// Run sends mail until ctx ends. It fails only when the store does.
func (q *Queue) Run(ctx context.Context) error {
	group, ctx := errgroup.WithContext(ctx)
	group.Go(func() error { return q.dispatch(ctx, group) })
	return group.Wait()
}

func (q *Queue) dispatch(ctx context.Context, group *errgroup.Group) error {
	c := new(*q.courier)
	defer func() { c.hangUp() }()
	for outageWait := firstOutageWait; ctx.Err() == nil; {
		m, err := q.next()
		if err != nil {
			return err
		} else if m == nil {
			c.hangUp()
			pause(ctx, idle, q.wake)
			continue
		}
		started, carrier, done := time.Now(), c, make(chan delivery, 1)
		go func() { done <- q.deliver(ctx, carrier, m) }()
		select {
		case d := <-done:
			switch {
			case d.err != nil:
				return d.err
			case d.outcome == "":
				pause(ctx, outageWait, nil)
				outageWait = min(2*outageWait, longestOutageWait)
			case d.outcome == "sent":
				outageWait = firstOutageWait
			case d.cause == nil: // dropped unsent, which needs no pacing
				continue
			}
		case <-time.After(q.patience):
			c = new(*q.courier)
			q.markSlow(m, true)
			group.Go(func() error {
				defer q.markSlow(m, false)
				defer carrier.hangUp()
				return (<-done).err
			})
		}
		pause(ctx, q.pace-time.Since(started), nil)
	}
	return nil
}

func (q *Queue) markSlow(m *Message, slow bool) {
	q.mu.Lock()
	defer q.mu.Unlock()
	if q.slow[m.key()] = true; !slow {
		delete(q.slow, m.key())
	}
}

// delivery is what attempt returned, and the store's failure to record it.
type delivery struct {
	outcome    string
	cause, err error
}

func (q *Queue) deliver(ctx context.Context, c *courier, m *Message) delivery {
	outcome, cause := q.attempt(ctx, c, m)
	switch {
	case outcome == "sent":
		q.down.Set(0)
		if err := q.noteOutage(false); err != nil {
			return delivery{err: err}
		}
	case cause == nil:
	case ctx.Err() != nil: // stopping is no fault of the message, which keeps its place
		return delivery{}
	case outcome == "":
		q.down.Set(1)
		q.deps.Log.Warn("the mail server is not taking mail, which waits", "error", cause)
		return delivery{cause: cause, err: q.noteOutage(true)}
	default:
		if errors.Is(cause, errBrokenOff) {
			q.down.Set(1)
		}
		q.deps.Log.Warn("a message was not sent", "kind", m.Kind, "outcome", outcome, "error", cause)
	}
	// A crash here sends the message again.
	return delivery{outcome, cause, q.settle(m, outcome, resultOf(m, outcome, cause))}
}

// attempt returns what became of a message, or "" if the server is at fault.
func (q *Queue) attempt(ctx context.Context, c *courier, m *Message) (outcome string, cause error) {
	if !q.deps.Now().Before(m.Expires) {
		return "expired", nil
	}
	if wanted, err := q.deps.Prepare(ctx, m); err != nil {
		return "deferred", err
	} else if !wanted {
		return "unwanted", nil
	}
	switch err := c.send(ctx, m, q.deps.Now()); {
	case err == nil:
		return "sent", nil
	case errors.Is(err, errRefused):
		return "refused", err
	case errors.Is(err, errDeferred), errors.Is(err, errBrokenOff):
		return "deferred", err
	default:
		return "", err
	}
}

func pause(ctx context.Context, d time.Duration, wake <-chan struct{}) {
	select {
	case <-ctx.Done():
	case <-wake:
	case <-time.After(d):
	}
}
