package ingest

import (
	"cmp"
	"errors"
	"fmt"
	"maps"
	"regexp"
	"slices"
	"strings"
)

// maxSuggested is how many values or requests without a guess are shown.
const maxSuggested = 30

// Suggest returns a configuration file with a mapping for what was seen, and comments on what is left
// to a person. With an error, the mapping lacks something and is commented out. Of the records' values it
// holds only the names of events, and paths with a wildcard for each part that is not a common word.
func (s *Survey) Suggest() (string, error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	switch {
	case s.records == 0:
		return "", errors.New("found no JSON, table, logfmt or access log with an event in it")
	case s.own == 0 || s.read > s.own && s.read-s.own > s.records-s.read:
		return fmt.Sprintf("# This reads already, and needs no mapping: %d records gave an event.\n", s.read), nil
	}
	w := &suggestion{Survey: s, taken: map[string]bool{}}
	for _, path := range slices.Sorted(maps.Keys(s.columns)) {
		w.left = append(w.left, s.columns[path])
	}
	w.line("mappings:\n  - name: app")
	guessed := w.writeEvents()
	timed := w.writeFields()
	head := fmt.Sprintf("# Made from %d records. Check each guess, then give this file as --config.\n", s.records)
	if s.read == s.records {
		head = fmt.Sprintf("# This reads already, and needs no mapping: all %d records looked at gave an event.\n# To read it otherwise, start from this one.\n", s.read)
	} else if s.read > 0 {
		head += fmt.Sprintf("# %d of them read already with no mapping.\n", s.read)
	}
	if guessed && timed {
		return head + w.text.String(), nil
	}
	unfinished := head + "# " + strings.ReplaceAll(strings.TrimSpace(w.text.String()), "\n", "\n# ") + "\n"
	if !guessed {
		return unfinished, errors.New("nothing looks like a reset or a login; fill in the mapping, and take out its comment marks")
	}
	return unfinished, errors.New("nothing looks like a time; fill in the mapping, and take out its comment marks")
}

// suggestion is a mapping being written.
type suggestion struct {
	*Survey
	text strings.Builder
	// left are the columns that have no place yet.
	left  []*surveyed
	taken map[string]bool
}

func (w *suggestion) line(format string, args ...any) { fmt.Fprintf(&w.text, format+"\n", args...) }

// best returns the free column with the highest score above zero, or nil.
func (w *suggestion) best(score func(*surveyed) int) (best *surveyed) {
	top := 0
	for _, c := range w.left {
		if n := score(c); n > top && !w.taken[c.path] {
			best, top = c, n
		}
	}
	return best
}

func (w *suggestion) named(field string) *surveyed {
	return w.best(func(c *surveyed) int {
		if c.field != field {
			return 0
		}
		return 1000 - c.rank
	})
}

func (w *suggestion) place(field string, c *surveyed, remark string) {
	if c != nil {
		w.taken[c.path] = true
		w.line("      %s: %q%s", field, c.path, remark)
	}
}

// shows reports whether a value of the column is surely no personal one.
func (c *surveyed) shows(value string) bool {
	return plainWords(value) || c.field == "type" && quoteType(strings.ReplaceAll(value, ":", ".")) != "(not shown)"
}

// writeEvents writes types or requests, opens fields, and reports whether it has a guess.
func (w *suggestion) writeEvents() bool {
	kind := w.best(func(c *surveyed) (score int) {
		for v, n := range c.values {
			if (c.field == "" || c.field == "type" || c.field == "message") && c.shows(v[0]) && guessType(v[0], "") != "" {
				score += n
			}
		}
		if c.field == "type" {
			score *= 4
		}
		return score
	})
	if path := w.named("path"); path != nil && w.named("status") != nil && (kind == nil || kind.field == "" && len(w.routes) > 0) {
		guessed := w.writeRequests()
		w.line("    fields:")
		for _, field := range requestFields {
			w.place(field, w.named(field), "")
		}
		return guessed
	}
	if kind = cmp.Or(kind, w.named("type")); kind == nil {
		w.line("    when: {COLUMN: \"*\"}\n    types: {VALUE: reset.requested}\n    fields:\n      type: COLUMN")
		return false
	}
	return w.writeTypes(kind)
}

func (w *suggestion) writeTypes(c *surveyed) (guessed bool) {
	path, counts := c.path, map[[2]string]int{}
	for v := range c.values {
		if plainWords(v[1]) && guessType(v[0], v[1]) != guessType(v[0], "") {
			path, w.taken[w.outcome] = c.path+" + "+w.outcome, true
		}
	}
	for v, n := range c.values {
		if path == c.path {
			v[1] = ""
		}
		counts[v] += n
	}
	w.line("    when: {%q: \"*\"}\n    types:", c.path)
	hidden, listed := c.count, 0
	for _, v := range byCount(counts, func(n int) int { return n }) {
		name, kind := strings.TrimSuffix(v[0]+" "+v[1], " "), guessType(v[0], v[1])
		switch {
		case !c.shows(v[0]) || v[1] != "" && !plainWords(v[1]) || kind == "" && listed == maxSuggested:
			continue
		case kind == "":
			w.line("      # %q: ?  # %d, skipped", name, counts[v])
			listed++
		case usualType(v[0], v[1]) == "":
			w.line("      %q: %s  # %d, a guess", name, kind, counts[v])
		default:
			w.line("      %q: %s  # %d", name, kind, counts[v])
		}
		guessed, hidden = guessed || kind != "", hidden-counts[v]
	}
	if hidden > 0 {
		w.line("      # %d records have other values, which are not shown and are skipped", hidden)
	}
	w.line("    fields:\n      type: %q", path)
	w.taken[c.path] = true
	return guessed
}

