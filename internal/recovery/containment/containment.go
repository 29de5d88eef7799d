// Package containment answers what the commands in force say about a request.
//
// Every answer is a function of the commands and the time, not of the order in
// which they came. A restarted gate and a new replica therefore agree with one
// that saw each command as it was given.
package containment

import (
	"cmp"
	"errors"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/resetguard/resetguard/internal/infra/format"
	"github.com/resetguard/resetguard/internal/requester/address"
	"github.com/resetguard/resetguard/schemas"
)

const (
	// maxWeight bounds memory: a command weighs commandWeight and each account it lists 1.
	maxWeight     = 1_000_000
	commandWeight = 5
	// clockSkew lets a command act at once when its author's clock is ahead.
	clockSkew = time.Minute
)

var (
	// ErrKnown marks a command whose id is already in the set.
	ErrKnown = errors.New("the command is already known")
	// ErrFull marks a command that there is no room for.
	ErrFull = errors.New("too much containment is in force to hold more; lift some or let it expire")
)

// Order is a verified command.
type Order struct {
	schemas.Command
	// SignedBy is the key whose revocation voids the order.
	SignedBy string `json:"signed_by"`
}

// Relaxes reports whether the order is a trust or an expected surge. These count in every mode.
func (o *Order) Relaxes() bool { return o.Type == schemas.TrustSource || o.Type == schemas.ExpectSurge }

type kind uint8

const (
	byID kind = iota
	byLifted
	byLevel
	byNetwork
	byDevice
	byDomain
	byAccount
	byReview
)

type term struct {
	kind  kind
	value string
}

// Set is safe for concurrent use.
type Set struct {
	stepDown time.Duration

	mu     sync.RWMutex
	orders []*Order
	weight int
	index  map[term][]*Order
	// lengths are the prefix lengths among the networks that are restricted or trusted.
	lengths []int
}

// New returns an empty set, in which an expired level falls by one each stepDown.
func New(stepDown time.Duration) *Set {
	return &Set{stepDown: stepDown, index: map[term][]*Order{}}
}

// Add takes an order in. Its life is cut to the time that Kafka keeps commands,
// beyond which a new replica could not know of it.
func (s *Set) Add(o *Order) error {
	s.mu.Lock()
	defer s.mu.Unlock()
	if slices.ContainsFunc(s.index[term{byID, o.ID}], func(known *Order) bool { return known.Shadow == o.Shadow }) {
		return ErrKnown
	}
	// A full set keeps some room for what an operator needs to regain control.
	if s.weight+len(o.Accounts) > maxWeight && (o.Operator == "" || s.weight > 2*maxWeight) {
		return ErrFull
	}
	if latest := o.Time.Add(format.CommandRetention); o.ExpiresAt.After(latest) {
		o.ExpiresAt = latest
	}
	s.insert(o)
	return nil
}

func (s *Set) insert(o *Order) {
	s.orders, s.weight = append(s.orders, o), s.weight+commandWeight+len(o.Accounts)
	file := func(k kind, value string) { s.index[term{k, value}] = append(s.index[term{k, value}], o) }
	file(byID, o.ID)
	switch o.Type {
	case schemas.Lift:
		file(byLifted, o.Command.Command)
	case schemas.SetProtectionLevel:
		file(byLevel, "")
	case schemas.ApproveReset, schemas.DenyReset:
		file(byReview, o.Review)
	case schemas.RestrictAccounts:
		for _, account := range o.Accounts {
			file(byAccount, account)
		}
	case schemas.RestrictSource, schemas.TrustSource:
		switch {
		case o.Network.IsValid():
			network, _ := address.ParseNetwork(o.Network.String()) // masks and unmaps a valid prefix
			file(byNetwork, network.String())
			if !slices.Contains(s.lengths, network.Bits()) {
				s.lengths = append(s.lengths, network.Bits())
			}
		case o.Device != "":
			file(byDevice, o.Device)
		default:
			file(byDomain, strings.ToLower(o.Domain))
		}
	}
}

// Sweep removes and returns the orders that can no longer matter, and those
// signed by a key that is revoked.
func (s *Set) Sweep(now time.Time, revoked func(keyID string) bool) []*Order {
	s.mu.Lock()
	defer s.mu.Unlock()
	var kept, removed []*Order
	for _, o := range s.orders {
		if now.Before(s.Lapses(&o.Command)) && !revoked(o.SignedBy) {
			kept = append(kept, o)
		} else {
			removed = append(removed, o)
		}
	}
	if len(removed) > 0 {
		s.orders, s.weight, s.lengths, s.index = nil, 0, nil, map[term][]*Order{}
		for _, o := range kept {
			s.insert(o)
		}
	}
	return removed
}

