package responder_test

import (
	"fmt"
	"net/http"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/tidwall/gjson"

	"github.com/resetguard/resetguard/internal/infra/kafka"
	"github.com/resetguard/resetguard/internal/records/activity"
	"github.com/resetguard/resetguard/internal/records/outcome"
	"github.com/resetguard/resetguard/internal/role/responder"
	"github.com/resetguard/resetguard/internal/role/responder/delivery"
	"github.com/resetguard/resetguard/schemas"
)

// book gives the commands, and follows the reports as the console does.
func (s *site) book(commands ...schemas.Command) *outcome.Book {
	b := outcome.Unread()
	var following sync.WaitGroup
	following.Go(func() { b.Follow(s.Context(), s.cluster, s.ring, time.Time{}) })
	s.Cleanup(following.Wait)
	s.give(commands...)
	for _, c := range commands {
		c.Time, c.ExpiresAt = s.now(), s.now().Add(time.Hour)
		b.Order(&c)
	}
	return b
}

func (s *site) awaitState(b *outcome.Book, id, want string) {
	s.Helper()
	s.await(want, func() bool { o := b.Outcome(s.now(), id); return fmt.Sprint(o.State, " ", o.Carriers) == want })
}

func (s *site) awaitAlerts(want ...string) (last gjson.Result) {
	s.Helper()
	var got []string
	s.await(fmt.Sprint("the alerts ", want), func() bool {
		got = nil
		for _, value := range s.read(schemas.TopicAlerts) {
			last = gjson.ParseBytes(value)
			got = append(got, last.Get("finding_info.uid").Str+" "+last.Get("status_code").Str)
		}
		return len(got) >= len(want)
	})
	s.equal(got, want...)
	return last
}

func TestRefusedAccountsAreToldOneByOneAndAlertedOnOnce(t *testing.T) {
	s := newSite(t)
	okta := s.standIn(func(w http.ResponseWriter, r *http.Request) {
		if strings.Contains(r.URL.Path, "gone") {
			w.WriteHeader(http.StatusNotFound)
			fmt.Fprint(w, `{"errorCode":"E0000007"}`)
		}
	})
	dry := s.okta("dry", okta)
	dry.Live = false
	accounts := []string{"gone1", "gone2", "gone3"}
	for i := range 17 {
		accounts = append(accounts, fmt.Sprint("user", i))
	}
	b, p := s.book(logout("out", accounts...)), s.start(with(s.okta("okta", okta)))
	s.awaitState(b, "out", "failed [responder okta: failed, 17 of 20 done (HTTP 404 E0000007)]")
	s.equal([]string{string(b.OutcomeFor(s.now(), "out", "gone2").State), string(b.OutcomeFor(s.now(), "out", "user2").State)}, "failed", "done")
	if alert := s.awaitAlerts("carrier-responder-okta opened"); !strings.Contains(alert.Get("message").Str, "HTTP 404 E0000007") || p.metric("troubled_commands") != 1 {
		t.Fatal(alert, p.metric("troubled_commands"))
	}

	// A successor repeats neither the reports nor the alert.
	reports := func() int { return strings.Count(fmt.Sprintf("%s", s.read(kafka.TopicActivity)), `"carrier":"okta"`) }
	before := reports()
	p.stop()
	p = s.start(with(s.okta("okta", okta), dry))
	s.awaitState(b, "out", "failed [responder okta: failed, 17 of 20 done (HTTP 404 E0000007) responder dry: dry_run, 0 of 20 done (the connector is not live)]")
	s.await("the successor to know", func() bool { return p.metric("troubled_commands") == 1 })
	s.advance(2 * time.Hour)
	s.awaitAlerts("carrier-responder-okta opened", "carrier-responder-okta quiet")
	s.equal([]string{fmt.Sprint(reports())}, fmt.Sprint(before))
}

func TestACommandBehindARefusingPlatformIsFailingUntilItIsDone(t *testing.T) {
	s := newSite(t)
	okta := s.standIn(nil)
	okta.status.Store(http.StatusForbidden)
	b, p := s.book(logout("first", "a", "b", "c", "d", "e"), requireMFA("behind", "f")), s.start(with(s.okta("okta", okta)))
	s.awaitState(b, "behind", "failing [responder okta: failing (HTTP 403)]")
	s.await("the gauge", func() bool { return p.metric("troubled_commands") == 2 })
	s.awaitAlerts()
	s.advance(10 * time.Second)
	s.awaitAlerts("carrier-responder-okta opened")
	okta.status.Store(0)
	s.advance(time.Minute)
	s.awaitState(b, "first", "done [responder okta: done, 5 of 5 done]")
	s.awaitState(b, "behind", "done [responder okta: done]")
	s.awaitAlerts("carrier-responder-okta opened", "carrier-responder-okta ended")
}

func TestAnUnsignedDeliveryConfirmsNothing(t *testing.T) {
	s := newSite(t)
	claim := activity.Activity{ID: delivery.ID("okta", "out", "revoke_sessions", "ann"), Kind: activity.Delivery, Time: s.now(), Actor: "okta", Outcome: delivery.Done}
	record, err := claim.Record(s.cluster)
	s.check(err)
	s.produce(record)
	b := s.book(logout("out", "ann", "bob"))
	s.start(with(s.okta("okta", s.standIn(nil))))
	s.awaitState(b, "out", "ordered [responder okta: ordered, 1 of 2 done]")
}

func TestAnAlertWaitsForSplunksIndexToBeMended(t *testing.T) {
	s := newSite(t)
	var mended atomic.Bool
	splunk := s.standIn(func(w http.ResponseWriter, _ *http.Request) {
		if mended.Load() {
			fmt.Fprint(w, `{"text":"Success","code":0}`)
			return
		}
		w.WriteHeader(http.StatusBadRequest)
		fmt.Fprint(w, `{"text":"Incorrect index","code":7,"invalid-event-number":1}`)
	})
	okta := s.standIn(nil)
	okta.status.Store(http.StatusNotFound)
	settings := with(s.okta("okta", okta))
	settings.Outputs = append(settings.Outputs, responder.Output{Target: s.target("", "splunk", splunk)})
	s.give(logout("out", "ann"))
	p, seen := s.start(settings), 0
	s.await("a retry", func() bool { return p.metric("retries_total") == 1 })
	mended.Store(true)
	s.advance(time.Second)
	s.expect(&seen, "okta out revoke_sessions ann failed", "splunk alert_create done")
}
