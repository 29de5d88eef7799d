package portal_test

import (
	"cmp"
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/hmac"
	"crypto/rand"
	"crypto/sha256"
	"encoding/base64"
	"encoding/json"
	"fmt"
	"html"
	"net/http"
	"net/http/httptest"
	"slices"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/resetguard/resetguard/examples/platform"
	"github.com/resetguard/resetguard/internal/testkit"
	"github.com/resetguard/resetguard/schemas"
)

var encode = base64.RawURLEncoding.EncodeToString

// passkey is an authenticator's half of a credential.
type passkey struct {
	id, handle []byte
	key        *ecdsa.PrivateKey
}

func newPasskey() passkey {
	return passkey{[]byte(rand.Text()), []byte(rand.Text()), testkit.Must(ecdsa.GenerateKey(elliptic.P256(), rand.Reader))}
}

func (p passkey) registered(count uint32) []platform.Passkey {
	point := testkit.Must(p.key.PublicKey.Bytes())
	// A COSE key: EC2, ES256, P-256, x and y.
	cose := slices.Concat([]byte{0xa5, 1, 2, 3, 0x26, 0x20, 1, 0x21, 0x58, 32}, point[1:33], []byte{0x22, 0x58, 32}, point[33:])
	return []platform.Passkey{{ID: encode(p.id), PublicKey: encode(cose), UserHandle: encode(p.handle), SignCount: count}}
}

// sign answers the challenge on a page.
func (p passkey) sign(on page, origin string, count byte) string {
	challenge := find(`"challenge":"([^"]+)"`, html.UnescapeString(on.is("verify").body))
	client := testkit.Must(json.Marshal(map[string]string{"type": "webauthn.get", "challenge": challenge, "origin": origin}))
	party, clientHash := sha256.Sum256([]byte("localhost")), sha256.Sum256(client)
	data := slices.Concat(party[:], []byte{1, 0, 0, 0, count}) // the user is present
	digest := sha256.Sum256(slices.Concat(data, clientHash[:]))
	return string(testkit.Must(json.Marshal(map[string]any{"id": encode(p.id), "rawId": encode(p.id), "type": "public-key", "response": map[string]string{
		"clientDataJSON": encode(client), "authenticatorData": encode(data), "userHandle": encode(p.handle),
		"signature": encode(testkit.Must(ecdsa.SignASN1(rand.Reader, p.key, digest[:]))),
	}})))
}

func TestOnlyTheAccountsPasskeySigningThisChallengeCounts(t *testing.T) {
	d := deploy(t)
	own, ada, v := newPasskey(), user("ada"), d.visitor()
	ada.Passkeys = own.registered(5)
	d.restrict(d.add(ada), schemas.MeasureStepUp)
	first := v.enter(v.ask(ada))
	impostor := own
	impostor.key = newPasskey().key
	for what, assertion := range map[string]func(page) string{
		"another credential": func(p page) string { return newPasskey().sign(p, d.URL, 6) },
		"another key":        func(p page) string { return impostor.sign(p, d.URL, 6) },
		"another origin":     func(p page) string { return own.sign(p, "https://other.example", 6) },
		"an old challenge":   func(page) string { return own.sign(first, d.URL, 6) },
		"an old counter":     func(p page) string { return own.sign(p, d.URL, 5) },
		"no assertion":       func(page) string { return "{" },
	} {
		t.Log(what)
		v.post("/reset/verify/passkey", "assertion", assertion(v.get("/reset/verify"))).is("verify", "did not work")
	}
	v.post("/reset/verify/phone", "channel", "sms").is("verify", "choose one")
	good := own.sign(v.get("/reset/verify"), d.URL, 6)
	d.visitor().post("/reset/verify/passkey", "assertion", good).is("gone")
	if _, answer := d.redeem(v.post("/reset/verify/passkey", "assertion", good).grant()); answer["verified_by"] != "passkey" || answer["recovery"] != false {
		t.Error(answer)
	}
	v.post("/reset/verify/passkey", "assertion", good).is("gone")
}

