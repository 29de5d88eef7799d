package portal_test

import (
	"net/http"
	"strings"
	"testing"
	"time"

	"github.com/resetguard/resetguard/internal/testkit"
)

// browser is a visitor who has opened the first page, and so has its cookies.
func (d *deployment) browser() *visitor {
	v := d.visitor()
	v.get("/reset").is("ask")
	return v
}

func TestEveryAddressUnderResetIsAPageWithAWayOn(t *testing.T) {
	d := deploy(t)
	for path, name := range map[string]string{
		"/reset/code": "open", "/reset/verify/code": "gone", "/reset/verify/phone": "gone", "/reset/verify/passkey": "gone", "/reset/verify/review": "gone",
		"/reset/identity-callback": "lost", "/reset/open/": "lost", "/reset/ope": "lost", "/reset/open%23abc": "lost", "/reset/a/b.css": "lost",
		"/reset?a=%zz;b": "ask", "/reset?page=AAAA": "ask", "/reset/code?page=" + strings.Repeat("A", 5000): "open",
	} {
		d.browser().get(path).is(name, map[bool]string{true: "<form", false: `href="/reset"`}[name == "ask" || name == "open"])
	}
	for _, method := range []string{http.MethodPost, http.MethodPut, http.MethodDelete} {
		for _, path := range []string{"/reset/", "/reset/help", "/reset/portal.js", "/reset/verify"} {
			testkit.Equal(t, d.browser().do(method, path).is("lost", `href="/reset"`).status, http.StatusNotFound)
		}
	}
	d.visitor().do(http.MethodPut, "/reset").is("lost")
}

func TestAnAnswerCanBeOpenedAgainAndRepeatsNothing(t *testing.T) {
	d := deploy(t, alwaysStepUp)
	ada, v := d.addWithPhone("ada"), d.browser()
	sent := v.post("/reset", "identifier", ada.Email).is("sent")
	l := d.letter(ada.Email, "Reset your", 1)
	wrong := v.post("/reset/code", "secret", l.link, "code", "1").is("code", "10 minutes")
	d.advance(3 * time.Minute)
	for range 6 { // more than the guesses allowed
		v.get(sent.address).is("sent", "a•••@e•••.com")
		testkit.Equal(t, v.get(wrong.address).is("code", "not the code", "7 minutes").status, http.StatusUnprocessableEntity)
	}
	v.enter(l).is("verify")
	texted := v.post("/reset/verify/phone", "channel", "sms").is("phone")
	v.get(texted.address).is("phone")
	testkit.Equal(t, []int{d.metric("portal_requests_total"), len(lettersTo(d.Mailbox, phone, "sms"))}, []int{1, 1})
	d.advance(5 * time.Minute)
	v.get(texted.address).is("verify")

	granted := v.post("/reset/verify/code", "code", v.text("sms"))
	d.stopPortal()
	d.startPortal()
	testkit.Equal(t, v.get(granted.address).grant(), granted.grant())
	testkit.Equal(t, []string{v.get(wrong.address).grant(), v.get(texted.address).grant()}, []string{granted.grant(), granted.grant()})
	d.redeem(granted.grant())
	v.get(wrong.address).is("gone", "has been used")
	v.get(granted.address).is("done")
	d.advance(time.Hour)
	v.get(sent.address).is("ask")
}

func TestAnAnswersAddressShowsNothingToAnyoneElse(t *testing.T) {
	d := deploy(t)
	v := d.browser()
	l := v.ask(d.add(user("ada")))
	granted := v.enter(l)
	if strings.Contains(granted.address, granted.grant()) || !strings.Contains(granted.address, "?page=") {
		t.Error(granted.address)
	}
	d.visitor().get(granted.address).is("open")
	d.browser().get(granted.address).is("open")
	v.get(strings.Replace(granted.address, "/code", "/review", 1)).is("ask")
	v.header.Set("Sec-Fetch-Dest", "empty") // as a script's request has
	v.get(granted.address).is("open")
	v.header.Del("Sec-Fetch-Dest")
	d.visitor().post("/reset/report", "secret", l.report).is("reported")
	v.get(granted.address).is("gone", "was cancelled")

	late := v.enter(v.ask(d.add(user("bo")))).is("grant")
	d.advance(10 * time.Minute)
	v.get(late.address).is("gone", "has expired")
}
