package ingest

import (
	"cmp"
	"errors"
	"fmt"
	"maps"
	"slices"
	"strings"

	"github.com/tidwall/gjson"

	"github.com/resetguard/resetguard/schemas"
)

// Mapping describes records that have no built-in format: JSON, rows of a table, logfmt or an
// access log. A path is a column's name, or in the syntax of github.com/tidwall/gjson, such as
// identity.traits.email. Paths joined by " + " give their values joined by a space.
type Mapping struct {
	Name string `yaml:"name" json:"name"`
	// When recognises the platform's records: each path must have that value, or with "*" any value.
	When map[string]string `yaml:"when" json:"when"`
	// Types turns the platform's values of the field "type" into event types. Others are skipped.
	Types map[string]schemas.EventType `yaml:"types" json:"types"`
	// Requests stands in for Types in a log of HTTP requests, and needs no When. A key is a method, a path and
	// any statuses, such as "POST /users/*/reset 2xx 302". They are read from the fields "method", "path"
	// and "status", whose paths are those names unless Fields says otherwise.
	Requests map[string]schemas.EventType `yaml:"requests,omitempty" json:"requests,omitempty"`
	// Fields gives the path of each canonical field. Nothing else is copied.
	// "account_email" stands in for "account" where the address is all that names one, and is hashed.
	// Without "id" the record's digest serves, and without "time" its arrival.
	Fields map[string]string `yaml:"fields" json:"fields"`
}

var requestFields = []string{"method", "path", "status"}

const accountEmail = "account_email"

// mapper is a mapping at work in one decoder.
type mapper struct {
	Mapping
	logs   *ownLogs
	copied []string
	routes []route
}

func (m Mapping) format(logs *ownLogs) (format, error) {
	switch {
	case m.Name == "" || slices.Contains(Formats(), m.Name):
		return format{}, errors.New("it needs a name that no format has")
	case len(m.Requests) > 0 && len(m.Types) > 0:
		return format{}, errors.New("it has both \"types\" and \"requests\"; make two mappings of it")
	case len(m.Requests) > 0:
	case len(m.When) == 0:
		return format{}, errors.New("it needs \"when\", to tell its records from others")
	case m.Fields["type"] == "" || len(m.Types) == 0:
		return format{}, errors.New("it needs the path of the field \"type\", and \"types\"")
	}
	for _, kind := range slices.Concat(slices.Sorted(maps.Values(m.Types)), slices.Sorted(maps.Values(m.Requests))) {
		if _, known := eventTypes[string(kind)]; !known {
			return format{}, fmt.Errorf("%q is not one of the event types %v", kind, schemas.EventTypes())
		}
	}
	all, err := routes(m.Requests)
	if err != nil {
		return format{}, err
	}
	at := &mapper{Mapping: m, logs: logs, routes: all}
	for _, name := range slices.Sorted(maps.Keys(m.Fields)) {
		if isField(name) {
			at.copied = append(at.copied, name)
		} else if name != accountEmail && (all == nil || !slices.Contains(requestFields, name)) {
			return format{}, fmt.Errorf("%q is not a field of an event", name)
		}
	}
	if logs.auto || logs.only == m.Name {
		logs.mappers = append(logs.mappers, at)
	}
	return format{name: m.Name, recognises: at.recognises, read: at.read}, nil
}

func isField(name string) bool {
	plain := strings.TrimPrefix(fieldName(name), "geo")
	return strings.HasPrefix(name, "links.") || new(draft).textField(plain) != nil || slices.Contains([]string{"lat", "lon", "asn", "deviceknown"}, plain)
}

// lookUp finds a mapping's path in a record.
func lookUp(r gjson.Result, path string) gjson.Result {
	if value := column(r, path); value.Exists() || !strings.Contains(path, " + ") {
		return value
	}
	var parts []string
	for part := range strings.SplitSeq(path, " + ") {
		if s := text(column(r, part)); s != "" {
			parts = append(parts, s)
		}
	}
	if parts == nil {
		return gjson.Result{}
	}
	return textValue(strings.Join(parts, " "))
}

func column(r gjson.Result, path string) gjson.Result {
	if value := r.Get(path); value.Exists() {
		return scalar(value)
	}
	return scalar(r.Get(gjson.Escape(path)))
}

func textValue(s string) gjson.Result { return gjson.Result{Type: gjson.String, Str: s} }

func (m *mapper) get(r gjson.Result, field string) gjson.Result {
	return lookUp(r, cmp.Or(m.Fields[field], field))
}

func (m *mapper) recognises(r gjson.Result) bool {
	for path, want := range m.When {
		if value := lookUp(r, path); !value.Exists() || want != "*" && text(value) != want {
			return false
		}
	}
	if m.routes != nil {
		return m.get(r, "path").Type == gjson.String && m.get(r, "status").Exists() || len(m.When) > 0
	}
	return !m.get(r, "type").IsObject() // as in a wrapper whose key is also "event"
}

func (m *mapper) read(r gjson.Result, into *draft) (skip string) {
	m.logs.tellUnused(r, m.reads)
	for _, name := range m.copied {
		if value := m.get(r, name); m.routes == nil || value.Str != "-" {
			into.set(name, value)
		}
	}
	if nobody(into.Account) && m.logs.placeOf(m.Fields["account"]).rank > 0 {
		into.Account = ""
	}
	if nobody(into.Device) && m.logs.placeOf(m.Fields["device"]).rank > 0 {
		into.Device = ""
	}
	kind := m.Types[into.Type]
	if m.routes != nil {
		if kind = m.request(r); kind == "" {
			return "a request that is not among the mapping's"
		}
		into.Type = string(kind)
	} else if kind == "" {
		return quoteType(into.Type) + " is not among the mapping's types"
	}
	// A platform's own id may be shared by the steps of one flow.
	id := digest(m.Name + into.Type + cmp.Or(into.ID, r.Raw))
	m.logs.reading = reading{mapper: m, record: r, madeID: into.ID == ""}
	into.Type, into.ID, into.timeless = string(kind), id, m.Fields["time"] == ""
	if path := m.Fields[accountEmail]; path != "" && into.Account == "" {
		if email := text(lookUp(r, path)); !nobody(email) {
			into.accountEmail, into.Email = email, cmp.Or(into.Email, email)
		}
	}
	if into.Account != "" || into.accountEmail != "" {
		into.Identifier = ""
	} else if into.Identifier == "" {
		into.Identifier, into.Email = into.Email, ""
	}
	return ""
}

func (m *mapper) request(r gjson.Result) schemas.EventType {
	method, path := splitRequest(m.get(r, "path").Str)
	method, status := cmp.Or(text(m.get(r, "method")), method), text(m.get(r, "status"))
	for _, route := range m.routes {
		if route.matches(method, path, status) {
			return route.kind
		}
	}
	return ""
}

// reads reports whether one of the mapping's paths leads to the leaf, or into it.
func (m *mapper) reads(l leaf) bool {
	for _, paths := range slices.Concat(slices.Collect(maps.Values(m.Fields)), slices.Collect(maps.Keys(m.When))) {
		for path := range strings.SplitSeq(strings.ReplaceAll(paths, `\`, ""), " + ") {
			if strings.HasPrefix(path+".", l.name+".") {
				return true
			}
		}
	}
	return m.routes != nil && slices.Contains(requestFields, l.name)
}
