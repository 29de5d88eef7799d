//go:build integration

package console_test

import (
	"fmt"
	"strings"
	"testing"
	"time"

	"github.com/resetguard/resetguard/internal/infra/auth"
	"github.com/resetguard/resetguard/internal/service"
	"github.com/resetguard/resetguard/internal/testkit"
	"github.com/resetguard/resetguard/schemas"
)

func TestAVerdictReachesAHoldThatTheQueueHadNoRoomFor(t *testing.T) {
	s := start(t, func(s *service.Settings) { s.Roles = []string{"gate", "console"} })
	r := request("ann", 1)
	s.ask(r)
	r.Review = s.hold(r)
	// Large events fill the queue soonest. These have all waited longer.
	events := make([]schemas.Event, 12_600)
	agent := strings.Repeat("x", 14<<10)
	for i := range events {
		events[i] = heldEvent(fmt.Sprint(i), fmt.Sprint(i), time.Hour)
		events[i].UserAgent = agent
	}
	putOn(s, schemas.TopicEvents, events...)
	testkit.Eventually(t, "holds to be dropped", func() bool { return s.metric("resetguard_console_holds_dropped_total") > 0 })
	_, page := s.signIn(auth.Analyst).get("/console/review?account=ann")
	says(t, page, "The queue is incomplete", "!"+r.Review)

	says(t, fmt.Sprint(s.api(auth.Analyst, "/v1/playbooks/approve", fmt.Sprintf(`{"review":%q}`, r.Review))), "422", "needs a reason")
	says(t, s.judge("deny", r.Review), "Nothing is known here")
	s.awaitStatus(r.Review, "denied")
	s.judge("approve", r.Review)
	s.awaitStatus(r.Review, "approved")
}