func TestAPhoneCodeIsBoundShortLivedAndHardToGuess(t *testing.T) {
	d := deploy(t, alwaysStepUp, func(d *deployment) { d.settings.Factors.PhoneLimit = []string{"off"} })
	v, other := d.visitor(), d.visitor()
	l := v.ask(d.addWithPhone("ada"))
	v.post("/reset/code", "secret", l.link, "code", "00000000").is("code")
	v.post("/reset/verify/phone", "channel", "sms").is("gone") // a link alone sends nothing
	v.enter(l).is("verify")
	other.enter(other.ask(d.addWithPhone("bo"))).is("verify")

	replaced, foreign, late := v.text("sms"), other.text("sms"), v.text("voice")
	for _, wrong := range []string{replaced, foreign, l.code} {
		v.post("/reset/verify/code", "code", wrong).is("phone", "not the code")
	}
	d.awaitEvent("a failed check", func(e schemas.Event) bool {
		return e.Type == schemas.ResetFailed && e.Account == "id-of-ada" && e.IP.IsValid() && slices.Equal(e.Reasons, []string{"failed_voice"})
	})
	d.advance(5 * time.Minute)
	v.post("/reset/verify/code", "code", late).is("verify", "no longer works")

	v.enter(l).is("verify") // starting over buys no guesses
	right := v.text("sms")
	v.post("/reset/verify/code", "code", "1").is("phone")
	v.post("/reset/verify/code", "code", "2").is("verify", "none left", "manual review")
	v.post("/reset/verify/code", "code", right).is("verify", "no longer works")
	v.post("/reset/verify/review").is("held")

	other.post("/reset/verify/code", "code", other.text("voice")).grant()
}

func TestPhoneCodesAreLimitedForEachNumberAndInAll(t *testing.T) {
	d := deploy(t, alwaysStepUp, func(d *deployment) { d.settings.Factors.PhoneGlobalLimit = []string{"4/1h"} })
	v, bo := d.visitor(), user("bo")
	v.enter(v.ask(d.addWithPhone("ada")))
	for range 3 {
		v.text("sms")
		d.advance(time.Minute)
	}
	v.post("/reset/verify/phone", "channel", "voice").is("verify", "cannot send another")
	bo.Phone = "+15555550143"
	v.enter(v.ask(d.add(bo)))
	v.post("/reset/verify/phone", "channel", "sms", "to", "+15555550199").is("phone")
	d.advance(time.Minute)
	v.post("/reset/verify/phone", "channel", "sms").is("verify", "cannot send another")
	if first, second := len(lettersTo(d.Mailbox, phone, "")), len(lettersTo(d.Mailbox, bo.Phone, "")); first != 3 || second != 1 {
		t.Error(first, second)
	}
}

func TestALinkMovesToAnotherDeviceOnceAndThenGoesToReview(t *testing.T) {
	d := deploy(t)
	ada, home, away := d.add(user("ada")), d.visitor(), d.visitor()
	away.header.Set("X-Forwarded-For", "198.51.100.9")
	first := home.ask(ada)
	for range 2 {
		away.enter(first).is("resent", "a•••@e•••.com")
	}
	home.enter(d.letter(ada.Email, "Reset your", 2)).is("held", "a•••@e•••.com")
	d.letter(ada.Email, "We are checking", 1)
	held := d.awaitEvent("the hold", func(e schemas.Event) bool { return e.Review != "" })
	away.post("/reset/resume", "secret", held.Review+strings.Repeat("0", 32)).is("gone") // analysts see the reference

	d.order(schemas.Command{Type: schemas.ApproveReset, Review: held.Review})
	approval := d.letter(ada.Email, "You can now", 1)
	d.advance(3 * time.Hour)
	away.post("/reset/resume", "secret", approval.link).is("resent")
	if _, answer := d.redeem(away.enter(d.letter(ada.Email, "Reset your", 3)).grant()); answer["verified_by"] != "review" {
		t.Error(answer)
	}
	away.post("/reset/resume", "secret", approval.link).is("gone")
}

