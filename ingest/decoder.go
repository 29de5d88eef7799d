package ingest

import (
	"bytes"
	"crypto/sha256"
	"encoding/hex"
	"fmt"
	"net/netip"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/tidwall/gjson"

	"github.com/resetguard/resetguard/internal/files/timestamp"
	"github.com/resetguard/resetguard/internal/requester/address"
	"github.com/resetguard/resetguard/internal/requester/pseudonym"
	"github.com/resetguard/resetguard/schemas"
)

const (
	// FormatAuto recognises the format of each record.
	FormatAuto = "auto"
	// FormatCanonical accepts only canonical events.
	FormatCanonical = "canonical"

	maxNesting = 64
)

// Options configures a [Decoder].
type Options struct {
	// Format is one of [Formats] or the name of a mapping; empty means FormatAuto.
	Format string
	// Pepper keys the hashes. Every part of a deployment needs the same one.
	Pepper []byte
	// Zone applies to times that name none; nil means UTC.
	Zone *time.Location
	// DateOrder is "dmy" or "mdy". Without it a date such as 01/02/2026 is refused.
	DateOrder string
	// Mappings are further formats.
	Mappings []Mapping
	// Proxies are the networks from which an event's forwarded_for is believed.
	Proxies []netip.Prefix
	// NAT64 are a site's own translation prefixes, whose addresses are read as the IPv4 address within.
	NAT64 []netip.Prefix
	// Unused, if set, hears the names of columns and fields that were given and not read, perhaps
	// more than once. It is told of a sample of the records, and of none in a platform's own format.
	Unused func(field string)
	// Survey, if set, is shown the records.
	Survey *Survey
}

// NoteKind says what became of a record that did not simply yield an event.
type NoteKind int

// The kinds of note.
const (
	// Skipped records are well formed, but of no concern to resetguard.
	Skipped NoteKind = iota
	// Trimmed events were kept without an optional field that could not be read.
	Trimmed
	// Rejected records could not be read.
	Rejected
)

// Note explains a record. Its reason names fields and event types, never values.
type Note struct {
	Kind   NoteKind
	Reason string
}

// format is one platform's way of writing events.
type format struct {
	name string
	// recognises reports whether a JSON object is in this format.
	recognises func(gjson.Result) bool
	// read copies the allowed fields, or says why the event is skipped.
	read func(r gjson.Result, into *draft) (skip string)
}

var formats = []format{
	{"okta", isOkta, readOkta},
	{"auth0", isAuth0, readAuth0},
	{"entra", isEntra, readEntra},
	{"keycloak", isKeycloak, readKeycloak},
	{FormatCanonical, isCanonical, readCanonical},
}

// Formats lists the built-in values of [Options.Format].
func Formats() []string {
	names := []string{FormatAuto}
	for _, f := range formats {
		names = append(names, f.name)
	}
	slices.Sort(names[1:])
	return names
}

// Decoder reads records. It is not safe for concurrent use.
type Decoder struct {
	// formats starts with so many mappings.
	formats             []format
	mappings            int
	canonical, logLines bool
	hasher              *pseudonym.Hasher
	times               timestamp.Parser
	proxies             []netip.Prefix
	nat64               address.NAT64
	own                 *ownLogs

	arrived time.Time
	// lastPassword is the id of the last new password that Keycloak reported.
	lastPassword string

	// layers are the wrappers around what is being read, the outermost first.
	layers []layer
	// allowance is what may still be taken out of the record, and exceeded names a limit that it has passed.
	allowance int
	exceeded  string
	// recognised counts the records that were plainly in some format.
	recognised int

	draft  draft
	events []schemas.Event
	notes  []Note
}

// NewDecoder returns a decoder, or an error that names the wrong option.
func NewDecoder(o Options) (*Decoder, error) {
	if o.DateOrder != "" && o.DateOrder != timestamp.DayFirst && o.DateOrder != timestamp.MonthFirst {
		return nil, fmt.Errorf("date order %q is not dmy or mdy", o.DateOrder)
	}
	d := &Decoder{hasher: pseudonym.New(o.Pepper), times: timestamp.Parser{Zone: o.Zone, Order: o.DateOrder}, proxies: o.Proxies, nat64: o.NAT64}
	if err := d.nat64.Check(); err != nil {
		return nil, fmt.Errorf("NAT64: %w", err)
	}
	d.own = newOwnLogs(o)
	names, auto := Formats(), o.Format == "" || o.Format == FormatAuto
	for _, m := range o.Mappings {
		f, err := m.format(d.own)
		if err != nil {
			return nil, fmt.Errorf("mapping %q: %w", m.Name, err)
		}
		if names = append(names, m.Name); auto || o.Format == m.Name {
			d.formats, d.mappings = append(d.formats, f), d.mappings+1
		}
	}
	for _, f := range formats {
		if auto || o.Format == f.name {
			d.formats = append(d.formats, d.own.extend(f))
		}
	}
	d.canonical, d.logLines = auto || o.Format == FormatCanonical, auto || o.Format == "keycloak"
	if len(d.formats) == 0 {
		return nil, fmt.Errorf("format %q is not one of %s", o.Format, strings.Join(names, ", "))
	}
	return d, nil
}

