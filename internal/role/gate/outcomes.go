package gate

import (
	"context"
	"fmt"
	"slices"

	"github.com/resetguard/resetguard/internal/infra/keys"
	"github.com/resetguard/resetguard/internal/records/outcome"
	"github.com/resetguard/resetguard/schemas"
)

// resultsOf words what obey made of a command, as far as that is news. An expired
// one is none, or a new gate would report the whole history. Key work speaks for itself.
func (g *Gate) resultsOf(c *schemas.Command, result string) []outcome.Result {
	r := outcome.Result{Command: c.ID, State: outcome.Done, Time: g.deps.Now().UTC()}
	switch verdict := c.Type == schemas.ApproveReset || c.Type == schemas.DenyReset; {
	case c.Shadow || result == commandExpired || result == commandSkipped || !outcome.Carries(keys.Gate, c.Type):
		return nil
	case result == commandRejected:
		r.State, r.Reason = outcome.Failed, "too many commands are in force; lift some or let them expire"
	case result == commandForeign:
		r.State, r.Reason = outcome.NoCarrier, "it has none of these tokens: they are your platform's own, or expired long ago"
	case c.Type == schemas.RevokeKey || c.Type == schemas.RotateKey:
		return nil
	case g.deps.Observe && verdict, g.deps.Shadow && !verdict && c.Type != schemas.ForgetAccounts:
		r.State, r.Reason = outcome.Shadowed, "the gate does not enforce"
	case c.Type == schemas.RestrictAccounts:
		theirs := slices.DeleteFunc(slices.Clone(c.Measures), func(m schemas.Measure) bool {
			return m != schemas.MeasureRequireMFA && m != schemas.MeasureFreezeOutbound
		})
		if len(theirs) > 0 {
			r.Reason = fmt.Sprintf("it only lists %v for your platform, which must enforce that", theirs)
		}
		if len(theirs) == len(c.Measures) {
			r.State = outcome.NoCarrier
		}
	}
	return []outcome.Result{r}
}

// reportOutcomes starts with the standing orders, if the gate's mode has changed since it reported them.
func (g *Gate) reportOutcomes(ctx context.Context) {
	var results []outcome.Result
	for _, o := range g.containment.InForce(g.deps.Now()) {
		results = append(results, g.resultsOf(&o.Command, commandObeyed)...)
	}
	if err := g.mirror.Restate(fmt.Sprint(g.deps.Shadow), results); err != nil {
		g.deps.Log.Warn("cannot report the commands in force; the next start will", "error", err)
	}
	outcome.Reporter{
		Announcement: outcome.Report{Role: keys.Gate, Carrier: outcome.Name(g.deps.DataDir)},
		Outbox:       g.mirror, Cluster: g.deps.Cluster, Keys: g.deps.Keys, Log: g.deps.Log, Now: g.deps.Now,
	}.Run(ctx)
}

// reportKeyWork leaves the back end's own words to the log.
func (g *Gate) reportKeyWork(c *schemas.Command, state outcome.State, reason string) {
	if err := g.mirror.Report(outcome.Result{Command: c.ID, State: state, Reason: reason, Time: g.deps.Now().UTC()}); err != nil {
		g.deps.Log.Warn("cannot report what became of a key command", "id", c.ID, "error", err)
	}
}
