package gate

import (
	"cmp"
	"crypto/rand"
	stdjson "encoding/json"
	"errors"
	"strings"
	"unicode/utf8"

	"github.com/cespare/xxhash/v2"
	"github.com/segmentio/encoding/json"

	"github.com/resetguard/resetguard/internal/infra/httpserver"
	"github.com/resetguard/resetguard/internal/requester/address"
	"github.com/resetguard/resetguard/schemas"
)

const (
	maxIDBytes        = 256
	maxAddressBytes   = 320
	maxOpaqueBytes    = 4096
	maxUserAgentBytes = 512
	maxFactors        = 64
	maxLinks          = 8
	maxLinkNameBytes  = 64
)

// embedded takes the Go names of embedded structs out of a field's path.
var embedded = strings.NewReplacer("presenter.", "", "visitor.", "", "holdings.", "")

// decode reads the body. Fields that it does not know are ignored.
func (c *call) decode(into any) error {
	if !utf8.Valid(c.body) {
		// Replacing the bad bytes could turn two accounts into one.
		return httpserver.BadField("body", "is not UTF-8")
	}
	if json.Unmarshal(c.body, into) == nil {
		return nil
	}
	// The standard decoder is slower, but says which field is wrong.
	if wrong, ok := errors.AsType[*stdjson.UnmarshalTypeError](stdjson.Unmarshal(c.body, into)); ok && wrong.Field != "" {
		kind, _, _ := strings.Cut(wrong.Value, " ")
		return httpserver.BadField(embedded.Replace(wrong.Field), "cannot be that %s", kind)
	}
	return httpserver.BadField("body", "is not one JSON object")
}

func atMost(field, value string, most int) error {
	if len(value) > most {
		return httpserver.BadField(field, "is longer than %d bytes", most)
	}
	return nil
}

func required(field, value string, most int) error {
	if value == "" {
		return httpserver.BadField(field, "is required")
	}
	return atMost(field, value, most)
}

// visitor is what the platform knows of the person at the keyboard.
type visitor struct {
	IP           string            `json:"ip"`
	ForwardedFor string            `json:"forwarded_for"`
	Device       string            `json:"device"`
	DeviceKnown  *bool             `json:"device_known"`
	UserAgent    string            `json:"user_agent"`
	Geo          schemas.Geo       `json:"geo"`
	Links        map[string]string `json:"links"`
}

// holdings is what the platform knows of the account.
type holdings struct {
	Factors     []string `json:"factors"`
	HighValue   bool     `json:"high_value"`
	Fingerprint string   `json:"fingerprint"`
}

func (h *holdings) validate() error {
	if len(h.Factors) > maxFactors {
		return httpserver.BadField("factors", "has more than %d entries", maxFactors)
	}
	return atMost("fingerprint", h.Fingerprint, maxOpaqueBytes)
}

// askerOf stands for the visitor's device, or without one their address.
func (g *Gate) askerOf(e *schemas.Event) uint64 {
	if e.DeviceHash != "" {
		return xxhash.Sum64String(e.DeviceHash)
	}
	client := address.Client(e.IP).Addr().As16()
	return g.issuer.Digest("asker", string(client[:]))
}

// newEvent starts an event that happens during the call.
func (c *call) newEvent(t schemas.EventType) schemas.Event {
	return schemas.Event{ID: rand.Text(), Type: t, Time: c.now}
}

// describe checks the visitor, and puts it into e with its personal parts hashed.
func (g *Gate) describe(v *visitor, e *schemas.Event) error {
	if err := cmp.Or(required("ip", v.IP, maxIDBytes), atMost("device", v.Device, maxOpaqueBytes), checkGeo(v.Geo)); err != nil {
		return err
	}
	ip, err := address.ParseIP(v.IP)
	if err != nil {
		return httpserver.BadField("ip", "is %v", err)
	}
	ip, unlisted := address.Behind(g.deps.Proxies, ip, v.ForwardedFor)
	if unlisted {
		g.proxyWarning.Log(g.deps.Log, e.Time, "from", ip)
	}
	e.IP, e.DeviceKnown, e.UserAgent = g.deps.NAT64.Origin(ip), v.DeviceKnown, v.UserAgent
	if len(e.UserAgent) > maxUserAgentBytes {
		e.UserAgent = strings.ToValidUTF8(e.UserAgent[:maxUserAgentBytes], "")
	}
	if v.Device != "" {
		e.DeviceHash = g.deps.Hasher.Device(v.Device)
	}
	e.Geo, e.Geo.Country = v.Geo, strings.ToUpper(v.Geo.Country)
	g.deps.Reference.Locate(e)
	e.Links, err = g.hashLinks(v.Links)
	return err
}

func checkGeo(geo schemas.Geo) error {
	switch {
	case geo.Country != "" && !isCountry(geo.Country):
		return httpserver.BadField("geo.country", "is not a two-letter code")
	case geo.Lat < -90 || geo.Lat > 90:
		return httpserver.BadField("geo.lat", "is not between -90 and 90")
	case geo.Lon < -180 || geo.Lon > 180:
		return httpserver.BadField("geo.lon", "is not between -180 and 180")
	}
	return nil
}

func isCountry(code string) bool {
	return len(code) == 2 && !strings.ContainsFunc(strings.ToUpper(code), func(r rune) bool { return r < 'A' || r > 'Z' })
}

// hashLinks replaces the values of links in place.
func (g *Gate) hashLinks(links map[string]string) (map[string]string, error) {
	if len(links) > maxLinks {
		return nil, httpserver.BadField("links", "has more than %d entries", maxLinks)
	}
	for name, value := range links {
		switch {
		case name == "" || len(name) > maxLinkNameBytes:
			return nil, httpserver.BadField("links", "has a name that is empty or longer than %d bytes", maxLinkNameBytes)
		case value == "":
			delete(links, name)
		default:
			links[name] = g.deps.Hasher.Link(name, value)
		}
	}
	return links, nil
}
