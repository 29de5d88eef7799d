package portal_test

import (
	"bytes"
	"io/fs"
	"net/http"
	"os"
	"path/filepath"
	"reflect"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/resetguard/resetguard/internal/role/portal"
	"github.com/resetguard/resetguard/internal/testkit"
	"github.com/resetguard/resetguard/schemas"
)

func TestAResetEndsInANewPasswordAndANotice(t *testing.T) {
	d := deploy(t)
	ada, v := d.add(user("ada")), d.visitor()
	l := v.ask(ada)
	if strings.Contains(l.Raw, ada.ID) || strings.Contains(l.Text, "ada@") || len(l.link) > len(d.URL)+60 || !strings.Contains(l.Text, "10 minutes") {
		t.Errorf("the mail is personal, or its link long:\n%s", l.Raw)
	}
	v.post("/reset/open", "secret", l.link).is("code", "a•••@e•••.com", "10 minutes", strings.TrimPrefix(d.URL, "http://"))
	grant := v.post("/reset/code", "secret", " "+l.link+"\n", "code", l.code[:4]+" "+l.code[4:]).grant()

	const password = "correct horse battery"
	v.post("/new-password", "grant", grant, "password", password, "again", password).is("done", "passkey", "recovery codes")
	if !strings.Contains(v.post("/", "email", ada.Email, "password", password).body, "right password") {
		t.Error("the new password does not work")
	}
	if notice := d.letter(ada.Email, "was changed", 1); notice.report == "" || strings.Contains(notice.Raw, password) {
		t.Errorf("the notice is:\n%s", notice.Raw)
	}
	d.refuses(grant, "used")
	v.enter(l).is("gone", "has been used", "manual review")
}

func TestAScannerSpendsAndBindsNothing(t *testing.T) {
	d := deploy(t)
	v, scanner := d.visitor(), d.visitor()
	scanner.header = http.Header{"X-Forwarded-For": {"198.51.100.9"}, "User-Agent": {"scanner"}}
	l := v.ask(d.add(user("ada")))
	for _, link := range []string{l.link, l.report} {
		// Even a scanner that moves the fragment into the query.
		for _, address := range []string{link, strings.Replace(link, "#", "?secret=", 1)} {
			scanner.do(http.MethodHead, address)
			if got := scanner.get(address); got.status != http.StatusOK || got.header.Get("Referrer-Policy") != "no-referrer" || got.header.Get("Cache-Control") != "no-store" {
				t.Errorf("%s: %d %v", address, got.status, got.header)
			}
		}
	}
	scanner.post("/reset/open", "secret", l.link).is("code") // as one that runs scripts does
	v.enter(l).grant()
}

func TestNoHeaderAltersTheLink(t *testing.T) {
	d := deploy(t)
	ada, v := d.add(user("ada")), d.visitor()
	for _, name := range []string{"Host", "X-Forwarded-Host", "Origin", "Referer"} {
		v.header.Set(name, "other.example")
	}
	v.header.Set("Forwarded", "host=other.example;proto=https")
	v.post(d.url+"/reset", "identifier", ada.Email).is("sent")
	if l := d.letter(ada.Email, "Reset your", 1); !strings.HasPrefix(l.link, d.URL+"/reset/open#") || strings.Contains(l.Raw, "other.example") {
		t.Error(l.Raw)
	}
}

func TestEveryAccountLooksTheSameWithTheMailServerUpOrDown(t *testing.T) {
	d := deploy(t)
	answers, asked := map[string]page{}, 0
	ask := func(what, typed string) {
		answers[what] = d.visitor().post("/reset", "identifier", typed).is("sent")
		answers[what].header.Del("Date")
		if cookie := answers[what].header.Get("Set-Cookie"); cookie != "" {
			answers[what].header.Set("Set-Cookie", strings.Replace(cookie, find(`=(\w+); Path`, cookie), "", 1))
		}
		asked++
		d.awaitMetric("portal_requests_total", asked)
	}
	ada, abe, amy, ann := d.add(user("ada")), d.add(user("abe")), d.add(user("amy")), user("ann")
	ann.Email, ann.ID = "ann@example.com", "an id with a\ttab"
	d.add(ann)
	d.restrict(amy, schemas.MeasureReview)
	ask("known", ada.Email)
	ask("throttled", ada.Email)
	ask("unknown", "alf@example.com")
	ask("held", amy.Email)
	ask("a record that the gate would refuse", ann.Email)
	d.awaitMetric("portal_mail_total", 2)

	d.StopMail()
	ask("known, without mail", abe.Email)
	ask("throttled, without mail", abe.Email)
	ask("unknown, without mail", "art@example.com")
	d.awaitMetric("portal_mail_server_down", 1)
	for what, got := range answers {
		if !reflect.DeepEqual(got, answers["known"]) {
			t.Errorf("%s got\n%v\nand not\n%v", what, got, answers["known"])
		}
	}
	if d.metric(`portal_requests_total{decision="deny"}`) != 2 || d.metric(`portal_requests_total{decision="review"}`) != 1 {
		t.Error("the accounts were not treated differently at all:", d.metricsText())
	}
	testkit.Check(d.StartMail())
	d.visitor().enter(d.letter(abe.Email, "Reset your", 1)).grant()
	if sent := d.Mailbox.Messages(); len(sent) != 3 {
		t.Errorf("sent %v", sent)
	}
}

