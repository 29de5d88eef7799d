package ingest

import (
	"encoding/json"
	"fmt"
	"reflect"
	"strings"
	"testing"

	"github.com/resetguard/resetguard/internal/records/wire"
	"github.com/resetguard/resetguard/internal/testkit"
	"github.com/resetguard/resetguard/schemas"
)

func decode(t testing.TB, record string) ([]schemas.Event, []Note) {
	t.Helper()
	decoder, err := NewDecoder(Options{Pepper: []byte("pepper")})
	if err != nil {
		t.Fatal(err)
	}
	data := []byte(record)
	events, notes := decoder.Decode(data, nil)
	clear(data) // the events must not depend on it
	return events, notes
}

// brief is the part of a result that most tests are about.
func brief(t testing.TB, record string) string {
	t.Helper()
	events, notes := decode(t, record)
	var parts []string
	for _, e := range events {
		testkit.FitsSchema(t, "event", e)
		who := e.Account
		if e.Identifier != "" {
			who = "?"
		}
		parts = append(parts, strings.Join(strings.Fields(fmt.Sprintln(e.Type, who, e.EmailDomain, strings.TrimPrefix(e.IP.String(), "invalid IP"), e.Geo.Country, e.Initiator)), " "))
	}
	for _, note := range notes {
		parts = append(parts, [...]string{"skipped", "trimmed", "rejected"}[note.Kind]+": "+note.Reason)
	}
	return strings.Join(parts, "; ")
}

func expectBriefs(t *testing.T, cases map[string]string) {
	t.Helper()
	for record, want := range cases {
		if got := brief(t, record); !strings.HasPrefix(got, want) || !strings.Contains(want, ":") && got != want {
			t.Errorf("%.200s\n got %s\nwant %s", record, got, want)
		}
	}
}

const (
	head = `{"id":"e1","type":"reset.requested","time":"2026-01-25T14:42:34.813Z"`
	full = head + `,"account":"u1","email":"Ann+x@Example.COM","ip":"[::ffff:203.0.113.7]:443","device":"ff01","device_known":false,` +
		`"user_agent":"Mozilla/5.0","geo":{"country":"BR","lat":-23.6,"lon":-46.6,"asn":64500},"links":{"cookie":"c00k1e"},"jti":"j","key_id":"k",` +
		`"decision":"allow","risk_score":0.25,"tier":"medium","reasons":["new_device"],"review":"r","password":"hunter2"}`
)

func TestNormalisingIsIdempotentAndKeepsNoRawValue(t *testing.T) {
	events, notes := decode(t, full)
	once, _ := json.Marshal(events[0])
	again, _ := decode(t, string(once))
	if len(notes) > 0 || !reflect.DeepEqual(events, again) || events[0].IP.String() != "203.0.113.7" || events[0].EmailDomain != "example.com" {
		t.Fatalf("%s read again as %+v; notes %v", once, again, notes)
	}
	for _, raw := range []string{"Ann", "ff01", "c00k1e", "hunter2"} {
		if strings.Contains(string(once), raw) {
			t.Errorf("%s survives in %s", raw, once)
		}
	}
}

func TestOtherSpellingsReadLikeTheCleanOne(t *testing.T) {
	want, _ := decode(t, full)
	for _, record := range []string{
		"\x00\x00\x00\x01\x07" + full, "\ufeff " + full + "\r\n", "[" + full + "]",
		strings.NewReplacer(`"time":"2026-01-25T14:42:34.813Z"`, `"time":1769352154813`).Replace(full),
		strings.NewReplacer(`-23.6`, `"-23,6"`, `64500`, `"AS64500"`, `false`, `"FALSE"`, `"BR"`, `"Brazil"`).Replace(full),
		strings.NewReplacer(`"account"`, `"Account"`, `"user_agent"`, `"userAgent"`).Replace(full),
		strings.NewReplacer(`"geo":{"country":"BR",`, `"geo.country":"br","geo":{`, `"links":{"cookie":"c00k1e"}`, `"links.cookie":"c00k1e","identifier":null`).Replace(full),
	} {
		if got, notes := decode(t, record); !reflect.DeepEqual(got, want) || len(notes) > 0 {
			t.Errorf("%q\n got %+v %v\nwant %+v", record, got, notes, want)
		}
	}
}

