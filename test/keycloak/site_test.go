//go:build integration

package keycloak_test

import (
	"crypto/rand"
	"fmt"
	"net/http"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/tidwall/gjson"
	"github.com/twmb/franz-go/pkg/kgo"

	"github.com/resetguard/resetguard/internal/infra/kafka"
	"github.com/resetguard/resetguard/internal/infra/keys"
	"github.com/resetguard/resetguard/internal/records/command"
	"github.com/resetguard/resetguard/internal/testkit"
	"github.com/resetguard/resetguard/internal/testkit/testpeer"
	"github.com/resetguard/resetguard/schemas"
)

const (
	application = "http://127.0.0.1/application" // a redirect that is never followed
	userAgent   = "Mozilla/5.0 (X11; Linux x86_64; rv:140.0) Gecko/20100101 Firefox/140.0"
	oldPassword = "the old password"
	newPassword = "the new password"
	otpSecret   = "the-shared-otp-secret"
	waveSize    = 60
)

// site is Keycloak with the realm "shop", its mail server, and resetguard.
type site struct {
	*keycloak
	mail    *sink
	binary  string
	guard   *testpeer.Server
	cluster *kafka.Cluster
}

func startSite(t *testing.T) *site {
	dir, broker, secret := t.TempDir(), testpeer.FreeAddr(), rand.Text()
	s := &site{mail: startSink(t), binary: testkit.Must(testpeer.Build(dir))}
	addr := testpeer.FreeAddr()
	s.guard = testpeer.NewServer(s.binary, filepath.Join(dir, "data"), "--embedded-listen", broker,
		"--connector", "keycloak", "--connector-url", "http://"+addr, "--connector-realm", "shop",
		"--connector-client-id", "resetguard", "--connector-live")
	t.Setenv("RESETGUARD_CONNECTOR_SECRET", secret)
	t.Cleanup(func() {
		if s.guard.Kill(); t.Failed() {
			t.Log(s.guard.Log())
		}
	})
	s.startGuard(t)
	settings := kafka.DefaultSettings()
	settings.Brokers = []string{broker}
	s.cluster = testkit.Must(kafka.NewCluster(settings, testkit.Quiet))
	s.keycloak = startKeycloak(t, addr, s.guard.URL, filepath.Join(s.guard.Dir, "api-key"))
	s.admin(t, http.MethodPost, "", realm(s.mail.port, secret))
	return s
}

func (s *site) startGuard(t *testing.T) {
	testkit.Check(s.guard.Start())
	if err := s.guard.AwaitReady(); err != nil {
		t.Fatal(err)
	}
}

func realm(smtpPort, responderSecret string) object {
	password := object{"type": "password", "value": oldPassword}
	otp := object{"type": "otp", "secretData": `{"value":"` + otpSecret + `"}`,
		"credentialData": `{"subType":"totp","digits":6,"period":30,"algorithm":"HmacSHA1"}`}
	users := []object{
		{"username": "service-account-resetguard", "enabled": true, "serviceAccountClientId": "resetguard",
			"clientRoles": object{"realm-management": []string{"manage-users"}}},
	}
	moving, german := user("moving"), user("german")
	moving["requiredActions"] = []string{"UPDATE_PROFILE"}
	german["attributes"] = object{"locale": []string{"de"}}
	users = append(users, moving, german)
	for _, name := range []string{"traveller", "guessed", "enrolling", "removing", "late", "scanned", "lost-phone", "watched", "raised-otp", "capped"} {
		users = append(users, user(name, otp))
	}
	for _, name := range []string{"honest", "two-browsers", "revoked", "signed-in", "observed"} {
		users = append(users, user(name, password))
	}
	for _, name := range []string{"repeated", "no-factor", "held", "raised", "bystander", "before-outage", "fails-open", "before-closed", "fails-closed"} {
		users = append(users, user(name))
	}
	for i := range waveSize {
		users = append(users, user(fmt.Sprint("victim", i)), user(fmt.Sprint("unguarded", i)))
	}
	return object{
		"realm": "shop", "enabled": true, "resetPasswordAllowed": true, "eventsEnabled": true, "adminEventsEnabled": true,
		"sslRequired": "none", "eventsListeners": []string{"jboss-logging"}, "users": users,
		"smtpServer": object{"host": "127.0.0.1", "port": smtpPort, "from": "shop@example.com"},
		"clients": []object{
			{"clientId": "app", "publicClient": true, "redirectUris": []string{application}},
			{"clientId": "resetguard", "secret": responderSecret, "serviceAccountsEnabled": true, "standardFlowEnabled": false},
		},
	}
}

// id is a user's account, as resetguard knows it.
func id(user string) string { return "id-" + user }

func user(name string, credentials ...object) object {
	return object{"id": id(name), "username": name, "email": name + "@example.com", "emailVerified": true,
		"firstName": "Test", "lastName": "Account", "enabled": true, "credentials": append([]object{}, credentials...)}
}

// step is one of the guarded flow's.
func (s *site) step(t *testing.T, provider string) gjson.Result {
	return s.admin(t, http.MethodGet, "/shop/authentication/flows/resetguard/executions", nil).Get(`#(providerId=="` + provider + `")`)
}

func (s *site) read(t *testing.T, topic string) (records []gjson.Result) {
	testkit.Check(s.cluster.ReadAll(t.Context(), s.cluster.Name(topic), func(r *kgo.Record) error {
		records = append(records, gjson.Parse(string(r.Value)))
		return nil
	}))
	return records
}

// awaitEvents waits until a user's events are exactly of these types, in any order, and returns them.
func (s *site) awaitEvents(t *testing.T, user string, want ...string) (events []gjson.Result) {
	t.Helper()
	var got []string
	testkit.Eventually(t, fmt.Sprint(user, " has the events ", want), func() bool {
		events, got = nil, nil
		for _, e := range s.read(t, schemas.TopicEvents) {
			if e.Get("account").Str == id(user) {
				events, got = append(events, e), append(got, e.Get("type").Str)
			}
		}
		return len(got) >= len(want)
	})
	if slices.Sort(got); !slices.Equal(got, slices.Sorted(slices.Values(want))) {
		t.Fatalf("%s has the events %v, want %v", user, got, want)
	}
	return events
}

// order publishes an operator's command.
func (s *site) order(t *testing.T, kind schemas.CommandType, fill func(*schemas.Command)) {
	c := command.ByOperator(kind, "test", "a drill", time.Now(), time.Hour)
	fill(c)
	ring := testkit.Must(keys.OpenExisting(t.Context(), keys.DefaultSettings(), s.guard.Dir, testkit.Quiet))
	testkit.Check(command.Publish(t.Context(), s.cluster, ring, c))
}

// inCampaigns counts the accounts with a prefix that campaigns with an action name.
func inCampaigns(findings []gjson.Result, action schemas.Action, prefix string) int {
	named := map[string]bool{}
	for _, f := range findings {
		if f.Get("type").Str != string(schemas.FindingCampaign) || f.Get("action").Str != string(action) {
			continue
		}
		for _, account := range f.Get("accounts").Array() {
			if strings.HasPrefix(account.Str, id(prefix)) {
				named[account.Str] = true
			}
		}
	}
	return len(named)
}

func save(t *testing.T, text string) string {
	path := filepath.Join(t.TempDir(), "export")
	testkit.Check(os.WriteFile(path, []byte(text), 0o600))
	return path
}
