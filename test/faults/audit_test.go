//go:build integration

package faults

import (
	"encoding/json"
	"fmt"
	"os/exec"
	"slices"
	"strings"
	"time"

	"github.com/twmb/franz-go/pkg/kgo"

	"github.com/resetguard/resetguard/internal/operations/auditlog"
	"github.com/resetguard/resetguard/internal/testkit"
	"github.com/resetguard/resetguard/internal/testkit/testpeer"
	"github.com/resetguard/resetguard/schemas"
)

// judgeAudit checks that the log is intact, and has every event, finding and command once, or owns up to the gap.
func (r *run) judgeAudit() {
	// The live waves' timers may still fire, so the topics are read first.
	held := map[string][][]string{}
	for _, topic := range []string{schemas.TopicEvents, schemas.TopicFindings, schemas.TopicCommands} {
		for _, life := range r.lives(topic) {
			held[topic] = append(held[topic], r.identities(topic, life))
		}
	}
	dir, entries := r.members[0].Dir, 0
	testkit.EventuallySucceeds(r.t, func() error {
		var log []auditlog.Entry
		for line := range strings.Lines(testpeer.Run(r.t, exec.Command(r.program, "audit", "search", "--data-dir", dir))) {
			log = append(log, auditlog.Entry{})
			testkit.Succeed(r.t, json.Unmarshal([]byte(line), &log[len(log)-1]))
		}
		entries = len(log)
		for topic, lives := range held {
			if err := r.accountFor(topic, lives, log); err != nil {
				time.Sleep(time.Second)
				return err
			}
		}
		return nil
	})
	r.members[0].Stop()
	testpeer.Run(r.t, exec.Command(r.program, slices.Concat([]string{"audit", "verify", "--published", "--data-dir", dir}, r.args)...))
	r.tell("the audit log's %d entries verify", entries)
}

func (r *run) identities(topic string, records []*kgo.Record) (ids []string) {
	for _, record := range records {
		var e auditlog.Entry
		switch topic {
		case schemas.TopicEvents:
			e.Event = &schemas.Event{ID: decode[event](r.t, record).ID}
		case schemas.TopicFindings:
			e.Finding = new(decode[schemas.Finding](r.t, record))
		default:
			e.Command = new(decode[schemas.Command](r.t, record))
		}
		ids = append(ids, identity(&e))
	}
	return ids
}

func identity(e *auditlog.Entry) string {
	if e.Event != nil {
		return e.Event.ID
	}
	return string(testkit.Must(json.Marshal([]any{e.Finding, e.Command})))
}

// accountFor compares the log with what each life of a topic held. A deleted life may
// have lost records only if a notice that names the topic stands where they would have been.
func (r *run) accountFor(topic string, lives [][]string, log []auditlog.Entry) error {
	lifeOf := map[string]int{}
	for life, ids := range slices.Backward(lives) {
		for _, id := range ids {
			lifeOf[id] = life
		}
	}
	logged, excused, life, noticed := tally{}, map[int]bool{}, 0, false
	advance := func(to int) {
		for ; life < to; life++ {
			excused[life] = noticed
		}
	}
	for _, e := range log {
		if e.Kind == auditlog.KindNotice && e.Source == "" && strings.Contains(e.Note, topic) {
			noticed = true
		} else if e.Kind != auditlog.KindNotice && strings.HasPrefix(e.Source, topic+"/") {
			id := identity(&e)
			if logged[id]++; logged[id] > 1 {
				r.t.Fatalf("the audit log has %s twice: %.300s", e.Source, id)
			} else if e.Command != nil && !e.Signature.Good {
				r.t.Fatalf("the audit log refuses command %s: %s", e.Command.ID, e.Signature.Problem)
			} else if lifeOf[id] > life {
				advance(lifeOf[id])
				noticed = false
			}
		}
	}
	advance(len(lives) - 1)
	for id, life := range lifeOf {
		if logged[id] == 0 && !excused[life] {
			return fmt.Errorf("the audit log lacks a record of %s, in life %d of %d, and has no notice of a gap: %.300s", topic, life+1, len(lives), id)
		}
	}
	return nil
}
