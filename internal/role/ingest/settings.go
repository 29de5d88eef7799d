package ingest

import (
	"time"

	"github.com/resetguard/resetguard/ingest"
	"github.com/resetguard/resetguard/internal/engine"
	"github.com/resetguard/resetguard/internal/infra/config"
	"github.com/resetguard/resetguard/internal/requester/address"
)

// Reading says how records are read, from files and live alike.
type Reading struct {
	Format    string           `setting:"format" help:"Format of the records: auto, canonical, keycloak, okta, auth0, entra, or the name of a mapping"`
	Zone      string           `setting:"time-zone" help:"IANA zone of times that name none, and in which your users' days and weeks are counted"`
	DateOrder string           `setting:"date-order" help:"dmy or mdy, for dates such as 01/02/2026"`
	Mappings  []ingest.Mapping `setting:"mappings" help:"Formats of other platforms and your own logs: name, when, types or requests, fields"`

	Proxies []string `setting:"trusted-proxies" help:"Addresses and CIDR prefixes of the proxies whose X-Forwarded-For is believed"`
	NAT64   []string `setting:"nat64-prefixes" help:"Prefixes of your own NAT64 or SIIT translators, of 32, 40, 48, 56, 64 or 96 bits. Clients behind them count as their IPv4 address; unlisted, they share one allowance"`
}

// DefaultReading returns the defaults.
func DefaultReading() Reading { return Reading{Format: ingest.FormatAuto, Zone: "UTC"} }

// Options returns the options of a decoder, which are known to be good.
func (r *Reading) Options(pepper []byte) (ingest.Options, error) {
	zone, err := engine.Settings{Zone: r.Zone}.Location()
	if err != nil {
		return ingest.Options{}, err
	}
	o := ingest.Options{Pepper: pepper, Zone: zone}
	if o.Proxies, err = address.ParseNetworks(r.Proxies); err != nil {
		return o, config.Invalidf("trusted-proxies", "%w", err)
	}
	if o.NAT64, err = address.ParseNAT64(r.NAT64); err != nil {
		return o, config.Invalidf("nat64-prefixes", "%w", err)
	}
	// Adding one setting at a time shows which is wrong.
	for _, step := range []struct {
		setting string
		add     func()
	}{
		{"mappings", func() { o.Mappings = r.Mappings }},
		{"date-order", func() { o.DateOrder = r.DateOrder }},
		{"format", func() { o.Format = r.Format }},
	} {
		step.add()
		if _, err := ingest.NewDecoder(o); err != nil {
			return o, config.Invalidf(step.setting, "%w", err)
		}
	}
	return o, nil
}

// Settings says where events come from. Webhooks are always served.
type Settings struct {
	Topics    []string      `setting:"source-topics" help:"Kafka topics of your platform's own events, without any prefix"`
	OktaURL   string        `setting:"okta-log-url" help:"Your Okta organisation, such as https://example.okta.com, whose System Log is to be polled"`
	OktaToken string        `setting:"okta-log-token" secret:"true" help:"Okta API token of an administrator who may read the System Log"`
	OktaEvery time.Duration `setting:"okta-log-every" help:"Pause between polls that find nothing new"`
	OktaSince time.Duration `setting:"okta-log-since" help:"How far back the very first poll starts; Okta keeps 90 days"`
}

// DefaultSettings returns the defaults.
func DefaultSettings() Settings {
	return Settings{OktaEvery: 3 * time.Second, OktaSince: 28 * 24 * time.Hour}
}

// Check reports the first setting that is wrong.
func (s Settings) Check() error {
	if s.OktaURL == "" {
		return nil
	}
	switch err := config.CheckURL(s.OktaURL, false); {
	case err != nil:
		return config.Invalidf("okta-log-url", "%w", err)
	case s.OktaToken == "":
		return config.Invalidf("okta-log-url", "it needs okta-log-token")
	case s.OktaEvery < 10*time.Millisecond:
		return config.Invalidf("okta-log-every", "%s is too short", s.OktaEvery)
	}
	return nil
}
