package console

import (
	"cmp"
	"encoding/base64"
	"fmt"
	"maps"
	"net/http"
	"slices"
	"strconv"
	"strings"

	"github.com/resetguard/resetguard/internal/infra/auth"
	"github.com/resetguard/resetguard/internal/infra/httpserver"
	"github.com/resetguard/resetguard/internal/operations/situation"
	"github.com/resetguard/resetguard/schemas"
)

const (
	defaultLimit, maxLimit = 1000, 10_000
	// accountsInFinding is how many accounts a finding lists itself.
	accountsInFinding = 100
)

// forViewers lets a viewer's request through once the topics are read, and writes its problem.
func (c *Console) forViewers(answer func(http.ResponseWriter, *http.Request) *httpserver.Problem) http.HandlerFunc {
	return func(w http.ResponseWriter, r *http.Request) {
		if c.Auth.Authorize(w, r, auth.Viewer) == nil {
			return
		}
		w.Header().Set("Vary", "Accept")
		if err := c.situation.Ready(); err != nil {
			httpserver.Problemf(http.StatusServiceUnavailable, "unavailable", "%v", err).Write(w)
		} else if problem := answer(w, r); problem != nil {
			problem.Write(w)
		}
	}
}

// paging is the part of a list that a request asks for. Its cursor is the key of
// the last item given, so what is added meanwhile moves nothing.
type paging struct {
	after string
	limit int
	csv   bool
}

func pagingOf(r *http.Request) (paging, *httpserver.Problem) {
	accept, _, _ := strings.Cut(r.Header.Get("Accept"), "application/json")
	after, err := base64.RawURLEncoding.DecodeString(r.FormValue("next"))
	p := paging{string(after), defaultLimit, strings.Contains(strings.ToLower(accept), "text/csv")}
	if err != nil {
		return p, badNext()
	} else if text := r.FormValue("limit"); text != "" {
		if p.limit, err = strconv.Atoi(text); err != nil || p.limit < 1 || p.limit > maxLimit {
			return p, httpserver.BadField("limit", "is not a number from 1 to %d", maxLimit)
		}
	} else if p.csv { // it has no place for a cursor
		p.limit = 2 * situation.MaxListed
	}
	return p, nil
}

func badNext() *httpserver.Problem {
	return httpserver.BadField("next", "is not from this list as it now stands; start again without it")
}

// answerPage writes the rows up to the limit, and the way to any beyond it.
func answerPage[T any](w http.ResponseWriter, r *http.Request, p paging, name string, rows []T, key func(T) string, columns []column[T], body func([]T) map[string]any) {
	fields := map[string]any{}
	if len(rows) > p.limit {
		rows = rows[:p.limit]
		query := r.URL.Query()
		query.Set("next", base64.RawURLEncoding.EncodeToString([]byte(key(rows[p.limit-1]))))
		w.Header().Set("Link", fmt.Sprintf(`<%s?%s>; rel="next"`, r.URL.EscapedPath(), query.Encode()))
		fields["next"] = query.Get("next")
	}
	if p.csv {
		writeCSV(w, name, rows, columns)
		return
	}
	maps.Copy(fields, body(rows))
	writeJSON(w, fields)
}

// findingObject is a finding as the topic has it, and how its case stands.
type findingObject struct {
	schemas.Finding
	Opened       string `json:"opened"`
	State        string `json:"state"`
	Owner        string `json:"owner,omitempty"`
	Verdict      string `json:"verdict,omitempty"`
	AccountCount int    `json:"account_count"`
	Takeovers    int    `json:"takeovers"`
	// The rest is left out of lists.
	Funnel  map[string]int   `json:"funnel,omitempty"`
	Unseen  int              `json:"unseen,omitempty"`
	Actions []map[string]any `json:"actions,omitempty"`
	History []map[string]any `json:"history,omitempty"`
}

