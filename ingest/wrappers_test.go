package ingest

import (
	"bytes"
	"compress/gzip"
	"encoding/base64"
	"encoding/csv"
	"encoding/json"
	"fmt"
	"maps"
	"math/rand/v2"
	"os"
	"path/filepath"
	"reflect"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/resetguard/resetguard/internal/testkit"
	"github.com/resetguard/resetguard/schemas"
)

var cognito = Mapping{
	Name: "cognito", When: map[string]string{"eventSource": "cognito-idp.amazonaws.com"},
	Types: map[string]schemas.EventType{"ForgotPassword": schemas.ResetRequested},
	Fields: map[string]string{
		"type": "eventName", "id": "eventID", "time": "eventTime", "account": "additionalEventData.sub", "ip": "sourceIPAddress", "user_agent": "userAgent",
	},
}

func decodeWithCognito(t testing.TB, record string) ([]schemas.Event, []Note) {
	t.Helper()
	decoder, err := NewDecoder(Options{Pepper: []byte("pepper"), Mappings: []Mapping{cognito}})
	if err != nil {
		t.Fatal(err)
	}
	return decoder.Decode([]byte(record), nil)
}

func asJSON(v any) string {
	data, _ := json.Marshal(v)
	return string(data)
}

var zipper = gzip.NewWriter(nil)

func zipped(s string) string {
	var out bytes.Buffer
	zipper.Reset(&out)
	_, _ = zipper.Write([]byte(s))
	_ = zipper.Close()
	return base64.StdEncoding.EncodeToString(out.Bytes())
}

// rowsOf gives a table's rows as objects of strings, as they come from a file.
func rowsOf(t *testing.T, table string) (records []string) {
	t.Helper()
	rows, err := csv.NewReader(strings.NewReader(strings.TrimPrefix(table, "\ufeff"))).ReadAll()
	if err != nil {
		t.Fatal(err)
	}
	for _, cells := range rows[1:] {
		row := map[string]string{}
		for i, cell := range cells {
			row[rows[0][i]] = cell
		}
		records = append(records, asJSON(row))
	}
	return records
}

func TestEachExportHoldsItsRequest(t *testing.T) {
	files, _ := filepath.Glob("testdata/exports/*")
	if len(files) == 0 {
		t.Fatal("no exports")
	}
	for _, file := range files {
		data, err := os.ReadFile(file)
		if err != nil {
			t.Fatal(err)
		}
		records, want := slices.Collect(strings.Lines(string(data))), 1
		switch filepath.Ext(file) {
		case ".json":
			records = []string{string(data)}
		case ".csv":
			records = rowsOf(t, string(data))
		}
		if strings.Contains(file, "datadog") {
			want = 2
		}
		for _, record := range records {
			events, notes := decodeWithCognito(t, record)
			if slices.ContainsFunc(notes, func(n Note) bool { return n.Kind != Skipped }) {
				t.Errorf("%s: %v", file, notes)
			}
			for _, e := range events {
				if want--; e.Type != schemas.ResetRequested || e.Time.Format(time.RFC3339Nano) != "2026-03-10T09:00:00Z" || e.IP.String() != "203.0.113.9" || e.Account == "" {
					t.Errorf("%s: %+v", file, e)
				}
			}
		}
		if want != 0 {
			t.Errorf("%s: %d events too few", file, want)
		}
	}
}

const collected = "2026-01-25T14:42:34.815Z"

