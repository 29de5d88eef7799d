package portal_test

import (
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/twmb/franz-go/pkg/kgo"

	"github.com/resetguard/resetguard/internal/infra/kafka"
	"github.com/resetguard/resetguard/internal/records/command"
	"github.com/resetguard/resetguard/internal/role/portal/mail"
	"github.com/resetguard/resetguard/internal/testkit"
	"github.com/resetguard/resetguard/schemas"
)

func TestANoticeSaysWhatWasDoneToThatAccountAndComesOnce(t *testing.T) {
	d := deploy(t)
	ada, bo, cy, v := d.add(user("ada")), d.add(user("bo")), d.add(user("cy")), d.visitor()
	grant := v.enter(v.ask(ada)).grant()
	notify := d.order(schemas.Command{Type: schemas.NotifyUsers, Accounts: []string{ada.ID, bo.ID, bo.ID, "deleted"}})
	d.order(schemas.Command{Type: schemas.RevokeTokens, JTIs: []string{d.awaitEvent("a token", func(e schemas.Event) bool { return e.JTI != "" }).JTI}})
	d.order(schemas.Command{Type: schemas.RevokeSessions, Accounts: []string{ada.ID}})
	d.restrict(ada, schemas.MeasureRequireMFA)

	// None of these may reach cy.
	d.order(schemas.Command{Type: schemas.NotifyUsers, Accounts: []string{cy.ID}, Shadow: true})
	d.order(schemas.Command{ID: "stale", Type: schemas.NotifyUsers, Accounts: []string{cy.ID}, Operator: "analyst", Time: d.now().Add(-time.Hour), ExpiresAt: d.now()})
	unsigned := command.ByOperator(schemas.NotifyUsers, "nobody", "test", d.now(), time.Hour)
	unsigned.Accounts = []string{cy.ID}
	record, client := testkit.Must(command.Record(t.Context(), d.deps.Cluster, d.deps.Keys, unsigned)), testkit.Must(d.deps.Cluster.Client())
	defer client.Close()
	read := d.metric("gate_commands_total")
	testkit.Check(kafka.Produce(t.Context(), client, &kgo.Record{Topic: record.Topic, Value: record.Value}))
	d.awaitMetric("gate_commands_total", read+1)

	marker := func(waiting int) {
		d.order(schemas.Command{Type: schemas.NotifyUsers, Accounts: []string{"marker"}})
		d.awaitMetric(`portal_mail_waiting{lane="bulk"}`, waiting)
	}
	marker(4)
	d.refuses(grant, "revoked")
	d.advance(time.Minute)
	d.awaitMetric("portal_mail_waiting", 0)
	d.order(notify)
	marker(1)

	hers, his := d.letter(ada.Email, "protect your", 1).Text, d.letter(bo.Email, "protect your", 1).Text
	for _, done := range []string{"cancelled a password-reset link", "signed out on every device", "Signing in now asks", "Sign in again"} {
		if !strings.Contains(hers, done) || strings.Contains(his, done) {
			t.Errorf("%q belongs in the first alone:\n%s\n%s", done, hers, his)
		}
	}
	if sent := d.Mailbox.Messages(); len(sent) != 3 || !strings.Contains(his, "under no restriction") {
		t.Errorf("sent %v", sent)
	}
}