func TestAHighValueAccountWithOnlyAPhoneGoesToReview(t *testing.T) {
	d := deploy(t, alwaysStepUp)
	rich, v := user("ada"), d.visitor()
	rich.HighValue, rich.Phone = true, phone
	v.enter(v.ask(d.add(rich))).is("held")
	v.enter(v.ask(d.add(user("bo")))).grant()
}

func TestAChallengeByScoreIsHiddenAndCanBeAppealed(t *testing.T) {
	d := deploy(t, func(d *deployment) { d.weights = map[string]float64{"disposable_domain": 2.5} })
	ada, v := user("ada"), d.visitor()
	ada.Email = "ada@mailinator.com" // a disposable address
	d.order(schemas.Command{Type: schemas.SetProtectionLevel, Level: schemas.LevelElevated})
	v.post("/reset", "identifier", d.add(ada).Email).is("sent", "manual review")
	d.awaitMetric(`portal_requests_total{decision="challenge"}`, 1)
	v.post("/reset", "identifier", ada.Email, "appeal", "1").is("sent")
	d.letter(ada.Email, "We are checking", 1)
}

func TestStrangersCannotFloodAnOwnerWithHolds(t *testing.T) {
	d := deploy(t)
	ada := d.add(user("ada"))
	d.restrict(ada, schemas.MeasureReview)
	for range 6 {
		d.visitor().post("/reset", "identifier", ada.Email, "appeal", "1").is("sent")
	}
	d.awaitMetric(`portal_requests_total{decision="review"}`, 6)
	d.awaitMetric("gate_events_published_total", 6)
	holds := map[string]bool{}
	all, _ := d.events()
	for _, e := range all {
		holds[e.Review] = true
	}
	testkit.Equal(t, len(holds), 3)
	d.stopPortal() // which waits for those requests
	d.startPortal()
	d.order(schemas.Command{Type: schemas.DenyReset, Review: d.awaitEvent("a hold", func(e schemas.Event) bool { return e.Review != "" }).Review})
	d.letter(ada.Email, "could not approve", 1)
	d.awaitMetric("portal_mail_waiting", 0)
	if held := lettersTo(d.Mailbox, ada.Email, "We are checking"); len(held) < 3 || len(held) > 4 { // the restart may repeat one
		t.Error(len(held), "mails")
	}
}

func TestACaptchaIsVerifiedAndSharesNoPageWithAToken(t *testing.T) {
	siteverify := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		host, solved := strings.CutPrefix(r.PostFormValue("response"), "solved on ")
		fmt.Fprintf(w, `{"success":%t,"hostname":%q,"action":"password-reset"}`, solved && r.PostFormValue("secret") == "secret" && r.PostFormValue("remoteip") == "203.0.113.7", host)
	}))
	t.Cleanup(siteverify.Close)
	d := deploy(t, alwaysStepUp, func(d *deployment) {
		f := &d.settings.Factors
		f.Captcha, f.CaptchaSiteKey, f.CaptchaSecret, f.CaptchaVerifyURL = "turnstile", "site", "secret", siteverify.URL
		d.gate.NetworkLimit = []string{"1/1h"}
	})
	const field, provider = "cf-turnstile-response", "challenges.cloudflare.com"
	v, bo := d.visitor(), d.addWithPhone("bo")
	v.ask(d.add(user("ada")))
	v.turnedAway(bo.Email).is("ask", provider, `data-sitekey="site"`)
	v.post("/reset", "identifier", bo.Email, field, "unsolved").is("ask", "could not confirm")
	v.post("/reset", "identifier", bo.Email, field, "solved on other.example").is("unavailable")
	v.post("/reset", "identifier", bo.Email, "appeal", "1").is("ask", "could not confirm")
	v.post("/reset", "identifier", bo.Email, field, "solved on localhost").is("sent")

	l := d.letter(bo.Email, "Reset your", 1)
	pages := []page{v.get(l.link), v.get(l.report), v.post("/reset/open", "secret", l.link), v.enter(l).is("verify")}
	v.get("/reset/review").is("ask", provider)
	v.get("/reset/verify").is("gone")
	v.get(pages[2].address).is("open") // and not the page with the token
	v.enter(l)
	for _, p := range append(pages, v.post("/reset/verify/code", "code", v.text("sms")).is("grant")) {
		if policy := p.header.Get("Content-Security-Policy"); strings.Contains(p.body+policy, provider) || !strings.Contains(policy, "script-src 'self';") {
			t.Error(policy, p.body)
		}
	}
}

