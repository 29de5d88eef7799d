package console_test

import (
	"net/http"
	"net/http/httptest"
	"strings"
	"testing"
	"time"

	"github.com/tidwall/gjson"

	"github.com/resetguard/resetguard/internal/infra/auth"
	"github.com/resetguard/resetguard/internal/infra/kafka"
	"github.com/resetguard/resetguard/internal/infra/keys"
	"github.com/resetguard/resetguard/internal/records/command"
	"github.com/resetguard/resetguard/internal/service"
	"github.com/resetguard/resetguard/internal/testkit"
	"github.com/resetguard/resetguard/schemas"
)

func TestACommandsStateIsWhatItsCarriersReported(t *testing.T) {
	t.Parallel()
	okta := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if strings.Contains(r.URL.Path, "gone") {
			w.WriteHeader(http.StatusNotFound)
		}
	}))
	t.Cleanup(okta.Close)
	var settings service.Settings
	s := start(t, func(s *service.Settings) {
		r := &s.Responder
		r.Connector, r.ConnectorURL, r.ConnectorSecret, r.ConnectorLive = "okta", okta.URL, "a-token", true
		broker := testkit.Must(kafka.StartEmbedded("127.0.0.1:0", ""))
		t.Cleanup(broker.Close)
		s.Kafka.Brokers = []string{broker.Addr()}
		testkit.Must(testkit.Must(kafka.NewCluster(s.Kafka, testkit.Quiet)).CreateTopics(t.Context()))
		settings = *s
	})
	cluster := testkit.Must(kafka.NewCluster(settings.Kafka, testkit.Quiet))
	ring := testkit.Must(keys.OpenExisting(t.Context(), settings.Keys, s.dir, testkit.Quiet))
	defer ring.Close()
	give := func(c schemas.Command, state string) gjson.Result {
		c.Operator, c.Time, c.ExpiresAt = "ana", time.Now(), time.Now().Add(time.Hour)
		testkit.Check(command.Publish(t.Context(), cluster, ring, &c))
		var body string
		testkit.Eventually(t, c.ID+" to be "+state, func() bool {
			_, body = s.api(auth.Viewer, "/v1/commands/"+c.ID, "")
			return gjson.Get(body, "state").Str == state
		})
		testkit.FitsSchema(s, "operations.openapi.yaml#/components/schemas/CommandOutcome", []byte(body))
		return gjson.Parse(body)
	}
	out := give(schemas.Command{ID: "out", Type: schemas.RevokeSessions, Accounts: []string{"ann", "gone<b>"}}, "failed")
	testkit.Equal(t, out.Get(`[carriers.0.done,failures.#,failures.0.account,failures.0.reason]`).Raw, `[1,1,"gone\u003cb\u003e","HTTP 404"]`)
	give(schemas.Command{ID: "level", Type: schemas.SetProtectionLevel, Level: schemas.LevelHigh}, "done")
	give(schemas.Command{ID: "mail", Type: schemas.NotifyUsers, Accounts: []string{"ann"}}, "no_carrier")
	give(schemas.Command{ID: "dark", Type: schemas.RevokeSessions, Accounts: []string{"ann"}, Shadow: true}, "shadow")
	held := give(schemas.Command{ID: "mfa", Type: schemas.RestrictAccounts, Accounts: []string{"ann"}, Measures: []schemas.Measure{schemas.MeasureRequireMFA}}, "no_carrier")
	testkit.Equal(t, held.Get(`carriers.#.state`).Raw, `["no_carrier","no_carrier"]`)
	held = give(schemas.Command{ID: "both", Type: schemas.RestrictAccounts, Accounts: []string{"ann"}, Measures: []schemas.Measure{schemas.MeasureStepUp, schemas.MeasureRequireMFA}}, "done")
	testkit.Equal(t, held.Get(`carriers.#.state`).Raw, `["done","no_carrier"]`)
	give(schemas.Command{ID: "lift", Type: schemas.Lift, Command: "mfa"}, "done")

	viewer := s.signIn(auth.Viewer)
	for path, want := range map[string]string{
		"/console/commands/out":                 "gone&lt;b&gt;",
		"/console/commands/out?export=failures": "gone<b>,responder,okta,failed,HTTP 404",
		"/console/commands/mail":                "nothing was done",
		"/console/commands/lift":                `href="/console/commands/mfa"`,
		"/console/commands/none":                "no command with a good signature",
		"/console/containment":                  "1 of 2 done",
		"/console/containment?export=orders":    "level,set_protection_level",
	} {
		if _, page := viewer.get(path); !strings.Contains(page, want) {
			t.Errorf("%s lacks %q:\n%s", path, want, page)
		}
	}
	status, _ := s.api(auth.Viewer, "/v1/commands/none", "")
	testkit.Equal(t, status, http.StatusNotFound)
}