func TestQueuedMailIsSealedSurvivesARestartAndIsDroppedOnceUseless(t *testing.T) {
	d := deploy(t)
	d.StopMail()
	queue := func(name string, waiting int) {
		d.visitor().post("/reset", "identifier", d.add(user(name)).Email)
		d.awaitMetric("portal_mail_waiting", waiting)
	}
	queue("expired", 1)
	d.advance(6 * time.Minute)
	queue("revoked", 2)
	queue("wanted", 3)
	d.stopPortal()
	issued := d.awaitEvent("a token", func(e schemas.Event) bool { return e.Account == "id-of-revoked" && e.JTI != "" })
	d.order(schemas.Command{Type: schemas.RevokeTokens, JTIs: []string{issued.JTI}})
	d.advance(6 * time.Minute)

	var stored []byte
	testkit.Check(filepath.WalkDir(filepath.Join(d.deps.DataDir, "portal"), func(path string, entry fs.DirEntry, err error) error {
		if err == nil && !entry.IsDir() {
			stored = append(stored, testkit.Must(os.ReadFile(path))...)
		}
		return err
	}))
	testkit.Check(d.StartMail())
	d.startPortal()
	d.awaitMetric("portal_mail_waiting", 0)
	l := d.letter("wanted@example.com", "Reset your", 1)
	if sent := d.Mailbox.Messages(); len(sent) != 1 || !strings.Contains(l.Text, "4 minutes") {
		t.Errorf("sent %v", sent)
	}
	if !bytes.Contains(stored, []byte("mail/personal/")) {
		t.Error("the files are not in a form that a search can read")
	}
	for _, secret := range []string{l.code, find(`#(.*)`, l.link), l.To, "id-of-wanted"} {
		if bytes.Contains(stored, []byte(secret)) {
			t.Errorf("%q is on disk in clear", secret)
		}
	}
	d.visitor().enter(l).grant()
}

func TestDeadLinksSayWhatToDo(t *testing.T) {
	d := deploy(t)
	v := d.visitor()
	guessed, late, moved := v.ask(d.add(user("ada"))), v.ask(d.add(user("bo"))), v.ask(d.add(user("cy")))
	for _, wrong := range []string{late.code, "1", "2", "<b>3"} {
		v.post("/reset/code", "secret", guessed.link, "code", wrong).is("code", `role="alert"`)
	}
	v.post("/reset/code", "secret", guessed.link, "code", "4").is("gone", "was cancelled")
	v.enter(guessed).is("gone", "was cancelled", "Get a new link")
	cy := user("cy")
	cy.Email = "elsewhere@example.com"
	d.add(cy)
	v.enter(moved).is("gone", "was cancelled")
	d.advance(10 * time.Minute)
	v.enter(late).is("gone", "has expired", "Get a new link")
	for _, path := range []string{"/reset/open", "/reset/code", "/reset/report", "/reset/resume", "/reset/verify/code"} {
		for _, secret := range []string{"", "#", "\xff\x00", late.link[:len(late.link)-1], strings.Repeat("a", 5000)} {
			v.post(path, "secret", secret, "code", "1").is("gone")
		}
	}
}

func TestBadFormsAreRefused(t *testing.T) {
	d := deploy(t)
	v := d.visitor()
	for _, typed := range []string{"", "  ", "a\r\nBcc: b@example.com", "\xff", strings.Repeat("a", 321)} {
		v.post("/reset", "identifier", typed).is("ask", "Enter your e-mail address")
	}
	v.post("/reset", "identifier", strings.Repeat("a", 40<<10)).is("refused")
	if got := v.post("/reset", "identifier", "<script>@example.com").is("sent"); strings.Contains(got.body, "<strong><") {
		t.Error(got.body)
	}
	v.header.Set("Sec-Fetch-Site", "cross-site")
	v.post("/reset", "identifier", d.add(user("ada")).Email).is("refused")
	d.awaitMetric("portal_requests_total", 1)
}

