package ingest

import (
	"cmp"
	"errors"
	"regexp"
	"strings"
	"sync"

	"github.com/tidwall/gjson"

	"github.com/resetguard/resetguard/internal/files/timestamp"
	"github.com/resetguard/resetguard/internal/requester/address"
)

const (
	maxSurveyed = 200_000
	// So many values of a column are judged by their look, and so many counted.
	maxLooked, maxValues = 200, 200
	maxRoutes            = 2000
)

// Survey looks at the records that decoders meet, to suggest a [Mapping]. Decoders may share one.
type Survey struct {
	// Full, if set, is called once enough has been seen.
	Full func()

	mu sync.Mutex
	// Of the records, read gave an event as they are, and own are in no platform's format.
	records, read, own int
	columns            map[string]*surveyed
	// routes counts by method and masked path, and then by status.
	routes  map[[2]string]map[string]int
	outcome string
}

// surveyed is one column.
type surveyed struct {
	name, path string
	place
	count int
	// looks counts the values that look like each field's.
	looks map[string]int
	// values counts pairs of a value and the record's outcome.
	values map[[2]string]int
}

// admit counts a record, and reports whether there was room for it.
func (s *Survey) admit(read bool) bool {
	if s.records == maxSurveyed {
		return false
	}
	if s.records++; read {
		s.read++
	}
	if s.records == maxSurveyed && s.Full != nil {
		s.Full()
	}
	return true
}

func (s *Survey) addRead() {
	if s != nil {
		s.mu.Lock()
		defer s.mu.Unlock()
		s.admit(true)
	}
}

var (
	// columnName is wider than plainName, since a mapping must name the column.
	columnName = regexp.MustCompile(`^[\pL@_](?:[\pL_. ()/-]|\d\d?[\pL_. ()-]){0,79}\d{0,2}$`)
	statusLook = regexp.MustCompile(`^[1-5]\d\d$`)
)

func (s *Survey) add(o *ownLogs, r gjson.Result, read bool) {
	if s == nil {
		return
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	if !s.admit(read) {
		return
	}
	if s.own++; s.columns == nil {
		s.columns, s.routes = map[string]*surveyed{}, map[[2]string]map[string]int{}
	}
	all := leaves(r)
	found, outcome := o.place(all), ""
	if l := found.outcome(); l.name != "" && !statusLook.MatchString(text(l.value)) && columnName.MatchString(l.name) {
		if s.outcome = cmp.Or(s.outcome, strings.Clone(l.path)); s.outcome == l.path {
			outcome = cut(text(l.value), maxNameBytes)
		}
	}
	for _, l := range all {
		c := s.columns[l.path]
		if c == nil && len(s.columns) < maxLeaves && columnName.MatchString(l.name) {
			c = &surveyed{name: strings.Clone(l.name), path: strings.Clone(l.path), place: o.placeOf(l.name), looks: map[string]int{}, values: map[[2]string]int{}}
			s.columns[c.path] = c
		}
		if c != nil {
			c.add(text(l.value), outcome)
		}
	}
	s.addRequest(found)
}

func (c *surveyed) add(value, outcome string) {
	if c.count++; c.count <= maxLooked {
		c.looks[lookOf(value)]++
	}
	if len(value) > maxNameBytes || value == "" {
		return
	}
	// Room is kept for rare values that matter.
	if key := [2]string{value, outcome}; c.values[key] > 0 || len(c.values) < maxValues ||
		len(c.values) < 2*maxValues && (c.field == "type" || c.field == "message") && ofConcern.MatchString(letters(value)) {
		c.values[[2]string{strings.Clone(value), strings.Clone(outcome)}]++
	}
}

func lookOf(value string) string {
	switch _, err := (timestamp.Parser{}).Parse(value); {
	case err == nil && (len(value) > 10 || strings.HasPrefix(value, "1")) || errors.Is(err, timestamp.ErrAmbiguous):
		return "time"
	case clockOnly.MatchString(value):
		return "clock"
	case isAddress(value):
		return "ip"
	case agentLook.MatchString(value):
		return "user_agent"
	case !strings.ContainsAny(value, " /") && address.MailDomain(value) != "":
		return "email"
	}
	return ""
}

func (s *Survey) addRequest(found placings) {
	method, path := splitRequest(found.best("path").value.Str)
	method, status := strings.ToUpper(cmp.Or(found.best("method").value.Str, method)), text(found.best("status").value)
	if method != "POST" && method != "PUT" && method != "PATCH" || !statusLook.MatchString(status) {
		return
	}
	key := [2]string{strings.Clone(method), maskPath(cut(path, maxAgentBytes))}
	if s.routes[key] == nil && len(s.routes) < maxRoutes {
		s.routes[key] = map[string]int{}
	}
	if s.routes[key] != nil {
		s.routes[key][strings.Clone(status)]++
	}
}
