package console

import (
	"net/http"
	"slices"
	"time"

	"github.com/resetguard/resetguard/internal/operations/draw"
	"github.com/resetguard/resetguard/internal/operations/situation"
	"github.com/resetguard/resetguard/internal/recovery/containment"
	"github.com/resetguard/resetguard/schemas"
)

func (c *Console) findings(v visit) {
	kind := schemas.FindingType(v.FormValue("type"))
	cases := slices.DeleteFunc(c.situation.Cases(), func(found situation.Case) bool { return kind != "" && found.Type != kind })
	c.render(v, http.StatusOK, "findings", "Findings", map[string]any{
		"Cases": top(cases), "Total": len(cases), "Type": kind,
		"Types": []schemas.FindingType{schemas.FindingCampaign, schemas.FindingSpike, schemas.FindingKeyAnomaly, schemas.FindingAccountRisk, schemas.FindingInputHealth},
	})
}

func (c *Console) finding(v visit) {
	found, known := c.situation.Case(v.PathValue("id"))
	if !known {
		c.fail(v, http.StatusNotFound, "There is no such finding among the latest. The audit log may still have it.")
		return
	}
	inForce := slices.DeleteFunc(standing(c.situation.InForce(time.Now())), func(o *containment.Order) bool { return o.Finding != found.ID })
	c.render(v, http.StatusOK, "finding", kindOf(found.Type), map[string]any{
		"Case": &found, "Graph": draw.Graph(found.Edges), "InForce": len(inForce), "Accounts": top(found.Accounts),
		"Swarm": slices.ContainsFunc(found.Evidence, func(e schemas.Evidence) bool { return e.Kind == schemas.KindRequester }),
	})
}
