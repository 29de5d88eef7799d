package console

import (
	"net/netip"
	"strings"
	"testing"

	"github.com/resetguard/resetguard/internal/records/learned"
)

func TestASourcesPageSaysWhetherItIsAHub(t *testing.T) {
	hubs := &learned.Hubs{Networks: map[netip.Prefix]float64{netip.MustParsePrefix("192.0.2.0/24"): 12}, Devices: map[string]float64{"kiosk": 3}}
	hubs.AddDomain("example.com")
	for text, want := range map[string]string{
		"192.0.2.7": "share 192.0.2.0/24, which usually sees 12.0", "192.0.0.0/16": "share 192.0.2.0/24", "192.0.3.7": "does not know it",
		"kiosk": "sees 3.0", "phone": "does not know it", "example.com": "likely seen", "example.org": "has not seen",
	} {
		if got := parseSource(text).learnedIn(hubs); !strings.Contains(got, want) {
			t.Errorf("%s: %s", text, got)
		}
	}
}
