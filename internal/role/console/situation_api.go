package console

import (
	"encoding/json"
	"net/http"
	"time"

	"github.com/resetguard/resetguard/internal/infra/auth"
	"github.com/resetguard/resetguard/internal/infra/httpserver"
	"github.com/resetguard/resetguard/internal/recovery/containment"
	"github.com/resetguard/resetguard/schemas"
)

// situationAsJSON gives a program the ids that playbooks take.
func (c *Console) situationAsJSON(w http.ResponseWriter, r *http.Request) {
	if c.Auth.Authorize(w, r, auth.Viewer) == nil {
		return
	}
	if err := c.situation.Ready(); err != nil {
		httpserver.Problemf(http.StatusServiceUnavailable, "unavailable", "%v", err).Write(w)
		return
	}
	type decision struct {
		Held        schemas.Event `json:"held"`
		Verdict     string        `json:"verdict"`
		By          string        `json:"by"`
		Time        time.Time     `json:"time"`
		Command     string        `json:"command"`
		WithdrawnBy string        `json:"withdrawn_by,omitempty"`
	}
	q, now, holds, decided := c.queue(), time.Now(), []schemas.Event{}, []decision{}
	for _, h := range q.Holds {
		holds = append(holds, h.Event)
	}
	for _, h := range q.Decided {
		v := h.Verdict
		decided = append(decided, decision{h.Event, v.Word, v.By, v.Time, v.Command, v.WithdrawnBy})
	}
	writeJSON(w, map[string]any{
		"mode": c.Mode, "canary": c.situation.Canary(), "level": c.situation.Level(now), "held": holds, "decided": decided,
		"in_force": commandsOf(c.situation.InForce(now)), "in_shadow": commandsOf(c.situation.InShadow(now)),
	})
}

func commandsOf(orders []*containment.Order) []schemas.Command {
	commands := make([]schemas.Command, len(orders))
	for i, o := range orders {
		commands[i] = o.Command
	}
	return commands
}

func writeJSON(w http.ResponseWriter, body any) {
	w.Header().Set("Content-Type", "application/json")
	_ = json.NewEncoder(w).Encode(body) // fails only when the client has left
}
