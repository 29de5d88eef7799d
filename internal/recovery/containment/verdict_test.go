package containment

import (
	"slices"
	"testing"

	"github.com/resetguard/resetguard/schemas"
)

func given(id string, from, to int, c schemas.Command) *Order {
	c.ID, c.Time, c.ExpiresAt = id, minute(from), minute(to)
	return &Order{Command: c}
}

func TestTheLatestVerdictStandsAndOfTwoAtOnceTheStricter(t *testing.T) {
	approve, deny := schemas.Command{Type: schemas.ApproveReset, Review: "r"}, schemas.Command{Type: schemas.DenyReset, Review: "r"}
	waive := schemas.Command{Type: schemas.ApproveReset, Review: "r", WaiveFactor: true}
	for want, orders := range map[string][]*Order{
		"later":     {given("a", 0, 60, deny), given("later", 1, 60, waive)},
		"denial":    {given("a", 0, 60, approve), given("b", 0, 60, waive), given("denial", 0, 60, deny)},
		"plain":     {given("a", 0, 60, waive), given("plain", 0, 60, approve)},
		"unexpired": {given("unexpired", 0, 60, deny), given("a", 1, 10, approve), given("b", 20, 60, approve)},
		"unlifted":  {given("unlifted", 0, 60, deny), given("a", 1, 60, approve), given("b", 2, 3, schemas.Command{Type: schemas.Lift, Command: "a"})},
	} {
		for range 2 {
			slices.Reverse(orders)
			s := setOf(t, orders...)
			if got := s.Verdict(minute(10), "r"); got == nil || got.ID != want || s.Verdict(minute(10), "another") != nil {
				t.Errorf("%+v stands, want %s", got, want)
			}
		}
	}
}

func TestOnlyALaterLockdownOrRestrictionInForceWithdrawsAnApproval(t *testing.T) {
	restrict := func(account string, m schemas.Measure) schemas.Command {
		return schemas.Command{Type: schemas.RestrictAccounts, Accounts: []string{account}, Measures: []schemas.Measure{m}}
	}
	raise := func(l schemas.Level, cohort schemas.Cohort) schemas.Command {
		return schemas.Command{Type: schemas.SetProtectionLevel, Level: l, Cohort: cohort}
	}
	for withdraws, commands := range map[bool][]schemas.Command{
		true:  {raise(schemas.LevelLockdown, ""), raise(schemas.LevelLockdown, "country:NZ"), restrict("ada", schemas.MeasureStepUp), restrict("ada", schemas.MeasureReview)},
		false: {raise(schemas.LevelHigh, ""), raise(schemas.LevelLockdown, "country:FR"), restrict("bob", schemas.MeasureReview), restrict("ada", schemas.MeasureBlockPasswordChange)},
	} {
		for _, c := range commands {
			s := setOf(t, given("c", 5, 20, c))
			withdrawn := func(now, approved int) bool {
				return s.Withdrawn(minute(now), minute(approved), "ada", func(c schemas.Cohort) bool { return c == "country:NZ" })
			}
			if withdrawn(10, 4) != withdraws || withdrawn(10, 5) || withdrawn(20, 4) {
				t.Errorf("%+v: after an approval %t, along with one %t, once expired %t", c, withdrawn(10, 4), withdrawn(10, 5), withdrawn(20, 4))
			}
		}
	}
}
