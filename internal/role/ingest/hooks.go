package ingest

import (
	"bytes"
	"context"
	"encoding/json"
	"errors"
	"io"
	"net/http"
	"time"

	"github.com/twmb/franz-go/pkg/kgo"

	"github.com/resetguard/resetguard/ingest"
	"github.com/resetguard/resetguard/internal/infra/auth"
	"github.com/resetguard/resetguard/internal/infra/httpserver"
	"github.com/resetguard/resetguard/internal/records/eventfile"
)

const (
	maxHookBytes = 8 << 20
	maxHooks     = 16
	// maxHookRecords bounds what a body of tiny records can turn into.
	maxHookRecords = 20_000
	// Okta gives up on a hook after three seconds, and retries only an error.
	hookTimeout = 2500 * time.Millisecond
)

// Routes adds the webhooks.
func (in *Role) Routes(mux *http.ServeMux) {
	mux.HandleFunc("GET /v1/hooks/okta", in.verifyOkta)
	mux.HandleFunc("POST /v1/hooks/{format}", func(w http.ResponseWriter, r *http.Request) {
		if in.Auth.Authorize(w, r, auth.Events) == nil {
			return
		}
		if problem := in.receive(w, r); problem != nil {
			problem.Write(w)
		}
	})
}

// verifyOkta answers the challenge with which Okta checks a new event hook.
func (in *Role) verifyOkta(w http.ResponseWriter, r *http.Request) {
	if in.Auth.Authorize(w, r, auth.Events) == nil {
		return
	}
	challenge := r.Header.Get("X-Okta-Verification-Challenge")
	if challenge == "" {
		httpserver.BadField("x-okta-verification-challenge", "is required").Write(w)
		return
	}
	answer(w, map[string]string{"verification": challenge})
}

func (in *Role) receive(w http.ResponseWriter, r *http.Request) *httpserver.Problem {
	format := r.PathValue("format")
	h, err := in.newHaul(format)
	if err != nil {
		return httpserver.Problemf(http.StatusNotFound, "unknown_format", "%v", err)
	}
	select {
	case in.hooks <- struct{}{}:
		defer func() { <-in.hooks }()
	case <-time.After(hookTimeout):
		return unavailable(w, "too many webhooks at once")
	}
	body, problem := httpserver.ReadBody(w, r, maxHookBytes)
	if problem != nil {
		return problem
	}
	if err := h.addBody(r.Context(), bytes.NewReader(body), "hook:"+format); err != nil {
		return httpserver.BadField("body", "cannot be read: %v", err)
	}
	// Sending a batch again cannot mend one bad record in it, so only a body with nothing good is refused.
	if len(h.events)+h.skipped == 0 && len(h.letters) > 0 {
		return httpserver.BadField("body", "holds no readable record: %s", h.letters[0].Reason)
	}
	ctx, cancel := context.WithTimeout(r.Context(), hookTimeout)
	defer cancel()
	if err := in.store(ctx, byHook, h); err != nil {
		in.Log.Warn("cannot store a webhook's events", "error", err)
		return unavailable(w, "the events could not be stored; send them again")
	}
	answer(w, map[string]int{"events": len(h.events), "skipped": h.skipped, "unreadable": len(h.letters)})
	return nil
}

// addBody reads the records of an HTTP body. Their dead letters give the line in place of an offset.
func (h *haul) addBody(ctx context.Context, body io.Reader, source string) error {
	now, records := time.Now(), 0
	return eventfile.Records(ctx, body, maxHookBytes, func(line int, data []byte, fault string) error {
		record := &kgo.Record{Topic: source, Offset: int64(line), Value: data, Timestamp: now}
		if records++; records > maxHookRecords {
			return errors.New("more than 20,000 records")
		} else if fault != "" {
			h.note(record, []ingest.Note{{Kind: ingest.Rejected, Reason: fault}})
		} else {
			h.add(record)
		}
		return nil
	})
}

func unavailable(w http.ResponseWriter, why string) *httpserver.Problem {
	w.Header().Set("Retry-After", "1")
	return httpserver.Problemf(http.StatusServiceUnavailable, "unavailable", "%s", why)
}

func answer(w http.ResponseWriter, body any) {
	w.Header().Set("Content-Type", "application/json")
	_ = json.NewEncoder(w).Encode(body) // fails only when the client has left
}
