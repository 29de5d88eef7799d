package ingest

import (
	"reflect"
	"regexp"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/tidwall/gjson"
)

// eachScalar visits each scalar of a value with its path.
func eachScalar(r gjson.Result, path []string, visit func(path []string, value string)) {
	if r.Type != gjson.JSON {
		visit(path, text(r))
		return
	}
	place := 0
	r.ForEach(func(key, value gjson.Result) bool {
		if r.IsArray() {
			key.Str, place = "["+strconv.Itoa(place)+"]", place+1
		}
		eachScalar(value, append(path, key.Str), visit)
		return true
	})
}

var (
	listPlace = regexp.MustCompile(`\.\[(\d+)\]`)
	capital   = regexp.MustCompile(`([a-z])([A-Z])`)
	keyStart  = regexp.MustCompile(`"[a-z]\w*":`)
)

// reshapings are what exports do to a record.
var reshapings = map[string]func(record string) string{
	"snake_case columns": func(record string) string {
		row := map[string]string{}
		eachScalar(gjson.Parse(record), nil, func(path []string, value string) {
			row[strings.ToLower(capital.ReplaceAllString(listPlace.ReplaceAllString(strings.Join(path, "."), "$1"), "${1}_$2"))] = value
		})
		return asJSON(row)
	},
	"typed columns": func(record string) string {
		row := map[string]string{}
		gjson.Parse(record).ForEach(func(key, value gjson.Result) bool {
			row[key.Str+"_s"] = value.String()
			return true
		})
		return asJSON(row)
	},
	"extracted fields": func(record string) string {
		row := map[string][]string{}
		eachScalar(gjson.Parse(record), nil, func(path []string, value string) {
			name := listPlace.ReplaceAllString(strings.Join(path, "."), "{}")
			row[name] = append(row[name], value)
		})
		return asJSON(row)
	},
	"PascalCase": func(record string) string {
		return keyStart.ReplaceAllStringFunc(record, func(key string) string { return strings.ToUpper(key[:2]) + key[2:] })
	},
}

func TestAReshapedRecordGivesTheSameEvent(t *testing.T) {
	records := append(everyRecord(),
		`{"uuid":"1","published":"2026-01-25T14:42:34Z","eventType":"user.session.start","outcome":{"result":"FAILURE"},"actor":{"id":"u","alternateId":"a@example.com"},
			"client":{"ipAddress":"203.0.113.7","userAgent":{"rawUserAgent":"A, b"},"geographicalContext":{"country":"Brazil","geolocation":{"lat":1.5,"lon":2.5}}},
			"debugContext":{"debugData":{"dtHash":"d"}},"securityContext":{"asNumber":64500}}`,
		`{"id":"1","createdDateTime":"2026-01-25T14:42:34Z","userId":"u1","userPrincipalName":"a@example.com","ipAddress":"203.0.113.7","userAgent":"A","isInteractive":true,
			"status":{"errorCode":50126},"deviceDetail":{"deviceId":"d"},"autonomousSystemNumber":64500,"location":{"countryOrRegion":"NL","geoCoordinates":{"latitude":1.5,"longitude":2.5}}}`)
	for _, record := range records {
		// Extracted lists are matched by place, which needs the alternateId that Okta gives every target.
		record = strings.Replace(record, `"id":"app"`, `"id":"app","alternateId":"Shop"`, 1)
		want, _ := decode(t, record)
		r := gjson.Parse(record)
		if len(want) == 0 || record == full || !gjson.Valid(record) || first(r, "message", "log", "records.#") != "" {
			continue // no platform's bare record
		}
		for name, reshape := range reshapings {
			if got, notes := decode(t, reshape(record)); !reflect.DeepEqual(got, want) {
				t.Errorf("%s: %s\n got %+v %v\nwant %+v", name, reshape(record), got, notes, want)
			}
		}
	}
}

