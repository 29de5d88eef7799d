package gate_test

import (
	"fmt"
	"slices"
	"testing"
	"time"

	"github.com/twmb/franz-go/pkg/kgo"

	"github.com/resetguard/resetguard/internal/infra/kafka"
	"github.com/resetguard/resetguard/internal/records/outcome"
	"github.com/resetguard/resetguard/internal/testkit"
	"github.com/resetguard/resetguard/schemas"
)

func TestAGateRestatesWhatStandsOnlyWhenItsModeChanges(t *testing.T) {
	t.Parallel()
	s := newSite(t, func(s *site) { s.shadow = true })
	g := s.start()
	var want []string
	reported := func(more ...string) {
		t.Helper()
		var got []string
		want = append(want, more...)
		testkit.Await(func() bool {
			got = nil
			testkit.Check(s.cluster.ReadAll(t.Context(), s.cluster.Name(kafka.TopicActivity), func(record *kgo.Record) error {
				report, _, err := outcome.Read(s.ring, record)
				testkit.Check(err)
				for _, r := range report.Results {
					got = append(got, fmt.Sprint(r.Command, " ", r.State))
				}
				return nil
			}))
			got = slices.Compact(got) // a stop between sending and forgetting repeats the last report
			return len(got) >= len(want)
		})
		if !slices.Equal(got, want) {
			t.Fatalf("got  %q\nwant %q", got, want)
		}
	}
	g.obey(schemas.RevokeSessions, func(c *schemas.Command) { c.Accounts = []string{"ann"} })
	g.obey(schemas.SetProtectionLevel, func(c *schemas.Command) { c.ID, c.Level = "level", schemas.LevelHigh })
	reported("level shadow")

	s.shadow = false
	s.advance(time.Second)
	g = g.restart()
	reported("level done")
	s.advance(time.Second)
	g.obey(schemas.RotateKey, func(c *schemas.Command) { c.ID = "rotate" })
	reported("rotate done")

	s.advance(time.Second)
	g = g.restart()
	g.obey(schemas.RevokeTokens, func(c *schemas.Command) { c.ID, c.JTIs = "tokens", []string{g.ask("ann").JTI} })
	reported("tokens done")
	g.obey(schemas.RevokeTokens, func(c *schemas.Command) { c.ID, c.JTIs = "foreign", []string{"the-platforms-own"} })
	reported("foreign no_carrier")
	for id, measures := range map[string][]schemas.Measure{"done": {schemas.MeasureStepUp, schemas.MeasureRequireMFA}, "no_carrier": {schemas.MeasureFreezeOutbound}} {
		g.obey(schemas.RestrictAccounts, func(c *schemas.Command) { c.ID, c.Accounts, c.Measures = id, []string{"ann"}, measures })
		reported(id + " " + id)
	}
}
