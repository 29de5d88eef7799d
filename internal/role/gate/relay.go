package gate

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/twmb/franz-go/pkg/kgo"

	"github.com/resetguard/resetguard/internal/infra/kafka"
	"github.com/resetguard/resetguard/internal/infra/sleep"
	"github.com/resetguard/resetguard/internal/role/gate/ledger"
	"github.com/resetguard/resetguard/schemas"
)

const (
	// relayGap is the least time between two small sends. It lets a busy gate
	// send large batches, and does not delay the first event after a lull.
	relayGap   = 50 * time.Millisecond
	smallBatch = 2000
	// relayPoll finds what another replica left in a shared outbox.
	relayPoll = 500 * time.Millisecond
	sendLimit = time.Minute

	// originHeader marks the events that a gate published, and so has acted on.
	originHeader = "resetguard-origin"
)

var fromGate = []kgo.RecordHeader{{Key: originHeader, Value: []byte("gate")}}

// publisher sends events. After any failure it starts over with a new client,
// since one that has known a topic refuses another of the same name.
type publisher struct {
	cluster *kafka.Cluster
	client  *kgo.Client
}

func (p *publisher) send(ctx context.Context, events []ledger.Event) (err error) {
	if p.client == nil {
		if p.client, err = p.cluster.Client(); err != nil {
			return err
		}
	}
	topic := p.cluster.Name(schemas.TopicEvents)
	records, pointers := make([]kgo.Record, len(events)), make([]*kgo.Record, len(events))
	for i, e := range events {
		records[i] = kgo.Record{Topic: topic, Key: e.Key, Value: e.Value, Headers: fromGate}
		pointers[i] = &records[i]
	}
	// A record in flight ignores its context, but not the client's closing.
	bounded, cancel := context.WithTimeout(ctx, sendLimit)
	defer cancel()
	spare := context.AfterFunc(bounded, p.client.Close)
	err = p.client.ProduceSync(ctx, pointers...).FirstErr()
	if !spare() {
		p.client = nil
		return fmt.Errorf("wait for Kafka to take events into %s: %w", topic, bounded.Err())
	} else if err != nil {
		p.close()
	}
	return err
}

func (p *publisher) close() {
	if p.client != nil {
		p.client.Close()
		p.client = nil
	}
}

// relay moves the outbox to Kafka. An event may be sent twice, with one id.
func (g *Gate) relay(ctx context.Context) {
	p := &publisher{cluster: g.deps.Cluster}
	defer p.close()
	send := func(events []ledger.Event) error { return p.send(ctx, events) }
	poll := time.NewTicker(relayPoll)
	defer poll.Stop()
	for failing := false; ctx.Err() == nil; {
		sent, err := g.ledger.Drain(ctx, send)
		g.metrics.published.Add(float64(sent))
		if errors.Is(err, ledger.ErrDamaged) {
			g.noteDamage(damagedOutbox)
		}
		if err != nil && !failing && ctx.Err() == nil {
			g.deps.Log.Error("cannot publish events; trying again", "error", err)
		}
		switch failing = err != nil; {
		case failing:
			sleep.For(ctx, relayPoll)
		case sent == 0:
			select {
			case <-g.ledger.Posted():
			case <-poll.C:
			case <-ctx.Done():
			}
		case sent < smallBatch:
			sleep.For(ctx, relayGap)
		}
	}
}
