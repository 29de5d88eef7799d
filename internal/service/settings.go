package service

import (
	"cmp"
	"slices"
	"strings"
	"time"

	"github.com/resetguard/resetguard/internal/engine/reference"
	"github.com/resetguard/resetguard/internal/infra/auth"
	"github.com/resetguard/resetguard/internal/infra/config"
	"github.com/resetguard/resetguard/internal/infra/httpserver"
	"github.com/resetguard/resetguard/internal/infra/kafka"
	"github.com/resetguard/resetguard/internal/infra/keys"
	"github.com/resetguard/resetguard/internal/operations/situation"
	"github.com/resetguard/resetguard/internal/role/audit"
	"github.com/resetguard/resetguard/internal/role/console"
	"github.com/resetguard/resetguard/internal/role/detector"
	"github.com/resetguard/resetguard/internal/role/gate"
	ingestrole "github.com/resetguard/resetguard/internal/role/ingest"
	"github.com/resetguard/resetguard/internal/role/portal"
	"github.com/resetguard/resetguard/internal/role/responder"
)

// Defaults that the commands which talk to a running service share with it.
const (
	DefaultDataDir        = "resetguard-data"
	DefaultEmbeddedListen = "127.0.0.1:9092"
)

// Settings is everything that serve can be told.
type Settings struct {
	Roles          []string      `setting:"roles" help:"Roles to run in this process; all by default, the portal only with portal-url"`
	DataDir        string        `setting:"data-dir" help:"Directory of keys and state"`
	EmbeddedListen string        `setting:"embedded-listen" help:"Loopback address of the embedded broker"`
	Shadow         bool          `setting:"shadow" help:"Detect and alert, but enforce no score, level, restriction or revoke_tokens, even an operator's. The gate still enforces limits, token binding, a report's revocation and verdicts on holds"`
	Observe        bool          `setting:"observe" help:"As shadow, but the gate always allows with a token, makes no hold and applies no binding. Tokens still expire, need their code and work once"`
	CanaryEvery    time.Duration `setting:"canary-interval" help:"How often a gate sends a canary through Kafka and the detector, to prove that containment can reach it; 0 sends none. The shipped alert and doctor expect 30s or less"`

	HTTP      httpserver.Settings
	Kafka     kafka.Settings
	Keys      keys.Settings
	Auth      auth.Settings
	Reference reference.Settings
	Detector  detector.Settings
	Gate      gate.Settings
	Reading   ingestrole.Reading
	Ingest    ingestrole.Settings
	Responder responder.Settings
	Audit     audit.Settings
	Console   console.Settings
	Portal    portal.Settings

	// Version is the program's, for the audit log.
	Version string
}

// DefaultSettings returns the defaults.
func DefaultSettings() Settings {
	return Settings{
		DataDir: DefaultDataDir, EmbeddedListen: DefaultEmbeddedListen, CanaryEvery: 30 * time.Second,
		HTTP: httpserver.DefaultSettings(), Kafka: kafka.DefaultSettings(), Keys: keys.DefaultSettings(), Auth: auth.DefaultSettings(),
		Detector: detector.DefaultSettings(), Gate: gate.DefaultSettings(), Reading: ingestrole.DefaultReading(), Ingest: ingestrole.DefaultSettings(),
		Responder: responder.DefaultSettings(), Audit: audit.DefaultSettings(), Console: console.DefaultSettings(), Portal: portal.DefaultSettings(),
	}
}

// RoleNames lists the roles that every deployment has, which the portal is not among.
func RoleNames() []string {
	return slices.DeleteFunc(everyRole(), func(name string) bool { return name == "portal" })
}

func everyRole() []string {
	names := make([]string, len(roles))
	for i, r := range roles {
		names[i] = r.name
	}
	return names
}

// Mode is how much the service enforces.
func (s *Settings) Mode() situation.Mode { return situation.ModeOf(s.Shadow, s.Observe) }

func (s *Settings) runs(role string) bool {
	return slices.Contains(s.Roles, role) || len(s.Roles) == 0 && (role != "portal" || s.Portal.Enabled())
}

// Check reports a wrong setting, as far as that shows without opening anything.
func (s *Settings) Check() error {
	for _, name := range s.Roles {
		if !slices.Contains(everyRole(), name) {
			return config.Invalidf("roles", "%q is not one of %s", name, strings.Join(everyRole(), ", "))
		}
	}
	if s.runs("portal") && !s.Portal.Enabled() {
		return config.Invalidf("portal-url", "is required for the role portal")
	}
	if s.CanaryEvery != 0 && s.CanaryEvery < 100*time.Millisecond {
		return config.Invalidf("canary-interval", "%s is neither 0 nor 100ms or more", s.CanaryEvery)
	}
	_, err := s.Reading.Options(nil)
	// These two read secrets, which a process that lacks the role need not have.
	if s.runs("responder") {
		err = cmp.Or(err, s.Responder.Check())
	}
	if len(s.Roles) == 0 || s.runs("portal") {
		err = cmp.Or(err, s.Portal.Check())
	}
	return cmp.Or(err, s.Detector.Check(), s.Ingest.Check(), s.Audit.Check(), s.Console.Check())
}
