package console

import (
	"net/http"
	"slices"
	"time"

	"github.com/resetguard/resetguard/internal/infra/auth"
	"github.com/resetguard/resetguard/internal/infra/httpserver"
	"github.com/resetguard/resetguard/internal/operations/operator"
	"github.com/resetguard/resetguard/internal/operations/situation"
	"github.com/resetguard/resetguard/internal/recovery/containment"
	"github.com/resetguard/resetguard/schemas"
)

// standing lists orders, levels first and then the latest, without the renewals.
func standing(all []*containment.Order) (orders []*containment.Order) {
	seen := map[string]bool{}
	for _, o := range slices.Backward(all) {
		if identity := operator.Identity(&o.Command); !seen[identity] {
			seen[identity], orders = true, append(orders, o)
		}
	}
	slices.SortStableFunc(orders, func(a, b *containment.Order) int { return b.Level.Rank() - a.Level.Rank() })
	return orders
}

func (c *Console) containment(v visit) {
	now := time.Now()
	type order = *containment.Order
	columns := []column[order]{
		{"command", func(o order) any { return o.ID }},
		{"type", func(o order) any { return string(o.Type) }},
		{"measure", func(o order) any { return operator.Describe(&o.Command) }},
		{"state", func(o order) any { return string(c.situation.Outcome(o.ID).State) }},
		{"time", func(o order) any { return o.Time }},
		{"expires_at", func(o order) any { return o.ExpiresAt }},
		{"operator", func(o order) any { return o.Operator }},
		{"finding", func(o order) any { return o.Finding }},
		{"reason", func(o order) any { return o.Reason }},
		{"accounts", func(o order) any { return append([]string{}, o.Accounts...) }},
	}
	orders := listed(v, "orders", standing(c.situation.InForce(now)), columns...)
	shadow := listed(v, "shadow", standing(c.situation.InShadow(now)), columns...)
	troubles := listed(v, "troubles", c.situation.Troubles(now), append([]column[situation.Trouble]{
		{"command", func(t situation.Trouble) any { return t.Command.ID }},
		{"type", func(t situation.Trouble) any { return string(t.Command.Type) }},
		{"done", func(t situation.Trouble) any { return t.Carrier.Done }},
		{"items", func(t situation.Trouble) any { return t.Carrier.Items }},
	}, carrierColumns(func(t situation.Trouble) situation.Carrier { return t.Carrier })...)...)
	stepUps := listed(v, "step-ups", c.stepUpsInForce(c.situation.StepUps(now, c.settings.ReportStepUp)), inForceColumns...)
	if orders == nil || shadow == nil || troubles == nil || stepUps == nil {
		return
	}
	outcomes := map[string]situation.Outcome{}
	for _, o := range orders.Rows {
		outcomes[o.ID] = c.situation.Outcome(o.ID)
	}
	c.render(v, http.StatusOK, "containment", "Containment", map[string]any{
		"Orders": orders, "Shadow": shadow, "Troubles": troubles, "StepUps": stepUps, "Outcomes": outcomes, "Unconfirmed": c.situation.Unconfirmed(),
	})
}

func carrierColumns[T any](of func(T) situation.Carrier) []column[T] {
	return []column[T]{
		{"role", func(row T) any { return of(row).Role }},
		{"carrier", func(row T) any { return of(row).Name }},
		{"state", func(row T) any { return string(of(row).State) }},
		{"reason", func(row T) any { return of(row).Reason }},
		{"time", func(row T) any { return of(row).Time }},
	}
}

// failure is one carrier's trouble with one account.
type failure struct {
	Account string
	situation.Carrier
}

var failureColumns = append([]column[failure]{{"account", func(f failure) any { return f.Account }}},
	carrierColumns(func(f failure) situation.Carrier { return f.Carrier })...)

func (c *Console) failures(given *schemas.Command) (failures []failure) {
	accounts := given.Accounts
	if lifted := c.situation.Command(given.Command); given.Type == schemas.Lift && lifted != nil {
		accounts = lifted.Accounts
	}
	for _, account := range accounts {
		for _, carrier := range c.situation.OutcomeFor(given.ID, account).Carriers {
			if carrier.State.Troubled() {
				failures = append(failures, failure{account, carrier})
			}
		}
	}
	return failures
}

const noSuchCommand = "no command with a good signature has this id among the latest; the audit log has the older ones"

func (c *Console) command(v visit) {
	given := c.situation.Command(v.PathValue("id"))
	if given == nil {
		c.fail(v, http.StatusNotFound, "Not found: "+noSuchCommand+".")
		return
	}
	failures := listed(v, "failures", c.failures(given), failureColumns...)
	accounts := listed(v, "accounts", given.Accounts,
		column[string]{"account", func(account string) any { return account }},
		column[string]{"state", func(account string) any { return string(c.situation.OutcomeFor(given.ID, account).State) }})
	if failures == nil || accounts == nil {
		return
	}
	states := map[string]situation.State{}
	for _, account := range accounts.Rows {
		states[account] = c.situation.OutcomeFor(given.ID, account).State
	}
	c.render(v, http.StatusOK, "command", "Command", map[string]any{
		"Order": &containment.Order{Command: *given}, "Outcome": c.situation.Outcome(given.ID),
		"Failures": failures, "Accounts": accounts, "States": states, "Unconfirmed": c.situation.Unconfirmed(),
	})
}

func (c *Console) commandAsJSON(w http.ResponseWriter, r *http.Request) {
	if c.Auth.Authorize(w, r, auth.Viewer) == nil {
		return
	}
	unready := c.situation.Ready() // first, or the command could arrive in between
	switch given := c.situation.Command(r.PathValue("id")); {
	case given != nil:
		writeJSON(w, struct {
			*schemas.Command
			situation.Outcome
			Failures []map[string]any `json:"failures"`
		}{given, c.situation.Outcome(given.ID), objectsOf(c.failures(given), failureColumns)})
	case unready != nil:
		httpserver.Problemf(http.StatusServiceUnavailable, "unavailable", "%v", unready).Write(w)
	default:
		httpserver.Problemf(http.StatusNotFound, "not_found", noSuchCommand).Write(w)
	}
}
