package ingest

import (
	"cmp"
	"encoding/json"
	"regexp"
	"slices"
	"strconv"
	"strings"

	"github.com/tidwall/gjson"

	"github.com/resetguard/resetguard/schemas"
)

const (
	nextStep = `"resetguard map FILE" prints a mapping to start from`

	// Unused hears of a decoder's first records, and then of one in so many.
	firstSampled, thenEvery = 128, 64
	// maxRemembered bounds the names whose place is known, and the records of one instant.
	maxRemembered = 4096
)

// ownLogs is what a decoder keeps for reading an application's own logs.
type ownLogs struct {
	// auto is set when any format is read, and otherwise only names the one.
	auto    bool
	only    string
	mappers []*mapper
	unused  func(string)
	survey  *Survey

	// requests counts the lines of an access log.
	requests int

	sampled int
	places  map[string]place
	// line says what kind of line the record was made from, if any.
	line    string
	reading reading
	// repeats counts the records with no id whose time is instant.
	instant string
	repeats map[string]int
}

// reading is where the draft came from, between a format's read and finish.
type reading struct {
	record gjson.Result
	mapper *mapper
	madeID bool
	// usual is set if a usual name was read, and looseID if one gave the id.
	usual, looseID bool
}

const accessLine, logfmtLine = "an access log", "logfmt"

func newOwnLogs(o Options) *ownLogs {
	return &ownLogs{
		auto: o.Format == "" || o.Format == FormatAuto, only: o.Format, unused: o.Unused, survey: o.Survey,
		places: map[string]place{}, repeats: map[string]int{},
	}
}

// extend gives the canonical format the usual names. Others come back as they are.
func (o *ownLogs) extend(f format) format {
	if f.name == FormatCanonical {
		f.read = o.read
	}
	return f
}

func (o *ownLogs) placeOf(name string) place {
	p, known := o.places[name]
	if !known {
		if p = placeOf(name); len(o.places) == maxRemembered {
			clear(o.places)
		}
		o.places[strings.Clone(name)] = p
	}
	return p
}

// placed is a leaf with a usual name.
type placed struct {
	leaf
	place
}

// placings has the best names first.
type placings []placed

func (o *ownLogs) place(all []leaf) placings {
	found := make(placings, 0, len(all))
	for _, l := range all {
		if p := o.placeOf(l.name); p.field != "" && l.value.Type != gjson.JSON {
			found = append(found, placed{l, p})
		}
	}
	slices.SortStableFunc(found, func(a, b placed) int { return a.rank - b.rank })
	return found
}

func (found placings) best(field string) leaf {
	for _, p := range found {
		if p.field == field {
			return p.leaf
		}
	}
	return leaf{}
}

func (found placings) outcome() leaf {
	if l := found.best("outcome"); l.name != "" {
		return l
	}
	return found.best("status")
}

// eventType returns the type that one of the fields surely names, and that field.
func (found placings) eventType() (schemas.EventType, leaf) {
	outcome := text(found.outcome().value)
	// A message counts only where no field is meant for the type.
	for _, field := range [...]string{"type", "message"} {
		for _, p := range found {
			if p.field != field {
				continue
			} else if kind := usualType(strings.TrimSpace(text(p.value)), outcome); kind != "" {
				return kind, p.leaf
			}
		}
		if found.best(field).name != "" {
			break
		}
	}
	return "", found.best("type")
}

var clockOnly = regexp.MustCompile(`^\d\d?:\d\d[\d:.]*(?: ?[AaPp][Mm])?$`)

// read is [readCanonical], and then fills what is still empty from the usual names.
func (o *ownLogs) read(r gjson.Result, into *draft) (skip string) {
	readCanonical(r, into)
	o.reading = reading{record: r}
	var taken []string
	if o.auto {
		given := into.ID
		taken = o.readUsual(r, into)
		o.reading.usual, o.reading.looseID = taken != nil, into.ID != given
	}
	o.tellUnused(r, func(l leaf) bool {
		top, _, _ := strings.Cut(l.name, ".")
		return slices.Contains(taken, l.name) || isField(l.name) || isField(top) && r.Get(gjson.Escape(top)).Type == gjson.String ||
			slices.Contains(unmappable, fieldName(top)) && (top != "geo" || l.name == top)
	})
	return ""
}

