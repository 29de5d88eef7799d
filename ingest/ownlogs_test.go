package ingest

import (
	"fmt"
	"maps"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/resetguard/resetguard/internal/testkit"
	"github.com/resetguard/resetguard/schemas"
)

const (
	clfTime  = `[02/Mar/2026:08:01:09 +0000] `
	forgot   = `"POST /forgot?t=s3cr3t HTTP/1.1" `
	combined = `203.0.113.7 - - ` + clfTime + forgot + `302 0 "https://example.com/?t=s3cr3t" "curl/8.5"`
	balancer = `2026-03-02T08:01:09.000000Z lb 203.0.113.7:2817 10.0.0.1:80 0.0 0.1 0.0 302 302 34 366 "POST https://example.com:443/forgot?t=s3cr3t HTTP/1.1" "curl/8.5" - -`
	haproxy  = `Mar  2 08:01:09 lb haproxy[14]: 203.0.113.7:33317 [02/Mar/2026:08:01:09.000] in~ app/a1 10/0/30/69/109 302 2750 - - ---- 1/1/1/1/0 0/0 `
	loggedAt = `"time":"2026-03-02T08:01:09Z"`
)

// accessLines give ip, user, user_agent and forwarded_for.
var accessLines = map[string]string{
	`203.0.113.7 - ann ` + clfTime + forgot + `302 -`: "203.0.113.7|ann||",
	combined:                                                 "203.0.113.7||curl/8.5|",
	`example.com:443 ` + combined:                            "203.0.113.7||curl/8.5|",
	`10.0.0.1:443 ` + combined:                               "203.0.113.7||curl/8.5|",
	`Mar  2 08:01:09 w nginx: ` + combined:                   "203.0.113.7||curl/8.5|",
	combined + ` "198.51.100.1, 10.0.0.2"`:                   "203.0.113.7||curl/8.5|198.51.100.1, 10.0.0.2",
	combined + ` 9 0.1 [app-80] [] 10.0.0.1:80 0 0.1 302 5f`: "203.0.113.7||curl/8.5|",
	balancer: "203.0.113.7||curl/8.5|",
	`h2 ` + strings.Replace(balancer, "203.0.113.7", "2001:db8::7", 1) + ` arn "Root=1"`: "2001:db8::7||curl/8.5|",
	haproxy + forgot: "203.0.113.7|||",
	haproxy + `{example.com|curl/8.5} {} ` + forgot: "203.0.113.7||curl/8.5|",
	`[2026-03-02T08:01:09.000Z] ` + forgot + `302 - 154 0 226 100 "198.51.100.1,203.0.113.7" "curl/8.5" "cc21" "app" "10.0.0.1:80"`: "203.0.113.7||curl/8.5|198.51.100.1",
	// A visitor chooses the user and the agent.
	`203.0.113.7 - [01/Jan/2020:00:00:00] a b 1/2/3/4/5 200 x ` + clfTime + forgot + `302 0 "-" "a \"POST /x\" b"`: `203.0.113.7|x|a "POST /x" b|`,
}

var web = Mapping{
	Name: "web", Fields: map[string]string{"time": "time", "ip": "ip", "user_agent": "user_agent"},
	Requests: map[string]schemas.EventType{
		"POST /forgot 2xx 3xx": schemas.ResetRequested, "POST /login 302": schemas.LoginSucceeded, "POST /login": schemas.LoginFailed,
		"* /reset/* 302": schemas.ResetCompleted, "POST /reset/new": schemas.ResetRequested, "POST /**/signup": schemas.AccountCreated,
	},
}

func TestAccessLogsGiveTheirFieldsAndNoQuery(t *testing.T) {
	for line, want := range accessLines {
		p := accessFields(line)
		if got := strings.Join([]string{p["ip"], p["user"], p["user_agent"], p["forwarded_for"]}, "|"); got != want || strings.Contains(fmt.Sprint(p), "s3cr3t") {
			t.Errorf("%s\n got %v\nwant %s", line, p, want)
		}
		events, notes := testkit.Must(NewDecoder(Options{Mappings: []Mapping{web}})).Decode([]byte(line), nil)
		if len(events) != 1 || events[0].Type != schemas.ResetRequested || events[0].Time.Unix() != 1772438469 {
			t.Errorf("%s\n got %v %v", line, events, notes)
		}
	}
}

