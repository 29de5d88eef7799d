package scoring

import "fmt"

// Signals is a set of facts about one event.
type Signals uint32

// The signals. Their bits are stored, so new ones are appended.
const (
	NewDevice Signals = 1 << iota
	NewDeviceFamily
	NewNetwork
	CountryChanged
	ImpossibleTravel
	AgentMismatch
	DisposableDomain
	UnseenDomain
	BadReputation
	FailedLogins
	YoungAccount
	PrivilegeChanged
	EmailChanged
	MFAChanged
	CampaignMember
	KnownDevice
	KnownNetwork
)

// signalTable gives each signal's name and default weight, in bit order.
// With the default bias, one everyday novelty stays in the low tier, a new
// device on a new network is medium, and high takes a third sign of trouble.
var signalTable = [...]struct {
	name   string
	weight float64
}{
	{"new_device", 1.6},
	{"new_device_family", 0.5},
	{"new_network", 0.8},
	{"country_changed", 1.3},
	{"impossible_travel", 2.0},
	{"user_agent_mismatch", 0.7},
	{"disposable_domain", 1.8},
	{"unseen_domain", 0.4},
	{"bad_reputation", 2.6},
	{"failed_logins", 0.6},
	{"young_account", 0.7},
	{"privilege_changed", 1.3},
	{"email_changed", 2.4},
	{"mfa_changed", 1.6},
	{"campaign_member", 4.5},
	{"known_device", -1.5},
	{"known_network", -0.7},
}

// Names lists the signals in the set.
func (s Signals) Names() []string {
	var names []string
	for i, signal := range signalTable {
		if s&(1<<i) != 0 {
			names = append(names, signal.name)
		}
	}
	return names
}

// ParseSignal returns the signal of that name.
func ParseSignal(name string) (Signals, error) {
	for i, signal := range signalTable {
		if signal.name == name {
			return 1 << i, nil
		}
	}
	return 0, fmt.Errorf("%q is not a signal; the signals are %v", name, (^Signals(0)).Names())
}

// Recall is whether an account has used something before.
type Recall uint8

// A thing is New only to an account that has history without it.
const (
	Unknown Recall = iota
	Known
	New
)

// Familiarity is how well an account knows the context of a request.
type Familiarity struct {
	Device, Network, Agent Recall
}
