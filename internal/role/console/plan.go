package console

import (
	"cmp"
	"fmt"
	"net/http"
	"net/url"
	"slices"
	"strings"
	"time"

	"github.com/resetguard/resetguard/internal/infra/httpserver"
	"github.com/resetguard/resetguard/internal/operations/operator"
)

const (
	noticeCookie  = "resetguard_notice"
	orderedCookie = "resetguard_ordered"
	// maxNoticeBytes keeps a notice within a cookie, even if every byte of it is escaped.
	maxNoticeBytes = 450
	// maxLinked is how many of a run's commands its notice links to.
	maxLinked = 5
)

// ordered is the commands that a notice is about.
type ordered struct {
	IDs  []string
	More int
}

// field is one parameter in a playbook's form.
type field struct {
	Name, Label, Help, Value string
	// Lines takes an item on each line. Fixed names the item that the analyst came from.
	Lines, Fixed bool
}

// fieldsOf returns a playbook's form, apart from the reason, with what was typed.
func fieldsOf(p operator.Playbook, typed url.Values) (fields []field) {
	for _, s := range p.Fields(new(operator.Params)) {
		f := field{
			Name: s.Name, Label: strings.ToUpper(s.Name[:1]) + s.Name[1:], Help: s.Help, Value: strings.Join(typed[s.Name], "\n"),
			Fixed: slices.Contains([]string{"finding", "stage", "review", "command"}, s.Name),
		}
		if _, f.Lines = s.Value.(*[]string); s.Name == "for" && f.Value == "" {
			f.Value = operator.Span(p.Lasts)
		}
		if s.Name != "reason" {
			fields = append(fields, f)
		}
	}
	return fields
}

func (c *Console) playbooks(v visit) {
	type form struct {
		operator.Playbook
		Fields []field
	}
	var forms []form
	for _, p := range operator.All {
		// The others act on one item, and are offered beside it.
		if fields := fieldsOf(p, nil); slices.Contains(p.Takes, "accounts") || !slices.ContainsFunc(fields, func(f field) bool { return f.Fixed }) {
			forms = append(forms, form{p, slices.DeleteFunc(fields, func(f field) bool { return f.Fixed || f.Name == "measures" })})
		}
	}
	c.render(v, http.StatusOK, "playbooks", "Playbooks", forms)
}

func (v visit) order(dryRun bool) order {
	_ = v.ParseForm() // what cannot be read is missing
	return order{name: v.PathValue("name"), operator: v.session.Name, via: viaPage, can: v.session.Can, typed: v.Form, ticket: v.PostFormValue("ticket"), dryRun: dryRun}
}

func (c *Console) dryRun(v visit) { c.showPlan(v, nil) }

// showPlan shows a dry run, or else the form as it was typed. refused is why a run was not made.
func (c *Console) showPlan(v visit, refused *httpserver.Problem) {
	r, problem := c.carryOut(v.Context(), v.order(true))
	if problem != nil && problem.Status != http.StatusUnprocessableEntity {
		c.fail(v, problem.Status, problem.Detail)
		return
	}
	p, _ := operator.Find(v.PathValue("name"))
	fields, query := fieldsOf(p, v.Form), url.Values{"next": {within(v.FormValue("next"))}}
	data := map[string]any{
		"Playbook": p, "Plan": r.Plan, "Ticket": r.ticket, "Fields": fields, "Next": query.Get("next"), "Reason": v.FormValue("reason"),
		"Changeable": slices.ContainsFunc(fields, func(f field) bool { return !f.Fixed }),
	}
	status, lists := http.StatusOK, url.Values{}
	if problem = cmp.Or(problem, refused); problem != nil {
		status, data["Problem"] = problem.Status, problem.Detail
	}
	for _, f := range fields {
		if query.Set(f.Name, f.Value); f.Lines && f.Value != "" {
			lists.Set(f.Name, f.Value)
		}
	}
	// A list goes in the form's address, since it may be longer than a body may be.
	data["Action"] = (&url.URL{Path: v.URL.Path, RawQuery: lists.Encode()}).String()
	if r.Plan != nil {
		if v.Method == http.MethodPost { // the pager's links lead to the dry run
			v.URL.RawQuery = query.Encode()
		}
		accounts := listed(v, "touched", r.Accounts, column[string]{"account", func(account string) any { return account }})
		if data["Accounts"] = accounts; accounts == nil {
			return
		}
	}
	c.render(v, status, "plan", p.Title, data)
}

func (c *Console) runFromPage(v visit) {
	r, problem := c.carryOut(v.Context(), v.order(false))
	if problem != nil && (problem.Status == http.StatusUnprocessableEntity || problem.Status == http.StatusConflict) {
		c.showPlan(v, problem)
		return
	} else if problem != nil {
		c.fail(v, problem.Status, problem.Detail)
		return
	}
	notice, ids := "Ordered once, though the form was sent again.", []string{operator.LastCommand(v.PostFormValue("ticket"))}
	if r.Plan != nil {
		notice, ids = noticeOf(r.Plan), r.CommandIDs()
	}
	setCookie(c, v.w, v.Request, noticeCookie, notice, time.Minute)
	setCookie(c, v.w, v.Request, orderedCookie, ordered{ids[:min(len(ids), maxLinked)], max(len(ids)-maxLinked, 0)}, time.Minute)
	http.Redirect(v.w, v.Request, within(v.PostFormValue("next")), http.StatusSeeOther)
}

func noticeOf(plan *operator.Plan) string {
	notice := "Ordered."
	if len(plan.Commands) == 0 {
		notice = "Nothing was ordered."
	} else if plan.Outgrown {
		notice = "Ordered as the dry run showed it. Things have changed since; a new dry run shows what is left."
	}
	for i, effect := range plan.Effects {
		if i > 0 && len(notice)+len(effect) > maxNoticeBytes {
			break
		}
		notice += fmt.Sprintf(" %.300s", effect)
	}
	return notice
}