func objectOf(c situation.Case) findingObject {
	o := findingObject{
		Finding: c.Finding, Opened: c.Opened.UTC().Format(openedLayout), State: stateOf(&c), Owner: c.Assignment.Owner, Verdict: c.Verdict.Word,
		AccountCount: len(c.Accounts) + c.Unlisted, Takeovers: c.Takeovers,
	}
	o.Accounts, o.Evidence, o.Edges = append([]string{}, c.Accounts[:min(len(c.Accounts), accountsInFinding)]...), append([]schemas.Evidence{}, c.Evidence...), nil
	return o
}

// openedLayout sorts as text.
const openedLayout = "2006-01-02T15:04:05.000Z"

func keyOfCase(c situation.Case) string { return c.Opened.UTC().Format(openedLayout) + " " + c.ID }

func (c *Console) findingsAsJSON(w http.ResponseWriter, r *http.Request) *httpserver.Problem {
	p, problem := pagingOf(r)
	kind := schemas.FindingType(r.FormValue("type"))
	switch {
	case problem != nil:
		return problem
	case kind != "" && !slices.Contains(findingTypes, kind):
		return httpserver.BadField("type", "is not one of %v", findingTypes)
	case p.after != "" && strings.Index(p.after, " ") != len(openedLayout):
		return badNext()
	}
	keys := map[string]string{}
	cases := c.situation.CasesWhere(func(found *situation.Case) bool {
		keys[found.ID] = keyOfCase(*found)
		return (kind == "" || found.Type == kind) && keys[found.ID] > p.after
	})
	slices.SortFunc(cases, func(a, b situation.Case) int { return cmp.Compare(keys[a.ID], keys[b.ID]) })
	answerPage(w, r, p, "findings", cases, keyOfCase, caseColumns, func(cases []situation.Case) map[string]any {
		objects := make([]findingObject, len(cases))
		for i := range cases {
			objects[i] = objectOf(cases[i])
		}
		return map[string]any{"findings": objects}
	})
	return nil
}

func unknownFinding() *httpserver.Problem {
	return httpserver.Problemf(http.StatusNotFound, "unknown_finding", noSuchFinding)
}

func (c *Console) findingAsJSON(w http.ResponseWriter, r *http.Request) *httpserver.Problem {
	found, known := c.situation.Case(r.PathValue("id"))
	if !known {
		return unknownFinding()
	} else if p, _ := pagingOf(r); p.csv { // there is nothing to page
		writeCSV(w, "findings", []situation.Case{found}, caseColumns)
		return nil
	}
	o := objectOf(found)
	steps, _ := c.situation.Steps(found.ID)
	o.Actions, o.History = objectsOf(steps, stepColumns), objectsOf(found.History, changeColumns)
	if found.Type == schemas.FindingCampaign {
		f := c.funnelOf(&found, "")
		o.Funnel, o.Unseen = map[string]int{}, f.Unseen
		for _, s := range f.Stages {
			o.Funnel[s.Name] = s.Count
		}
	}
	writeJSON(w, o)
	return nil
}

func (c *Console) caseAccountsAsJSON(w http.ResponseWriter, r *http.Request) *httpserver.Problem {
	found, known := c.situation.Case(r.PathValue("id"))
	p, problem := pagingOf(r)
	name, fault := stageOf(r)
	switch {
	case !known:
		return unknownFinding()
	case problem != nil:
		return problem
	case fault != "":
		return httpserver.BadField("stage", "%s", fault)
	}
	accounts, ok := c.situation.CaseAccountsAfter(found.ID, name, p.after, p.limit+1)
	if !ok {
		return badNext()
	}
	columns := c.memberColumns(found.ID)
	answerPage(w, r, p, "accounts", accounts, func(account string) string { return account }, columns, func(accounts []string) map[string]any {
		return map[string]any{"accounts": accounts, "details": objectsOf(accounts, columns), "unlisted": found.Unlisted}
	})
	return nil
}
