package outcome

import (
	"bytes"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/twmb/franz-go/pkg/kgo"

	"github.com/resetguard/resetguard/internal/infra/kafka"
	"github.com/resetguard/resetguard/internal/infra/keys"
	"github.com/resetguard/resetguard/internal/infra/sleep"
	"github.com/resetguard/resetguard/internal/records/activity"
)

// Follow takes the reports of the activity topic until ctx ends, but for results
// published before since. It outlasts every failure, and starts again when a
// carrier's key is added or revoked, since other reports then count.
func (b *Book) Follow(ctx context.Context, cluster *kafka.Cluster, ring *keys.Ring, since time.Time) {
	topic := cluster.Name(kafka.TopicActivity)
	b.setBlind("reports have not been read to the end of " + topic)
	for ctx.Err() == nil {
		trusted, keyless := carrierKeys(ring)
		b.mu.Lock()
		b.forgetReports()
		b.keyless = keyless
		b.mu.Unlock()
		reading, stop := context.WithCancel(ctx)
		var watching sync.WaitGroup
		watching.Go(func() {
			for latest := trusted; latest == trusted && sleep.For(reading, time.Second); {
				latest, _ = carrierKeys(ring)
			}
			stop()
		})
		err := cluster.Follow(reading, topic, kafka.Position{}, func(batch kafka.Batch) error {
			for _, record := range batch.Records {
				b.read(ring, record, since)
			}
			if batch.CaughtUp {
				b.setBlind("")
			}
			return nil
		})
		stop()
		if watching.Wait(); ctx.Err() != nil {
			return
		} else if err == nil {
			b.setBlind("reports are being read again, since the keys have changed")
		} else {
			b.setBlind(fmt.Sprintf("reports cannot be read: %v", err))
			sleep.For(ctx, 5*time.Second)
		}
	}
}

func carrierKeys(ring *keys.Ring) (trusted string, keyless []keys.Purpose) {
	var ids []string
	for _, k := range ring.Keys() {
		if slices.Contains(keys.Carriers(), k.Purpose) && !k.Revoked {
			ids = append(ids, k.ID)
		}
	}
	return strings.Join(ids, " "), slices.DeleteFunc(keys.Carriers(), func(p keys.Purpose) bool { _, err := ring.Signer(p); return err == nil })
}

func (b *Book) read(ring *keys.Ring, record *kgo.Record, since time.Time) {
	has := func(prefix string) bool { return bytes.HasPrefix(record.Key, []byte(prefix)) }
	switch {
	case has(presencePrefix), has(resultsPrefix) && !record.Timestamp.Before(since):
		if report, _, err := Read(ring, record); err == nil { // the audit log keeps the others
			b.Take(report)
		}
	case has(activity.Policy):
		var a activity.Activity
		if json.Unmarshal(record.Value, &a) == nil {
			b.Started(a.Detail["roles"])
		}
	}
}

func (b *Book) setBlind(why string) {
	b.mu.Lock()
	defer b.mu.Unlock()
	b.blind = why
}

// Ready says why reports may be missing, or is nil.
func (b *Book) Ready() error {
	b.mu.Lock()
	defer b.mu.Unlock()
	if b.blind != "" {
		return errors.New(b.blind)
	}
	return nil
}

// Keyless names the roles that have no key to report with.
func (b *Book) Keyless() []keys.Purpose {
	b.mu.Lock()
	defer b.mu.Unlock()
	return b.keyless
}
