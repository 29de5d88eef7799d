package containment

import (
	"fmt"
	"net/netip"
	"testing"
	"time"

	"github.com/resetguard/resetguard/internal/testkit"
	"github.com/resetguard/resetguard/schemas"
)

func TestBetweenTrustAndRestriction(t *testing.T) {
	network, at := netip.MustParsePrefix("203.0.113.0/24"), time.Date(2026, 3, 2, 0, 0, 0, 0, time.UTC)
	trust, ofDomain := schemas.Command{Type: schemas.TrustSource, Operator: "ann", Network: network}, schemas.Command{Type: schemas.TrustSource, Operator: "ann", Domain: "example.com"}
	block := schemas.Command{Type: schemas.RestrictSource, Operator: "bob", Network: network, Treatment: schemas.DecisionDeny}
	automatic := schemas.Command{Type: schemas.RestrictSource, Finding: "f", Device: "d", Treatment: schemas.DecisionDeny}
	for name, c := range map[string]struct {
		commands []schemas.Command
		trusted  bool
	}{
		"the detector comes later":  {[]schemas.Command{trust, automatic}, true},
		"a domain and the detector": {[]schemas.Command{ofDomain, automatic}, true},
		"a later trust":             {[]schemas.Command{block, trust}, true},
		"a later block":             {[]schemas.Command{trust, block}, false},
		"a trust of another kind":   {[]schemas.Command{block, ofDomain}, false},
	} {
		s := New(time.Minute)
		for i, command := range c.commands {
			command.ID, command.Time, command.ExpiresAt = fmt.Sprint(i), at.Add(time.Duration(i)*time.Second), at.Add(time.Hour)
			testkit.Check(s.Add(&Order{Command: command}))
		}
		treatment, _ := s.Source(at, network.Addr(), "d", "mail.example.com")
		if trusted := s.Trusted(at, network.Addr(), "d", "mail.example.com"); trusted != c.trusted || (treatment == "") != c.trusted {
			t.Errorf("%s: trusted %v, treatment %q", name, trusted, treatment)
		}
	}
}
