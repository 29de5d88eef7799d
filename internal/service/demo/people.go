package demo

import (
	"fmt"
	"math/rand/v2"
	"time"

	"github.com/resetguard/resetguard/internal/recovery/gateclient"
)

const (
	accounts = 400
	// Every fourth person is behind one mobile carrier's address, as are some of the bots.
	carrierAddress = "198.51.100.7"
	botAddresses   = 20
	botDevices     = 5
	pupils         = 24
)

var (
	agents = []string{
		"Mozilla/5.0 (Windows NT 10.0; Win64; x64) AppleWebKit/537.36 (KHTML, like Gecko) Chrome/142.0.0.0 Safari/537.36",
		"Mozilla/5.0 (iPhone; CPU iPhone OS 18_5 like Mac OS X) AppleWebKit/605.1.15 (KHTML, like Gecko) Version/18.5 Mobile/15E148 Safari/604.1",
		"Mozilla/5.0 (X11; Linux x86_64; rv:144.0) Gecko/20100101 Firefox/144.0",
	}
	domains = []string{"example.com", "example.com", "example.org", "example.net"}
)

// owner is person n asking from their own device and network.
func owner(n int) gateclient.Request {
	account := fmt.Sprintf("user-%03d", n)
	r := gateclient.Request{Account: account, Email: account + "@" + domains[n%len(domains)], Holdings: gateclient.Holdings{Factors: []string{"totp"}}}
	r.IP, r.Device, r.UserAgent = fmt.Sprintf("2001:db8:%x::1", n+1), "device-of-"+account, agents[n%len(agents)]
	if n%4 == 0 {
		r.IP = carrierAddress
	}
	return r
}

// pupil is one of a class that has never logged in. They have one address and, on like laptops, one fingerprint.
func pupil(n int) gateclient.Request {
	account := fmt.Sprintf("pupil-%02d", n)
	r := gateclient.Request{Account: account, Email: account + "@school.example"}
	r.IP, r.Device, r.UserAgent = "192.0.2.30", "school-laptop", agents[2]
	return r
}

// bot is the attacker asking for person n's reset.
func bot(n int, random *rand.Rand) gateclient.Request {
	r := owner(n)
	r.IP, r.Device = fmt.Sprintf("198.18.%d.9", random.IntN(botAddresses)), fmt.Sprint("bot-", random.IntN(botDevices))
	if r.UserAgent = agents[0]; random.IntN(botAddresses) == 0 {
		r.IP = carrierAddress
	}
	return r
}

// logins is everyone's history: one login, some minutes ago.
func logins(now time.Time) []map[string]any {
	events := make([]map[string]any, accounts)
	for n := range events {
		r := owner(n)
		events[n] = map[string]any{
			"id": "login-" + r.Account, "type": "login.succeeded", "time": now.Add(time.Duration(n-accounts) * time.Second),
			"account": r.Account, "email": r.Email, "ip": r.IP, "device": r.Device, "user_agent": r.UserAgent, "geo": map[string]string{"country": "DE"},
		}
	}
	return events
}
