package detector

import (
	"context"
	"encoding/json"
	"strings"
	"time"

	"github.com/twmb/franz-go/pkg/kgo"

	"github.com/resetguard/resetguard/internal/records/command"
	"github.com/resetguard/resetguard/internal/records/wire"
	"github.com/resetguard/resetguard/schemas"
)

// A gate's canary crosses the stages as a command entry, in a round of its own
// that every shard takes part in. It reaches no engine, journal or metric.
const (
	// canaryLasts is also the age past which one is dropped, so that a backlog costs no signatures.
	canaryLasts = 5 * time.Minute
	// Whoever can write events could otherwise keep the signer busy.
	maxCanariesPerSecond = 50
	canaryStart          = `{"id":"canary-`
)

// canaries counts those that were routed in one second.
type canaries struct{ second, count int64 }

func (r *router) routeCanary(record *kgo.Record, now time.Time, tx *txn) {
	var e struct{ ID string }
	if string(record.Key) != schemas.CanaryMark || len(record.Value) > 256 || now.Sub(record.Timestamp) > canaryLasts ||
		json.Unmarshal(record.Value, &e) != nil || !strings.HasPrefix(e.ID, "canary-") {
		return
	}
	if r.canaries.second != now.Unix() {
		r.canaries = canaries{second: now.Unix()}
	}
	if r.canaries.count++; r.canaries.count > maxCanariesPerSecond {
		return
	}
	text, _ := json.Marshal(schemas.Command{ID: e.ID, Type: schemas.Canary}) // it has nothing that could fail
	r.endRound(tx)
	for shard := range uint64(len(r.bodies)) {
		r.add(shard, wire.AppendString(appendTag(nil, entryCommand, r.place), string(text)))
	}
	r.endRound(tx)
}

// canaryIn returns the canary that a round holds, or nil.
func canaryIn(frames []*frame) *schemas.Command {
	if !frames[0].More() {
		return nil
	}
	r := wire.NewReader(frames[0].Rest())
	if kind, _ := readTag(r); kind != entryCommand {
		return nil
	}
	var c schemas.Command
	if text := r.Text(); !strings.HasPrefix(text, canaryStart) || json.Unmarshal([]byte(text), &c) != nil || c.Type != schemas.Canary {
		return nil
	}
	return &c
}

// returnCanary publishes one that every shard has passed on. A signer that fails loses it, and holds up nothing.
func (c *correlator) returnCanary(ctx context.Context, canary *schemas.Command, frames []*frame, tx *txn) {
	if len(frames) < len(frames[0].last) {
		return
	}
	ctx, cancel := context.WithTimeout(ctx, time.Second)
	defer cancel()
	now := time.Now().UTC()
	canary.Time, canary.ExpiresAt, canary.Finding, canary.Reason = now, now.Add(canaryLasts), string(schemas.Canary), command.CanaryReason(c.task.Keys)
	canary.Shadow = c.task.Shadow
	if record, err := command.Record(ctx, c.task.Cluster, c.task.Keys, canary); err == nil {
		record.Headers = append(record.Headers, kgo.RecordHeader{Key: schemas.CanaryMark})
		record.Partition, tx.outputs = byKey, append(tx.outputs, record)
	}
}
