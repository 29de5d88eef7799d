package console

import (
	"encoding/json"
	"net/http"
	"slices"
	"strconv"
	"time"

	"github.com/resetguard/resetguard/internal/infra/auth"
	"github.com/resetguard/resetguard/internal/infra/httpserver"
	"github.com/resetguard/resetguard/internal/operations/situation"
	"github.com/resetguard/resetguard/internal/recovery/containment"
	"github.com/resetguard/resetguard/schemas"
)

// maxHoldsAnswered is as many as release 1 kept, and so gave at once.
const maxHoldsAnswered = 10_000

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
		Held        *schemas.Event `json:"held"`
		Verdict     string         `json:"verdict"`
		By          string         `json:"by"`
		Time        time.Time      `json:"time"`
		Command     string         `json:"command"`
		WithdrawnBy string         `json:"withdrawn_by,omitempty"`
	}
	span := map[string]int{"offset": 0, "limit": maxHoldsAnswered}
	for name := range span {
		if text := r.URL.Query().Get(name); text != "" {
			n, err := strconv.Atoi(text)
			if err != nil || n < 0 || name == "limit" && n > maxHoldsAnswered {
				httpserver.BadField(name, "is not a whole number from 0, and for limit up to %d", maxHoldsAnswered).Write(w)
				return
			}
			span[name] = n
		}
	}
	part := func(all []*situation.Hold) []*situation.Hold {
		all = all[min(span["offset"], len(all)):]
		return all[:min(span["limit"], len(all))]
	}
	now, holds, decided := time.Now(), []*schemas.Event{}, []decision{}
	waiting, judged := c.situation.Queue(now, c.heldSince())
	slices.Reverse(waiting)
	for _, h := range part(waiting) {
		holds = append(holds, &h.Event)
	}
	for _, h := range part(judged) {
		v := h.Verdict
		decided = append(decided, decision{&h.Event, v.Word, v.By, v.Time, v.Command, v.WithdrawnBy})
	}
	writeJSON(w, map[string]any{
		"mode": c.Mode, "canary": c.situation.Canary(), "level": c.situation.Level(now), "held": holds, "decided": decided,
		"held_total": len(waiting), "decided_total": len(judged), "held_incomplete": c.backlog().Incomplete,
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
