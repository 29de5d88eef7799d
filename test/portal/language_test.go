package portal_test

import (
	"encoding/json"
	"fmt"
	"io/fs"
	"maps"
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/resetguard/resetguard/examples/platform"
	"github.com/resetguard/resetguard/internal/role/gate"
	"github.com/resetguard/resetguard/internal/role/portal/words"
	"github.com/resetguard/resetguard/internal/testkit"
	"github.com/resetguard/resetguard/internal/testkit/testpeer"
	"github.com/resetguard/resetguard/schemas"
)

func (d *deployment) speaker(accepted string) *visitor {
	v := d.browser()
	v.header.Set("Accept-Language", accepted)
	return v
}

func (d *deployment) addSpeaking(name, language string) platform.User {
	u := user(name)
	u.Language, u.Phone = language, phone
	return d.add(u)
}

// says fails the test unless the letter has all the words.
func (l letter) says(t *testing.T, words ...string) letter {
	t.Helper()
	for _, word := range words {
		if !strings.Contains(l.Subject+l.Text, word) {
			t.Fatalf("no %q in %s\n%s", word, l.Subject, l.Text)
		}
	}
	return l
}

// askIn is ask for a mail in any language.
func (v *visitor) askIn(u platform.User) letter {
	v.t.Helper()
	v.post("/reset", "identifier", u.Email).is("sent")
	return v.letter(u.Email, "", 1)
}

func writeFiles(t *testing.T, files map[string]string) string {
	dir := t.TempDir()
	for name, text := range files {
		testkit.Check(os.MkdirAll(filepath.Dir(filepath.Join(dir, name)), 0o700))
		testkit.Check(os.WriteFile(filepath.Join(dir, name), []byte(text), 0o600))
	}
	return dir
}

func TestGermanHasExactlyWhatThePortalSays(t *testing.T) {
	said := map[string]bool{"{1} minutes": true, gate.DefaultSettings().Banner: true}
	sentence := regexp.MustCompile(`(?:\.T |\.Titled |\.Say[ (]|\.Linked "[^"]+" |mistaken\(|chooseAgain\(|why = |\{schemas\.Measure\w+, )"([^"]+)"`)
	action, tag := regexp.MustCompile(`\{\{.*?\}\}`), regexp.MustCompile(`<[^>]*>|aria-\w+="\w+"`)
	source := os.DirFS(filepath.Join(testpeer.Root(), "internal/role/portal"))
	for _, pattern := range []string{"*.go", "factor/*.go", "web/*.html"} {
		for _, name := range testkit.Must(fs.Glob(source, pattern)) {
			text := string(testkit.Must(fs.ReadFile(source, name)))
			for _, found := range sentence.FindAllStringSubmatch(text, -1) {
				said[found[1]] = true
			}
			if bare := find(`\pL.*`, tag.ReplaceAllString(action.ReplaceAllString(text, ""), "")); bare != "" && strings.HasSuffix(name, ".html") {
				t.Errorf("%s has words that cannot be translated: %s", name, bare)
			}
		}
	}
	for _, english := range words.Sentences() {
		if !said[english] {
			t.Errorf("nothing says %q", english)
		}
		delete(said, english)
	}
	if len(said) > 0 {
		t.Errorf("de.json lacks %q", slices.Sorted(maps.Keys(said)))
	}
}

func TestAfterTheLinkEverythingFollowsTheAccount(t *testing.T) {
	d := deploy(t, alwaysStepUp)
	lena, v := d.addSpeaking("lena", "de-AT"), d.speaker("en-US")
	l := v.askIn(lena).says(t, "Setzen Sie Ihr Passwort", "noch etwa 10 Minuten gültig")
	v.get(l.link).is("open", `lang="en"`) // the server has not seen the link yet
	v.post("/reset/open", "secret", l.link).is("code", `lang="de"`, ">10 Minuten<", `data-over="keine"`)
	d.advance(9 * time.Minute)
	v.post("/reset/code", "secret", l.link, "code", "1").is("code", "<title>Fehler: ", "Das ist nicht der Code", ">eine Minute<")
	v.enter(l).is("verify", "Code per SMS an ••• 42 senden")
	granted := v.post("/reset/verify/code", "code", v.text("sms")).is("grant", "Neues Passwort wählen")
	testkit.Equal(t, granted.header.Get("Content-Language"), "de")
	d.letter(phone, "sms", 1).says(t, "ist Ihr Code", "\n\n@localhost #")
	d.redeem(granted.grant())
	d.letter(lena.Email, "wurde geändert", 1)
	v.enter(l).is("gone", "schon verwendet")
	v.post("/reset/report", "secret", l.report).is("reported", "Mein Konto zurückholen")
	v.get("/reset").is("ask", `lang="en"`)

	d.order(schemas.Command{Type: schemas.NotifyUsers, Accounts: []string{lena.ID}})
	d.advance(time.Minute)
	d.letter(lena.Email, "vorsorglich geschützt", 1).says(t, "- Zum Zurücksetzen Ihres Passworts", "hier zurück: "+d.URL+"/reset\n")
}

