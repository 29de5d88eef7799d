package replay

import (
	_ "embed"
	"html/template"
	"io"
	"time"

	"github.com/resetguard/resetguard/internal/operations/draw"
	"github.com/resetguard/resetguard/internal/operations/incident"
)

// maxReported keeps a report small enough for a browser.
const maxReported = 200

//go:embed report.html
var reportText string

var report = template.Must(template.New("report").Funcs(template.FuncMap{
	"graph": draw.Graph, "leaning": incident.Leaning, "commas": commas, "counted": counted,
	"when": func(t time.Time) string { return t.UTC().Format("Mon 2 Jan 15:04") },
}).Parse(reportText))

// WriteReport writes the summary as one HTML page that needs nothing else.
func (s *Summary) WriteReport(w io.Writer, t Totals) error {
	v := s.telling(t)
	rows, left := cut(v.Rows, maxReported)
	v.Rows = rows
	v.Notes.say(left > 0, "Not listed: %s; --output jsonl has every finding.", counted(left, "lesser incident"))
	var marks []draw.Mark
	for _, r := range rows {
		if r.Lead != nil { // its spikes are the same attack
			marks = append(marks, draw.Mark{Time: r.Opened, Class: r.Gravity, Title: r.Title, Link: "#" + r.ID, Accounts: r.Lead.Size})
			continue
		}
		for _, e := range r.entries[:min(len(r.entries), maxReported)] {
			marks = append(marks, draw.Mark{Time: e.Opened, Class: r.Gravity, Title: e.Summary, Link: "#" + r.ID})
		}
	}
	return report.Execute(w, struct {
		*telling
		Styles                                template.CSS
		Timeline                              template.HTML
		Series, Empty                         bool
		Limits, Unmeasured, Presumed, Assumed string
	}{
		v, template.CSS(draw.Styles), //nolint:gosec // our own embedded file
		draw.Timeline(t.Hours, marks), v.series, v.empty, limits, unmeasured, presumed, assumed,
	})
}
