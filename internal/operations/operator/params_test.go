package operator

import (
	"strings"
	"testing"
	"time"
)

func TestDurationsAsPeopleWriteThem(t *testing.T) {
	for text, want := range map[string]time.Duration{
		"90m": 90 * time.Minute, "1h30m0s": 90 * time.Minute, "1d": day, "2 days": 2 * day, "1W": 7 * day, "1d12h": 36 * time.Hour, "1.5 hours": 90 * time.Minute,
		"1 week 2 days": 9 * day, "": 0, "5": 0, "soon": 0, "1 month": 0, "1d or so": 0, "-1d": 0, "99999999999999999999w": 100 * 365 * day,
	} {
		if got, ok := ParseSpan(text); ok != (want != 0) || ok && got != want {
			t.Errorf("%q is %v, %v", text, got, ok)
		}
	}
}

func TestCountriesByCodeOrName(t *testing.T) {
	for text, want := range map[string]string{
		"br": "BR", "UK": "GB", "USA": "US", "Brazil": "BR", "united kingdom": "GB", "Cote d'Ivoire": "CI", "Trinidad and Tobago": "TT", "XK": "XK",
		"Brasil": "country:BR (Brazil)", "Korea": "country:KR", "EU": "no country", "ZZ": "no country", "XX": "no country", "SU": "no country", "": "no country",
	} {
		if got, err := countryOf(text); got != want && (err == nil || len(want) == 2 || !strings.Contains(err.Error(), want)) {
			t.Errorf("%q is %q, %v", text, got, err)
		}
	}
}

func TestEveryPlaybookTakesOnlyWhatCanBeRead(t *testing.T) {
	for _, p := range All {
		for _, field := range p.Fields(new(Params)) {
			switch field.Value.(type) {
			case *string, *[]string, *bool, *time.Duration:
			default:
				t.Errorf("%s takes %s, a %T", p.Name, field.Name, field.Value)
			}
		}
	}
}
