package auditlog

import (
	"fmt"
	"net/netip"
	"testing"

	"github.com/resetguard/resetguard/internal/testkit"
	"github.com/resetguard/resetguard/schemas"
)

func seqs(finder *Finder, by By, value string, before uint64) (seqs []uint64, earlier uint64) {
	found := testkit.Must(finder.Find(by, value, before))
	defer found.Close()
	for _, at := range found.Places {
		seqs = append(seqs, testkit.Must(found.Entry(at)).Seq)
	}
	return seqs, found.Earlier
}

func TestTheFinderFindsWhatTheIndexLacks(t *testing.T) {
	f := newFixture(t, 3)
	finder := NewFinder(f.dir)
	for _, e := range []*Entry{
		{Event: &schemas.Event{Account: "ada", IP: netip.MustParseAddr("192.0.2.1"), DeviceHash: "0123456789", EmailDomain: "example.com", EmailHash: "h:1"}},
		{Event: &schemas.Event{IP: netip.MustParseAddr("2001:db8::1"), DeviceHash: `01234567"<`, Identifier: "h:1", Review: "r1"}},
		{Event: &schemas.Event{Account: "ada", IP: netip.MustParseAddr("192.0.3.1"), Links: map[string]string{"device_hash": "0123456789"}}},
		{Command: &schemas.Command{ID: "c1", Network: netip.MustParsePrefix("192.0.2.0/24")}},
		{Command: &schemas.Command{ID: "c2", Command: "c1", Review: "r1"}},
		{Finding: &schemas.Finding{Sources: []schemas.Attribute{{Kind: schemas.KindProvider, Value: "AS64500"}, {Kind: schemas.KindDomain, Value: "example.com"}}}},
	} {
		testkit.Must(f.Append(e))
		testkit.Check(f.Commit(t.Context(), nil))
		finder.Warm()
	}
	for _, c := range []struct {
		by          By
		value, want string
	}{
		{ByAccount, "ada", "[2 0]"},
		{ByNetwork, "192.0.2.1", "[3 0]"},
		{ByNetwork, "192.0.0.0/16", "[3 2 0]"},
		{ByNetwork, "::/0", "[1]"},
		{ByDevice, "0123456789", "[0]"},
		{ByDevice, `01234567"<`, "[1]"},
		{ByDevice, "", "[]"},
		{ByDeviceStart, "012345678", "[1 0]"},
		{ByDomain, "example.com", "[5 0]"},
		{ByMail, "h:1", "[1 0]"},
		{ByReference, "r1", "[4 1]"},
		{ByReference, "c1", "[4 3]"},
	} {
		if got, earlier := seqs(finder, c.by, c.value, 0); fmt.Sprint(got) != c.want || earlier != 0 {
			t.Errorf("the %s %q is in %v, want %s", c.by, c.value, got, c.want)
		}
	}
}

func TestLookingFurtherBackReachesEveryEntryOnce(t *testing.T) {
	f := newFixture(t, 4)
	finder := NewFinder(f.dir)
	finder.reach = 6
	for i := 0; i < 30; i += 2 {
		f.fill(i, i+2, 2)
		if finder.Warm(); len(finder.digests) > 3 {
			t.Fatalf("%d segments are kept", len(finder.digests))
		}
	}
	for by, c := range map[By]struct{ value, want string }{
		ByNetwork: {"203.0.113.0", "[25 20 15 10 5 0]"}, ByKey: {"k1", "[29 27 25 23 21 19 17 15 13 11 9 7 5 3 1]"},
	} {
		all, earlier := seqs(finder, by, c.value, 0)
		if earlier == 0 {
			t.Errorf("one look by %s went through the whole log", by)
		}
		for earlier > 0 {
			var more []uint64
			more, earlier = seqs(finder, by, c.value, earlier)
			all = append(all, more...)
		}
		testkit.Equal(t, all, c.want)
	}
}
