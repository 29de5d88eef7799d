package delivery

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"log/slog"
	"sync"
	"time"

	"github.com/dgraph-io/badger/v4"
	"github.com/twmb/franz-go/pkg/kgo"

	"github.com/resetguard/resetguard/internal/infra/format"
	"github.com/resetguard/resetguard/internal/infra/kafka"
	"github.com/resetguard/resetguard/internal/infra/store"
	"github.com/resetguard/resetguard/internal/records/activity"
)

const (
	positionKey   = "position"
	outcomePrefix = "outcome/"
	sincePrefix   = "since/"
	notePrefix    = "note/"
	// remember outlasts the records that jobs are made from.
	remember      = 2 * kafka.CommandRetention
	commitTimeout = 30 * time.Second
	// maxOutcomeBytes leaves room in the largest batch that the brokers take.
	maxOutcomeBytes = 900_000
)

// Journal publishes outcomes and looks them up. Its files are only an index,
// and are rebuilt from the activity topic if they are lost.
type Journal struct {
	cluster *kafka.Cluster
	dir     string
	db      *store.DB

	mu     sync.Mutex
	client *kgo.Client // nil unless claimed
	// unsure holds the outcomes whose transactions failed: at most one of each
	// lane, since lanes stop until the next claim has settled them.
	unsure []entry
}

// entry is one transaction: outcomes, and the signed reports of them, which do no harm if repeated.
type entry struct {
	outcomes []activity.Activity
	reports  []*kgo.Record
}

// OpenJournal opens the index in dir. It does not connect.
func OpenJournal(dir string, cluster *kafka.Cluster, log *slog.Logger) (*Journal, error) {
	db, err := store.Open(store.Options{Dir: dir, Format: format.Journal, Log: log})
	if err != nil {
		return nil, err
	}
	return &Journal{cluster: cluster, dir: dir, db: db}, nil
}

// Close closes the index.
func (j *Journal) Close() error { return j.db.Close() }

// Claim makes this journal the only one that can publish, until ctx ends or
// another is claimed, and then reads what the earlier ones published. What this
// journal failed to publish is published now, so that no call is repeated for it.
func (j *Journal) Claim(ctx context.Context) error {
	client, err := j.cluster.Client(kgo.TransactionalID(j.cluster.Name("responder")), kgo.TransactionTimeout(commitTimeout))
	if err != nil {
		return err
	}
	context.AfterFunc(ctx, client.Close)
	if _, _, err := client.ProducerID(ctx); err != nil {
		return fmt.Errorf("fence earlier responders: %w", err)
	}
	j.mu.Lock()
	j.client = client
	j.mu.Unlock()

	var from kafka.Position
	if saved, err := j.db.Get([]byte(positionKey)); err != nil {
		return err
	} else if saved != nil && json.Unmarshal(saved, &from) != nil {
		from = kafka.Position{}
	}
	if err := errors.Join(j.cluster.Follow(ctx, j.cluster.Name(kafka.TopicActivity), from, j.catchUp), ctx.Err()); err != nil {
		return err
	}
	return j.settle(ctx)
}

// settle publishes the unsure outcomes that the activity topic turned out to lack. No lane is running.
func (j *Journal) settle(ctx context.Context) error {
	for ; len(j.unsure) > 0; j.unsure = j.unsure[1:] {
		var lacking []activity.Activity
		for _, a := range j.unsure[0].outcomes {
			if outcome, err := j.Outcome(a.ID); err != nil {
				return err
			} else if outcome == "" {
				lacking = append(lacking, a)
			}
		}
		if err := j.commit(ctx, lacking, j.unsure[0].reports); err != nil {
			return err
		}
	}
	return nil
}

func (j *Journal) catchUp(b kafka.Batch) error {
	var outcomes []activity.Activity
	for _, record := range b.Records {
		var a activity.Activity
		if json.Unmarshal(record.Value, &a) == nil && a.Kind == activity.Delivery && len(a.ID)+len(a.Actor)+len(a.Outcome) < 1000 {
			outcomes = append(outcomes, a)
		}
	}
	position, err := json.Marshal(b.Position)
	if err := errors.Join(err, j.index(outcomes)); err != nil {
		return err
	}
	if err := j.set(positionKey, position); err != nil || !b.CaughtUp {
		return err
	}
	return kafka.ErrStop
}

