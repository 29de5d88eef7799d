package outcome

import (
	"cmp"
	"fmt"
	"slices"
	"time"

	"github.com/resetguard/resetguard/internal/infra/keys"
	"github.com/resetguard/resetguard/schemas"
)

const (
	// A gate or portal that has been silent for away is no longer awaited, and a whole role that has been for gone is no carrier.
	away, gone = 2*announceEvery + 10*time.Minute, 7 * 24 * time.Hour
	// straggle is how long a silent replica keeps open a command that another has answered.
	straggle = time.Minute
)

// Outcome folds what became of the commands into one, which is done only if each is.
func (b *Book) Outcome(now time.Time, commandIDs ...string) Outcome {
	b.mu.Lock()
	defer b.mu.Unlock()
	all := Outcome{Carriers: []Carrier{}}
	for _, id := range commandIDs {
		one := b.fold(now, b.entries[short(id)], "")
		if ofAll.prefers(one.State, all.State) {
			all.State = one.State
		}
		for _, c := range one.Carriers {
			if i := slices.IndexFunc(all.Carriers, func(had Carrier) bool { return had.Role == c.Role && had.Name == c.Name }); i >= 0 {
				all.Carriers[i].add(c)
			} else {
				all.Carriers = append(all.Carriers, c)
			}
		}
	}
	all.State = cmp.Or(all.State, Ordered)
	return all
}

// Settled reports whether no more word on the commands is to be expected.
func (b *Book) Settled(now time.Time, commandIDs ...string) bool {
	b.mu.Lock()
	defer b.mu.Unlock()
	awaited := func(c Carrier) bool {
		role := keys.Purpose(c.Role)
		return c.State.Open() && role != detector && !slices.Contains(b.keyless, role)
	}
	return b.blind == "" && !slices.ContainsFunc(commandIDs, func(id string) bool {
		return slices.ContainsFunc(b.fold(now, b.entries[short(id)], "").Carriers, awaited)
	})
}

// OutcomeFor is what became of a command for one of its accounts.
func (b *Book) OutcomeFor(now time.Time, commandID, account string) Outcome {
	b.mu.Lock()
	defer b.mu.Unlock()
	return b.fold(now, b.entries[short(commandID)], account)
}

// fold is for the whole command if account is empty.
func (b *Book) fold(now time.Time, e *entry, account string) Outcome {
	o := Outcome{Carriers: []Carrier{}}
	switch {
	case e == nil || e.command == nil || carriers[e.command.Type] == nil:
		o.State = Ordered
		return o
	case e.command.Shadow:
		o.State = Shadowed
		return o
	}
	for _, role := range carriers[e.command.Type] {
		said, silent := b.said(now, e, role, account), b.silent(now, e, role)
		counted := slices.Concat(said, silent)
		if role != keys.Responder && len(said) > 0 && now.Sub(e.command.Time) >= straggle {
			counted = said
		}
		for _, c := range counted {
			if ofAny.prefers(c.State, o.State) {
				o.State = c.State
			}
		}
		for i := range silent {
			if silent[i].Items = 1; account == "" {
				silent[i].Items = items(e.command)
			}
		}
		o.Carriers = append(append(o.Carriers, said...), silent...)
	}
	o.State = cmp.Or(o.State, NoCarrier)
	return o
}

func items(c *schemas.Command) int { return max(len(c.Accounts)+len(c.JTIs), 1) }

// said is the word of a role's carriers. That on a lift includes their undoing of what it lifts.
func (b *Book) said(now time.Time, e *entry, role keys.Purpose, account string) (said []Carrier) {
	if role == console { // whose whole part is to have read it
		return []Carrier{{Role: string(role), State: Done, Done: 1, Items: 1, Time: e.command.Time}}
	}
	for _, w := range e.words {
		if w.role == role {
			said = append(said, b.standing(now, e, w, w.sum(e.command, account, false)))
		}
	}
	if lifted := b.entries[short(e.command.Command)]; e.command.Type == schemas.Lift && lifted != nil && lifted.command != nil {
		for _, w := range lifted.words {
			if w.role == role && len(w.parts) > 0 {
				if c := w.sum(lifted.command, account, true); c.State != NoCarrier {
					said = append(said, b.standing(now, e, w, c))
				}
			}
		}
	}
	return said
}

// standing ends a failing that nobody is left to end.
func (b *Book) standing(now time.Time, e *entry, w *word, c Carrier) Carrier {
	r := b.roles[w.role]
	removed := now.Sub(r.names[w.name].last) > away
	if w.role == keys.Responder {
		removed = r.connectors[w.name] == nil && r.announced.After(c.Time) || now.Sub(r.last) > gone
	}
	switch {
	case c.State != Failing:
	case removed:
		c.State, c.Reason = Failed, "it is no longer there; the last fault was: "+c.Reason
	case w.role == keys.Gate && !now.Before(e.command.ExpiresAt):
		c.State, c.Reason = Failed, "time ran out; the last fault was: "+c.Reason
	}
	return c
}

