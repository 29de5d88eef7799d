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
	"list":     func(items ...any) []any { return items },
}).ParseFS(files, "pages/*.html"))

// page is what every template gets.
type page struct {
	Title, Path, Notice string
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
		q := c.queue()
		p.Level, p.Waiting, p.Mode, p.CatchingUp = c.situation.Level(time.Now()), len(q.Holds)+len(q.Cases), c.Mode, c.situation.Ready()
		if notice, ok := readCookie[string](c, v.Request, noticeCookie); ok {
			p.Notice = notice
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

func kindOf(t schemas.FindingType) string {
	return map[schemas.FindingType]string{
		schemas.FindingCampaign: "Campaign", schemas.FindingSpike: "Spike", schemas.FindingKeyAnomaly: "Key anomaly", schemas.FindingAccountRisk: "Risky account",
		schemas.FindingInputHealth: "Input health",
	}[t]
}

// plain puts a piece of evidence into words, up to its value.
func plain(of schemas.FindingType, e schemas.Evidence) (words struct{ Before, After string }) {
	span := map[string]string{"1m": "a minute", "5m": "5 minutes", "10m": "10 minutes", "15m": "15 minutes", "1h": "an hour", "24h": "a day"}[e.Window]
	usual := fmt.Sprintf("%.0f is usual", e.Expected)
	if e.Expected < 0.5 {
		usual = "none is usual"
	}
	switch {
	case of == schemas.FindingInputHealth && e.Kind == schemas.KindRate:
		words.Before, words.After = "No", fmt.Sprintf("arrived where about %.0f were due.", e.Expected)
	case of == schemas.FindingInputHealth:
		words.Before = fmt.Sprintf("%.0f requests came with the %s", e.Observed, e.Kind)
	case e.Kind == schemas.KindRequester:
		words.Before, words.After = fmt.Sprintf("%.0f requesters of the kind", e.Observed), fmt.Sprintf("in %s; %s.", span, usual)
	case e.Kind == schemas.KindSignal:
		if words.Before = "Signal"; e.Weight != 0 {
			words.After = fmt.Sprintf("adds %g to the risk.", e.Weight)
		}
	case e.Kind == schemas.KindRate:
		words.Before, words.After = fmt.Sprintf("%.0f", e.Observed), fmt.Sprintf("in %s; %s.", span, usual)
	case e.Kind == schemas.KindKey:
		words.Before, words.After = fmt.Sprintf("%.0f such tokens came from the key", e.Observed), "where "+usual+"."
	default:
		words.Before = fmt.Sprintf("%.0f accounts on %s", e.Observed, strings.ReplaceAll(e.Kind, "_", " "))
		words.After = fmt.Sprintf("in %s; %s.", span, usual)
	}
	return words
}

func did(s situation.Step) string {
	if s.Type == schemas.SetProtectionLevel {
		return "Set the level to " + string(s.Level)
	}
	format, known := map[schemas.CommandType]string{
		schemas.RevokeTokens: "Revoked %d token", schemas.RestrictSource: "Gave %d source restriction", schemas.RestrictAccounts: "Restricted %d account",
		schemas.RevokeSessions: "Ended the sessions of %d account", schemas.NotifyUsers: "Notified %d user", schemas.Lift: "Gave %d lift",
	}[s.Type]
	if !known {
		return "Ordered " + string(s.Type)
	} else if s.Items != 1 {
		format += "s"
	}
	if s.Suspected {
		format += " on suspicion"
	}
	return fmt.Sprintf(format, s.Items)
}
