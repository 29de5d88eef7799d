package portal

import (
	"cmp"
	"context"
	"crypto/rand"
	"encoding/json"
	"errors"
	"net/http"
	"strings"
	"time"

	"github.com/resetguard/resetguard/internal/infra/auth"
	"github.com/resetguard/resetguard/internal/infra/httpserver"
	"github.com/resetguard/resetguard/internal/recovery/gateclient"
)

const (
	maxBodyBytes  = 32 << 10
	sessionCookie = "reset_session"
	deviceCookie  = "reset_device"
)

// Routes adds the pages and the platform's call to mux. Mail scanners open
// links, so no GET spends, binds or reports anything.
func (p *Portal) Routes(mux *http.ServeMux) {
	show := func(name string) func(*visit) (page, error) {
		return func(*visit) (page, error) { return page{Name: name}, nil }
	}
	// A form's address, when it is opened without its form, leads to the page that has it.
	leadTo := func(path string) func(*visit) (page, error) {
		return func(*visit) (page, error) { return page{Redirect: path}, nil }
	}
	lost := func(*visit) (page, error) { return page{Name: "lost", Status: http.StatusNotFound}, nil }
	for pattern, serve := range map[string]func(*visit) (page, error){
		"GET /reset":        p.askPage,
		"GET /reset/{$}":    p.askPage,
		"GET /reset/review": p.appealPage,
		"POST /reset":       p.ask,
		"GET /reset/open":   show("open"),
		"POST /reset/open":  p.open,
		"POST /reset/code":  p.enterCode,

		"GET /reset/verify":           p.inSession((*stepUp).choose),
		"POST /reset/verify/passkey":  p.inSession((*stepUp).checkPasskey),
		"POST /reset/verify/phone":    p.inSession((*stepUp).sendPhoneCode),
		"POST /reset/verify/code":     p.inSession((*stepUp).checkPhoneCode),
		"GET /reset/verify/identity":  show("returned"),
		"POST /reset/verify/identity": p.inSession((*stepUp).checkIdentity),
		"POST /reset/verify/review":   p.inSession((*stepUp).appeal),

		"GET /reset/resume":     show("resume"),
		"POST /reset/resume":    p.resume,
		"GET /reset/report":     show("report"),
		"POST /reset/report":    p.report,
		"POST /reset/take-back": p.takeBack,
		"GET /reset/done":       show("done"),
		"GET /reset/help":       show("help"),

		"GET /reset/code":           leadTo("/reset/open"),
		"GET /reset/take-back":      leadTo("/reset/report"),
		"GET /reset/verify/passkey": leadTo("/reset/verify"),
		"GET /reset/verify/phone":   leadTo("/reset/verify"),
		"GET /reset/verify/code":    leadTo("/reset/verify"),
		"GET /reset/verify/review":  leadTo("/reset/verify"),
		"/reset":                    lost,
		"/reset/":                   lost,
	} {
		mux.Handle(pattern, p.pageHandler(serve))
	}
	for _, name := range []string{"portal.css", "portal.js"} {
		mux.HandleFunc("GET /reset/"+name, func(w http.ResponseWriter, r *http.Request) {
			w.Header().Set("Cache-Control", "max-age=300")
			w.Header().Set("X-Content-Type-Options", "nosniff")
			http.ServeFileFS(w, r, web, "web/"+name)
		})
	}
	mux.HandleFunc("POST /v1/grants/redeem", func(w http.ResponseWriter, r *http.Request) {
		if p.deps.Auth.Authorize(w, r, auth.Resets) != nil {
			p.serveJSON(w, r, p.redeemGrant)
		}
	})
	if p.factors.Identity != nil {
		mux.HandleFunc("POST "+callbackPath, func(w http.ResponseWriter, r *http.Request) { p.serveJSON(w, r, p.takeVerdict) })
	}
}

func (p *Portal) serveJSON(w http.ResponseWriter, r *http.Request, serve func(*http.Request, []byte) (any, error)) {
	body, problem := httpserver.ReadBody(w, r, maxBodyBytes)
	if problem != nil {
		problem.Write(w)
		return
	}
	answer, err := serve(r, body)
	if problem, ok := errors.AsType[*httpserver.Problem](err); ok {
		problem.Write(w)
		return
	} else if err != nil {
		p.complain("serve "+r.Pattern, err)
		httpserver.Problemf(http.StatusServiceUnavailable, "unavailable", "the portal cannot answer now; try again").Write(w)
		return
	}
	w.Header().Set("Content-Type", "application/json")
	w.Header().Set("Cache-Control", "no-store")
	_ = json.NewEncoder(w).Encode(answer) // fails only when the client has left
}

