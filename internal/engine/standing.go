package engine

import (
	"net/netip"
	"slices"
	"strings"
	"time"

	"github.com/resetguard/resetguard/internal/requester/trust"
	"github.com/resetguard/resetguard/schemas"
)

const (
	// MaxStanding is how many trusts and expected surges the detector holds. Past it the oldest make way.
	MaxStanding = 1000
	// orderSkew lets an order act at once when its author's clock is ahead, as at the gate.
	orderSkew = time.Minute
)

// standing is what people have told the detector, for as long as it lasts.
type standing struct {
	// Orders are the trusts and expected surges. Blocks are people's restrictions, which can outrank a trust.
	Orders, Blocks []order
	// Lifted has the latest ids that were lifted. A lift is in another partition than its command, and can overtake it.
	Lifted []string
}

// order is the part of a command that is kept.
type order struct {
	ID, Operator   string
	Type           schemas.CommandType
	From, Until    time.Time
	Network        netip.Prefix
	Device, Domain string
	Cohort         schemas.Cohort
}

func (o *order) inForce(at time.Time) bool {
	return !at.Add(orderSkew).Before(o.From) && at.Before(o.Until)
}

func (s *standing) obey(c *schemas.Command, now time.Time) {
	o := order{c.ID, c.Operator, c.Type, c.Time, c.ExpiresAt, c.Network, c.Device, strings.ToLower(c.Domain), c.Cohort}
	add := func(list []order) []order {
		list = slices.DeleteFunc(list, func(old order) bool { return old.ID == o.ID || now.Sub(old.Until) >= MaxLateness })
		if slices.Contains(s.Lifted, o.ID) {
			return list
		}
		return append(list[max(len(list)+1-MaxStanding, 0):], o)
	}
	switch c.Type {
	case schemas.TrustSource, schemas.ExpectSurge:
		s.Orders = add(s.Orders)
	case schemas.RestrictSource:
		s.Blocks = add(s.Blocks)
	case schemas.Lift:
		lifted := func(old order) bool { return old.ID == c.Command }
		s.Orders, s.Blocks = slices.DeleteFunc(s.Orders, lifted), slices.DeleteFunc(s.Blocks, lifted)
		s.Lifted = append(s.Lifted[max(len(s.Lifted)+1-MaxStanding, 0):], c.Command)
	default:
	}
}

func (s *standing) trusts(e *schemas.Event) bool {
	var covering []*schemas.Command
	for _, list := range [...][]order{s.Orders, s.Blocks} {
		for i := range list {
			o := &list[i]
			if trust.Covers(o.Network, o.Device, o.Domain, e) && o.inForce(e.Time) {
				covering = append(covering, &schemas.Command{Type: o.Type, Time: o.From, Operator: o.Operator, Network: o.Network, Device: o.Device})
			}
		}
		if len(covering) == 0 {
			return false
		}
	}
	return trust.Holds(covering)
}

// expects reports whether the event is part of a surge that was announced, and whether that
// is of its mail domain. A token that does not say whose it is may be the surge's.
func (s *standing) expects(e *schemas.Event) (expected, ofDomain bool) {
	for i := range s.Orders {
		if o := &s.Orders[i]; o.Type == schemas.ExpectSurge && o.inForce(e.Time) {
			kind, value := o.Cohort.Split()
			own := e.Geo.Country
			if kind == schemas.CohortDomain {
				own = e.EmailDomain
			}
			if o.Cohort == "" || strings.EqualFold(own, value) || own == "" && e.Type == schemas.TokenIssued {
				expected, ofDomain = true, ofDomain || kind == schemas.CohortDomain
			}
		}
	}
	return expected, ofDomain
}
