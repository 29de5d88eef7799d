package policy

import (
	"cmp"
	"encoding/binary"
	"encoding/hex"
	"net/netip"
	"slices"
	"time"

	"github.com/cespare/xxhash/v2"

	"github.com/resetguard/resetguard/internal/recovery/limit"
	"github.com/resetguard/resetguard/internal/requester/address"
	"github.com/resetguard/resetguard/internal/requester/pseudonym"
	"github.com/resetguard/resetguard/schemas"
	"github.com/resetguard/resetguard/scoring"
)

// Counts is where the caller keeps what each source has been granted: a
// transaction of the gate's ledger, or a map.
type Counts interface {
	// Get returns nil for a key that has no value.
	Get(key string) []byte
	// Set stores a value for at least keep.
	Set(key string, value []byte, keep time.Duration)
}

// The keys of counts start with one of these.
const (
	devicePrefix     = "d"
	appealPrefix     = "e"
	globalKey        = "g"
	identifierPrefix = "i"
	networkPrefix    = "n"
	operatorKey      = "o"
)

// HashKey makes a key of the hex digits that end a keyed hash. As bytes they take half the room.
func HashKey(prefix, hash string) string {
	key, _ := hex.AppendDecode(append(make([]byte, 0, 1+pseudonym.HashBytes), prefix...), []byte(hash[max(len(hash)-2*pseudonym.HashBytes, 0):])) // a Hasher wrote them
	return string(key)
}

// networkKey is the prefix's own bytes, whose number tells a /24, a /48 and a /64 apart.
func networkKey(prefix string, network netip.Prefix) string {
	return prefix + string(network.Addr().AsSlice()[:network.Bits()/8])
}

const (
	// badReputationHalvings leaves a listed network a quarter of its allowance.
	badReputationHalvings = 2
	// repeatWithin is how soon the same request from the same visitor counts as the same click.
	repeatWithin = time.Minute
)

// allowance is one limit as it applies to one request.
type allowance struct {
	reason, key string
	rules       limit.Rules
	scale       limit.Scale
	// ofMail tells a limit on who is asked for from one on who is asking.
	ofMail bool
	// tag stands for the request. It is not charged twice running, within the span.
	tag  uint32
	span time.Duration
	// wait is how long until there is room, as last measured.
	wait time.Duration
}

func appendAllowance(all []allowance, a allowance) []allowance {
	if len(a.rules) == 0 {
		return all
	}
	return append(all, a)
}

func (a *allowance) repeats(c Counts, now time.Time) bool {
	return limit.Log(c.Get(a.key)).EndsWith(a.tag, now.Add(-a.span))
}

// measure sets wait. A level tightens only the limits on sources, so that an attack never shortens an owner's own allowance.
func (a *allowance) measure(c Counts, level schemas.Level, now time.Time) {
	scale := a.scale
	if !a.ofMail {
		if a.wait = 0; a.repeats(c, now) {
			return
		}
		scale.Halvings += min(max(level.Rank(), 0), 2)
	}
	a.wait = limit.Log(c.Get(a.key)).Wait(a.rules, scale, now)
}

func (a *allowance) spend(c Counts, now time.Time) {
	if log := limit.Log(c.Get(a.key)); a.ofMail {
		c.Set(a.key, log.Add(a.rules, now), a.rules.Horizon())
	} else if !a.repeats(c, now) {
		c.Set(a.key, log.Add(a.rules, now).Tagged(a.tag), a.rules.Horizon())
	}
}

// allowancesOf lists the limits on a request, apart from the account's own, which
// is counted in its record. Those on the source depend on nothing but what the
// visitor sent, or they would tell which accounts exist.
func (p *Policy) allowancesOf(r *Request, k Knowledge, allowlisted bool) []allowance {
	e, all := r.Event, make([]allowance, 0, 4)
	if r.Typed != "" {
		// What is typed for one account, or for none, must not count against another.
		key := HashKey(identifierPrefix, r.Typed)
		if e.Account != "" {
			key = string(binary.BigEndian.AppendUint64([]byte(key), xxhash.Sum64String(r.Key)))
		}
		all = appendAllowance(all, allowance{reason: reasonIdentifierLimit, key: key, rules: p.Limits.Identifier, ofMail: true})
	}
	if allowlisted {
		return all
	}
	named := xxhash.Sum64String(cmp.Or(r.Typed, r.Key))
	span := repeatWithin
	if len(p.Limits.Account) == 0 {
		span = 0 // nothing else would bound the repeats
	}
	source := func(reason, key string, rules limit.Rules, scale limit.Scale) allowance {
		return allowance{reason: reason, key: key, rules: rules, scale: scale, tag: uint32(named ^ r.Asker), span: span}
	}
	halvings := 0
	if k.Signals&scoring.BadReputation != 0 {
		halvings = badReputationHalvings
	}
	client, subnet := address.Client(e.IP), address.Subnet(e.IP)
	ofClient := limit.Scale{Halvings: halvings, Usual: k.Hubs.Networks[client]}
	ofSubnet := limit.Scale{Halvings: halvings, Usual: max(k.Hubs.Networks[subnet], ofClient.Usual)}
	if e.IP.Is4() {
		all = appendAllowance(all, source(reasonNetworkLimit, networkKey(networkPrefix, subnet), p.Limits.Network, ofSubnet))
	} else if e.IP.IsValid() {
		all = appendAllowance(all, source(reasonNetworkLimit, networkKey(networkPrefix, client), p.Limits.Network, ofClient))
		all = appendAllowance(all, source(reasonNetworkLimit, networkKey(networkPrefix, subnet), p.Limits.WideNetwork, ofSubnet))
	}
	if e.DeviceHash != "" {
		device := source(reasonDeviceLimit, HashKey(devicePrefix, e.DeviceHash), p.Limits.Device, limit.Scale{Usual: k.Hubs.Devices[e.DeviceHash]})
		device.span = p.Limits.Device.Horizon() // it counts accounts, not requests
		all = appendAllowance(all, device)
	}
	if (r.Appeal || r.makesDo()) && e.IP.IsValid() {
		r.appeals = source(reasonAppealLimit, networkKey(appealPrefix, subnet), p.Limits.Appeal, ofSubnet)
	}
	return appendAllowance(all, source(reasonGlobalLimit, globalKey, p.Limits.Global, limit.Scale{}))
}

// reach is the limits that a request has reached, and how long until it is within them all.
type reach struct {
	reasons []string
	wait    time.Duration
}

func (r *reach) note(reason string, wait time.Duration) (reached bool) {
	if wait > 0 && !slices.Contains(r.reasons, reason) {
		r.reasons = append(r.reasons, reason)
	}
	r.wait = max(r.wait, wait)
	return wait > 0
}

// Keys visits the keys of the counts that a decision on the request reads, each
// with the wait for room in it that the latest decision found.
func (r *Request) Keys(visit func(key string, wait time.Duration)) {
	visit(r.Key, r.wait)
	for i := range r.allowances {
		visit(r.allowances[i].key, r.allowances[i].wait)
	}
}