func (j *Journal) index(outcomes []activity.Activity) error {
	if err := store.CheckRoom(j.dir); err != nil {
		return err
	}
	for _, a := range outcomes {
		since, err := j.since(a.Actor)
		if err == nil && since.IsZero() {
			err = j.set(sincePrefix+a.Actor, []byte(a.Time.Format(time.RFC3339Nano)))
		}
		if err := errors.Join(err, j.set(outcomePrefix+a.ID, []byte(a.Outcome))); err != nil {
			return err
		}
	}
	return nil
}

func (j *Journal) set(key string, value []byte) error {
	return j.db.Update(func(tx *badger.Txn) error {
		return tx.SetEntry(badger.NewEntry([]byte(key), value).WithTTL(remember))
	})
}

// since is when a target's first known outcome was recorded, or zero.
func (j *Journal) since(target string) (time.Time, error) {
	value, err := j.db.Get([]byte(sincePrefix + target))
	at, _ := time.Parse(time.RFC3339Nano, string(value))
	return at, err
}

// Outcome returns a job's outcome, or "" if it has none.
func (j *Journal) Outcome(id string) (string, error) {
	value, err := j.db.Get([]byte(outcomePrefix + id))
	return string(value), err
}

// Note keeps a fact on this disk only, so it must be one that reading the topics gives again.
func (j *Journal) Note(fact ...string) error { return j.set(notePrefix+ID(fact...), []byte{1}) }

// Noted reports whether [Journal.Note] was given the fact.
func (j *Journal) Noted(fact ...string) (bool, error) {
	value, err := j.db.Get([]byte(notePrefix + ID(fact...)))
	return value != nil, err
}

func (j *Journal) record(ctx context.Context, e entry) error {
	err := j.commit(ctx, e.outcomes, e.reports)
	if err != nil {
		j.mu.Lock()
		defer j.mu.Unlock()
		j.unsure = append(j.unsure, e)
	}
	return err
}

func (j *Journal) commit(ctx context.Context, outcomes []activity.Activity, reports []*kgo.Record) error {
	records := make([]*kgo.Record, len(outcomes))
	for i, a := range outcomes {
		var err error
		// An outcome that Kafka can never take would have its call repeated for ever.
		if records[i], err = a.Record(j.cluster); err != nil || len(records[i].Value) > maxOutcomeBytes {
			a.Action, a.Command, a.Finding = fmt.Sprintf("%.200s", a.Action), fmt.Sprintf("%.200s", a.Command), fmt.Sprintf("%.200s", a.Finding)
			a.Accounts, a.Detail = nil, map[string]any{"reason": "the details are too large to record"}
			records[i], err = a.Record(j.cluster)
		}
		if err != nil {
			return err
		}
	}
	for _, r := range reports { // a client keeps its own notes in a record
		records = append(records, &kgo.Record{Topic: r.Topic, Key: r.Key, Value: r.Value, Headers: r.Headers})
	}
	if err := j.Publish(ctx, records); err != nil {
		return err
	}
	return j.index(outcomes)
}

// Publish writes all the records or none. After an error it is unknown which,
// and the journal must be claimed again.
func (j *Journal) Publish(ctx context.Context, records []*kgo.Record) error {
	j.mu.Lock()
	defer j.mu.Unlock()
	if j.client == nil {
		return errors.New("the journal is not claimed")
	}
	ctx, cancel := context.WithTimeout(ctx, commitTimeout)
	defer cancel()
	err := j.client.BeginTransaction()
	if err == nil {
		err = kafka.Produce(ctx, j.client, records...)
	}
	if err == nil {
		err = j.client.EndTransaction(ctx, kgo.TryCommit)
	}
	if err != nil {
		j.client = nil
		return fmt.Errorf("commit a transaction: %w", err)
	}
	return nil
}