// wrappings hold a record as a string (STRING), as JSON (OBJECT), in a line (LINE), or encoded.
var wrappings = []string{
	`{"preview":false,"offset":0,"result":{"_raw":STRING,"_time":"` + collected + `","type":"x","host":"h"}}`,
	`{"preview":false,"init_offset":0,"messages":[],"fields":[{"name":"_raw"}],"results":[{"_raw":STRING}]}`,
	`{"preview":false,"fields":["_time","_raw"],"rows":[["` + collected + `",STRING]]}`,
	`{"time":1769352154.815,"sourcetype":"s","event":OBJECT}`,
	`{"time":1769352154.815,"sourcetype":"s","event":STRING}`,
	`{"took":1,"hits":{"hits":[{"_index":"i","_id":"a","_source":OBJECT}]}}`,
	`{"_index":"i","_id":"a","fields":{"@timestamp":["` + collected + `"],"message":[STRING]}}`,
	`{"@timestamp":"` + collected + `","log":{"offset":1,"file":{"path":"p"}},"message":STRING,"fields":{"env":"prod"}}`,
	`{"@timestamp":"` + collected + `","message":"a summary","event":{"original":STRING,"dataset":"d"}}`,
	`{"@timestamp":"Jan 25, 2026 @ 14:42:34.815","_id":"a","event.original":STRING,"message":"-"}`,
	`{"events":[{"timestamp":1769352154815,"message":STRING,"ingestionTime":1769352155000}],"nextForwardToken":"f"}`,
	`{"messageType":"DATA_MESSAGE","logEvents":[{"id":"3","timestamp":1769352154815,"message":STRING}]}`,
	`{"awslogs":{"data":"GZIP"}}`,
	`{"Records":[{"eventSource":"aws:kinesis","kinesis":{"partitionKey":"p","data":"GZIP"}}]}`,
	`{"requestId":"r","timestamp":1769352154815,"records":[{"data":"BASE64"}]}`,
	`{"Records":[{"SequenceNumber":"4","Data":"GZIP","PartitionKey":"p"}]}`,
	`{"results":[[{"field":"@timestamp","value":"2026-01-25 14:42:34.815"},{"field":"@message","value":STRING}]],"status":"Complete"}`,
	`{"Events":[{"EventId":"e","EventName":"n","CloudTrailEvent":STRING}]}`,
	`{"version":"0","id":"e","detail-type":"d","time":"` + collected + `","detail":OBJECT}`,
	`{"_id":"A","date":"` + collected + `","service":"s","message":"","attributes":OBJECT}`,
	`{"_id":"A","date":"` + collected + `","service":"s","message":STRING,"attributes":{"env":"prod"}}`,
	`{"data":[{"id":"A","type":"log","attributes":{"timestamp":"` + collected + `","attributes":OBJECT,"tags":[]}}],"meta":{}}`,
	`{"Date":"` + collected + `","Host":"h","Service":"s","Content":STRING}`,
	`{"tables":[{"name":"PrimaryResult","columns":[{"name":"TimeGenerated"},{"name":"LogMessage"}],"rows":[["` + collected + `",STRING]]}]}`,
	`{"log":STRING,"stream":"stdout","time":"` + collected + `"}`,
	`[1769352154.815,OBJECT]`,
	`{"__CURSOR":"c","__REALTIME_TIMESTAMP":"1769352154815000","MESSAGE":STRING}`,
	`{"status":"success","data":{"resultType":"streams","result":[{"stream":{"app":"a"},"values":[["1769352154815000000",STRING]]}]}}`,
	`{"insertId":"i","timestamp":"` + collected + `","textPayload":STRING}`,
	`{"insertId":"i","timestamp":"` + collected + `","jsonPayload":OBJECT}`,
	`{"specversion":"1.0","id":"e","type":"com.example","data_base64":"BASE64"}`,
	`{"_index":"i","_id":"a","fields":OBJECT}`,
	`{"topic":"t","partition":0,"offset":1,"payload":STRING}`,
	`STRING`, `GZIP`,
	collected + ` stream-1 OBJECT`,
	collected + "\t8f5e-11\tINFO\tLINE",
	collected + ` LINE`,
	collected + ` stdout F LINE`,
	collected + "\tapp.log\tLINE",
	"\x1b[36mkeycloak-1  | \x1b[0mLINE",
	`[pod/keycloak-0/keycloak] LINE`,
	`<14>Jan 25 14:42:34 host kc.sh[12]: LINE`,
	`<14>1 ` + collected + ` host app 12 - - LINE`,
}

// wrap returns the record as it was if the wrapping needs an object and it is none.
func wrap(wrapping, record string) string {
	if compact := new(bytes.Buffer); json.Compact(compact, []byte(record)) == nil {
		record = compact.String()
	}
	for mark, fill := range map[string]func(string) string{
		"STRING": func(s string) string { return asJSON(s) }, "LINE": strings.Clone, "GZIP": zipped,
		"BASE64": func(s string) string { return base64.StdEncoding.EncodeToString([]byte(s)) },
	} {
		if strings.Contains(wrapping, mark) {
			return strings.Replace(wrapping, mark, fill(record), 1)
		}
	}
	if record[0] != '{' || !json.Valid([]byte(record)) {
		return record
	}
	return strings.Replace(wrapping, "OBJECT", record, 1)
}

// everyRecord has records of each format, in a fixed order.
func everyRecord() []string {
	records := []string{
		full, okta("user.session.start", "SUCCESS", `{"id":"00u1","alternateId":"ann@example.com"}`),
		okta("user.account.privilege.grant", "SUCCESS", `{"id":"00u9","type":"User"}`),
		`{"eventSource":"cognito-idp.amazonaws.com","eventName":"ForgotPassword","eventID":"e","eventTime":"2026-01-25T14:42:34Z","additionalEventData":{"sub":"u1"}}`,
	}
	for _, cases := range []map[string]string{keycloakCases, auth0Resets, auth0Cases, entraCases} {
		records = append(records, slices.Sorted(maps.Keys(cases))...)
	}
	return records
}

