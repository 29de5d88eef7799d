package ingest

import (
	"regexp"
	"slices"
	"strings"
	"unicode"

	"github.com/tidwall/gjson"

	"github.com/resetguard/resetguard/schemas"
)

// usualNames lists what applications call each field, the best first, as [fieldName] spells them.
// No other name stands for initiator, since that hides a request from detection.
var usualNames = map[string]string{
	"id":            "id eventid eventuuid",
	"type":          "type event eventname eventtype eventaction action actionname actiontype activity activitytype operation evt evtname",
	"time":          "time timestamp eventtime eventtimestamp occurredat datetime ts createdat timeutc timestamputc loggedat timeiso8601 timelocal asctime starttime created eventdate date",
	"account":       "account accountid userid uid useruuid usrid customerid memberid subjectid enduserid",
	"identifier":    "identifier",
	"email":         "email useremail emailaddress useremailaddress accountemail customeremail usremail mail",
	"ip":            "ip clientip remoteip ipaddress remoteaddr remoteaddress clientipaddress remoteipaddress sourceip sourceipaddress srcip clientaddr clientaddress ipaddr userip requestip cip networkclientip",
	"forwarded_for": "forwardedfor xforwardedfor httpxforwardedfor xff",
	"device":        "device deviceid devicefingerprint deviceuuid fingerprint visitorid",
	"user_agent":    "useragent httpuseragent useragentoriginal useragentstring csuseragent ua browser",
	"country":       "country countrycode geocountry geocountrycode geocountryisocode ipcountry locationcountry",
	"lat":           "lat latitude geolat geolatitude locationlat",
	"lon":           "lon longitude lng geolon geolongitude locationlon",
	"asn":           "asn geoasn asnumber",
	// These are no fields of an event, but help to find them.
	"user":    "username user userlogin login loginname remoteuser csusername",
	"message": "msg message",
	"outcome": "outcome result eventoutcome success succeeded",
	"method":  "method httpmethod requestmethod csmethod verb",
	"path":    "path urlpath uri requesturi requestpath csuristem url requesturl request",
	"status":  "status statuscode httpstatus scstatus responsecode responsestatus responsestatuscode downstreamstatus",
}

// nobody reports whether a value is what applications write where they know no account or device.
func nobody(value string) bool {
	switch strings.ToLower(strings.Trim(value, " <>()[]")) {
	case "", "-", "0", "0.0", "-1", "-1.0", `\n`, "null", "nil", "none", "nan", "n/a", "false", "undefined", "unknown",
		"anonymous", "anonymoususer", "anon", "guest", "00000000-0000-0000-0000-000000000000":
		return true
	}
	return false
}

// place is the field that a name stands for. A lower rank is a better name.
type place struct {
	field string
	rank  int
}

var places = func() map[string]place {
	all := map[string]place{}
	for field, names := range usualNames {
		for rank, name := range strings.Fields(names) {
			all[name] = place{field, rank}
		}
	}
	return all
}()

// holders group fields without changing what they mean, as "actor" or "target" would.
var holders = strings.Fields("context ctx data properties props attributes fields extra meta metadata details payload event request req response res http httprequest client source headers")

func placeOf(name string) place {
	name, inHeaders := strings.NewReplacer("@", "", "(", "", ")", "").Replace(name), false
	for depth := range maxDepth {
		p := places[fieldName(name)]
		// A visitor writes the headers, and a holder's own id, type and time are not the event's.
		ofHolder := depth > 0 && (p.rank == 0 && (p.field == "id" || p.field == "type") || p.field == "time" && p.rank == 0)
		if p.field != "" && !ofHolder && (!inHeaders || p.field == "user_agent" || p.field == "forwarded_for") {
			return place{p.field, p.rank + 100*depth}
		}
		holder, rest, nested := strings.Cut(name, ".")
		if holder = fieldName(holder); !nested || !slices.Contains(holders, holder) {
			break
		}
		name, inHeaders = rest, inHeaders || holder == "headers"
	}
	return place{}
}

const (
	maxDepth  = 4
	maxLeaves = 256
)

// leaf is a value in a record that is not looked into.
type leaf struct {
	// name is the keys that lead to it, joined by dots, and path what a mapping must say.
	name, path string
	value      gjson.Result
}

