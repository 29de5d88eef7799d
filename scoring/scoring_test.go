package scoring

import (
	"encoding/hex"
	"math"
	"net/netip"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/resetguard/resetguard/schemas"
)

const (
	chrome    = "Mozilla/5.0 (Windows NT 10.0; Win64; x64) AppleWebKit/537.36 (KHTML, like Gecko) Chrome/140.0.0.0 Safari/537.36"
	newChrome = "Mozilla/5.0 (Windows NT 10.0; Win64; x64) AppleWebKit/537.36 (KHTML, like Gecko) Chrome/141.0.0.0 Safari/537.36"
	firefox   = "Mozilla/5.0 (X11; Linux x86_64; rv:144.0) Gecko/20100101 Firefox/144.0"
)

var (
	noon  = time.Date(2026, 1, 5, 12, 0, 0, 0, time.UTC)
	tokyo = schemas.Geo{Country: "JP", Lat: 35.7, Lon: 139.7}
)

// home is an event from the account's usual device and network, in Paris.
func home(kind schemas.EventType, after time.Duration, change ...func(*schemas.Event)) *schemas.Event {
	e := &schemas.Event{
		Type: kind, Time: noon.Add(after), Account: "a", EmailDomain: "example.com", IP: netip.MustParseAddr("203.0.113.7"),
		DeviceHash: "laptop", UserAgent: chrome, Geo: schemas.Geo{Country: "FR", Lat: 48.9, Lon: 2.4},
	}
	for _, f := range change {
		f(e)
	}
	return e
}

func TestSignals(t *testing.T) {
	const usual, week = KnownDevice | KnownNetwork, 7 * 24 * time.Hour
	login, ask := home(schemas.LoginSucceeded, 0), schemas.ResetRequested
	abroad := func(e *schemas.Event) { e.IP, e.Geo = netip.MustParseAddr("198.51.100.1"), tokyo }
	on := func(device, agent string) func(*schemas.Event) {
		return func(e *schemas.Event) { e.DeviceHash, e.UserAgent = device, agent }
	}
	for name, c := range map[string]struct {
		want   Signals
		events []*schemas.Event
	}{
		"no history is not new":   {0, []*schemas.Event{home(ask, 0)}},
		"nor is a missing field":  {0, []*schemas.Event{login, {Type: ask, Time: noon}}},
		"asking teaches nothing":  {NewDevice | KnownNetwork, []*schemas.Event{login, home(ask, 1, on("x", chrome)), home(ask, 2, on("x", chrome))}},
		"a neighbouring address":  {usual, []*schemas.Event{login, home(ask, 1, func(e *schemas.Event) { e.IP = e.IP.Next() })}},
		"a browser update":        {usual, []*schemas.Event{login, home(ask, 1, on("laptop", newChrome))}},
		"another kind of device":  {NewDevice | NewDeviceFamily | KnownNetwork, []*schemas.Event{login, home(ask, 1, on("x", firefox))}},
		"the producer's own word": {NewDevice, []*schemas.Event{home(ask, 0, func(e *schemas.Event) { e.DeviceKnown = new(false) })}},
		"a journey":               {KnownDevice | NewNetwork | CountryChanged, []*schemas.Event{login, home(ask, 14*time.Hour, abroad)}},
		"too fast a journey":      {KnownDevice | NewNetwork | CountryChanged | ImpossibleTravel, []*schemas.Event{login, home(ask, 2*time.Hour, abroad)}},
		"redeemed elsewhere":      {usual | NewDeviceFamily | AgentMismatch, []*schemas.Event{login, home(ask, 1), home(schemas.TokenConsumed, 2, on("laptop", firefox))}},
		"failed logins":           {FailedLogins, append(slices.Repeat([]*schemas.Event{home(schemas.LoginFailed, 0)}, 5), home(ask, 1))},
		"a young account":         {usual | YoungAccount, []*schemas.Event{home(schemas.AccountCreated, 0), home(ask, week-time.Hour)}},
		"no longer young":         {usual, []*schemas.Event{home(schemas.AccountCreated, 0), home(ask, week)}},
		"recent changes": {PrivilegeChanged | EmailChanged | MFAChanged, []*schemas.Event{
			home(schemas.AccountPrivilegeChanged, 0), home(schemas.AccountEmailChanged, 0), home(schemas.AccountMFAChanged, 0), home(ask, time.Hour),
		}},
	} {
		var p Profile
		for _, e := range c.events[:len(c.events)-1] {
			p.Learn(e)
		}
		if got := p.Signals(c.events[len(c.events)-1]); got != c.want {
			t.Errorf("%s: got %v, want %v", name, got.Names(), c.want.Names())
		}
	}
}

