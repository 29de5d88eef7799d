package audit

import (
	"strings"
	"testing"

	"github.com/twmb/franz-go/pkg/kadm"
	"github.com/twmb/franz-go/pkg/kgo"

	"github.com/resetguard/resetguard/internal/infra/kafka"
	"github.com/resetguard/resetguard/internal/operations/auditlog"
	"github.com/resetguard/resetguard/internal/testkit"
	"github.com/resetguard/resetguard/schemas"
)

func TestWhatKafkaDropsUnderTheRunningRoleIsNoted(t *testing.T) {
	s := newSite(t)
	s.settle(schemas.TopicEvents)
	// An open transaction keeps the role from the records until they are gone.
	topic := s.deps.Cluster.Name(schemas.TopicEvents)
	other := testkit.Must(s.deps.Cluster.Client(kgo.TransactionalID("other")))
	defer other.Close()
	testkit.Succeed(t, other.BeginTransaction())
	testkit.Succeed(t, kafka.Produce(t.Context(), other, &kgo.Record{Topic: topic}))
	s.send(schemas.TopicEvents, event("e1", "reset.requested", ""), event("e2", "reset.requested", ""))
	var cut kadm.Offsets
	cut.AddOffset(topic, 0, 3, -1)
	testkit.Must(kadm.NewClient(s.client).DeleteRecords(t.Context(), cut))
	testkit.Succeed(t, other.EndTransaction(t.Context(), kgo.TryAbort))
	s.expect(s.settle(schemas.TopicEvents), func(e *auditlog.Entry) string { return e.Event.ID }, "e2")
	s.stop()
	s.start()
	s.settle(schemas.TopicEvents)
	s.expect(s.find(auditlog.Query{Kind: auditlog.KindNotice}), func(e *auditlog.Entry) string { return e.Note },
		"Kafka dropped offsets 1 to 2 of events.v1/0 before they were read")
}

func TestStrayRecordsNeitherStopNorSpoilTheLog(t *testing.T) {
	s := newSite(t)
	long := strings.Repeat("<", 2000)
	topics := []string{schemas.TopicEvents, schemas.TopicFindings, schemas.TopicCommands, kafka.TopicActivity}
	for _, topic := range append(topics, kafka.TopicCheckpoints) {
		s.send(topic, "", "\x00\xff", "null", "[]", "{}", `{"id":"a","kind":"policy"}`,
			`{"id":"b","kind":"policy","time":"9999-12-31T23:59:59-23:00","detail":{"roles":7}}`,
			`{"id":"c","kind":"key","time":"0000-01-01T00:00:00+23:00","detail":{"n":1e308}}`,
			`{"id":"d","kind":"analyst","detail":{"deep":`+strings.Repeat("[", 9998)+strings.Repeat("]", 9998)+`}}`,
			`{"id":"`+long+`","kind":"policy","detail":{"roles":["`+long+`"]}}`)
	}
	for range 2 {
		for _, topic := range topics {
			s.settle(topic)
		}
		s.stop()
		s.verify()
		s.start()
	}
	for _, e := range s.find(auditlog.Query{Kind: auditlog.KindActivity}) {
		if e.Activity.ID == "d" {
			t.Error("the deeply nested record was logged")
		}
	}
}
