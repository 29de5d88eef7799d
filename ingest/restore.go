package ingest

import (
	"maps"
	"regexp"
	"slices"
	"strconv"
	"strings"

	"github.com/tidwall/gjson"
)

const (
	// maxCells bounds the columns of a table and the values of a flattened record.
	maxCells = 2048
	// maxListed is how many items of a list are restored.
	maxListed = 8
	// maxKeyBytes is more than the longest path that a shape names.
	maxKeyBytes = 128
)

// shape says how to restore a platform's record from a row, whose names may be
// dotted, in snake_case or PascalCase, and whose cells may hold JSON.
type shape struct {
	format string
	// under are the names, as [cellName] spells them, that the record may lie below.
	under []string
	// needs are the paths that tell the record from others. The first is a top-level field.
	needs []string
	// paths are all that the platform's reader looks at. A # stands for each place in a list.
	paths []string
	// aliases are the other names of a path.
	aliases map[string][]string
	// mend, if set, adjusts the values found, which are keyed by path.
	mend func(found map[string]string, from cells)
}

var shapes = []*shape{&oktaShape, &auth0Shape, &entraAuditShape, &entraSignInShape, &keycloakShape, &keycloakAdminShape}

// telling has the top-level names of which a row needs one to be worth flattening.
var telling = func() map[string]bool {
	names := map[string]bool{}
	for _, s := range shapes {
		for _, under := range s.under {
			names[under] = under != ""
			for _, name := range s.names(s.needs[0]) {
				names[under+name] = true
			}
		}
	}
	return names
}()

// cellName keeps the letters and digits of a key, in lower case, without
// the suffixes by which Log Analytics gives a column's type or zone.
func cellName(key string) string {
	if n := len(key); n > 2 && key[n-2] == '_' && strings.IndexByte("sdtgb", key[n-1]) >= 0 {
		key = key[:n-2]
	}
	return strings.Map(func(r rune) rune {
		if 'a' <= r && r <= 'z' || '0' <= r && r <= '9' || r == '#' {
			return r
		}
		return -1
	}, strings.TrimSuffix(strings.ToLower(key), " [utc]"))
}

// cells holds a record's values by their paths, each spelt as one [cellName].
type cells map[string]string

// flatten goes level by level, so that of two values with one name the outer stays.
func flatten(r gjson.Result) cells {
	type branch struct {
		path  string
		value gjson.Result
	}
	all, queue := cells{}, []branch{{"", r}}
	for i := 0; i < len(queue); i++ {
		at, place := queue[i], 0
		at.value.ForEach(func(key, value gjson.Result) bool {
			name := at.path + cellName(key.Str)
			if at.value.IsArray() {
				name, place = at.path+strconv.Itoa(place), place+1
			}
			if len(name) > maxKeyBytes {
				return true
			}
			// Kibana and Azure's CLI write something in an empty cell.
			if s := text(value); s != "" && s != "-" && s != "None" && all[name] == "" {
				all[name] = s
			}
			if i == 0 && holdsJSON(value) && !tooDeep(value.Str) && gjson.Valid(value.Str) {
				value = gjson.Parse(value.Str)
			}
			if value.Type == gjson.JSON {
				queue = append(queue, branch{name, value})
			}
			return len(all) < maxCells && len(queue) < maxCells && place < maxListed
		})
	}
	return all
}

func holdsJSON(value gjson.Result) bool {
	return value.Str != "" && (value.Str[0] == '{' || value.Str[0] == '[')
}

// one returns a value, which Elasticsearch may have put in a list and PowerShell in an object.
func (c cells) one(name string) string {
	for _, suffix := range [...]string{"", "0", "value"} {
		if s := c[name+suffix]; s != "" {
			return s
		}
	}
	return ""
}

var severalValues = regexp.MustCompile(`\r?\n|, `)

// at returns the value of a name for the given places in its lists. A store that
// extracts fields keeps a list for each field, or one cell with all its values.
func (c cells) at(name string, places []int) string {
	if s := c.one(numbered(name, places)); s != "" || len(places) == 0 {
		return s
	}
	name, place := strings.ReplaceAll(name, "#", ""), places[len(places)-1]
	if s := c[name+strconv.Itoa(place)]; s != "" || c[name] == "" {
		return s
	} else if values := severalValues.Split(c[name], maxListed+1); place < len(values) {
		return values[place]
	}
	return ""
}

func numbered(path string, places []int) string {
	for _, place := range places {
		path = strings.Replace(path, "#", strconv.Itoa(place), 1)
	}
	return path
}

