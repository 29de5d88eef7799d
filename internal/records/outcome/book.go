package outcome

import (
	"maps"
	"slices"
	"sync"
	"time"

	"github.com/resetguard/resetguard/internal/infra/keys"
	"github.com/resetguard/resetguard/schemas"
)

const (
	// maxWeight bounds a book to about 100 MB. Accounts and tokens weigh 1.
	maxWeight                   = 2_000_000
	commandWeight, resultWeight = 12, 5
	// maxNames is how many gates, portals or connectors are remembered, in all and for one command.
	maxNames = 1000
)

// Book holds the latest commands, and what was reported of them, in whichever
// order the two arrive. It is safe for concurrent use.
type Book struct {
	mu      sync.Mutex
	entries map[string]*entry
	// oldest lists the entries as they came.
	oldest []*entry
	weight int
	// troubled has the entries that a carrier has called failing or failed.
	troubled map[*entry]bool
	roles    map[keys.Purpose]*roster
	// blind says why reports may be missing, and keyless which roles cannot sign any.
	blind   string
	keyless []keys.Purpose
}

type entry struct {
	id      string
	command *schemas.Command // nil until it has been read
	words   []*word
	weight  int
}

// word is all that one carrier has said of one command.
type word struct {
	role    keys.Purpose
	name    string
	results map[piece]Result
	// parts are those heard of, without their undoings, and owed how many there are to be.
	parts []string
	owed  int
	// sums are kept until the next result: of the doing, and of the undoing.
	sums [2]*Carrier
}

type piece struct{ account, part string }

// span is when something was first and last heard from.
type span struct{ first, last time.Time }

func (s span) with(at time.Time) span {
	if s.first.IsZero() || at.Before(s.first) {
		s.first = at
	}
	if at.After(s.last) {
		s.last = at
	}
	return s
}

// roster is who is there of one role.
type roster struct {
	span
	names map[string]span
	// connectors are as last announced.
	connectors map[string][]schemas.CommandType
	announced  time.Time
	// started is set by a process's unsigned word that it runs the role.
	started bool
}

// Unread returns a book that concludes nothing from silence until [Book.Follow] has caught up.
func Unread() *Book {
	b := NewBook()
	b.blind = "reports have not been read yet"
	return b
}

// NewBook returns an empty book.
func NewBook() *Book {
	b := &Book{entries: map[string]*entry{}}
	b.forgetReports()
	return b
}

func (b *Book) forgetReports() {
	b.troubled, b.roles = map[*entry]bool{}, map[keys.Purpose]*roster{}
	for _, role := range keys.Carriers() {
		b.roles[role] = &roster{names: map[string]span{}}
	}
	for _, e := range b.entries {
		for _, w := range e.words {
			b.weigh(e, -resultWeight*len(w.results))
		}
		e.words = nil
	}
}

func (b *Book) entry(id string) *entry {
	for ; b.weight > maxWeight; b.oldest = b.oldest[1:] {
		e := b.oldest[0]
		b.weight, b.oldest[0] = b.weight-e.weight, nil
		delete(b.entries, e.id)
		delete(b.troubled, e)
	}
	if b.entries[id] == nil {
		e := &entry{id: id}
		b.entries[id], b.oldest = e, append(b.oldest, e)
		b.weigh(e, commandWeight)
	}
	return b.entries[id]
}

func (b *Book) weigh(e *entry, more int) { e.weight, b.weight = e.weight+more, b.weight+more }

// Order takes a command whose signature is good. The caller must not change it afterwards.
func (b *Book) Order(c *schemas.Command) {
	b.mu.Lock()
	defer b.mu.Unlock()
	e := b.entry(short(c.ID))
	if e.command == nil {
		b.weigh(e, len(c.Accounts)+len(c.JTIs)+len(c.Counts))
	}
	if e.command == nil || e.command.Shadow && !c.Shadow {
		e.command = c
	}
}

// Command returns a command, which the caller must not change, or nil.
func (b *Book) Command(id string) *schemas.Command {
	b.mu.Lock()
	defer b.mu.Unlock()
	if e := b.entries[short(id)]; e != nil {
		return e.command
	}
	return nil
}

// Started takes the roles that a process says it runs. Nothing proves that, so
// all it can do is keep a command at ordered that would have had no carrier.
func (b *Book) Started(roles any) {
	b.mu.Lock()
	defer b.mu.Unlock()
	names, _ := roles.([]any)
	for role, r := range b.roles {
		r.started = r.started || slices.Contains(names, any(string(role)))
	}
}

// Take takes a report whose signature is good. Taking one again, or late, changes nothing.
func (b *Book) Take(report *Report) {
	b.mu.Lock()
	defer b.mu.Unlock()
	b.roles[report.Role].hear(report)
	for _, result := range report.Results {
		if !slices.Contains(ofAll, result.State) { // of a later release
			continue
		}
		e := b.entry(result.Command)
		w := e.word(report.Role, report.Carrier)
		if w == nil && len(e.words) < maxNames {
			w = &word{role: report.Role, name: report.Carrier, results: map[piece]Result{}}
			e.words = append(e.words, w)
		} else if w == nil {
			continue
		}
		if w.take(result) {
			b.weigh(e, resultWeight)
		}
		if result.State.Troubled() {
			b.troubled[e] = true
		}
	}
}

func (r *roster) hear(report *Report) {
	r.span = r.with(report.Time)
	names := slices.Collect(maps.Keys(report.Connectors))
	if report.Carrier != "" {
		names = append(names, report.Carrier)
	}
	for _, name := range names {
		r.names[name] = r.names[name].with(report.Time)
	}
	for len(r.names) > maxNames {
		delete(r.names, slices.MinFunc(slices.Collect(maps.Keys(r.names)), func(a, b string) int { return r.names[a].last.Compare(r.names[b].last) }))
	}
	if len(report.Results) == 0 && !report.Time.Before(r.announced) {
		r.connectors, r.announced = report.Connectors, report.Time
	}
}

func (e *entry) word(role keys.Purpose, name string) *word {
	if i := slices.IndexFunc(e.words, func(w *word) bool { return w.role == role && w.name == name }); i >= 0 {
		return e.words[i]
	}
	return nil
}

// take reports whether the result is the first on its piece. An end outranks
// what is still open whatever the clocks say, and otherwise the later counts.
func (w *word) take(r Result) (first bool) {
	at := piece{r.Account, r.Part}
	was, known := w.results[at]
	if ends, ended := !r.State.Open(), !was.State.Open(); known && (ended && !ends || ended == ends && r.Time.Before(was.Time)) {
		return false
	}
	if r.Parts > 0 && !slices.Contains(w.parts, r.Part) && len(w.parts) < r.Parts {
		w.parts, w.owed = append(w.parts, r.Part), r.Parts
	}
	r.Command = ""
	w.results[at], w.sums = r, [2]*Carrier{}
	return !known
}