func TestTheMostExactRequestCountsAndOthersAreSkipped(t *testing.T) {
	decoder := testkit.Must(NewDecoder(Options{Format: "web", Mappings: []Mapping{web}}))
	for request, want := range map[string]schemas.EventType{
		`POST /login HTTP/2.0" 302`: schemas.LoginSucceeded, `POST /login HTTP/1.1" 401`: schemas.LoginFailed,
		`POST //x/../F%6Frgot/;s=1 HTTP/1.1" 200`: schemas.ResetRequested, `POST /reset/new HTTP/1.1" 302`: schemas.ResetRequested,
		`PUT /reset/s3cr3t HTTP/1.1" 302`: schemas.ResetCompleted, `POST /a/b/signup HTTP/1.1" 201`: schemas.AccountCreated,
		`PUT /reset/s3cr3t/x HTTP/1.1" 302`: "", `GET /forgot HTTP/1.1" 200`: "", `POST /forgot HTTP/1.1" 429`: "", `\x16\x03" 400`: "", `-" 408`: "",
	} {
		events, notes := decoder.Decode([]byte(`203.0.113.7 - - `+clfTime+`"`+request+` 0`), nil)
		skipped := want == "" && len(events) == 0 && len(notes) == 1 && notes[0].Kind == Skipped
		if !skipped && (len(events) != 1 || events[0].Type != want) || strings.Contains(fmt.Sprint(events, notes), "s3cr3t") {
			t.Errorf("%s: got %v %v, want %q", request, events, notes, want)
		}
	}
	if _, err := NewDecoder(Options{Mappings: []Mapping{{Name: "web", Requests: map[string]schemas.EventType{"/forgot": schemas.ResetRequested}}}}); err == nil {
		t.Error("a request with no method was taken")
	}
}

var usualCases = map[string]string{
	`{"@timestamp":1772438469,"event":{"action":"PasswordResetRequested"},"user":{"id":7,"email":"a@example.com"},"source":{"ip":"203.0.113.7"}}`: "reset.requested 7 example.com 203.0.113.7",
	`{"Created At":"2026-03-02 08:01:09","Event":"user.login","Result":"FAILURE","user.id":"7","Remote IP":"203.0.113.7"}`:                        "login.failed 7 203.0.113.7",
	`{"date":"2026-03-02","time":"08:01:09","action":"login_success","context":{"userId":"7"},"device":{"id":"d"}}`:                               "login.succeeded 7",
	head + `,"user_id":"7","client_ip":"203.0.113.7"}`:                                                                                            "reset.requested 7 203.0.113.7",
	head + `,"user_id":"7","account":"a","ip":"::1","remote_ip":"10.0.0.1"}`:                                                                      "reset.requested a ::1",
	head + `,"actor":"operator","initiated_by":"operator","geo_initiator":"operator","data":{"initiator":"operator"}}`:                            "reset.requested",
	head + `,"headers":{"user_id":"7","ip":"10.0.0.1"},"admin":{"user_id":"8"}}`:                                                                  "reset.requested",
	`{` + loggedAt + `,"event":"login_failed","username":"hunter2"}`:                                                                              "login.failed ?",
	`{` + loggedAt + `,"event":"password_reset"}`:                                                                                                 `rejected: "password_reset" could mean more than one event type; "resetguard map`,
	`{` + loggedAt + `,"event":"password_changed","success":false}`:                                                                               `rejected: "password_changed" could mean`,
	`{` + loggedAt + `,"event":"page_view","msg":"login_success"}`:                                                                                `skipped: "page_view" is no usual name`,
	`{` + loggedAt + `,"event":"reset for Ann"}`:                                                                                                  `rejected: (not shown) could mean`,
	`ts=2026-03-02T08:01:09Z event=login_success user=ann q="x event=reset_requested" user=eve`:                                                   "login.succeeded ann",
	`2026-03-02 08:01:09,123 INFO [auth] event=login_success user_id=7 ip=203.0.113.7`:                                                            "login.succeeded 7 203.0.113.7",
	`[2026-03-02 08:01:09] app.INFO: Password reset requested user_id=7 ip=203.0.113.7`:                                                           "reset.requested 7 203.0.113.7",
	`time=2026-03-02T08:01:09Z level=info msg=started`:                                                                                            "skipped: logfmt that names no reset",
	`at=2026-03-02T08:01:09Z what=pwreset`:                                                                                                        "rejected: logfmt with no usual name",
	combined:                                                                                                                                      "rejected: an access log needs a mapping",
}

