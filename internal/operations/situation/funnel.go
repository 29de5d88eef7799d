package situation

import (
	"net/netip"
	"slices"
	"time"

	"github.com/resetguard/resetguard/internal/requester/address"
)

// Stages are how far a case's accounts can have come. An account can be in several.
var Stages = [...]string{"asked", "mailed", "revoked", "finished", "taken_over", "recovered"}

const (
	// slack allows for a finding's clock being a little behind its events'.
	slack = int64(time.Second / time.Millisecond)
	// answerWithin is how long after a request an event that names no known token is taken to be about it.
	answerWithin = int64(time.Hour / time.Millisecond)
)

// Funnel counts a case's listed accounts.
type Funnel struct {
	// Counts go with [Stages].
	Counts [len(Stages)]int
	// Unseen counts the accounts of which no request or token is among the events read, which start at From.
	Unseen int
	From   time.Time
	// Accounts are those at the stage that was asked for.
	Accounts []string
}

// Member is what became of one of a case's accounts.
type Member struct {
	Account string
	// Named is when a finding first listed it.
	Named time.Time
	// Finished is by the owner. The time of a takeover is always known, and its origin if its event is.
	Asked, Mailed, Revoked, Finished, TakenOver, Recovered Moment
	// Takeover is the finding that says so. It is Doubtful if an honest owner could have done the same.
	Takeover string
	Doubtful bool
	// SignOut is what became of the orders to end its sessions since the request or takeover, or nil if there is none.
	SignOut *Outcome
}

// Moment is when something happened and from where. Its Time is zero if it was not seen.
type Moment struct {
	Time            time.Time
	IP              netip.Addr
	Device, Country string
}

func (m *mark) moment() Moment {
	if m == nil {
		return Moment{}
	}
	return Moment{time.UnixMilli(m.at).UTC(), m.ip, m.device, m.country}
}

// fate is the marks by which an account reached each stage.
type fate struct {
	asked, mailed, revoked, finished, theft, recovered *mark
	takeover                                           takeover
}

func (f *fate) stages() [len(Stages)]bool {
	return [...]bool{true, f.mailed != nil, f.revoked != nil, f.finished != nil, f.takeover.finding != "", f.recovered != nil}
}

// fateOf joins an account's events to a case. It is called with the lock held.
func (s *Situation) fateOf(r *roll, at int) (f fate) {
	account, named := r.accounts[at], r.named[at]
	if t, taken := r.takeovers[account]; taken {
		if named.first == 0 {
			named = naming{t.time.UnixMilli(), t.time.UnixMilli()}
		}
		if !s.acquitted(t) {
			f.takeover = t
		}
	}
	t := s.trails.of[account]
	if t == nil {
		return f
	}
	f.follow(t.marks, r.since.UnixMilli()-slack, named)
	if f.takeover.finding != "" {
		f.followTakeover(t.marks)
	}
	return f
}

// follow takes for the case's what happened between its first request and the
// account's next own one. A known token goes by when it was issued.
func (f *fate) follow(marks []mark, from int64, named naming) {
	until := named.last + answerWithin
	for i := range marks {
		switch m := &marks[i]; {
		case m.kind != requested || m.at < from:
		case m.at <= named.first || f.asked == nil && m.at <= named.last+slack:
			f.asked = m
		case m.at > named.last+slack:
			until = min(until, m.at-1)
		}
	}
	if f.asked != nil { // a campaign may last for days, and the owner have reset earlier
		from = max(from, f.asked.at-answerWithin)
	}
	for i := range marks {
		m := &marks[i]
		cause := m
		if token := issueOf(marks, m); token != nil {
			cause = token
		}
		switch {
		case cause.at < from || cause.at > until:
		case m.kind == issued && f.mailed == nil:
			f.mailed = m
		case m.kind == revoked && f.revoked == nil:
			f.revoked = m
		case m.kind == finished && f.finished == nil:
			f.finished = m
		}
	}
}

