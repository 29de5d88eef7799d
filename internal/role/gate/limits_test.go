package gate_test

import (
	"fmt"
	"net/netip"
	"os"
	"path/filepath"
	"testing"
	"time"

	"github.com/twmb/franz-go/pkg/kgo"

	"github.com/resetguard/resetguard/internal/infra/httpserver"
	"github.com/resetguard/resetguard/internal/infra/kafka"
	"github.com/resetguard/resetguard/internal/records/learned"
	"github.com/resetguard/resetguard/internal/testkit"
	"github.com/resetguard/resetguard/schemas"
)

// crowd asks for n new accounts with the same fields.
func (r *replica) crowd(n int, fields object) map[string]int {
	return tally(n, func(int) answer { return r.ask(fmt.Sprint("crowd-", r.serial.Add(1)), fields) })
}

func TestAThousandAddressesGetNoMoreThanTheAccountsCap(t *testing.T) {
	conform(t, func(t *testing.T, g *replica) {
		for range 3 {
			testkit.Equal(t, tally(334, func(int) answer { return g.ask("ada") }), object{"allow": 1, "deny": 333})
			g.advance(10 * time.Minute)
		}
		testkit.Equal(t, g.ask("ada").is(t, "deny", "account_limit").RetryAfter, 24*3600-1800)
		testkit.Equal(t, len(g.events(schemas.TokenIssued)), 3)
	})
}

func TestRefusalsDoNotLengthenABlock(t *testing.T) {
	conform(t, func(t *testing.T, g *replica) {
		from := object{"ip": "203.0.113.1"}
		g.ask("ada", from).is(t, "allow")
		g.crowd(4, from)
		for left := 600; left > 0; left -= 60 {
			testkit.Equal(t, g.ask("ada").is(t, "deny").RetryAfter, left)
			testkit.Equal(t, g.ask("bob", from).is(t, "challenge", "network_limit").RetryAfter, left)
			g.advance(time.Minute)
		}
		g.ask("ada", from).is(t, "allow")
	})
}

func TestTheOwnerGetsPastTheCapWithAFactor(t *testing.T) {
	conform(t, func(t *testing.T, g *replica) {
		typed := object{"identifier": "ada@example.com"}
		g.ask("ada", typed).is(t, "allow")
		g.ask("ada", typed, g.proof("captcha", "ada")).is(t, "deny")
		g.redeem(g.ask("ada", typed, g.proof("totp", "ada")).is(t, "allow")).is(t, "ok")
		g.ask("ada", typed, g.proof("totp", "ada")).is(t, "deny", "account_limit")
	})
}

func TestSpellingsOfAnAddressShareOneAllowance(t *testing.T) {
	conform(t, func(t *testing.T, g *replica) {
		for _, spellings := range [][]string{
			{"203.0.113.7", "203.0.113.7:443", "::ffff:203.0.113.7", "::ffff:cb00:7107", "[::ffff:203.0.113.7]:80", "203.0.113.200"},
			{"2001:db8:1:2::1", "[2001:db8:1:2::2]:443", "2001:DB8:1:2:ffff::", "2001:db8:1:2::4%eth0", "2001:db8:1:2::5", "2001:db8:1:2::6"},
		} {
			got := tally(6, func(i int) answer { return g.ask(spellings[i], object{"ip": spellings[i]}) })
			testkit.Equal(t, got, object{"allow": 5, "challenge": 1})
		}
		wide := tally(60, func(i int) answer { return g.ask(fmt.Sprint("w", i), object{"ip": fmt.Sprintf("2001:db8:9:%x::1", i)}) })
		testkit.Equal(t, wide, object{"allow": 50, "challenge": 10})
		g.ask("solved", object{"ip": "203.0.113.7"}, g.proof("captcha", "solved")).is(t, "allow")
	})
}

func TestSpellingsOfAnIdentifierShareOneAllowanceThatNoAccountPays(t *testing.T) {
	conform(t, func(t *testing.T, g *replica) {
		g.ask("", object{"identifier": "kim.li@example.com"}).is(t, "allow")
		for i, typed := range []string{"KIM.LI@EXAMPLE.COM", "k.i.m.li@example.com", "kimli+x@example.com", "\u212aim.li@example.com", "k\u0131m.li@example.com"} {
			g.ask("", object{"identifier": typed}).is(t, "deny", "identifier_limit")
			g.ask(fmt.Sprint("u", i), object{"identifier": typed}).is(t, "allow")
			g.ask(fmt.Sprint("u", i), object{"identifier": "kimli@example.com"}).is(t, "deny", "identifier_limit")
		}
	})
}