func TestWithoutALanguageOnOfferTheBrowserDecides(t *testing.T) {
	d := deploy(t)
	v := d.speaker("fr, de;q=0.8, en;q=0.5")
	for name, language := range map[string]string{"ada": "", "bo": "ja", "cy": "<b>"} {
		l := v.askIn(d.addSpeaking(name, language)).says(t, "10 Minuten")
		v.post("/reset/open", "secret", l.link).is("code", `lang="de"`)
		d.speaker("en").post("/reset/open", "secret", l.link).is("code", `lang="en"`)
	}
	v.askIn(d.addSpeaking("di", "en")).says(t, "10 minutes")
	d.speaker("ja").askIn(d.addSpeaking("ed", "")).says(t, "10 minutes")

	held := d.addSpeaking("flo", "")
	d.restrict(held, schemas.MeasureReview)
	v.askIn(held).says(t, "Wir prüfen")
	review := d.awaitEvent("the hold", func(e schemas.Event) bool { return e.Review != "" }).Review
	d.order(schemas.Command{Type: schemas.ApproveReset, Review: review})
	d.letter(held.Email, "jetzt zurücksetzen", 1)
	d.order(schemas.Command{Type: schemas.DenyReset, Review: review})
	d.letter(held.Email, "nicht freigeben", 1)
}

func TestBeforeTheLinkNoPageShowsTheAccountsLanguage(t *testing.T) {
	languages := map[string]string{"ada": `"de"`, "abe": `"en"`, "amy": `7`, "ann": `{"a": []}`, "art": `null`}
	hook := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		var query struct{ Identifier string }
		testkit.Check(json.NewDecoder(r.Body).Decode(&query))
		name, _, _ := strings.Cut(query.Identifier, "@")
		if languages[name] == "" {
			fmt.Fprint(w, `{}`)
		} else {
			fmt.Fprintf(w, `{"account": %q, "email": "%s@example.com", "language": %s}`, name, name, languages[name])
		}
	}))
	t.Cleanup(hook.Close)
	d := deploy(t, func(d *deployment) { d.settings.AccountsURL = hook.URL })
	for _, accepted := range []string{"en", "de"} {
		unknown := d.speaker(accepted).post("/reset", "identifier", "alf@example.com").is("sent", `lang="`+accepted+`"`)
		for name := range languages {
			known := d.speaker(accepted).post("/reset", "identifier", name+"@example.com")
			testkit.Equal(t, []any{known.body, known.header.Get("Content-Language"), len(known.address)}, []any{unknown.body, accepted, len(unknown.address)})
			d.letter(name+"@example.com", "", 1)
		}
	}
}

const ownReset = "Subject: %s\n\n{{.Link}} {{.Code}} {{.TimeLeft}} {{.ReportLink}}\n"

func TestAnOperatorsTemplateIsNotPassedOverForATranslation(t *testing.T) {
	d := deploy(t, func(d *deployment) {
		d.settings.Mail.Templates = writeFiles(t, map[string]string{"reset.txt": fmt.Sprintf(ownReset, "Our own words")})
	})
	d.speaker("de").askIn(d.addSpeaking("lena", "de")).says(t, "Our own words", " 10 minutes ")
}

func TestAnOperatorAddsALanguage(t *testing.T) {
	d := deploy(t, func(d *deployment) {
		d.settings.Support, d.settings.Language = "Call us.", "de"
		d.settings.Mail.Templates = writeFiles(t, map[string]string{"fr/reset.txt": fmt.Sprintf(ownReset, "Réinitialisez")})
		d.settings.Translations = writeFiles(t, map[string]string{"ar.json": `{}`, "fr.json": `{
			"{1} minutes": {"one": "une minute", "other": "{1} min."}, "Call us.": "Appelez-nous.", "none": "\"><i>",
			"Time left: {1}.": "<i>Reste</i> : {1}", "Still stuck? [Ask for a manual review].": "[<i>Demandez</i>] !"}`})
	})
	v := d.speaker("fr-CA")
	l := v.askIn(d.addSpeaking("zoe", "")).says(t, "Réinitialisez", " 10 min. ")
	shown := v.post("/reset/open", "secret", l.link).is("code", `lang="fr" dir="ltr"`, "&lt;i&gt;Reste&lt;/i&gt; : <span", "Appelez-nous.", "Enter your code").body
	if shown += v.post("/reset/open").is("gone", `<a href="/reset/review">&lt;i&gt;Demandez&lt;/i&gt;</a> !`).body; strings.Contains(shown, "<i>") {
		t.Error(shown)
	}
	d.speaker("ja").get("/reset").is("ask", `lang="de"`)
	d.speaker("ar").get("/reset").is("ask", `lang="ar" dir="rtl"`)
	d.speaker("ar").askIn(d.addSpeaking("ali", "")).says(t, "10 Minuten") // it has no mail of its own
	d.mu.Lock()
	testkit.Equal(t, strings.Count(d.logged.String(), "a catalog lacks sentences"), 2)
	d.mu.Unlock()

	linked, unoffered := d.settings, d.settings
	linked.Translations = writeFiles(t, map[string]string{"fr.json": `{"Signing in now asks for a second check.": "Voir other.net"}`})
	unoffered.Translations = ""
	for want, err := range map[string]error{`fr.json: "other.net" would become a link`: linked.Check(), "a language that has a catalog": unoffered.Check()} {
		if err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, not %q", err, want)
		}
	}
}
