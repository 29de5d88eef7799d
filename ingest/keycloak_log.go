package ingest

import (
	"regexp"
	"strings"
)

const (
	// eventsLogger is org.keycloak.events, as any pattern for a logger's name shortens it.
	eventsLogger = `(?:(?:o[rg]*\.)?k[a-z]*\.)?events`
	// logExtras may stand between a level, a logger and the message: a thread, tracing fields, the diagnostic context.
	logExtras = `(?:(?:\([^=]*?\)|\{[^}]*\}|\[[^.\]]*\]|(?:traceId|parentId|spanId|sampled)=\w*,?|[-:|]+|\d+) +)*`
	// firstPairs open every event.
	firstPairs = `(?:type|operationType)="?[A-Z_]+"?, realmId=`
	notAnEvent = "a log line that is not an event"
)

var (
	colour   = regexp.MustCompile("\x1b\\[[0-9;]*m")
	logLevel = regexp.MustCompile(`\b(?:TRACE|DEBUG|INFO|WARN|WARNING|ERROR|FATAL)\]? +`)
	logTime  = regexp.MustCompile(`\d{4}-\d\d-\d\d[T ]\d\d:\d\d:\d\d(?:[.,]\d+)?(?:Z|[+-]\d\d:?\d\d)?`)
	// eventStart finds the first pair after a level. The logger must be the line's own, not text inside another message.
	eventStart = regexp.MustCompile(`^` + logExtras + `(?:\[?` + eventsLogger + `\]?:? +` + logExtras + `((?:type|operationType)=)|(` + firstPairs + `))`)
	bareEvent  = regexp.MustCompile(`^` + firstPairs)
	anyEvent   = regexp.MustCompile(firstPairs)
	isEvents   = regexp.MustCompile(`^` + eventsLogger + `$`)
	// ownLogger matches the loggers that no other application is likely to have, after a level or alone.
	ownLogger = regexp.MustCompile(`^(?:` + logExtras + `\[)?(?:org\.keycloak|org\.key|o\.k)\.`)
	// serverLine matches any line of a Java server's log, those of its stack traces, and the start script's.
	serverLine = regexp.MustCompile(`^(?:.{0,400}\b(?:TRACE|DEBUG|INFO|WARN|ERROR|FATAL) +` + logExtras + `\[[\w.$]+\]|at [\w.$/<>]+\(|Caused by: |JAVA_\w+ |\.\.\. \d+ more)`)
	// logPair matches key="value" and, from older versions, key=value up to the next key.
	logPair = regexp.MustCompile(`^([\w.-]+)=(?:"((?:[^"\\]|\\.)*)"(?:, |$))?`)
	nextKey = regexp.MustCompile(`, [\w.-]+=`)
)

// maxLogHead is how far into a line its message may start.
const maxLogHead = 1024

// decodeLogLine reads a line of text, and reports whether it was plainly one of Keycloak's log.
func (d *Decoder) decodeLogLine(line string) bool {
	head, start := line[:min(len(line), maxLogHead)], 0
	if !bareEvent.MatchString(head) {
		level := logLevel.FindStringIndex(head)
		if level == nil || strings.Contains(head[:level[0]], `"`) { // an access log quotes what a visitor sent
			return false
		}
		m := eventStart.FindStringSubmatchIndex(head[level[1]:])
		if m == nil && !ownLogger.MatchString(head[level[1]:]) {
			return false
		} else if m == nil {
			d.recognised++
			d.note(Skipped, "keycloak: %s", notAnEvent)
			return true
		}
		start = level[1] + max(m[2], m[4])
	}
	d.recognised++
	d.draft = draft{Time: logTime.FindString(line[:start])}
	d.conclude("keycloak", readKeycloakMessage(line[start:], &d.draft))
	return true
}

// passOverLogLine accounts for a line that nothing could read, if a server's log may hold it.
func (d *Decoder) passOverLogLine(line string) bool {
	switch head := line[:min(len(line), maxLogHead)]; {
	case anyEvent.MatchString(head):
		d.note(Rejected, "a Keycloak event in a log pattern that is not known; use the default pattern, or --log-console-output=json")
	case serverLine.MatchString(head):
		d.note(Skipped, "keycloak: %s, or another application's log", notAnEvent)
	default:
		return false
	}
	return true
}

func readKeycloakMessage(message string, into *draft) (skip string) {
	if !strings.HasPrefix(message, "type=") && !strings.HasPrefix(message, "operationType=") {
		return notAnEvent
	}
	pairs := logPairs(strings.TrimSpace(message))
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
