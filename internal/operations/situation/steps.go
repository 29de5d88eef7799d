package situation

import (
	"cmp"
	"maps"
	"slices"
	"time"

	"github.com/resetguard/resetguard/schemas"
)

// maxFolded is how many of a step's commands, the latest, its outcome covers.
const maxFolded = 10_000

// Step is the commands of one type that the detector gave, or that a person gave at once.
type Step struct {
	Time     time.Time
	Type     schemas.CommandType
	Operator string
	Shadow   bool
	// Items counts the tokens, accounts or sources.
	Items int
	Level schemas.Level
	// Suspected marks restrictions given on suspicion alone.
	Suspected bool
	// Outcome is what became of its Commands, apart from so many Earlier ones.
	Outcome  Outcome
	Commands []string
	Earlier  int
}

// addStep shows the whole order in its step, and adds only new tokens to the case's count.
func (c *Case) addStep(given *schemas.Command, counted *seen) {
	news := *given
	news.JTIs = slices.DeleteFunc(slices.Clone(given.JTIs), func(jti string) bool { return !counted.first(sighting{finding: given.Finding, token: jti}) })
	c.Commands = maps.Clone(c.Commands) // copies of the case share it
	c.Record(&news)
	var kept bool
	if c.steps, kept = fold(c.steps, Step{
		Time: given.Time, Type: given.Type, Operator: given.Operator, Shadow: given.Shadow, Level: given.Level, Suspected: given.Suspected,
		Items: max(len(given.JTIs)+len(given.Accounts), 1), Commands: []string{given.ID},
	}); !kept {
		c.stepsCut++
	}
}

// fold keeps a person's second try apart from the first, since each has its own outcome.
func fold(steps []Step, step Step) (_ []Step, kept bool) {
	at := slices.IndexFunc(steps, func(s Step) bool {
		return s.Type == step.Type && s.Operator == step.Operator && s.Shadow == step.Shadow && s.Level == step.Level && s.Suspected == step.Suspected &&
			(s.Operator == "" || s.Time.Equal(step.Time))
	})
	if at < 0 && len(steps) == maxSteps {
		return steps, false
	} else if at < 0 {
		step.Commands = slices.Clip(step.Commands)
		return append(steps, step), true
	}
	s := &steps[at]
	if step.Time.Before(s.Time) {
		s.Time = step.Time
	}
	s.Items, s.Commands = s.Items+step.Items, append(s.Commands, step.Commands...)
	over := max(len(s.Commands)-maxFolded, 0)
	s.Commands, s.Earlier = s.Commands[over:], s.Earlier+step.Earlier+over
	return steps, true
}

// Steps returns what was ordered about a case and its takeovers, oldest first, and counts the commands left out.
func (s *Situation) Steps(id string) (steps []Step, cut int) {
	s.mu.RLock()
	add := func(c *Case) {
		if c == nil {
			return
		}
		cut += c.stepsCut
		for _, step := range c.steps {
			var kept bool
			if steps, kept = fold(steps, step); !kept {
				cut += len(step.Commands)
			}
		}
	}
	if c := s.known(id); c != nil {
		add(c)
		for _, t := range c.roll.takeovers {
			add(s.cases[t.finding])
		}
	}
	s.mu.RUnlock()
	for i := range steps {
		steps[i].Outcome = s.Outcome(steps[i].Commands...)
	}
	slices.SortFunc(steps, func(a, b Step) int { return cmp.Or(a.Time.Compare(b.Time), cmp.Compare(a.Type, b.Type)) })
	return steps, cut
}

// Loose is what is still open in a case.
type Loose struct {
	// SignedIn counts the takeovers with no confirmed sign-out, and Failing the steps that fail or have failed, and are not mended.
	SignedIn, Failing int
}

// Loose returns what is still open in a case with those steps.
func (s *Situation) Loose(id string, steps []Step) (l Loose) {
	retries := retries{Situation: s, steps: steps, naming: map[schemas.CommandType]map[string][]*schemas.Command{}}
	for _, step := range steps {
		if (step.Outcome.State == Failing || step.Outcome.State == Failed) && !retries.mend(&step) {
			l.Failing++
		}
	}
	s.mu.RLock()
	ordered := map[string][]signOut{}
	if c := s.known(id); c != nil {
		l.SignedIn = c.roll.unlistedTakeovers
		for account, t := range c.roll.takeovers {
			if !s.acquitted(t) {
				ordered[account] = s.signOutsSince(account, t.time)
			}
		}
	}
	s.mu.RUnlock()
	for account, signOuts := range ordered {
		if o := s.signedOut(account, signOuts); o == nil || o.State != Done {
			l.SignedIn++
		}
	}
	return l
}

// signOut is a revoke_sessions that names an account.
type signOut struct {
	command string
	time    time.Time
}

// maxSignOuts is how many of an account's are kept, the latest.
const maxSignOuts = 4

func (s *Situation) noteSignOut(c *schemas.Command) {
	for _, account := range c.Accounts {
		evictOldest(s.signOuts, MaxListed, func(all []signOut) time.Time { return all[len(all)-1].time })
		all := append(slices.Clone(s.signOuts[account]), signOut{c.ID, c.Time})
		slices.SortFunc(all, func(a, b signOut) int { return a.time.Compare(b.time) })
		s.signOuts[account] = all[max(len(all)-maxSignOuts, 0):]
	}
}

// signOutsSince leaves out those that came too early to end a thief's session. It is called with the lock held.
func (s *Situation) signOutsSince(account string, since time.Time) []signOut {
	all := s.signOuts[account]
	for len(all) > 0 && all[0].time.Before(since) {
		all = all[1:]
	}
	return all
}

// signedOut is the outcome of one that was done, or else of the latest, or nil. It is called without the lock.
func (s *Situation) signedOut(account string, signOuts []signOut) (latest *Outcome) {
	for _, o := range signOuts {
		if latest = new(s.OutcomeFor(o.command, account)); latest.State == Done {
			break
		}
	}
	return latest
}
