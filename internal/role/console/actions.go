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
	noticeCookie = "resetguard_notice"
	// maxNoticeBytes keeps a notice within a cookie, even if every byte of it is escaped.
	maxNoticeBytes = 450
)

// order is a playbook as someone asked for it.
type order struct {
	name, operator, via string
	can                 func(auth.Scope) bool
	typed               url.Values
	dryRun              bool
}

// carryOut plans a playbook and, unless it is a dry run, runs it.
func (c *Console) carryOut(ctx context.Context, o order) (*operator.Plan, *httpserver.Problem) {
	p, known := operator.Find(o.name)
	if !known {
		return nil, httpserver.Problemf(http.StatusNotFound, "unknown_playbook", "There is no such playbook.")
	} else if !o.can(auth.Analyst) || !o.dryRun && !o.can(p.Scope) {
		return nil, httpserver.Problemf(http.StatusForbidden, "forbidden", "%s needs the %s role.", p.Title, p.Scope)
	} else if err := c.situation.Ready(); err != nil {
		return nil, httpserver.Problemf(http.StatusServiceUnavailable, "unavailable", "The console is %v.", err)
	}
	select {
	case c.planning <- struct{}{}:
		defer func() { <-c.planning }()
	case <-ctx.Done():
		return nil, httpserver.Problemf(http.StatusServiceUnavailable, "unavailable", "Another playbook is being planned.")
	}
	var plan *operator.Plan
	params, err := p.Read(o.typed)
	if err == nil {
		plan, err = c.desk.Plan(ctx, p, params, o.operator)
	}
	if err == nil && !o.dryRun {
		err = plan.Run(context.WithoutCancel(ctx), o.via) // half a playbook is worse than none
	}
	if errors.Is(err, operator.ErrParams) {
		return nil, httpserver.Problemf(http.StatusUnprocessableEntity, "invalid_playbook", "It %v.", err)
	} else if err != nil {
		c.Log.Error("a playbook failed", "playbook", p.Name, "error", err)
		return nil, httpserver.Problemf(http.StatusServiceUnavailable, "unavailable", "It may not have been carried out, or only in part: %v.", err)
	}
	// The next page should show the effect.
	for waited := 0; !o.dryRun && len(plan.Commands) > 0 && waited < 200 && !c.situation.Knows(plan.Commands[len(plan.Commands)-1].ID); waited++ {
		sleep.For(ctx, 10*time.Millisecond)
	}
	return plan, nil
}

func (v visit) order(dryRun bool) order {
	_ = v.ParseForm() // what cannot be read is missing
	return order{v.PathValue("name"), v.session.Name, "console", v.session.Can, v.Form, dryRun}
}

// maxShown is how many of a plan's accounts a page lists.
const maxShown = 200

func (c *Console) dryRun(v visit) {
	plan, problem := c.carryOut(v.Context(), v.order(true))
	if problem != nil {
		c.fail(v, problem.Status, problem.Detail)
		return
	}
	p, _ := operator.Find(plan.Playbook)
	fields := map[string]string{}
	for _, name := range p.Takes {
		fields[name] = v.FormValue(name)
	}
	c.render(v, http.StatusOK, "plan", p.Title, map[string]any{
		"Playbook": p, "Plan": plan, "Fields": fields, "Shown": plan.Accounts[:min(len(plan.Accounts), maxShown)], "Next": within(v.FormValue("next")),
	})
}

func (c *Console) runFromPage(v visit) {
	plan, problem := c.carryOut(v.Context(), v.order(false))
	if problem != nil {
		c.fail(v, problem.Status, problem.Detail)
		return
	}
	notice := fmt.Sprintf("Done. %.300s", plan.Effects[0])
	for _, effect := range plan.Effects[1:] {
		if len(notice)+len(effect) > maxNoticeBytes {
			break
		}
		notice += " " + effect
	}
	setCookie(c, v.w, v.Request, noticeCookie, notice, time.Minute)
	http.Redirect(v.w, v.Request, within(v.PostFormValue("next")), http.StatusSeeOther)
}

func (c *Console) runFromAPI(w http.ResponseWriter, r *http.Request) {
	caller := c.Auth.Authorize(w, r, auth.Analyst)
	if caller == nil {
		return
	}
	body, problem := httpserver.ReadBody(w, r, maxBodyBytes)
	var fields map[string]any
	if problem == nil && json.Unmarshal(body, &fields) != nil {
		problem = httpserver.BadField("body", "is not one JSON object")
	}
	o := order{name: r.PathValue("name"), operator: caller.Name, via: "API", can: caller.Can, dryRun: fields["dry_run"] == true}
	if p, known := operator.Find(o.name); known && problem == nil {
		o.typed, problem = typedIn(p, fields)
	}
	var plan *operator.Plan
	if problem == nil {
		plan, problem = c.carryOut(r.Context(), o)
	}
	if problem != nil {
		problem.Write(w)
		return
	}
	writeJSON(w, struct {
		*operator.Plan
		DryRun   bool `json:"dry_run"`
		Commands int  `json:"commands"`
	}{plan, fields["dry_run"] == true, len(plan.Commands)})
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

func (c *Console) playbooks(v visit) {
	// The others act on one item, and are offered beside it.
	general := slices.DeleteFunc(slices.Clone(operator.All), func(p operator.Playbook) bool {
		return slices.ContainsFunc(p.Takes, func(name string) bool { return name == "finding" || name == "review" || name == "command" })
	})
	c.render(v, http.StatusOK, "playbooks", "Playbooks", general)
}
