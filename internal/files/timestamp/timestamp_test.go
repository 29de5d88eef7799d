package timestamp

import (
	"strings"
	"testing"
	"time"
)

func TestSpellings(t *testing.T) {
	want := time.Date(2026, 1, 25, 14, 42, 34, 0, time.UTC)
	for _, s := range []string{
		"2026-01-25T14:42:34Z", "2026-01-25t14:42:34z", "2026-01-25 14:42:34", " 2026-01-25T14:42:34.0000000 ",
		"2026-01-25T15:42:34+0100", "2026-01-25 09:42:34 -05", "2026-01-25 14:42:34,000", "2026/01/25 14:42:34 UTC",
		"2026-01-25 14:42:34 +0000 UTC", "25/01/2026 14:42:34", "1/25/2026 2:42:34 PM", "1/25/26, 2:42:34\u202fPM", "25.01.2026 14:42:34",
		"Sun, 25 Jan 2026 14:42:34 GMT", "January 25, 2026 2:42:34 pm", "25-Jan-2026 14:42:34", "25/Jan/2026:14:42:34 +0000",
		"Jan 25, 2026 @ 14:42:34.000", "20260125T144234Z", "1769352154", "1769352154.0", "1769352154000", "1769352154000000", "1769352154000000000",
	} {
		if got, err := (Parser{}).Parse(s); err != nil || !got.Equal(want) {
			t.Errorf("%q read as %v, %v", s, got, err)
		}
	}
}

func TestRefusalsNameTheCause(t *testing.T) {
	for s, cause := range map[string]string{
		"01/02/2026 10:00": "--date-order", "2026-01-25 14:42 CST": "abbreviation CST", "2026-01-25": "time of day",
		"46047.6": "serial", "2026-02-30 10:00": "RFC 3339", "soon": "RFC 3339", "0001-01-01T00:00:00Z": "1990",
	} {
		if _, err := (Parser{}).Parse(s); err == nil || !strings.Contains(err.Error(), cause) {
			t.Errorf("%q: got %v, want a mention of %s", s, err, cause)
		}
	}
}

func TestZoneAndOrderSettleWhatIsAmbiguous(t *testing.T) {
	berlin, _ := time.LoadLocation("Europe/Berlin")
	for p, want := range map[Parser]string{{berlin, DayFirst}: "2026-02-07T09:00:00Z", {berlin, MonthFirst}: "2026-07-02T08:00:00Z"} {
		if got, err := p.Parse("07/02/2026 10:00"); err != nil || got.Format(time.RFC3339) != want {
			t.Errorf("%v: got %v, %v; want %s", p, got, err, want)
		}
	}
}

func FuzzParse(f *testing.F) {
	f.Add("1/25/2026 2:42:34 PM")
	f.Add("1769352154.5")
	f.Fuzz(func(t *testing.T, s string) {
		if got, err := (Parser{}).Parse(s); err == nil {
			if again, err := (Parser{}).Parse(got.Format(time.RFC3339Nano)); err != nil || !again.Equal(got) {
				t.Errorf("%q read as %v, which reads back as %v, %v", s, got, again, err)
			}
		}
	})
}

func TestATimeWithNoSeparatorsIsNoUnixTime(t *testing.T) {
	for _, s := range []string{"20260302090109", "20260302T080109Z", "20260302_090109.000", "20260302100109+0200"} {
		if got, err := (Parser{Zone: time.FixedZone("", 3600)}).Parse(s); err != nil || got.Unix() != 1772438469 {
			t.Errorf("%s: got %v, %v", s, got, err)
		}
	}
}
