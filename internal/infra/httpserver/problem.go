package httpserver

import (
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net/http"
)

// ProblemType is the media type of a [Problem].
const ProblemType = "application/problem+json"

// Problem is an error answer in the form of RFC 9457. Programs act on Code.
type Problem struct {
	Title  string `json:"title"`
	Status int    `json:"status"`
	Code   string `json:"code"`
	Detail string `json:"detail"`
	// Field names the part of the request that is at fault.
	Field string `json:"field,omitempty"`
	// Next names the ways on, best first.
	Next []string `json:"next,omitempty"`
}

// Problemf returns a problem with a formatted detail, which must hold no secret.
func Problemf(status int, code, format string, args ...any) *Problem {
	return &Problem{Title: http.StatusText(status), Status: status, Code: code, Detail: fmt.Sprintf(format, args...)}
}

// BadField returns the 400 problem for one field. The detail continues its name.
func BadField(field, format string, args ...any) *Problem {
	p := Problemf(http.StatusBadRequest, "invalid_request", "%s %s", field, fmt.Sprintf(format, args...))
	p.Field = field
	return p
}

func (p *Problem) Error() string { return p.Code + ": " + p.Detail }

// Write sends the problem as the whole answer.
func (p *Problem) Write(w http.ResponseWriter) {
	w.Header().Set("Content-Type", ProblemType)
	w.Header().Set("Cache-Control", "no-store")
	w.WriteHeader(p.Status)
	_ = json.NewEncoder(w).Encode(p) // fails only when the client has left
}

// ReadBody returns the request's body, or the problem to answer with.
func ReadBody(w http.ResponseWriter, r *http.Request, limit int64) ([]byte, *Problem) {
	var body []byte
	var err error
	switch {
	case r.ContentLength > limit:
		err = &http.MaxBytesError{Limit: limit}
	case r.ContentLength >= 0:
		body = make([]byte, r.ContentLength)
		_, err = io.ReadFull(r.Body, body)
	default:
		body, err = io.ReadAll(http.MaxBytesReader(w, r.Body, limit))
	}
	if err == nil {
		return body, nil
	}
	if errors.As(err, new(*http.MaxBytesError)) {
		return nil, Problemf(http.StatusRequestEntityTooLarge, "body_too_large", "the body is larger than %d KiB", limit>>10)
	}
	return nil, BadField("body", "ended early")
}
