package gate_test

import (
	"encoding/json"
	"strings"
	"testing"
	"time"

	"github.com/twmb/franz-go/pkg/kgo"

	"github.com/resetguard/resetguard/internal/records/command"
	"github.com/resetguard/resetguard/internal/testkit"
	"github.com/resetguard/resetguard/schemas"
)

func TestACanaryCountsOnlyIfACommandLikeItWouldWork(t *testing.T) {
	t.Parallel()
	g := newSite(t, func(s *site) { s.canaryEvery = time.Hour }).start()
	var sent schemas.Event
	testkit.Eventually(t, "the canary has left", func() bool {
		records := g.records()
		return len(records) > 0 && json.Unmarshal(records[0].Value, &sent) == nil
	})
	refusals := func(spoil func(*schemas.Command), unsigned bool) int {
		back := g.sign(g.command(schemas.Canary, func(c *schemas.Command) {
			c.ID, c.Reason = sent.ID, command.CanaryReason(g.ring)
			spoil(c)
		}))
		if unsigned {
			back.Headers = nil
		}
		back.Headers = append(back.Headers, kgo.RecordHeader{Key: schemas.CanaryMark})
		g.produce(back)
		for range 2 { // the second is read in a later batch
			g.restrict("marker", schemas.MeasureStepUp)
		}
		g.mu.Lock()
		defer g.mu.Unlock()
		return strings.Count(g.logged.String(), "a canary came back, but")
	}
	testkit.Equal(t, []int{
		refusals(func(*schemas.Command) {}, false),
		refusals(func(*schemas.Command) {}, true),
		refusals(func(c *schemas.Command) { c.Shadow = true }, false),
		refusals(func(c *schemas.Command) { c.Reason = "proof of life, under pepper 0" }, false),
		refusals(func(c *schemas.Command) { c.Time, c.ExpiresAt = c.Time.Add(-time.Hour), c.Time }, false),
		refusals(func(c *schemas.Command) { c.Time = c.Time.Add(10 * time.Minute) }, false),
	}, []int{0, 1, 2, 3, 4, 5})
}
