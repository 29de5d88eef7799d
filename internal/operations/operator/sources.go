package operator

import (
	"context"
	"net/netip"
	"slices"
	"strings"
	"time"

	"github.com/twmb/franz-go/pkg/kgo"

	"github.com/resetguard/resetguard/internal/engine"
	"github.com/resetguard/resetguard/internal/infra/kafka"
	"github.com/resetguard/resetguard/internal/records/learned"
	"github.com/resetguard/resetguard/internal/requester/address"
	"github.com/resetguard/resetguard/internal/requester/pseudonym"
	"github.com/resetguard/resetguard/internal/requester/trust"
	"github.com/resetguard/resetguard/schemas"
)

// bigProviders are mail domains with too many users for any one party to stand for.
var bigProviders = strings.Fields(`gmail.com googlemail.com outlook.com hotmail.com live.com msn.com yahoo.com aol.com icloud.com me.com
	proton.me protonmail.com gmx.com gmx.de gmx.net web.de mail.ru yandex.ru qq.com 163.com 126.com naver.com yahoo.co.jp hotmail.co.uk orange.fr`)

func blockSource(ctx context.Context, p *Plan) error {
	c, err := p.orderOnSource(schemas.RestrictSource)
	if err != nil {
		return err
	}
	c.Treatment = schemas.DecisionDeny
	p.impose("Every reset asked for from %s is denied for %s. Links that were already sent still work.", sourceOf(c), Span(p.params.For))
	for _, text := range p.desk.AllowNetworks {
		if allowed, _ := address.ParseNetwork(text); allowed.Overlaps(c.Network) && allowed.Bits() <= c.Network.Bits() {
			p.warn("--allow-networks exempts %s, so this block will do nothing at the gate.", allowed)
		} else if allowed.Overlaps(c.Network) {
			p.warn("--allow-networks exempts %s, which this block will not reach.", allowed)
		}
	}
	p.sayOutranked(c, schemas.TrustSource)
	return p.warnOfOthers(ctx, c)
}

func trustSource(ctx context.Context, p *Plan) error {
	c, err := p.orderOnSource(schemas.TrustSource)
	if err != nil {
		return err
	} else if err := p.roomInDetector(); err != nil {
		return err
	}
	p.say("For %s, requests from %s meet no limit on sources and no restriction by the detector, and join no campaign. Limits on each account, scores and levels still apply.",
		Span(p.params.For), sourceOf(c))
	if c.Domain != "" {
		p.warn("anyone, anywhere, can ask for the accounts at %s, and is trusted when they do.", c.Domain)
	}
	p.sayOutranked(c, schemas.RestrictSource)
	return p.warnOfOthers(ctx, c)
}

// orderOnSource adds a command that names the parameter source.
func (p *Plan) orderOnSource(kind schemas.CommandType) (c *schemas.Command, err error) {
	c = p.order(kind)
	text, named := strings.TrimSpace(p.params.Source), ""
	for _, word := range []string{"network", "device", "domain", "mail domain"} { // as [Describe] writes them
		if rest, found := strings.CutPrefix(text, word); found && strings.IndexAny(rest, ": ") == 0 {
			text, named = strings.TrimSpace(rest[1:]), word
		}
	}
	network, notNetwork := address.ParseNetwork(text)
	switch isHash := len(text) >= 16 && strings.Trim(text, "0123456789abcdefABCDEF") == ""; {
	case text == "" || len(text) > maxIDBytes:
		err = wrong("give a source: an address, a CIDR prefix, a device's hash or a mail domain")
	case named != "network" && p.isNamedDevice(text):
		c.Device = text
	case isHash && len(text) == 2*pseudonym.HashBytes && (named == "" || named == "device"):
		c.Device = strings.ToLower(text)
	case named == "" && isHash || named == "device" && strings.TrimRight(text, "….") != text:
		err = wrong("that is not a whole device hash, which has %d digits; search for it, and act from its page. For your platform's own hash, write device:HASH", 2*pseudonym.HashBytes)
	case named == "device":
		c.Device = text
		p.warn("that is not a hash of resetguard's, so it matches only events whose device_hash is exactly that.")
	case notNetwork == nil:
		if c.Network = network; network.Bits() < address.Provider(network.Addr()).Bits()/2 || network.Addr().IsUnspecified() {
			err = wrong("%s is too much of the internet, or none of it; write at most a /8, or a /16 of IPv6. For everyone, use throttle, safe-mode or expect-surge", network)
		}
	case strings.Contains(text, "@") || strings.Contains(text, ".") && !strings.ContainsAny(text, "/:") && strings.Trim(text, "0123456789.*") != "":
		c.Domain, err = domainOf(text)
	default:
		err = wrong("source is %.64q; write an address such as 203.0.113.9, a prefix such as 203.0.113.0/24, a mail domain, or device:HASH", text)
	}
	return c, err
}

