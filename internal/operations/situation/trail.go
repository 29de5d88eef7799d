package situation

import (
	"bytes"
	"cmp"
	"net/netip"
	"slices"
	"strings"
	"time"

	"github.com/twmb/franz-go/pkg/kgo"

	"github.com/resetguard/resetguard/ingest"
	"github.com/resetguard/resetguard/schemas"
)

const (
	// maxMarks bounds the events that are kept of all accounts.
	maxMarks = 1_500_000
	// maxOfKind is how many events of one kind an account keeps, so that a flood of requests pushes out nothing else.
	maxOfKind = 10
)

type markKind uint8

// At the same instant, they happened in this order.
const (
	requested markKind = iota + 1
	issued
	revoked
	finished
)

var markKinds = map[schemas.EventType]markKind{
	schemas.ResetRequested: requested, schemas.TokenIssued: issued, schemas.TokenRevoked: revoked,
	schemas.TokenConsumed: finished, schemas.ResetCompleted: finished,
}

// mark is what the funnel needs of an event. The zero mark is none.
type mark struct {
	// at is in Unix milliseconds, and token is the jti, if any.
	at              int64
	token           string
	ip              netip.Addr
	device, country string
	kind            markKind
	// vetted is set on a token that takes a second factor, or that an analyst approved.
	vetted bool
}

// trail is an account's latest marks, oldest first.
type trail struct {
	marks []mark
	// listed is set if a case had the account when room was last made.
	listed bool
}

// trails are kept of every account, since its events may be read before the finding that names it.
type trails struct {
	of    map[string]*trail
	marks int
	// from is where the reading of events began, or zero if they are not read.
	from time.Time
	// dropped is the time of the latest mark that made way with its trail.
	dropped int64
}

// tracer returns a reader of the events from a time on, for one goroutine.
func (s *Situation) tracer(from time.Time) (func(*kgo.Record), error) {
	decoder, err := ingest.NewDecoder(s.Decoder)
	s.mu.Lock()
	defer s.mu.Unlock()
	s.trails.from = from
	var events []schemas.Event
	return func(record *kgo.Record) {
		has := func(text string) bool { return bytes.Contains(record.Value, []byte(text)) }
		if has(`"login.`) && !has(`"reset.`) && !has(`"token.`) {
			return // most of the traffic
		}
		events, _ = decoder.DecodeAt(record.Value, record.Timestamp, events[:0])
		for i := range events {
			s.trace(&events[i])
		}
	}, err
}

func (s *Situation) trace(e *schemas.Event) {
	m := mark{at: e.Time.UnixMilli(), kind: markKinds[e.Type], ip: e.IP, device: strings.Clone(e.DeviceHash), country: strings.Clone(e.Geo.Country)}
	if m.kind == 0 || e.Account == "" || m.kind == revoked && e.JTI == "" && e.Review != "" { // the end of a hold revokes no token
		return
	} else if e.JTI != "" {
		m.token = strings.Clone(e.JTI)
	}
	m.vetted = m.kind == issued && (e.Decision == schemas.DecisionStepUp || e.Review != "")
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.trails.marks >= maxMarks {
		s.evictTrails()
	}
	t := s.trails.of[e.Account]
	if t == nil {
		t = &trail{}
		s.trails.of[strings.Clone(e.Account)] = t
	}
	s.trails.marks += t.add(m)
}

// add returns by how much the trail has grown.
func (t *trail) add(m mark) int {
	at, repeated := slices.BinarySearchFunc(t.marks, m, func(a, b mark) int {
		return cmp.Or(cmp.Compare(a.at, b.at), cmp.Compare(a.kind, b.kind), cmp.Compare(a.token, b.token), a.ip.Compare(b.ip))
	})
	if repeated {
		return 0
	}
	t.marks = slices.Insert(t.marks, at, m)
	alike := 0
	for i, other := range slices.Backward(t.marks) {
		if other.kind == m.kind {
			if alike++; alike > maxOfKind {
				t.marks = slices.Delete(t.marks, i, i+1)
				return 0
			}
		}
	}
	return 1
}

// TokensSince returns the jtis of the tokens that accounts have got since a time. It fails if it may not know them all.
func (s *Situation) TokensSince(accounts []string, since time.Time) (jtis []string, ok bool) {
	s.mu.RLock()
	defer s.mu.RUnlock()
	from := since.UnixMilli()
	if s.trails.from.IsZero() || s.trails.from.After(since) || s.trails.dropped >= from || s.waiting[schemas.TopicEvents] {
		return nil, false
	}
	for _, account := range accounts {
		t, recent := s.trails.of[account], 0
		for i := 0; t != nil && i < len(t.marks); i++ {
			if m := &t.marks[i]; m.kind == issued && m.at >= from {
				if recent++; m.token != "" {
					jtis = append(jtis, m.token)
				}
			}
		}
		if recent == maxOfKind {
			return nil, false
		}
	}
	return jtis, true
}

// evictTrails drops a tenth of them: the oldest of those that no case has, and then of the others.
func (s *Situation) evictTrails() {
	for _, c := range s.cases {
		for _, account := range c.roll.accounts {
			if t := s.trails.of[account]; t != nil {
				t.listed = true
			}
		}
	}
	type ranked struct {
		account string
		rank    int64
	}
	all := make([]ranked, 0, len(s.trails.of))
	for account, t := range s.trails.of {
		rank := t.marks[len(t.marks)-1].at
		if t.listed {
			rank, t.listed = rank+1<<60, false
		}
		all = append(all, ranked{account, rank})
	}
	slices.SortFunc(all, func(a, b ranked) int { return cmp.Compare(a.rank, b.rank) })
	for _, r := range all[:len(all)/10+1] {
		marks := s.trails.of[r.account].marks
		s.trails.dropped = max(s.trails.dropped, marks[len(marks)-1].at)
		s.trails.forget([]string{r.account})
	}
}

func (all *trails) forget(accounts []string) {
	for _, account := range accounts {
		if t := all.of[account]; t != nil {
			all.marks -= len(t.marks)
			delete(all.of, account)
		}
	}
}
