package situation

import (
	"slices"
	"time"

	"github.com/resetguard/resetguard/internal/recovery/containment"
	"github.com/resetguard/resetguard/schemas"
)

// Mode is how much of what is ordered the service enforces.
type Mode string

// The modes.
const (
	Enforce Mode = "enforce"
	// Shadow enforces verdicts on holds, but no level, restriction or revoke_tokens.
	Shadow Mode = "shadow"
	// Observe does not enforce verdicts either.
	Observe Mode = "observe"
)

// ModeOf returns the mode that the settings of those names give.
func ModeOf(shadow, observe bool) Mode {
	switch {
	case observe:
		return Observe
	case shadow:
		return Shadow
	}
	return Enforce
}

// Enforces reports whether levels, restrictions and revoke_tokens have any effect.
func (m Mode) Enforces() bool { return m == Enforce }

// Level is the protection level in force for everyone.
func (s *Situation) Level(now time.Time) schemas.Level {
	if !s.Mode.Enforces() {
		return schemas.LevelNormal
	}
	return s.orders.Level(now, func(c schemas.Cohort) bool { return c == "" })
}

// Ordered returns the levels and restrictions that a service which enforces would obey, oldest first.
func (s *Situation) Ordered(now time.Time) []*containment.Order { return s.orders.InForce(now) }

// InForce returns those that this one obeys.
func (s *Situation) InForce(now time.Time) []*containment.Order {
	if !s.Mode.Enforces() {
		return slices.DeleteFunc(s.Ordered(now), func(o *containment.Order) bool { return !o.Relaxes() })
	}
	return s.Ordered(now)
}

// InShadow returns the levels and restrictions that stand, and are not enforced.
func (s *Situation) InShadow(now time.Time) []*containment.Order {
	if !s.Mode.Enforces() {
		return slices.Concat(s.shadowOrders.InForce(now), slices.DeleteFunc(s.Ordered(now), (*containment.Order).Relaxes))
	}
	return s.shadowOrders.InForce(now)
}
