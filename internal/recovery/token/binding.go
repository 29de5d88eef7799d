package token

import (
	"encoding/binary"
	"net/netip"
	"strconv"

	"github.com/resetguard/resetguard/internal/requester/address"
)

// Binding is the context of a request, as keyed hashes. A missing part is 0.
type Binding struct{ Network, Device, Agent uint64 }

// Bind hashes a context. The network is the /24 or /48 around ip.
func (i *Issuer) Bind(ip netip.Addr, deviceHash, userAgent string) Binding {
	subnet := address.Subnet(ip).Addr().As16()
	return Binding{i.Digest("network", string(subnet[:])), i.Digest("binding", deviceHash), i.Digest("agent", userAgent)}
}

// Digest is a short keyed hash, and 0 for no value.
func (i *Issuer) Digest(purpose, value string) uint64 {
	if value == "" {
		return 0
	}
	sum, _ := strconv.ParseUint(i.hasher.Sum(purpose, value)[:16], 16, 64) // Sum is hex
	return sum
}

func (b Binding) append(to []byte) []byte {
	for _, part := range [...]uint64{b.Network, b.Device, b.Agent} {
		to = binary.BigEndian.AppendUint64(to, part)
	}
	return to
}

// Strays reports whether a redemption is too far from the request to go without
// a second factor: from another network and another device, or when strict,
// different in any part. The user agent stands in for a device that the request
// did not name. A part that the request had and the redemption omits differs.
func (b Binding) Strays(redemption Binding, strict bool) bool {
	if b == (Binding{}) {
		return false // an operator asked
	}
	network := b.Network != redemption.Network
	device := b.Device != 0 && b.Device != redemption.Device
	agent := b.Agent != 0 && b.Agent != redemption.Agent
	if strict {
		return network || device || agent
	}
	return network && (device || b.Device == 0 && agent)
}
