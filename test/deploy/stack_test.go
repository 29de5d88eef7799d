//go:build integration

package deploy

import (
	"errors"
	"fmt"
	"io"
	"maps"
	"net/http"
	"net/http/httptest"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"github.com/resetguard/resetguard/internal/recovery/gateclient"
	"github.com/resetguard/resetguard/internal/testkit"
	"github.com/resetguard/resetguard/internal/testkit/testpeer"
)

// stack is the compose file's services as local processes. Only places differ:
// each address becomes one on loopback, and each mount a temporary path.
type stack struct {
	t          *testing.T
	containers map[string]container
	dir        string
	// addrs maps an address in the compose network to its local one.
	addrs map[string]string
	// addedSettings is what an operator has appended to the configuration file.
	addedSettings string
}

func newStack(t *testing.T) *stack {
	containers, err := loadCompose(makeEnv(t))
	if err != nil {
		t.Fatal(err)
	}
	s := &stack{t: t, containers: containers, dir: t.TempDir(), addrs: map[string]string{}}
	s.startKafka()
	s.startRedis()
	for name, c := range containers {
		if c.Image == image {
			s.addrs[name+":8080"] = testpeer.FreeAddr()
		}
	}
	return s
}

func (s *stack) startKafka() {
	properties := []string{"message.max.bytes=1048588"} // Kafka's default, which the test peer raises
	place := regexp.MustCompile(`LISTENERS|VOTERS|LOG_DIRS`)
	env := s.containers["kafka"].Environment
	for name, value := range env {
		if !place.MatchString(name) {
			properties = append(properties, strings.ReplaceAll(strings.ToLower(strings.TrimPrefix(name, "KAFKA_")), "_", ".")+"="+*value)
		}
	}
	broker, err := testpeer.StartKafka(s.t.TempDir(), testpeer.KafkaOptions{Properties: properties})
	if err != nil {
		s.t.Fatal(err)
	}
	s.t.Cleanup(broker.Kill)
	s.addrs[strings.TrimPrefix(*env["KAFKA_ADVERTISED_LISTENERS"], "PLAINTEXT://")] = broker.Addr
}

// startRedis sets the password last, since the test peer probes without one.
func (s *stack) startRedis() {
	args := s.containers["redis"].Command[1:]
	i := slices.Index(args, "--requirepass")
	server := testpeer.StartRedis(s.t, slices.Concat(args[:i], args[i+2:])...)
	if err := server.Client().ConfigSet(s.t.Context(), "requirepass", args[i+1]).Err(); err != nil {
		s.t.Fatal(err)
	}
	s.addrs["redis:6379"] = server.Addr
}

func (s *stack) localAddrs(text string) string {
	for inside, local := range s.addrs {
		text = strings.ReplaceAll(text, inside, local)
	}
	return text
}

// imageEnv is what the Dockerfile sets.
func imageEnv(t *testing.T) []string {
	_, rest, _ := strings.Cut(read(t, top("deploy/Dockerfile")), "\nENV ")
	line, _, _ := strings.Cut(rest, "\n")
	return strings.Fields(line)
}

// command is a service's, with nothing in its environment but what a container would have.
func (s *stack) command(name string) *exec.Cmd {
	c := s.containers[name]
	places := []string{"0.0.0.0:8080", s.addrs[name+":8080"]}
	for _, v := range c.Volumes {
		local := filepath.Join(s.dir, v.Source)
		if v.Type == "bind" {
			local = filepath.Join(s.t.TempDir(), filepath.Base(v.Source))
			write(s.t, local, s.localAddrs(read(s.t, v.Source))+s.addedSettings)
		}
		places = append(places, v.Target, local)
	}
	cmd := exec.Command(binary, c.Command...)
	cmd.Dir, cmd.Env = s.t.TempDir(), imageEnv(s.t)
	for variable, value := range c.Environment {
		if value != nil {
			cmd.Env = append(cmd.Env, variable+"="+*value)
		}
	}
	for i, variable := range cmd.Env {
		cmd.Env[i] = strings.NewReplacer(places...).Replace(s.localAddrs(variable))
		if _, path, _ := strings.Cut(cmd.Env[i], "="); filepath.IsAbs(path) && !strings.HasPrefix(path, filepath.Dir(s.dir)) {
			if name != "keys" { // which keeps no data
				s.t.Fatalf("%s: %s is on no volume", name, variable)
			}
			cmd.Env[i] = ""
		}
	}
	return cmd
}

// start runs a process until the test ends, when it must stop cleanly.
func (s *stack) start(name string, cmd *exec.Cmd) {
	log, err := os.Create(filepath.Join(s.dir, name+".log"))
	if err != nil {
		s.t.Fatal(err)
	}
	defer log.Close()
	cmd.Stdout, cmd.Stderr = log, log
	if err := testpeer.StartBound(cmd); err != nil {
		s.t.Fatal(err)
	}
	s.t.Cleanup(func() {
		defer time.AfterFunc(time.Minute, func() { _ = cmd.Process.Kill() }).Stop()
		if err := errors.Join(cmd.Process.Signal(syscall.SIGTERM), cmd.Wait()); err != nil || s.t.Failed() {
			s.t.Errorf("%s ended with %v, having logged:\n%s", name, err, read(s.t, log.Name()))
		}
	})
}