func byCount[V any](m map[[2]string]V, count func(V) int) [][2]string {
	return slices.SortedFunc(maps.Keys(m), func(a, b [2]string) int {
		return cmp.Or(count(m[b])-count(m[a]), slices.Compare(a[:], b[:]))
	})
}

func (w *suggestion) writeRequests() (guessed bool) {
	keys := byCount(w.routes, func(statuses map[string]int) (total int) {
		for _, n := range statuses {
			total += n
		}
		return total
	})
	asks, listed := slices.ContainsFunc(keys, func(k [2]string) bool { return askingPath.MatchString(strings.ToLower(k[1])) }), 0
	w.line("    requests:  # guesses; * stands for a part of the path that could be personal or secret")
	for _, key := range keys {
		var seen []string
		redirects := false
		for _, status := range slices.Sorted(maps.Keys(w.routes[key])) {
			seen, redirects = append(seen, fmt.Sprintf("%d × %s", w.routes[key][status], status)), redirects || status == "302" || status == "303"
		}
		guesses := guessRequests(key[0], key[1], redirects, asks)
		for _, guess := range guesses {
			w.line("      %q: %s  # seen %s", key[0]+" "+key[1]+" "+guess[0], guess[1], strings.Join(seen, ", "))
			guessed = true
		}
		if guesses == nil && listed < maxSuggested {
			w.line("      # %q: ?  # seen %s, skipped", key[0]+" "+key[1], strings.Join(seen, ", "))
			listed++
		}
	}
	return guessed
}

// hints match the names that may be a field's, where no column has a usual one.
var hints = map[string]*regexp.Regexp{
	"account": regexp.MustCompile(`(?i)(?:^|\.)(?:sub|subject|principal|actor|customer|member)$|(?:user|account|acct|customer|cust|member|actor|person)[ _.-]?(?:id|no|number|ref|key)$`),
	"device":  regexp.MustCompile(`(?i)(?:device|browser)[ _.-]?(?:id|key|fp|fingerprint)$`),
}

// writeFields reports whether it found the time.
func (w *suggestion) writeFields() (timed bool) {
	var missing []string
	email := cmp.Or(w.named("email"), w.guessColumn("email"))
	for _, field := range []string{"id", "time", "account", "identifier", "email", "ip", "forwarded_for", "device", "user_agent", "country", "lat", "lon", "asn"} {
		c, remark := w.named(field), ""
		if c == nil {
			c, remark = w.guessColumn(field), "  # a guess"
		}
		switch date := w.columns[w.pathOf("date")]; {
		case field == "time" && c != nil && c.looksLike("clock") && date != nil:
			w.line("      time: %q", date.path+" + "+c.path)
			w.taken[date.path], w.taken[c.path] = true, true
		case field == "id" && c != nil && c.repeats():
			w.line("      # id: %q  # its values repeat, and events with one id count once", c.path)
			w.taken[c.path] = true
		case field == "account" && c == nil && email != nil:
			w.place(accountEmail, email, "  # no column names an account, so a keyed hash of the address does")
		case field == "account" && c != nil && c.field == "user" && c.count < w.own/2:
			w.line("      # account: %q  # only %d records have it", c.path, c.count)
			w.taken[c.path] = true
		case c == nil && slices.Contains([]string{"time", "account", "ip", "device", "user_agent"}, field):
			missing = append(missing, field)
		default:
			w.place(field, c, remark)
		}
	}
	if missing != nil {
		w.line("# Not found: %s.", strings.Join(missing, ", "))
	}
	if slices.Contains(missing, "account") {
		w.line("# With no account, a wave can be found, but not whose accounts are at risk.")
	}
	for _, c := range w.left {
		if !w.taken[c.path] {
			w.line("# Not placed: %q, in %d records", c.path, c.count)
		}
	}
	return !slices.Contains(missing, "time")
}

func (w *suggestion) pathOf(name string) string {
	for _, c := range w.left {
		if fieldName(c.name) == name {
			return c.path
		}
	}
	return ""
}

func (c *surveyed) repeats() bool {
	return slices.ContainsFunc(slices.Collect(maps.Values(c.values)), func(n int) bool { return n > 1 })
}

func (c *surveyed) looksLike(field string) bool { return 5*c.looks[field] >= 4*min(c.count, maxLooked) }

// notTheClient matches the names of addresses that are the site's own.
var notTheClient = regexp.MustCompile(`(?i)^s-|server|host|upstream|dest|dst|local|target|backend`)

func (w *suggestion) guessColumn(field string) *surveyed {
	return w.best(func(c *surveyed) int {
		switch hint := hints[field]; {
		case c.field != "" && c.field != "user" || field == "ip" && notTheClient.MatchString(c.name):
		case c.looksLike(field) || hint != nil && hint.MatchString(c.name) && !c.looksLike("email"):
			return 2 * c.count
		case field == "account" && c.field == "user" && c.looks["email"] == 0:
			return c.count
		}
		return 0
	})
}
