package main

import (
	"bytes"
	"context"
	"fmt"
	"log/slog"
	"strings"
	"testing"
	"time"

	"github.com/rogpeppe/go-internal/testscript"

	"github.com/resetguard/resetguard/internal/recovery/gateclient"
	"github.com/resetguard/resetguard/internal/service"
	"github.com/resetguard/resetguard/internal/testkit"
	"github.com/resetguard/resetguard/internal/testkit/testpeer"
)

func TestMain(m *testing.M) { testscript.Main(m, map[string]func(){"resetguard": main}) }

func TestScripts(t *testing.T) {
	testscript.Run(t, testscript.Params{Dir: "testdata", RequireExplicitExec: true, Setup: func(env *testscript.Env) error {
		env.Setenv("HTTP", testpeer.FreeAddr())
		env.Setenv("KAFKA", testpeer.FreeAddr())
		return nil
	}, Cmds: map[string]func(*testscript.TestScript, bool, []string){"await": await}})
}

// await runs resetguard until its output holds the first argument.
func await(ts *testscript.TestScript, _ bool, args []string) {
	var err error
	if !testkit.Await(func() bool {
		err = ts.Exec("resetguard", args[1:]...)
		return err == nil && strings.Contains(ts.ReadFile("stdout"), args[0])
	}) {
		ts.Fatalf("no %q in the output of %v: %v", args[0], args[1:], err)
	}
}

func TestAJustStartedServiceRevokesAWaveAndOnlyThat(t *testing.T) {
	settings := service.DefaultSettings()
	settings.DataDir, settings.HTTP.Listen, settings.EmbeddedListen = t.TempDir(), "127.0.0.1:0", "127.0.0.1:0"
	var logged bytes.Buffer
	s, err := service.Open(t.Context(), settings, slog.New(slog.NewTextHandler(&logged, nil)))
	if err != nil {
		t.Fatal(err)
	}
	ctx, stop := context.WithCancel(t.Context())
	ended := make(chan error)
	go func() { ended <- s.Run(ctx) }()
	gate := gateclient.New(s.URL(), s.Auth.APIKey(), nil)
	ask := func(account, ip, device string) gateclient.Redemption {
		visitor := gateclient.Visitor{IP: ip, Device: device}
		answer, err := gate.Request(ctx, gateclient.Request{Account: account, Visitor: visitor}, "")
		if err != nil {
			t.Fatal(err)
		}
		return gateclient.Redemption{Visitor: visitor, Token: answer.Token, Code: answer.Code}
	}

	honest := ask("bystander", "203.0.113.9", "own")
	var stolen []gateclient.Redemption
	for i := range 60 {
		if r := ask(fmt.Sprint("victim", i), fmt.Sprintf("198.18.%d.1", i%20), fmt.Sprint("bot", i%5)); r.Token != "" {
			stolen = append(stolen, r)
		}
	}
	deadline := time.Now().Add(time.Minute)
	for _, r := range stolen {
		for ; time.Now().Before(deadline); time.Sleep(10 * time.Millisecond) {
			if standing, err := gate.Inspect(ctx, gateclient.Question{Token: r.Token}); err != nil || standing.State != "live" {
				break
			}
		}
		if _, err := gate.Redeem(ctx, r, ""); gateclient.Code(err) != "revoked" {
			t.Fatalf("a stolen token got %v", err)
		}
	}
	if _, err := gate.Redeem(ctx, honest, ""); err != nil || len(stolen) < 30 {
		t.Errorf("the bystander got %v; the wave had %d tokens", err, len(stolen))
	}
	if stop(); <-ended != nil || strings.Contains(logged.String(), "level=ERROR") || strings.Contains(logged.String(), honest.Token) {
		t.Errorf("the log:\n%s", &logged)
	}
}
