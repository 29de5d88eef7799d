package replay

import (
	"fmt"
	"io"
	"strings"

	"github.com/resetguard/resetguard/internal/files/textfile"
)

const (
	// maxPrinted bounds the incidents in the text, and maxExplained those that come with their evidence.
	maxPrinted, maxExplained = 10, 3
	// maxPrintedMembers is how many of a group's findings are printed.
	maxPrintedMembers = 2
)

// Write prints the summary.
func (s *Summary) Write(w io.Writer, t Totals) {
	s.WriteOpening(w, t)
	v := s.telling(t)
	fmt.Fprintf(w, "\n%s %s\n", v.Verdict, v.Caveat)
	if v.Attacks+v.Suspected+v.Taken+v.Doubted > 0 {
		var risk phrases
		risk.say(!v.Named, "none could be named")
		risk.say(v.Targeted > 0, "%s targeted", commas(v.Targeted))
		risk.say(v.Suspects > 0, "%s in suspected attacks", commas(v.Suspects))
		risk.say(v.Finished, "%s taken over", commas(v.Taken))
		risk.say(v.Doubted > 0, "%s perhaps taken over", commas(v.Doubted))
		risk.say(!v.Finished, "takeovers unknown")
		indent(w, fmt.Sprintf("Accounts: %s. Tokens revoked: %s.", risk, commas(v.Revoked)))
	}
	if !v.series && !v.empty {
		v.Bill.write(w)
	}
	rows, left := cut(v.Rows, maxPrinted)
	explained := 0
	for _, r := range rows {
		explained += one(r.Lead != nil)
		r.write(w, explained <= maxExplained)
	}
	v.Notes.say(left > 0, "Not listed: %s; --report shows more.", counted(left, "lesser incident"))
	if len(v.Notes) > 0 {
		fmt.Fprintf(w, "\n%s\n", strings.Join(v.Notes, "\n"))
	}
}

// cut keeps the first few incidents, and every group.
func cut(rows []*row, most int) (kept []*row, left int) {
	for _, r := range rows {
		if most -= one(r.Lead != nil); r.Lead == nil || most >= 0 {
			kept = append(kept, r)
		}
	}
	return kept, len(rows) - len(kept)
}

func (b *bill) write(w io.Writer) {
	if b == nil {
		fmt.Fprintf(w, "\nCost to honest users\n  %s\n", unmeasured)
		return
	}
	fmt.Fprintf(w, "\nCost to honest users: %s of their requests hindered, %s.\n", b.Hindered, b.Lost)
	const columns = "%-28s %22s %22s"
	indent(w, fmt.Sprintf(columns, "", "outside campaigns", "inside"))
	for _, line := range b.Lines {
		indent(w, fmt.Sprintf(columns, strings.Repeat("  ", one(line.Reason))+line.Name, line.Outside, line.Inside))
	}
	indent(w, presumed, assumed)
}

func (r *row) write(w io.Writer, explain bool) {
	in, name := r.Lead, r.Title
	if in != nil {
		name = in.ID
	}
	fmt.Fprintf(w, "\n%s  %s  %s, %s\n", r.Opened.Format(timeLayout), strings.ToUpper(r.Label()), textfile.Printable(name), r.Severity)
	var lines phrases
	if in == nil {
		shown := r.Members[:min(len(r.Members), maxPrintedMembers)]
		lines.say(true, "%s", r.Advice)
		for _, m := range shown {
			lines.say(true, "%s  %s: %s", m.Opened.Format(timeLayout), m.Subject, m.Summary)
		}
		more := r.More + len(r.Members) - len(shown)
		lines.say(more > 0, "And %s more.", commas(more))
	} else {
		lines.say(true, "%s", in.Summary)
	}
	lines.say(r.Facts() != "", "In all: %s.", r.Facts())
	if in != nil && explain {
		lines.say(r.Course() != "", "%s", r.Course())
		lines.say(in.Odds() != "", "%s", in.Odds())
		for _, term := range in.Terms {
			lines.say(true, "  %+5.1f  %s: %s", term.Weight, term.Name, term.Says)
		}
		lines.say(in.Response() != "", "Response: %s.", in.Response())
		lines.say(!in.Stands(), "Ended at %s.", in.Time.Format(timeLayout))
	}
	indent(w, lines...)
}