// isNamedDevice knows a platform's own hash, which can have any form, by the findings that show it.
func (p *Plan) isNamedDevice(text string) bool {
	device := schemas.Attribute{Kind: schemas.KindDevice, Value: text}
	for _, c := range p.desk.Situation.Cases() {
		if slices.Contains(c.Sources, device) || slices.ContainsFunc(c.Evidence, func(e schemas.Evidence) bool { return e.Attribute == device }) {
			return true
		}
	}
	return false
}

func sourceOf(c *schemas.Command) string {
	switch {
	case c.Network.IsValid():
		return "network " + c.Network.String()
	case c.Device != "":
		return "device " + c.Device
	}
	return "mail domain " + c.Domain
}

// sayOutranked names the people's commands of the other kind that c will prevail over.
func (p *Plan) sayOutranked(c *schemas.Command, other schemas.CommandType) {
	said := 0
	for _, o := range p.desk.Situation.Ordered(p.now) {
		if o.Type != other || o.Operator == "" || !trust.Overlap(c, &o.Command) {
			continue
		}
		if !c.Time.After(o.Time) { // its author's clock is ahead
			c.Time = o.Time.Add(time.Millisecond)
		}
		if said++; said <= maxSaid {
			p.say("Where they overlap, it prevails over %s's earlier order: %s.", o.Operator, Describe(&o.Command))
		}
	}
}

// warnOfOthers says who else is behind a source.
func (p *Plan) warnOfOthers(ctx context.Context, c *schemas.Command) error {
	switch ip := c.Network.Addr(); {
	case slices.Contains(bigProviders, c.Domain):
		p.warn("%s is a big mail provider, and this reaches every user with a mailbox there.", c.Domain)
	case !ip.IsValid():
	case ip.IsPrivate() || ip.IsLoopback():
		p.warn("%s is not on the internet. If it is your own proxy, every user is behind it.", c.Network)
	case c.Network.Bits() <= address.Provider(ip).Bits():
		p.warn("%s is very wide: as large as a whole provider, or larger.", c.Network)
	case c.Network.Bits() > address.Client(ip).Bits():
		p.warn("one IPv6 client can use any address of %s; name that to cover them all.", address.Client(ip))
	}
	hubs, err := p.hubs(ctx)
	var busiest netip.Prefix
	for network, hourly := range hubs.Networks {
		if network.Overlaps(c.Network) && hourly > hubs.Networks[busiest] {
			busiest = network
		}
	}
	if busiest.IsValid() {
		p.warn("%s is a hub that many honest people share, with about %.0f resets in its busiest hour.", busiest, max(hubs.Networks[busiest], 1))
	} else if hourly := hubs.Devices[c.Device]; hourly > 0 {
		p.warn("that device is a hub that many honest people share, with about %.0f resets in its busiest hour.", max(hourly, 1))
	}
	return err
}

// hubs returns what the detector has published in the last day, which may be nothing.
func (p *Plan) hubs(ctx context.Context) (_ *learned.Hubs, err error) {
	var latest []byte
	for _, back := range []time.Duration{2 * time.Hour, day} { // it publishes hourly, while events come
		if latest == nil && err == nil {
			err = p.readSince(ctx, kafka.TopicLearned, p.now.Add(-back), "", func(record *kgo.Record) int {
				if string(record.Key) == learned.HubsKey {
					latest = record.Value
				}
				return 0
			})
		}
	}
	if hubs, unreadable := learned.DecodeHubs(latest); unreadable == nil {
		return hubs, err
	}
	return &learned.Hubs{}, err
}

// roomInDetector refuses an order that would push an older one out of the detector.
func (p *Plan) roomInDetector() error {
	held := 0
	for _, o := range p.desk.Situation.Ordered(p.now) {
		if o.Relaxes() {
			held++
		}
	}
	if held >= engine.MaxStanding {
		return wrong("%d trusts and expected surges are in force, which is the most; lift some, or use --allow-networks", held)
	}
	return nil
}
