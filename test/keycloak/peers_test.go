//go:build integration

// Package keycloak_test runs the provider in a real Keycloak, between a
// scripted browser, the real binary and an SMTP sink. See test/peers/keycloak.mk.
package keycloak_test

import (
	"bytes"
	"encoding/json"
	"io"
	"mime"
	"mime/multipart"
	"net"
	"net/http"
	"net/mail"
	"net/url"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"sync"
	"syscall"
	"testing"
	"time"

	"github.com/emersion/go-smtp"
	"github.com/tidwall/gjson"

	"github.com/resetguard/resetguard/internal/testkit"
	"github.com/resetguard/resetguard/internal/testkit/testpeer"
)

const adminPassword = "the-administrator's-password"

var (
	home   = filepath.Join(testpeer.Root(), ".cache", "keycloak")
	client = &http.Client{Timeout: time.Minute}
)

type object = map[string]any

// keycloak is a server on loopback with its database in memory, and no cluster.
type keycloak struct {
	url, dir string
	env      []string
	token    string
	renewAt  time.Time
}

func startKeycloak(t *testing.T, addr, gateURL, keyFile string) *keycloak {
	if _, err := os.Stat(filepath.Join(home, "built")); err != nil {
		t.Fatalf("run \"make keycloak-peer\" first: %v", err)
	}
	_, port, _ := net.SplitHostPort(addr)
	k := &keycloak{url: "http://" + addr, dir: t.TempDir()}
	const quickStart = "-XX:TieredStopAtLevel=1 -XX:+UseSerialGC -Xmx768m"
	k.env = append(os.Environ(), "JAVA_OPTS="+quickStart, "KC_OPTS="+quickStart, "KCADM="+filepath.Join(home, "bin", "kcadm.sh"),
		"KC_SPI_EVENTS_LISTENER__RESETGUARD__URL="+gateURL, "KC_SPI_EVENTS_LISTENER__RESETGUARD__KEY_FILE="+keyFile,
		"KC_BOOTSTRAP_ADMIN_USERNAME=admin", "KC_BOOTSTRAP_ADMIN_PASSWORD="+adminPassword)
	server := exec.Command(filepath.Join(home, "bin", "kc.sh"), "start", "--optimized", "--cache=local",
		"--http-enabled=true", "--http-host=127.0.0.1", "--http-port="+port, "--hostname="+k.url, "--proxy-headers=xforwarded",
		"--spi-events-listener--jboss-logging--success-level=info",
		"--spi-events-listener--resetguard--timeout-millis=30000", "--spi-events-listener--resetguard--poll-millis=200")
	log := testkit.Must(os.Create(filepath.Join(k.dir, "log")))
	defer log.Close()
	server.Env, server.Stdout, server.Stderr = k.env, log, log
	testkit.Check(testpeer.StartBound(server))
	exited := make(chan struct{})
	go func() {
		_ = server.Wait() // the log says why
		close(exited)
	}()
	t.Cleanup(func() {
		_ = server.Process.Signal(syscall.SIGTERM) // the script passes this on to its JVM, which a kill would orphan
		<-exited
		if t.Failed() {
			t.Log(k.log())
		}
	})
	testkit.Eventually(t, "Keycloak answers", func() bool {
		select {
		case <-exited:
			t.Fatal("Keycloak exited")
		default:
		}
		return k.adminToken() != ""
	})
	return k
}

func (k *keycloak) log() string {
	return string(testkit.Must(os.ReadFile(filepath.Join(k.dir, "log"))))
}

// adminToken is empty until the server has started.
func (k *keycloak) adminToken() string {
	response, err := client.PostForm(k.url+"/realms/master/protocol/openid-connect/token",
		url.Values{"grant_type": {"password"}, "client_id": {"admin-cli"}, "username": {"admin"}, "password": {adminPassword}})
	if err != nil {
		return ""
	}
	defer response.Body.Close()
	return gjson.GetBytes(testkit.Must(io.ReadAll(response.Body)), "access_token").Str
}