func TestAnUnknownAccountGetsTheSameDecisionsAndNoToken(t *testing.T) {
	conform(t, func(t *testing.T, g *replica) {
		g.secrets = append(g.secrets, "nobody")
		for range 2 {
			known, unknown := g.ask("ada", object{"identifier": "ada@example.com"}), g.ask("", object{"identifier": "nobody@example.com"})
			testkit.Equal(t, []any{unknown.Decision, unknown.Reasons, unknown.RetryAfter, unknown.Token}, []any{known.Decision, known.Reasons, known.RetryAfter, ""})
		}
		testkit.Equal(t, len(g.events(schemas.TokenIssued)), 1)
		for _, e := range g.events(schemas.ResetRequested) {
			testkit.Equal(t, e.Identifier == g.hasher.Identifier("nobody@example.com"), e.Account == "")
		}
	})
}

func TestForwardedForCountsOnlyFromATrustedProxy(t *testing.T) {
	conform(t, func(t *testing.T, g *replica) {
		g.ask("direct", object{"ip": "198.51.100.1", "forwarded_for": "192.0.2.1"})
		g.ask("proxied", object{"ip": "172.16.0.1", "forwarded_for": "192.0.2.1, 198.51.100.1, 172.16.0.2"})
		g.send("POST", "/v1/resets", object{"account": "header", "ip": "198.51.100.1"}, "X-Forwarded-For", "192.0.2.1")
		var seen []netip.Addr
		for _, e := range g.events(schemas.ResetRequested) {
			seen = append(seen, e.IP)
		}
		testkit.Equal(t, seen, "[198.51.100.1 198.51.100.1 198.51.100.1]")
	}, func(s *site) { s.proxies = httpserver.Proxies{netip.MustParsePrefix("172.16.0.0/24")} })
}

func TestADeviceIsChargedOnceForEachAccount(t *testing.T) {
	conform(t, func(t *testing.T, g *replica) {
		device := object{"device": "kiosk"}
		for range 3 {
			g.ask("ada", device).is(t, "allow")
			g.advance(10 * time.Minute)
		}
		testkit.Equal(t, g.crowd(12, device), object{"allow": 9, "challenge": 3})
		g.ask("bob", device).is(t, "challenge", "device_limit")
	})
}

func TestTheGlobalLimitSparesTheAllowlist(t *testing.T) {
	conform(t, func(t *testing.T, g *replica) {
		testkit.Equal(t, g.crowd(40, nil), object{"allow": 30, "challenge": 10})
		office := object{"ip": "192.0.2.9", "device": "front-desk"}
		testkit.Equal(t, g.crowd(40, office), object{"allow": 40})
		g.obey(schemas.RestrictSource, func(c *schemas.Command) {
			c.Network, c.Treatment = netip.MustParsePrefix("192.0.0.0/8"), schemas.DecisionDeny
		})
		g.ask("ada", office).is(t, "allow")
		g.ask("ada", office).is(t, "deny", "account_limit")
	}, func(s *site) {
		s.settings.GlobalLimit, s.settings.Allowlist = []string{"30/1m"}, []string{"192.0.2.0/24"}
	})
}

func TestLimitsAdaptToHubsReputationAndLevel(t *testing.T) {
	t.Parallel()
	s := newSite(t, func(s *site) {
		s.reference.Reputation = []string{filepath.Join(s.dir, "bad.txt")}
		testkit.Check(os.WriteFile(s.reference.Reputation[0], []byte("198.51.100.0/24\n"), 0o600))
	})
	hubs := learned.Hubs{Networks: map[netip.Prefix]float64{netip.MustParsePrefix("100.64.0.0/24"): 60}}
	s.produce(&kgo.Record{Topic: s.cluster.Name(kafka.TopicLearned), Key: []byte(learned.HubsKey), Value: testkit.Must(hubs.Encode())})
	g := s.start()
	testkit.Equal(t, g.crowd(50, object{"ip": "100.64.0.1"})["allow"], 5+3*10)
	testkit.Equal(t, g.crowd(10, object{"ip": "198.51.100.1"})["allow"], 2)
	g.setLevel(schemas.LevelElevated, "")
	testkit.Equal(t, g.crowd(10, object{"ip": "203.0.113.1"})["allow"], 3)
}
