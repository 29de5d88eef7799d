//go:build integration

package portal_test

import (
	"context"
	"crypto/x509"
	"fmt"
	"log/slog"
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/chromedp/cdproto/cdp"
	"github.com/chromedp/cdproto/network"
	"github.com/chromedp/cdproto/webauthn"
	"github.com/chromedp/chromedp"
	"github.com/chromedp/chromedp/kb"

	"github.com/resetguard/resetguard/examples/platform"
	"github.com/resetguard/resetguard/internal/recovery/gateclient"
	"github.com/resetguard/resetguard/internal/service"
	"github.com/resetguard/resetguard/internal/service/demo/site"
	"github.com/resetguard/resetguard/internal/testkit"
	"github.com/resetguard/resetguard/internal/testkit/testpeer"
	"github.com/resetguard/resetguard/schemas"
)

const adminKey = "the-admin-key-for-these-tests"

// serve runs every role, as "resetguard serve" does.
func serve(t *testing.T) (*site.Site, *service.Service) {
	settings := service.DefaultSettings()
	var s *site.Site
	s, settings.Portal = startSite(t)
	settings.DataDir, settings.EmbeddedListen, settings.HTTP.Listen = t.TempDir(), "127.0.0.1:0", "127.0.0.1:0"
	settings.Auth.AdminKey, settings.Gate.Allowlist, settings.Gate.AccountLimit = adminKey, []string{"127.0.0.1"}, []string{"off"}
	running := testkit.Must(service.Open(t.Context(), settings, slog.New(slog.NewTextHandler(t.Output(), &slog.HandlerOptions{Level: slog.LevelError}))))
	ended := make(chan error)
	go func() { ended <- running.Run(t.Context()) }()
	t.Cleanup(func() { testkit.Check(<-ended) })
	testkit.Check(s.Connect(running.URL(), running.Auth.APIKey(), time.Now))
	testkit.Eventually(t, "the service", func() bool { return running.Ready() == nil })
	return s, running
}

type tab struct {
	*testing.T
	*site.Site
	ctx context.Context
}

type step = chromedp.Action[chromedp.Void]

func click(selector string) step { return chromedp.Click(chromedp.CSS(selector)) }
func enter(selector, text string) step {
	return chromedp.SendKeys(chromedp.CSS(selector), text+kb.Enter)
}

// faults lists what would hinder someone on a phone or with a screen reader.
const faults = `[
	document.documentElement.scrollWidth > innerWidth && "scrolls sideways",
	document.querySelectorAll("h1").length != 1 && "needs one heading",
	location.hash && "keeps a secret in the address bar",
	...[...document.querySelectorAll("input:not([type=hidden])")].map(e => !e.labels.length && "no label on " + e.name),
	...[...document.querySelectorAll("button, .button")].map(e => e.offsetHeight < 44 && "small target " + e.innerText),
].filter(Boolean).join("; ")`

// reach takes steps that end on a page of the portal, and checks it at phone
// width. With RESETGUARD_SCREENSHOTS set to a directory, it saves the page there.
func (b tab) reach(name string, steps ...step) string {
	b.Helper()
	b.await(`document.readyState == "complete" && !!document.getElementById("`+name+`-page")`, steps...)
	if found := testkit.Must(chromedp.Run(b.ctx, chromedp.Evaluate[string](faults))); found != "" {
		b.Errorf("the page %s: %s", name, found)
	}
	if dir := os.Getenv("RESETGUARD_SCREENSHOTS"); dir != "" {
		for _, width := range []int64{1280, 360} {
			testkit.Check(chromedp.Do(b.ctx, chromedp.EmulateViewport(width, 720)))
			testkit.Check(os.WriteFile(filepath.Join(dir, fmt.Sprintf("portal-%d-%s.png", width, name)), testkit.Must(chromedp.Run(b.ctx, chromedp.FullScreenshot(100))), 0o600))
		}
	}
	return testkit.Must(chromedp.Run(b.ctx, chromedp.Text(chromedp.CSS("main"))))
}

func (b tab) await(condition string, steps ...step) {
	b.Helper()
	// A script that navigates can lose its own answer. The condition says whether it worked.
	if err := chromedp.Do(b.ctx, steps...); err != nil && !strings.Contains(err.Error(), "target navigated") {
		b.Fatal(condition, err)
	}
	testkit.Eventually(b.T, condition, func() bool {
		holds, _ := chromedp.Run(b.ctx, chromedp.Evaluate[bool](condition)) // fails while a page is loading
		return holds
	})
}