// Lapses is when the last effect of a command ends, if it was given in time.
func (s *Set) Lapses(c *schemas.Command) time.Time {
	switch c.Type {
	case schemas.Lift, schemas.RevokeKey: // neither is undone by its own expiry
		return c.Time.Add(format.CommandRetention)
	case schemas.SetProtectionLevel:
		return c.ExpiresAt.Add(time.Duration(max(c.Level.Rank()-1, 0)) * s.stepDown)
	}
	return c.ExpiresAt
}

func (s *Set) inForce(o *Order, now time.Time) bool {
	return !now.Add(clockSkew).Before(o.Time) && now.Before(s.Lapses(&o.Command)) && len(s.index[term{byLifted, o.ID}]) == 0
}

// InForce returns the levels, restrictions, trusts and expected surges that have any effect now, oldest first.
func (s *Set) InForce(now time.Time) []*Order {
	s.mu.RLock()
	defer s.mu.RUnlock()
	return slices.DeleteFunc(slices.Clone(s.orders), func(o *Order) bool {
		standing := o.Type == schemas.SetProtectionLevel || o.Type == schemas.RestrictSource || o.Type == schemas.RestrictAccounts
		return !standing && !o.Relaxes() || !s.inForce(o, now)
	})
}

// Measures lists those on an account. One may appear more than once.
func (s *Set) Measures(now time.Time, account string) []schemas.Measure {
	s.mu.RLock()
	defer s.mu.RUnlock()
	var measures []schemas.Measure
	for _, o := range s.index[term{byAccount, account}] {
		if s.inForce(o, now) {
			measures = append(measures, o.Measures...)
		}
	}
	return measures
}

// Verdict returns the latest verdict on a held reset that is in force, or nil
// while it waits. Of two given at once, the stricter stands.
func (s *Set) Verdict(now time.Time, review string) *Order {
	s.mu.RLock()
	defer s.mu.RUnlock()
	var latest *Order
	for _, o := range s.index[term{byReview, review}] {
		if s.inForce(o, now) && (latest == nil || cmp.Or(o.Time.Compare(latest.Time), leniency(latest)-leniency(o)) > 0) {
			latest = o
		}
	}
	return latest
}

func leniency(verdict *Order) int {
	switch {
	case verdict.Type == schemas.DenyReset:
		return 0
	case verdict.WaiveFactor:
		return 2
	}
	return 1
}

// Withdrawn reports whether a lockdown of the reset's cohorts, or a restriction
// on its account's resets, was ordered after an approval and is in force.
func (s *Set) Withdrawn(now, approved time.Time, account string, belongs func(schemas.Cohort) bool) bool {
	s.mu.RLock()
	defer s.mu.RUnlock()
	return s.level(now, approved, belongs) == schemas.LevelLockdown || slices.ContainsFunc(s.index[term{byAccount, account}], func(o *Order) bool {
		return o.Time.After(approved) && s.inForce(o, now) && o.restrictsResets()
	})
}

func (o *Order) restrictsResets() bool {
	return slices.Contains(o.Measures, schemas.MeasureStepUp) || slices.Contains(o.Measures, schemas.MeasureReview)
}

// Tightened reports whether such a lockdown or restriction was ordered after a time, even if it has been lifted.
func (s *Set) Tightened(since time.Time, account string, belongs func(schemas.Cohort) bool) bool {
	return s.ordered(since, term{byAccount, account}, (*Order).restrictsResets) || s.ordered(since, term{byLevel, ""}, func(o *Order) bool {
		return o.Level == schemas.LevelLockdown && (o.Cohort == "" || belongs(o.Cohort))
	})
}

// DeniedSince reports whether a hold was denied after a time, whatever came next.
func (s *Set) DeniedSince(since time.Time, review string) bool {
	return s.ordered(since, term{byReview, review}, func(o *Order) bool { return o.Type == schemas.DenyReset })
}

func (s *Set) ordered(since time.Time, t term, matches func(*Order) bool) bool {
	s.mu.RLock()
	defer s.mu.RUnlock()
	return slices.ContainsFunc(s.index[t], func(o *Order) bool { return o.Time.After(since) && matches(o) })
}