func TestBadInputNamesTheCause(t *testing.T) {
	expectBriefs(t, map[string]string{
		``:                              "rejected: the record is empty",
		`hello there`:                   "rejected: not JSON: it looks like plain text",
		"\x00\x00\x00\x00\x01\x02avro":  "rejected: not JSON: it looks like Avro",
		head:                            "rejected: not valid JSON: it ends too early",
		head + `}` + head + `,}`:        "reset.requested; rejected: not valid JSON: unexpected character",
		`[1]`:                           "rejected: a JSON value that is not an object",
		`{"user":"x"}`:                  `rejected: JSON in no known format: its fields are "user"`,
		`{"id":"1","time":1769352154}`:  "rejected: type is missing",
		`{"id":"1","type":"reset"}`:     `rejected: type "reset" is not an event type`,
		head + `,"time":"soon"}`:        "rejected: time is not a time",
		head + `,"account":{"id":1}}`:   "rejected: account is not a string",
		head + `,"account":"a\u0000b"}`: "rejected: account holds a control character",
		head + ",\"account\":\"\xe9\"}": "rejected: account is not UTF-8",
		head + `,"account":12345678901234567890}`:           "reset.requested 12345678901234567890",
		head + `,"account":"a","ip":"unknown"}`:             "reset.requested a; trimmed: ip is not",
		head + `,"geo":{"lat":99}}`:                         "reset.requested; trimmed: geo.lat",
		head + `,"x":"` + strings.Repeat("x", 1<<20) + `"}`: "rejected: the record is larger than the limit of 1 MiB",
		head + `,"x":` + strings.Repeat("[", 500_000):       "rejected: JSON nested deeper",
	})
}

func TestNotesNeverQuoteAValue(t *testing.T) {
	const secret = "https://id.example/reset?ticket=s3cr3t"
	for _, record := range []string{secret, `{"` + secret + `":1}`, `{"id":"1","type":"` + secret + `"}`, head + `,"time":"` + secret + `"}`, head + `,"ip":"` + secret + `"}`, head + secret} {
		if got := brief(t, record); strings.Contains(got, "s3cr3t") || !strings.Contains(got, ":") {
			t.Errorf("%s: %s", record, got)
		}
	}
}

func okta(kind, outcome, actor string) string {
	return fmt.Sprintf(`{"uuid":"1","published":"2026-01-25T14:42:34.813Z","eventType":%q,"outcome":{"result":%q},"actor":%s,
		"target":[{"type":"AppInstance","id":"app"},{"type":"User","id":"00u1","alternateId":"ann@example.com"}],
		"client":{"ipAddress":"203.0.113.7","geographicalContext":{"country":"United States"}}}`, kind, outcome, actor)
}

func TestOkta(t *testing.T) {
	const (
		self   = `{"type":"User","id":"00u1","alternateId":"ann@example.com"}`
		admin  = `{"type":"User","id":"00u9","alternateId":"root@example.org"}`
		system = `{"type":"SystemPrincipal","id":"spr1","alternateId":"system@okta.com"}`
		mail   = "system.email.password_reset.sent_message"
		ann    = " 00u1 example.com 203.0.113.7 US"
	)
	expectBriefs(t, map[string]string{
		okta(mail, "SUCCESS", self):                                                                                   "reset.requested" + ann,
		okta(mail, "SUCCESS", system):                                                                                 "reset.requested" + ann,
		okta(mail, "SUCCESS", admin):                                                                                  `skipped: okta: "` + mail + `" by an administrator`,
		okta("user.account.reset_password", "SUCCESS", self):                                                          "reset.completed" + ann,
		okta("user.account.reset_password", "FAILURE", self):                                                          "reset.failed" + ann,
		okta("user.account.privilege.grant", "SUCCESS", admin):                                                        "account.privilege_changed 00u1 example.com",
		okta("user.mfa.factor.activate", "FAILURE", self):                                                             `skipped: okta: "user.mfa.factor.activate" did not succeed`,
		okta("user.session.end", "SUCCESS", self):                                                                     `skipped: okta: "user.session.end" has no bearing`,
		okta("user.session.start", "FAILURE", `{"id":"unknown","alternateId":"who@example.net"}`):                     "login.failed ? example.net 203.0.113.7 US",
		`{"eventType":"com.okta.event_hook","data":{"events":[` + okta("user.session.start", "SUCCESS", self) + `]}}`: "login.succeeded" + ann,
	})
}

func FuzzDecode(f *testing.F) {
	for _, seed := range []string{full, head + `,"hold":` + heldFor + `}`, okta("user.session.start", "SUCCESS", `{"id":"a"}`), "[" + head + "}," + head + "}]"} {
		f.Add(seed)
	}
	for _, cases := range []map[string]string{keycloakCases, auth0Resets, auth0Cases, entraCases} {
		for seed := range cases {
			f.Add(seed)
		}
	}
	f.Fuzz(func(t *testing.T, record string) {
		events, _ := decode(t, record)
		for _, e := range events {
			testkit.FitsSchema(t, "event", e)
			e.Hold = nil // the binary form is the detector's, which has no use for it
			var read schemas.Event
			r := wire.NewReader(string(wire.AppendEvent(nil, &e)))
			r.Event(&read)
			want, _ := json.Marshal(e)
			if got, _ := json.Marshal(read); r.Err() != nil || r.More() || string(got) != string(want) {
				t.Fatalf("%s came back from its binary form as %s (%v)", want, got, r.Err())
			}
		}
		wire.NewReader(record).Event(new(schemas.Event)) // must not panic
	})
}