func (s *shape) names(path string) []string {
	return append([]string{cellName(path)}, s.aliases[path]...)
}

func (c cells) find(under string, names []string, places ...int) string {
	for _, name := range names {
		if value := c.at(under+name, places); value != "" {
			return value
		}
	}
	return ""
}

// typeName matches what PowerShell writes in place of an object that it did not expand.
var typeName = regexp.MustCompile(`^(?:Microsoft\.(?:Graph|Open)\.|System\.(?:Collections|Object)|class \w+ \{|@\{)`)

// unexpanded reports whether a part without which no event can be read is only named.
func (c cells) unexpanded() bool {
	return slices.ContainsFunc([]string{"initiatedby", "initiatedbyuser", "targetresources", "status", "actor", "target", "client"},
		func(name string) bool { return typeName.MatchString(c.one(name)) })
}

// restore returns the record in this shape, if the cells hold one.
func (s *shape) restore(c cells) (gjson.Result, bool) {
	i := slices.IndexFunc(s.under, func(under string) bool {
		return !slices.ContainsFunc(s.needs, func(path string) bool { return c.find(under, s.names(path)) == "" })
	})
	if i < 0 {
		return gjson.Result{}, false
	}
	found := map[string]string{}
	for _, path := range s.paths {
		names, lists := s.names(path), strings.Count(path, "#")
		for n := range [...]int{1, maxListed, maxListed * maxListed}[lists] {
			places := []int{n / maxListed, n % maxListed}[2-lists:]
			if value := c.find(s.under[i], names, places...); value != "" {
				found[numbered(path, places)] = value
			}
		}
	}
	if s.mend != nil {
		s.mend(found, c)
	}
	return gjson.Parse(nest(found)), true
}

// nest writes values that are keyed by dotted paths as one object. A digit in a path is a place in a list.
func nest(values map[string]string) string {
	out, closers := []byte{'{'}, []byte{'}'}
	var previous []string
	for _, path := range slices.Sorted(maps.Keys(values)) {
		parts, shared := strings.Split(path, "."), 0
		for shared < len(previous)-1 && shared < len(parts)-1 && previous[shared] == parts[shared] {
			shared++
		}
		for ; len(closers) > shared+1; closers = closers[:len(closers)-1] {
			out = append(out, closers[len(closers)-1])
		}
		if previous != nil {
			out = append(out, ',')
		}
		for i := shared; i < len(parts); i++ {
			if len(parts[i]) > 1 || parts[i][0] > '9' {
				out = append(gjson.AppendJSONString(out, parts[i]), ':')
			}
			switch {
			case i == len(parts)-1:
				out = gjson.AppendJSONString(out, values[path])
			case len(parts[i+1]) == 1 && parts[i+1][0] <= '9':
				out, closers = append(out, '['), append(closers, ']')
			default:
				out, closers = append(out, '{'), append(closers, '}')
			}
		}
		previous = parts
	}
	slices.Reverse(closers)
	return string(append(out, closers...))
}

// isWhole reports whether an object that a format recognises is as its platform wrote it, and so needs no restoring.
func isWhole(r gjson.Result, format string) bool {
	nested, flattened := false, format == "okta" || format == "entra" // these always nest
	r.ForEach(func(key, value gjson.Result) bool {
		nested = value.IsObject()
		flattened = flattened || holdsJSON(value) || strings.Contains(key.Str, ".") || strings.HasPrefix(key.Str, "details_")
		return !nested
	})
	if nested {
		return !strings.Contains(r.Raw, "System.Collections.") && !strings.Contains(r.Raw, "@{")
	}
	return !flattened
}

// decodeRow reads a platform's record that an export has reshaped, and reports whether r is one.
func (d *Decoder) decodeRow(r gjson.Result) bool {
	worthwhile := false
	r.ForEach(func(key, _ gjson.Result) bool {
		worthwhile = telling[cellName(key.Str)]
		return !worthwhile
	})
	if !worthwhile {
		return false
	}
	all := flatten(r)
	for _, f := range d.formats[d.mappings:] {
		for _, s := range shapes {
			if s.format != f.name {
				continue
			} else if all.find("", s.names(s.needs[0])) != "" && all.unexpanded() {
				d.recognised++
				d.note(Rejected, "PowerShell wrote the names of types in place of nested fields; export with ConvertTo-Json -Depth 10")
				return true
			} else if record, ok := s.restore(all); ok && f.recognises(record) {
				d.read(f, record)
				return true
			}
		}
	}
	return false
}