// admin calls the admin API at a path below /admin/realms.
func (k *keycloak) admin(t *testing.T, method, path string, body any) gjson.Result {
	t.Helper()
	if time.Now().After(k.renewAt) {
		k.token = k.adminToken()
		k.renewAt = time.Now().Add(20 * time.Second)
	}
	var content io.Reader
	if body != nil {
		content = bytes.NewReader(testkit.Must(json.Marshal(body)))
	}
	request := testkit.Must(http.NewRequestWithContext(t.Context(), method, k.url+"/admin/realms"+path, content))
	request.Header.Set("Authorization", "Bearer "+k.token)
	request.Header.Set("Content-Type", "application/json")
	response, err := client.Do(request)
	if err != nil {
		t.Fatal(err)
	}
	defer response.Body.Close()
	answer := testkit.Must(io.ReadAll(response.Body))
	if response.StatusCode/100 != 2 {
		t.Fatalf("%s %s: %s: %s", method, path, response.Status, answer)
	}
	return gjson.ParseBytes(answer)
}

// setUp runs the script that users run.
func (k *keycloak) setUp(t *testing.T, mode string) {
	t.Helper()
	config := filepath.Join(k.dir, "kcadm.config")
	for _, args := range [][]string{
		{filepath.Join(home, "bin", "kcadm.sh"), "config", "credentials", "--server", k.url, "--realm", "master", "--user", "admin", "--password", adminPassword},
		{filepath.Join(testpeer.Root(), "deploy", "keycloak", "setup.sh"), mode, "shop"},
	} {
		cmd := exec.Command(args[0], append(args[1:], "--config", config)...)
		cmd.Env = k.env
		testpeer.Run(t, cmd)
	}
}

// sink is an SMTP server that keeps each mail. Keycloak sends a link inside
// the request, so that mail is here by the time its page has loaded.
type sink struct {
	port    string
	mu      sync.Mutex
	letters map[string][]letter
}

type letter struct{ subject, text string }

func startSink(t *testing.T) *sink {
	listener := testkit.Must(net.Listen("tcp", "127.0.0.1:0"))
	s := &sink{letters: map[string][]letter{}}
	_, s.port, _ = net.SplitHostPort(listener.Addr().String())
	server := smtp.NewServer(smtp.BackendFunc(func(*smtp.Conn) (smtp.Session, error) { return s, nil }))
	go func() { _ = server.Serve(listener) }() // until it is closed
	t.Cleanup(func() { _ = server.Close() })
	return s
}

func (*sink) Reset()                               {}
func (*sink) Logout() error                        { return nil }
func (*sink) Mail(string, *smtp.MailOptions) error { return nil }
func (*sink) Rcpt(string, *smtp.RcptOptions) error { return nil }

var linkPattern = regexp.MustCompile(`http://\S+`)

func (s *sink) Data(r io.Reader) error {
	message := testkit.Must(mail.ReadMessage(r))
	_, parameters, err := mime.ParseMediaType(message.Header.Get("Content-Type"))
	if err != nil {
		return err
	}
	text := testkit.Must(io.ReadAll(testkit.Must(multipart.NewReader(message.Body, parameters["boundary"]).NextPart())))
	user, _, _ := strings.Cut(message.Header.Get("To"), "@")
	s.mu.Lock()
	defer s.mu.Unlock()
	subject := testkit.Must(new(mime.WordDecoder).DecodeHeader(message.Header.Get("Subject")))
	s.letters[user] = append(s.letters[user], letter{subject, string(text)})
	return nil
}

func (s *sink) lettersTo(user string) []letter {
	s.mu.Lock()
	defer s.mu.Unlock()
	return slices.Clone(s.letters[user])
}

func (s *sink) subjects(user string) (subjects []string) {
	for _, l := range s.lettersTo(user) {
		subjects = append(subjects, l.subject)
	}
	return subjects
}

// sentTo lists the links that a user has had.
func (s *sink) sentTo(user string) (links []string) {
	for _, l := range s.lettersTo(user) {
		links = append(links, linkPattern.FindAllString(l.text, 1)...)
	}
	return links
}

// link is that of the one mail that a user must have had.
func (s *sink) link(t *testing.T, user string) string {
	t.Helper()
	links := s.sentTo(user)
	if len(links) != 1 {
		t.Fatalf("%s has had %d links, want 1", user, len(links))
	}
	return links[0]
}