// readUsual returns the names that it took.
func (o *ownLogs) readUsual(r gjson.Result, into *draft) (taken []string) {
	found := o.place(leaves(r))
	if kind, from := found.eventType(); eventTypes[into.Type] == "" && kind != "" {
		into.Type, taken = string(kind), append(taken, from.name)
		if usualType(text(from.value), "") == "" {
			taken = append(taken, found.outcome().name)
		}
	}
	for _, p := range found {
		field := p.field
		if (field == "account" || field == "user" || field == "device") && nobody(text(p.value)) {
			taken = append(taken, p.name)
			continue
		} else if field == "user" && strings.Contains(p.value.Str, "@") {
			field = "email"
		} else if account := found.best("account"); field == "user" && into.Identifier == "" && nobody(text(account.value)) && into.Account == "" {
			// A name that failed or matched no account is whatever was typed, perhaps a password, so it is hashed.
			if field = "account"; into.Type == string(schemas.LoginFailed) || account.name != "" {
				field = "identifier"
			}
		}
		if field == "time" && fieldName(p.name) == "date" && clockOnly.MatchString(into.Time) {
			into.Time, taken = text(p.value)+" "+into.Time, append(taken, p.name)
		} else if p.rank > 0 || p.field == "user" {
			if field != "type" && into.lacks(field) {
				into.set(field, p.value)
				taken = append(taken, p.name)
			}
		}
	}
	// An object such as "device" is no fault if a field inside it was read.
	into.unreadable = slices.DeleteFunc(into.unreadable, func(key string) bool {
		return fieldName(key) != "account" && slices.ContainsFunc(taken, func(name string) bool { return strings.HasPrefix(name, key+".") })
	})
	return taken
}

// lacks reports whether the event has such a field, and no value in it.
func (e *draft) lacks(field string) bool {
	switch field {
	case "lat":
		return e.Geo.Lat == 0
	case "lon":
		return e.Geo.Lon == 0
	case "asn":
		return e.Geo.ASN == 0
	case "device":
		return e.Device == "" && e.DeviceHash == ""
	case "email":
		return e.Email == "" && e.EmailHash == ""
	}
	value := e.textField(fieldName(field))
	return value != nil && *value == ""
}

func (o *ownLogs) tellUnused(r gjson.Result, read func(leaf) bool) {
	if o.sampled++; o.unused == nil || o.line == accessLine || o.sampled > firstSampled && o.sampled%thenEvery != 0 {
		return
	}
	for _, l := range leaves(r) {
		if plainName.MatchString(l.name) && !read(l) {
			o.unused(strings.Clone(l.name))
		}
	}
}

// settle completes a draft that a mapping or the usual names have filled, or says why it is no event.
func (d *Decoder) settle(in *draft) bool {
	o, from := d.own, d.own.reading
	o.reading = reading{}
	switch {
	case from.mapper != nil && in.timeless && in.Time == "":
		d.note(Rejected, "mapping %q has no path for time under fields, and a record in a file has no time of arrival", from.mapper.Name)
		return false
	case from.mapper != nil:
		o.survey.addRead()
		if in.accountEmail != "" {
			in.Account = d.hasher.Sum("account", strings.ToLower(strings.TrimSpace(in.accountEmail)))
		}
	case !o.auto:
		return true
	case eventTypes[in.Type] == "":
		o.survey.add(o, from.record, false)
		// What is meant as a canonical event is refused as one.
		return from.record.Get("id").Exists() && from.record.Get("type").Exists() || !d.explain(from.record)
	default:
		// One record cannot show whether its log never has an account, or leaves it out for an unknown address.
		unkeyed := (from.usual || in.ID == "") && in.Account == "" && in.Email != "" &&
			(in.Type == string(schemas.LoginSucceeded) || in.Type == string(schemas.ResetCompleted))
		if o.survey.add(o, from.record, in.Time != "" && !unkeyed); unkeyed {
			d.note(Trimmed, "a login or finished reset has an e-mail address and no account, so attacks can be missed; "+
				`"resetguard map FILE" prints a mapping with %s, to give as --config`, accountEmail)
		}
		if in.ID == "" {
			in.ID, from.madeID = digest(in.Type+in.Time+from.record.Raw), true
		} else if from.looseID { // it may be the code of a kind of event
			at, _ := d.times.Parse(in.Time)
			in.ID = d.hasher.Sum("id", strings.Join([]string{in.ID, in.Type, strconv.FormatInt(at.UnixMilli(), 10), in.Account, in.Identifier, in.Email, in.IP}, "\x00"))
		}
	}
	// A live record may be delivered again, so only in a file is its twin another event, and only if the time is coarse.
	if from.madeID && d.arrived.IsZero() {
		if at, _ := d.times.Parse(in.Time); at.Nanosecond() == 0 {
			in.ID = o.number(in.ID, in.Time)
		}
	}
	return true
}

