package console

import (
	"context"
	"crypto/rand"
	"crypto/sha256"
	"crypto/subtle"
	"encoding/base64"
	"encoding/json"
	"maps"
	"net/http"
	"net/url"
	"strings"
	"sync"
	"time"

	"github.com/resetguard/resetguard/internal/infra/auth"
	"github.com/resetguard/resetguard/internal/infra/kafka"
	"github.com/resetguard/resetguard/internal/records/activity"
	"github.com/resetguard/resetguard/internal/requester/pseudonym"
)

const (
	sessionCookie = "resetguard_console"
	sessionLife   = 10 * time.Hour
	maxEnded      = 10_000
	maxBodyBytes  = 16 << 10
)

// session is who is signed in. It lives in a signed cookie, so every console process honours it.
type session struct {
	Name string     `json:"name"`
	Role auth.Scope `json:"role"`
	// Token names the session, and must come back with every form.
	Token string `json:"token"`
	// ByKey is set for the holder of a local key.
	ByKey bool `json:"by_key,omitempty"`
	// Key is that key's mark.
	Key string `json:"key,omitempty"`
}

// Can reports whether the person's role includes the scope.
func (s *session) Can(scope auth.Scope) bool {
	return (&auth.Caller{Scopes: []auth.Scope{s.Role}}).Can(scope)
}

// roleOf returns the highest role that can holds for, or "".
func roleOf(can func(auth.Scope) bool) auth.Scope {
	for _, role := range []auth.Scope{auth.Admin, auth.Analyst, auth.Viewer} {
		if can(role) {
			return role
		}
	}
	return ""
}

type sessions struct {
	hasher *pseudonym.Hasher

	mu sync.Mutex
	// ended has the sessions that were signed out here, until they would have expired.
	ended map[string]time.Time
}

type sealed[T any] struct {
	Value   T         `json:"v"`
	Expires time.Time `json:"e"`
}

// setCookie stores a value in a cookie that cannot be altered or given another name.
func setCookie[T any](c *Console, w http.ResponseWriter, r *http.Request, name string, value T, life time.Duration) {
	data, _ := json.Marshal(sealed[T]{value, time.Now().Add(life)}) // plain values always encode
	body := base64.RawURLEncoding.EncodeToString(data)
	http.SetCookie(w, &http.Cookie{ //nolint:gosec // Secure is left off only for plain HTTP, where the browser would drop the cookie
		Name: name, Value: body + "." + c.sessions.hasher.Sum("cookie:"+name, body), Path: "/console", MaxAge: int(life.Seconds()),
		HttpOnly: true, SameSite: http.SameSiteLaxMode, Secure: r.TLS != nil || strings.HasPrefix(c.settings.PublicURL, "https:"),
	})
}

func readCookie[T any](c *Console, r *http.Request, name string) (value T, ok bool) {
	cookie, err := r.Cookie(name)
	if err != nil {
		return value, false
	}
	body, signature, _ := strings.Cut(cookie.Value, ".")
	data, err := base64.RawURLEncoding.DecodeString(body)
	var opened sealed[T]
	if !equal(signature, c.sessions.hasher.Sum("cookie:"+name, body)) || err != nil || json.Unmarshal(data, &opened) != nil {
		return value, false
	}
	return opened.Value, time.Now().Before(opened.Expires)
}

func equal(a, b string) bool { return subtle.ConstantTimeCompare([]byte(a), []byte(b)) == 1 }

// sessionOf returns the request's session, or nil.
func (c *Console) sessionOf(r *http.Request) *session {
	s, ok := readCookie[session](c, r, sessionCookie)
	c.sessions.mu.Lock()
	defer c.sessions.mu.Unlock()
	if _, ended := c.sessions.ended[s.Token]; !ok || ended || s.ByKey && !c.keyStands(s) {
		return nil
	}
	return &s
}

// markOf names a key in a cookie. Without the pepper it cannot be tested against a guess.
func (c *Console) markOf(digest [sha256.Size]byte) string {
	return c.sessions.hasher.Sum("console-key", string(digest[:]))
}

// keyStands reports whether the key that began a session could begin it now.
func (c *Console) keyStands(s session) bool {
	for digest, holder := range c.Auth.Holders() {
		if holder.Name == s.Name && holder.Can(s.Role) && equal(s.Key, c.markOf(digest)) {
			return true
		}
	}
	return false
}

