package containment

import (
	"slices"
	"time"

	"github.com/resetguard/resetguard/schemas"
)

var levelByRank = []schemas.Level{schemas.LevelNormal, schemas.LevelElevated, schemas.LevelHigh, schemas.LevelLockdown}

// Level returns the highest level among the cohorts that a request belongs to.
//
// A command holds its level until it expires. The level then falls by one at
// once and by one more after each quiet stepDown, so a gap between renewals
// costs one step at most. While an operator's command is in force, it replaces
// the earlier ones for its cohort, which is how a level is lowered by hand.
func (s *Set) Level(now time.Time, belongs func(schemas.Cohort) bool) schemas.Level {
	s.mu.RLock()
	defer s.mu.RUnlock()
	return s.level(now, time.Time{}, belongs)
}

// level counts only the commands given after since.
func (s *Set) level(now, since time.Time, belongs func(schemas.Cohort) bool) schemas.Level {
	orders, highest := s.index[term{byLevel, ""}], 0
	for _, o := range slices.Backward(orders) {
		rank := o.Level.Rank()
		if quiet := now.Sub(o.ExpiresAt); quiet >= 0 {
			rank -= 1 + int(quiet/s.stepDown)
		}
		if rank <= highest || !o.Time.After(since) || !s.inForce(o, now) || o.Cohort != "" && !belongs(o.Cohort) {
			continue
		}
		replaced := slices.ContainsFunc(orders, func(later *Order) bool {
			return later.Operator != "" && later.Cohort == o.Cohort && later.Time.After(o.Time) && s.inForce(later, now)
		})
		if !replaced {
			highest = rank
		}
	}
	return levelByRank[highest]
}