func TestWithoutTheGateEveryoneIsTurnedAwayAlike(t *testing.T) {
	d := deploy(t)
	v := d.visitor()
	l := v.ask(d.add(user("ada")))
	d.gateDown.Store(true)
	known, unknown := v.turnedAway(d.add(user("bo")).Email), v.turnedAway("nobody@example.com")
	if known.is("unavailable").body != unknown.body || known.status != http.StatusServiceUnavailable || unknown.status != known.status {
		t.Error(known, unknown)
	}
	v.enter(l).is("unavailable")
	d.gateDown.Store(false)
	v.enter(l).grant()
}

func TestAGrantIsGoodOnceAndBriefly(t *testing.T) {
	d := deploy(t)
	v := d.visitor()
	earn := func(name string) string { return v.enter(v.ask(d.add(user(name)))).grant() }

	raced, won := earn("ada"), atomic.Int32{}
	if status, _ := d.redeem(raced, "Authorization", "Bearer not-the-key"); status != http.StatusUnauthorized {
		t.Error("a stranger got", status)
	}
	var racers sync.WaitGroup
	for range 16 {
		racers.Go(func() {
			if _, answer := d.redeem(raced); answer["account"] == "id-of-ada" {
				won.Add(1)
			}
		})
	}
	if racers.Wait(); won.Load() != 1 {
		t.Error(won.Load(), "calls redeemed one grant")
	}

	retried := earn("bo")
	_, first := d.redeem(retried, "Idempotency-Key", "k")
	if status, again := d.redeem(retried, "Idempotency-Key", "k"); status != http.StatusOK || !reflect.DeepEqual(first, again) {
		t.Error(first, again)
	}
	if status, _ := d.redeem(retried, "Idempotency-Key", "other"); status != http.StatusGone {
		t.Error("another key got", status)
	}

	blocked, late := earn("cy"), earn("di")
	d.restrict(user("cy"), schemas.MeasureBlockPasswordChange)
	d.refuses(blocked, "blocked")
	d.refuses("made-up", "invalid_grant")
	d.refuses("", "invalid_request")
	d.advance(10 * time.Minute)
	d.refuses(late, "expired")
	d.awaitMetric(`portal_mail_total{kind="changed"`, 2)
}

func TestThisWasNotMe(t *testing.T) {
	d := deploy(t)
	v := d.visitor()
	ada := d.addWithPhone("ada")
	l := v.ask(ada)
	issued := d.awaitEvent("a token", func(e schemas.Event) bool { return e.JTI != "" })
	v.post("/reset/report", "secret", issued.JTI+strings.Repeat("0", 32)).is("gone") // events show the jti
	v.post("/reset/open", "secret", l.link).is("code")

	d.visitor().post("/reset/report", "secret", l.report).is("reported")
	v.enter(l).is("gone", "was cancelled")
	d.awaitEvent("the report", func(e schemas.Event) bool { return e.Type == schemas.ResetReported && e.Account == ada.ID })

	d.advance(11 * time.Minute)
	v.enter(v.ask(ada)).is("verify")
	if _, answer := d.redeem(v.post("/reset/verify/code", "code", v.text("sms")).grant()); answer["recovery"] != true || answer["verified_by"] != "sms" {
		t.Error("taking the account back gave", answer)
	}

	l = v.ask(d.add(user("bo")))
	grant := v.enter(l).grant()
	d.visitor().post("/reset/report", "secret", l.report).is("reported")
	d.refuses(grant, "revoked")
	d.advance(7 * 24 * time.Hour)
	v.post("/reset/report", "secret", l.report).is("gone", "more than a week old")
}

func TestThePortalWorksWithAGateInAnotherProcess(t *testing.T) {
	d := deploy(t)
	d.stopPortal()
	alone := d.deps
	alone.Gate = nil
	if _, err := portal.New(d.settings, alone); err == nil || !strings.Contains(err.Error(), "portal-gate-url") {
		t.Fatal(err)
	}
	d.settings.GateURL = d.url
	d.startPortal()
	v := d.visitor()
	if _, answer := d.redeem(v.enter(v.ask(d.add(user("ada")))).grant()); answer["account"] != "id-of-ada" {
		t.Error(answer)
	}
}
