package ingest

import (
	"reflect"
	"slices"
	"strconv"
	"strings"

	"github.com/segmentio/encoding/json"
	"github.com/tidwall/gjson"
)

// decodeQuickly reads a canonical event whose fields have exactly the schema's
// names and types, which is nearly all traffic. It reports false for anything else.
func (d *Decoder) decodeQuickly(record []byte) bool {
	const exactly = json.DontCopyString | json.DontMatchCaseInsensitiveStructFields
	parse := func(flags json.ParseFlags) bool {
		d.draft = draft{}
		rest, err := json.Parse(record, &d.draft, flags)
		return err == nil && len(rest) == 0 && eventTypes[d.draft.Type] != "" && d.draft.ID != "" && d.draft.Time != ""
	}
	if !parse(exactly|json.DisallowUnknownFields) && (d.mappings > 0 || !d.own.addsOnlyIdleFields(record) || !parse(exactly)) {
		return false
	}
	d.finish(&d.draft)
	return true
}

// unmappable are the fields that the lenient reader takes and [isField] does not name, as [fieldName] spells them.
var unmappable = []string{"geo", "links", "reasons", "hold", "riskscore"}

var schemaNames = func() map[string]bool {
	names := map[string]bool{}
	for field := range reflect.TypeFor[draft]().Fields() {
		names[field.Tag.Get("json")] = field.IsExported()
	}
	return names
}()

// addsOnlyIdleFields reports whether a record has a canonical type, and beside the schema's
// fields only plain values that no reader would look at, such as a tenant's name.
func (o *ownLogs) addsOnlyIdleFields(record []byte) bool {
	var added []string
	typed, idle := false, true
	gjson.ParseBytes(record).ForEach(func(key, value gjson.Result) bool {
		switch name := key.Str; {
		case name == "type":
			typed = eventTypes[value.Str] != ""
			idle = typed
		case name == "geo" && value.IsObject():
			value.ForEach(func(key, _ gjson.Result) bool {
				idle = slices.Contains([]string{"country", "lat", "lon", "asn"}, key.Str)
				return idle
			})
		case !schemaNames[name] && value.Type != gjson.Null:
			added, idle = append(added, name), value.Type != gjson.JSON && o.placeOf(name).field == "" && !isField(name) &&
				!slices.Contains(unmappable, fieldName(name)) &&
				wrappersByKey[strings.ToLower(name)] == nil && !telling[cellName(name)]
		}
		return idle
	})
	if !typed || !idle || added == nil {
		return false
	}
	for _, name := range added {
		if o.unused != nil && o.sampled < firstSampled && plainName.MatchString(name) {
			o.unused(strings.Clone(name))
		}
	}
	o.sampled++
	return true
}

func isCanonical(r gjson.Result) (is bool) {
	r.ForEach(func(key, _ gjson.Result) bool {
		name := fieldName(key.Str)
		is = name == "type" || name == "id" || name == "time"
		return !is
	})
	return is
}

// fieldName lets "Email Domain", "emailDomain" and "email_domain" name one field.
func fieldName(key string) string {
	return strings.Map(func(r rune) rune {
		if strings.ContainsRune(" _-./\u00a0", r) {
			return -1
		}
		return r
	}, strings.ToLower(key))
}

// readCanonical is the lenient reader: it takes numbers for strings and strings
// for numbers, and geo and links flattened as a table has them.
func readCanonical(r gjson.Result, into *draft) string {
	r.ForEach(into.setEach)
	into.Type = strings.ToLower(strings.TrimSpace(into.Type))
	return ""
}

func (e *draft) setEach(key, value gjson.Result) bool {
	e.set(key.Str, value)
	return true
}

// set stores a value under any spelling of a field's name. Other names are ignored.
func (e *draft) set(key string, value gjson.Result) {
	name, value := fieldName(key), scalar(value)
	if name != "geo" && name != "geoinitiator" {
		name = strings.TrimPrefix(name, "geo")
	}
	if value.Type == gjson.String && (name == "geo" || name == "links" || name == "reasons") && !tooDeep([]byte(value.Str)) && gjson.Valid(value.Str) {
		value = gjson.Parse(value.Str)
	}
	field := e.textField(name)
	switch link, flatLink := strings.CutPrefix(strings.ToLower(key), "links."); {
	case value.Type == gjson.Null || value.Type == gjson.String && value.Str == "":
	case field != nil && value.Type != gjson.JSON:
		*field = text(value)
	case name == "geo" && value.IsObject():
		for _, part := range [...]string{"country", "lat", "lon", "asn"} {
			e.set(part, value.Get(part))
		}
	case flatLink:
		e.link(link, text(value))
	case field != nil || !e.readTyped(name, value):
		e.unreadable = append(e.unreadable, key)
	}
}

// textField returns the string field of that name, or nil.
func (e *draft) textField(name string) *string {
	for _, field := range [...]struct {
		name  string
		value *string
	}{
		{"id", &e.ID}, {"type", &e.Type}, {"time", &e.Time}, {"account", &e.Account}, {"identifier", &e.Identifier},
		{"email", &e.Email}, {"emaildomain", &e.EmailDomain}, {"emailhash", &e.EmailHash}, {"ip", &e.IP},
		{"device", &e.Device}, {"devicehash", &e.DeviceHash}, {"useragent", &e.UserAgent}, {"country", &e.Geo.Country},
		{"jti", &e.JTI}, {"keyid", &e.KeyID}, {"decision", &e.Decision}, {"tier", &e.Tier}, {"review", &e.Review},
		{"initiator", &e.Initiator}, {"forwardedfor", &e.ForwardedFor},
	} {
		if field.name == name {
			return field.value
		}
	}
	return nil
}

// readTyped reads a field that is not a string. It reports false if the field
// is one of ours and its value cannot be used.
func (e *draft) readTyped(name string, value gjson.Result) bool {
	s := strings.ToLower(strings.TrimSpace(text(value)))
	var err error
	switch name {
	case "lat":
		e.Geo.Lat, err = decimal(s)
	case "lon":
		e.Geo.Lon, err = decimal(s)
	case "riskscore":
		e.RiskScore, err = decimal(s)
	case "asn":
		var asn uint64
		asn, err = strconv.ParseUint(strings.TrimSuffix(strings.TrimPrefix(s, "as"), ".0"), 10, 32)
		e.Geo.ASN = uint32(asn)
	case "deviceknown":
		var known bool
		if known, err = strconv.ParseBool(strings.NewReplacer("yes", "1", "no", "0").Replace(s)); err == nil {
			e.DeviceKnown = &known
		}
	case "links":
		if value.IsObject() {
			value.ForEach(func(name, link gjson.Result) bool { e.link(name.Str, text(link)); return true })
		}
		return value.IsObject()
	case "reasons":
		for _, reason := range value.Array() {
			e.Reasons = append(e.Reasons, text(reason))
		}
	case "hold":
		return e.setHold(value)
	case "geo":
		return false
	}
	return err == nil
}

func (e *draft) link(name, value string) {
	if value != "" {
		if e.Links == nil {
			e.Links = map[string]string{}
		}
		e.Links[name] = value
	}
}

// decimal reads a number that is never large enough for a thousands separator.
func decimal(s string) (float64, error) {
	n, err := strconv.ParseFloat(strings.NewReplacer(",", ".", "\u2212", "-").Replace(s), 64)
	if err != nil {
		return 0, err
	}
	return n, nil
}