// visit is one request for a page.
type visit struct {
	*http.Request
	w http.ResponseWriter
	// device is the id that this answer gives a browser which had none.
	device string
	// language is the account's, once the visitor has shown a link from its mail.
	language string
	// takesBack is the jti of the reported reset that theirs is to undo.
	takesBack string
	// holder is the secret that this answer gives a browser which had none.
	holder string
}

// follow suits the answer to a reset. The visitor must have shown a link from its mail.
func (v *visit) follow(m *memo) {
	if m != nil {
		v.language, v.takesBack = m.Own, m.TakesBack
	}
}

func (p *Portal) pageHandler(serve func(*visit) (page, error)) http.HandlerFunc {
	return func(w http.ResponseWriter, r *http.Request) {
		v := &visit{Request: r, w: w}
		r.Body = http.MaxBytesReader(w, r.Body, maxBodyBytes)
		// Origin is no use here: under no-referrer, browsers send it as null.
		if site := r.Header.Get("Sec-Fetch-Site"); r.Method == http.MethodPost && site == "cross-site" {
			p.render(v, page{Name: "refused", Status: http.StatusForbidden})
			return
		}
		if r.Method == http.MethodPost {
			// A browser drops the first request of a double click. The second finds its work done, not half done.
			ctx, cancel := context.WithTimeout(context.WithoutCancel(r.Context()), requestTimeout)
			defer cancel()
			v.Request = r.WithContext(ctx)
		}
		pg, err := p.answer(v, serve)
		if err != nil {
			if pg = unavailable; r.Context().Err() == nil {
				p.complain("serve "+r.Pattern, err)
			}
		}
		if pg.Name == "gone" && v.takesBack != "" { // a new link would go to the account's present address
			pg.Secret = p.seal("report", v.takesBack)
		}
		if pg.Language = v.language; r.Method == http.MethodPost {
			pg = p.keep(v, pg)
		}
		p.render(v, pg)
	}
}

func (p *Portal) answer(v *visit, serve func(*visit) (page, error)) (page, error) {
	if v.Method == http.MethodPost {
		if v.ParseForm() != nil {
			return page{Name: "refused", Status: http.StatusBadRequest}, nil //nolint:nilerr // the fault is the client's
		}
	} else if kept, ok := p.kept(v); ok {
		return p.revisit(v, kept)
	}
	return serve(v)
}

func (v *visit) cookie(name string) string {
	if c, err := v.Cookie(name); err == nil && readable(c.Value, 1024) {
		return c.Value
	}
	return ""
}

func (p *Portal) secure() bool { return p.site.Origin.Scheme == "https" }

// cookieName keeps other hosts of the domain from planting a cookie.
func (p *Portal) cookieName(name string) string {
	if p.secure() {
		return "__Host-" + name
	}
	return name
}

// setCookie removes the cookie if its life is negative. With none it lasts until the browser closes.
func (p *Portal) setCookie(v *visit, name, value string, life time.Duration) {
	seconds := int(life / time.Second)
	if life < 0 {
		seconds = -1
	}
	http.SetCookie(v.w, &http.Cookie{ //nolint:gosec // plain HTTP is for loopback only
		Name: p.cookieName(name), Value: value, Path: "/", MaxAge: seconds, Secure: p.secure(), HttpOnly: true, SameSite: http.SameSiteLaxMode,
	})
}

// visitor describes the browser to the gate. One without the platform's cookie
// gets an id of its own, so that dropping the cookie makes a device new, not unknown.
func (p *Portal) visitor(v *visit) gateclient.Visitor {
	visitor := gateclient.Visitor{IP: p.deps.Proxies.Client(v.Request).String(), UserAgent: strings.ToValidUTF8(v.UserAgent()[:min(len(v.UserAgent()), 512)], "")}
	if p.settings.DeviceCookie == "" {
		return visitor
	}
	if visitor.Device = cmp.Or(v.cookie(p.settings.DeviceCookie), v.cookie(p.cookieName(deviceCookie)), v.device); visitor.Device == "" {
		v.device = rand.Text()
		visitor.Device = v.device
		p.setCookie(v, deviceCookie, v.device, memory)
	}
	return visitor
}