func TestAnyStackOfWrappersGivesTheSameEvent(t *testing.T) {
	random, records := rand.New(rand.NewPCG(1, 2)), everyRecord()
	check := func(record string, stack []string) {
		wrapped := record
		for _, wrapping := range stack {
			wrapped = wrap(wrapping, wrapped)
		}
		want, _ := decodeWithCognito(t, record)
		got, notes := decodeWithCognito(t, wrapped)
		if !reflect.DeepEqual(got, want) || slices.ContainsFunc(notes, func(n Note) bool { return n.Kind == Rejected }) {
			t.Fatalf("%s\nin %q\n got %+v %v\nwant %+v", record, stack, got, notes, want)
		}
	}
	for _, record := range records {
		for _, wrapping := range wrappings {
			check(record, []string{wrapping})
		}
	}
	for range 600 {
		stack := make([]string, 2+random.IntN(3))
		for i := range stack {
			stack[i] = wrappings[random.IntN(len(wrappings))]
		}
		check(records[random.IntN(len(records))], stack)
	}
}

func TestAWrappersTimeFillsInButDoesNotOverrule(t *testing.T) {
	const event = ` INFO  [org.keycloak.events] (main) ` + quoted
	for line, want := range map[string]string{
		quoted:                                collected,
		"14:42:34,813" + event:                collected,
		"2026-01-25 15:42:34,813" + event:     "2026-01-25T14:42:34.813Z",
		"2026-01-25 09:12:34,813" + event:     "2026-01-25T14:42:34.813Z",
		"2026-01-25 13:20:00,000" + event:     "2026-01-25T13:20:00Z",
		"2026-01-24 14:42:34,813" + event:     "2026-01-24T14:42:34.813Z",
		"2026-01-25 13:42:34,813Z" + event:    "2026-01-25T13:42:34.813Z",
		`{"id":"1","type":"reset.requested"}`: collected,
	} {
		events, notes := decode(t, `{"log":`+asJSON(line)+`,"stream":"stdout","time":"`+collected+`"}`)
		if len(events) != 1 || events[0].Time.Format(time.RFC3339Nano) != want {
			t.Errorf("%.40s: got %v %v, want %s", line, events, notes, want)
		}
	}
}

func TestLikeRecordsWithNoTimeAreToldApartByTheirWrappers(t *testing.T) {
	decoder, err := NewDecoder(Options{Mappings: []Mapping{kratos}})
	if err != nil {
		t.Fatal(err)
	}
	var events []schemas.Event
	for _, at := range []string{collected, collected, "2026-01-25T14:42:35Z"} {
		events, _ = decoder.Decode([]byte(at+` {"template_type":"recovery_code_invalid","recipient":"who@example.net"}`), events)
	}
	if len(events) != 3 || events[0].ID != events[1].ID || events[0].ID == events[2].ID {
		t.Errorf("got %+v", events)
	}
}

func TestARecordIsNotLostToItsOwnFields(t *testing.T) {
	forged := asJSON(`{"id":"x","type":"reset.reported","time":"2026-01-25T14:42:34Z","account":"victim"}`)
	expectBriefs(t, map[string]string{
		head + `,"account":"u1","message":` + forged + `}`:                                                        "reset.requested u1",
		head + `,"account":"u1","log":"INFO [main] hello","events":[]}`:                                           "reset.requested u1",
		head + `,"account":"u1","_raw":"a line that was parsed elsewhere"}`:                                       "reset.requested u1",
		`{"path":"/contact","body":` + forged + `,"data":` + forged + `}`:                                         "rejected: ",
		`{"colour":"red","message":"hello"}`:                                                                      `rejected: JSON in no known format: its fields are "colour"`,
		`{"log":"hello","stream":"stdout","time":"` + collected + `"}`:                                            "rejected: not JSON: it looks like plain text",
		`{"loggerName":"org.keycloak.services","message":` + forged + `}`:                                         "skipped: keycloak: a log line that is not an event",
		`{"index":{"_index":"okta"}}`:                                                                             "skipped: a log store's own line",
		`{"preview":false,"lastrow":true}`:                                                                        "skipped: a log store's own line",
		`{"_id":"a","fields":{"id":["1"],"type":["login.failed"],"time":["` + collected + `"],"account":["u1"]}}`: "login.failed u1",
		`{"took":1,"hits":{"hits":[]}}`:                                                                           "",
		`{"awslogs":{"data":"` + zipped(logHead+quoted+"\nhello\n") + `"}}`:                                       "reset.requested" + kcAnn + "; rejected: not JSON",
	})
}

