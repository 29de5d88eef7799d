package gate_test

import (
	"encoding/json"
	"fmt"
	"testing"
	"time"

	"github.com/twmb/franz-go/pkg/kgo"

	"github.com/resetguard/resetguard/internal/testkit"
	"github.com/resetguard/resetguard/schemas"
)

const year = 365 * 24 * time.Hour

// guard is a command, given now, that puts an account under step-up for an hour.
func (s *site) guard(account string) *kgo.Record {
	return s.sign(s.command(schemas.RestrictAccounts, func(c *schemas.Command) {
		c.Accounts, c.Measures = []string{account}, []schemas.Measure{schemas.MeasureStepUp}
	}))
}

func (r *replica) guards(account string) bool { return len(r.protection(account).Measures) > 0 }

func TestCommandsComeIntoForceWhenAWrongClockIsMended(t *testing.T) {
	t.Parallel()
	for _, off := range []time.Duration{-2 * time.Hour, 2 * time.Hour, year} {
		t.Run(off.String(), func(t *testing.T) {
			t.Parallel()
			g := newSite(t).start()
			doomed := g.ask("doomed")
			g.lift(g.restrict("lifted", schemas.MeasureStepUp))
			g.deliver(g.guard("before"))
			during, revoke := g.guard("during"), g.sign(g.command(schemas.RevokeTokens, func(c *schemas.Command) { c.JTIs = []string{doomed.JTI} }))

			g.advance(off)
			g.deliver(during, revoke)
			testkit.Equal(t, []any{g.metric("clock_skew_seconds"), g.hasLogged("compare the clocks")}, []any{off.Seconds(), true})
			if off == year {
				g = g.restart() // which sweeps
				g.stop()
				g.advance(-off)
				g = g.restart()
			} else {
				g.advance(-off)
			}

			testkit.Eventually(t, "the commands are in force", func() bool { return g.guards("before") && g.guards("during") })
			testkit.Equal(t, g.guards("lifted"), false)
			g.redeem(doomed).is(t, "410 revoked")
			g.produce(g.guard("after"))
			testkit.Eventually(t, "a later one is in force", func() bool { return g.guards("after") })
			testkit.Equal(t, g.metric("clock_skew_seconds"), 0)
		})
	}
}

func TestWhatAFastClockSweptOrSkippedIsReadAgain(t *testing.T) {
	t.Parallel()
	g := newSite(t).start()
	issued := g.ask("ada")
	g.deliver(g.guard("swept"))
	g.stop()
	change := fmt.Appendf(nil, `{"id":"1","type":"account.password_changed","time":%q,"account":"ada"}`, g.now().Format(time.RFC3339))
	g.produce(&kgo.Record{Topic: g.cluster.Name(schemas.TopicEvents), Value: change, Timestamp: g.now()})
	g.advance(3 * time.Hour)
	g = g.restart()
	g.advance(-3 * time.Hour)
	testkit.Eventually(t, "both topics are read again", func() bool {
		return g.guards("swept") && g.inspect(object{"jti": issued.JTI}).State == "revoked"
	})
}

func TestAClockAYearAheadLeavesNoLastingLimitOrToken(t *testing.T) {
	conform(t, func(t *testing.T, g *replica) {
		g.advance(year)
		early := g.ask("ada").is(t, "allow")
		g.ask("bob").is(t, "allow")
		g.advance(-year)

		g.redeem(early, object{"token": early.Reference}).is(t, "410 expired")
		testkit.Equal(t, g.ask("ada").is(t, "deny").RetryAfter, 600)
		g.ask("eve").is(t, "challenge")
		g.advance(10 * time.Minute)
		g.ask("ada").is(t, "allow")
		g.ask("eve").is(t, "allow")

		g.send("POST", "/v1/events", object{"id": "1", "type": schemas.AccountPasswordChanged, "time": g.now(), "account": "ada"}).is(t, "ok")
		g.advance(year - 10*time.Minute)
		g.redeem(early).is(t, "410 revoked")
	}, func(s *site) { s.settings.GlobalLimit = []string{"2/1m"} })
}

func TestACanaryShowsASlowClock(t *testing.T) {
	t.Parallel()
	g := newSite(t, func(s *site) { s.canaryEvery = time.Hour }).start()
	var sent []*kgo.Record
	testkit.Eventually(t, "the canary has left", func() bool { sent = g.records(); return len(sent) > 0 })
	var e struct{ ID string }
	testkit.Check(json.Unmarshal(sent[0].Value, &e))
	back := g.sign(g.command(schemas.Canary, func(c *schemas.Command) { c.ID = e.ID }))
	back.Headers = append(back.Headers, kgo.RecordHeader{Key: schemas.CanaryMark})
	g.advance(-2 * time.Hour)
	g.produce(back)
	testkit.Eventually(t, "the skew shows", func() bool { return g.metric("clock_skew_seconds") == -7200 })
}
