package simulate

import (
	"context"
	"encoding/json"
	"fmt"
	"iter"
	"slices"
	"time"

	"github.com/twmb/franz-go/pkg/kgo"

	"github.com/resetguard/resetguard/internal/backtest/labels"
	"github.com/resetguard/resetguard/internal/infra/kafka"
	"github.com/resetguard/resetguard/internal/infra/sleep"
	"github.com/resetguard/resetguard/internal/recovery/gateclient"
	"github.com/resetguard/resetguard/schemas"
)

// maxBatch keeps a batch of events under the gate's limit on a body.
const maxBatch = 1000

// batches yields the events that are due, as they become due.
func (t *Traffic) batches(ctx context.Context) iter.Seq[[]Event] {
	return func(yield func([]Event) bool) {
		var due []Event
		for e := range t.Events() {
			if wait := time.Until(e.Time); wait > 0 || len(due) == maxBatch {
				if len(due) > 0 && !yield(due) || !sleep.For(ctx, time.Until(e.Time)) {
					return
				}
				due = nil
			}
			due = append(due, e)
		}
		if len(due) > 0 {
			yield(due)
		}
	}
}

// ToTopic writes each event to the events topic when its time comes.
func (t *Traffic) ToTopic(ctx context.Context, cluster *kafka.Cluster) error {
	client, err := cluster.Client()
	if err != nil {
		return err
	}
	defer client.Close()
	for events := range t.batches(ctx) {
		records := make([]*kgo.Record, len(events))
		for i, e := range events {
			value, err := json.Marshal(e)
			if err != nil {
				return err
			}
			records[i] = &kgo.Record{Topic: cluster.Name(schemas.TopicEvents), Key: []byte(e.Account + e.Identifier), Value: value}
		}
		if err := kafka.Produce(ctx, client, records...); err != nil {
			return err
		}
	}
	return ctx.Err()
}

// Drill is how a gate dealt with the attacks and with everyone else.
type Drill struct{ Attacker, Honest Fate }

// Fate counts requests, those that got a token, and those whose token was then revoked.
type Fate struct{ Requests, Tokens, Revoked int }

func (f Fate) String() string {
	return fmt.Sprintf("%d requests, %d got a token, %d of those revoked", f.Requests, f.Tokens, f.Revoked)
}

// ToGate asks a live gate for each reset when its time comes. The gate makes
// its own tokens, so those of the simulation are left out.
func (t *Traffic) ToGate(ctx context.Context, gate *gateclient.Client, settle time.Duration) (Drill, error) {
	var drill Drill
	attackers := map[float64]bool{}
	for _, episode := range t.Labels.Episodes {
		for _, r := range episode.Requests {
			attackers[r.Time] = true
		}
	}
	tokens := map[string]*Fate{}
	for events := range t.batches(ctx) {
		if err := sendLogins(ctx, gate, events); err != nil {
			return drill, err
		}
		for _, e := range events {
			if e.Type != schemas.ResetRequested {
				continue
			}
			answer, err := gate.Request(ctx, e.request(), "")
			if err != nil {
				return drill, err
			}
			fate := &drill.Honest
			if attackers[labels.Seconds(e.Time)] {
				fate = &drill.Attacker
			}
			if fate.Requests++; answer.Token != "" {
				fate.Tokens, tokens[answer.Token] = fate.Tokens+1, fate
			}
		}
	}
	sleep.For(ctx, settle)
	for token, fate := range tokens {
		standing, err := gate.Inspect(ctx, gateclient.Question{Token: token})
		if err != nil {
			return drill, err
		} else if standing.State == "revoked" {
			fate.Revoked++
		}
	}
	return drill, ctx.Err()
}

func sendLogins(ctx context.Context, gate *gateclient.Client, events []Event) error {
	logins := slices.DeleteFunc(slices.Clone(events), func(e Event) bool { return e.Type != schemas.LoginSucceeded })
	if len(logins) == 0 {
		return nil
	}
	return gate.SendEvents(ctx, logins)
}

func (e Event) request() gateclient.Request {
	r := gateclient.Request{Account: e.Account, Identifier: e.Identifier, Holdings: gateclient.Holdings{Factors: []string{"totp"}}}
	r.Visitor = gateclient.Visitor{IP: e.IP, Device: e.Device, UserAgent: e.UserAgent, Geo: *e.Geo, Links: e.Links}
	if e.Account != "" {
		r.Email = e.Account + "@" + e.EmailDomain
	}
	return r
}
