package auditlog

import (
	"errors"
	"fmt"
	"iter"
	"net/netip"
	"strings"
	"time"

	"github.com/segmentio/encoding/json"

	"github.com/resetguard/resetguard/internal/records/activity"
	"github.com/resetguard/resetguard/internal/requester/address"
	"github.com/resetguard/resetguard/schemas"
)

// The kinds of entry.
const (
	KindEvent    = "event"
	KindFinding  = "finding"
	KindCommand  = "command"
	KindActivity = "activity"
	// KindNotice is the log's own word, in Note: a record could not be read,
	// Kafka had dropped some, or retention has pruned entries.
	KindNotice = "notice"
)

// maxEntryBytes holds the largest record even if JSON escapes every byte of it.
const maxEntryBytes = 8 * schemas.MaxRecordBytes

// ErrUnfit marks an entry that cannot be written as a line and read back.
var ErrUnfit = errors.New("the entry cannot be stored")

// Entry is one line of the log. Kind says which of Event, Finding, Command and
// Activity is set.
type Entry struct {
	// Seq counts from 0 without gaps.
	Seq uint64 `json:"seq"`
	// Time is when the thing happened, by its producer's clock, and Logged when
	// the entry was appended.
	Time   time.Time `json:"time"`
	Logged time.Time `json:"logged"`
	Kind   string    `json:"kind"`
	// ID tells repeats: of the entries of one kind and ID, only the first is kept.
	ID string `json:"id,omitempty"`
	// Source is the Kafka record, as topic/partition/offset.
	Source string `json:"source,omitempty"`

	Event   *schemas.Event   `json:"event,omitempty"`
	Finding *schemas.Finding `json:"finding,omitempty"`
	Command *schemas.Command `json:"command,omitempty"`
	// Signature comes with every Command and carrier's report. Check it before believing one.
	Signature *Signature         `json:"signature,omitempty"`
	Activity  *activity.Activity `json:"activity,omitempty"`
	Note      string             `json:"note,omitempty"`
}

// Signature is the verdict on a command when it was logged.
type Signature struct {
	// Good says that the command is valid, and that a command key which was
	// not revoked, KeyID, signed it. Otherwise Problem says what is wrong.
	Good    bool   `json:"good"`
	KeyID   string `json:"key_id,omitempty"`
	Problem string `json:"problem,omitempty"`
}

func decodeEntry(line []byte) (*Entry, error) {
	e := new(Entry)
	return e, json.Unmarshal(line, e)
}

// term is a value that an entry can be found by.
type term struct {
	field byte
	value string
}

const (
	byJTI     = 'j'
	byAccount = 'a'
	byAddress = 'i'
	byKey     = 'k'
	byFinding = 'f'
	byKind    = 't'
)

// anyNetwork is the term of entries that name networks. They are few, so a
// search by address tries them all.
var anyNetwork = term{byAddress, "*"}

// terms is part of the format: [Log.Verify] checks the index against it.
func (e *Entry) terms() iter.Seq[term] {
	return func(yield func(term) bool) {
		more := true
		add := func(field byte, values ...string) {
			for _, v := range values {
				more = more && (v == "" || yield(term{field, v}))
			}
		}
		if ev := e.Event; ev != nil {
			add(byJTI, ev.JTI)
			add(byAccount, ev.Account)
			add(byKey, ev.KeyID)
			if ev.IP.IsValid() {
				add(byAddress, ev.IP.String())
			}
			return
		}
		add(byKind, e.Kind)
		if f := e.Finding; f != nil {
			add(byFinding, f.ID)
			add(byJTI, f.JTIs...)
			add(byAccount, f.Accounts...)
			add(byKey, f.KeyID, cohortKey(f.Cohort))
		}
		if c := e.Command; c != nil {
			add(byFinding, c.Finding)
			add(byJTI, c.JTIs...)
			add(byAccount, c.Accounts...)
			add(byKey, c.KeyID, cohortKey(c.Cohort))
		}
		if a := e.Activity; a != nil {
			add(byFinding, a.Finding)
			add(byAccount, a.Accounts...)
			add(byKey, a.KeyID)
		}
		if len(e.networks()) > 0 {
			add(anyNetwork.field, anyNetwork.value)
		}
	}
}

func cohortKey(c schemas.Cohort) string {
	if kind, value := c.Split(); kind == schemas.CohortKey {
		return value
	}
	return ""
}

// networks lists what a command restricts or a finding blames.
func (e *Entry) networks() []netip.Prefix {
	var networks []netip.Prefix
	if e.Command != nil && e.Command.Network.IsValid() {
		networks = append(networks, e.Command.Network)
	}
	if e.Finding != nil {
		for _, source := range e.Finding.Sources {
			if source.Kind != schemas.KindAddress && source.Kind != schemas.KindSubnet {
				continue
			}
			if network, err := address.ParseNetwork(source.Value); err == nil {
				networks = append(networks, network)
			}
		}
	}
	return networks
}

// PolicyScope names the processes that a policy is for, by the roles they run. A
// policy is in force until the next of its scope.
func PolicyScope(policy *activity.Activity) string {
	return fmt.Sprintf("%.200s", strings.Trim(fmt.Sprint(policy.Detail["roles"]), "[]"))
}
