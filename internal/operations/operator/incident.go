package operator

import (
	"bytes"
	"cmp"
	"context"
	"maps"
	"net/netip"
	"slices"
	"strings"
	"time"

	"github.com/twmb/franz-go/pkg/kgo"

	"github.com/resetguard/resetguard/ingest"
	"github.com/resetguard/resetguard/internal/infra/keys"
	"github.com/resetguard/resetguard/internal/operations/situation"
	"github.com/resetguard/resetguard/internal/recovery/token"
	"github.com/resetguard/resetguard/internal/requester/address"
	"github.com/resetguard/resetguard/schemas"
)

// maxTouched bounds a plan, which is held in memory.
const maxTouched = 2_000_000

// readSince visits a topic's records from a time on that mention some text.
func (p *Plan) readSince(ctx context.Context, topic string, since time.Time, mention string, visit func(*kgo.Record) (touched int)) error {
	cluster := p.desk.Cluster
	from, err := cluster.PositionAt(ctx, cluster.Name(topic), since)
	if err != nil {
		return err
	}
	return cluster.ReadFrom(ctx, cluster.Name(topic), from, func(record *kgo.Record) error {
		if bytes.Contains(record.Value, []byte(mention)) && visit(record) > maxTouched {
			return wrong("it would touch more than %d accounts or tokens; narrow it", maxTouched)
		}
		return nil
	})
}

// tokensSince returns the tokens issued lately that match, by jti.
func (p *Plan) tokensSince(ctx context.Context, since time.Time, matches func(*schemas.Event) bool) (accountOf map[string]string, err error) {
	decoder, err := ingest.NewDecoder(p.desk.Decoder)
	if err != nil {
		return nil, err
	}
	accountOf = map[string]string{}
	var events []schemas.Event
	return accountOf, p.readSince(ctx, schemas.TopicEvents, since, string(schemas.TokenIssued), func(record *kgo.Record) int {
		events, _ = decoder.Decode(record.Value, events[:0])
		for _, e := range events {
			if e.Type == schemas.TokenIssued && e.JTI != "" && !e.Time.Before(since) && matches(&e) {
				accountOf[strings.Clone(e.JTI)] = strings.Clone(e.Account)
			}
		}
		return len(accountOf)
	})
}

// liveTokens returns the jtis of the accounts' tokens that may not have expired. It reads the topic only if the situation cannot say.
func (p *Plan) liveTokens(ctx context.Context, accounts []string) ([]string, error) {
	since := p.now.Add(-token.MaxLifetime)
	if jtis, ok := p.desk.Situation.TokensSince(accounts, since); ok {
		slices.Sort(jtis)
		return slices.Compact(jtis), nil
	}
	wanted := make(map[string]bool, len(accounts))
	for _, account := range accounts {
		wanted[account] = true
	}
	tokens, err := p.tokensSince(ctx, since, func(e *schemas.Event) bool { return wanted[e.Account] })
	return slices.Sorted(maps.Keys(tokens)), err
}

func isolate(ctx context.Context, p *Plan) error {
	found, known := p.desk.Situation.Case(p.params.Finding)
	if !known || found.Type != schemas.FindingCampaign {
		return wrong("there is no such campaign")
	}
	// If a campaign has no sources, its evidence stands in,
	// apart from what honest people are expected on.
	sources := found.Sources
	for _, e := range found.Evidence {
		if len(found.Sources) == 0 && e.Expected < 1 {
			sources = append(sources, e.Attribute)
		}
	}
	for _, source := range sources {
		p.deny(source)
	}
	tokens, err := p.liveTokens(ctx, found.Accounts)
	if err != nil {
		return err
	}
	p.impose("%d sources are denied for %s.", len(p.Commands), Span(p.params.For))
	for part := range slices.Chunk(tokens, perCommand) {
		p.order(schemas.RevokeTokens).JTIs = part
	}
	if p.Mode.Enforces() {
		p.Tokens = len(tokens)
	}
	p.orderFor(slices.Sorted(slices.Values(found.Accounts)), schemas.RestrictAccounts, schemas.MeasureReview)
	p.impose("%d tokens that its accounts got in the last half hour are revoked, the owners' own included.", len(tokens))
	p.impose("The resets of %d accounts go to review for %s.", len(found.Accounts), Span(p.params.For))
	p.sayCut(&found)
	for _, c := range p.Commands {
		c.Finding = found.ID
	}
	return nil
}

