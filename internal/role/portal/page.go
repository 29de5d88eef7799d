package portal

import (
	"bytes"
	"cmp"
	"embed"
	"html/template"
	"net/http"
	"strings"

	"github.com/resetguard/resetguard/internal/role/portal/factor"
	"github.com/resetguard/resetguard/internal/role/portal/words"
)

//go:embed web
var web embed.FS

var pages = template.Must(template.ParseFS(web, "web/*.html"))

// page is a handler's answer: a template of web/ with what it shows, or a redirect.
type page struct {
	Name, Redirect string
	Status         int
	// Mistake tells the visitor what to mend, and Why picks among a page's wordings.
	Mistake, Why string

	Typed             string
	Appeal, Challenge bool
	Hint, Link        string
	// Secret is a token or grant, for a hidden field.
	Secret  string
	Seconds int
	// Language is the account's, on a page for someone who has shown a link from its mail.
	Language string

	// These offer factors: the options for a passkey, and the masked phone number.
	Passkey, Phone string
	Identity       bool
}

var unavailable = page{Name: "unavailable", Status: http.StatusServiceUnavailable}

func (pg page) mistaken(mistake string) page {
	pg.Mistake, pg.Status = mistake, http.StatusUnprocessableEntity
	return pg
}

// view is a page with what all pages share.
type view struct {
	page
	words                                      *words.Language
	Site, Domain, Support, Banner, SecurityURL string
	SafeMode                                   bool
	FAQ                                        []string
	Captcha                                    *factor.Widget
	Heading                                    string
}

// Titled gives the view its heading, for the top of a page.
func (v view) Titled(heading string) view {
	v.Heading = v.Say(heading)
	return v
}

func (p *Portal) render(v *visit, pg page) {
	header, now := v.w.Header(), p.current()
	header.Set("Cache-Control", "no-store")
	header.Set("Referrer-Policy", "no-referrer")
	header.Set("X-Content-Type-Options", "nosniff")
	header.Set("X-Robots-Tag", "noindex")
	header.Set("Cross-Origin-Opener-Policy", "same-origin")
	if pg.Redirect != "" {
		header.Set("Location", pg.Redirect)
		v.w.WriteHeader(http.StatusSeeOther)
		return
	}
	shown := view{page: pg, words: p.site.Languages.Choose(pg.Language, v.accepted()), Site: p.site.Name, Domain: p.site.Origin.Host, Support: p.settings.Support, Banner: now.banner, SafeMode: now.safeMode, SecurityURL: p.settings.SecurityURL, FAQ: now.faq}
	policy := []string{"default-src 'none'", "base-uri 'none'", "frame-ancestors 'none'"}
	if pg.Name != "grant" { // whose form leads to the platform, and wherever that redirects
		policy = append(policy, "form-action 'self'")
	}
	if captcha := p.factors.Captcha; pg.Challenge && captcha != nil {
		// Another party's script runs here, so the browser must be left with no reset to finish.
		p.setCookie(v, sessionCookie, "", -1)
		shown.Captcha = &captcha.Widget
		for _, directive := range []string{"script-src", "style-src", "frame-src", "connect-src"} {
			policy = append(policy, directive+" 'self' "+captcha.Sources)
		}
	} else {
		policy = append(policy, "script-src 'self'", "style-src 'self'")
	}
	p.setPagesCookie(v, shown.Captcha != nil)
	var body bytes.Buffer
	if err := pages.ExecuteTemplate(&body, pg.Name, shown); err != nil {
		p.complain("write a page", err)
		http.Error(v.w, "Something went wrong on our side.", http.StatusInternalServerError)
		return
	}
	header.Set("Content-Security-Policy", strings.Join(policy, "; "))
	header.Set("Content-Language", shown.Tag())
	header.Set("Vary", "Accept-Language")
	header.Set("Content-Type", "text/html; charset=utf-8")
	v.w.WriteHeader(cmp.Or(pg.Status, http.StatusOK))
	_, _ = body.WriteTo(v.w) // fails only when the client has left
}