func TestUsualNamesAreReadWhereTheyLeaveNoDoubt(t *testing.T) { expectBriefs(t, usualCases) }

func TestTheCanonicalFormatAloneTakesNoOtherNamesAndNeedsAnID(t *testing.T) {
	decoder := testkit.Must(NewDecoder(Options{Format: FormatCanonical}))
	events, notes := decoder.Decode([]byte(head+`,"user_id":"7"} {"type":"login.failed",`+loggedAt+`}`), nil)
	if len(events) != 1 || events[0].Account != "" || len(notes) != 1 || notes[0].Reason != "id is missing" {
		t.Errorf("got %v %v", events, notes)
	}
}

func TestLikeRecordsAreTwoEventsInAFileAndOneWhenLive(t *testing.T) {
	const noID = `{"type":"login.failed",` + loggedAt + `}`
	ids := func(arrived time.Time, records ...string) int {
		decoder, distinct := testkit.Must(NewDecoder(Options{Mappings: []Mapping{web}})), map[string]bool{}
		for _, record := range records {
			events, _ := decoder.DecodeAt([]byte(record), arrived, nil)
			distinct[events[0].ID] = true
		}
		return len(distinct)
	}
	testkit.Equal(t, ids(time.Time{}, combined, combined, noID, noID, head+"}", head+"}"), 5)
	testkit.Equal(t, ids(time.Time{}, combined, combined, noID, combined, combined, noID), 3)
	testkit.Equal(t, ids(time.Unix(1772438470, 0), combined, combined, noID, noID), 2)
}

func TestAMappingNamesColumnsAsWrittenAndKeepsItsIDs(t *testing.T) {
	app := Mapping{
		Name: "app", When: map[string]string{"what": "*"}, Types: map[string]schemas.EventType{"r": schemas.ResetRequested},
		Fields: map[string]string{"type": "what", "time": "day + at", "account": "user.id", "ip": "Remote IP"},
	}
	const row = `{"what":"r","day":"2026-03-02","at":"08:01:09","user.id":"7","Remote IP":"203.0.113.7"}`
	decoder := testkit.Must(NewDecoder(Options{Mappings: []Mapping{app}}))
	events, notes := decoder.Decode([]byte(row+`{"day":"2026-03-02","at":"08:01:09"}`), nil)
	events, _ = decoder.Decode([]byte(`day=2026-03-02 at=08:01:09 what=r user.id=8`), events)
	if len(events) != 2 || events[0].ID != digest("appr"+row) || events[0].Account != "7" || !events[0].IP.IsValid() || events[1].Account != "8" ||
		len(notes) != 1 || notes[0].Kind != Skipped {
		t.Errorf("got %v %v", events, notes)
	}
	_, notes = testkit.Must(NewDecoder(Options{Mappings: []Mapping{kratos}})).Decode([]byte(`{"template_type":"recovery_code_valid"}`), nil)
	if len(notes) != 1 || !strings.HasPrefix(notes[0].Reason, `mapping "kratos" has no path for time`) {
		t.Errorf("got %v", notes)
	}
}

func TestUnusedHearsOfUnreadFieldsWithSafeNames(t *testing.T) {
	for record, want := range map[string]string{
		full: "password",
		head + `,"account":"a","user_id":"7","client_ip":"::1","geo":{"country":"DE","city":"x"},"a@example.com":1}`:                              "geo.city user_id",
		`ts=2026-03-02T08:01:09Z event=login result=ok cust=7`:                                                                                    "cust",
		`{"template_type":"recovery_code_valid","template_data":{"identity":{"id":"u"},"code":"1"},"request_headers":{"True-Client-Ip":["::1"]}}`: "template_data.code",
		combined: "",
		okta("user.session.start", "SUCCESS", `{"id":"a"}`): "",
	} {
		heard := map[string]bool{}
		testkit.Must(NewDecoder(Options{Mappings: []Mapping{kratos, web}, Unused: func(name string) { heard[name] = true }})).Decode([]byte(record), nil)
		if got := strings.Join(slices.Sorted(maps.Keys(heard)), " "); got != want {
			t.Errorf("%s\n got %s\nwant %s", record, got, want)
		}
	}
}

