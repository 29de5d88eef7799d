package replay

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"maps"
	"slices"
	"text/tabwriter"

	"github.com/resetguard/resetguard/internal/engine"
	"github.com/resetguard/resetguard/internal/files/textfile"
	"github.com/resetguard/resetguard/internal/operations/incident"
	"github.com/resetguard/resetguard/schemas"
)

const (
	// maxCompared bounds the campaigns that are matched between two runs, and maxUnmatched those that are listed.
	maxCompared  = 10_000
	maxUnmatched = 10
)

// Comparison is what other settings alter in a run.
type Comparison struct {
	present, other side
	// pending holds the present run's answers that the other has yet to give. It is a batch behind at most.
	pending []schemas.Decision
	changed map[[2]schemas.Decision]int
}

// side is what one of the two runs did.
type side struct {
	cost      *Cost
	campaigns []*incident.Incident
	byID      map[string]*incident.Incident
	// raised counts the other findings that ask for something, by type, and ordered the commands' accounts or else the commands.
	raised  map[schemas.FindingType]int
	seen    recent[bool]
	ordered map[schemas.CommandType]int
}

// Compare is [Run] under the present options, and in the same pass under others. Both need a policy.
func Compare(ctx context.Context, source Source, present, other Options) (Totals, *Comparison, error) {
	c := &Comparison{changed: map[[2]schemas.Decision]int{}}
	output, decided := present.Output, present.Decided
	present.Output = func(o engine.Output) error { return errors.Join(c.present.add(o), output(o)) }
	present.Decided = func(d Decision) error {
		if c.pending = append(c.pending, d.Decision); decided == nil {
			return nil
		}
		return decided(d)
	}
	other.Output = c.other.add
	other.Decided = func(d Decision) error {
		if was := c.pending[0]; was != d.Decision {
			c.changed[[2]schemas.Decision{was, d.Decision}]++
		}
		c.pending = c.pending[1:]
		return nil
	}
	a, err := newLane(present)
	if err != nil {
		return Totals{}, nil, err
	}
	b, err := newLane(other)
	if err != nil {
		return Totals{}, nil, err
	}
	err = drive(ctx, source, a, b)
	totals := a.totals()
	c.present.cost, c.other.cost = totals.Cost, b.totals().Cost
	return totals, c, err
}

func (s *side) add(o engine.Output) error {
	if s.byID == nil {
		s.byID, s.raised, s.ordered = map[string]*incident.Incident{}, map[schemas.FindingType]int{}, map[schemas.CommandType]int{}
	}
	switch f, c := o.Finding, o.Command; {
	case c != nil:
		if !c.Shadow {
			s.ordered[c.Type] += max(len(c.Accounts), 1)
		}
	case s.byID[f.ID] != nil:
		s.byID[f.ID].Update(f)
	case f.Action == schemas.ActionObserve:
	case f.Type != schemas.FindingCampaign:
		if !s.seen.get(f.ID, f.Time) {
			s.raised[f.Type]++
		}
		s.seen.set(f.ID, true, f.Time, claimWithin)
	case len(s.campaigns) < maxCompared:
		in := &incident.Incident{}
		in.Update(f)
		s.campaigns, s.byID[f.ID] = append(s.campaigns, in), in
	}
	return nil
}

// standing returns the campaigns that were not withdrawn.
func (s *side) standing() []*incident.Incident {
	return slices.DeleteFunc(slices.Clone(s.campaigns), (*incident.Incident).Withdrawn)
}

// figure is a row of the comparison. With of set, it is also shown as a share.
type figure struct {
	name  string
	n, of int
}

func (f figure) String() string {
	if f.of == 0 {
		return fmt.Sprint(f.n)
	}
	return fmt.Sprintf("%d (%.2f%%)", f.n, 100*float64(f.n)/float64(f.of))
}

