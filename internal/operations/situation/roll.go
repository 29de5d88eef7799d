package situation

import (
	"slices"
	"time"

	"github.com/resetguard/resetguard/schemas"
)

const (
	// MaxListed bounds the accounts of all cases together. Takeovers may pass it by a fifth.
	MaxListed = 500_000
	// keptOfOld is how many accounts a case keeps, beside its takeovers, when it makes way.
	keptOfOld = 20
)

// roll is a case's accounts, in the order in which they were named.
type roll struct {
	of       string
	accounts []string
	// named goes with accounts, and place finds an account in both.
	named     []naming
	place     map[string]int
	takeovers map[string]takeover
	// since is when the case's first request was made.
	since                       time.Time
	unlisted, unlistedTakeovers int
}

// naming is when findings named an account, in Unix milliseconds. It is zero if only a takeover has.
type naming struct{ first, last int64 }

type takeover struct {
	finding  string
	time     time.Time
	doubtful bool
}

// acquitted reports whether a person has said that it was the owner after all.
func (s *Situation) acquitted(t takeover) bool {
	v := s.verdicts[t.finding].standing()
	return v.Word == FalsePositive && !v.Time.Before(t.time)
}

func (s *Situation) enrol(r *roll, f *schemas.Finding, accounts []string) {
	if r.since.IsZero() || !f.Since.IsZero() && f.Since.Before(r.since) {
		r.since = f.Since
	}
	if s.listed+len(accounts) > MaxListed {
		s.makeRoom(r, len(accounts))
	}
	for _, account := range accounts {
		if n, at := s.place(r, account, MaxListed), f.Time.UnixMilli(); n != nil {
			if n.last = max(n.last, at); n.first == 0 {
				n.first = at
			}
		}
	}
}

// enrolTakeover reports whether the takeover is news.
func (s *Situation) enrolTakeover(r *roll, f *schemas.Finding, account string) bool {
	if s.place(r, account, MaxListed+MaxListed/5) == nil {
		r.unlistedTakeovers++
		return true
	} else if r.takeovers == nil {
		r.takeovers = map[string]takeover{}
	}
	before, known := r.takeovers[account]
	r.takeovers[account] = takeover{f.ID, later(before.time, f.Time), f.Action != schemas.ActionContain && (!known || before.doubtful)}
	return r.takeovers[account] != before
}

// place finds or adds an account. It returns nil if there is no room.
func (s *Situation) place(r *roll, account string, limit int) *naming {
	at, known := r.place[account]
	if !known {
		if s.listed >= limit {
			r.unlisted++
			return nil
		} else if r.place == nil {
			r.place = map[string]int{}
		}
		at, s.listed = len(r.accounts), s.listed+1
		r.place[account], r.accounts, r.named = at, append(r.accounts, account), append(r.named, naming{})
	}
	return &r.named[at]
}

// makeRoom cuts the lists of other cases, the oldest first.
func (s *Situation) makeRoom(growing *roll, needed int) {
	var long []*Case
	for _, c := range s.cases {
		if c.roll != growing && len(c.roll.accounts) > keptOfOld+len(c.roll.takeovers) {
			long = append(long, c)
		}
	}
	slices.SortFunc(long, func(a, b *Case) int { return a.Time.Compare(b.Time) })
	for i := 0; i < len(long) && s.listed+needed > MaxListed; i++ {
		s.trim(long[i].roll, keptOfOld)
	}
}

// trim leaves a roll its first accounts and its takeovers.
func (s *Situation) trim(r *roll, first int) {
	accounts, named := r.accounts, r.named
	r.accounts, r.named, r.place, s.listed = nil, nil, nil, s.listed-len(accounts)
	for i, account := range accounts {
		if _, taken := r.takeovers[account]; taken || i < first {
			*s.place(r, account, s.listed+1) = named[i]
		} else {
			r.unlisted++
		}
	}
}