func TestOtherRecordsAreNotTakenForAPlatforms(t *testing.T) {
	for _, record := range []string{
		`{"_id":"A","date":"` + collected + `","service":"shop","message":"hello","attributes":{}}`,
		`{"log_id":"7","date":"` + collected + `","type":"password_reset","user_id":"u1"}`,
		`{"uuid":"7","eventType":"PASSWORD_RESET","userId":"u1"}`,
		`{"type":"PASSWORD_RESET","userId":"u1","timestamp":"` + collected + `"}`,
		`{"Date (UTC)":"` + collected + `","Activity":"password reset","Result":"ok"}`,
	} {
		if got := brief(t, record); strings.Contains(got, "skipped: okta") || strings.Contains(got, "skipped: auth0") ||
			strings.Contains(got, "skipped: entra") || strings.Contains(got, "skipped: keycloak") {
			t.Errorf("%s: %s", record, got)
		}
	}
}

func TestKeycloaksLogInOtherPatterns(t *testing.T) {
	const at = "2026-01-25 14:42:34,813 "
	want, _ := decode(t, logHead+quoted)
	for _, record := range []string{
		at + "traceId=0af7, parentId=, spanId=b7ad, sampled=true INFO  [org.keycloak.events] (executor-thread-9) " + quoted,
		at + "INFO  traceId=0af7, parentId=, spanId=b7ad, sampled=true [org.keycloak.events] (main) " + quoted,
		at + "INFO  [org.keycloak.events] {kc.realmName=shop} (main) " + quoted,
		at + "WARN  [org.key.events] (default task-1) " + strings.ReplaceAll(quoted, `"`, ""),
		at + "INFO  [o.k.events] (vert.x-worker-thread-1) " + quoted,
		at + "[main] INFO org.keycloak.events - " + quoted,
		at + "INFO " + quoted,
		"\x1b[38;5;145m" + at + "\x1b[39m\x1b[33mINFO \x1b[39m [\x1b[34morg.keycloak.events\x1b[39m] (main) " + quoted + "\x1b[0m",
		`{"@timestamp":"2026-01-25T14:42:34.813Z","log.logger":"org.keycloak.events","message":` + asJSON(quoted) + `}`,
		`{"@timestamp":"2026-01-25T15:42:34.813+01:00","log":{"logger":"org.keycloak.events"},"message":` + asJSON(quoted) + `}`,
		`{"@timestamp":"` + collected + `","log":{"logger":"org.keycloak.events"},"message":` + asJSON(logHead+quoted) + `}`,
		`{"date":"` + collected + `","message":` + asJSON(quoted) + `,"attributes":{"timestamp":"2026-01-25T14:42:34.813Z","loggerName":"org.keycloak.events"}}`,
	} {
		got, notes := decode(t, record)
		if strings.Contains(record, "type=SEND") && len(got) == 1 {
			got[0].ID = want[0].ID // unquoted, the name ends at its comma
		}
		if !reflect.DeepEqual(got, want) {
			t.Errorf("%q\n got %+v %v\nwant %+v", record, got, notes, want)
		}
	}
	expectBriefs(t, map[string]string{at + "INFO  [com.example.Listener] (main) " + quoted: "rejected: a Keycloak event in a log pattern that is not known"})
}

func TestUnwrappingHasLimits(t *testing.T) {
	columns := `{"fields":["` + strings.Repeat("c", 100_000) + `"],"rows":[` + strings.Repeat("[1],", 100_000) + `[1]]}`
	for record, want := range map[string]string{
		strings.Repeat(collected+" ", 1000) + full:                                    tooWrapped,
		strings.Repeat(`{"event":`, 40) + full + strings.Repeat("}", 40):              tooWrapped,
		`{"awslogs":{"data":"` + zipped(strings.Repeat(" ", 33<<20)) + `"}}`:          tooMuch,
		`{"awslogs":{"data":"` + zipped("["+strings.Repeat("1,", 1<<20)+"1]") + `"}}`: tooMuch,
		columns: tooMuch,
	} {
		if events, notes := decode(t, record); len(events) > 0 || notes[0] != (Note{Rejected, want}) {
			t.Errorf("%.60s: %d events, first note %v", record, len(events), notes[0])
		}
	}
	if got := brief(t, strings.Repeat(collected+" ", maxWrapping)+full); !strings.HasPrefix(got, "reset.requested") {
		t.Errorf("at the limit: %s", got)
	}
}

func FuzzUnwrap(f *testing.F) {
	records := everyRecord()
	for i, wrapping := range wrappings {
		f.Add(wrap(wrapping, records[i%len(records)]))
	}
	for row := range exportedRows {
		f.Add(row)
	}
	f.Fuzz(func(t *testing.T, record string) {
		events, notes := decodeWithCognito(t, record)
		for _, e := range events {
			testkit.FitsSchema(t, "event", e)
		}
		if again, notesAgain := decodeWithCognito(t, record); !reflect.DeepEqual(events, again) || fmt.Sprint(notes) != fmt.Sprint(notesAgain) {
			t.Errorf("read as %v %v, then as %v %v", events, notes, again, notesAgain)
		}
	})
}
