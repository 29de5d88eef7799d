package service

import (
	"slices"
	"strings"

	"github.com/resetguard/resetguard/internal/auth"
	"github.com/resetguard/resetguard/internal/config"
	"github.com/resetguard/resetguard/internal/detector"
	"github.com/resetguard/resetguard/internal/gate"
	"github.com/resetguard/resetguard/internal/httpserver"
	"github.com/resetguard/resetguard/internal/kafka"
	"github.com/resetguard/resetguard/internal/keys"
	"github.com/resetguard/resetguard/internal/reference"
)

// Defaults that the commands which talk to a running service share with it.
const (
	DefaultDataDir        = "resetguard-data"
	DefaultEmbeddedListen = "127.0.0.1:9092"
)

// Settings is everything that serve can be told.
type Settings struct {
	Roles          []string `setting:"roles" help:"Roles to run in this process; all by default"`
	DataDir        string   `setting:"data-dir" help:"Directory of keys and state"`
	EmbeddedListen string   `setting:"embedded-listen" help:"Loopback address of the embedded broker"`
	Shadow         bool     `setting:"shadow" help:"Detect and alert, but enforce nothing"`

	HTTP      httpserver.Settings
	Kafka     kafka.Settings
	Keys      keys.Settings
	Auth      auth.Settings
	Reference reference.Settings
	Detector  detector.Settings
	Gate      gate.Settings
}

// DefaultSettings returns the defaults.
func DefaultSettings() Settings {
	return Settings{
		DataDir: DefaultDataDir, EmbeddedListen: DefaultEmbeddedListen,
		HTTP: httpserver.DefaultSettings(), Kafka: kafka.DefaultSettings(), Keys: keys.DefaultSettings(), Auth: auth.DefaultSettings(),
		Detector: detector.DefaultSettings(), Gate: gate.DefaultSettings(),
	}
}

// RoleNames lists the roles.
func RoleNames() []string {
	names := make([]string, len(roles))
	for i, r := range roles {
		names[i] = r.name
	}
	return names
}

func (s *Settings) runs(role string) bool { return len(s.Roles) == 0 || slices.Contains(s.Roles, role) }

func (s *Settings) checkRoles() error {
	for _, name := range s.Roles {
		if !slices.Contains(RoleNames(), name) {
			return config.Invalidf("roles", "%q is not one of %s", name, strings.Join(RoleNames(), ", "))
		}
	}
	return nil
}
