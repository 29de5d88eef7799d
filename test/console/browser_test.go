//go:build integration

package console_test

import (
	"bufio"
	"context"
	"encoding/json"
	"io"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/chromedp/chromedp"
	"github.com/chromedp/chromedp/kb"

	"github.com/resetguard/resetguard/internal/operations/auditlog"
	"github.com/resetguard/resetguard/internal/recovery/gateclient"
	"github.com/resetguard/resetguard/internal/service/demo"
	"github.com/resetguard/resetguard/internal/testkit"
	"github.com/resetguard/resetguard/internal/testkit/testpeer"
	"github.com/resetguard/resetguard/schemas"
)

// keptDemo runs "demo --keep", and returns what it prints under "Still running", by label.
func keptDemo(t *testing.T) map[string]string {
	out, in := io.Pipe()
	ended := make(chan error, 1)
	go func() {
		err := demo.Run(t.Context(), demo.Settings{Keep: true}, in, testkit.Quiet)
		_ = in.Close()
		ended <- err
	}()
	printed := map[string]string{}
	for lines := bufio.NewScanner(out); printed["Data"] == ""; {
		if !lines.Scan() {
			t.Fatal(<-ended)
		} else if match := regexp.MustCompile(`^  (\S.*?) +(\S+)$`).FindStringSubmatch(lines.Text()); match != nil {
			printed[match[1]] = match[2]
		}
	}
	go func() { _, _ = io.Copy(io.Discard, out) }()
	t.Cleanup(func() {
		if err := <-ended; err != nil {
			t.Error(err)
		}
	})
	return printed
}

type tab struct {
	*testing.T
	ctx context.Context
}

// visit does something that loads a page, and returns its text.
func (b tab) visit(name string, steps ...chromedp.Action[chromedp.Void]) string {
	b.Helper()
	if _, err := chromedp.RunResponse(b.ctx, steps...); err != nil {
		b.Fatal(name, err)
	}
	b.photograph(name)
	return testkit.Must(chromedp.Run(b.ctx, chromedp.Text(chromedp.CSS("main"))))
}

// photograph saves the page in the directory that RESETGUARD_SCREENSHOTS names, if any.
func (b tab) photograph(name string) {
	if dir := os.Getenv("RESETGUARD_SCREENSHOTS"); dir != "" {
		testkit.Check(os.WriteFile(filepath.Join(dir, name+".png"), testkit.Must(chromedp.Run(b.ctx, chromedp.FullScreenshot(100))), 0o600))
	}
}

func (b tab) script(expression string) string {
	return testkit.Must(chromedp.Run(b.ctx, chromedp.Evaluate[string](expression)))
}

func click(selector string) chromedp.Action[chromedp.Void] {
	return chromedp.Click(chromedp.CSS(selector))
}

func TestAnAnalystWorksTheDemosIncident(t *testing.T) {
	printed := keptDemo(t)
	s := &site{t, printed["Gate"], printed["Data"], gateclient.New(printed["Gate"], printed["API key"], nil)}
	b := tab{t, testpeer.Browser(t)}
	signIn := func(role string) string {
		b.visit("sign-in", chromedp.Navigate(printed["Console"]))
		return b.visit("overview", chromedp.SendKeys(chromedp.CSS("[name=key]"), printed[role+" key"]+kb.Enter))
	}
	expect := func(page string, words ...string) {
		t.Helper()
		for _, word := range words {
			if !strings.Contains(page, word) {
				t.Fatalf("no %q in:\n%s", word, page)
			}
		}
	}

	signIn("viewer")
	expect(b.visit("review", chromedp.KeyEvent("gr")), "user-181")
	buttons := b.script(`document.querySelector("main button")?.innerText ?? ""`)
	expect(b.visit("containment", chromedp.KeyEvent("gc")), "challenge network")
	if buttons += b.script(`document.querySelector("main button")?.innerText ?? ""`); buttons != "" {
		t.Error("a viewer is offered", buttons)
	}
	expect(b.visit("refused", chromedp.SetAttributeValue(chromedp.CSS("form.who"), "action", "/console/playbooks/stand-down"), click("form.who button")), "needs the analyst role")
	b.visit("sign-in", click("form.who button"))

	expect(signIn("analyst"), "elevated", "in a usual full hour")
	b.visit("findings", chromedp.KeyEvent("gf"))
	b.visit("findings-campaign", click(`a[href$="type=campaign"]`))
	expect(b.visit("campaign", chromedp.KeyEvent("j"+kb.Enter)), "Who shares what", "accounts on device", "Revoked", "Taken over")
	expect(b.visit("dry-run", click("a.danger")), "Nothing has been changed yet", "user-100")
	b.visit("playbooks", chromedp.KeyEvent("gp"))
	// The driver types a character even when the page has taken the key.
	expect(b.visit("search", chromedp.KeyEvent("/"+kb.Backspace+"user-100"+kb.Enter)), "token.issued", "token.revoked")

	b.visit("review", chromedp.KeyEvent("gr"))
	held := request(b.script(`document.querySelector("tbody a").innerText`), 1)
	held.Factors, held.Review = []string{}, b.script(`document.querySelector("[name=review]").value`)
	expect(b.visit("risky", click(`a[href*="playbooks/approve"]`)), "This approval is risky")
	expect(b.visit("approved", chromedp.SendKeys(chromedp.CSS("[name=reason]"), "called the owner"+kb.Enter)), "goes on when its owner asks again")
	testkit.Eventually(s.T, "the gate to let the reset go on", func() bool { return s.ask(held).Token != "" })

	b.visit("containment", chromedp.KeyEvent("gc"))
	const lift = `button[aria-label^="Lift challenge network 198.18"]`
	label := b.script("document.querySelector('" + lift + "').ariaLabel")
	restricted := func() bool {
		r := request("visitor-"+time.Now().String(), 2)
		r.IP, _, _ = strings.Cut(label[strings.LastIndex(label, " ")+1:], "/")
		return s.ask(r).Decision == schemas.DecisionChallenge
	}
	if !restricted() {
		t.Fatal("the gate does not obey", label)
	}
	expect(b.visit("lifted", click(lift)), "Lifts: challenge network")
	testkit.Eventually(s.T, "the gate to obey the lift", func() bool { return !restricted() })

	for _, kind := range []schemas.CommandType{schemas.ApproveReset, schemas.Lift} {
		s.awaitEntry(string(kind), auditlog.Query{Kind: auditlog.KindCommand}, func(e *auditlog.Entry) bool {
			if e.Command.Operator == "demo-viewer" {
				t.Error("the viewer gave", string(testkit.Must(json.Marshal(e))))
			}
			return e.Command.Type == kind && e.Command.Operator == "demo-analyst"
		})
	}
	if outside := b.script(`performance.getEntriesByType("resource").map(r => new URL(r.name).origin).join(" ")`); slices.ContainsFunc(strings.Fields(outside), func(origin string) bool { return origin != s.url }) {
		t.Error("assets come from", outside)
	}
}
