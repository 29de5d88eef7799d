package console

import (
	"net/http"
	"net/url"
	"slices"
	"strings"
	"time"

	"github.com/resetguard/resetguard/internal/operations/auditlog"
	"github.com/resetguard/resetguard/internal/operations/situation"
	"github.com/resetguard/resetguard/internal/recovery/containment"
	"github.com/resetguard/resetguard/internal/requester/address"
	"github.com/resetguard/resetguard/schemas"
)

func accountLink(id string) string { return "/console/account?id=" + url.QueryEscape(id) }

func (c *Console) account(v visit) {
	if id := v.FormValue("id"); id == "" {
		c.fail(v, http.StatusBadRequest, "This link names no account. Use the search box.")
	} else {
		c.showSubject(v, c.accountSubject(id))
	}
}

func (c *Console) accountSubject(id string) *subject {
	s := &subject{
		Kind: "Account", Name: id, Self: accountLink(id), by: auditlog.ByAccount, traits: traitsOfAccount,
		stepUps: slices.DeleteFunc(c.situation.StepUps(time.Now(), c.settings.ReportStepUp), func(s situation.StepUp) bool { return s.Account != id }),
		covers: func(o *containment.Order, events []*schemas.Event) bool {
			return slices.Contains(o.Accounts, id) || coversOwner(o, events)
		},
		inCase: func(found *situation.Case) bool { return slices.Contains(found.Accounts, id) },
		made:   func(e *schemas.Event) bool { return e.Account == id },
	}
	s.offer("End its sessions", "sign-out", "accounts")
	s.offer("Restrict", "restrict-account", "accounts")
	return s
}

// coversOwner goes by the account's latest mail domain, and by each country that it has lately come from.
// A level for a key is shown too, since that key may sign the account's next token.
func coversOwner(o *containment.Order, events []*schemas.Event) bool {
	switch kind, value := o.Cohort.Split(); {
	case o.Level != "" && (o.Cohort == "" || kind == schemas.CohortKey):
		return true
	case kind == schemas.CohortCountry:
		return slices.ContainsFunc(events, func(e *schemas.Event) bool { return strings.EqualFold(value, e.Geo.Country) })
	case o.Domain == "" && o.Cohort == "":
		return false
	}
	latest := slices.IndexFunc(events, func(e *schemas.Event) bool { return e.EmailDomain != "" })
	return latest >= 0 && domainSource(events[latest].EmailDomain).coveredBy(o)
}

func traitsOfAccount(e *schemas.Event) []schemas.Attribute {
	traits := []schemas.Attribute{
		{Kind: "country", Value: e.Geo.Country}, {Kind: "device", Value: e.DeviceHash}, {Kind: "mail domain", Value: e.EmailDomain}, {Kind: "user agent", Value: e.UserAgent},
	}
	if e.IP.IsValid() {
		traits = append(traits, schemas.Attribute{Kind: "network", Value: address.Subnet(e.IP).String()})
	}
	return traits
}
