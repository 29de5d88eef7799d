package responder

import (
	"context"
	"encoding/json"
	"errors"
	"time"

	"github.com/twmb/franz-go/pkg/kgo"
	"golang.org/x/sync/errgroup"

	"github.com/resetguard/resetguard/internal/infra/format"
	"github.com/resetguard/resetguard/internal/infra/kafka"
	"github.com/resetguard/resetguard/internal/role/responder/alert"
	"github.com/resetguard/resetguard/internal/role/responder/delivery"
	"github.com/resetguard/resetguard/schemas"
)

const (
	// checkpointHeader carries a [checkpoint] on each alert.
	checkpointHeader = "resetguard-checkpoint"
	// A finding older than stale starts no alert.
	stale      = 7 * 24 * time.Hour
	alertEvery = 200 * time.Millisecond
)

// checkpoint makes the alerts topic its own changelog: an alert and the fact
// that it was published are one record.
type checkpoint struct {
	Format int         `json:"format"`
	State  alert.State `json:"state"`
	// Seen covers only findings whose alerts were created by this transaction or before.
	Seen kafka.Position `json:"seen"`
}

// alerter writes the alerts topic, from findings, operators' lifts and carriers' reports.
type alerter struct {
	*Responder
	tracker *alert.Tracker
	seen    kafka.Position
	// ends is where the findings topic ended before the checkpoints were read.
	ends map[int32]int64
	// newer is why some checkpoints were passed over.
	newer error
	watch watch
}

func (r *Responder) raiseAlerts(ctx context.Context) error {
	ends, err := r.deps.Cluster.Ends(ctx, r.deps.Cluster.Name(schemas.TopicFindings))
	if err != nil {
		return err
	}
	a := &alerter{Responder: r, ends: ends}
	a.forget("")
	if err := r.deps.Cluster.ReadAll(ctx, r.deps.Cluster.Name(schemas.TopicAlerts), a.restore); err != nil {
		return err
	} else if a.newer != nil {
		r.deps.Log.Warn("passed over some alerts' checkpoints, so those alerts may be raised again", "cause", a.newer)
	}
	group, ctx := errgroup.WithContext(ctx)
	defer r.troubles.Reset()
	a.watchCarriers(ctx, group)
	findings, commands := make(chan kafka.Batch), make(chan kafka.Batch)
	group.Go(func() error { return delivery.Feed(ctx, r.deps.Cluster, schemas.TopicFindings, findings) })
	group.Go(func() error { return delivery.Feed(ctx, r.deps.Cluster, schemas.TopicCommands, commands) })
	group.Go(func() error { return a.work(ctx, findings, commands) })
	return group.Wait()
}

// forget starts afresh, since offsets into another findings topic mean nothing.
func (a *alerter) forget(topicID string) {
	a.tracker = alert.NewTracker(alert.Options{Interval: a.settings.AlertInterval, Quiet: a.settings.AlertQuiet, PublicURL: a.settings.PublicURL})
	// Next is not left empty, or the checkpoint of an alert before the first finding would look damaged.
	a.seen = kafka.Position{TopicID: topicID, Next: map[int32]int64{0: 0}}
}

func (a *alerter) restore(record *kgo.Record) error {
	for _, header := range record.Headers {
		var c checkpoint
		if header.Key != checkpointHeader {
			continue
		}
		err := json.Unmarshal(header.Value, &c)
		if newer := format.Responder.Check(c.Format); newer != nil {
			// Refusing would stop every delivery until the topic's retention ended.
			a.newer = newer
			continue
		} else if err != nil || c.Seen.Next == nil || a.beyondTheEnd(c.Seen) {
			a.deps.Log.Warn("passed over an alert's checkpoint that is damaged, or of findings that Kafka does not have", "offset", record.Offset)
			continue
		}
		if c.Seen.TopicID != a.seen.TopicID {
			a.forget(c.Seen.TopicID)
		}
		a.seen = c.Seen
		a.tracker.Restore(c.State, a.deps.Now())
	}
	return nil
}

