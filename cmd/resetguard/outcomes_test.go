package main

import (
	"net/http"
	"net/http/httptest"
	"os/exec"
	"strings"
	"testing"

	"github.com/resetguard/resetguard/internal/service"
	"github.com/resetguard/resetguard/internal/testkit"
)

func TestAPlaybookFailsWhenItsCarrierDoes(t *testing.T) {
	okta := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if strings.Contains(r.URL.Path, "gone") {
			w.WriteHeader(http.StatusNotFound)
		}
	}))
	t.Cleanup(okta.Close)
	settings := service.DefaultSettings()
	settings.DataDir, settings.HTTP.Listen, settings.EmbeddedListen = t.TempDir(), "127.0.0.1:0", "127.0.0.1:0"
	settings.Roles, settings.Kafka.Partitions = []string{"responder"}, 1
	r := &settings.Responder
	r.Connector, r.ConnectorURL, r.ConnectorSecret, r.ConnectorLive = "okta", okta.URL, "a-token", true
	s, ended := testkit.Must(service.Open(t.Context(), settings, testkit.Quiet)), make(chan error)
	go func() { ended <- s.Run(t.Context()) }()
	t.Cleanup(func() { testkit.Succeed(t, <-ended) })
	testkit.EventuallySucceeds(t, s.Ready)
	for accounts, want := range map[string]string{"ann,bo": "done, 2 of 2 done", "ann,gone": "failed, 1 of 2 done (HTTP 404)"} {
		out, err := exec.CommandContext(t.Context(), "resetguard", "playbook", "sign-out", "--accounts", accounts, "--wait", "1m", "--data-dir", settings.DataDir).CombinedOutput()
		if !strings.Contains(string(out), "  responder okta: "+want) || (err != nil) != strings.HasPrefix(want, "failed") {
			t.Errorf("%s: %v: %s", accounts, err, out)
		}
	}
}