// Decode appends the events in a record to into. A record is a line of text, or JSON
// values in a row, with or without Schema Registry framing. Events may lie in arrays, batches,
// CloudEvents and the wrappers of log stores. They do not refer to the record's memory.
func (d *Decoder) Decode(record []byte, into []schemas.Event) ([]schemas.Event, []Note) {
	return d.DecodeAt(record, time.Time{}, into)
}

// DecodeAt is [Decoder.Decode] for a record whose time of arrival is known.
// That serves as the event's time for a mapping that has none.
func (d *Decoder) DecodeAt(record []byte, arrived time.Time, into []schemas.Event) ([]schemas.Event, []Note) {
	d.events, d.notes, d.arrived = into, nil, arrived
	d.decodeRecord(record)
	events := d.events
	d.events, d.draft = nil, draft{}
	return events, d.notes
}

func (d *Decoder) note(kind NoteKind, format string, args ...any) {
	d.notes = append(d.notes, Note{kind, fmt.Sprintf(format, args...)})
}

func (d *Decoder) decodeRecord(record []byte) {
	if len(record) > schemas.MaxRecordBytes {
		d.note(Rejected, "the record is larger than the limit of 1 MiB")
		return
	}
	// Schema Registry puts a zero byte and a four-byte schema id before the JSON.
	if len(record) > 5 && record[0] == 0 && (record[5] == '{' || record[5] == '[') {
		record = record[5:]
	}
	record = bytes.TrimSpace(bytes.TrimPrefix(record, []byte("\ufeff")))
	switch {
	case len(record) == 0:
		d.note(Rejected, "the record is empty")
	case d.canonical && record[0] == '{' && !tooDeep(record) && d.decodeQuickly(record):
	default:
		d.unwrap(string(record))
	}
}

// decodeText reads a record, or what a wrapper held as text.
func (d *Decoder) decodeText(text string) {
	text = strings.TrimSpace(strings.TrimPrefix(text, "\ufeff"))
	if !strings.HasPrefix(text, "{") && strings.Contains(text, "\x1b") {
		text = strings.TrimSpace(colour.ReplaceAllString(text, ""))
	}
	switch {
	case text == "":
		d.note(Skipped, "an empty line")
	case !isJSON(text):
		if !d.openLine(text) {
			d.decodeBareLine(text)
		}
	case tooDeep(text):
		d.note(Rejected, "JSON nested deeper than the limit of %d", maxNesting)
	default:
		d.decodeValues(text)
	}
}

// jsonList tells an array from a line that starts with a time or a level in brackets.
var jsonList = regexp.MustCompile(`^\[\s*(?:[\[\]{"]|[\d.]+\s*(?:,|\]$)|(?:null|true|false)\b|$)`)

func isJSON(text string) bool {
	return strings.HasPrefix(text, "{") || jsonList.MatchString(text)
}

// decodeBareLine reads text that is neither JSON nor wrapped.
func (d *Decoder) decodeBareLine(line string) {
	switch {
	case d.decodeOwnLine(line, false):
	case d.logLines && (d.decodeLogLine(line) || d.passOverLogLine(line)):
	case d.decodeOwnLine(line, true):
	default:
		d.note(Rejected, "not JSON: it looks like %s", describe([]byte(line)))
	}
}

// decodeValues reads JSON values that follow one another.
func (d *Decoder) decodeValues(text string) {
	if gjson.Valid(text) {
		d.decodeValue(gjson.Parse(text))
		return
	}
	var l layer
	for text != "" {
		value := gjson.Parse(text)
		if value.Type == gjson.JSON {
			value = gjson.Get(text, "..0") // only the first, where Parse takes all the text
		}
		if value.Type != gjson.JSON || !gjson.Valid(value.Raw) {
			d.note(Rejected, "not valid JSON: %s", syntaxError(text))
			break
		} else if !d.take(&l, value) {
			break
		}
		text = strings.TrimLeft(text[len(value.Raw):], " \t\r\n,")
	}
	d.openLayer(l)
}

// decodeValue reads a JSON value, or opens it as a layer. An object in a known format is
// not opened, so what a visitor typed into one of its fields is never taken for an event.
func (d *Decoder) decodeValue(r gjson.Result) {
	if r.IsArray() {
		d.openArray(r)
		return
	} else if !r.IsObject() {
		d.note(Rejected, "a JSON value that is not an object")
		return
	}
	fields := contents(r)
	extracted := len(fields) > 0 && wrappers[fields[0].place].is&original != 0
	switch {
	// A mapping may be written for the CloudEvent itself.
	case (!extracted || r.Get("specversion").Exists()) && d.decodeMapped(r):
	case !extracted && (d.decodeKnown(r) || d.openTable(r) || len(fields) == 0 && d.decodeRow(r)):
	case isFiller(r):
		d.note(Skipped, "a log store's own line, which holds no record")
	case len(fields) > 0:
		d.openObject(r, fields)
	default:
		d.decodeOtherObject(r)
	}
}

