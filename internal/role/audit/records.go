package audit

import (
	"context"
	"crypto/sha256"
	"encoding/hex"
	"encoding/json"
	"errors"
	"fmt"
	"maps"
	"slices"
	"strconv"

	"github.com/twmb/franz-go/pkg/kgo"

	"github.com/resetguard/resetguard/ingest"
	"github.com/resetguard/resetguard/internal/infra/kafka"
	"github.com/resetguard/resetguard/internal/operations/auditlog"
	"github.com/resetguard/resetguard/internal/records/activity"
	"github.com/resetguard/resetguard/internal/records/command"
	"github.com/resetguard/resetguard/internal/records/outcome"
	"github.com/resetguard/resetguard/schemas"
)

// batchBytes bounds the records of a batch, since a compressed fetch can hold a great many.
const batchBytes = 1 << 20

// batch is some entries, and the place in their topic just after them.
type batch struct {
	topic    string
	entries  []*auditlog.Entry
	position kafka.Position
}

// reader turns a record into the entries that it deserves.
type reader func(*kgo.Record) []*auditlog.Entry

// follow sends on a topic's records as entries until ctx ends.
func (a *Audit) follow(ctx context.Context, topic string, at kafka.Position, read reader, batches chan<- batch) error {
	var entries []*auditlog.Entry
	send := func() error {
		select {
		case batches <- batch{topic, entries, kafka.Position{TopicID: at.TopicID, Next: maps.Clone(at.Next)}}:
			entries = nil
			return nil
		case <-ctx.Done():
			return kafka.ErrStop
		}
	}
	return a.deps.Cluster.Follow(ctx, a.deps.Cluster.Name(topic), at, func(b kafka.Batch) error {
		for _, gap := range b.Gaps {
			a.metrics.failures.WithLabelValues("gap").Inc()
			entries = append(entries, &auditlog.Entry{Kind: auditlog.KindNotice, Time: a.now().UTC(), Note: gap.Describe(topic)})
		}
		size := 0
		for _, record := range b.Records {
			source := topic + "/" + strconv.Itoa(int(record.Partition)) + "/" + strconv.FormatInt(record.Offset, 10)
			for _, e := range read(record) {
				if e.Source, entries = source, append(entries, e); e.Time.IsZero() {
					e.Time = record.Timestamp.UTC()
				}
			}
			at.Next[record.Partition] = record.Offset + 1
			if size += len(record.Value) + len(source); size >= batchBytes {
				size = 0
				if err := send(); err != nil {
					return err
				}
			}
		}
		at = b.Position // the first batch is empty, so records always find a position to advance
		return send()
	})
}

// readEvents keeps nothing of a record but its normalised events. The detector
// puts what cannot be read on the dead-letter topic.
func (a *Audit) readEvents(record *kgo.Record) []*auditlog.Entry {
	events, notes := a.decoder.DecodeAt(record.Value, record.Timestamp, nil)
	if slices.ContainsFunc(notes, func(n ingest.Note) bool { return n.Kind == ingest.Rejected }) {
		a.metrics.skipped.WithLabelValues("unreadable").Inc()
	}
	var entries []*auditlog.Entry
	for i := range events {
		e := &events[i]
		if login := e.Type == schemas.LoginSucceeded || e.Type == schemas.LoginFailed; login && e.Decision == "" && !a.settings.Logins {
			a.metrics.logins.Inc()
			continue
		}
		entries = append(entries, &auditlog.Entry{Kind: auditlog.KindEvent, ID: e.ID, Time: e.Time, Event: e})
	}
	return entries
}

// readFinding tells repeats by content, since a growing finding keeps its id.
func readFinding(record *kgo.Record) []*auditlog.Entry {
	f := new(schemas.Finding)
	if !parse(record, f) || f.ID == "" {
		return unreadable(record, "a finding")
	}
	return []*auditlog.Entry{{Kind: auditlog.KindFinding, ID: digest(record.Value), Time: f.Time, Finding: f}}
}

// readCommand logs forgeries too, under ids of their own so that none can pass
// for a repeat of the real command, or the real one for a repeat of it.
func (a *Audit) readCommand(record *kgo.Record) []*auditlog.Entry {
	c, keyID, err := command.ReadSigned(a.deps.Keys, record)
	if err == nil {
		return []*auditlog.Entry{{
			Kind: auditlog.KindCommand, ID: digest(record.Value), Time: c.Time, Command: c, Signature: &auditlog.Signature{Good: true, KeyID: keyID},
		}}
	}
	if c = new(schemas.Command); !parse(record, c) || c.ID == "" {
		return unreadable(record, "a command")
	}
	verdict := &auditlog.Signature{Problem: fmt.Sprintf("%.300s", err)}
	if errors.Is(err, schemas.ErrUnknownCommand) {
		verdict.Problem = "the signature is good, but this release does not know the type"
	}
	return []*auditlog.Entry{{Kind: auditlog.KindCommand, ID: "refused-" + digest(record.Value), Command: c, Signature: verdict}}
}

// readActivity gives a report the verdict on its signature, and an id apart from that of a copy without one.
func (a *Audit) readActivity(record *kgo.Record) []*auditlog.Entry {
	act := new(activity.Activity)
	if !parse(record, act) || act.ID == "" || act.Kind == "" {
		return unreadable(record, "an activity")
	}
	if act.Time.IsZero() {
		act.Time = record.Timestamp.UTC()
	}
	e := &auditlog.Entry{Kind: auditlog.KindActivity, ID: act.ID, Time: act.Time, Activity: act}
	if act.Kind == activity.Outcome {
		if _, keyID, err := outcome.Read(a.deps.Keys, record); err != nil {
			e.ID, e.Signature = "refused-"+digest(record.Value), &auditlog.Signature{Problem: fmt.Sprintf("%.300s", err)}
		} else {
			e.ID, e.Signature = "signed-"+digest(record.Value), &auditlog.Signature{Good: true, KeyID: keyID}
		}
	}
	return []*auditlog.Entry{e}
}

func parse(record *kgo.Record, into any) bool {
	return len(record.Value) <= schemas.MaxRecordBytes && shallow(record.Value) && json.Unmarshal(record.Value, into) == nil
}

// shallow refuses deep nesting, which costs the log's decoder the square of the
// depth: 20 kB would take seconds to write, and again at every search.
func shallow(value []byte) bool {
	const maxDepth = 32
	depth, quoted := 0, false
	for i := 0; i < len(value) && depth <= maxDepth; i++ {
		switch c := value[i]; {
		case c == '\\':
			i++
		case c == '"':
			quoted = !quoted
		case !quoted && (c == '[' || c == '{'):
			depth++
		case !quoted && (c == ']' || c == '}'):
			depth--
		}
	}
	return depth <= maxDepth
}

// unreadable says that a record was there, without copying what may be a secret.
func unreadable(record *kgo.Record, wanted string) []*auditlog.Entry {
	return []*auditlog.Entry{{
		Kind: auditlog.KindNotice, Note: fmt.Sprintf("a record of %d bytes is not %s; its SHA-256 starts %s", len(record.Value), wanted, digest(record.Value)),
	}}
}

func digest(value []byte) string {
	sum := sha256.Sum256(value)
	return hex.EncodeToString(sum[:16])
}
