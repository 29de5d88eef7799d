package operator

import (
	"cmp"
	"context"
	"slices"
	"strings"
	"sync"
	"unicode"

	"golang.org/x/net/publicsuffix"
	"golang.org/x/text/language"
	"golang.org/x/text/language/display"
	"golang.org/x/text/unicode/norm"

	"github.com/resetguard/resetguard/internal/infra/keys"
	"github.com/resetguard/resetguard/internal/recovery/token"
	"github.com/resetguard/resetguard/internal/requester/address"
	"github.com/resetguard/resetguard/schemas"
)

// cohort spells the parameter as events do, and refuses what could match nobody.
func (p *Plan) cohort(ctx context.Context) (schemas.Cohort, error) {
	text := strings.TrimSpace(p.params.Cohort)
	kind, value := schemas.Cohort(text).Split()
	var err error
	switch kind, value = strings.ToLower(strings.TrimSpace(kind)), strings.TrimSpace(value); {
	case text == "" || strings.EqualFold(text, "everyone"):
		return "", nil
	case kind == schemas.CohortCountry:
		value, err = countryOf(value)
	case kind == schemas.CohortDomain:
		value, err = domainOf(value)
	case kind == schemas.CohortKey:
		err = p.checkKey(ctx, value)
	default:
		mend := "country:BR, domain:example.com or key:ID"
		if code, err := countryOf(text); err == nil {
			mend = "country:" + code
		} else if domain, err := domainOf(text); err == nil {
			mend = "domain:" + domain
		}
		err = wrong("cohort is %.64q; write %s, or nothing for everyone", text, mend)
	}
	return schemas.NewCohort(kind, value), err
}

func whom(c schemas.Cohort) string { return cmp.Or(string(c), "everyone") }

// countries has the English name of each ISO 3166 code in use.
var countries = sync.OnceValue(func() map[string]string {
	names := map[string]string{}
	for i := range rune(26 * 26) {
		code := string([]rune{'A' + i/26, 'A' + i%26})
		if region, err := language.ParseRegion(code); err == nil && region.IsCountry() && region.Canonicalize().String() == code {
			if name := display.English.Regions().Name(region); name != "" && code != "UN" && code != "EZ" {
				names[code] = name
			}
		}
	}
	return names
})

// countryOf reads a code of two or three letters, or a name in English.
func countryOf(text string) (string, error) {
	if region, err := language.ParseRegion(text); err == nil && countries()[region.Canonicalize().String()] != "" {
		return region.Canonicalize().String(), nil
	}
	var near []string
	typed := lettersOf(text)
	for code, name := range countries() {
		if letters := lettersOf(name); letters == typed {
			return code, nil
		} else if len(typed) >= 3 && (strings.Contains(letters, typed) || letters[:3] == typed[:3]) {
			near = append(near, "country:"+code+" ("+name+")")
		}
	}
	if slices.Sort(near); len(near) == 0 || len(near) > 6 {
		near = []string{"country:BR (Brazil)", "country:GB (United Kingdom)"}
	}
	return "", wrong("%.64q is no country; write its ISO 3166 code, such as %s", text, strings.Join(near, " or "))
}

// lettersOf drops case, accents and punctuation.
func lettersOf(name string) string {
	return strings.Map(func(r rune) rune {
		if !unicode.IsLetter(r) {
			return -1
		}
		return unicode.ToLower(r)
	}, norm.NFD.String(strings.ReplaceAll(name, "&", "and")))
}

// domainOf reads a name at which someone could have a mailbox.
func domainOf(text string) (string, error) {
	if domain := address.MailDomain(text); domain != "" && !strings.HasPrefix(text, "@") {
		return "", wrong("%.64q is one mailbox; write %s for its whole domain, or use restrict-account", text, domain)
	}
	domain, err := address.ParseDomain(text)
	labels := strings.Split(domain, ".")
	if err != nil || len(labels) < 2 || slices.Contains(labels, "") || !unicode.IsLetter(rune(labels[len(labels)-1][0])) {
		return "", wrong("%.64q is no mail domain; write one such as example.com", text)
	} else if suffix, public := publicsuffix.PublicSuffix(domain); public && suffix == domain {
		return "", wrong("%s is a public suffix; write a domain under it, such as example.%[1]s", domain)
	}
	return domain, nil
}

// checkKey accepts a token key of ours, or one of the platform's that is in use.
func (p *Plan) checkKey(ctx context.Context, id string) error {
	active := "ID"
	for _, key := range p.desk.Keys.Keys() {
		if key.Purpose == keys.Token && key.ID == id {
			return nil
		} else if key.Purpose == keys.Token && key.State == keys.Active {
			active = key.ID
		}
	}
	tokens, err := p.tokensSince(ctx, p.now.Add(-token.MaxLifetime), func(e *schemas.Event) bool { return id != "" && e.KeyID == id })
	if err == nil && len(tokens) == 0 {
		return wrong("%.64q is none of resetguard's token keys, and has signed no token in the last %s; the active one is key:%s", id, Span(token.MaxLifetime), active)
	}
	return err
}
