//go:build integration

package keycloak_test

import (
	"crypto/hmac"
	"crypto/sha1"
	"encoding/binary"
	"fmt"
	"html"
	"io"
	"maps"
	"net/http"
	"net/url"
	"regexp"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/resetguard/resetguard/internal/testkit"
)

// Markers of Keycloak's pages.
const (
	mailSent     = "You should receive an email shortly"
	passwordForm = `name="password-new"`
	otpForm      = `name="otp"`
	enrolForm    = `name="totpSecret"`
	personLooks  = "A person will look at your request"
	linkExpired  = "Action expired"
)

// browser visits Keycloak as if through a proxy that reports its address.
// It keeps cookies by name, since a jar would hold back Secure ones over HTTP.
type browser struct {
	t        *testing.T
	base, ip string
	cookies  map[string]string
}

// page is where a visit ended: on one of Keycloak's pages, or sent back to the application.
type page struct {
	*browser
	status         int
	body, location string
}

func (k *keycloak) browser(t *testing.T, ip string) *browser {
	return &browser{t: t, base: k.url, ip: ip, cookies: map[string]string{}}
}

func (b *browser) open(target string) page { return b.visit(http.MethodGet, target, nil) }

func (b *browser) visit(method, target string, form url.Values) page {
	if strings.HasPrefix(target, "/") {
		target = b.base + target
	}
	request := testkit.Must(http.NewRequest(method, target, strings.NewReader(form.Encode())))
	request.Header.Set("Content-Type", "application/x-www-form-urlencoded")
	request.Header.Set("User-Agent", userAgent)
	request.Header.Set("X-Forwarded-For", b.ip)
	for name, value := range b.cookies {
		request.AddCookie(&http.Cookie{Name: name, Value: value})
	}
	direct := http.Client{Timeout: time.Minute, CheckRedirect: func(*http.Request, []*http.Request) error { return http.ErrUseLastResponse }}
	response, err := direct.Do(request)
	if err != nil {
		b.t.Fatal(err)
	}
	defer response.Body.Close()
	for _, cookie := range response.Cookies() {
		if b.cookies[cookie.Name] = cookie.Value; cookie.MaxAge < 0 {
			delete(b.cookies, cookie.Name)
		}
	}
	p := page{b, response.StatusCode, string(testkit.Must(io.ReadAll(response.Body))), response.Header.Get("Location")}
	if strings.HasPrefix(p.location, b.base+"/") {
		return b.open(p.location)
	}
	return p
}

func (p page) find(pattern string) string {
	p.t.Helper()
	match := regexp.MustCompile(pattern).FindStringSubmatch(p.body)
	if match == nil {
		p.t.Fatalf("no %s in this page (%d %s):\n%s", pattern, p.status, p.location, p.body[strings.Index(p.body, "<body")+1:])
	}
	return html.UnescapeString(match[1])
}

func (p page) shows(marker string) page {
	p.t.Helper()
	p.find("(" + regexp.QuoteMeta(marker) + ")")
	return p
}

func (p page) submit(form url.Values) page {
	p.t.Helper()
	return p.visit(http.MethodPost, p.find(`<form[^>]* action="([^"]+)"`), form)
}

func (p page) setPassword(password string) page {
	p.t.Helper()
	return p.shows(passwordForm).submit(url.Values{"password-new": {password}, "password-confirm": {password}})
}

func (p page) passOTP() page {
	p.t.Helper()
	return p.shows(otpForm).submit(url.Values{"otp": {oneTimePassword(otpSecret)}})
}

// wayTo is the address behind the button for a way on.
func (p page) wayTo(way string) string {
	p.t.Helper()
	return p.find(`action="([^"]+)" method="post">\s*<input type="hidden" name="resetguard-way" value="` + way + `"`)
}

func (p page) choose(way string) page {
	p.t.Helper()
	return p.visit(http.MethodPost, p.wayTo(way), url.Values{"resetguard-way": {way}})
}

// enrol adds a one-time password, as Keycloak's own reset flow asks of an account that has one.
func (p page) enrol() page {
	p.t.Helper()
	secret := p.find(enrolForm + ` value="([^"]+)"`)
	return p.submit(url.Values{"totp": {oneTimePassword(secret)}, "totpSecret": {secret}, "userLabel": {"new"}})
}

var perVisit = regexp.MustCompile(`(session_code|tab_id)=[\w-]+|checkAuthSession\(\s*"[^"]*"`)

// look is all that a visitor can see of a page, less the name they typed and the ids of their visit.
func (p page) look(typed string) string {
	body := strings.Replace(p.body, `value="`+typed+`"`, "", 1)
	return fmt.Sprint(p.status, slices.Sorted(maps.Keys(p.cookies)), perVisit.ReplaceAllString(body, ""))
}

func (b *browser) loginPage() page {
	return b.open("/realms/shop/protocol/openid-connect/auth?client_id=app&response_type=code&redirect_uri=" + url.QueryEscape(application))
}

func (b *browser) logIn(user, password string) page {
	return b.loginPage().submit(url.Values{"username": {user}, "password": {password}})
}

func (b *browser) logsIn(user, password string) bool {
	return strings.HasPrefix(b.logIn(user, password).location, application)
}

func (b *browser) forgotPage() page {
	b.t.Helper()
	return b.open(b.loginPage().find(`href="([^"]*reset-credentials[^"]*)"`))
}

func (b *browser) askForReset(user string) page {
	b.t.Helper()
	return b.forgotPage().submit(url.Values{"username": {user}}).shows(mailSent)
}

func oneTimePassword(secret string) string {
	mac := hmac.New(sha1.New, []byte(secret))
	testkit.Check(binary.Write(mac, binary.BigEndian, time.Now().Unix()/30))
	sum := mac.Sum(nil)
	return fmt.Sprintf("%06d", binary.BigEndian.Uint32(sum[sum[len(sum)-1]&15:])&(1<<31-1)%1_000_000)
}
