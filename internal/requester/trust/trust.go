// Package trust settles between the commands that trust a request's source and
// those that restrict it, so that the gate and the detector agree.
package trust

import (
	"net/netip"
	"slices"
	"strings"

	"github.com/resetguard/resetguard/schemas"
)

// Holds reports whether the commands that cover a request leave it trusted: one trusts it, and every restriction yields.
func Holds(commands []*schemas.Command) bool {
	trusts := slices.DeleteFunc(slices.Clone(commands), func(c *schemas.Command) bool { return c.Type != schemas.TrustSource })
	return len(trusts) > 0 && !slices.ContainsFunc(commands, func(c *schemas.Command) bool {
		return c.Type == schemas.RestrictSource && !yields(c, trusts)
	})
}

// yields is true of any restriction by the detector. A person's yields only to a later trust in the
// same kind of source, or an attacker could leave a blocked network behind by typing a trusted domain.
func yields(restriction *schemas.Command, trusts []*schemas.Command) bool {
	return restriction.Operator == "" || slices.ContainsFunc(trusts, func(c *schemas.Command) bool {
		return c.Time.After(restriction.Time) && c.Network.IsValid() == restriction.Network.IsValid() && (c.Device == "") == (restriction.Device == "")
	})
}

// Overlap reports whether two commands name sources of one kind, of which one lies within the other.
func Overlap(a, b *schemas.Command) bool {
	return a.Network.Overlaps(b.Network) || a.Device != "" && a.Device == b.Device || within(a.Domain, b.Domain) || within(b.Domain, a.Domain)
}

// Covers reports whether the event is from the network, the device or the mail domain.
func Covers(network netip.Prefix, device, domain string, e *schemas.Event) bool {
	return network.Contains(e.IP) || device != "" && device == e.DeviceHash || within(e.EmailDomain, domain)
}

func within(domain, parent string) bool {
	rest, ends := strings.CutSuffix(domain, parent)
	return parent != "" && ends && (rest == "" || rest[len(rest)-1] == '.')
}