func (b tab) sees(words string, steps ...step) {
	b.Helper()
	b.await(fmt.Sprintf(`document.readyState == "complete" && document.body.innerText.includes(%q)`, words), steps...)
}

func (b tab) ask(u platform.User) {
	b.Helper()
	b.Platform.Put(u)
	testkit.Must(chromedp.Call(b.ctx, network.ClearBrowserCookies, struct{}{}))
	b.sees("Forgot your password?", chromedp.Navigate(b.URL))
	b.reach("ask", click(`a[href="/reset"]`))
	b.reach("sent", enter("#identifier", u.Email))
}

// follow opens the reset mail, and enters its code.
func (b tab) follow(u platform.User, next string) {
	b.Helper()
	l := awaitLetter(b.T, b.Mailbox, u.Email, "Reset your", 1)
	// The page moves on by itself, so there is no one load to wait for.
	if text := b.reach("code", chromedp.Evaluate[chromedp.Void](fmt.Sprintf("void location.assign(%q)", l.link))); !strings.Contains(text, " min ") {
		b.Error("no countdown in", text)
	}
	b.reach(next, enter("#code", l.code))
}

func (b tab) choosePassword(u platform.User) {
	b.Helper()
	const password = "correct horse battery"
	b.sees("The same again", click("main button"))
	b.reach("done", chromedp.SendKeys(chromedp.CSS("#password"), password), enter("#again", password))
	b.sees("Forgot your password?", click("a.button"))
	b.sees("right password", chromedp.SendKeys(chromedp.CSS("#email"), u.Email), enter("#password", password))
	awaitLetter(b.T, b.Mailbox, u.Email, "was changed", 1)
}

