package gate_test

import (
	"net/netip"
	"slices"
	"testing"
	"time"

	"github.com/twmb/franz-go/pkg/kadm"
	"github.com/twmb/franz-go/pkg/kgo"

	"github.com/resetguard/resetguard/internal/infra/kafka"
	"github.com/resetguard/resetguard/internal/records/learned"
	"github.com/resetguard/resetguard/internal/testkit"
	"github.com/resetguard/resetguard/schemas"
	"github.com/resetguard/resetguard/scoring"
)

// profile is the detector's record of an account that has just logged in from Lisbon.
func (s *site) profile(account string) *kgo.Record {
	var p scoring.Profile
	p.Learn(&schemas.Event{
		Type: schemas.LoginSucceeded, Time: s.now(), IP: netip.MustParseAddr("192.0.2.1"),
		DeviceHash: s.hasher.Device("phone"), Geo: schemas.Geo{Country: "PT", Lat: 38.7, Lon: -9.1},
	})
	return &kgo.Record{Topic: s.cluster.Name(kafka.TopicProfiles), Key: []byte(learned.ProfilePrefix + account), Value: testkit.Must(p.AppendBinary(nil))}
}

func (r *replica) knows(account string) bool {
	return slices.Contains(r.ask(account, object{"device": "phone"}).Reasons, "known_device")
}

func TestTheTierFollowsTheProfile(t *testing.T) {
	t.Parallel()
	s := newSite(t, unlimited)
	s.produce(s.profile("ada"))
	g := s.start()
	away := object{"device": "laptop", "geo": object{"country": "AU", "lat": -33.9, "lon": 151.2}}
	testkit.Equal(t, g.ask("ada", object{"device": "phone", "ip": "192.0.2.1"}).is(t, "allow", "known_device").Tier, "low")
	testkit.Equal(t, g.ask("ada", object{"device": "laptop"}).is(t, "allow", "new_device").Tier, "medium")
	testkit.Equal(t, g.ask("ada", away).is(t, "step_up", "impossible_travel").Tier, "high")
	testkit.Equal(t, g.ask("ada", away, object{"email": "ada@mailinator.com"}).is(t, "review").Tier, "critical")
	testkit.Equal(t, g.ask("no-history", away).is(t, "allow").Tier, "low")
	g.setLevel(schemas.LevelHigh, "country:PT")
	testkit.Equal(t, g.protection("ada").Level, "high")
}

func TestProfilesAreErasedByTombstoneCommandOrLongAbsence(t *testing.T) {
	t.Parallel()
	s := newSite(t, unlimited)
	s.produce(s.profile("tombstoned"), s.profile("forgotten"), s.profile("missed"))
	g := s.start()
	testkit.Equal(t, []bool{g.knows("tombstoned"), g.knows("forgotten"), g.knows("missed")}, "[true true true]")
	tombstone := s.profile("tombstoned")
	tombstone.Value = nil
	s.produce(tombstone)
	testkit.Eventually(t, "the tombstone is read", func() bool { return !g.knows("tombstoned") })
	g.obey(schemas.ForgetAccounts, func(c *schemas.Command) { c.Accounts = []string{"forgotten"} })
	testkit.Equal(t, g.knows("forgotten"), false)

	// While the gate is away, Kafka drops a profile and then its tombstone.
	g.stop()
	admin := kadm.NewClient(testkit.Must(s.cluster.Client()))
	defer admin.Close()
	testkit.Must(admin.DeleteRecords(t.Context(), testkit.Must(admin.ListEndOffsets(t.Context(), tombstone.Topic)).Offsets()))
	s.advance(kafka.TombstoneRetention + time.Minute)
	s.produce(s.profile("fresh"))
	g = g.restart()
	testkit.Eventually(t, "the copy is rebuilt", func() bool { return g.knows("fresh") && !g.knows("missed") })
}
