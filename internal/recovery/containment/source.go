package containment

import (
	"net/netip"
	"strings"
	"time"

	"github.com/resetguard/resetguard/internal/requester/trust"
	"github.com/resetguard/resetguard/schemas"
)

// Source returns the harshest treatment of a request's network, device or mail
// domains, or "" if none is restricted or the request is [Set.Trusted]. A domain covers its subdomains.
// campaign is set when a contained campaign, rather than suspicion or a person alone, caused one.
func (s *Set) Source(now time.Time, ip netip.Addr, deviceHash string, domains ...string) (treatment schemas.Decision, campaign bool) {
	orders := s.onSource(now, ip, deviceHash, domains)
	if trust.Holds(orders) {
		return "", false
	}
	for _, c := range orders {
		if c.Type == schemas.RestrictSource && treatment != schemas.DecisionDeny {
			treatment, campaign = c.Treatment, campaign || c.Finding != "" && !c.Suspected
		}
	}
	return treatment, campaign
}

// Trusted reports whether a person has exempted the request from the limits and restrictions on sources.
func (s *Set) Trusted(now time.Time, ip netip.Addr, deviceHash string, domains ...string) bool {
	return trust.Holds(s.onSource(now, ip, deviceHash, domains))
}

// onSource returns the restrictions and trusts in force that cover a request.
func (s *Set) onSource(now time.Time, ip netip.Addr, deviceHash string, domains []string) (orders []*schemas.Command) {
	s.mu.RLock()
	defer s.mu.RUnlock()
	consult := func(k kind, value string) {
		for _, o := range s.index[term{k, value}] {
			if s.inForce(o, now) {
				orders = append(orders, &o.Command)
			}
		}
	}
	for _, bits := range s.lengths {
		if network, err := ip.Prefix(bits); err == nil {
			consult(byNetwork, network.String())
		}
	}
	consult(byDevice, deviceHash)
	for _, domain := range domains {
		for ; domain != ""; _, domain, _ = strings.Cut(domain, ".") {
			consult(byDomain, domain)
		}
	}
	return orders
}
