package ingest

import (
	"regexp"
	"slices"
	"strings"

	"github.com/resetguard/resetguard/schemas"
)

// vocabulary holds the only words of a path or a sentence that are ever repeated. Any other may be a name or a token.
var vocabulary = strings.Fields(`a account accounts action actions admin ajax api app apps asp aspx attempt auth authenticate authentication authorize
	bad begin by callback change changed check code complete completed confirm confirmation confirmed create created credentials customer customers
	de denied do done edit email en error es expired fail failed failure false finish finished for forgot forgotten form fr from graphql htm html id identity in init
	initiated invalid json jsp key link log logged login logon logout lost mail me member members mfa my new oauth of ok otp out pass passwd password passwords php profile public
	pw pwd recover recovery register registered registration request requested requests reset resets rest security self send sent service session sessions set settings
	sign signed signin signup start started submit succeeded success successful token true up update updated user users v validate verify was web wp wrong`)

var wordIn = regexp.MustCompile(`[A-Z]?[a-z]+\d?|[A-Z]+\d?|[^ _.:-]`)

func plainWords(s string) bool {
	words := wordIn.FindAllString(s, 13)
	return len(words) > 0 && len(words) < 13 && !slices.ContainsFunc(words, func(word string) bool {
		word = strings.TrimRight(strings.ToLower(word), "0123456789")
		return !slices.Contains(vocabulary, word) && !joinedWords(word)
	})
}

// joinedWords knows "forgotpassword".
func joinedWords(s string) bool {
	return slices.ContainsFunc(vocabulary, func(word string) bool {
		rest, found := strings.CutPrefix(s, word)
		return found && len(word) > 3 && len(rest) > 3 && slices.Contains(vocabulary, rest)
	})
}

// maskPath puts a wildcard for each segment that is not made of plain words.
func maskPath(path string) string {
	segments := strings.SplitN(path, "/", 10)
	for i, segment := range segments[1:] {
		if !plainWords(segment) || strings.Contains(segment, " ") {
			segments[i+1] = "*"
		}
	}
	return strings.Join(segments, "/")
}

func likely(kind schemas.EventType, pattern string) naming {
	return naming{kind, regexp.MustCompile(pattern)}
}

const (
	anyReset = `(?:reset|forgot|recover|lostpass)`
	anyLogin = `(?:login|logon|signin)`
	anyFault = `(?:fail|error|denied|invalid|wrong|bad|expired|false)`
	anyEnd   = `(?:confirm|complete|finish|done|success|succeeded|update|change|set(?:new)?password)`
)

// likelyTypes are guesses, which a person is to check. The first that matches counts.
var likelyTypes = []naming{
	likely("", `view|page|click|open|admin|logout|mfa|2fa|limit`),
	likely(schemas.ResetRequested, anyReset+`.*(?:req|sent|send|start|init)|(?:req|send|start|init).*`+anyReset),
	likely(schemas.ResetFailed, anyReset+`.*`+anyFault+`|`+anyFault+`.*`+anyReset),
	likely(schemas.ResetRequested, `^(?:user|auth)*forgot[a-z]*password`+successWords+`?$`),
	likely(schemas.ResetCompleted, anyReset+`.*`+anyEnd+`|`+anyEnd+`.*`+anyReset),
	likely(schemas.ResetRequested, `forgot|lostpass|(?:pass|pw).*`+anyReset+`|`+anyReset+`.*(?:pass|pw)|^`+anyReset),
	likely(schemas.LoginFailed, anyLogin+`.*`+anyFault+`|`+anyFault+`.*`+anyLogin),
	likely("", anyLogin+`.*(?:attempt|start)$`),
	likely(schemas.LoginSucceeded, anyLogin),
	likely("", anyFault),
	likely(schemas.AccountPasswordChanged, `password(?:change|update)|(?:change|update)password`),
	likely(schemas.AccountCreated, `signup|register`),
}

func guessType(name, outcome string) schemas.EventType {
	if kind := usualType(name, outcome); kind != "" {
		return kind
	}
	return typeAmong(likelyTypes, letters(name+outcome))
}

var (
	askingPath = regexp.MustCompile(`forgot|lost|password.?(?:email|new)|` + anyReset + `.*(?:request|send|init|start)|(?:request|send).*` + anyReset)
	endingPath = regexp.MustCompile(anyReset + `.*(?:/\*|confirm|complete|finish|update|change|set.?password)|confirm.*` + anyReset)
	resetPath  = regexp.MustCompile(anyReset + `|users?/password$`)
	loginPath  = regexp.MustCompile(`(?:log.?[io]n|sign.?in|sessions?|authenticate)(?:\.\w+)?$`)
)

// guessRequests returns the entries of [Mapping.Requests] for a method and masked path, as statuses and their type.
// It is told whether the route ever redirects, and whether the site has a path that is plainly for asking.
func guessRequests(method, path string, redirects, asksElsewhere bool) [][2]string {
	done := "2xx"
	if redirects { // then a 200 is the form again, with a complaint
		done = "3xx"
	}
	switch path = strings.ToLower(path); {
	case strings.Contains(path, "wp-login"): // only its query says what that page does
		return nil
	case endingPath.MatchString(path) || resetPath.MatchString(path) && !askingPath.MatchString(path) && (asksElsewhere || method != "POST"):
		return [][2]string{{done, string(schemas.ResetCompleted)}}
	case askingPath.MatchString(path) || resetPath.MatchString(path):
		return [][2]string{{"2xx 3xx", string(schemas.ResetRequested)}}
	case !loginPath.MatchString(path):
		return nil
	case redirects:
		return [][2]string{{done, string(schemas.LoginSucceeded)}, {"200 401 403 422", string(schemas.LoginFailed)}}
	}
	return [][2]string{{done, string(schemas.LoginSucceeded)}, {"400 401 403 422", string(schemas.LoginFailed)}}
}