func TestResetsInABrowser(t *testing.T) {
	s, running := serve(t)
	gate, ctx := gateclient.New(running.URL(), running.Auth.APIKey(), nil), testpeer.Browser(t)
	testkit.Check(chromedp.Do(ctx, chromedp.EmulateViewport(360, 720)))
	scenario := func(name string, play func(tab)) { t.Run(name, func(t *testing.T) { play(tab{t, s, ctx}) }) }

	// These have signed in only elsewhere.
	var logins []map[string]any
	for _, account := range []string{"id-of-bo", "id-of-cy"} {
		logins = append(logins, map[string]any{"id": account, "type": "login.succeeded", "time": time.Now(), "account": account, "ip": "203.0.113.7", "device": "laptop"})
	}
	testkit.Check(gate.SendEvents(t.Context(), logins))

	scenario("low risk", func(b tab) {
		ada := user("ada")
		ada.Phone = phone // which is not asked for
		b.ask(ada)
		b.follow(ada, "grant")
		b.choosePassword(ada)
	})

	for _, account := range []string{"id-of-bo", "id-of-cy"} {
		testkit.Eventually(t, "the gate to know "+account, func() bool {
			time.Sleep(50 * time.Millisecond)
			probe := gateclient.Request{Visitor: gateclient.Visitor{IP: "127.0.0.1", Device: "probe"}, Account: account}
			return testkit.Must(gate.Request(t.Context(), probe, "")).Tier == schemas.TierMedium
		})
	}

	scenario("new device with a passkey", func(b tab) {
		bo, key := user("bo"), newPasskey()
		bo.Passkeys, bo.Phone = key.registered(0), phone
		testkit.Must(chromedp.Call(ctx, webauthn.Enable, webauthn.EnableParams{}))
		device := testkit.Must(chromedp.Call(ctx, webauthn.AddVirtualAuthenticator, webauthn.AddVirtualAuthenticatorParams{Options: &webauthn.VirtualAuthenticatorOptions{
			Protocol: webauthn.AuthenticatorProtocolCtap2, Transport: webauthn.AuthenticatorTransportInternal,
			HasResidentKey: true, HasUserVerification: true, IsUserVerified: true, AutomaticPresenceSimulation: true,
		}}))
		b.ask(bo)
		b.follow(bo, "verify")
		b.sees("did not offer a passkey", click("#passkey"))
		// The typed command always sends options that this authenticator refuses.
		add := cdp.Command[map[string]any, cdp.Empty]{Method: webauthn.CommandAddCredential}
		testkit.Must(chromedp.Call(ctx, add, map[string]any{"authenticatorId": device.AuthenticatorID, "credential": map[string]any{
			"credentialId": key.id, "isResidentCredential": true, "rpId": "localhost", "signCount": 0,
			"privateKey": testkit.Must(x509.MarshalPKCS8PrivateKey(key.key)), "userHandle": key.handle,
		}}))
		b.reach("grant", click("#passkey"))
		b.choosePassword(bo)
	})

	scenario("new device with a text", func(b tab) {
		cy := user("cy")
		cy.Phone = phone
		b.ask(cy)
		b.follow(cy, "verify")
		b.reach("phone", click("#sms"))
		b.sees("not the code", enter("#code", "12345678"))
		b.reach("phone")
		b.reach("grant", enter("#code", awaitLetter(b.T, s.Mailbox, phone, "sms", 1).code))
		b.choosePassword(cy)
	})

	di := user("di")
	scenario("this wasn't me", func(b tab) {
		b.ask(di)
		l := awaitLetter(b.T, s.Mailbox, di.Email, "Reset your", 1)
		b.reach("report", chromedp.Navigate(l.report))
		b.reach("reported", click("main button"))
		if text := b.reach("gone", chromedp.Evaluate[chromedp.Void](fmt.Sprintf("void location.assign(%q)", l.link))); !strings.Contains(text, "was cancelled") {
			b.Error(text)
		}
		if measures := testkit.Must(gate.Protection(t.Context(), di.ID)).Measures; len(measures) == 0 || measures[len(measures)-1] != schemas.MeasureStepUp {
			b.Error("the account is under", measures)
		}
		b.reach("help", click(`footer a`))
	})

	scenario("held, and approved in the console", func(b tab) {
		ed := user("ed")
		// A reset of this account has been reported, and it has no second factor.
		earlier := testkit.Must(gate.Request(t.Context(), gateclient.Request{Visitor: gateclient.Visitor{IP: "198.51.100.9"}, Account: ed.ID}, ""))
		testkit.Check(gate.Report(t.Context(), earlier.Report))
		b.ask(ed)
		awaitLetter(b.T, s.Mailbox, ed.Email, "We are checking", 1)

		b.sees("Your key", chromedp.EmulateViewport(1280, 720), chromedp.Navigate(running.URL()+"/console/sign-in"))
		testkit.Must(chromedp.RunResponse(ctx, enter("[name=key]", adminKey)))
		testkit.Eventually(b.T, "the hold in the console", func() bool {
			testkit.Check(chromedp.Do(ctx, chromedp.Navigate(running.URL()+"/console/review")))
			return testkit.Must(chromedp.Run(ctx, chromedp.Evaluate[bool](`!!document.querySelector("[name=review]")`)))
		})
		reference := testkit.Must(chromedp.Run(ctx, chromedp.Evaluate[string](`document.querySelector("[name=review]").value`)))
		testkit.Must(chromedp.RunResponse(ctx, click(`[formaction$="/approve"]`)))
		testkit.Eventually(b.T, "the gate to have the approval", func() bool { return testkit.Must(gate.Review(t.Context(), reference)).Status == "approved" })

		b.reach("resume", chromedp.EmulateViewport(360, 720), chromedp.Navigate(awaitLetter(b.T, s.Mailbox, ed.Email, "You can now", 1).link))
		b.reach("resent", click("main button"))
		b.follow(ed, "grant")
		b.choosePassword(ed)
	})
}

// move goes through the history as the browser's buttons do, and waits until another document shows the page.
func (b tab) move(script, name string) string {
	b.Helper()
	b.await(`!document.documentElement.dataset.left`, chromedp.Evaluate[chromedp.Void](
		`document.documentElement.dataset.left = 1; void `+script))
	return b.reach(name)
}

