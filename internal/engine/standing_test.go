package engine

import (
	"net/netip"
	"testing"
	"time"

	"github.com/resetguard/resetguard/internal/requester/address"
	"github.com/resetguard/resetguard/internal/testkit"
	"github.com/resetguard/resetguard/schemas"
)

// under plays traffic to a correlator that was given the commands, a second apart, and then restored from a snapshot.
func under(traffic []Observation, commands ...schemas.Command) (revoked, raised int) {
	first, c := testkit.Must(NewCorrelator(DefaultSettings(), data.Model, false)), testkit.Must(NewCorrelator(DefaultSettings(), data.Model, false))
	for i, command := range commands {
		// The last hours hold the scenario, and those before it are history.
		command.Operator, command.Time = "ann", traffic[0].Event.Time.Add(71*time.Hour+time.Duration(i)*time.Second)
		if command.ExpiresAt.IsZero() {
			command.ExpiresAt = command.Time.Add(24 * time.Hour)
		}
		first.Obey(&command)
	}
	testkit.Check(c.UnmarshalBinary(testkit.Must(first.AppendBinary(nil))))
	for _, o := range traffic {
		c.Apply(&o)
	}
	for _, o := range c.Flush() {
		if o.Command != nil {
			revoked += len(o.Command.JTIs)
			raised += max(o.Command.Level.Rank(), 0)
		}
	}
	return revoked, raised
}

// commonest returns the value that the scenario has most of, among those that history lacks.
func commonest[T comparable](traffic []Observation, of func(*schemas.Event) T) (most T) {
	old, counts := map[T]bool{}, map[T]int{}
	for _, o := range traffic {
		if value := of(o.Event); o.Event.Time.Sub(traffic[0].Event.Time) < 71*time.Hour {
			old[value] = true
		} else if counts[value]++; !old[value] && (old[most] || counts[value] > counts[most]) {
			most = value
		}
	}
	return most
}

func TestATrustHoldsUntilItEndsOrIsLiftedOrOutranked(t *testing.T) {
	wave := observations("subnet")
	network := commonest(wave, func(e *schemas.Event) netip.Prefix { return address.Subnet(e.IP) })
	trust := schemas.Command{ID: "trust", Type: schemas.TrustSource, Network: network}
	block, lift := schemas.Command{ID: "block", Type: schemas.RestrictSource, Network: network}, schemas.Command{Type: schemas.Lift, Command: "trust"}
	ended := trust
	ended.ExpiresAt = wave[0].Event.Time.Add(71*time.Hour + time.Minute)
	for name, c := range map[string]struct {
		commands []schemas.Command
		trusted  bool
	}{
		"trusted":               {[]schemas.Command{trust}, true},
		"ended":                 {[]schemas.Command{ended}, false},
		"lifted":                {[]schemas.Command{trust, lift}, false},
		"overtaken by its lift": {[]schemas.Command{lift, trust}, false},
		"blocked later":         {[]schemas.Command{trust, block}, false},
		"blocked earlier":       {[]schemas.Command{block, trust}, true},
	} {
		if revoked, _ := under(wave, c.commands...); (revoked == 0) != c.trusted {
			t.Errorf("%s: %d tokens were revoked", name, revoked)
		}
	}
}

func TestAnExpectedSurgeExcusesVolumeAndNotStructure(t *testing.T) {
	surge := schemas.Command{ID: "surge", Type: schemas.ExpectSurge}
	for _, name := range []string{"scatter", "swarm"} {
		traffic := observations(name)
		if _, raised := under(traffic, surge, schemas.Command{Type: schemas.Lift, Command: "surge"}); raised == 0 {
			t.Errorf("%s raised no level after the lift", name)
		}
		if revoked, raised := under(traffic, surge); revoked+raised > 0 {
			t.Errorf("%s, though expected: %d tokens revoked, level raised %d times", name, revoked, raised)
		}
	}
	for _, name := range []string{"botnet", "script"} {
		traffic := observations(name)
		usually, _ := under(traffic)
		if revoked, _ := under(traffic, surge); revoked < usually*9/10 || usually == 0 {
			t.Errorf("%s in a surge: %d tokens revoked, and %d otherwise", name, revoked, usually)
		}
	}
}

func TestASurgeOfOneMailDomainIsNoCampaignOnIt(t *testing.T) {
	traffic := observations("domain")
	domain := commonest(traffic, func(e *schemas.Event) string { return e.EmailDomain })
	for cohort, found := range map[schemas.Cohort]bool{schemas.NewCohort("domain", domain): false, "domain:other.example": true} {
		if revoked, _ := under(traffic, schemas.Command{ID: "surge", Type: schemas.ExpectSurge, Cohort: cohort}); (revoked > 0) != found {
			t.Errorf("with a surge of %s, %d tokens were revoked", cohort, revoked)
		}
	}
}
