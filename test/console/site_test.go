package console_test

import (
	"context"
	"encoding/json"
	"fmt"
	"io"
	"net/http"
	"net/http/cookiejar"
	"net/url"
	"regexp"
	"strings"
	"testing"
	"time"

	"github.com/resetguard/resetguard/internal/infra/auth"
	"github.com/resetguard/resetguard/internal/operations/auditlog"
	"github.com/resetguard/resetguard/internal/recovery/gateclient"
	"github.com/resetguard/resetguard/internal/service"
	"github.com/resetguard/resetguard/internal/testkit"
	"github.com/resetguard/resetguard/schemas"
)

// site is a running service, as its users reach it.
type site struct {
	*testing.T
	url, dir string
	gate     *gateclient.Client
}

func keyOf(role auth.Scope) string { return "the-long-key-of-the-" + string(role) }

func start(t *testing.T, change func(*service.Settings)) *site {
	t.Helper()
	settings := service.DefaultSettings()
	settings.DataDir, settings.EmbeddedListen, settings.HTTP.Listen = t.TempDir(), "127.0.0.1:0", "127.0.0.1:0"
	settings.Audit.CommitEvery, settings.Kafka.Partitions = 20*time.Millisecond, 2
	for _, role := range []auth.Scope{auth.Admin, auth.Analyst, auth.Viewer} {
		settings.Auth.Clients = append(settings.Auth.Clients, auth.Client{Name: "the-" + string(role), Scopes: []auth.Scope{role}, Key: keyOf(role)})
	}
	if change != nil {
		change(&settings)
	}
	running := testkit.Must(service.Open(t.Context(), settings, testkit.Quiet))
	ended := make(chan error)
	go func() { ended <- running.Run(t.Context()) }()
	t.Cleanup(func() {
		if err := <-ended; err != nil {
			t.Error(err)
		}
	})
	s := &site{t, running.URL(), settings.DataDir, gateclient.New(running.URL(), running.Auth.APIKey(), nil)}
	testkit.Eventually(s.T, "the service", func() bool {
		status, _ := s.api(auth.Viewer, "/v1/situation", "")
		return status == 200 && running.Ready() == nil
	})
	return s
}

func read(response *http.Response, err error) (int, string) {
	defer testkit.Must(response, err).Body.Close()
	return response.StatusCode, string(testkit.Must(io.ReadAll(response.Body)))
}

// api posts the body, or without one gets the path.
func (s *site) api(role auth.Scope, path, body string) (int, string) {
	method := http.MethodPost
	if body == "" {
		method = http.MethodGet
	}
	request := testkit.Must(http.NewRequestWithContext(context.Background(), method, s.url+path, strings.NewReader(body)))
	request.Header.Set("Authorization", "Bearer "+keyOf(role))
	return read(http.DefaultClient.Do(request))
}

type plan struct {
	Effects, Accounts []string
	Tokens, Commands  int
}

func (s *site) play(name, body string) (p plan) {
	s.Helper()
	status, answer := s.api(auth.Admin, "/v1/playbooks/"+name, body)
	if status != http.StatusOK || json.Unmarshal([]byte(answer), &p) != nil {
		s.Fatalf("%s: %d %s", name, status, answer)
	}
	testkit.FitsSchema(s, "operations.openapi.yaml#/components/schemas/Plan", []byte(answer))
	return p
}

// request is from a device and network of the account's own.
func request(account string, n int) gateclient.Request {
	return gateclient.Request{
		Account: account, Holdings: gateclient.Holdings{Factors: []string{"totp"}},
		Visitor: gateclient.Visitor{IP: fmt.Sprintf("%d.%d.%d.1", 11+n%100, n/100%250, n/25000), Device: "device-" + account},
	}
}

func (s *site) ask(r gateclient.Request) *gateclient.Answer {
	return testkit.Must(s.gate.Request(s.Context(), r, ""))
}

func (s *site) awaitLevel(level schemas.Level) {
	s.Helper()
	testkit.Eventually(s.T, "level "+string(level), func() bool { return testkit.Must(s.gate.Protection(s.Context(), "anyone")).Level == level })
}

// hold asks past the account's limit, and then appeals.
func (s *site) hold(r gateclient.Request) (reference string) {
	s.Helper()
	r.Appeal = true
	testkit.Eventually(s.T, "a hold", func() bool { reference = s.ask(r).Review; return reference != "" })
	testkit.Eventually(s.T, "the hold to show", func() bool {
		_, text := s.api(auth.Viewer, "/v1/situation", "")
		testkit.FitsSchema(s, "operations.openapi.yaml#/components/schemas/Situation", []byte(text))
		return strings.Contains(text, reference)
	})
	return reference
}

// awaitEntry waits for an entry of the audit log.
func (s *site) awaitEntry(what string, q auditlog.Query, matches func(*auditlog.Entry) bool) {
	s.Helper()
	testkit.Eventually(s.T, what+" in the audit log", func() (found bool) {
		_ = auditlog.Search(auditlog.Dir(s.dir), q, func(e *auditlog.Entry) error { found = found || matches(e); return nil })
		return found
	})
}

// person is a browser without scripts.
type person struct {
	*site
	client *http.Client
}

func (s *site) stranger() person {
	return person{s, &http.Client{Jar: testkit.Must(cookiejar.New(nil))}}
}

func (s *site) signIn(role auth.Scope) person {
	s.Helper()
	p := s.stranger()
	if _, page := p.post("/console/sign-in", url.Values{"key": {keyOf(role)}}); !strings.Contains(page, "<h1>Overview") {
		s.Fatal("not signed in:", page)
	}
	return p
}

func (p person) get(path string) (int, string) {
	return read(p.client.Get(p.url + path))
}

func (p person) post(path string, form url.Values) (int, string) {
	return read(p.client.PostForm(p.url+path, form))
}

func (p person) token() string {
	_, page := p.get("/console/playbooks")
	return regexp.MustCompile(`name="token" value="(\w+)"`).FindStringSubmatch(page)[1]
}

func (p person) signedIn() bool {
	_, page := p.get("/console")
	return strings.Contains(page, "<h1>Overview")
}
