package console

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"maps"
	"net/http"
	"net/url"
	"slices"
	"strings"
	"time"

	"github.com/resetguard/resetguard/internal/infra/auth"
	"github.com/resetguard/resetguard/internal/infra/httpserver"
	"github.com/resetguard/resetguard/internal/infra/sleep"
	"github.com/resetguard/resetguard/internal/operations/operator"
)

const (
	viaPage = "console"
	// maxOrderBytes is the largest body that the API takes, which is room for some 25,000 accounts.
	maxOrderBytes = 1 << 20
)

// order is a playbook as someone asked for it.
type order struct {
	name, operator, via string
	can                 func(auth.Scope) bool
	typed               url.Values
	// ticket, if set, names the dry run that this run follows.
	ticket string
	dryRun bool
}

// result is a plan, and for a dry run on a page its ticket. It has no plan if the order's ticket had been run already.
type result struct {
	*operator.Plan
	ticket string
}

// carryOut plans a playbook and, unless it is a dry run, runs it.
func (c *Console) carryOut(ctx context.Context, o order) (result, *httpserver.Problem) {
	p, known := operator.Find(o.name)
	if !known {
		return result{}, httpserver.Problemf(http.StatusNotFound, "unknown_playbook", "There is no such playbook.")
	} else if !o.can(auth.Analyst) || !o.dryRun && !o.can(p.Scope) {
		return result{}, httpserver.Problemf(http.StatusForbidden, "forbidden", "%s needs the %s role.", p.Title, p.Scope)
	} else if err := c.situation.Ready(); err != nil {
		return result{}, httpserver.Problemf(http.StatusServiceUnavailable, "unavailable", "The console is %v.", err)
	}
	select {
	case c.planning <- struct{}{}:
		defer func() { <-c.planning }()
	case <-ctx.Done():
		return result{}, httpserver.Problemf(http.StatusServiceUnavailable, "unavailable", "Another playbook is being planned.")
	}
	if !o.dryRun && o.ticket != "" && c.situation.Knows(operator.LastCommand(o.ticket)) {
		return result{}, nil
	}
	var plan *operator.Plan
	params, err := p.Read(o.typed)
	if err == nil {
		plan, err = c.desk.Plan(ctx, p, params, o.operator)
	}
	if err == nil && o.dryRun && o.via == viaPage {
		return result{plan, c.shown.Ticket(plan)}, nil
	} else if err == nil && o.ticket != "" {
		err = c.shown.Bind(plan, o.ticket)
	}
	if err == nil && !o.dryRun {
		err = plan.Run(context.WithoutCancel(ctx), o.via) // half a playbook is worse than none
	}
	switch {
	case errors.Is(err, operator.ErrParams):
		return result{}, httpserver.Problemf(http.StatusUnprocessableEntity, "invalid_playbook", "It %v.", err)
	case errors.Is(err, operator.ErrChanged):
		return result{}, httpserver.Problemf(http.StatusConflict, "plan_changed", "It %v, so it was not run. This is what it would do now.", err)
	case err != nil:
		c.Log.Error("a playbook failed", "playbook", p.Name, "error", err)
		return result{}, httpserver.Problemf(http.StatusServiceUnavailable, "unavailable", "It may not have been carried out, or only in part: %v.", err)
	}
	// The next page should show the effect.
	for waited := 0; !o.dryRun && len(plan.Commands) > 0 && waited < 200 && !c.situation.Knows(plan.Commands[len(plan.Commands)-1].ID); waited++ {
		sleep.For(ctx, 10*time.Millisecond)
	}
	return result{Plan: plan}, nil
}

func (c *Console) runFromAPI(w http.ResponseWriter, r *http.Request) {
	caller := c.Auth.Authorize(w, r, auth.Analyst)
	if caller == nil {
		return
	}
	body, problem := httpserver.ReadBody(w, r, maxOrderBytes)
	var fields map[string]any
	if problem == nil && json.Unmarshal(body, &fields) != nil {
		problem = httpserver.BadField("body", "is not one JSON object")
	}
	o := order{name: r.PathValue("name"), operator: caller.Name, via: "API", can: caller.Can, dryRun: fields["dry_run"] == true}
	if p, known := operator.Find(o.name); known && problem == nil {
		o.typed, problem = typedIn(p, fields)
	}
	var plan result
	if problem == nil {
		plan, problem = c.carryOut(r.Context(), o)
	}
	if problem != nil {
		problem.Write(w)
		return
	}
	state, ids := "", []string{}
	if !o.dryRun && len(plan.Commands) > 0 {
		state, ids = "ordered", plan.CommandIDs()
	}
	writeJSON(w, struct {
		*operator.Plan
		DryRun     bool     `json:"dry_run"`
		Commands   int      `json:"commands"`
		State      string   `json:"state,omitempty"`
		CommandIDs []string `json:"command_ids"`
	}{plan.Plan, o.dryRun, len(plan.Commands), state, ids})
}

// typedIn refuses any field that the playbook does not take: a misspelt dry_run or cohort must not become a real run for everyone.
func typedIn(p operator.Playbook, fields map[string]any) (url.Values, *httpserver.Problem) {
	typed, kinds := url.Values{}, map[string]any{"dry_run": new(bool)}
	for _, field := range p.Fields(new(operator.Params)) {
		kinds[field.Name] = field.Value
	}
	for name, value := range fields {
		want, items := "a string", []any{value}
		_, isSwitch := kinds[name].(*bool)
		if _, isList := kinds[name].(*[]string); isList {
			want = "a string or an array of strings"
			if array, isArray := value.([]any); isArray {
				items = array
			}
		} else if isSwitch {
			want = "a boolean"
		} else if kinds[name] == nil {
			return nil, httpserver.BadField(name, "is not one of %s", strings.Join(slices.Sorted(maps.Keys(kinds)), ", "))
		}
		for _, item := range items {
			_, isText := item.(string)
			if _, isBool := item.(bool); isSwitch && !isBool || !isSwitch && !isText {
				return nil, httpserver.BadField(name, "is not %s", want)
			}
			typed.Add(name, fmt.Sprint(item))
		}
	}
	return typed, nil
}