// sayCut owns up to the accounts that a case had no room for.
func (p *Plan) sayCut(found *situation.Case) {
	if found.Unlisted > 0 {
		p.say("%d more accounts of %s are left alone, since its list is cut.", found.Unlisted, found.ID)
	}
}

// deny restricts a source, if it is of a kind that a gate can recognise.
func (p *Plan) deny(source schemas.Attribute) {
	var network netip.Prefix
	var device, domain string
	switch source.Kind {
	case schemas.KindAddress, schemas.KindSubnet:
		network, _ = address.ParseNetwork(source.Value) // Plan validates the command
	case schemas.KindDevice:
		device = source.Value
	case schemas.KindDomain:
		domain = source.Value
	default:
		return
	}
	c := p.order(schemas.RestrictSource)
	c.Network, c.Device, c.Domain, c.Treatment = network, device, domain, schemas.DecisionDeny
}

func leakedTemplate(ctx context.Context, p *Plan) error {
	own := false
	for _, key := range p.desk.Keys.Keys() {
		if key.Purpose == keys.Token && p.params.Key == "" && key.State == keys.Active {
			p.params.Key = key.ID
		}
		if key.ID == p.params.Key {
			if own = true; key.Purpose != keys.Token {
				return wrong("%s is not a token key", key.ID)
			}
		}
	}
	key, since := p.params.Key, cmp.Or(p.params.Since, token.MaxLifetime)
	tokens, err := p.tokensSince(ctx, p.now.Add(-since), func(e *schemas.Event) bool { return e.KeyID == key })
	if err != nil {
		return err
	} else if !own && len(tokens) == 0 {
		return wrong("%.64q is none of resetguard's keys, and has signed no token in the last %s", key, Span(since))
	}
	clusters := map[string]bool{}
	campaigns := p.desk.Situation.CasesWhere(func(found *situation.Case) bool {
		return found.Type == schemas.FindingCampaign && !found.Time.Before(p.now.Add(-day)) &&
			(found.Verdict.Word == situation.Isolated || found.Verdict.Word != situation.FalsePositive && !found.Withdrawn())
	})
	for i := range campaigns {
		for _, account := range campaigns[i].Accounts {
			clusters[account] = true
		}
	}
	affected := slices.DeleteFunc(slices.Compact(slices.Sorted(maps.Values(tokens))), func(account string) bool { return account == "" })

	p.order(schemas.RotateKey).KeyID = key
	p.order(schemas.RevokeKey).KeyID = key
	p.order(schemas.SetProtectionLevel).Level = schemas.LevelHigh
	p.orderFor(affected, schemas.NotifyUsers)
	p.orderFor(slices.Sorted(maps.Keys(clusters)), schemas.RestrictAccounts, schemas.MeasureReview)
	if own || p.Mode.Enforces() {
		p.Tokens = len(tokens)
	}
	if own { // a gate looks after its keys in every mode
		p.say("Key %s is replaced, and every token it signed stops working. This cannot be undone.", key)
	} else {
		p.impose("Key %s is your platform's, which must replace it and refuse its tokens; the commands tell it to.", key)
	}
	p.impose("The level becomes high for %s, so every new reset needs a second factor.", Span(p.params.For))
	p.impose("%d users are notified, who got %d tokens from that key in the last %s.", len(affected), len(tokens), Span(since))
	p.impose("The resets of %d accounts in the last day's campaigns go to review.", len(clusters))
	for i := range campaigns {
		p.sayCut(&campaigns[i])
	}
	return nil
}
