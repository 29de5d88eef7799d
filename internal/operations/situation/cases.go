package situation

import (
	"cmp"
	"encoding/json"
	"regexp"
	"slices"
	"strings"
	"time"

	"github.com/twmb/franz-go/pkg/kgo"

	"github.com/resetguard/resetguard/internal/infra/kafka"
	"github.com/resetguard/resetguard/internal/operations/incident"
	"github.com/resetguard/resetguard/schemas"
)

// Case is an incident, and what was done about it. Its Accounts are all that it has, but for Unlisted.
type Case struct {
	incident.Incident
	Handling
	Verdict Verdict
	// Unlisted counts the accounts that there was no room for.
	Unlisted int
	// Takeovers counts a campaign's, and Doubtful those of them that may have been the owner.
	Takeovers, Doubtful int
	// Inside is set on a takeover whose campaign is known, and stands for it in lists.
	Inside bool

	roll  *roll
	steps []Step
	// stepsCut counts the commands that there was no step for.
	stepsCut int
	// grew is when news that reopens it was last published.
	grew time.Time
	// undecided is the time of the latest doubtful takeover that nobody has dealt with.
	undecided time.Time
	// held is set on a risky request that the gate held, and which waits as that hold.
	held bool
}

// Open reports whether the case is still anyone's concern.
func (c *Case) Open() bool {
	return !c.Closed() && !c.Withdrawn() && c.Verdict.Word != FalsePositive
}

// Waits reports whether the case waits for a person. One that was last seen before since has lapsed.
func (c *Case) Waits(since time.Time) bool {
	switch {
	case c.Inside || c.held || !c.Open():
		return false
	case c.undecided.After(since):
		return true
	}
	lapsed := c.Time.Before(since) && c.Type != schemas.FindingInputHealth // a fault lasts until it is mended
	return c.Action == schemas.ActionReview && c.Stands() && c.Verdict.Word == "" && !lapsed
}

// Cases returns the cases, latest first.
func (s *Situation) Cases() []Case { return s.CasesWhere(func(*Case) bool { return true }) }

// CasesWhere returns the cases that match, latest first. matches must not call the situation.
func (s *Situation) CasesWhere(matches func(*Case) bool) []Case {
	s.mu.RLock()
	defer s.mu.RUnlock()
	var own Case
	var found []*Case
	for _, c := range s.cases {
		if c.ID == "" { // its commands may be read before its finding
			continue
		} else if own = s.copyOf(c); matches(&own) {
			found = append(found, c)
		}
	}
	slices.SortFunc(found, func(a, b *Case) int { return cmp.Or(b.Time.Compare(a.Time), cmp.Compare(a.ID, b.ID)) })
	cases := make([]Case, len(found))
	for i, c := range found {
		cases[i] = s.copyOf(c)
	}
	return cases
}

// Case returns one case.
func (s *Situation) Case(id string) (Case, bool) {
	s.mu.RLock()
	defer s.mu.RUnlock()
	if c := s.known(id); c != nil {
		return s.copyOf(c), true
	}
	return Case{}, false
}

// known is called with the lock held, as is all below but readFinding.
func (s *Situation) known(id string) *Case {
	if c := s.cases[id]; c != nil && c.ID != "" {
		return c
	}
	return nil
}

// copyOf allocates nothing: what it shares is only ever appended to, or replaced.
func (s *Situation) copyOf(c *Case) Case {
	own := *c
	own.Accounts, own.Sources, own.Edges = slices.Clip(c.roll.accounts), slices.Clip(c.Sources), slices.Clip(c.Edges)
	own.Verdict, own.Unlisted, own.Takeovers, own.Inside = s.verdicts[c.ID].standing(), c.roll.unlisted, c.roll.unlistedTakeovers, s.known(c.Campaign) != nil
	own.Reopened = c.Closing.Change == schemas.CaseClose && c.grew.After(c.Closing.Time)
	own.roll, own.steps = nil, nil
	for account, t := range c.roll.takeovers {
		if s.acquitted(t) {
			continue
		}
		if own.Takeovers++; t.doubtful {
			if own.Doubtful++; t.time.After(own.undecided) && !s.dealtWith(account, t) {
				own.undecided = t.time
			}
		}
	}
	// A reset that a stranger may have finished is another matter, whatever was held.
	if c.Type == schemas.FindingAccountRisk && c.Severity != schemas.SeverityHigh && len(own.Accounts) == 1 {
		_, own.held = s.heldAt[own.Accounts[0]]
	}
	return own
}