// number tells apart like records of one instant. The first keeps its id.
func (o *ownLogs) number(id, instant string) string {
	if instant != o.instant || len(o.repeats) == maxRemembered {
		o.instant = strings.Clone(instant)
		clear(o.repeats)
	}
	if o.repeats[id]++; o.repeats[id] > 1 {
		return id + "-" + strconv.Itoa(o.repeats[id])
	}
	return id
}

// explain notes why a record of an application's log gives no event. It reports false if it does not look like one.
func (d *Decoder) explain(r gjson.Result) bool {
	o := d.own
	for _, m := range o.mappers {
		if m.Fields["time"] != "" && m.get(r, "time").Exists() && (m.routes != nil || o.line != accessLine) {
			d.note(Skipped, "%s: a record of another kind than the mapping's", m.Name)
			return true
		}
	}
	found := o.place(leaves(r))
	name, timed := text(found.best("type").value), found.best("time").name != ""
	switch {
	case !o.auto:
		return false
	case timed && name != "" && !ofConcern.MatchString(letters(name)):
		d.note(Skipped, "%s is no usual name of a reset or login; if it is one, %s", quoteType(name), nextStep)
	case timed && name != "":
		d.note(Rejected, "%s could mean more than one event type; %s", quoteType(name), nextStep)
	case found.best("path").name != "" && found.best("status").name != "":
		d.note(Rejected, "an access log needs a mapping that says which requests are resets and logins; %s", nextStep)
	case o.line != "" && timed && !ofConcern.MatchString(letters(r.Raw)):
		d.note(Skipped, "logfmt that names no reset or login; if it is one, %s", nextStep)
	case o.line != "":
		d.note(Rejected, "%s with no usual name for an event and its time; %s", o.line, nextStep)
	case timed && !r.Get("id").Exists():
		d.note(Rejected, "type is missing: no column or field has a usual name for it; %s", nextStep)
	default:
		return false
	}
	return true
}

// decodeOwn reads an object that no format recognises, and reports whether it has been dealt with.
func (d *Decoder) decodeOwn(r gjson.Result) bool {
	if kind, _ := d.own.place(leaves(r)).eventType(); kind != "" && d.own.auto {
		d.draft = draft{}
		d.conclude(FormatCanonical, d.own.read(r, &d.draft))
		return true
	}
	d.own.survey.add(d.own, r, false)
	return loggerOf(r) == "" && d.explain(r) // a server's other messages are many, and no fault
}

var (
	jsonStart = regexp.MustCompile(`^(?:\{|\[\s*[\[{"])`)
	// keycloakPairs matches Keycloak's events, which are key=value too, but with commas.
	keycloakPairs = regexp.MustCompile(`^[^=]*(?:\btype|operationType)="?[A-Z_]+"?,`)
)

// decodeOwnLine reads a line of an access log or of logfmt, and reports whether it was one. Unless
// last is set, it leaves to other formats a line of logfmt in which it finds no event.
func (d *Decoder) decodeOwnLine(line string, last bool) bool {
	o := d.own
	if !o.auto && o.mappers == nil || jsonStart.MatchString(line) {
		return false
	}
	fields, kind := accessFields(line), accessLine
	if fields == nil {
		if fields, kind = logfmtFields(line), logfmtLine; fields == nil || !last && (fields["realmId"] != "" || keycloakPairs.MatchString(line)) {
			return false
		}
	} else {
		o.requests++
	}
	flat, _ := json.Marshal(fields) // a map of strings always encodes
	r := gjson.ParseBytes(flat)
	o.line = kind
	defer func() { o.line = "" }()
	for _, m := range o.mappers {
		if m.recognises(r) {
			d.read(format{name: m.Name, read: m.read}, r)
			return true
		}
	}
	found := o.place(leaves(r))
	if event, _ := found.eventType(); !last && kind == logfmtLine && cmp.Or(string(event), found.best("type").name) == "" {
		return false
	}
	return d.decodeOwn(r)
}
