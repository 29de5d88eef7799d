package soc_test

import (
	"fmt"
	"net/http"
	"net/http/httptest"
	"strings"
	"testing"
	"time"

	"github.com/resetguard/resetguard/internal/role/responder/alert"
	"github.com/resetguard/resetguard/internal/role/responder/remote"
	"github.com/resetguard/resetguard/internal/role/responder/soc"
	"github.com/resetguard/resetguard/internal/testkit"
)

func TestWhatAnAnswerMeans(t *testing.T) {
	for _, c := range []struct {
		output     string
		status     int
		body, want string
	}{
		{"splunk", 200, `{"text":"Success","code":0}`, "sent"},
		{"splunk", 200, `{"text":"HEC queue is approaching its capacity limit","code":24}`, "sent"},
		{"splunk", 200, `<html>Sign in</html>`, "again: the answer is not an HTTP Event Collector's"},
		{"splunk", 200, `{}`, "again: the answer is not"},
		{"splunk", 400, `{"text":"Incorrect index","code":7}`, "again: HTTP 400 Incorrect index (HEC code 7)"},
		{"splunk", 400, `{"text":"Invalid data format","code":6}`, "never: HTTP 400 Invalid data format (HEC code 6)"},
		{"splunk", 403, `{"text":"sesame is wrong","code":99}`, "again: HTTP 403 (HEC code 99)"},
		{"slack", 200, "ok", "sent"},
		{"slack", 204, "", "sent"},
		{"slack", 200, `<html>Sign in</html>`, "again: the answer is not a chat webhook's"},
		{"slack", 200, `{"ok":false}`, "again: the answer is not"},
		{"slack", 410, "channel_is_archived", "again: HTTP 410 channel_is_archived"},
		{"slack", 404, "no_service", "never: HTTP 404 no_service"},
		{"slack", 404, "no hook at /sesame", "never: HTTP 404"},
	} {
		server := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) {
			w.WriteHeader(c.status)
			fmt.Fprint(w, c.body)
		}))
		service := testkit.Must(remote.New(remote.Address{URL: server.URL}, time.Now))
		send := soc.NewChat(service, time.Now).Send
		if c.output == "splunk" {
			send = soc.Splunk(service, remote.Secret{Value: "sesame"}, "")
		}
		got := "sent"
		if err := send(t.Context(), "id", &alert.Alert{}); remote.Lasting(err) {
			got = "never: " + err.Error()
		} else if err != nil {
			got = "again: " + err.Error()
		}
		if server.Close(); !strings.HasPrefix(got, c.want) || strings.Contains(got, "sesame") {
			t.Errorf("%s's %d %s gives %q, want %q", c.output, c.status, c.body, got, c.want)
		}
	}
}
