package ingest

import (
	"regexp"
	"slices"
	"strconv"
	"strings"

	"github.com/resetguard/resetguard/internal/requester/address"
)

// maxPairs is how many fields of a line are read.
const maxPairs = 128

// pairs are the fields of a line of text. The first value of a name stands, so
// that what a visitor typed cannot override what the program wrote before it.
type pairs map[string]string

func (p pairs) add(name, value string) {
	if _, given := p[name]; !given && value != "" && value != "-" && len(p) < maxPairs {
		p[name] = value
	}
}

var (
	requestStart = regexp.MustCompile(` "[A-Z]{3,9} (?:/|\*|https?://|wss?://)`)
	accessTime   = regexp.MustCompile(`\[(\d\d?/[A-Za-z]{3}/\d{4}[: ]\d\d:[\d:.]+(?: [+-]\d{4})?|\d{4}-\d\d-\d\d[T ]\d\d:[\d:.]+(?:Z| ?[+-][\d:]+)?)\]`)
	agentLook    = regexp.MustCompile(`^[A-Za-z][\w.-]*/v?\d+\.\d`)
)

// accessFields reads a line of a web server's or load balancer's log, or returns nil. Servers
// escape the quotes in what visitors send, so the first quoted request divides the line safely.
func accessFields(line string) pairs {
	at := strings.Index(line, `] "`) + 1 // also finds a request that is not HTTP
	if found := requestStart.FindStringIndex(line); found != nil && (at == 0 || found[0] < at) {
		at = found[0]
	}
	head := line[:at]
	if at == 0 || strings.Contains(head, `{"`) {
		return nil
	}
	request, tail := cutQuoted(line[at+1:])
	p, times := pairs{}, accessTime.FindAllStringSubmatchIndex(head, -1)
	switch {
	case p.readBalancer(head, tail):
	case times == nil:
		return nil
	case p.readHAProxy(head, times[0]):
	default:
		p.readServer(head, times[len(times)-1], tail)
	}
	if _, err := strconv.Atoi(p["status"]); err != nil {
		return nil
	}
	method, path := splitRequest(request)
	p["method"], p["path"] = method, path
	return p
}

// readBalancer reads AWS's ALB and classic ELB, which have the same eleven fields before the request.
func (p pairs) readBalancer(head, tail string) bool {
	f := strings.Fields(head)
	if f = f[max(len(f)-11, 0):]; len(f) < 11 || !strings.HasSuffix(f[0], "Z") || !isAddress(withoutPort(f[2])) {
		return false
	}
	p.add("time", f[0])
	p.add("ip", withoutPort(f[2]))
	p.add("status", f[7])
	agent, _ := cutQuoted(strings.TrimSpace(tail))
	p.add("user_agent", agent)
	return true
}

// readHAProxy reads "option httplog": the client, [time], frontend, backend, five timers, the status.
func (p pairs) readHAProxy(head string, when []int) bool {
	before, after := strings.Fields(head[:when[0]]), strings.Fields(head[when[1]:])
	if len(before) == 0 || len(after) < 4 || strings.Count(after[2], "/") != 4 || slices.Contains(before, "-") && strings.HasSuffix(head, "]") {
		return false
	}
	p.add("time", head[when[2]:when[3]])
	p.add("ip", withoutPort(before[len(before)-1]))
	p.add("status", after[3])
	_, captured, _ := strings.Cut(head[when[1]:], "{")
	captured, _, _ = strings.Cut(captured, "}")
	for header := range strings.SplitSeq(captured, "|") {
		if agentLook.MatchString(header) {
			p.add("user_agent", header)
		}
	}
	return true
}

// readServer reads the common log format, what servers add around it, and Envoy's.
func (p pairs) readServer(head string, when []int, tail string) {
	p.add("time", head[when[2]:when[3]])
	status, _, _ := strings.Cut(strings.TrimSpace(tail), " ")
	p.add("status", status)
	texts := quotedTexts(tail)
	before := strings.Fields(head[:when[0]])
	// The client stands before the unused ident, and after any virtual host or syslog prefix.
	client := slices.Index(before, "-") - 1
	if client < 0 || !isAddress(before[client]) {
		client = slices.IndexFunc(before, isAddress)
	}
	if n := len(texts); client < 0 && n >= 5 { // Envoy ends with forwarded-for, agent, request id, authority and upstream
		hops := texts[n-5]
		last := strings.LastIndexByte(hops, ',')
		p.add("ip", strings.TrimSpace(hops[last+1:]))
		p.add("forwarded_for", hops[:max(last, 0)])
		p.add("user_agent", texts[n-4])
		return
	}
	if client >= 0 {
		p.add("ip", before[client])
	}
	if len(before) > client+2 {
		p.add("user", strings.Trim(before[len(before)-1], `"`))
	}
	texts = append(texts, "", "", "")
	p.add("user_agent", texts[1]) // the referrer before it can hold a reset link, and is dropped
	if hops := texts[2]; isAddress(hops[strings.LastIndexByte(hops, ',')+1:]) {
		p.add("forwarded_for", hops)
	}
}

func quotedTexts(s string) (texts []string) {
	for at := strings.IndexByte(s, '"'); at >= 0 && len(texts) < 8; at = strings.IndexByte(s, '"') {
		var inside string
		inside, s = cutQuoted(s[at:])
		texts = append(texts, inside)
	}
	return texts
}

func isAddress(s string) bool {
	_, err := address.ParseIP(s)
	return err == nil
}

// withoutPort is for logs that always add a port, and put no brackets around IPv6.
func withoutPort(s string) string { return s[:max(strings.LastIndexByte(s, ':'), 0)] }

// cutQuoted returns the text inside the quotes that s starts with, and what follows them.
func cutQuoted(s string) (inside, rest string) {
	if !strings.HasPrefix(s, `"`) {
		return "", s
	}
	for i := 1; i < len(s); i++ {
		switch s[i] {
		case '\\':
			i++
		case '"':
			if plain, err := strconv.Unquote(s[:i+1]); err == nil {
				return plain, s[i+1:]
			}
			return s[1:i], s[i+1:]
		}
	}
	return s[1:], ""
}
