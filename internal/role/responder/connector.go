package responder

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"

	"github.com/resetguard/resetguard/internal/role/responder/delivery"
	"github.com/resetguard/resetguard/internal/role/responder/platform"
	"github.com/resetguard/resetguard/internal/role/responder/remote"
	"github.com/resetguard/resetguard/internal/role/responder/signals"
	"github.com/resetguard/resetguard/schemas"
)

var (
	measures = []schemas.Measure{
		schemas.MeasureStepUp, schemas.MeasureReview, schemas.MeasureRequireMFA,
		schemas.MeasureBlockPasswordChange, schemas.MeasureFreezeOutbound,
	}
	// webhookCommands are the commands that mean something outside resetguard.
	webhookCommands = []schemas.CommandType{
		schemas.RevokeSessions, schemas.RestrictAccounts, schemas.NotifyUsers, schemas.RevokeTokens,
		schemas.RestrictSource, schemas.SetProtectionLevel, schemas.Lift,
	}
)

func (c Connector) isPlatform() bool {
	return c.Type == "keycloak" || c.Type == "okta" || c.Type == "auth0"
}

// carries lists what the connector is a carrier of. A Shared Signals receiver is only told.
func (c Connector) carries() []schemas.CommandType {
	switch {
	case c.isPlatform():
		return []schemas.CommandType{schemas.RevokeSessions, schemas.RestrictAccounts}
	case c.Type != "webhook":
		return nil
	case len(c.Commands) > 0:
		return append([]schemas.CommandType{schemas.Lift}, c.Commands...)
	}
	return webhookCommands
}

// open takes the transmitter, which may be nil, and the names of all platform connectors.
func (c Connector) open(secret remote.Secret, d Deps, transmitter *signals.Transmitter, platforms []string) (*target, error) {
	if err := c.check(); err != nil {
		return nil, err
	}
	service, err := c.service(d.Now)
	if err != nil {
		return nil, err
	}
	if _, err := secret.Read(); err != nil && (c.Type != "ssf" || secret != remote.Secret{}) {
		return nil, err
	}
	var signOn func(context.Context) error
	on := func(admin platform.Platform) func(*orders) carrier {
		signOn = func(ctx context.Context) error { return admin.Probe(ctx, slices.Sorted(maps.Values(c.Measures))) }
		return func(o *orders) carrier { return newEnforcer(o, admin, c.Measures) }
	}
	var newCarrier func(*orders) carrier
	switch client := (platform.Client{ID: c.ClientID, Secret: secret, Now: d.Now}); c.Type {
	case "keycloak":
		newCarrier = on(platform.Keycloak(service, c.Realm, client))
	case "okta":
		newCarrier = on(platform.Okta(service, secret))
	case "auth0":
		newCarrier = on(platform.Auth0(service, client))
	case "ssf":
		if transmitter == nil {
			return nil, errors.New("ssf needs the settings ssf-keys and public-url")
		}
		stream := signals.Stream{Service: service, Bearer: secret, Audience: c.Audience, SubjectIssuer: c.SubjectIssuer}
		newCarrier = func(o *orders) carrier { return newSignaller(o, transmitter, stream, platforms) }
	default:
		hook, err := remote.NewWebhook(service, secret)
		if err != nil {
			return nil, err
		}
		newCarrier = func(o *orders) carrier { return &forwarder{o, hook, c.carries()} }
	}
	return &target{service: service, signOn: signOn, dry: !c.Live, carries: c.carries(), topic: schemas.TopicCommands, source: func(lane *delivery.Lane) delivery.Source {
		o := &orders{lane: lane, deps: d, live: c.Live, reports: c.carries() != nil}
		o.carrier = newCarrier(o)
		return o
	}}, nil
}

func (c Connector) check() error {
	switch {
	case !c.isPlatform() && c.Type != "webhook" && c.Type != "ssf":
		return fmt.Errorf("type %q is not keycloak, okta, auth0, webhook or ssf", c.Type)
	case (c.Type == "keycloak") != (c.Realm != ""):
		return errors.New("realm is required for keycloak, and fits no other type")
	case (c.Type == "keycloak" || c.Type == "auth0") != (c.ClientID != ""):
		return errors.New("client-id is required for keycloak and auth0, and fits no other type")
	case (c.Type == "ssf") != (c.Audience != "") || (c.Type == "ssf") != (c.SubjectIssuer != ""):
		return errors.New("audience and subject-issuer are required for ssf, and fit no other type")
	case !c.isPlatform() && len(c.Measures) > 0:
		return errors.New("measures fits only keycloak, okta and auth0")
	case c.Type != "webhook" && len(c.Commands) > 0:
		return errors.New("commands fits only a webhook")
	}
	for measure, mark := range c.Measures {
		if !slices.Contains(measures, measure) {
			return fmt.Errorf("measures: %q is not one of %v", measure, measures)
		} else if mark == "" {
			return fmt.Errorf("measures: %s names no group or key", measure)
		}
	}
	for _, t := range c.Commands {
		if !slices.Contains(webhookCommands, t) {
			return fmt.Errorf("commands: %q is not one of %v", t, webhookCommands)
		}
	}
	return nil
}
