package outcome

import (
	"context"
	"crypto/sha256"
	"fmt"
	"log/slog"
	"os"
	"path/filepath"
	"time"

	"github.com/twmb/franz-go/pkg/kgo"

	"github.com/resetguard/resetguard/internal/infra/kafka"
	"github.com/resetguard/resetguard/internal/infra/keys"
	"github.com/resetguard/resetguard/internal/infra/sleep"
)

const (
	// KeepUnsent is how long an outbox holds a result that cannot be signed or sent.
	KeepUnsent = 72 * time.Hour

	announceEvery = time.Hour
	// gather lets a flood of results share their signatures.
	gather, retryEvery = 100 * time.Millisecond, 2 * time.Second
	sentAtOnce         = 10 * perRecord
)

// Outbox holds results on disk, from when they are true until Kafka has them.
type Outbox interface {
	// Unsent returns about limit results, and the function that removes them.
	Unsent(limit int) (results []Result, sent func() error, err error)
	// Filled gets a value when there are more.
	Filled() <-chan struct{}
}

// Reporter announces a carrier, and publishes its outbox at least once.
type Reporter struct {
	// Announcement lacks only its time.
	Announcement Report
	// Outbox may be nil.
	Outbox  Outbox
	Cluster *kafka.Cluster
	Keys    *keys.Ring
	Log     *slog.Logger
	Now     func() time.Time
}

// Name tells a gate or portal from its replicas, and outlasts a restart.
func Name(dataDir string) string {
	host, _ := os.Hostname() // the rest will do
	dir, _ := filepath.Abs(dataDir)
	return fmt.Sprintf("%.64s-%.2x", host, sha256.Sum256([]byte(dir)))
}

// Run works until ctx ends. It outlasts the want of Kafka and of a key, and says so once.
func (r Reporter) Run(ctx context.Context) {
	client, err := r.Cluster.Client()
	if err != nil {
		r.Log.Error("cannot report what becomes of commands", "error", err)
		return
	}
	defer client.Close()
	var filled <-chan struct{}
	if r.Outbox != nil {
		filled = r.Outbox.Filled()
	}
	var announced time.Time
	for failing := false; ctx.Err() == nil; failing = err != nil {
		if err = nil; time.Since(announced) >= announceEvery {
			if err = r.publish(ctx, client, r.Announcement); err == nil {
				announced = time.Now()
			}
		}
		if err == nil {
			err = r.drain(ctx, client)
		}
		if err != nil {
			if !failing && ctx.Err() == nil {
				r.Log.Warn("cannot report what becomes of commands, which are still carried out", "error", err)
			}
			sleep.For(ctx, retryEvery)
			continue
		}
		select {
		case <-filled:
			sleep.For(ctx, gather)
		case <-time.After(announceEvery - time.Since(announced)):
		case <-ctx.Done():
		}
	}
}

func (r Reporter) drain(ctx context.Context, client *kgo.Client) error {
	for r.Outbox != nil {
		results, sent, err := r.Outbox.Unsent(sentAtOnce)
		if err != nil || len(results) == 0 {
			return err
		}
		if err := r.publish(ctx, client, Report{Role: r.Announcement.Role, Carrier: r.Announcement.Carrier, Results: results}); err != nil {
			return err
		}
		if err := sent(); err != nil || len(results) < sentAtOnce {
			return err
		}
	}
	return nil
}

// publish waits for as long as Kafka is away, since another attempt would only queue behind this one.
func (r Reporter) publish(ctx context.Context, client *kgo.Client, report Report) error {
	report.Time = r.Now().UTC()
	records, err := report.Records(ctx, r.Cluster, r.Keys)
	if err != nil {
		return err
	}
	// A record in flight ignores its context, but not the client's closing.
	defer context.AfterFunc(ctx, client.Close)()
	return client.ProduceSync(ctx, records...).FirstErr()
}