// beyondTheEnd is true of a checkpoint that would silence findings yet to come.
func (a *alerter) beyondTheEnd(seen kafka.Position) bool {
	for partition, next := range seen.Next {
		if next > a.ends[partition] {
			return true
		}
	}
	return false
}

func (a *alerter) work(ctx context.Context, findings, commands <-chan kafka.Batch) error {
	ticker := time.NewTicker(alertEvery)
	defer ticker.Stop()
	var verdicts <-chan kafka.Batch // nil until a batch of findings has settled which tracker they go to
	var findingsRead, commandsRead bool
	for {
		var err error
		select {
		case <-ctx.Done():
			return nil
		case b := <-findings:
			findingsRead, verdicts, err = b.CaughtUp, commands, a.fold(ctx, b)
		case b := <-verdicts:
			commandsRead = b.CaughtUp
			a.dismiss(b.Records)
		case <-ticker.C:
			if findingsRead && commandsRead {
				a.noteTroubles(a.deps.Now().UTC())
				err = a.publish(ctx)
			}
		}
		if err != nil {
			return err
		}
	}
}

func (a *alerter) fold(ctx context.Context, b kafka.Batch) error {
	if b.Position.TopicID != a.seen.TopicID {
		a.forget(b.Position.TopicID)
	}
	for _, record := range b.Records {
		var f schemas.Finding
		switch next := a.seen.Next[record.Partition]; {
		case json.Unmarshal(record.Value, &f) != nil:
			a.deps.Log.Warn("passed over a record that is not a finding", "partition", record.Partition, "offset", record.Offset)
		case record.Offset < next || a.deps.Now().Sub(record.Timestamp) > stale:
			a.tracker.Recall(&f, record.Offset, record.Timestamp)
		default:
			a.tracker.Add(&f, record.Offset, record.Timestamp)
			a.seen.Next[record.Partition] = record.Offset + 1
		}
		if a.tracker.Full() {
			if err := a.publish(ctx); err != nil {
				return err
			}
		}
	}
	return nil
}

// dismiss takes shadow lifts too: a verdict enforces nothing. The detector's own
// lifts name no operator and are no verdict; its finding says why it gave them.
func (a *alerter) dismiss(records []*kgo.Record) {
	for _, record := range records {
		// Most commands are not worth the cost of a signature check.
		var peek struct{ Type schemas.CommandType }
		if json.Unmarshal(record.Value, &peek) != nil || peek.Type != schemas.Lift && peek.Type != schemas.UpdateCase {
			continue
		}
		if o, err := readOrder(a.deps.Keys, record); err != nil || o.void || o.Operator == "" || o.Finding == "" {
			continue
		} else if o.Type == schemas.UpdateCase {
			a.tracker.Handle(&o.Command, o.published, a.deps.Now())
		} else {
			a.tracker.Dismiss(o.Finding, o.Operator, o.published, a.deps.Now())
		}
	}
}

func (a *alerter) publish(ctx context.Context) error {
	now := a.deps.Now().UTC()
	steps := a.tracker.Due(now)
	if len(steps) == 0 {
		return nil
	}
	records := make([]*kgo.Record, len(steps))
	for i, step := range steps {
		value, err1 := json.Marshal(step.Alert)
		header, err2 := json.Marshal(checkpoint{format.Responder.Version, step.State, a.seen})
		if err := errors.Join(err1, err2); err != nil {
			return err
		}
		records[i] = &kgo.Record{
			Topic: a.deps.Cluster.Name(schemas.TopicAlerts), Key: []byte(step.State.Finding.ID), Value: value, Timestamp: now,
			Headers: []kgo.RecordHeader{{Key: checkpointHeader, Value: header}},
		}
	}
	if err := a.journal.Publish(ctx, records); err != nil {
		return err
	}
	for _, step := range steps {
		a.alerts.WithLabelValues(step.Alert.StatusCode).Inc()
	}
	return nil
}