const (
	signInRow   = `{"Date (UTC)":"2026-01-25T14:42:34Z","Request ID":"r","User ID":"u1","User":"Ann","Username":"ann@example.com","IP address":"203.0.113.7","Location":"Delft, Zuid-Holland, NL",`
	auditRow    = `{"Date (UTC)":"2026-01-25 14:42:34","CorrelationId":"c","Result":"Success","ActorObjectId":"root","IPAddress":"203.0.113.7",`
	cmdletAudit = `{"Id":"1","ActivityDateTime":"\/Date(1769352154000)\/","ActivityDisplayName":"Reset password (self-service)","Result":"success",`
	unexpanded  = "rejected: PowerShell wrote the names of types in place of nested fields; export with ConvertTo-Json -Depth 10"
)

var exportedRows = map[string]string{
	signInRow + `"Status":"Success"}`:                              "login.succeeded" + kcAnn + " NL",
	signInRow + `"Status":"Failure","Sign-in error code":"50126"}`: "login.failed" + kcAnn + " NL",
	auditRow + `"Activity":"Add member to role","Target1Type":"Role","Target1ObjectId":"r","Target2Type":"User","Target2ObjectId":"u1"}`: "account.privilege_changed u1",
	auditRow + `"Activity":"Update user","Target1Type":"User","Target1ObjectId":"u1","Target1ModifiedProperty2Name":"Mail"}`:             "account.email_changed u1",
	`{"TimeGenerated [UTC]":"1/25/2026, 2:42:34.000 PM","Id":"1","OperationName":"Sign-in activity","ResultType":"0","UserId":"u1","UserPrincipalName":"ann@example.com",
		"IPAddress":"203.0.113.7","Location":"NL","LocationDetails":"{\"countryOrRegion\":\"NL\"}","Type":"SigninLogs"}`: "login.succeeded" + kcAnn + " NL",
	`{"value":[` + cmdletAudit + `"InitiatedBy":{"User":{"Id":"u1","IPAddress":"203.0.113.7"}},"TargetResources":[{"Id":"u1","Type":"User"}]}],"Count":1}`:                 "reset.completed u1 203.0.113.7",
	`{"Id":"1","CreatedDateTime":{"value":"\/Date(1769352154000)\/","DateTime":"Sunday"},"UserId":"u1","Status":{"ErrorCode":0}}`:                                          "login.succeeded u1",
	cmdletAudit + `"InitiatedBy":"Microsoft.Graph.PowerShell.Models.MicrosoftGraphAuditActivityInitiator"}`:                                                                unexpanded,
	cmdletAudit + `"InitiatedBy":{"User":null},"TargetResources":["Microsoft.Graph.PowerShell.Models.MicrosoftGraphTargetResource"]}`:                                      unexpanded,
	`{"Id":"1","CreatedDateTime":"1/25/2026 2:42:34 PM","UserPrincipalName":"a","Status":"Microsoft.Graph.PowerShell.Models.MicrosoftGraphSignInStatus"}`:                  unexpanded,
	`{"_time":"2026-01-25T14:42:34Z","uuid":"1","eventType":"user.lifecycle.create","actor.id":"root","target{}.id":"app\nu1","target{}.type":"AppInstance\nUser"}`:        "account.created u1",
	`{"@timestamp":"2026-01-25T14:42:34Z","message":"User login","okta":{"uuid":"1","event_type":"user.session.start","actor":{"id":"u1"},"client":{"ip":"203.0.113.7"}}}`: "login.succeeded u1 203.0.113.7",
	`{"id":"1","event_time":"1769352154000","type":"LOGIN","realm_id":"r","user_id":"u1","ip_address":"203.0.113.7","details_json":"{\"username\":\"ann@example.com\"}"}`:  "login.succeeded" + kcAnn,
}

func TestPlatformsOwnExports(t *testing.T) {
	expectBriefs(t, exportedRows)
	decoder, err := NewDecoder(Options{Zone: time.FixedZone("", 7200)}) // these times are UTC wherever they are read
	if err != nil {
		t.Fatal(err)
	}
	ids := map[string]bool{}
	for row := range exportedRows {
		events, _ := decoder.Decode([]byte(row), nil)
		for _, e := range events {
			if e.Time.Unix() != 1769352154 || strings.HasPrefix(row, auditRow) && ids[e.ID] {
				t.Errorf("%s: id %s at %v", row, e.ID, e.Time)
			}
			ids[e.ID] = true
		}
	}
}