// callBack gives a verdict as the identity provider does, and returns the status.
func (d *deployment) callBack(check, result, key string, age time.Duration) int {
	body, stamp := fmt.Sprintf(`{"check":%q,"result":%q}`, check, result), strconv.FormatInt(d.now().Add(-age).Unix(), 10)
	mac := hmac.New(sha256.New, []byte(key))
	fmt.Fprintf(mac, "1.%s.%s", stamp, body)
	r := testkit.Must(http.NewRequest(http.MethodPost, d.URL+"/reset/identity-callback", strings.NewReader(body)))
	r.Header = http.Header{"Webhook-Id": {"1"}, "Webhook-Timestamp": {stamp}, "Webhook-Signature": {"v1,old v1," + base64.StdEncoding.EncodeToString(mac.Sum(nil))}}
	response, err := http.DefaultClient.Do(r)
	testkit.Check(err)
	defer response.Body.Close()
	return response.StatusCode
}

func TestASignedCallbackDecidesForAHighValueAccount(t *testing.T) {
	const secret = "the identity provider's secret"
	type started struct {
		Check, Account string
		Callback       string `json:"callback_url"`
	}
	checks := make(chan started, 1)
	provider := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		var s started
		testkit.Check(json.NewDecoder(r.Body).Decode(&s))
		checks <- s
		fmt.Fprint(w, `{"url":"https://id.example/session/1"}`)
	}))
	t.Cleanup(provider.Close)
	d := deploy(t, func(d *deployment) {
		d.settings.Factors.IdentityURL, d.settings.Factors.IdentitySecret = provider.URL, secret
	})
	begin := func(name string) (*visitor, started) {
		u, v := user(name), d.visitor()
		u.HighValue, u.Phone = true, phone
		d.restrict(d.add(u), schemas.MeasureStepUp)
		v.enter(v.ask(u)).is("verify", "Check my identity")
		v.post("/reset/verify/phone", "channel", "sms").is("verify", "choose one")
		v.post("/reset/verify/identity").is("identity", "https://id.example/session/1")
		return v, <-checks
	}
	callBack := func(s started, result, key string, age time.Duration, want int) {
		t.Helper()
		testkit.Equal(t, s.Callback, d.URL+"/reset/identity-callback")
		testkit.Equal(t, d.callBack(s.Check, result, cmp.Or(key, secret), age), want)
	}

	v, s := begin("ada")
	callBack(s, "passed", "another secret", 0, http.StatusUnauthorized)
	callBack(s, "passed", "", 6*time.Minute, http.StatusUnauthorized)
	callBack(s, "maybe", "", 0, http.StatusBadRequest)
	callBack(started{Check: s.Check + "x", Callback: s.Callback}, "passed", "", 0, http.StatusNotFound)
	v.post("/reset/verify/identity", "result", "passed").is("identity", "no result yet")
	callBack(s, "passed", "", 0, http.StatusOK)
	if _, answer := d.redeem(v.post("/reset/verify/identity").grant()); answer["verified_by"] != "identity" || answer["account"] != s.Account {
		t.Error(answer)
	}

	v, s = begin("bo")
	callBack(s, "failed", "", 0, http.StatusOK)
	callBack(s, "passed", "", 0, http.StatusOK)
	v.post("/reset/verify/identity").is("held")

	v, s = begin("cy")
	d.advance(20 * time.Minute) // longer than the token lives
	callBack(s, "passed", "", 0, http.StatusOK)
	v.post("/reset/verify/identity").is("resent")
	v.enter(d.letter("cy@example.com", "Reset your", 2)).grant()
}
