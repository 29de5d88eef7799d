package ingest

import (
	"maps"
	"math"
	"slices"
	"strings"
	"sync"
	"unicode/utf8"

	"golang.org/x/text/language"
	"golang.org/x/text/language/display"

	"github.com/resetguard/resetguard/internal/requester/address"
	"github.com/resetguard/resetguard/internal/requester/pseudonym"
	"github.com/resetguard/resetguard/internal/requester/typed"
	"github.com/resetguard/resetguard/schemas"
)

// Attackers write these fields, so each has a bound.
const (
	maxIDBytes    = 256
	maxAgentBytes = 512
	maxNameBytes  = 64
	maxLinks      = 8
	maxReasons    = 32
	maxFactors    = 16
)

var eventTypes = func() map[string]schemas.EventType {
	types := map[string]schemas.EventType{}
	for _, t := range schemas.EventTypes() {
		types[string(t)] = t
	}
	return types
}()

// finish validates and normalises a draft, and adds it to the events. A bad
// optional field costs only that field: if it cost the event, a forged header
// would hide a request from detection.
func (d *Decoder) finish(in *draft) {
	if d.own.reading.record.Raw == "" {
		d.own.survey.addRead()
	} else if !d.settle(in) {
		return
	}
	e := schemas.Event{ID: in.ID, Type: eventTypes[in.Type], Account: in.Account, JTI: in.JTI, KeyID: in.KeyID}
	if in.Type == string(schemas.Canary) || !d.require(in, &e) {
		return
	}
	d.readPerson(in, &e)
	d.readClient(in, &e)
	d.readGeo(in, &e)
	d.readVerdict(in, &e)
	d.readInitiator(in, &e)
	for _, name := range in.unreadable {
		d.note(Trimmed, "%s has a value of the wrong kind", quoteName(name))
	}
	detach(&e.ID, &e.Account, &e.Identifier, &e.EmailDomain, &e.EmailHash, &e.DeviceHash, &e.UserAgent, &e.Geo.Country, &e.JTI, &e.KeyID)
	d.events = append(d.events, e)
}

func (d *Decoder) require(in *draft, e *schemas.Event) bool {
	before := len(d.notes)
	switch {
	case in.Type == "":
		d.note(Rejected, "type is missing")
	case e.Type == "":
		d.note(Rejected, "type %s is not an event type", quoteType(in.Type))
	case in.ID == "":
		d.note(Rejected, "id is missing")
	case in.Time == "":
		d.note(Rejected, "time is missing")
	case slices.ContainsFunc(in.unreadable, func(name string) bool { return fieldName(name) == "account" }):
		d.note(Rejected, "account is not a string")
	default:
		var err error
		if e.Time, err = d.times.Parse(in.Time); err != nil {
			d.note(Rejected, "time is %v", err)
		} else {
			_ = d.exact("id", e.ID) && d.exact("account", e.Account) && d.exact("jti", e.JTI) && d.exact("key_id", e.KeyID)
		}
	}
	return len(d.notes) == before
}

// exact checks a field that is compared exactly, and so cannot be repaired.
func (d *Decoder) exact(name, value string) bool {
	if len(value) > maxIDBytes {
		d.note(Rejected, "%s is longer than %d bytes", name, maxIDBytes)
		return false
	}
	plain := 0
	for plain < len(value) && value[plain]-' ' < utf8.RuneSelf-' ' {
		plain++
	}
	for _, r := range value[plain:] {
		if r < ' ' {
			d.note(Rejected, "%s holds a control character", name)
			return false
		} else if r == utf8.RuneError {
			d.note(Rejected, "%s is not UTF-8; save the data as UTF-8", name)
			return false
		}
	}
	return true
}

func (d *Decoder) readPerson(in *draft, e *schemas.Event) {
	if in.EmailDomain != "" {
		var err error
		if e.EmailDomain, err = address.ParseDomain(in.EmailDomain); err != nil {
			d.note(Trimmed, "email_domain is %v", err)
		}
	}
	if pseudonym.IsHash(in.EmailHash) {
		e.EmailHash = in.EmailHash
	}
	if in.Email != "" {
		email := typed.Identifier(in.Email)
		if domain := address.MailDomain(email); domain == "" {
			d.note(Trimmed, "email is not an e-mail address")
		} else {
			e.EmailDomain, e.EmailHash = domain, d.hasher.Identifier(email)
		}
	}
	if e.Identifier = in.Identifier; e.Identifier != "" && !pseudonym.IsHash(e.Identifier) {
		meant := typed.Identifier(in.Identifier)
		if e.Identifier = d.hasher.Identifier(meant); e.EmailDomain == "" {
			e.EmailDomain = address.MailDomain(meant)
		}
	}
}

