package ingest

import (
	"cmp"
	"fmt"
	"maps"
	"net/url"
	"path"
	"regexp"
	"slices"
	"strings"

	"github.com/resetguard/resetguard/schemas"
)

// route is one entry of [Mapping.Requests].
type route struct {
	method string
	path   *regexp.Regexp
	status *regexp.Regexp
	kind   schemas.EventType
	// exactness is the length of the path without its wildcards, then how narrow status and method are.
	exactness [3]int
}

var routeSyntax = regexp.MustCompile(`^([A-Za-z]+|\*) +(/[^\s?]*)((?:[ ,]+[1-5][\dx][\dx])*)$`)

// routes returns the most exact first.
func routes(requests map[string]schemas.EventType) ([]route, error) {
	var all []route
	for _, key := range slices.Sorted(maps.Keys(requests)) {
		m := routeSyntax.FindStringSubmatch(key)
		if m == nil {
			return nil, fmt.Errorf("request %q is not a method, a path without a query and any statuses, such as \"POST /forgot 2xx 302\"", key)
		}
		_, plain := splitRequest(m[2])
		pathPattern, err := regexp.Compile("(?is)^" + strings.NewReplacer(`\*\*`, ".*", `\*`, "[^/]*").Replace(regexp.QuoteMeta(plain)) + "$")
		if err != nil {
			return nil, fmt.Errorf("request %q: %w", key, err)
		}
		statuses := cmp.Or(strings.Join(strings.Fields(strings.ReplaceAll(m[3], ",", " ")), "|"), "x*x*x*")
		wildStatus := strings.Count(statuses, "x") + 64*strings.Count(statuses, "*")
		all = append(all, route{
			m[1], pathPattern, regexp.MustCompile("^(?:" + strings.ReplaceAll(statuses, "x", ".") + ")$"), requests[key],
			[3]int{len(plain) - 2*strings.Count(plain, "*"), -wildStatus, -strings.Count(m[1], "*")},
		})
	}
	slices.SortStableFunc(all, func(a, b route) int { return slices.Compare(b.exactness[:], a.exactness[:]) })
	return all, nil
}

func (r route) matches(method, path, status string) bool {
	return (r.method == "*" || strings.EqualFold(r.method, method)) && r.status.MatchString(status) && r.path.MatchString(path)
}

// splitRequest takes a request line, a URL or a path. The path comes back as a server routes it, so that
// another spelling hides no request, and without its query.
func splitRequest(s string) (method, plain string) {
	if before, after, found := strings.Cut(s, " "); found && !strings.Contains(before, "/") {
		method = before
		s, _, _ = strings.Cut(after, " ")
	}
	if end := strings.IndexAny(s, "?#;"); end >= 0 {
		s = s[:end]
	}
	if scheme, rest, found := strings.Cut(s, "://"); found && !strings.Contains(scheme, "/") {
		_, s, _ = strings.Cut(rest, "/")
	}
	if decoded, err := url.PathUnescape(s); err == nil {
		s = decoded
	}
	return method, path.Clean("/" + s)
}