func TestBackAndReloadInABrowser(t *testing.T) {
	const back, forward, reload = "history.back()", "history.forward()", "location.reload()"
	d := deploy(t, alwaysStepUp)
	b, ada := tab{t, d.Site, testpeer.Browser(t)}, d.addWithPhone("ada")
	testkit.Check(chromedp.Do(b.ctx, chromedp.EmulateViewport(360, 720)))
	b.ask(ada)
	b.move(reload, "sent")
	b.move(back, "ask")
	b.move(forward, "sent")

	l := d.letter(ada.Email, "Reset your", 1)
	b.reach("code", chromedp.Evaluate[chromedp.Void](fmt.Sprintf("void location.assign(%q)", l.link)))
	b.move(reload, "code")
	b.sees("not the code", enter("#code", "12345678"))
	for range 6 { // more than the guesses allowed
		b.move(reload, "code")
	}
	b.move(back, "code")
	// The browser puts back what was typed.
	empty := chromedp.Evaluate[chromedp.Void](`void (document.querySelector("#code").value = "")`)
	b.reach("verify", empty, enter("#code", l.code))
	b.reach("phone", click("#sms"))
	b.move(reload, "phone")
	b.sees("not the code", enter("#code", "12345678"))
	b.move(back, "phone")
	b.move(back, "verify")
	b.move(forward, "phone")
	b.reach("grant", empty, enter("#code", d.letter(phone, "sms", 1).code))
	b.move(reload, "grant")
	b.move(back, "grant")
	b.move(forward, "grant")
	b.sees("The same again", click("main button"))
	b.move(back, "grant")
	b.choosePassword(ada)
	testkit.Equal(t, []int{d.metric("portal_requests_total"), len(lettersTo(d.Mailbox, phone, "sms"))}, []int{1, 1})

	b.reach("report", chromedp.Navigate(l.report))
	b.reach("reported", click("main button"))
	b.move(reload, "reported")
	b.move(back, "report")
	b.reach("open", chromedp.Navigate(d.URL+"/reset/code"))
	b.reach("lost", chromedp.Navigate(d.URL+"/reset/nowhere"))
	b.reach("ask", click("a.button"))
}

func TestDoubleClicksInABrowser(t *testing.T) {
	d := deploy(t, alwaysStepUp)
	b, ada, bo := tab{t, d.Site, testpeer.Browser(t)}, d.addWithPhone("ada"), user("bo")
	// The first click's answer is held back until the browser has dropped it for the second's.
	var held atomic.Pointer[chan struct{}]
	pages, slow := d.routes.Load(), http.NewServeMux()
	slow.HandleFunc("/", func(w http.ResponseWriter, r *http.Request) {
		if r.Method != http.MethodPost || !strings.HasPrefix(r.URL.Path, "/reset") {
			pages.ServeHTTP(w, r)
		} else if arrived := held.Swap(nil); arrived == nil {
			pages.ServeHTTP(w, r)
		} else {
			pages.ServeHTTP(httptest.NewRecorder(), r)
			close(*arrived)
			<-r.Context().Done()
		}
	})
	d.routes.Store(slow)
	double := func(button, code, next string) {
		t.Helper()
		arrived := make(chan struct{})
		held.Store(&arrived)
		b.reach(next, chromedp.Evaluate[chromedp.Void](fmt.Sprintf(
			`{ const code = document.querySelector("#code"), button = document.querySelector(%q); if (code) code.value = %q; button.click(); setTimeout(() => button.click(), 300) }`, button, code)))
		<-arrived
	}
	open := func(u platform.User) letter {
		b.ask(u)
		l := d.letter(u.Email, "Reset your", 1)
		b.reach("code", chromedp.Evaluate[chromedp.Void](fmt.Sprintf("void location.assign(%q)", l.link)))
		return l
	}
	double("main button", open(bo).code, "grant")
	b.choosePassword(bo)

	double("main button", open(ada).code, "verify")
	double("#sms", "", "phone")
	double("main button", d.letter(phone, "sms", 1).code, "grant")
	b.choosePassword(ada)
	testkit.Equal(t, []int{len(lettersTo(d.Mailbox, phone, "sms")), d.metric(`gate_redemptions_total{outcome="consumed"}`)}, []int{1, 2})
}

func TestGermanPagesFitAPhoneAndCountDown(t *testing.T) {
	d := deploy(t, alwaysStepUp, func(d *deployment) {
		d.settings.Translations = writeFiles(t, map[string]string{"de.json": `{"{1} min {2} s": "{1} Min. {2} Sek."}`})
	})
	b, lena := tab{t, d.Site, testpeer.Browser(t)}, d.addSpeaking("lena", "de")
	l := d.visitor().askIn(lena)
	if text := b.reach("code", chromedp.EmulateViewport(360, 720), chromedp.Evaluate[chromedp.Void](fmt.Sprintf("void location.assign(%q)", l.link))); !strings.Contains(text, " Sek.") {
		t.Error("no German countdown in", text)
	}
	b.reach("verify", enter("#code", l.code))
	b.reach("phone", click("#sms"))
	b.reach("grant", enter("#code", d.letter(phone, "sms", 1).code))
	b.sees("Neues Passwort wählen")
}
