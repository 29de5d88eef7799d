package operator

import (
	"errors"
	"testing"
	"time"

	"github.com/resetguard/resetguard/schemas"
)

func TestADryRunStandsForAPlanThatHasOnlyGrown(t *testing.T) {
	now := time.Now()
	denying := func(after time.Duration, reviews ...string) *Plan {
		p := &Plan{Playbook: "deny", operator: "ann", params: Params{Finding: "f", For: day}, now: now.Add(after)}
		for _, review := range reviews {
			p.order(schemas.DenyReset).Review = review
		}
		return p
	}
	var shown Shown
	ticket := shown.Ticket(denying(0, "a", "b"))
	grown := denying(time.Minute, "a", "b", "c")
	if err := shown.Bind(grown, ticket); err != nil || len(grown.Commands) != 2 || grown.Commands[1].ID != LastCommand(ticket) {
		t.Errorf("a plan that grew: %v, %+v", err, grown)
	}
	for name, p := range map[string]*Plan{"a hold was judged since": denying(time.Minute, "a", "c"), "it is too old": denying(time.Hour, "a", "b", "c")} {
		if err := shown.Bind(p, ticket); !errors.Is(err, ErrChanged) {
			t.Errorf("%s: %v", name, err)
		}
	}
	if err := new(Shown).Bind(denying(time.Hour, "a", "b"), ticket); err != nil {
		t.Error("the same plan at another console:", err)
	}
}
