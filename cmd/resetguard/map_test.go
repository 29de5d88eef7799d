package main

import (
	"bytes"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/tidwall/gjson"

	"github.com/resetguard/resetguard/internal/testkit"
)

// runOn runs a command on standard input.
func runOn(t *testing.T, input string, args ...string) (stdout, stderr string, err error) {
	t.Helper()
	var out, notes bytes.Buffer
	app := newApp()
	app.Reader, app.Writer, app.ErrWriter = strings.NewReader(input), &out, &notes
	err = app.Run(t.Context(), append(append([]string{"resetguard"}, args...), "-"))
	return out.String(), notes.String(), err
}

func ownLog(name string) string {
	return string(testkit.Must(os.ReadFile(filepath.Join("testdata", "own-logs", name))))
}

// mapOf returns what map prints, and a file that holds it.
func mapOf(t *testing.T, input string) (yaml, file string) {
	t.Helper()
	yaml, _, err := runOn(t, input, "map")
	file = filepath.Join(t.TempDir(), "m.yaml")
	if err != nil || os.WriteFile(file, []byte(yaml), 0o600) != nil {
		t.Fatalf("%v\n%s", err, yaml)
	}
	return yaml, file
}

func TestTheWaveInAnApplicationsOwnLogIsFound(t *testing.T) {
	const wave = "share 3 addresses and one subnet"
	_, access := mapOf(t, ownLog("access.log"))
	_, app := mapOf(t, ownLog("app.csv"))
	for _, c := range []struct{ log, config, want string }{
		{"access.log", access, "120 resets " + wave},
		{"app.csv", app, "120 of 120 are strangers"},
		{"app.csv", "testdata/own-logs/app-mapping.yaml", "120 of 120 are strangers"},
		{"app.csv", "", "120 of 120 are strangers"},
		{"unknown-columns-silent.csv", "", "20 resets " + wave},
	} {
		if out, notes, err := runOn(t, ownLog(c.log), "replay", "--config="+c.config); err != nil || !strings.Contains(out, wave) || !strings.Contains(out, c.want) {
			t.Errorf("%s with %q: %v\n%s%s", c.log, c.config, err, notes, out)
		}
	}
	if _, _, err := runOn(t, ownLog("access.log"), "replay"); err == nil || !strings.Contains(err.Error(), "an access log") || !strings.Contains(err.Error(), "resetguard map") {
		t.Errorf("an access log with no mapping: %v", err)
	}
}

func TestWhatMapPrintsReadsTheFileAndHoldsNothingPersonal(t *testing.T) {
	request := func(line string) string {
		return `203.0.113.9 - alice [02/Mar/2026:08:01:09 +0000] "POST ` + line + ` 0 "https://example.com/r?t=s3cr3t" "curl/8.5"` + "\n"
	}
	for input, want := range map[string]string{
		gjson.Get(ownLog("cognito-cloudtrail.json"), "Records").Raw: "reset.requested 22222222-0000-4000-8000-000000000001 203.0.113.9",

		request(`/users/alice/forgot-password?t=s3cr3t HTTP/1.1" 200`) + request(`/reset/secret HTTP/1.1" 302`) + request(`/s3cr3t HTTP/1.1" 200`): "reset.requested alice 203.0.113.9; reset.completed alice 203.0.113.9",

		"When,What,Result,Customer No,Came from,x: [alice] #\n2026-03-02 08:01:09,Login,ok,7,203.0.113.9,s3cr3t\n2026-03-02 08:01:10,Login,failed,7,203.0.113.9,secret\n": "login.succeeded 7 203.0.113.9; login.failed 7 203.0.113.9",

		"2026/03/02 08:01:09 INFO msg=\"reset mail sent\" who.user_id=7 peer=203.0.113.9\n2026/03/02 08:01:10 INFO msg=\"reset for alice\" code=secret\n": "reset.requested 7 203.0.113.9",

		"date,time,s-ip,cs-method,cs-uri-stem,cs-uri-query,c-ip,cs(User-Agent),sc-status\n2026-03-02,08:01:09,10.0.0.1,POST,/Account/ForgotPassword,t=s3cr3t,203.0.113.9,curl/8.5,302\n": "reset.requested 203.0.113.9",

		`{"ts":1772438469.5,"request":{"remote_ip":"203.0.113.9","method":"POST","uri":"/api/v1/auth/login?t=s3cr3t","headers":{"User-Agent":["curl/8.5"]}},"status":401}`: "login.failed 203.0.113.9",
	} {
		yaml, file := mapOf(t, input)
		out, notes, err := runOn(t, input, "normalize", "--config", file)
		var got []string
		for line := range strings.Lines(out) {
			e := gjson.Parse(line)
			got = append(got, strings.Join(strings.Fields(e.Get("type").Str+" "+e.Get("account").Str+" "+e.Get("ip").Str), " "))
		}
		if err != nil || strings.Join(got, "; ") != want || strings.Contains(notes, "bad record:") {
			t.Errorf("%s\n%s\n got %q, %v\nwant %s\n%s", input, yaml, got, err, want, notes)
		}
		for _, private := range []string{"s3cr3t", "secret/", `secret"`, "/secret", "alice", "203.0.113", "2222"} {
			if strings.Contains(yaml+notes, private) {
				t.Errorf("%q is in\n%s%s", private, yaml, notes)
			}
		}
	}
}

func TestMapSaysWhenItIsNotNeededOrCannotGuess(t *testing.T) {
	for _, input := range []string{`{"id":"1","type":"login.failed","time":"2026-03-02T08:01:09Z"}`, ownLog("app.csv")} {
		if yaml, _ := mapOf(t, input); !strings.HasPrefix(yaml, "# This reads already") {
			t.Errorf("got %s", yaml)
		}
	}
	yaml, _, err := runOn(t, `{"at":"2026-03-02T08:01:09Z","event":"E17"}`, "map")
	if err == nil || !strings.Contains(yaml, `# "E17": ?  # 1`) || strings.Contains(yaml, "\nmappings:") {
		t.Errorf("got %v\n%s", err, yaml)
	}
}