// decodeMapped goes before the built-in formats, since a mapping's records may look like anything.
func (d *Decoder) decodeMapped(r gjson.Result) bool {
	i := slices.IndexFunc(d.formats[:d.mappings], func(f format) bool { return f.recognises(r) })
	if i >= 0 {
		d.read(d.formats[i], r)
	}
	return i >= 0
}

// decodeKnown reads an object that is plainly in a built-in format, and reports whether it was.
func (d *Decoder) decodeKnown(r gjson.Result) bool {
	i := slices.IndexFunc(d.formats[d.mappings:], func(f format) bool {
		if f.name == FormatCanonical {
			return hasEventType(r) || eventTypes[first(d.cloudEvent(), "type")] != ""
		}
		return f.recognises(r)
	})
	if i < 0 {
		return false
	}
	if f := d.formats[d.mappings+i]; f.name == FormatCanonical || isWhole(r, f.name) || !d.decodeRow(r) {
		d.read(f, r)
	}
	return true
}

func hasEventType(r gjson.Result) (has bool) {
	r.ForEach(func(key, value gjson.Result) bool {
		has = eventTypes[strings.ToLower(strings.TrimSpace(value.Str))] != "" && fieldName(key.Str) == "type"
		return !has
	})
	return has
}

// decodeOtherObject is where an object in no platform's format ends up.
func (d *Decoder) decodeOtherObject(r gjson.Result) {
	switch {
	case d.canonical && isCanonical(r):
		d.draft = draft{}
		d.conclude(FormatCanonical, d.own.read(r, &d.draft)) // says what it lacks
	case d.decodeOwn(r):
	case d.logLines && loggerOf(r) != "":
		d.note(Skipped, "keycloak: %s, or another application's log", notAnEvent)
	case len(d.formats) == 1:
		d.note(Rejected, "not in the %s format: its fields are %s", d.formats[0].name, fieldNames(r))
	default:
		d.note(Rejected, "JSON in no known format: its fields are %s; an event needs id, type and time", fieldNames(r))
	}
}

func (d *Decoder) read(f format, r gjson.Result) {
	d.recognised++
	d.draft = draft{}
	skip := f.read(r, &d.draft)
	d.draft.inherit(d.cloudEvent())
	d.conclude(f.name, skip)
}

// conclude turns the draft that a format has read into an event, unless it is to be skipped.
func (d *Decoder) conclude(format, skip string) {
	if e := &d.draft; skip == "" {
		untimed := e.Time == ""
		d.settleTime(e)
		// An id made from a record with no time would be that of every record like it.
		if untimed && e.Time != "" && e.ID != "" && !slices.Contains(Formats(), format) {
			e.ID, e.content = "", e.ID
		}
		d.settleID(e)
	}
	if e := &d.draft; skip == "" && format == "keycloak" && e.Type == string(schemas.ResetCompleted) {
		if e.ID == d.lastPassword {
			skip = "the second of two events for one new password"
		}
		d.lastPassword = strings.Clone(e.ID)
	}
	if skip != "" {
		d.note(Skipped, "%s: %s", format, skip)
		return
	}
	if d.draft.timeless && d.draft.Time == "" && !d.arrived.IsZero() {
		d.draft.Time = d.arrived.Format(time.RFC3339Nano)
	}
	d.finish(&d.draft)
}

// settleID gives an event that has no id one that is the same in every form of export.
func (d *Decoder) settleID(e *draft) {
	if e.ID == "" && e.content != "" {
		at, _ := d.times.Parse(e.Time) // finish reports a bad one
		e.ID = digest(strconv.FormatInt(at.UnixMilli(), 10) + e.content)
	}
}

// digest makes an id for a record that has none.
func digest(record string) string {
	sum := sha256.Sum256([]byte(record))
	return hex.EncodeToString(sum[:16])
}

// tooDeep reports whether brackets nest past the limit. Parsers recurse, so
// this comes first.
func tooDeep[T string | []byte](record T) bool {
	var opening int
	switch record := any(record).(type) {
	case string:
		opening = strings.Count(record, "{") + strings.Count(record, "[")
	case []byte:
		opening = bytes.Count(record, []byte("{")) + bytes.Count(record, []byte("["))
	}
	if opening <= maxNesting {
		return false
	}
	depth, quoted := 0, false
	for i := 0; i < len(record) && depth <= maxNesting; i++ {
		switch c := record[i]; {
		case quoted && c == '\\':
			i++
		case c == '"':
			quoted = !quoted
		case quoted:
		case c == '{' || c == '[':
			depth++
		case c == '}' || c == ']':
			depth = max(depth-1, 0)
		}
	}
	return depth > maxNesting
}