// leaves lists a record's values level by level, leaving out the empty ones.
func leaves(r gjson.Result) []leaf {
	all, level, seen := make([]leaf, 0, 16), []leaf{{value: r}}, 0
	for depth := range maxDepth {
		var next []leaf
		for _, parent := range level {
			parent.value.ForEach(func(key, value gjson.Result) bool {
				value = scalar(value)
				l := leaf{key.Str, key.Str, value}
				if depth > 0 {
					l.name, l.path = parent.name+"."+key.Str, parent.path+"."+gjson.Escape(key.Str)
				}
				switch {
				case len(l.name) > maxIDBytes || value.Type == gjson.Null || value.Raw == `""` || value.Raw == `"-"`:
				case value.IsObject() && depth < maxDepth-1:
					if depth == 0 {
						l.path = gjson.Escape(key.Str)
					}
					next = append(next, l)
				case value.IsArray() && value.Get("#").Int() == 1: // as headers are logged
					all = append(all, leaf{l.name, l.path + ".0", value.Get("0")})
				default:
					all = append(all, l)
				}
				seen++
				return seen < maxLeaves
			})
		}
		level = next
	}
	return all
}

const (
	resetWords   = `(?:(?:password|pwd?)(?:reset|recovery)|resetpassword|forgot(?:ten)?password|reset)`
	loginWords   = `(?:login|logon|signin|authentication|auth)`
	successWords = `(?:success(?:ful)?|succeeded|ok|true)`
	failureWords = `(?:fail(?:ed|ure)?|error|denied|invalid|false)`
)

type naming struct {
	kind    schemas.EventType
	pattern *regexp.Regexp
}

func sure(kind schemas.EventType, pattern string) naming {
	return naming{kind, regexp.MustCompile(`^(?:users?|auth|account|security|audit)*(?:` + pattern + `)(?:event)?$`)}
}

var (
	// sureTypes leave no doubt. A bare "login" or "password_reset" does not say which step or outcome it is.
	sureTypes = []naming{
		sure(schemas.ResetRequested, resetWords+`(?:request(?:ed)?|initiated)|request(?:ed)?`+resetWords),
		sure(schemas.ResetCompleted, resetWords+`(?:completed?|finished|success(?:ful)?|succeeded)`),
		sure(schemas.ResetFailed, resetWords+`fail(?:ed|ure)`),
		sure(schemas.LoginSucceeded, loginWords+`(?:attempt)?`+successWords+`|successful`+loginWords+`|loggedin|signedin`),
		sure(schemas.LoginFailed, loginWords+`(?:attempt)?`+failureWords+`|failed`+loginWords),
		sure(schemas.AccountCreated, `(?:user|account)(?:created|registered)|signedup|(?:signup|registration)(?:completed?|success|succeeded)`),
		sure(schemas.AccountPasswordChanged, `password(?:changed|updated)`),
		sure(schemas.AccountEmailChanged, `email(?:changed|updated)`),
		sure(schemas.AccountMFAChanged, `(?:mfa|2fa|totp)(?:changed|enabled|disabled|enrolled|removed)`),
	}
	failure = regexp.MustCompile(`^` + failureWords + `$`)
	// ofConcern matches the names that may well be one of our types.
	ofConcern = regexp.MustCompile(`reset|forgot|recover|passw|login|logon|signin`)
)

func letters(s string) string {
	return strings.Map(func(r rune) rune {
		if unicode.IsLetter(r) || unicode.IsDigit(r) {
			return unicode.ToLower(r)
		}
		return -1
	}, s)
}

func typeAmong(namings []naming, name string) schemas.EventType {
	for _, n := range namings {
		if n.pattern.MatchString(name) {
			return n.kind
		}
	}
	return ""
}

// usualType returns the type that an application's name for an event surely means, given any outcome beside it.
func usualType(name, outcome string) schemas.EventType {
	if kind, ours := eventTypes[strings.ToLower(name)]; ours || name == "" || len(name)+len(outcome) > 2*maxNameBytes {
		return kind
	}
	name, outcome = letters(name), letters(outcome)
	switch kind := typeAmong(sureTypes, name); kind {
	case "":
		if kind = typeAmong(sureTypes, name+outcome); kind == schemas.LoginSucceeded || kind == schemas.LoginFailed {
			return kind
		}
	case schemas.ResetRequested, schemas.ResetFailed, schemas.LoginFailed:
		return kind
	default:
		if !failure.MatchString(outcome) {
			return kind
		}
	}
	return ""
}

// quoteType repeats the name of an event, but not a sentence, which may name a person.
func quoteType(name string) string {
	if strings.Contains(name, " ") && !plainWords(name) {
		return "(not shown)"
	}
	return quoteName(name)
}