func TestNoticesWithoutRoomHoldUpNoCommandAndAreNotLost(t *testing.T) {
	d := deploy(t, func(d *deployment) { d.settings.Mail.Queue, d.settings.Mail.Rate = mail.MaxBatch, 10_000 })
	ada, bo, cy, di, v := d.add(user("ada")), d.add(user("bo")), d.add(user("cy")), d.add(user("di")), d.visitor()
	grant := v.enter(v.ask(ada)).grant()
	issued := d.awaitEvent("a token", func(e schemas.Event) bool { return e.JTI != "" })
	d.restrict(bo, schemas.MeasureReview)
	v.post("/reset", "identifier", bo.Email).is("sent")
	d.letter(bo.Email, "We are checking", 1)
	held := d.awaitEvent("the hold", func(e schemas.Event) bool { return e.Review != "" })

	// The clock stands still, so these fill their lane and stay there.
	crowd := make([]string, mail.MaxBatch)
	for i := range crowd {
		crowd[i] = fmt.Sprint("crowd-", i)
	}
	d.order(schemas.Command{Type: schemas.NotifyUsers, Accounts: crowd})
	d.order(schemas.Command{Type: schemas.NotifyUsers, Accounts: []string{cy.ID, di.ID}})
	testkit.Eventually(t, "a full lane", func() bool { return d.metric(`portal_mail_total{kind="incident",outcome="no_room"}`) > 0 })

	d.order(schemas.Command{Type: schemas.RevokeSessions, Accounts: append([]string{cy.ID}, crowd[1:]...)})
	d.order(schemas.Command{Type: schemas.RevokeTokens, JTIs: []string{issued.JTI}})
	d.order(schemas.Command{Type: schemas.ForgetAccounts, Accounts: []string{di.ID}})
	d.order(schemas.Command{Type: schemas.ApproveReset, Review: held.Review})
	d.letter(bo.Email, "You can now", 1)
	d.refuses(grant, "revoked")
	testkit.Equal(t, d.metric(`portal_mail_waiting{lane="bulk"}`), mail.MaxBatch)

	d.awaitMetric(`portal_mail_waiting{lane="personal"}`, 0)
	d.stopPortal()
	d.startPortal()
	d.advance(time.Minute)
	if text := d.letter(cy.Email, "protect your", 1).Text; !strings.Contains(text, "signed out on every device") {
		t.Error(text)
	}
	d.awaitMetric("portal_mail_waiting", 0)
	testkit.Equal(t, []int{len(lettersTo(d.Mailbox, di.Email, "")), len(lettersTo(d.Mailbox, bo.Email, "You can now"))}, []int{0, 1})
}

func TestARaisedLevelShowsABannerAndTheIncidentsFAQ(t *testing.T) {
	faq := filepath.Join(t.TempDir(), "faq.txt")
	d := deploy(t, func(d *deployment) { d.settings.FAQ = faq })
	v := d.visitor()
	if body := v.get("/reset/help").is("help").body; strings.Contains(body, `class="banner"`) || strings.Contains(body, "happening now") {
		t.Error(body)
	}
	testkit.Check(os.WriteFile(faq, []byte("Many resets <b>today</b>.\n\nNo password leaked."), 0o600))
	d.order(schemas.Command{Type: schemas.SetProtectionLevel, Level: schemas.LevelElevated})
	testkit.Eventually(t, "the banner", func() bool { return strings.Contains(v.get("/reset").body, d.gate.Banner) })
	v.get("/reset/help").is("help", "<p>Many resets &lt;b&gt;today&lt;/b&gt;.</p><p>No password leaked.</p>")
	for language, words := range map[string]string{"en": "safe mode", "de": "schutzmodus"} {
		if body := d.speaker(language).get("/reset/help").body; strings.Contains(strings.ToLower(body), words) {
			t.Error("elevated is called safe mode:", body)
		}
	}
	d.order(schemas.Command{Type: schemas.SetProtectionLevel, Level: schemas.LevelHigh})
	testkit.Eventually(t, "safe mode", func() bool { return strings.Contains(v.get("/reset").body, "<strong>Safe mode.") })
}

func TestForgettingAnAccountDropsItsMailAndGrant(t *testing.T) {
	d := deploy(t)
	v := d.visitor()
	ada, bo := d.add(user("ada")), d.add(user("bo"))
	grant := v.enter(v.ask(ada)).grant()
	d.order(schemas.Command{Type: schemas.NotifyUsers, Accounts: []string{ada.ID, bo.ID}})
	d.order(schemas.Command{Type: schemas.ForgetAccounts, Accounts: []string{ada.ID}})
	d.order(schemas.Command{Type: schemas.NotifyUsers, Accounts: []string{"first", "second"}})
	d.awaitMetric(`portal_mail_waiting{lane="bulk"}`, 3)
	d.refuses(grant, "invalid_grant")
}

func TestInShadowModeThePortalAddsNoStepOfItsOwn(t *testing.T) {
	d := deploy(t, alwaysStepUp, func(d *deployment) { d.shadow = true })
	v := d.visitor()
	v.enter(v.ask(d.addWithPhone("ada"))).grant()
}