// followTakeover finds the thief's finish, and a later one that was vetted and came from elsewhere.
func (f *fate) followTakeover(marks []mark) {
	f.theft, f.finished = f.finished, nil
	noticed := f.takeover.time.UnixMilli()
	for i := range marks {
		m := &marks[i]
		if m.kind != finished {
			continue
		} else if f.theft == nil && m.at <= noticed+slack && m.at >= noticed-answerWithin {
			f.theft = m
		}
		if token := issueOf(marks, m); m != f.theft && token != nil && token.vetted && token.at > noticed && !m.sameHands(f.theft) {
			f.recovered = m
			return
		}
	}
}

func (m *mark) sameHands(other *mark) bool {
	return other != nil && (m.device != "" && m.device == other.device || m.ip.IsValid() && address.Subnet(m.ip) == address.Subnet(other.ip))
}

// issueOf returns the issue of the token that a mark names, or nil.
func issueOf(marks []mark, m *mark) *mark {
	for i := range marks {
		if m.token != "" && marks[i].kind == issued && marks[i].token == m.token {
			return &marks[i]
		}
	}
	return nil
}

// Funnel returns how far a case's accounts have come, and those at a stage unless that is empty.
func (s *Situation) Funnel(id, stage string) Funnel {
	s.mu.RLock()
	defer s.mu.RUnlock()
	funnel, c, wanted := Funnel{From: s.trails.from}, s.known(id), slices.Index(Stages[:], stage)
	for at := 0; c != nil && at < len(c.roll.accounts); at++ {
		f := s.fateOf(c.roll, at)
		for i, reached := range f.stages() {
			if !reached {
				continue
			} else if funnel.Counts[i]++; i == wanted {
				funnel.Accounts = append(funnel.Accounts, c.roll.accounts[at])
			}
		}
		if f.asked == nil && f.mailed == nil {
			funnel.Unseen++
		}
	}
	return funnel
}

// CaseAccounts returns the accounts of a case that have reached a stage. It fails if there is no such case or stage.
func (s *Situation) CaseAccounts(id, stage string) ([]string, bool) {
	return s.CaseAccountsAfter(id, stage, "", 2*MaxListed)
}

// CaseAccountsAfter returns up to limit of those that the case named after an account,
// or from the start if that is empty. It also fails if the case does not have that account.
func (s *Situation) CaseAccountsAfter(id, stage, after string, limit int) ([]string, bool) {
	s.mu.RLock()
	defer s.mu.RUnlock()
	c, index, at := s.known(id), slices.Index(Stages[:], stage), 0
	if c == nil || index < 0 {
		return nil, false
	} else if after != "" {
		last, listed := c.roll.place[after]
		if at = last + 1; !listed {
			return nil, false
		}
	}
	accounts := []string{}
	for ; at < len(c.roll.accounts) && len(accounts) < limit; at++ {
		if index == 0 || new(s.fateOf(c.roll, at)).stages()[index] {
			accounts = append(accounts, c.roll.accounts[at])
		}
	}
	return accounts, true
}

// Member returns what became of one of a case's accounts.
func (s *Situation) Member(id, account string) Member {
	m, signOuts := s.member(id, account)
	m.SignOut = s.signedOut(account, signOuts)
	return m
}

func (s *Situation) member(id, account string) (Member, []signOut) {
	s.mu.RLock()
	defer s.mu.RUnlock()
	c := s.known(id)
	if c == nil {
		return Member{Account: account}, nil
	}
	at, listed := c.roll.place[account]
	if !listed {
		return Member{Account: account}, nil
	}
	f := s.fateOf(c.roll, at)
	m := Member{
		Account: account, Named: f.takeover.time, Takeover: f.takeover.finding, Doubtful: f.takeover.doubtful,
		Asked: f.asked.moment(), Mailed: f.mailed.moment(), Revoked: f.revoked.moment(),
		Finished: f.finished.moment(), TakenOver: f.theft.moment(), Recovered: f.recovered.moment(),
	}
	if first := c.roll.named[at].first; first != 0 {
		m.Named = time.UnixMilli(first).UTC()
	}
	if f.theft == nil {
		m.TakenOver.Time = f.takeover.time
	}
	return m, s.signOutsSince(account, later(m.Named, f.takeover.time))
}