// visit is a request by someone who is signed in.
type visit struct {
	*http.Request
	w       http.ResponseWriter
	session *session
}

type pageFunc func(visit)

func (c *Console) signedIn(page pageFunc) http.HandlerFunc {
	return func(w http.ResponseWriter, r *http.Request) {
		switch v := (visit{r, w, c.sessionOf(r)}); {
		case v.session == nil && r.URL.Path == "/console/search": // what was typed is not passed on
			http.Redirect(w, r, "/console/sign-in", http.StatusSeeOther)
		case v.session == nil && r.Method == http.MethodGet:
			http.Redirect(w, r, "/console/sign-in?next="+url.QueryEscape(r.URL.RequestURI()), http.StatusSeeOther)
		case v.session == nil:
			c.fail(v, http.StatusUnauthorized, "Your session has ended. Sign in again; nothing was changed.")
		case r.Method == http.MethodPost && !equal(r.PostFormValue("token"), v.session.Token):
			c.fail(v, http.StatusForbidden, "This form is not from your session. Go back, reload the page and try again.")
		default:
			c.visited.Store(time.Now().Unix())
			page(v)
		}
	}
}

type signInForm struct {
	Next, Problem string
	OIDC          bool
}

func (c *Console) signInPage(w http.ResponseWriter, r *http.Request) {
	c.showSignIn(w, r, http.StatusOK, "")
}

func (c *Console) showSignIn(w http.ResponseWriter, r *http.Request, status int, problem string) {
	c.render(visit{r, w, nil}, status, "sign-in", "Sign in", signInForm{within(r.FormValue("next")), problem, c.settings.OIDC.Issuer != ""})
}

func (c *Console) signInWithKey(w http.ResponseWriter, r *http.Request) {
	key := strings.TrimSpace(r.PostFormValue("key"))
	caller := c.Auth.Lookup(key)
	if caller == nil || roleOf(caller.Can) == "" {
		c.Log.Warn("a sign-in was refused", "from", r.RemoteAddr)
		c.showSignIn(w, r, http.StatusUnauthorized, "That key is not one of a viewer, an analyst or an admin.")
		return
	}
	c.admit(w, r, session{Name: caller.Name, Role: roleOf(caller.Can), ByKey: true, Key: c.markOf(sha256.Sum256([]byte(key)))}, r.PostFormValue("next"))
}

// admit starts a session, and tells the audit log.
func (c *Console) admit(w http.ResponseWriter, r *http.Request, s session, next string) {
	s.Token = rand.Text()
	signOn := activity.Activity{
		ID: "sign-on-" + rand.Text(), Kind: activity.Analyst, Time: time.Now().UTC(), Actor: s.Name, Action: "sign-on",
		Detail: map[string]any{"role": s.Role, "by_key": s.ByKey, "from": r.RemoteAddr},
	}
	// Looking must stay possible while Kafka is away; acting is not, and leaves its own record.
	ctx, cancel := context.WithTimeout(r.Context(), 3*time.Second)
	defer cancel()
	record, err := signOn.Record(c.Cluster)
	if err == nil {
		err = kafka.Produce(ctx, c.client, record)
	}
	if err != nil {
		c.Log.Warn("a sign-on did not reach the audit log", "name", s.Name, "error", err)
	}
	setCookie(c, w, r, sessionCookie, s, sessionLife)
	http.Redirect(w, r, within(next), http.StatusSeeOther) //nolint:gosec // within allows only the console's own pages
}

func (c *Console) signOut(v visit) {
	c.sessions.mu.Lock()
	maps.DeleteFunc(c.sessions.ended, func(_ string, at time.Time) bool { return time.Since(at) > sessionLife })
	if len(c.sessions.ended) < maxEnded {
		c.sessions.ended[v.session.Token] = time.Now()
	}
	c.sessions.mu.Unlock()
	setCookie(c, v.w, v.Request, sessionCookie, session{}, -time.Hour)
	http.Redirect(v.w, v.Request, "/console/sign-in", http.StatusSeeOther)
}

// within returns target if it is a page of the console, and the overview otherwise.
func within(target string) string {
	if u, err := url.Parse(target); err == nil && strings.HasPrefix(target, "/console/") && !strings.Contains(u.Path, "..") && !strings.Contains(target, `\`) {
		return target
	}
	return "/console"
}