// dealtWith reports whether a takeover has had a sign-out ordered, or was closed by itself.
func (s *Situation) dealtWith(account string, t takeover) bool {
	c := s.cases[t.finding]
	return len(s.signOutsSince(account, t.time)) > 0 || c != nil && c.Closing.Change == schemas.CaseClose && !c.grew.After(c.Closing.Time)
}

func (s *Situation) caseOf(id string, at time.Time) *Case {
	if s.cases[id] != nil {
		return s.cases[id]
	}
	if len(s.cases) >= maxCases {
		// A flood of risky accounts, or of the commands about them, must not push out the campaigns.
		evictOldest(s.cases, maxCases, func(c *Case) time.Time {
			if c.Type == schemas.FindingAccountRisk || c.ID == "" && len(c.roll.takeovers)+len(c.History) == 0 && !strings.HasPrefix(c.roll.of, "campaign-") {
				return c.Time.Add(-kafka.CommandRetention)
			}
			return c.Time
		})
		s.listed = 0
		for _, c := range s.cases {
			s.listed += len(c.roll.accounts)
		}
	}
	c := &Case{roll: &roll{of: id}}
	c.Time, s.cases[id] = at, c
	return c
}

// takeoverOfRelease1 finds the campaign in a finding from before there was a field for it.
var takeoverOfRelease1 = regexp.MustCompile(`^A reset that (campaign-[0-9a-f]+) asked for`)

func (s *Situation) readFinding(record *kgo.Record) {
	var f schemas.Finding
	if json.Unmarshal(record.Value, &f) != nil || f.ID == "" || f.Action == schemas.ActionObserve && f.Status == "" {
		return
	}
	if f.Type != schemas.FindingAccountRisk || len(f.Accounts) != 1 || f.Campaign == f.ID {
		f.Campaign = ""
	} else if match := takeoverOfRelease1.FindStringSubmatch(f.Summary); f.Campaign == "" && match != nil {
		f.Campaign = match[1]
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	if f.Status != "" {
		if c := s.known(f.ID); c != nil { // or else it was never raised, or is forgotten
			c.Update(&f)
		}
		return
	}
	c, accounts := s.caseOf(f.ID, f.Time), f.Accounts
	size, stood, named := c.Size, c.Stands(), len(c.roll.accounts)+c.roll.unlisted
	f.Accounts = nil // the roll has them
	counts, afresh := c.Update(&f)
	if afresh {
		s.trim(c.roll, 0)
		c.roll.unlisted = 0
	}
	if counts {
		s.enrol(c.roll, &f, accounts)
	}
	if f.Type != schemas.FindingCampaign || afresh || !stood || c.Size > size || len(c.roll.accounts)+c.roll.unlisted > named {
		c.grew = later(c.grew, record.Timestamp)
	}
	if f.Campaign != "" {
		campaign := s.caseOf(f.Campaign, f.Time)
		if s.enrolTakeover(campaign.roll, &f, accounts[0]) {
			campaign.grew = later(campaign.grew, record.Timestamp)
		}
	}
}

// file notes a command in the case and the accounts that it is about.
func (s *Situation) file(c *schemas.Command) {
	if c.Finding != "" && !s.seen.first(sighting{finding: c.Finding, command: c.ID, shadow: c.Shadow}) {
		return
	}
	switch c.Type {
	case schemas.UpdateCase:
		s.caseOf(c.Finding, c.Time).handle(c)
		s.noteVerdict(c)
		return
	case schemas.RevokeSessions:
		s.noteSignOut(c)
	case schemas.ForgetAccounts:
		s.trails.forget(c.Accounts)
	}
	if c.Finding != "" {
		s.caseOf(c.Finding, c.Time).addStep(c, &s.seen)
		s.noteVerdict(c)
	}
}

func later(a, b time.Time) time.Time {
	if b.After(a) {
		return b
	}
	return a
}
