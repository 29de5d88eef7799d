package gate

import (
	"net/http"
	"slices"

	"github.com/resetguard/resetguard/internal/recovery/policy"
	"github.com/resetguard/resetguard/internal/role/gate/ledger"
	"github.com/resetguard/resetguard/schemas"
)

type protectionAnswer struct {
	Level    schemas.Level     `json:"level"`
	Measures []schemas.Measure `json:"measures"`
	Banner   string            `json:"banner"`
	// Shadow is what a gate in shadow mode would have answered.
	Shadow *protectionAnswer `json:"shadow,omitempty"`
}

// protection tells the platform what to enforce on its side. The query may name
// cohorts for an account whose profile does not.
func (g *Gate) protection(c *call) (reply, error) {
	id, query := c.PathValue("account"), c.URL.Query()
	if err := required("account", id, maxIDBytes); err != nil {
		return reply{}, err
	}
	var s policy.Scene
	key := g.keyOfAccount(id)
	err := g.ledger.Update(c.Context(), []string{key}, func(tx *ledger.Txn) (err error) {
		s, err = g.scene(loadAccount(tx, key, c.now), id, g.activeKeyID(), c.now)
		return err
	})
	if err != nil {
		return reply{}, err
	}
	s.Cohorts.Country, s.Cohorts.Domain = query.Get("country"), query.Get("email_domain")
	level, measures := g.policy.Level(c.now, s.Cohorts), g.containment.Measures(c.now, id)
	if level.Rank() >= schemas.LevelHigh.Rank() {
		measures = append(measures, schemas.MeasureStepUp, schemas.MeasureRequireMFA)
	}
	if c.now.Before(s.StepUpUntil) || g.policy.Denied(s) {
		measures = append(measures, schemas.MeasureStepUp)
	}
	slices.Sort(measures)
	answer := &protectionAnswer{Level: level, Measures: append([]schemas.Measure{}, slices.Compact(measures)...)}
	if level != schemas.LevelNormal || len(measures) > 0 {
		answer.Banner = g.settings.Banner
	}
	if g.deps.Shadow {
		answer = &protectionAnswer{Level: schemas.LevelNormal, Measures: []schemas.Measure{}, Shadow: answer}
	}
	return reply{status: http.StatusOK, body: answer}, nil
}
