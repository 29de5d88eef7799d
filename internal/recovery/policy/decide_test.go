package policy

import (
	"testing"

	"github.com/resetguard/resetguard/internal/recovery/reset"
)

// everyFacts gives each flag both values, and each cause that needs a person all four of brought and waived.
func everyFacts(yield func(facts) bool) {
	for _, cause := range []reset.Causes{causeRisk, causeRestricted, causeNoFactor, causeTakeBack, causeAltered} {
		for n := range 1 << 13 {
			on := func(bit int) bool { return n>>bit&1 == 1 }
			if !yield(facts{
				refused: on(0), approved: on(1), waiting: on(2), appeal: on(3), capped: on(4), challenged: on(5), shut: on(6), makeDo: on(7), stepUp: on(8), factor: on(9),
				causes: when(on(10), cause), waived: when(on(11) && on(1), cause) | when(on(12) && on(1), ^cause),
			}) {
				return
			}
		}
	}
}

func TestWhatNoCombinationOfFactsMayDo(t *testing.T) {
	for f := range everyFacts {
		d, unwaived := f.decide(), f.causes&^f.waived != 0
		never := func(what string, happens bool) {
			if happens {
				t.Fatalf("%s: %+v gives %s", what, f, d)
			}
		}
		never("a refusal is overridden", f.refused && d != deny)
		never("a cause that no approval names is passed", unwaived && Issues(d))
		never("a factor is skipped", f.stepUp && d == allow)
		if f.refused {
			continue
		}
		if f.approved {
			never("an approval is undone by a limit or a challenge", !unwaived && !Issues(d))
			never("a new cause makes no new hold", unwaived && d != review)
			never("an approval asks for a factor that is not needed", !f.stepUp && d == stepUp)
			continue
		}
		never("mail goes out past the cap, to a shut source or on an appeal", (f.capped || f.shut || f.appeal) && Issues(d))
		never("a challenge is passed without a factor in its place", f.challenged && Issues(d) && (d != stepUp || !f.factor || !f.makeDo))
		never("a factor is not taken in its place", f.challenged && f.factor && f.makeDo && !f.capped && !f.shut && !f.appeal && !unwaived && d != stepUp)
		never("a shut source makes a hold", f.shut && !f.waiting && d == review)
		never("an appeal is not heard", f.appeal && !f.shut && d != review)
		never("a visitor loses sight of their hold", f.waiting && (f.appeal || f.capped || unwaived) && d != review)
		never("a denial has no cap behind it, or no way to appeal", d == deny && (!f.capped || f.makeDo))
		never("a challenge is set that need not or cannot be met", d == challenge && !f.shut && (!f.challenged || f.makeDo))
		never("an analyst is asked unbidden about a cap or a challenge", d == review && !f.waiting && !f.appeal && !f.makeDo && (f.capped || f.challenged))
		never("friction comes from nothing", !f.appeal && !f.capped && !f.challenged && !f.shut && !unwaived && (!Issues(d) || !f.stepUp && d != allow))
	}
}
