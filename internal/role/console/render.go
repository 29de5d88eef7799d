package console

import (
	"bytes"
	"fmt"
	"html/template"
	"net/http"
	"strings"
	"time"

	"github.com/resetguard/resetguard/internal/operations/incident"
	"github.com/resetguard/resetguard/internal/operations/operator"
	"github.com/resetguard/resetguard/internal/operations/situation"
	"github.com/resetguard/resetguard/internal/recovery/containment"
	"github.com/resetguard/resetguard/schemas"
)

var pages = template.Must(template.New("").Funcs(template.FuncMap{
	"when": when, "kind": kindOf, "span": operator.Span, "plain": plain, "did": did, "leaning": incident.Leaning, "explain": operator.Explain,
	"describe": func(o *containment.Order) string { return operator.Describe(&o.Command) },
	"words":    strings.NewReplacer("_", " ").Replace,
	"percent":  func(share float64) string { return fmt.Sprintf("%.0f%%", 100*share) },
	"warns":    func(effect string) bool { return strings.HasPrefix(effect, operator.Warning) },
	"list":     func(items ...any) []any { return items },
	"titleOf":  titleOf, "soleAccount": soleAccount, "exceeds": exceeds, "changed": changed,
}).ParseFS(files, "pages/*.html"))

// page is what every template gets.
type page struct {
	Title, Path, Notice string
	Ordered             ordered
	Session             *session
	Level               schemas.Level
	Waiting             int
	Mode                situation.Mode
	CatchingUp          error
	Data                any
}

func (c *Console) render(v visit, status int, name, title string, data any) {
	p := page{Title: title, Path: v.URL.Path, Session: v.session, Data: data}
	if v.session != nil {
		p.Level, p.Waiting, p.Mode, p.CatchingUp = c.situation.Level(time.Now()), c.backlog().Waiting+len(c.casesToJudge()), c.Mode, c.situation.Ready()
		if notice, ok := readCookie[string](c, v.Request, noticeCookie); ok {
			p.Notice = notice
			p.Ordered, _ = readCookie[ordered](c, v.Request, orderedCookie)
			setCookie(c, v.w, v.Request, orderedCookie, "", -time.Hour)
			setCookie(c, v.w, v.Request, noticeCookie, "", -time.Hour)
		}
	}
	var html bytes.Buffer
	if err := pages.ExecuteTemplate(&html, name+".html", p); err != nil {
		c.Log.Error("cannot draw a page", "page", name, "error", err)
		http.Error(v.w, "The page could not be drawn; the log says why.", http.StatusInternalServerError)
		return
	}
	v.w.Header().Set("Content-Type", "text/html; charset=utf-8")
	v.w.WriteHeader(status)
	_, _ = html.WriteTo(v.w) // fails only when the client has left
}

func (c *Console) fail(v visit, status int, message string) {
	c.render(v, status, "problem", http.StatusText(status), message)
}

// when gives a time relative to now, with the exact one on hover.
func when(t time.Time) template.HTML {
	format, d := "%s ago", time.Since(t)
	if d < 0 {
		format, d = "in %s", -d
	}
	amount := fmt.Sprintf("%.0f s", d.Seconds())
	switch {
	case d >= 48*time.Hour:
		amount = fmt.Sprintf("%.0f days", d.Hours()/24)
	case d >= 100*time.Minute:
		amount = fmt.Sprintf("%.0f h", d.Hours())
	case d >= time.Minute:
		amount = fmt.Sprintf("%.0f min", d.Minutes())
	}
	exact := t.UTC().Format(time.RFC3339)
	return template.HTML(fmt.Sprintf(`<time datetime="%s" title="%[1]s">`+strings.Replace(format, "%s", "%[2]s", 1)+`</time>`, exact, amount)) //nolint:gosec // only digits and our own words
}
