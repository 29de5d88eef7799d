package eventfile

import (
	"cmp"
	"fmt"
	"io"
	"maps"
	"slices"
	"strings"
	"sync"

	"github.com/resetguard/resetguard/ingest"
	"github.com/resetguard/resetguard/internal/files/textfile"
)

const (
	// maxShown is how many faults of one reason are printed with their place.
	maxShown = 10
	// maxReasons is for each kind too, so that a log full of other things hides no fault.
	maxReasons = 50
	maxUnused  = 30
	maxName    = 40
)

// Tally prints notes as they come, and counts them for a closing summary.
type Tally struct {
	Out io.Writer
	// Counts is indexed by [ingest.NoteKind].
	Counts  [3]int
	reasons map[ingest.Note]int
	// distinct counts the reasons of each kind.
	distinct [3]int

	mu     sync.Mutex
	unused []string
}

var kindWords = [...]string{ingest.Skipped: "skipped", ingest.Trimmed: "field ignored", ingest.Rejected: "bad record"}

// Note fits [Options.Note].
func (t *Tally) Note(file string, line int, note ingest.Note) {
	if t.reasons == nil {
		t.reasons = map[ingest.Note]int{}
	}
	if t.reasons[note] > 0 {
		t.reasons[note]++
	} else if t.distinct[note.Kind] < maxReasons {
		t.reasons[note] = 1
		t.distinct[note.Kind]++
	}
	// Most of a platform's log is not about resets, so each such reason shows once.
	if t.Counts[note.Kind]++; t.reasons[note] == 1 || note.Kind != ingest.Skipped && t.reasons[note] > 0 && t.reasons[note] <= maxShown {
		fmt.Fprintf(t.Out, "%s:%d: %s: %s\n", file, line, kindWords[note.Kind], note.Reason)
	}
}

// Unused fits [ingest.Options.Unused]. It alone may be called from several goroutines.
func (t *Tally) Unused(field string) {
	field = textfile.Printable(fmt.Sprintf("%.*s", maxName, field))
	t.mu.Lock()
	defer t.mu.Unlock()
	// Keeping the first in order, and not the first to come, makes runs repeat.
	if at, found := slices.BinarySearch(t.unused, field); !found {
		t.unused = slices.Insert(t.unused, at, field)
		t.unused = t.unused[:min(len(t.unused), maxUnused+1)]
	}
}

// Columns names the columns and fields that were not read, or is empty.
func (t *Tally) Columns() string {
	t.mu.Lock()
	defer t.mu.Unlock()
	if len(t.unused) > maxUnused {
		return strings.Join(t.unused[:maxUnused], ", ") + " and more"
	}
	return strings.Join(t.unused, ", ")
}

// Reason is why some records gave no event, or lost a field.
type Reason struct {
	Count int
	Why   string
}

// Reasons lists at most the given number for each kind of note, gravest and commonest first,
// and counts the rest of each kind as one.
func (t *Tally) Reasons(most int) (reasons []Reason) {
	notes := slices.SortedFunc(maps.Keys(t.reasons), func(a, b ingest.Note) int {
		return cmp.Or(cmp.Compare(t.reasons[b], t.reasons[a]), cmp.Compare(a.Reason, b.Reason))
	})
	for _, kind := range []ingest.NoteKind{ingest.Rejected, ingest.Trimmed, ingest.Skipped} {
		room, rest := most, t.Counts[kind]
		for _, note := range notes {
			if note.Kind == kind && room > 0 {
				reasons = append(reasons, Reason{t.reasons[note], kindWords[kind] + ": " + textfile.Printable(note.Reason)})
				room, rest = room-1, rest-t.reasons[note]
			}
		}
		if rest > 0 {
			reasons = append(reasons, Reason{rest, kindWords[kind] + ": for other reasons"})
		}
	}
	return reasons
}

// Summarize prints the totals, if there were any notes, and the columns unused.
func (t *Tally) Summarize(events int) {
	if len(t.reasons) > 0 {
		fmt.Fprintf(t.Out, "events read: %d, bad records: %d, skipped: %d, fields ignored: %d\n",
			events, t.Counts[ingest.Rejected], t.Counts[ingest.Skipped], t.Counts[ingest.Trimmed])
	}
	for _, reason := range t.Reasons(maxReasons) {
		if reason.Count > 1 {
			fmt.Fprintf(t.Out, "%9d × %s\n", reason.Count, reason.Why)
		}
	}
	if columns := t.Columns(); columns != "" {
		fmt.Fprintln(t.Out, "columns unused:", columns)
	}
}
