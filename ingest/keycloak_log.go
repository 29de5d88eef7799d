package ingest

import (
	"regexp"
	"strings"
)

const (
	keycloakLogger = "org.keycloak.events"
	linePrefix     = "line-"
)

var (
	colour = regexp.MustCompile("\x1b\\[[0-9;]*m")
	// logLine matches any line of a Keycloak server log, those of its stack traces, and the start script's.
	logLine = regexp.MustCompile(`^(?:.{0,120}\b(?:TRACE|DEBUG|INFO|WARN|ERROR|FATAL) +\[[\w.$]+\]|at [\w.$/<>]+\(|Caused by: |JAVA_\w+ |\.\.\. \d+ more)`)
	logTime = regexp.MustCompile(`\d{4}-\d\d-\d\d[T ]\d\d:\d\d:\d\d(?:[.,]\d+)?(?:Z|[+-]\d\d:?\d\d)?`)
	// eventStart finds the first pair. The logger must be the line's own, not text inside another message.
	eventStart = regexp.MustCompile(`^(?:[^\[]*(?:\[[^o\]][^\]]*\][^\[]*)?\[)?` + regexp.QuoteMeta(keycloakLogger) + `\] (?:\([^)]*\) )?((?:type|operationType)=)`)
	// logPair matches key="value" and, from older versions, key=value up to the next key.
	logPair = regexp.MustCompile(`^([\w.-]+)=(?:"((?:[^"\\]|\\.)*)"(?:, |$))?`)
	nextKey = regexp.MustCompile(`, [\w.-]+=`)
)

// decodeLogLine reads a record that is not JSON, and reports whether it was a line of Keycloak's log.
func (d *Decoder) decodeLogLine(record []byte) bool {
	line := colour.ReplaceAllString(string(record), "")
	if !logLine.MatchString(line) {
		return false
	}
	d.draft = draft{}
	d.conclude("keycloak", readKeycloakLine(line, &d.draft))
	return true
}

func readKeycloakLine(line string, into *draft) (skip string) {
	line = strings.TrimSpace(colour.ReplaceAllString(line, ""))
	start := eventStart.FindStringSubmatchIndex(line)
	if start == nil {
		return "a log line that is not an event"
	}
	pairs := logPairs(line[start[2]:])
	into.ID, into.Time = linePrefix+digest(line), logTime.FindString(line[:start[2]])
	return readKeycloakEvent(func(name string) string { return pairs[name] }, into)
}

// logPairs keeps the first value of each key. Keycloak writes its own fields
// first, so what a visitor typed cannot override them.
func logPairs(text string) map[string]string {
	pairs := map[string]string{}
	for len(pairs) < 64 {
		m := logPair.FindStringSubmatchIndex(text)
		if m == nil {
			break
		}
		var value string
		key, rest := text[m[2]:m[3]], text[m[1]:]
		if m[4] >= 0 {
			value = strings.NewReplacer(`\"`, `"`, `\\`, `\`).Replace(text[m[4]:m[5]])
		} else if next := nextKey.FindStringIndex(rest); next != nil {
			value, rest = rest[:next[0]], rest[next[0]+len(", "):]
		} else {
			value, rest = rest, ""
		}
		if _, repeated := pairs[key]; !repeated {
			if pairs[key] = value; value == "null" {
				pairs[key] = ""
			}
		}
		text = rest
	}
	return pairs
}