// up starts every role at once, and waits for their health checks.
func (s *stack) up() {
	testpeer.Run(s.t, s.command("keys"))
	roles := slices.DeleteFunc(slices.Sorted(maps.Keys(s.containers)), func(name string) bool { return rolesOf(s.containers[name].Command) == nil })
	for _, name := range roles {
		s.start(name, s.command(name))
	}
	for _, name := range roles {
		probe := strings.Fields(strings.ReplaceAll(strings.Join(s.containers[name].Healthcheck.Test[1:], " "), "localhost:8080", s.addrs[name+":8080"]))
		testkit.EventuallySucceeds(s.t, func() error {
			cmd := exec.Command(probe[0], probe[1:]...)
			cmd.Env = imageEnv(s.t)
			_, err := testpeer.Output(cmd)
			return err
		})
	}
}

func (s *stack) url(name string) string { return "http://" + s.addrs[name+":8080"] }

func (s *stack) setting(name, variable string) string {
	return *s.containers[name].Environment[variable]
}

// call returns the body of a successful answer.
func call(method, url, key, body string) (string, error) {
	request, err := http.NewRequest(method, url, strings.NewReader(body))
	if err != nil {
		return "", err
	}
	request.Header.Set("Authorization", "Bearer "+key)
	response, err := (&http.Client{Timeout: 30 * time.Second}).Do(request)
	if err != nil {
		return "", err
	}
	defer response.Body.Close()
	text, err := io.ReadAll(response.Body)
	if response.StatusCode != http.StatusOK {
		err = fmt.Errorf("%s %s: %s: %s", method, url, response.Status, text)
	}
	return string(text), err
}

func TestTheComposeStackStopsAWave(t *testing.T) {
	t.Parallel()
	// The responder has metrics only for a target, and of retries and failures only once it has met them.
	var calls atomic.Int32
	refuser := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) {
		if calls.Add(1) == 1 {
			w.WriteHeader(http.StatusServiceUnavailable)
		} else {
			w.WriteHeader(http.StatusBadRequest)
		}
	}))
	t.Cleanup(refuser.Close)
	s := newStack(t)
	s.addedSettings = fmt.Sprintf(`
connector: webhook
connector-live: true
connector-url: %[1]s
connector-secret: %[2]s
portal-url: %[3]s
portal-accounts-url: %[1]s/accounts
portal-accounts-secret: %[2]s
portal-return-url: %[1]s/password
smtp-address: %[4]s
mail-from: no-reply@example.com
`, refuser.URL, hookSecret, s.url("portal"), refuser.Listener.Addr())
	s.up()
	prometheus := s.startPrometheus()

	gate := gateclient.New(s.url("gate"), s.setting("gate", "RESETGUARD_API_KEY"), nil)
	ask := func(account, ip, device string) gateclient.Redemption {
		visitor := gateclient.Visitor{IP: ip, Device: device}
		answer, err := gate.Request(t.Context(), gateclient.Request{Account: account, Visitor: visitor}, "")
		if err != nil {
			t.Fatal(err)
		}
		return gateclient.Redemption{Visitor: visitor, Token: answer.Token, Code: answer.Code}
	}
	honest, stolen := ask("bystander", "203.0.113.9", "own"), ask("victim", "198.18.0.1", "bot0")
	for i := 1; i < 60; i++ {
		ask(fmt.Sprint("victim", i), fmt.Sprintf("198.18.%d.1", i%20), fmt.Sprint("bot", i%5))
	}
	testkit.EventuallySucceeds(t, func() error {
		standing, err := gate.Inspect(t.Context(), gateclient.Question{Token: stolen.Token})
		if err == nil && standing.State == "live" {
			return errors.New("the wave's first token is still live")
		}
		return nil
	})
	if _, err := gate.Redeem(t.Context(), stolen, ""); gateclient.Code(err) != "revoked" {
		t.Errorf("the wave's first token got %v", err)
	}
	if _, err := gate.Redeem(t.Context(), honest, ""); err != nil {
		t.Errorf("the bystander got %v", err)
	}
	goodAndBad := fmt.Sprintf(`[{"id":"e1","type":"login.succeeded","time":%q,"account":"bystander"},{"type":"reset.requested"}]`, time.Now().Format(time.RFC3339))
	if _, err := call(http.MethodPost, s.url("ingest")+"/v1/hooks/canonical", s.setting("ingest", "RESETGUARD_API_KEY"), goodAndBad); err != nil {
		t.Error(err)
	}
	testkit.EventuallySucceeds(t, func() error {
		page, err := call(http.MethodGet, s.url("console")+"/v1/situation", s.setting("console", "RESETGUARD_ADMIN_KEY"), "")
		if err == nil && !strings.Contains(page, "campaign") {
			err = fmt.Errorf("the console shows no campaign: %s", page)
		}
		return err
	})
	if _, err := call(http.MethodGet, s.url("portal")+"/reset", "", ""); err != nil {
		t.Error(err)
	}
	checkQueries(t, prometheus)
}
