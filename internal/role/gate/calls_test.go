package gate_test

import (
	"encoding/json"
	"fmt"
	"io"
	"maps"
	"net/http"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/resetguard/resetguard/internal/testkit"
	"github.com/resetguard/resetguard/schemas"
)

type object = map[string]any

// answer has the fields of every route's answer.
type answer struct {
	Status   int    `json:"-"`
	Body     string `json:"-"`
	Replayed bool   `json:"-"`

	Decision, Tier, Token, Code, JTI, Account, Field, State, Level, Banner string
	Reasons, Measures, Warnings                                            []string
	Next                                                                   []string
	Stage, Grant                                                           string
	Recovery                                                               bool
	Hold                                                                   *schemas.Hold
	Notes                                                                  map[string]string
	Accepted                                                               int

	ReviewStatus   any       `json:"status"`
	ShadowDecision string    `json:"shadow_decision"`
	RetryAfter     int       `json:"retry_after"`
	Reference      string    `json:"token_reference"`
	Review         string    `json:"review_reference"`
	Report         string    `json:"report_reference"`
	ExpiresAt      time.Time `json:"expires_at"`
	SourceLimited  bool      `json:"source_limited"`
	Verified       string    `json:"verified_by"`
	StepUp         bool      `json:"step_up_required"`
}

// outcome is the decision, the problem's code, or "ok".
func (a answer) outcome() string {
	switch {
	case a.Status >= http.StatusBadRequest:
		return fmt.Sprint(a.Status, " ", a.Code)
	case a.Decision != "":
		return a.Decision
	}
	return "ok"
}

func (a answer) is(t *testing.T, outcome string, reasons ...string) answer {
	t.Helper()
	if a.outcome() != outcome || slices.ContainsFunc(reasons, func(r string) bool { return !slices.Contains(a.Reasons, r) }) {
		t.Fatalf("got %d %s, want %s %v", a.Status, a.Body, outcome, reasons)
	}
	return a
}

// send makes a call, and holds its answer against the OpenAPI file. Headers come in pairs.
func (r *replica) send(method, path string, body any, headers ...string) answer {
	text, raw := body.(string)
	if !raw {
		text = string(testkit.Must(json.Marshal(body)))
	}
	request := testkit.Must(http.NewRequestWithContext(r.t.Context(), method, r.server.URL+path, strings.NewReader(text)))
	request.Header.Set("Authorization", "Bearer "+apiKey)
	for pair := range slices.Chunk(headers, 2) {
		request.Header.Set(pair[0], pair[1])
	}
	response, err := r.server.Client().Do(request)
	testkit.Check(err)
	defer response.Body.Close()
	received := testkit.Must(io.ReadAll(response.Body))
	validateExchange(r.t, []byte(text), response, received)
	a := answer{Status: response.StatusCode, Body: string(received), Replayed: response.Header.Get("Idempotent-Replayed") == "true"}
	testkit.Check(json.Unmarshal(received, &a))
	if a.Token != "" {
		r.mu.Lock()
		defer r.mu.Unlock()
		r.secrets = append(r.secrets, a.Token[strings.LastIndexByte(a.Token, '.'):], a.Reference, a.Report, `"`+a.Code+`"`)
	}
	return a
}

func merged(base object, more []object) object {
	for _, m := range more {
		maps.Copy(base, m)
	}
	maps.DeleteFunc(base, func(_ string, v any) bool { return v == nil })
	return base
}

// ask requests a reset, from a network of its own unless told otherwise.
func (r *replica) ask(account string, more ...object) answer {
	n := r.serial.Add(1)
	return r.send("POST", "/v1/resets", merged(object{"account": account, "ip": fmt.Sprintf("10.%d.%d.1", n>>8, n&255)}, more))
}

func (r *replica) redeem(issued answer, more ...object) answer {
	return r.send("POST", "/v1/resets/redeem", merged(object{"token": issued.Token, "code": issued.Code, "ip": "192.0.2.1"}, more))
}

func (r *replica) inspect(request object) answer {
	return r.send("POST", "/v1/resets/inspect", request)
}

func (r *replica) protection(account string) answer {
	return r.send("GET", "/v1/accounts/"+account+"/protection", "")
}

func (s *site) proof(kind, subject string) object {
	return object{"proof": object{"type": kind, "subject": subject, "id": fmt.Sprint("proof-", s.serial.Add(1)), "time": s.now()}}
}

// tally runs n calls, 50 at a time, and counts their outcomes.
func tally(n int, call func(i int) answer) map[string]int {
	var (
		mu      sync.Mutex
		next    atomic.Int64
		callers sync.WaitGroup
	)
	counts := map[string]int{}
	for range 50 {
		callers.Go(func() {
			for i := int(next.Add(1)) - 1; i < n; i = int(next.Add(1)) - 1 {
				outcome := call(i).outcome()
				mu.Lock()
				counts[outcome]++
				mu.Unlock()
			}
		})
	}
	callers.Wait()
	return counts
}
