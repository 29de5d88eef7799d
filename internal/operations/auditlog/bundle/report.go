package bundle

import (
	_ "embed" // the report's template
	"encoding/csv"
	"fmt"
	"html/template"
	"io"
	"strings"
	"time"

	"github.com/resetguard/resetguard/internal/files/table"
)

//go:embed report.html
var reportHTML string

var report = template.Must(template.New("").Funcs(template.FuncMap{
	"when": func(t time.Time) string { return t.UTC().Format(time.DateTime) }, "hasPrefix": strings.HasPrefix, "readable": readable,
}).Parse(reportHTML))

func (ev *evidence) writeReport(w io.Writer) error { return report.Execute(w, ev) }

// row stands in the report for a step, and for More that are like it.
type row struct {
	step
	More int
	Last time.Time
}

// Rows folds the steps that come by the hundred, such as one notice to each of
// many accounts. The table of steps has every one.
func (st *story) Rows() []*row {
	const shown = 3
	type likeness struct{ kind, actor, action, outcome, confirmed string }
	var rows []*row
	counts, last := map[likeness]int{}, map[likeness]*row{}
	for _, s := range st.Steps {
		like := likeness{s.Kind, s.Actor, s.Action, s.Outcome, s.Confirmed}
		if counts[like]++; counts[like] <= shown {
			last[like] = &row{step: *s}
			rows = append(rows, last[like])
			continue
		}
		r := last[like]
		r.More, r.Last, r.Accounts, r.Tokens = r.More+1, s.Time, r.Accounts+s.Accounts, r.Tokens+s.Tokens
	}
	return rows
}

// sheet is a table for a spreadsheet.
type sheet struct{ *csv.Writer }

func newSheet(w io.Writer, header ...any) sheet {
	s := sheet{csv.NewWriter(w)}
	s.row(header...)
	return s
}

func (s sheet) row(values ...any) {
	cells := make([]string, len(values))
	for i, value := range values {
		if t, ok := value.(time.Time); ok {
			value = t.Format(time.RFC3339Nano)
		}
		// In many locales a spreadsheet starts a new cell at a semicolon.
		parts := strings.Split(fmt.Sprint(value), ";")
		for j := range parts {
			parts[j] = table.Guard(parts[j])
		}
		cells[i] = strings.Join(parts, ";")
	}
	_ = s.Write(cells) // end reports it
}

func (s sheet) end() error {
	s.Flush()
	return s.Error()
}

func (ev *evidence) writeSteps(w io.Writer) error {
	out := newSheet(w, "incident_or_run", "entry", "time", "kind", "actor", "action", "outcome", "accounts", "tokens", "detail", "confirmed", "carriers")
	for _, st := range ev.all() {
		for _, s := range st.Steps {
			out.row(st.ID, s.Seq, s.Time, s.Kind, s.Actor, s.Action, s.Outcome, s.Accounts, s.Tokens, s.Detail, s.Confirmed, strings.Join(s.Carriers, " | "))
		}
	}
	return out.end()
}

func (ev *evidence) writeKeys(w io.Writer) error {
	out := newSheet(w, "entry", "time", "action", "detail")
	for _, s := range ev.Keys {
		out.row(s.Seq, s.Time, s.Action, s.Detail)
	}
	return out.end()
}

func (ev *evidence) writeChanges(w io.Writer) error {
	out := newSheet(w, "entry", "time", "roles", "setting", "from", "to")
	for _, c := range ev.Changes {
		out.row(c.Seq, c.Time, c.Roles, c.Name, c.From, c.To)
	}
	return out.end()
}