func (s *side) figures() []figure {
	standing, contained := s.standing(), 0
	for _, in := range standing {
		if in.Action == schemas.ActionContain {
			contained++
		}
	}
	out, in := &s.cost.Outside, &s.cost.Inside
	return []figure{
		{"campaigns", len(standing), 0},
		{"campaigns contained", contained, 0},
		{"campaigns withdrawn as honest", len(s.campaigns) - len(standing), 0},
		{"spikes", s.raised[schemas.FindingSpike], 0},
		{"key anomalies", s.raised[schemas.FindingKeyAnomaly], 0},
		{"findings on single accounts", s.raised[schemas.FindingAccountRisk], 0},
		{"accounts signed out", s.ordered[schemas.RevokeSessions], 0},
		{"sources restricted", s.ordered[schemas.RestrictSource], 0},
		{"inside campaigns: requests", in.Requests, 0},
		{"inside campaigns: plainly allowed", in.Decisions[schemas.DecisionAllow], in.Requests},
		{"inside campaigns: tokens revoked", in.Revoked, 0},
		{"outside campaigns: challenged", out.Decisions[schemas.DecisionChallenge], out.Requests},
		{"outside campaigns: stepped up", out.Decisions[schemas.DecisionStepUp], out.Requests},
		{"outside campaigns: held", out.Decisions[schemas.DecisionReview], out.Requests},
		{"outside campaigns: denied", out.Decisions[schemas.DecisionDeny], out.Requests},
		{"outside campaigns: tokens revoked", out.Revoked, 0},
	}
}

// Write prints the comparison, with the other settings under their name.
func (c *Comparison) Write(w io.Writer, name string) error {
	name = textfile.Printable(name)
	table := tabwriter.NewWriter(w, 0, 0, 3, ' ', 0)
	fmt.Fprintf(table, "\n\tnow\twith %s\tchange\n", name)
	others := c.other.figures()
	for i, now := range c.present.figures() {
		change := "none"
		if by := others[i].n - now.n; by != 0 {
			change = fmt.Sprintf("%+d", by)
		}
		fmt.Fprintf(table, "%s\t%v\t%v\t%s\n", now.name, now, others[i], change)
	}
	err := table.Flush()
	if len(c.changed) == 0 {
		fmt.Fprintln(w, "\nEvery request gets the same decision.")
	} else {
		fmt.Fprintln(w, "\nRequests that get another decision:")
	}
	for _, move := range slices.SortedFunc(maps.Keys(c.changed), func(a, b [2]schemas.Decision) int {
		return cmp.Or(c.changed[b]-c.changed[a], slices.Compare(a[:], b[:]))
	}) {
		fmt.Fprintf(w, "%9d  %s becomes %s\n", c.changed[move], move[0], move[1])
	}
	writeUnmatched(w, "Campaigns that "+name+" misses", c.present.standing(), c.other.standing())
	writeUnmatched(w, "Campaigns that only "+name+" finds", c.other.standing(), c.present.standing())
	return err
}

// writeUnmatched lists the campaigns that share no account with any of the others. Ids cannot tell, since they depend on when each was found.
func writeUnmatched(w io.Writer, title string, campaigns, others []*incident.Incident) {
	named := map[string][]*incident.Incident{}
	for _, in := range others {
		for _, account := range in.Accounts {
			named[account] = append(named[account], in)
		}
	}
	campaigns = slices.DeleteFunc(campaigns, func(in *incident.Incident) bool {
		meanwhile := func(other *incident.Incident) bool { return !other.Since.After(in.Time) && !in.Since.After(other.Time) }
		return len(in.Accounts) == 0 && slices.ContainsFunc(others, meanwhile) ||
			slices.ContainsFunc(in.Accounts, func(account string) bool { return slices.ContainsFunc(named[account], meanwhile) })
	})
	if len(campaigns) > 0 {
		fmt.Fprintf(w, "\n%s: %d.\n", title, len(campaigns))
	}
	for _, in := range campaigns[:min(len(campaigns), maxUnmatched)] {
		fmt.Fprintf(w, "  %s  %s\n", in.Opened.Format("2006-01-02 15:04:05"), textfile.Printable(in.Summary))
	}
}
