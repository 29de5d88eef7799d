package situation

import (
	"cmp"
	"slices"
	"time"

	"github.com/resetguard/resetguard/schemas"
)

const (
	// maxHolds bounds the holds that are kept. One counts once more for each holdBytes of its event.
	maxHolds  = 100_000
	holdBytes = 2048
	// fairShare is how many of an account's waiting holds outlast every other account's excess.
	fairShare = 3
)

// room is the account of what the holds take up, and of what has made way.
type room struct {
	lifetime time.Duration
	weight   int
	// dropped counts those that waited. The latest of them was made at lastDropped,
	// and the latest that a verdict could still have reached at lastForgotten.
	dropped                    int
	lastDropped, lastForgotten time.Time
}

// Backlog is how much waits for a verdict.
type Backlog struct {
	Waiting int
	Oldest  time.Time
	// Dropped counts the waiting holds that there has been no room for. Incomplete is set while one may still wait.
	Dropped    int
	Incomplete bool
}

// waits is called with the lock held.
func (s *Situation) waits(now time.Time, h *Hold) bool {
	return !h.Spent && !h.Ended && s.orders.Verdict(now, h.Review) == nil
}

// Backlog counts the waiting holds that were made since a time.
func (s *Situation) Backlog(now, since time.Time) Backlog {
	s.mu.RLock()
	defer s.mu.RUnlock()
	b := Backlog{Dropped: s.room.dropped, Incomplete: s.room.lastDropped.After(since)}
	for _, h := range s.holds {
		if h.Time.After(since) && s.waits(now, h) {
			if b.Waiting++; b.Waiting == 1 || h.Time.Before(b.Oldest) {
				b.Oldest = h.Time
			}
		}
	}
	return b
}

// Queue returns the holds made since a time: those that wait, oldest first, and those
// with a verdict, the latest verdict first. The waiting ones are shared, and must not be changed.
func (s *Situation) Queue(now, since time.Time) (waiting, decided []*Hold) {
	s.mu.RLock()
	for _, h := range s.holds {
		switch {
		case !h.Time.After(since):
		case s.waits(now, h):
			waiting = append(waiting, h)
		case s.orders.Verdict(now, h.Review) != nil:
			decided = append(decided, new(s.judged(now, h, s.orders)))
		}
	}
	s.mu.RUnlock()
	slices.SortFunc(waiting, oldestFirst)
	slices.SortFunc(decided, func(a, b *Hold) int {
		if order := b.Verdict.Time.Compare(a.Verdict.Time); order != 0 {
			return order
		}
		return oldestFirst(b, a)
	})
	return waiting, decided
}

func oldestFirst(a, b *Hold) int {
	if order := a.Time.Compare(b.Time); order != 0 {
		return order
	}
	return cmp.Compare(a.Review, b.Review)
}

// HoldLifetime is how far back holds are looked for, or 0 if they are not.
func (s *Situation) HoldLifetime() time.Duration {
	s.mu.RLock()
	defer s.mu.RUnlock()
	return s.room.lifetime
}

// MayLackHolds reports whether a hold that a gate still has may have made way here.
func (s *Situation) MayLackHolds(now time.Time) bool {
	s.mu.RLock()
	defer s.mu.RUnlock()
	return s.room.lastForgotten.After(now.Add(-s.room.lifetime))
}

// Rulings counts the verdicts on holds, and the lifts, that every gate has to keep.
func (s *Situation) Rulings() int {
	s.mu.RLock()
	defer s.mu.RUnlock()
	return len(s.rulings)
}

// The order in which holds make way.
const (
	over = iota
	judged
	excess
	ordinary
	owners
)

// keep is called with the lock held. It frees room in batches, so that the cost of
// choosing is shared: up to a tenth, but of holds that wait no more than a fiftieth.
func (s *Situation) keep(now time.Time, h *Hold, limit int) {
	r := &s.room
	if s.holds[h.Review], r.weight = h, r.weight+h.weight; r.weight <= limit {
		return
	}
	var ranks [owners + 1][]*Hold
	for _, h := range s.holds {
		switch {
		case h.Spent || h.Ended || !h.Time.After(now.Add(-r.lifetime)):
			ranks[over] = append(ranks[over], h)
		case !s.waits(now, h):
			ranks[judged] = append(ranks[judged], h)
		case h.LooksOwn():
			ranks[owners] = append(ranks[owners], h)
		default:
			ranks[ordinary] = append(ranks[ordinary], h)
		}
	}
	// An account's share goes to what looks like its owner's, and then to what has waited longest.
	shares := make(map[string]int, len(s.holds))
	for _, rank := range []int{owners, ordinary} {
		slices.SortFunc(ranks[rank], oldestFirst)
		ranks[rank] = slices.DeleteFunc(ranks[rank], func(h *Hold) bool {
			if shares[h.Account]++; shares[h.Account] > fairShare {
				ranks[excess] = append(ranks[excess], h)
			}
			return shares[h.Account] > fairShare
		})
	}
	for rank, holds := range ranks {
		goal := limit - limit/50
		if rank < excess {
			goal = limit - limit/10
			slices.SortFunc(holds, oldestFirst)
		} else {
			slices.Reverse(holds)
		}
		for _, h := range holds {
			if r.weight <= goal {
				break
			}
			delete(s.holds, h.Review)
			if r.weight -= h.weight; rank > over && h.Time.After(r.lastForgotten) {
				r.lastForgotten = h.Time
			}
			if rank >= excess {
				if r.dropped++; h.Time.After(r.lastDropped) {
					r.lastDropped = h.Time
				}
			}
		}
		if rank == judged && r.weight <= limit-limit/100 {
			return // that is room enough to drop nobody who waits
		}
	}
}

// Background is what else is known of an account with a hold.
type Background struct {
	// Campaigns named it, and are not known to have been mistakes. The latest is first.
	Campaigns []*Case
	// Verdicts counts those that stand on its holds, by their word.
	Verdicts map[string]int
}

// Backgrounds returns that of each hold's account. It leaves out those of which nothing is known.
func (s *Situation) Backgrounds(now time.Time, holds ...*Hold) map[string]Background {
	wanted, found := make(map[string]bool, len(holds)), map[string]Background{}
	for _, h := range holds {
		wanted[h.Account] = true
	}
	cases := s.Cases()
	for i := range cases {
		c := &cases[i]
		if c.Type != schemas.FindingCampaign || c.Withdrawn() || c.Verdict.Word == FalsePositive {
			continue
		}
		accounts, _ := s.CaseAccounts(c.ID, "asked")
		for _, account := range accounts {
			if wanted[account] {
				b := found[account]
				b.Campaigns = append(b.Campaigns, c)
				found[account] = b
			}
		}
	}
	s.mu.RLock()
	defer s.mu.RUnlock()
	for _, o := range s.rulings {
		if h := s.holds[o.Review]; h != nil && wanted[h.Account] && s.orders.Verdict(now, o.Review) == o {
			b := found[h.Account]
			if b.Verdicts == nil {
				b.Verdicts = map[string]int{}
			}
			b.Verdicts[verdictOf(o).Word]++
			found[h.Account] = b
		}
	}
	return found
}
