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

// Mapping describes the JSON of a platform that has no built-in format. Paths
// are in the syntax of github.com/tidwall/gjson, such as identity.traits.email.
type Mapping struct {
	Name string `yaml:"name" json:"name"`
	// When recognises the platform's records: each path must have that value, or with "*" any value.
	When map[string]string `yaml:"when" json:"when"`
	// Types turns the platform's values of the field "type" into event types. Others are skipped.
	Types map[string]schemas.EventType `yaml:"types" json:"types"`
	// Fields gives the path of each canonical field. Nothing else is copied.
	// Without "id" the record's digest serves, and without "time" its arrival.
	Fields map[string]string `yaml:"fields" json:"fields"`
}

func (m Mapping) format() (format, error) {
	switch {
	case m.Name == "" || slices.Contains(Formats(), m.Name):
		return format{}, errors.New("it needs a name that no format has")
	case len(m.When) == 0:
		return format{}, errors.New("it needs \"when\", to tell its records from others")
	case m.Fields["type"] == "" || len(m.Types) == 0:
		return format{}, errors.New("it needs the path of the field \"type\", and \"types\"")
	}
	for _, theirs := range slices.Sorted(maps.Keys(m.Types)) {
		if _, known := eventTypes[string(m.Types[theirs])]; !known {
			return format{}, fmt.Errorf("%q is not one of the event types %v", m.Types[theirs], schemas.EventTypes())
		}
	}
	for _, name := range slices.Sorted(maps.Keys(m.Fields)) {
		if !isField(name) {
			return format{}, fmt.Errorf("%q is not a field of an event", name)
		}
	}
	return format{m.Name, m.recognises, m.read}, nil
}

func isField(name string) bool {
	plain := strings.TrimPrefix(fieldName(name), "geo")
	return strings.HasPrefix(name, "links.") || new(draft).textField(plain) != nil || slices.Contains([]string{"lat", "lon", "asn", "deviceknown"}, plain)
}

func (m Mapping) recognises(r gjson.Result) bool {
	for path, want := range m.When {
		if value := r.Get(path); !value.Exists() || want != "*" && text(value) != want {
			return false
		}
	}
	return true
}

func (m Mapping) read(r gjson.Result, into *draft) (skip string) {
	for _, name := range slices.Sorted(maps.Keys(m.Fields)) {
		into.set(name, r.Get(m.Fields[name]))
	}
	kind := m.Types[into.Type]
	if kind == "" {
		return quoteName(into.Type) + " is not among the mapping's types"
	}
	// A platform's own id may be shared by the steps of one flow.
	into.Type, into.ID, into.timeless = string(kind), digest(m.Name+into.Type+cmp.Or(into.ID, r.Raw)), m.Fields["time"] == ""
	if into.Account != "" {
		into.Identifier = ""
	} else if into.Identifier == "" {
		into.Identifier, into.Email = into.Email, ""
	}
	return ""
}
