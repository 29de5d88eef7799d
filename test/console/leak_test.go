//go:build integration

package console_test

import (
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/resetguard/resetguard/internal/operations/auditlog"
	"github.com/resetguard/resetguard/internal/recovery/gateclient"
	"github.com/resetguard/resetguard/internal/service"
	"github.com/resetguard/resetguard/internal/testkit"
	"github.com/resetguard/resetguard/internal/testkit/testpeer"
	"github.com/resetguard/resetguard/schemas"
)

func TestLeakedTemplate(t *testing.T) {
	const tokens, bots = 100_000, 20
	binary := testkit.Must(testpeer.Build(t.TempDir()))
	s := start(t, func(s *service.Settings) { s.Gate.GlobalLimit, s.Audit.CommitEvery = []string{"off"}, time.Second })
	run := func(args ...string) string {
		t.Helper()
		out, err := exec.CommandContext(t.Context(), binary, append(args, "--data-dir", s.dir)...).CombinedOutput()
		if err != nil {
			t.Fatalf("%v: %v: %s", args, err, out)
		}
		return string(out)
	}
	each := func(do func(n int, r gateclient.Request) error) {
		t.Helper()
		group, ctx := errgroup.WithContext(t.Context())
		group.SetLimit(64)
		for n := 0; n < tokens && ctx.Err() == nil; n++ {
			group.Go(func() error { return do(n, request(fmt.Sprint("u", n), n)) })
		}
		if err := group.Wait(); err != nil {
			t.Fatal(err)
		}
	}
	stolen := 0
	for n := range bots {
		r := request(fmt.Sprint("victim", n), n)
		r.IP, r.Device = "198.18.7.7", "bot"
		if s.ask(r).Token != "" {
			stolen++
		}
	}
	testkit.Eventually(s.T, "the campaign", func() bool {
		return slices.Contains(s.play("leaked-template", `{"dry_run":true}`).Accounts, fmt.Sprint("victim", bots-1))
	})
	issued := make([]*gateclient.Answer, tokens)
	each(func(n int, r gateclient.Request) (err error) {
		if issued[n], err = s.gate.Request(t.Context(), r, ""); err == nil && issued[n].Token == "" {
			err = fmt.Errorf("no token: %+v", issued[n])
		}
		return err
	})
	testkit.Eventually(s.T, "the last token's event", func() bool { return s.play("leaked-template", `{"dry_run":true}`).Tokens >= tokens+stolen })
	state := func(n int) string {
		return testkit.Must(s.gate.Inspect(t.Context(), gateclient.Question{Token: issued[n].Token})).State
	}
	if state(0) != "live" || state(tokens-1) != "live" {
		t.Fatal("the tokens are not live after the dry runs")
	}

	t.Log(run("playbook", "leaked-template", "--operator", "on-call", "--reason", "a template leaked links"))
	s.awaitLevel(schemas.LevelHigh) // ordered after the key's end
	factor := func(subject string) *gateclient.Proof {
		return &gateclient.Proof{Type: "totp", ID: "proof-" + subject, Subject: subject, Time: time.Now()}
	}
	each(func(n int, r gateclient.Request) error {
		_, err := s.gate.Redeem(t.Context(), gateclient.Redemption{Visitor: r.Visitor, Token: issued[n].Token, Code: issued[n].Code, Proof: factor(issued[n].JTI)}, "")
		if gateclient.Code(err) != "revoked" {
			return fmt.Errorf("token %d: want revoked, got %w", n, err)
		}
		return nil
	})
	r := request("afterwards", tokens)
	fresh := s.ask(r)
	if _, err := s.gate.Redeem(t.Context(), gateclient.Redemption{Visitor: r.Visitor, Token: fresh.Token, Code: fresh.Code, Proof: factor(fresh.JTI)}, ""); err != nil {
		t.Fatal("a new reset does not work:", err)
	}

	s.awaitEntry("the new reset", auditlog.Query{Account: r.Account}, func(e *auditlog.Entry) bool { return e.Event.Type == schemas.TokenConsumed })
	bundle := filepath.Join(t.TempDir(), "bundle")
	run("audit", "bundle", "--out", bundle)
	run("audit", "verify", "--bundle", bundle)
	steps := strings.Split(string(testkit.Must(os.ReadFile(filepath.Join(bundle, "steps.csv")))), "\n")
	for _, step := range []string{"leaked-template", "rotate_key", "revoke_key", "set_protection_level", "notify_users", "restrict_accounts"} {
		if !slices.ContainsFunc(steps, func(row string) bool { return strings.Contains(row, ","+step+",") && strings.Contains(row, "on-call") }) {
			t.Errorf("the bundle does not show %s by on-call:\n%s", step, strings.Join(steps[:min(len(steps), 20)], "\n"))
		}
	}
	if keys := string(testkit.Must(os.ReadFile(filepath.Join(bundle, "keys.csv")))); !strings.Contains(keys, "revoked") {
		t.Error("the bundle does not show the key's end:", keys)
	}
}