func FuzzLines(f *testing.F) {
	for _, cases := range []map[string]string{accessLines, usualCases} {
		for seed := range cases {
			f.Add(seed)
		}
	}
	f.Fuzz(func(t *testing.T, line string) {
		if len(accessFields(line)) > maxPairs || len(logfmtFields(line)) > maxPairs {
			t.Fatal("too many fields")
		}
		survey := new(Survey)
		for _, o := range []Options{{Survey: survey}, {Mappings: []Mapping{web}, Unused: func(string) {}}} {
			events, _ := testkit.Must(NewDecoder(o)).Decode([]byte(line), nil)
			for _, e := range events {
				testkit.FitsSchema(t, "event", e)
			}
		}
		if suggested, _ := survey.Suggest(); strings.ContainsFunc(suggested, func(r rune) bool { return r < ' ' && r != '\n' }) {
			t.Fatalf("a control character in %q", suggested)
		}
	})
}

func TestPlaceholdersAreNoAccountAndDatabasesValuesRead(t *testing.T) {
	const asked = `{` + loggedAt + `,"event":"reset_requested",`
	expectBriefs(t, map[string]string{
		asked + `"user_id":0}`:                         "reset.requested",
		asked + `"user":"AnonymousUser"}`:              "reset.requested",
		asked + `"user_id":"-1","username":"hunter2"}`: "reset.requested ?",
		asked + `"account":"0"}`:                       "reset.requested 0",
		asked + `"ip":"203.0.113.7/32"}`:               "reset.requested 203.0.113.7",
		asked + `"ip":"2001:db8::7/128"}`:              "reset.requested 2001:db8::7",
		`{"_id":{"$oid":"0a"},"createdAt":{"$date":{"$numberLong":"1772438469000"}},"event":"login_success","userId":{ "$numberLong":"7"}}`: "login.succeeded 7",
	})
}

// suggested returns what a survey of the records suggests, and the events and notes that they give as they are.
func suggested(records string) (string, []schemas.Event, []Note) {
	survey := new(Survey)
	events, notes := testkit.Must(NewDecoder(Options{Survey: survey})).Decode([]byte(records), nil)
	return testkit.Must(survey.Suggest()), events, notes
}

func TestAnEventIDThatIsOnlyACodeMergesNoEvents(t *testing.T) {
	const login = `{` + loggedAt + `,"event":"login_success","event_id":4624,"user_id":`
	mapping, e, _ := suggested(login + `1}` + login + `2}` + login + `1,"host":"b"}`)
	if len(e) != 3 || e[0].ID == e[1].ID || e[0].ID != e[2].ID || !strings.Contains(mapping, `# id: "event_id"`) {
		t.Errorf("got %v\n%s", e, mapping)
	}
}

func TestALogKeyedByEmailIsToldOfAMappingThatHashesIt(t *testing.T) {
	const records = `{` + loggedAt + `,"event":"login_success","email":"Ann@example.com"}{` + loggedAt + `,"event":"reset_requested","email":"ann@example.com"}`
	mapping, _, notes := suggested(records)
	if len(notes) != 1 || !strings.Contains(notes[0].Reason, accountEmail) || !strings.Contains(mapping, `account_email: "email"`) || strings.Contains(mapping, "needs no mapping") {
		t.Errorf("got %v\n%s", notes, mapping)
	}
	app := Mapping{
		Name: "app", When: map[string]string{"event": "*"}, Fields: map[string]string{"type": "event", "time": "time", accountEmail: "email"},
		Types: map[string]schemas.EventType{"login_success": schemas.LoginSucceeded, "reset_requested": schemas.ResetRequested},
	}
	e, notes := testkit.Must(NewDecoder(Options{Mappings: []Mapping{app}})).Decode([]byte(records), nil)
	if len(e) != 2 || notes != nil || e[0].Account == "" || e[0].Account != e[1].Account || e[1].EmailDomain != "example.com" || strings.Contains(fmt.Sprint(e), "nn@") {
		t.Errorf("got %v %v", e, notes)
	}
}

func TestASuggestionIsForTheLineAndNotForDatadogsFields(t *testing.T) {
	for _, line := range []string{combined, "ts=2026-03-02T08:01:09Z event=login_success user_id=7"} {
		mapping, _, _ := suggested(fmt.Sprintf(`{"data":[{"id":"A","type":"log","attributes":{"timestamp":"2026-03-02T08:01:09Z","service":"s","message":%q}}]}`, line))
		if strings.Contains(mapping, "service") || strings.Contains(mapping, "timestamp") {
			t.Error(mapping)
		}
	}
}
