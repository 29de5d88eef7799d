package ingest

import (
	"strings"

	"github.com/tidwall/gjson"

	"github.com/resetguard/resetguard/schemas"
)

// draft is an event as its producer wrote it. Every format fills one in.
type draft struct {
	ID           string `json:"id"`
	Type         string `json:"type"`
	Time         string `json:"time"`
	Account      string `json:"account"`
	Identifier   string `json:"identifier"`
	Email        string `json:"email"`
	EmailDomain  string `json:"email_domain"`
	EmailHash    string `json:"email_hash"`
	IP           string `json:"ip"`
	ForwardedFor string `json:"forwarded_for"`
	Device       string `json:"device"`
	DeviceHash   string `json:"device_hash"`
	DeviceKnown  *bool  `json:"device_known"`
	UserAgent    string `json:"user_agent"`
	Geo          struct {
		Country string  `json:"country"`
		Lat     float64 `json:"lat"`
		Lon     float64 `json:"lon"`
		ASN     uint32  `json:"asn"`
	} `json:"geo"`
	Links     map[string]string `json:"links"`
	Initiator string            `json:"initiator"`
	JTI       string            `json:"jti"`
	KeyID     string            `json:"key_id"`
	Decision  string            `json:"decision"`
	RiskScore float64           `json:"risk_score"`
	Tier      string            `json:"tier"`
	Reasons   []string          `json:"reasons"`
	Review    string            `json:"review"`
	Hold      *schemas.Hold     `json:"hold"`

	// unreadable names optional fields that were given in a form that cannot be used.
	unreadable []string
	// content, with the time, tells an event from others where its record has no id.
	content string
	// timeless is set when the format has no time, so that the record's arrival must do.
	timeless bool
	// accountEmail names the account in a log that knows people by their address alone.
	accountEmail string
}

// identify sets the account, or the typed name if there is none. A login name
// need not be an e-mail address, and may be masked.
func (e *draft) identify(account, login string) {
	if login == "unknown" {
		login = ""
	}
	if account == "" || account == "unknown" {
		e.Identifier = login
		return
	}
	if e.Account = account; strings.Contains(login, "@") && !strings.Contains(login, "*") {
		e.Email = login
	}
}

// byOperator marks the doing of an administrator or a job. Only what the platform
// itself wrote may lead here, never a field that repeats a visitor's input.
func (e *draft) byOperator() { e.Initiator = string(schemas.InitiatorOperator) }

// place copies a location, given the paths of its parts.
func (e *draft) place(r gjson.Result, country, lat, lon string) {
	e.Geo.Country, e.Geo.Lat, e.Geo.Lon = first(r, country), r.Get(lat).Float(), r.Get(lon).Float()
}

// text returns a scalar as it was written, so that a long number keeps its digits.
func text(r gjson.Result) string {
	switch r.Type {
	case gjson.String:
		return r.Str
	case gjson.Number, gjson.True, gjson.False:
		return r.Raw
	}
	return ""
}

// scalar takes a value out of MongoDB's extended JSON, such as {"$date": {"$numberLong": "1"}}.
func scalar(r gjson.Result) gjson.Result {
	for range 2 {
		if !r.IsObject() || !strings.HasPrefix(strings.TrimLeft(r.Raw, "{ \t\r\n"), `"$`) {
			break
		}
		r.ForEach(func(key, value gjson.Result) bool {
			switch key.Str {
			case "$date", "$oid", "$uuid", "$numberLong", "$numberInt", "$numberDouble", "$numberDecimal":
				r = value
			}
			return false
		})
	}
	return r
}

// first returns the first of the paths that has a value. Some platforms write
// a missing one as the text "null" or "<null>".
func first(r gjson.Result, paths ...string) string {
	for _, path := range paths {
		if s := text(r.Get(path)); s != "" && s != "null" && s != "<null>" {
			return s
		}
	}
	return ""
}
