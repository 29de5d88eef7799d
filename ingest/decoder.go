package ingest

import (
	"bytes"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/tidwall/gjson"

	"github.com/resetguard/resetguard/internal/pseudonym"
	"github.com/resetguard/resetguard/internal/timestamp"
	"github.com/resetguard/resetguard/schemas"
)

const (
	// FormatAuto recognises the format of each record.
	FormatAuto = "auto"
	// FormatCanonical accepts only canonical events.
	FormatCanonical = "canonical"

	maxNesting = 64
	// maxWrapping is how many envelopes and arrays may lie around an event.
	maxWrapping = 4
)

// Options configures a [Decoder].
type Options struct {
	// Format is one of [Formats]; empty means FormatAuto.
	Format string
	// Pepper keys the hashes. Every part of a deployment needs the same one.
	Pepper []byte
	// Zone applies to times that name none; nil means UTC.
	Zone *time.Location
	// DateOrder is "dmy" or "mdy". Without it a date such as 01/02/2026 is refused.
	DateOrder string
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
	{FormatCanonical, isCanonical, readCanonical},
}

// Formats lists the values of [Options.Format].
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
	formats   []format
	canonical bool
	hasher    *pseudonym.Hasher
	times     timestamp.Parser

	draft  draft
	events []schemas.Event
	notes  []Note
}

// NewDecoder returns a decoder, or an error that names the wrong option.
func NewDecoder(o Options) (*Decoder, error) {
	if o.DateOrder != "" && o.DateOrder != timestamp.DayFirst && o.DateOrder != timestamp.MonthFirst {
		return nil, fmt.Errorf("date order %q is not dmy or mdy", o.DateOrder)
	}
	d := &Decoder{hasher: pseudonym.New(o.Pepper), times: timestamp.Parser{Zone: o.Zone, Order: o.DateOrder}}
	for _, f := range formats {
		if o.Format == "" || o.Format == FormatAuto || o.Format == f.name {
			d.formats, d.canonical = append(d.formats, f), d.canonical || f.name == FormatCanonical
		}
	}
	if len(d.formats) == 0 {
		return nil, fmt.Errorf("format %q is not one of %s", o.Format, strings.Join(Formats(), ", "))
	}
	return d, nil
}

// Decode appends the events in a record to into. A record is a JSON object, an
// array or a batch of them, or several of those in a row, with or without
// Schema Registry framing. The events do not refer to the record's memory.
func (d *Decoder) Decode(record []byte, into []schemas.Event) ([]schemas.Event, []Note) {
	d.events, d.notes = into, nil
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
	case record[0] != '{' && record[0] != '[':
		d.note(Rejected, "not JSON: it looks like %s", describe(record))
	case tooDeep(record):
		d.note(Rejected, "JSON nested deeper than the limit of %d", maxNesting)
	case d.canonical && d.decodeQuickly(record):
	default:
		d.decodeValues(string(record))
	}
}

// decodeValues reads JSON values that follow one another.
func (d *Decoder) decodeValues(text string) {
	for text != "" {
		value := gjson.Parse(text)
		if value.Type == gjson.JSON {
			value = gjson.Get(text, "..0") // only the first, where Parse takes all the text
		}
		if value.Type != gjson.JSON || !gjson.Valid(value.Raw) {
			d.note(Rejected, "not valid JSON: %s", syntaxError(text))
			return
		}
		d.decodeValue(value, 0)
		text = strings.TrimLeft(text[len(value.Raw):], " \t\r\n,")
	}
}

func (d *Decoder) decodeValue(r gjson.Result, wrapping int) {
	if inner, wrapped := unwrap(r); wrapped && wrapping < maxWrapping {
		for _, item := range inner {
			d.decodeValue(item, wrapping+1)
		}
		return
	}
	if !r.IsObject() {
		d.note(Rejected, "a JSON value that is not an object")
		return
	}
	for _, f := range d.formats {
		if !f.recognises(r) {
			continue
		}
		d.draft = draft{}
		if skip := f.read(r, &d.draft); skip != "" {
			d.note(Skipped, "%s: %s", f.name, skip)
		} else {
			d.finish(&d.draft)
		}
		return
	}
	if len(d.formats) == 1 {
		d.note(Rejected, "not in the %s format: its fields are %s", d.formats[0].name, fieldNames(r))
	} else {
		d.note(Rejected, "JSON in no known format: its fields are %s; an event needs id, type and time", fieldNames(r))
	}
}

// unwrap returns what is inside an array or a batch.
func unwrap(r gjson.Result) ([]gjson.Result, bool) {
	if r.IsArray() {
		return r.Array(), true
	}
	if batch := r.Get("data.events"); batch.IsArray() { // an Okta event hook
		return batch.Array(), true
	}
	return nil, false
}

// tooDeep reports whether brackets nest past the limit. Parsers recurse, so
// this comes first.
func tooDeep(record []byte) bool {
	if bytes.Count(record, []byte("{"))+bytes.Count(record, []byte("[")) <= maxNesting {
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
