package gate

import (
	"context"
	"errors"
	"net/http"
	"time"

	"github.com/segmentio/encoding/json"

	"github.com/resetguard/resetguard/internal/infra/auth"
	"github.com/resetguard/resetguard/internal/infra/httpserver"
	"github.com/resetguard/resetguard/internal/infra/keys"
	"github.com/resetguard/resetguard/internal/infra/sleep"
	"github.com/resetguard/resetguard/schemas"
)

const (
	maxBodyBytes = 64 << 10
	// catchUpWait is how long a request waits for a gate that is starting.
	catchUpWait = 3 * time.Second
)

// Routes adds the gate's API to mux.
func (g *Gate) Routes(mux *http.ServeMux) {
	for _, r := range []route{
		{"POST /v1/resets", auth.Resets, maxBodyBytes, g.requestReset},
		{"POST /v1/resets/redeem", auth.Resets, maxBodyBytes, g.redeem},
		{"POST /v1/resets/complete", auth.Resets, maxBodyBytes, g.complete},
		{"POST /v1/resets/inspect", auth.Resets, maxBodyBytes, g.inspect},
		{"POST /v1/resets/report", auth.Resets, maxBodyBytes, g.report},
		{"GET /v1/resets/reviews/{reference}", auth.Resets, 0, g.reviewStatus},
		{"POST /v1/notes", auth.Resets, maxBodyBytes, g.notes},
		{"GET /v1/accounts/{account}/protection", auth.Protection, 0, g.protection},
		{"POST /v1/events", auth.Events, schemas.MaxRecordBytes, g.acceptEvents},
	} {
		mux.Handle(r.pattern, g.handler(r))
	}
	mux.HandleFunc("GET /.well-known/jwks.json", func(w http.ResponseWriter, _ *http.Request) {
		w.Header().Set("Content-Type", "application/jwk-set+json")
		w.Header().Set("Cache-Control", "max-age=60")
		_ = json.NewEncoder(w).Encode(g.deps.Keys.JWKS(keys.Token)) // fails only when the client has left
	})
}

// route is one authenticated part of the API. An error from serve is either a
// problem with the request or a reason for 503; neither has changed anything.
type route struct {
	pattern string
	scope   auth.Scope
	maxBody int64
	serve   func(*call) (reply, error)
}

// call is one request on its way through a route.
type call struct {
	*http.Request
	caller *auth.Caller
	body   []byte
	now    time.Time
}

// reply is an answer. Its body becomes JSON.
type reply struct {
	status int
	body   any
	// replayed marks the answer to an earlier request with the same Idempotency-Key.
	replayed bool
}

func refusal(status int, code, detail string) reply {
	return reply{status: status, body: httpserver.Problemf(status, code, "%s", detail)}
}

func (g *Gate) handler(route route) http.HandlerFunc {
	duration := g.metrics.duration.WithLabelValues(route.pattern)
	return func(w http.ResponseWriter, r *http.Request) {
		c := &call{Request: r, caller: g.deps.Auth.Authorize(w, r, route.scope)}
		if c.caller == nil {
			return
		}
		started := time.Now()
		answer, err := g.serve(w, c, route)
		if problem, ok := errors.AsType[*httpserver.Problem](err); ok {
			problem.Write(w)
		} else if err != nil {
			g.unavailable(w, r, err)
		} else {
			answer.write(w)
		}
		duration.Observe(time.Since(started).Seconds())
	}
}

func (g *Gate) serve(w http.ResponseWriter, c *call, route route) (reply, error) {
	if route.maxBody > 0 {
		var problem *httpserver.Problem
		if c.body, problem = httpserver.ReadBody(w, c.Request, route.maxBody); problem != nil {
			return reply{}, problem
		}
	}
	if err := g.awaitInformed(c.Context()); err != nil {
		return reply{}, err
	}
	c.now = g.deps.Now().UTC().Truncate(time.Millisecond)
	return route.serve(c)
}

func (g *Gate) awaitInformed(ctx context.Context) error {
	const step = 20 * time.Millisecond
	err := g.informed()
	for waited := time.Duration(0); err != nil && waited < catchUpWait && sleep.For(ctx, step); waited += step {
		err = g.informed()
	}
	return err
}

// The header values are shared, since net/http only reads them.
var (
	jsonType    = []string{"application/json"}
	problemType = []string{httpserver.ProblemType}
	noStore     = []string{"no-store"}
)

func (r reply) write(w http.ResponseWriter) {
	header := w.Header()
	header["Content-Type"], header["Cache-Control"] = jsonType, noStore
	if r.status >= http.StatusBadRequest {
		header["Content-Type"] = problemType
	}
	if r.replayed {
		header.Set("Idempotent-Replayed", "true")
	}
	w.WriteHeader(r.status)
	_ = json.NewEncoder(w).Encode(r.body) // fails only when the client has left
}

// unavailable answers alike whatever the cause and the account. The cause goes
// to the log, once a second at most.
func (g *Gate) unavailable(w http.ResponseWriter, r *http.Request, cause error) {
	if r.Context().Err() == nil {
		g.metrics.unavailable.Inc()
		if now := time.Now().Unix(); g.complained.Swap(now) != now {
			g.deps.Log.Error("answering 503", "route", r.Pattern, "error", cause)
		}
	}
	w.Header().Set("Retry-After", "1")
	httpserver.Problemf(http.StatusServiceUnavailable, "unavailable", "the gate cannot decide now; try again with the same Idempotency-Key").Write(w)
}