// Stored profiles of format 1 must read the same in every later release.
func TestStoredProfile(t *testing.T) {
	const stored = "01a999b0df090000000000a7dabb03000000000000008fb49bcc060000009372000000d28c01000000009ab38e92049ab3e6800489e5a8cd0cc0cfeeca06c0cfeeca060000c0cfeeca06000000"
	var want, got Profile
	want.Learn(home(schemas.AccountCreated, 0))
	data, _ := hex.DecodeString(stored)
	if err := got.UnmarshalBinary(data); err != nil || got != want || !got.InCohort("country:FR") || !got.InCohort("domain:example.com") {
		encoded, _ := want.AppendBinary(nil)
		t.Fatalf("read %+v (%v); today's form is %x", got, err, encoded)
	}
	if err := got.UnmarshalBinary(data[:len(data)-1]); err == nil {
		t.Error("a cut profile was read")
	}
	if data[0]++; !strings.Contains(got.UnmarshalBinary(data).Error(), "newer release") {
		t.Error("a newer format was not refused")
	}
}

func TestAScoreIsTheSumOfItsReasons(t *testing.T) {
	model, err := NewModel(map[string]float64{"bias": -3, "new_device": 2}, []Rule{
		{Name: "office", When: `in_network("203.0.113.0/24") && new_device`, Weight: 1.5},
		{Name: "trial", When: `country == "FR" && hour == 12`, Weight: 9, Shadow: true},
		{Name: "other", When: `email_domain endsWith ".org"`, Weight: 9},
	})
	if err != nil {
		t.Fatal(err)
	}
	score := model.Score(home(schemas.ResetRequested, 0), NewDevice)
	if want := []string{"shadow:trial", "new_device", "office"}; !slices.Equal(score.Names(), want) || math.Abs(score.Value-logistic(0.5)) > 1e-9 || score.Tier != schemas.TierHigh {
		t.Errorf("got %+v", score)
	}
}

func TestDefaultTiers(t *testing.T) {
	model, _ := NewModel(nil, nil)
	for signals, want := range map[Signals]schemas.Tier{
		0: schemas.TierLow, NewDevice | NewDeviceFamily | KnownNetwork: schemas.TierLow, NewDevice | NewNetwork: schemas.TierMedium,
		NewDevice | NewNetwork | BadReputation: schemas.TierHigh, NewDevice | NewNetwork | CampaignMember: schemas.TierCritical,
	} {
		if got := model.Score(&schemas.Event{}, signals).Tier; got != want {
			t.Errorf("%v is %s, want %s", signals.Names(), got, want)
		}
	}
}

func TestRulesAreCheckedWhenLoaded(t *testing.T) {
	for rule, cause := range map[Rule]string{
		{Name: "a", When: "new_devise", Weight: 1}:           "new_devise",
		{Name: "a", When: "country", Weight: 1}:              "bool",
		{Name: "a", When: `in_network("10.0.0")`, Weight: 1}: "CIDR",
		{Name: "a", When: "now().Hour() > 3", Weight: 1}:     "now",
		{Name: "a", When: "true"}:                            "weight",
		{Name: "new_device", When: "true", Weight: 1}:        "has that name",
		{Name: "Not a name", When: "true", Weight: 1}:        "lower-case",
	} {
		if _, err := NewModel(nil, []Rule{rule}); err == nil || !strings.Contains(err.Error(), cause) {
			t.Errorf("%+v: got %v, want a mention of %s", rule, err, cause)
		}
	}
}

func TestEverySignalIsAVariableOfRules(t *testing.T) {
	for i, signal := range signalTable {
		model, err := NewModel(nil, []Rule{{Name: "r", When: signal.name, Weight: 1}})
		if err != nil || len(model.matchRules(&schemas.Event{}, 1<<i)) != 1 || len(model.matchRules(&schemas.Event{}, ^Signals(1<<i))) != 0 {
			t.Errorf("%s: %v", signal.name, err)
		}
	}
}
