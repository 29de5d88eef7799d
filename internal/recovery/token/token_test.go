package token

import (
	"bytes"
	"errors"
	"net/netip"
	"strings"
	"testing"
	"time"

	"github.com/resetguard/resetguard/internal/infra/keys"
	"github.com/resetguard/resetguard/internal/requester/pseudonym"
	"github.com/resetguard/resetguard/internal/testkit"
)

var noon = time.Unix(1_800_000_000, 0)

func newIssuer(t testing.TB) *Issuer {
	ring := testkit.Must(keys.Open(t.Context(), keys.DefaultSettings(), t.TempDir(), testkit.Quiet))
	t.Cleanup(func() { _ = ring.Close() })
	return testkit.Must(NewIssuer(ring, pseudonym.New(ring.Pepper()), "shop", time.Minute))
}

func TestATokenIsForOneAudienceAndNotFromTheFuture(t *testing.T) {
	shop := newIssuer(t)
	bank := testkit.Must(NewIssuer(shop.ring, shop.hasher, "bank", time.Minute))
	jws := testkit.Must(shop.Mint(t.Context(), "ada", Binding{}, 0, noon)).JWS
	testkit.Must(shop.Read(jws, noon.Add(-clockSkew)))
	_, early := shop.Read(jws, noon.Add(-clockSkew-time.Second))
	if _, elsewhere := bank.Read(jws, noon); !errors.Is(elsewhere, ErrInvalid) || !errors.Is(early, ErrInvalid) {
		t.Errorf("another audience got %v, and a much slower clock %v", elsewhere, early)
	}
}

func TestAReportReferenceCarriesAnyAccount(t *testing.T) {
	i := newIssuer(t)
	for length := range 40 {
		account := strings.Repeat("\x01", length)
		m := testkit.Must(i.Mint(t.Context(), account, Binding{}, 7, noon))
		if got := testkit.Must(i.ReadReport(m.Report)); got != (Report{m.JTI, account, noon.Add(ReportLifetime), 7}) {
			t.Fatalf("got %+v", got)
		}
	}
}

func TestTheUserAgentStandsInForAMissingDevice(t *testing.T) {
	i, home, away := newIssuer(t), netip.MustParseAddr("192.0.2.1"), netip.MustParseAddr("2001:db8::1")
	asked := i.Bind(home, "", "Safari")
	if asked.Strays(i.Bind(away, "", "Safari"), false) || asked.Strays(i.Bind(home, "", "Edge"), false) || !asked.Strays(i.Bind(away, "", "Edge"), false) {
		t.Error("only another network with another user agent should stray")
	}
}

func FuzzOnlyWhatWasMintedOpensItsRecord(f *testing.F) {
	i := newIssuer(f)
	m, other := testkit.Must(i.Mint(f.Context(), "ada", Binding{}, 0, noon)), testkit.Must(i.Mint(f.Context(), "bob", Binding{}, 0, noon))
	for _, text := range []string{m.JWS, m.Reference, m.Report, other.JWS, other.Reference, m.Reference[:24] + other.Reference[24:], m.Report[1:], ""} {
		f.Add(text)
	}
	f.Fuzz(func(t *testing.T, text string) {
		bare := strings.NewReplacer("\r", "", "\n", "").Replace(text) // base64 skips these
		p, err := i.Read(text, noon)
		opens := err == nil && p.JTI == m.JTI && p.Opens(&m.Record)
		if genuine := bare == m.Reference || strings.HasPrefix(bare, m.JWS[:len(m.JWS)-86]); opens && !genuine || !opens && (text == m.JWS || text == m.Reference) {
			t.Fatalf("opens: %t", opens)
		}
		if _, err := i.ReadReport(text); (err == nil) != (bare == m.Report) {
			t.Fatalf("as a report: %v", err)
		}
	})
}

func FuzzRecordsRoundTrip(f *testing.F) {
	stored := testkit.Must(newIssuer(f).Mint(f.Context(), "ada", Binding{1, 2, 3}, 0, noon)).Record.Encode()
	f.Add(stored)
	f.Add(stored[:40])
	f.Fuzz(func(t *testing.T, input []byte) {
		if r, err := DecodeRecord(input); err == nil && !bytes.Equal(r.Encode(), input) || err != nil && bytes.Equal(input, stored) {
			t.Fatalf("got %+v, %v", r, err)
		}
	})
}

func TestAnOlderReferenceMayEndInADashOrUnderscore(t *testing.T) {
	i := newIssuer(t)
	for _, last := range []string{"-", "_"} {
		reference := testkit.Must(i.Mint(t.Context(), "ada", Binding{}, 0, noon)).Reference[:ReferenceLength-1] + last
		record := Record{reference: referenceDigest(testkit.Must(encoding.DecodeString(reference)))}
		for _, pasted := range []string{reference, "(https://example.com/reset/open#" + reference + ").", reference + last} {
			if p, err := i.ReadPasted(pasted, noon); err != nil || !p.Opens(&record) {
				t.Errorf("%q does not open its record: %v", pasted, err)
			}
		}
	}
}
