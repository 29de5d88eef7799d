package ingest

import (
	"regexp"
	"strings"
)

var (
	prefixTime = regexp.MustCompile(`\d{4}[-/]\d\d[-/]\d\d[T ]\d\d:\d\d:\d\d(?:[.,]\d+)?(?:Z| UTC| ?[+-]\d\d:?\d\d)?`)
	// prefixNoise is what loggers put before the message: a level, a name in brackets or with a colon.
	prefixNoise = regexp.MustCompile(`^(?:[\s\]:|-]+|\[[^\]]*\]|#\d+|(?i:trace|debug|info|notice|warn|warning|error|fatal)\b|\S+:(?:\s|$))*`)
)

// logfmtFields reads a line of two or more key=value pairs, or returns nil. A time
// before the first pair becomes "time", and the words there "msg".
func logfmtFields(line string) pairs {
	p, found := pairs{}, 0
	for rest := line; rest != "" && found < maxPairs; {
		end := strings.IndexAny(rest, "= \t")
		if end < 0 {
			break
		} else if rest[end] != '=' || !isKey(rest[:end]) {
			rest = rest[wordEnd(rest):]
			rest = strings.TrimLeft(rest, " \t")
			continue
		}
		if found++; found == 1 && !p.readPrefix(line[:len(line)-len(rest)]) {
			return nil
		}
		var value string
		key := rest[:end]
		if rest = rest[end+1:]; strings.HasPrefix(rest, `"`) {
			value, rest = cutQuoted(rest)
		} else {
			value, rest = strings.TrimSuffix(rest[:wordEnd(rest)], ","), rest[wordEnd(rest):]
		}
		p.add(key, value)
	}
	if found < 2 {
		return nil
	}
	if p["msg"] == "" {
		p.add("msg", p[""])
	}
	delete(p, "")
	return p
}

// readPrefix keeps the words under no name, until it is known whether a pair is called msg.
func (p pairs) readPrefix(prefix string) bool {
	if len(prefix) > 512 || strings.Contains(prefix, `{"`) {
		return false
	}
	if at := prefixTime.FindStringIndex(prefix); at != nil {
		p.add("time", prefix[at[0]:at[1]])
		prefix = prefix[at[1]:]
	}
	p.add("", strings.TrimRight(prefix[len(prefixNoise.FindString(prefix)):], " \t:,"))
	return true
}

func wordEnd(s string) int {
	if end := strings.IndexAny(s, " \t"); end >= 0 {
		return end
	}
	return len(s)
}

func isKey(s string) bool {
	return s != "" && len(s) <= maxNameBytes && strings.Trim(s, "abcdefghijklmnopqrstuvwxyzABCDEFGHIJKLMNOPQRSTUVWXYZ0123456789_.@-") == ""
}
