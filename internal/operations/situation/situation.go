// Package situation is how things stand, going by the topics: the incidents, the
// containment in force, the resets held for review and the hourly counts. It
// stores nothing, so any number of processes can keep one.
package situation

import (
	"maps"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/resetguard/resetguard/ingest"
	"github.com/resetguard/resetguard/internal/records/learned"
	"github.com/resetguard/resetguard/internal/records/outcome"
	"github.com/resetguard/resetguard/internal/recovery/containment"
	"github.com/resetguard/resetguard/schemas"
	"github.com/resetguard/resetguard/spike"
)

// Attackers can cause any number of these, so the oldest make way.
const (
	maxCases = 5000
	// maxSteps is how many of a case's commands are kept in full.
	maxSteps = 200
)

// Verdicts that a person can give on a case or a held reset.
const (
	Approved      = "approved"
	FactorWaived  = "factor waived"
	Denied        = "denied"
	Isolated      = "isolated"
	FalsePositive = "false positive"
)

// Verdict is a person's word. The zero Verdict is none yet.
type Verdict struct {
	Word, By string
	Time     time.Time
	// Command gave a verdict on a hold, and WithdrawnBy is what has since undone an approval.
	Command, WithdrawnBy string
}

func (v Verdict) String() string {
	if v.WithdrawnBy != "" {
		return v.Word + ", by " + v.By + ", and withdrawn by " + v.WithdrawnBy
	}
	return v.Word + ", by " + v.By
}

// Situation is safe for concurrent use. What it returns is the caller's own.
type Situation struct {
	canary atomic.Pointer[time.Time]
	hubs   atomic.Pointer[learned.Hubs]

	Mode Mode
	// Decoder reads the events that are not canonical. Set it before [Situation.Follow].
	Decoder ingest.Options
	// shadowOrders has the commands that are marked shadow, and orders the others.
	orders, shadowOrders *containment.Set

	outcomes *outcome.Book

	mu    sync.RWMutex
	cases map[string]*Case
	holds map[string]*Hold
	hours map[string]spike.Hour
	// room is what bounds holds.
	room room
	// heldAt and reportedAt are by account.
	heldAt, reportedAt map[string]time.Time
	// verdicts are those on cases.
	verdicts map[string]judgement
	// rulings are people's verdicts on holds and their lifts, by id, for as long as orders has them.
	rulings map[string]*containment.Order
	// operatorCommands has the ids of the latest commands given by people.
	operatorCommands []string
	// trails and signOuts are by account, and listed counts the accounts of all cases.
	trails   trails
	signOuts map[string][]signOut
	listed   int
	// seen has the commands and tokens that cases have counted.
	seen seen
	// waiting names the topics that have not been read to their end yet.
	waiting map[string]bool
}

// New returns an empty situation, in which levels fall by one each stepDown as at the gate.
func New(stepDown time.Duration, mode Mode) *Situation {
	return &Situation{
		Mode: mode, orders: containment.New(stepDown), shadowOrders: containment.New(stepDown),
		cases: map[string]*Case{}, holds: map[string]*Hold{}, heldAt: map[string]time.Time{}, reportedAt: map[string]time.Time{},
		verdicts: map[string]judgement{}, rulings: map[string]*containment.Order{}, hours: map[string]spike.Hour{},
		trails: trails{of: map[string]*trail{}}, signOuts: map[string][]signOut{},
		waiting: map[string]bool{schemas.TopicFindings: true},

		outcomes: outcome.Unread(),
	}
}

// Hours returns the hourly counts of the span before the latest, oldest first.
func (s *Situation) Hours(span time.Duration) []spike.Hour {
	s.mu.RLock()
	defer s.mu.RUnlock()
	hours := slices.SortedFunc(maps.Values(s.hours), func(a, b spike.Hour) int { return a.Start.Compare(b.Start) })
	if len(hours) == 0 {
		return nil
	}
	latest := hours[len(hours)-1].Start
	return slices.DeleteFunc(hours, func(h spike.Hour) bool { return latest.Sub(h.Start) >= span })
}

// Knows reports whether a command that a person has just given has been read.
func (s *Situation) Knows(commandID string) bool {
	s.mu.RLock()
	defer s.mu.RUnlock()
	return slices.Contains(s.operatorCommands, commandID)
}

// evictOldest drops a tenth of a full map, so that the cost of finding the oldest is shared.
func evictOldest[V any](m map[string]V, limit int, timeOf func(V) time.Time) {
	if len(m) < limit {
		return
	}
	keys := slices.SortedFunc(maps.Keys(m), func(a, b string) int { return timeOf(m[a]).Compare(timeOf(m[b])) })
	for _, key := range keys[:limit/10] {
		delete(m, key)
	}
}
