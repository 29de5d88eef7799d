package responder

import (
	"errors"
	"fmt"
	"slices"

	"github.com/resetguard/resetguard/internal/responder/delivery"
	"github.com/resetguard/resetguard/internal/responder/platform"
	"github.com/resetguard/resetguard/internal/responder/remote"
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

func (c Connector) open(secret remote.Secret, d Deps) (*target, error) {
	if err := c.check(); err != nil {
		return nil, err
	}
	service, err := c.service(d.Now)
	if err != nil {
		return nil, err
	}
	if _, err := secret.Read(); err != nil {
		return nil, err
	}
	var admin platform.Platform
	var hook *remote.Webhook
	switch client := (platform.Client{ID: c.ClientID, Secret: secret, Now: d.Now}); c.Type {
	case "keycloak":
		admin = platform.Keycloak(service, c.Realm, client)
	case "okta":
		admin = platform.Okta(service, secret)
	case "auth0":
		admin = platform.Auth0(service, client)
	default:
		hook, err = remote.NewWebhook(service, secret)
	}
	source := func(lane *delivery.Lane) delivery.Source {
		o := newOrders(lane, d, c.Live)
		if hook != nil {
			o.carrier = &forwarder{orders: o, hook: hook, types: c.Commands}
		} else {
			o.carrier = &enforcer{orders: o, admin: admin, marks: c.Measures, holders: map[mark]int{}}
		}
		return o
	}
	return &target{service: service, topic: schemas.TopicCommands, source: source}, err
}

func (c Connector) check() error {
	switch {
	case !slices.Contains([]string{"keycloak", "okta", "auth0", "webhook"}, c.Type):
		return fmt.Errorf("type %q is not keycloak, okta, auth0 or webhook", c.Type)
	case (c.Type == "keycloak") != (c.Realm != ""):
		return errors.New("realm is required for keycloak, and fits no other type")
	case (c.Type == "keycloak" || c.Type == "auth0") != (c.ClientID != ""):
		return errors.New("client-id is required for keycloak and auth0, and fits no other type")
	case c.Type == "webhook" && len(c.Measures) > 0:
		return errors.New("measures does not fit a webhook, which gets them all")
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
