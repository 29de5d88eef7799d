package reset

import (
	"fmt"
	"testing"
	"time"

	"github.com/resetguard/resetguard/internal/testkit"
	"github.com/resetguard/resetguard/schemas"
)

var epoch = time.Unix(1_800_000_000, 0)

func minute(n int) time.Time { return epoch.Add(time.Duration(n) * time.Minute) }

func takeBack(to int) Reset {
	return Reset{Stage: Mailed, Lane: TakingBack, Causes: causeTakeBack, TakesBack: minute(to)}
}

func TestAFullListDropsTheResetThatMattersLeast(t *testing.T) {
	strangers, owners := Reset{Stage: Mailed}, Reset{Stage: Mailed, Lane: Familiar}
	for name, c := range map[string]struct {
		others, odd Reset
		dropped     string
	}{
		"the oldest of equals":             {strangers, strangers, "0"},
		"one that has ended":               {strangers, Reset{Stage: Done, Lane: Verified}, "7"},
		"a stranger's":                     {owners, strangers, "7"},
		"an owner's before a take-back":    {takeBack(1), owners, "7"},
		"the take-back of a later reset":   {takeBack(1), takeBack(2), "7"},
		"not that of an earlier one":       {takeBack(2), takeBack(1), "0"},
		"not a take-back, though it's new": {owners, takeBack(1), "0"},
	} {
		for _, holds := range []bool{false, true} {
			t.Run(name, func(t *testing.T) {
				a := &Account{Resets: []*Reset{{ID: "of the other list", IsHold: !holds, Stage: Revoked}}}
				for i := range maxListed {
					r := c.others
					if i == 7 {
						r = c.odd
					}
					r.ID, r.IsHold = fmt.Sprint(i), holds
					a.Open(&r, r.Stage, "")
				}
				dropped := a.Find(c.dropped)
				a.Open(&Reset{ID: "new", IsHold: holds}, Asked, Issue)
				testkit.Equal(t, []any{len(a.Resets), a.Find(c.dropped), dropped.Stage.Live(), a.Find("new").Stage}, []any{maxListed + 1, nil, false, Mailed})
			})
		}
	}
}

func TestRevokingTokensSparesHoldsTakeBacksAndLaterOnes(t *testing.T) {
	a := &Account{Resets: []*Reset{
		{Stage: Mailed}, {Stage: Granted, Opened: minute(1)},
		{Stage: Done}, {Stage: Held, IsHold: true}, new(takeBack(0)), {Stage: Mailed, Opened: minute(2)},
	}}
	a.Change(minute(1), false, "changed")
	testkit.Equal(t, a.Moves, []Move{{a.Resets[0], Mailed, "changed"}, {a.Resets[1], Granted, "changed"}})
	testkit.Equal(t, []any{a.Resets[1].Stage, a.Find("")}, []any{Revoked, nil})
}

func TestATokenIsRememberedForAnHourAndAHoldForAWeek(t *testing.T) {
	const week = 7 * 24 * 60
	for minutes, want := range map[int]int{59: 2, 60: 1, week - 1: 1, week: 0} {
		a := &Account{Resets: []*Reset{{Expires: epoch}, {Expires: epoch, IsHold: true}}}
		a.Prune(minute(minutes))
		testkit.Equal(t, len(a.Resets), want)
	}
}

func TestEachCauseHasABitOfItsOwn(t *testing.T) {
	for _, cause := range schemas.Causes() {
		testkit.Equal(t, CausesOf(cause).List(), []schemas.Cause{cause})
	}
}
