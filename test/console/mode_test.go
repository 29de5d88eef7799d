package console_test

import (
	"strings"
	"testing"

	"github.com/resetguard/resetguard/internal/infra/auth"
	"github.com/resetguard/resetguard/internal/operations/auditlog"
	"github.com/resetguard/resetguard/internal/service"
	"github.com/resetguard/resetguard/internal/testkit"
	"github.com/resetguard/resetguard/schemas"
)

func TestWhatIsNotEnforcedIsNotShownInForce(t *testing.T) {
	for mode, banner := range map[string]string{"shadow": "still enforces limits", "observe": "allows every reset"} {
		t.Run(mode, func(t *testing.T) {
			s := start(t, func(s *service.Settings) {
				s.Roles, s.Shadow, s.Observe = []string{"gate", "console", "audit"}, mode == "shadow", mode == "observe"
			})
			says(t, s.play("email-off", `{}`).Effects[0], "Not enforced in "+mode+" mode")
			admin := s.signIn(auth.Admin)
			_, page := admin.get("/console")
			says(t, page, banner, "0 measures in force", "!lockdown")
			_, page = admin.get("/console/containment")
			inForce, inShadow, _ := strings.Cut(page, "In shadow, and not enforced")
			says(t, inForce, "Nothing is in force", "!lockdown")
			says(t, inShadow, "Lift level lockdown for everyone")
			_, text := s.api(auth.Viewer, "/v1/situation", "")
			testkit.FitsSchema(t, "operations.openapi.yaml#/components/schemas/Situation", []byte(text))
			says(t, text, `"level":"normal"`, `"in_force":[]`, `"mode":"`+mode, `"level":"lockdown"`)
			s.awaitEntry("shadow for every role", auditlog.Query{Kind: auditlog.KindActivity}, func(e *auditlog.Entry) bool {
				settings, _ := e.Activity.Detail["settings"].(map[string]any)
				return settings["shadow"] == true
			})

			r := request("ann", 1)
			testkit.Equal(t, s.ask(r).Decision, schemas.DecisionAllow)
			if r.Appeal = true; mode == "shadow" {
				r.Review = s.hold(r)
				says(t, s.judge("deny", r.Review), "is refused. Not enforced in shadow mode. Otherwise: The whole account")
				s.awaitStatus(r.Review, "denied")
				says(t, s.judge("approve", r.Review), "!Not enforced")
				s.awaitStatus(r.Review, "approved")
				s.awaitEntry("the verdict", auditlog.Query{Kind: auditlog.KindCommand}, func(e *auditlog.Entry) bool {
					return e.Command.Review == r.Review && !e.Command.Shadow
				})
			}
			testkit.Equal(t, s.redeem(r, s.ask(r)), "")
			testkit.Equal(t, s.play("stand-down", `{}`).Commands, 1)
		})
	}
}
