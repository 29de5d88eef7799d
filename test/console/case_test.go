package console_test

import (
	"encoding/json"
	"fmt"
	"net/http"
	"net/url"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/resetguard/resetguard/internal/infra/auth"
	"github.com/resetguard/resetguard/internal/operations/auditlog"
	"github.com/resetguard/resetguard/internal/testkit"
	"github.com/resetguard/resetguard/schemas"
)

func TestACampaignIsWorkedAsOneCase(t *testing.T) {
	s, publish := startWithFindings(t)
	const page, api = "/console/findings/campaign-1", "/v1/findings/campaign-1"
	var accounts []string
	grow := func(n int) {
		f := schemas.Finding{
			ID: "campaign-1", Type: schemas.FindingCampaign, Action: schemas.ActionContain, Severity: schemas.SeverityHigh, Summary: "A wave.", Since: time.Now().Add(-time.Hour),
			Evidence: []schemas.Evidence{{Attribute: schemas.Attribute{Kind: schemas.KindSubnet, Value: "198.18.0.0/24"}, Observed: 1300, Window: "10m"}},
		}
		for i := range n {
			f.Accounts = append(f.Accounts, fmt.Sprint("=user-", len(accounts)+i))
		}
		accounts = append(accounts, f.Accounts...)
		publish(f)
	}
	risk := func(id, account, campaign string, action schemas.Action) schemas.Finding {
		return schemas.Finding{
			ID: id, Type: schemas.FindingAccountRisk, Action: action, Severity: schemas.SeverityHigh, Summary: "About " + id, Accounts: []string{account}, Campaign: campaign,
		}
	}
	suspects := schemas.Finding{ID: "campaign-1", Type: schemas.FindingCampaign, Action: schemas.ActionReview, Accounts: []string{"suspect"}}
	s.ask(request("=user-0", 0))
	publish(suspects)
	grow(1200)
	publish(suspects, risk("theft", "=user-0", "campaign-1", schemas.ActionContain), risk("doubt", "=user-1", "campaign-1", schemas.ActionReview), risk("lone", "ada", "", schemas.ActionReview))
	p := s.signIn(auth.Analyst)

	p.sees("/console", page+`/accounts?stage=taken_over" aria-label="2 taken over"`, "ada</a>: About lone", "!About theft", "!About doubt")
	p.sees(page, "<strong>1200</strong>", "<strong>1</strong>", "1 doubtful", "What became of 1199 of these", "waits for a person", "more than this case's 1200 accounts")
	p.sees(page+"/accounts?stage=taken_over", "=user-0", "doubtful takeover", "not ordered", "11.0.0.1", "sign-out?finding=campaign-1&stage=taken_over", "!=user-2")
	p.sees(page+"/accounts?accounts-page=12", "=user-1199")
	p.sees(page+"/accounts?stage=mailed&export=accounts", "'=user-0,", "!user-1")
	isolated := s.play("isolate", `{"finding":"campaign-1","dry_run":true}`)
	testkit.Equal(t, fmt.Sprint(len(isolated.Accounts), isolated.Tokens, slices.Contains(isolated.Accounts, "suspect")), "1200 1 false")

	act := func(name string, form url.Values) {
		t.Helper()
		form["token"], form["finding"], form["next"] = []string{p.token()}, []string{"campaign-1"}, []string{page}
		if status, text := p.post("/console/playbooks/"+name, form); status != http.StatusOK {
			t.Fatal(name, status, text)
		}
	}
	act("assign", url.Values{"owner": {"zoe"}})
	act("annotate", url.Values{"note": {"Called <them>."}})
	p.sees("/console/review", page+`"`, "zoe")
	if effects := fmt.Sprint(s.play("close", `{"finding":"campaign-1"}`).Effects); !strings.Contains(effects, "no confirmed sign-out: 2") {
		t.Error(effects)
	}
	p.sees(page, "closed this case", "Called &lt;them&gt;.", "!waits for a person", "!judged by")
	p.sees("/console/review", "!"+page)
	p.sees("/console", "!A wave.</td>")
	s.awaitEntry("the closing", auditlog.Query{Kind: auditlog.KindCommand}, func(e *auditlog.Entry) bool {
		testkit.FitsSchema(t, "command", e.Command)
		return e.Command.Change == schemas.CaseClose && e.Signature.Good
	})
	for _, body := range []string{`{"finding":"campaign-1"}`, `{"finding":"none","note":"x"}`} {
		status, _ := s.api(auth.Analyst, "/v1/playbooks/annotate", body)
		testkit.Equal(t, status, http.StatusUnprocessableEntity)
	}
	refuses := func(name, body, why string) {
		t.Helper()
		if status, text := s.api(auth.Analyst, "/v1/playbooks/"+name, body); status != http.StatusUnprocessableEntity || !strings.Contains(text, why) {
			t.Error(name, status, text)
		}
	}
	longest := strings.Repeat("x", 2000)
	s.play("annotate", `{"finding":"campaign-1","dry_run":true,"note":"`+longest+`"}`)
	refuses("annotate", `{"finding":"campaign-1","note":"x`+longest+`"}`, "note is longer than 2000 bytes")
	refuses("close", `{"finding":"campaign-1"}`, "has closed the case already")
	refuses("reopen", `{"finding":"lone"}`, "neither closed nor")

	var answer struct {
		Accounts []string
		Findings []schemas.Finding
		Next     string
	}
	get := func(path, schema string) {
		t.Helper()
		status, text := s.api(auth.Viewer, path, "")
		testkit.Equal(t, status, http.StatusOK)
		testkit.FitsSchema(t, "operations.openapi.yaml#/components/schemas/"+schema, []byte(text))
		answer.Accounts, answer.Findings, answer.Next = nil, nil, ""
		testkit.Succeed(t, json.Unmarshal([]byte(text), &answer))
	}
	get(api+"/accounts", "CaseAccounts")
	paged := answer.Accounts
	grow(5)
	p.sees(page, "It has reopened")
	get(api+"/accounts?next="+answer.Next, "CaseAccounts")
	testkit.Equal(t, fmt.Sprint(slices.Equal(append(paged, answer.Accounts...), accounts), answer.Next == ""), "true true")
	get("/v1/findings?type=account_risk&limit=2", "Findings")
	findings := answer.Findings
	get("/v1/findings?type=account_risk&limit=2&next="+answer.Next, "Findings")
	var ids []string
	for _, f := range append(findings, answer.Findings...) {
		ids = append(ids, f.ID+":"+f.Campaign)
	}
	slices.Sort(ids)
	testkit.Equal(t, ids, "[doubt:campaign-1 lone: theft:campaign-1]")
	get(api, "Case")

	asCSV := testkit.Must(http.NewRequestWithContext(t.Context(), http.MethodGet, s.url+api+"/accounts", nil))
	asCSV.Header = http.Header{"Authorization": {"Bearer " + keyOf(auth.Viewer)}, "Accept": {"text/csv"}}
	_, text := read(http.DefaultClient.Do(asCSV))
	testkit.Equal(t, strings.Count(text, "\n'=user-"), 1205)
	for path, want := range map[string]int{
		"/v1/findings/none": 404, "/v1/findings?type=x": 400, "/v1/findings?next=eA": 400, api + "/accounts?stage=x": 400, api + "/accounts?next=eA": 400, api + "/accounts?limit=0": 400,
	} {
		if status, text := s.api(auth.Viewer, path, ""); status != want {
			t.Error(path, status, text)
		}
	}
	status, _ := s.api("nobody", "/v1/findings", "")
	testkit.Equal(t, status, http.StatusUnauthorized)

	s.play("isolate", `{"finding":"campaign-1"}`)
	p.sees(page, "Restrict 1205 accounts", "judged by")

	says := func(name, finding, want string) {
		t.Helper()
		if effects := fmt.Sprint(s.play(name, `{"finding":"`+finding+`"}`).Effects); !strings.Contains(effects, want) {
			t.Error(name, effects)
		}
	}
	says("false-positive", "theft", "labelled honest")
	says("false-positive", "campaign-1", "Warning: Takeovers still stand in this case: 1.")
	p.sees("/console", "!"+page+"/accounts")
	p.sees(page, "Reopen…")
	says("reopen", "theft", "stays off the overview")
	says("reopen", "campaign-1", "lifted does not come back")
	p.sees("/console", page+`/accounts?stage=taken_over" aria-label="2 taken over"`)
	p.sees("/console/labels.csv", "user-0,attack", "!honest")
}
