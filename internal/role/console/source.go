package console

import (
	"cmp"
	"fmt"
	"net/http"
	"net/netip"
	"net/url"
	"slices"
	"strings"

	"github.com/resetguard/resetguard/internal/operations/auditlog"
	"github.com/resetguard/resetguard/internal/operations/situation"
	"github.com/resetguard/resetguard/internal/records/learned"
	"github.com/resetguard/resetguard/internal/recovery/containment"
	"github.com/resetguard/resetguard/internal/requester/address"
	"github.com/resetguard/resetguard/schemas"
)

// source is a network, a device's hash or a mail domain, spelt as events spell it.
type source struct {
	by      auditlog.By
	name    string
	network netip.Prefix
}

func deviceSource(hash string) source   { return source{by: auditlog.ByDevice, name: hash} }
func domainSource(domain string) source { return source{by: auditlog.ByDomain, name: domain} }

// parseSource takes whatever is neither a network nor a domain with a dot for a device, whose hash may be the platform's own.
func parseSource(text string) source {
	if network, err := address.ParseNetwork(text); err == nil && network.IsSingleIP() {
		return source{auditlog.ByNetwork, network.Addr().String(), network}
	} else if err == nil {
		return source{auditlog.ByNetwork, network.String(), network}
	} else if domain, err := address.ParseDomain(text); err == nil && strings.Contains(domain, ".") {
		return domainSource(domain)
	}
	return deviceSource(text)
}

func (s source) link() string {
	query := url.Values{"q": {s.name}}
	if parseSource(s.name) != s {
		query.Set("kind", string(s.by))
	}
	return "/console/source?" + query.Encode()
}

func (s source) kind() string {
	if s.network.IsSingleIP() {
		return "Address"
	}
	return map[auditlog.By]string{auditlog.ByNetwork: "Network", auditlog.ByDevice: "Device", auditlog.ByDomain: "Mail domain"}[s.by]
}

// coveredBy holds for the wider and the narrower alike: a /16 has the restrictions of its /24s, and they have its.
func (s source) coveredBy(o *containment.Order) bool {
	switch s.by {
	case auditlog.ByNetwork:
		return s.network.Overlaps(o.Network)
	case auditlog.ByDevice:
		return o.Device == s.name
	}
	return strings.EqualFold(string(o.Cohort), string(schemas.NewCohort(schemas.CohortDomain, s.name))) ||
		o.Domain != "" && strings.HasSuffix("."+s.name, "."+strings.ToLower(o.Domain))
}

// sourceIn returns the source that an attribute is, if it is one.
func sourceIn(a schemas.Attribute) (s source, ok bool) {
	switch a.Kind {
	case schemas.KindDevice:
		return deviceSource(a.Value), true
	case schemas.KindDomain:
		return domainSource(a.Value), true
	case schemas.KindAddress, schemas.KindSubnet, schemas.KindProvider:
		s = parseSource(a.Value)
	}
	return s, s.network.IsValid()
}

func (s source) inCase(found *situation.Case) bool {
	is := func(a schemas.Attribute) bool {
		other, ok := sourceIn(a)
		return ok && (other == s || other.network.Overlaps(s.network))
	}
	return slices.ContainsFunc(found.Sources, is) || slices.ContainsFunc(found.Evidence, func(e schemas.Evidence) bool { return is(e.Attribute) })
}

func (s source) subject() *subject {
	about := &subject{
		Kind: s.kind(), Name: s.name, Self: s.link(), by: s.by, inCase: s.inCase,
		covers: func(o *containment.Order, _ []*schemas.Event) bool {
			return s.coveredBy(o) || o.Level != "" && o.Cohort == ""
		},
		made: func(e *schemas.Event) bool {
			return s.network.Contains(e.IP) || s == deviceSource(e.DeviceHash) || s == domainSource(e.EmailDomain)
		},
		traits: func(e *schemas.Event) []schemas.Attribute {
			return []schemas.Attribute{{Kind: "account", Value: e.Account}}
		},
	}
	about.offer("Block", "block-source", "source")
	about.offer("Trust", "trust-source", "source")
	return about
}

// learnedIn puts into words what the detector knows of the source.
func (s source) learnedIn(hubs *learned.Hubs) string {
	const hub = "The detector has learned that many honest people share %s, which usually sees %.1f resets in its busiest hour."
	switch {
	case hubs == nil || s.by == auditlog.ByDomain && len(hubs.Domains) == 0:
		return "The detector has not yet said what it has learned of such sources."
	case s.by == auditlog.ByDomain && hubs.UnseenDomain(s.name):
		return "The detector has not seen this domain in its history."
	case s.by == auditlog.ByDomain:
		return "The detector has most likely seen this domain in its history."
	case s.by == auditlog.ByDevice:
		if usual, shared := hubs.Devices[s.name]; shared {
			return fmt.Sprintf(hub, "this device", usual)
		}
	default:
		var busiest netip.Prefix
		for network, usual := range hubs.Networks {
			if network.Overlaps(s.network) && (!busiest.IsValid() || cmp.Or(cmp.Compare(usual, hubs.Networks[busiest]), network.Compare(busiest)) > 0) {
				busiest = network
			}
		}
		if busiest.IsValid() {
			return fmt.Sprintf(hub, busiest, hubs.Networks[busiest])
		}
	}
	return "The detector does not know it as a source that many honest people share."
}

func (c *Console) sourcePage(v visit) {
	text := strings.TrimSpace(v.FormValue("q"))
	if text == "" || len(text) > maxSearchBytes {
		c.fail(v, http.StatusBadRequest, "This link names no address, network, device or mail domain. Use the search box.")
		return
	}
	s := parseSource(text)
	if by := auditlog.By(v.FormValue("kind")); by == auditlog.ByDevice || by == auditlog.ByDomain {
		s = source{by: by, name: text}
	}
	about := s.subject()
	about.Learned = s.learnedIn(c.situation.Hubs())
	c.showSubject(v, about)
}
