package responder

import (
	"cmp"
	"errors"
	"fmt"
	"regexp"
	"slices"
	"time"

	"github.com/resetguard/resetguard/internal/config"
	"github.com/resetguard/resetguard/internal/responder/remote"
	"github.com/resetguard/resetguard/schemas"
)

// Settings configures the responder.
type Settings struct {
	Connectors []Connector `setting:"connectors" help:"Identity platforms and webhooks that commands are carried to"`

	// These describe one more connector, which is named after its type.
	Connector          string `setting:"connector" help:"Type of a connector given by flags: keycloak, okta, auth0 or webhook"`
	ConnectorURL       string `setting:"connector-url" help:"Base URL of that platform, or the webhook's URL"`
	ConnectorRealm     string `setting:"connector-realm" help:"Keycloak realm of that connector"`
	ConnectorClientID  string `setting:"connector-client-id" help:"OAuth client of that connector, for Keycloak and Auth0"`
	ConnectorSecret    string `setting:"connector-secret" secret:"true" help:"Client secret, Okta API token or webhook signing secret of that connector"`
	ConnectorAllowHTTP bool   `setting:"connector-allow-http" help:"Let connector-url be plain HTTP beyond loopback"`
	ConnectorLive      bool   `setting:"connector-live" help:"Let that connector act. Until then it records dry runs"`

	SessionTimeout time.Duration `setting:"session-timeout" help:"How long a silent detector or responder keeps its work before others take it over; brokers allow no less than 6s by default"`
}

// DefaultSettings returns the defaults.
func DefaultSettings() Settings { return Settings{SessionTimeout: 10 * time.Second} }

// Target is what every destination has.
type Target struct {
	// Name, by default the type, is part of each delivery's id: a renamed target is a new one.
	Name       string `yaml:"name" json:"name,omitempty"`
	Type       string `yaml:"type" json:"type"`
	URL        string `yaml:"url" json:"-"` // a webhook's may hold a secret
	CA         string `yaml:"ca" json:"ca,omitempty"`
	AllowHTTP  bool   `yaml:"allow-http" json:"allow-http,omitempty"`
	SecretFile string `yaml:"secret-file" json:"secret-file,omitempty"`
	SecretEnv  string `yaml:"secret-env" json:"secret-env,omitempty"`
}

func (t Target) name() string { return cmp.Or(t.Name, t.Type) }

func (t Target) secret() remote.Secret { return remote.Secret{File: t.SecretFile, Env: t.SecretEnv} }

func (t Target) service(now func() time.Time) (*remote.Service, error) {
	return remote.New(remote.Address{URL: t.URL, CA: t.CA, AllowHTTP: t.AllowHTTP}, now)
}

// Connector is a destination of commands.
type Connector struct {
	Target `yaml:",inline"`
	// Live switches the connector on. Until then it records dry runs.
	Live     bool   `yaml:"live" json:"live"`
	Realm    string `yaml:"realm" json:"realm,omitempty"`
	ClientID string `yaml:"client-id" json:"client-id,omitempty"`
	// Measures maps a measure to the group, or Auth0 app_metadata key, that enforces it.
	Measures map[schemas.Measure]string `yaml:"measures" json:"measures,omitempty"`
	// Commands narrows the types that a webhook gets.
	Commands []schemas.CommandType `yaml:"commands" json:"commands,omitempty"`
}

// Check validates the settings, and reads the secrets and certificates that
// they name. It connects to nothing.
func (s Settings) Check() error {
	_, err := s.targets(Deps{Now: time.Now})
	return err
}

var legalName = regexp.MustCompile(`^[a-zA-Z0-9._-]{1,64}$`)

func (s Settings) targets(d Deps) ([]*target, error) {
	if s.SessionTimeout < time.Second {
		return nil, config.Invalidf("session-timeout", "%s is less than a second", s.SessionTimeout)
	}
	var targets []*target
	add := func(setting, name string, t *target, err error) error {
		switch {
		case err != nil:
		case !legalName.MatchString(name):
			err = errors.New("a name is up to 64 letters, digits, dots, dashes and underscores")
		case slices.ContainsFunc(targets, func(other *target) bool { return other.name == name }):
			err = errors.New("two targets have this name; give each its own")
		default:
			t.name, targets = name, append(targets, t)
			return nil
		}
		return &config.Invalid{Setting: setting, Err: fmt.Errorf("%q: %w", name, err)}
	}
	for _, c := range s.Connectors {
		t, err := c.open(c.secret(), d)
		if err := add("connectors", c.name(), t, err); err != nil {
			return nil, err
		}
	}
	switch {
	case s.Connector == "" && (s.ConnectorURL != "" || s.ConnectorLive):
		return nil, config.Invalidf("connector", "is required with connector-url or connector-live")
	case s.Connector != "" && s.ConnectorSecret == "":
		return nil, config.Invalidf("connector-secret", "is required with connector")
	case s.Connector != "":
		t, err := Connector{
			Target: Target{Type: s.Connector, URL: s.ConnectorURL, AllowHTTP: s.ConnectorAllowHTTP},
			Live:   s.ConnectorLive, Realm: s.ConnectorRealm, ClientID: s.ConnectorClientID,
		}.open(remote.Secret{Value: s.ConnectorSecret}, d)
		if err := add("connector", s.Connector, t, err); err != nil {
			return nil, err
		}
	}
	return targets, nil
}