// silent lists who of a role should have spoken, and has not.
func (b *Book) silent(now time.Time, e *entry, role keys.Purpose) (silent []Carrier) {
	c, r := e.command, b.roles[role]
	answered := slices.ContainsFunc(e.words, func(w *word) bool { return w.role == role })
	whole := func(reason string) []Carrier {
		if answered {
			return nil
		}
		return []Carrier{{Role: string(role), State: Ordered, Reason: reason}}
	}
	switch {
	case role == console:
		return nil
	case role == detector:
		return whole("the detector does not report")
	case b.blind != "":
		return whole(b.blind)
	case slices.Contains(b.keyless, role):
		return whole(fmt.Sprintf(`there is no %s key to sign a report with; run "resetguard keys init"`, role))
	case r.last.IsZero() && r.started:
		return whole("it has signed no report: it is of an earlier release, lacks its key, or has only just started")
	case r.last.IsZero(), now.Sub(r.last) > gone && r.last.Before(c.Time):
		return nil
	case !r.first.Before(c.ExpiresAt):
		return whole("the command is older than its first report")
	case role == keys.Portal && c.Type == schemas.NotifyUsers: // one portal sends for all
		return whole("")
	}
	for name, heard := range r.names {
		awaited := c.Time.Sub(heard.last) <= away
		if role == keys.Responder {
			awaited = slices.Contains(r.connectors[name], c.Type)
		}
		if awaited && heard.first.Before(c.ExpiresAt) && e.word(role, name) == nil {
			silent = append(silent, Carrier{Role: string(role), Name: name, State: Ordered})
			if now.Sub(c.Time) >= straggle {
				silent[len(silent)-1].Reason = "no word on it; last heard from at " + heard.last.UTC().Format(time.RFC3339)
			}
		}
	}
	if len(silent) == 0 && role != keys.Responder {
		return whole("last heard from at " + r.last.UTC().Format(time.RFC3339))
	}
	slices.SortFunc(silent, func(a, b Carrier) int { return cmp.Compare(a.Name, b.Name) })
	return silent
}

// sum folds the word on one account, or on all.
func (w *word) sum(c *schemas.Command, account string, undoing bool) Carrier {
	kept := &w.sums[0]
	if undoing {
		kept = &w.sums[1]
	}
	switch {
	case account != "":
		return w.of(short(account), undoing)
	case *kept != nil:
		return **kept
	}
	sum := w.of("", undoing)
	if _, whole := w.results[piece{}]; whole && len(w.results) == 1 || len(c.Accounts) == 0 {
		sum.Done, sum.Items = sum.Done*items(c), items(c)
	} else {
		sum = Carrier{Role: sum.Role, Name: sum.Name}
		for _, account := range c.Accounts {
			sum.add(w.of(short(account), undoing))
		}
	}
	*kept = &sum
	return sum
}

func (w *word) result(account, part string) (Result, bool) {
	r, said := w.results[piece{account, part}]
	if !said {
		r, said = w.results[piece{"", part}]
	}
	return r, said
}

// of folds the parts that one account is owed.
func (w *word) of(account string, undoing bool) Carrier {
	c := Carrier{Role: string(w.role), Name: w.name, Items: 1}
	var leftOut string
	take := func(r Result, said bool) {
		if !said {
			r, _ = w.result(account, "")
			r.State = cmp.Or(r.State, Ordered)
		} else if r.Part != "" && r.Reason != "" {
			r.Reason = r.Part + ": " + r.Reason
		}
		if r.State == NoCarrier {
			leftOut = r.Reason
		}
		if ofAny.prefers(r.State, c.State) {
			c.State, c.Reason, c.waived = r.State, r.Reason, r.Waived
		}
		if r.Time.After(c.Time) {
			c.Time = r.Time
		}
	}
	for _, part := range w.parts {
		done, said := w.result(account, part)
		undone, ended := w.result(account, Undo+part)
		if undoing && done.State != NoCarrier || undone.State.Troubled() {
			take(undone, ended)
		} else {
			take(done, said)
		}
	}
	if len(w.parts) < max(w.owed, 1) {
		take(Result{}, false)
	}
	if c.State == Done {
		c.Done, c.Reason = 1, cmp.Or(c.Reason, leftOut)
	}
	return c
}

// Trouble is a command that one carrier is failing at, or has given up.
type Trouble struct {
	Command *schemas.Command
	Carrier Carrier
}

// Troubles lists what is failing, and what has failed since a time, latest first.
func (b *Book) Troubles(now, since time.Time) (troubles []Trouble) {
	b.mu.Lock()
	defer b.mu.Unlock()
	for e := range b.troubled {
		if e.command == nil || e.command.Shadow {
			continue
		}
		mended := true
		for _, w := range e.words {
			if !Carries(w.role, e.command.Type) {
				continue
			}
			c := b.standing(now, e, w, w.sum(e.command, "", false))
			mended = mended && !c.State.Troubled() && !c.State.Open()
			if c.State == Failing || c.State == Failed && !c.waived && c.Time.After(since) {
				troubles = append(troubles, Trouble{e.command, c})
			}
		}
		if mended {
			delete(b.troubled, e)
		}
	}
	slices.SortFunc(troubles, func(a, b Trouble) int {
		return cmp.Or(b.Carrier.Time.Compare(a.Carrier.Time), cmp.Compare(a.Command.ID, b.Command.ID), cmp.Compare(a.Carrier.Name, b.Carrier.Name))
	})
	return troubles
}