func (d *Decoder) readClient(in *draft, e *schemas.Event) {
	if in.IP != "" {
		peer, err := address.ParseIP(withoutMask(in.IP))
		client, unlisted := address.Behind(d.proxies, peer, in.ForwardedFor)
		if err != nil {
			d.note(Trimmed, "ip is %v", err)
		} else if unlisted {
			d.note(Trimmed, "%v", address.ErrUnlistedProxy)
		}
		e.IP = d.nat64.Origin(client)
	}
	switch {
	case in.Device != "":
		e.DeviceHash = d.hasher.Device(in.Device)
	case len(in.DeviceHash) > maxIDBytes:
		d.note(Trimmed, "device_hash is longer than %d bytes", maxIDBytes)
	default:
		e.DeviceHash = in.DeviceHash
	}
	e.DeviceKnown, e.UserAgent = in.DeviceKnown, cut(in.UserAgent, maxAgentBytes)
	if len(in.Links) == 0 {
		return
	}
	e.Links = map[string]string{}
	for _, name := range slices.Sorted(maps.Keys(in.Links)) {
		value := in.Links[name]
		if name = strings.Clone(cut(name, maxNameBytes)); value == "" {
			continue
		} else if len(e.Links) == maxLinks {
			d.note(Trimmed, "links has more than %d entries", maxLinks)
			return
		}
		if e.Links[name] = strings.Clone(value); !pseudonym.IsHash(value) {
			e.Links[name] = d.hasher.Link(name, value)
		}
	}
}

// withoutMask drops the length with which a database writes a single address.
func withoutMask(ip string) string {
	if strings.Contains(ip, ":") {
		return strings.TrimSuffix(ip, "/128")
	}
	return strings.TrimSuffix(ip, "/32")
}

func (d *Decoder) readGeo(in *draft, e *schemas.Event) {
	e.Geo.ASN = in.Geo.ASN
	if inRange := math.Abs(in.Geo.Lat) <= 90 && math.Abs(in.Geo.Lon) <= 180; !inRange {
		d.note(Trimmed, "geo.lat or geo.lon is out of range")
	} else if in.Geo.Lat != 0 && in.Geo.Lon != 0 { // half a position would be a place on the equator
		e.Geo.Lat, e.Geo.Lon = in.Geo.Lat, in.Geo.Lon
	}
	if c := in.Geo.Country; len(c) == 2 && isUpper(c[0]) && isUpper(c[1]) {
		e.Geo.Country = c
	} else if c != "" {
		if e.Geo.Country = countryCodes()[strings.ToLower(strings.TrimSpace(c))]; e.Geo.Country == "" {
			d.note(Trimmed, "geo.country is neither a country's code nor its English name")
		}
	}
}

func (d *Decoder) readVerdict(in *draft, e *schemas.Event) {
	e.Decision = oneOf(in.Decision, schemas.DecisionAllow, schemas.DecisionStepUp, schemas.DecisionChallenge, schemas.DecisionReview, schemas.DecisionDeny)
	e.Tier = oneOf(in.Tier, schemas.TierLow, schemas.TierMedium, schemas.TierHigh, schemas.TierCritical)
	if in.RiskScore >= 0 && in.RiskScore <= 1 {
		e.RiskScore = in.RiskScore
	}
	if in.Decision != string(e.Decision) || in.Tier != string(e.Tier) || in.RiskScore != e.RiskScore {
		d.note(Trimmed, "decision, tier or risk_score has a value that the gate never sets")
	}
	e.Review = strings.Clone(cut(in.Review, maxNameBytes))
	for _, reason := range in.Reasons[:min(len(in.Reasons), maxReasons)] {
		e.Reasons = append(e.Reasons, strings.Clone(cut(reason, maxNameBytes)))
	}
	if in.Hold != nil {
		e.Hold = d.readHold(in.Hold)
	}
}

func (d *Decoder) readInitiator(in *draft, e *schemas.Event) {
	switch initiator := strings.TrimSpace(in.Initiator); {
	case initiator == "":
	case strings.EqualFold(initiator, string(schemas.InitiatorOperator)):
		e.Initiator = schemas.InitiatorOperator
	default:
		d.note(Trimmed, "initiator is not operator; leave it out when a visitor asked")
	}
}

func oneOf[T ~string](value string, allowed ...T) T {
	if i := slices.Index(allowed, T(value)); i >= 0 {
		return allowed[i]
	}
	return ""
}

// countryCodes maps lower-case English names and ISO codes to two-letter codes.
var countryCodes = sync.OnceValue(func() map[string]string {
	// Names that platforms use and CLDR does not.
	codes := map[string]string{
		"czech republic": "CZ", "hong kong": "HK", "ivory coast": "CI", "macao": "MO", "myanmar": "MM", "north macedonia": "MK",
		"palestine": "PS", "republic of korea": "KR", "russian federation": "RU", "the netherlands": "NL", "türkiye": "TR",
		"united states of america": "US", "viet nam": "VN", "eswatini": "SZ",
	}
	for pair := range 26 * 26 {
		code := string([]byte{'A' + byte(pair/26), 'A' + byte(pair%26)})
		if region, err := language.ParseRegion(code); err == nil && region.IsCountry() && region.Canonicalize() == region {
			name := strings.ToLower(display.English.Regions().Name(region))
			for _, spelling := range []string{code, region.ISO3(), name, strings.ReplaceAll(name, "&", "and")} {
				codes[strings.ToLower(spelling)] = code
			}
		}
	}
	delete(codes, "")
	return codes
})

func isUpper(c byte) bool { return 'A' <= c && c <= 'Z' }

// cut shortens s to at most n bytes of valid UTF-8.
func cut(s string, n int) string {
	if s = s[:min(len(s), n)]; utf8.ValidString(s) {
		return s
	}
	return strings.ToValidUTF8(s, "")
}

// detach copies strings that point into a record, with one allocation for all.
func detach(fields ...*string) {
	size := 0
	for _, f := range fields {
		size += len(*f)
	}
	var all strings.Builder
	all.Grow(size)
	for _, f := range fields {
		all.WriteString(*f)
		*f = all.String()[all.Len()-len(*f):]
	}
}
