package mail

import (
	"crypto/rand"
	"fmt"
	"regexp"

	"github.com/resetguard/resetguard/internal/records/outcome"
	"github.com/resetguard/resetguard/internal/role/portal/vault"
)

const unsentPrefix = "unsent/"

// Report stores results until they are sent.
func (q *Queue) Report(results ...outcome.Result) error {
	if len(results) == 0 {
		return nil
	}
	defer q.fill()
	return q.deps.Vault.Write(q.unsent(results...))
}

func (q *Queue) unsent(results ...outcome.Result) vault.Record {
	now := q.deps.Now().UTC()
	for i := range results {
		results[i].Time = now
	}
	return vault.Record{Key: fmt.Sprintf("%s%020d/%s", unsentPrefix, now.UnixNano(), rand.Text()), Value: results, Expires: now.Add(outcome.KeepUnsent)}
}

func (q *Queue) fill() {
	select {
	case q.filled <- struct{}{}:
	default:
	}
}

// Filled is part of [outcome.Outbox].
func (q *Queue) Filled() <-chan struct{} { return q.filled }

// Unsent is part of [outcome.Outbox].
func (q *Queue) Unsent(limit int) (results []outcome.Result, sent func() error, err error) {
	var removals []vault.Record
	err = vault.Each(q.deps.Vault, unsentPrefix, func(key string, some *[]outcome.Result) error {
		if removals, results = append(removals, vault.Record{Key: key}), append(results, *some...); len(results) >= limit {
			return vault.ErrStop
		}
		return nil
	})
	return results, func() error { return q.deps.Vault.Write(removals...) }, err
}

var smtpStatus = regexp.MustCompile(`: status \d{3}$`)

// resultOf takes nothing from a cause but its status, since the rest can name an address or a hook.
func resultOf(m *Message, ending string, cause error) outcome.Result {
	r, status := outcome.Result{Command: m.Command, Account: m.Account, State: outcome.Failed}, smtpStatus.FindString(fmt.Sprint(cause))
	switch ending {
	case "sent":
		r.State = outcome.Done
	case "refused":
		r.Reason = "the address or the message was refused" + status
	case "deferred":
		r.State, r.Reason = outcome.Failing, "the mail server, the gate or the platform put it off"+status
	case "expired":
		r.Reason = "time ran out before the mail server took it"
	default:
		r.Reason = "the platform knows no such account"
	}
	return r
}

// noteOutage reports the commands whose mail waits, once when the server goes down and once when it is back.
func (q *Queue) noteOutage(down bool) error {
	q.mu.Lock()
	defer q.mu.Unlock()
	var results []outcome.Result
	for id, b := range q.backlogs {
		if b.stalled == down {
			continue
		}
		if b.stalled = down; down {
			results = append(results, outcome.Result{Command: id, State: outcome.Failing, Reason: "the mail server is not taking mail"})
		} else {
			results = append(results, outcome.Result{Command: id, State: outcome.Ordered})
		}
	}
	return q.Report(results...)
}

// backlog is the mail of one command that waits.
type backlog struct {
	messages int
	stalled  bool
}

// count is called with the lock held.
func (q *Queue) count(m *Message, more int) {
	if q.waiting[m.lane()] += more; m.Command == "" {
		return
	}
	if q.backlogs[m.Command] == nil {
		q.backlogs[m.Command] = &backlog{}
	}
	if q.backlogs[m.Command].messages += more; q.backlogs[m.Command].messages == 0 {
		delete(q.backlogs, m.Command)
	}
}
