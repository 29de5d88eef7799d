// Package gateclient calls the gate's HTTP API.
package gateclient

import (
	"bytes"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net/http"
	"net/url"
	"strings"
	"time"

	"github.com/resetguard/resetguard/internal/infra/httpserver"
	"github.com/resetguard/resetguard/internal/recovery/reset"
	"github.com/resetguard/resetguard/schemas"
)

const maxAnswerBytes = 1 << 20

// Client is safe for concurrent use.
type Client struct {
	base, key string
	http      *http.Client
}

// New returns a client of the gate at base. A nil client gets a default one.
func New(base, apiKey string, client *http.Client) *Client {
	if client == nil {
		client = &http.Client{Timeout: 10 * time.Second, Transport: &http.Transport{MaxIdleConnsPerHost: 64, IdleConnTimeout: 30 * time.Second}}
	}
	return &Client{strings.TrimSuffix(base, "/"), apiKey, client}
}

// Visitor is the person at the keyboard.
type Visitor struct {
	IP        string            `json:"ip,omitempty"`
	Device    string            `json:"device,omitempty"`
	UserAgent string            `json:"user_agent,omitempty"`
	Geo       schemas.Geo       `json:"geo,omitzero"`
	Links     map[string]string `json:"links,omitempty"`
}

// Proof is the caller's word that it has verified a CAPTCHA or a factor.
type Proof struct {
	Type    string    `json:"type"`
	ID      string    `json:"id"`
	Subject string    `json:"subject"`
	Time    time.Time `json:"time"`
}

// Holdings is what the caller knows of the account.
type Holdings struct {
	Factors     []string `json:"factors"`
	HighValue   bool     `json:"high_value,omitempty"`
	Fingerprint string   `json:"fingerprint,omitempty"`
}

// Request asks for a reset.
type Request struct {
	Visitor
	Account    string `json:"account,omitempty"`
	Identifier string `json:"identifier,omitempty"`
	Email      string `json:"email,omitempty"`
	Holdings
	Proof     *Proof `json:"proof,omitempty"`
	Appeal    bool   `json:"appeal,omitempty"`
	Review    string `json:"review_reference,omitempty"`
	Continues string `json:"continues,omitempty"`
	Report    string `json:"report_reference,omitempty"`
}

// Answer is the gate's decision.
type Answer struct {
	Decision      schemas.Decision `json:"decision"`
	Tier          schemas.Tier     `json:"tier"`
	Reasons       []string         `json:"reasons"`
	RetryAfter    int              `json:"retry_after"`
	SourceLimited bool             `json:"source_limited"`
	Review        string           `json:"review_reference"`
	Token         string           `json:"token"`
	Reference     string           `json:"token_reference"`
	Code          string           `json:"code"`
	JTI           string           `json:"jti"`
	ExpiresAt     time.Time        `json:"expires_at"`
	Report        string           `json:"report_reference"`
}

// Request asks for a reset. Calls with the same idempotency key get one answer.
func (c *Client) Request(ctx context.Context, r Request, idempotencyKey string) (*Answer, error) {
	return call[Answer](ctx, c, "/v1/resets", r, idempotencyKey)
}

// Redemption spends a token.
type Redemption struct {
	Visitor
	Holdings
	Holder     string       `json:"holder,omitempty"`
	StepUpTier schemas.Tier `json:"step_up_tier,omitempty"`
	Token      string       `json:"token"`
	Code       string       `json:"code"`
	Proof      *Proof       `json:"proof,omitempty"`
}

// Redeemed names the account whose password may now be changed, or gives a holder the grant to do so.
type Redeemed struct {
	Account   string    `json:"account"`
	JTI       string    `json:"jti"`
	Verified  string    `json:"verified_by"`
	Recovery  bool      `json:"recovery"`
	Grant     string    `json:"grant"`
	ExpiresAt time.Time `json:"expires_at"`
}

// Complete spends a grant.
func (c *Client) Complete(ctx context.Context, grant, idempotencyKey string) (*Redeemed, error) {
	return call[Redeemed](ctx, c, "/v1/resets/complete", map[string]string{"grant": grant}, idempotencyKey)
}

// Redeem spends a token.
func (c *Client) Redeem(ctx context.Context, r Redemption, idempotencyKey string) (*Redeemed, error) {
	return call[Redeemed](ctx, c, "/v1/resets/redeem", r, idempotencyKey)
}

// Standing is how a reset stands.
type Standing struct {
	// State is live, used, expired or revoked.
	State          string      `json:"state"`
	JTI            string      `json:"jti"`
	Account        string      `json:"account"`
	ExpiresAt      time.Time   `json:"expires_at"`
	Stage          reset.Stage `json:"stage"`
	FailedIdentity bool        `json:"failed_identity"`
	Resent         bool        `json:"resent"`
	Grant          string      `json:"grant"`
}

// Question names a reset by one of its token, grant and review reference.
type Question struct {
	Token  string `json:"token,omitempty"`
	Grant  string `json:"grant,omitempty"`
	Review string `json:"review_reference,omitempty"`
	// Holder is told of its own grant.
	Holder string `json:"holder,omitempty"`
}

// Inspect looks at a reset, and changes nothing.
func (c *Client) Inspect(ctx context.Context, q Question) (*Standing, error) {
	return call[Standing](ctx, c, "/v1/resets/inspect", q, "")
}

// Report passes on an owner's "this wasn't me".
func (c *Client) Report(ctx context.Context, reference string) error {
	_, err := call[struct{}](ctx, c, "/v1/resets/report", map[string]string{"report_reference": reference}, "")
	return err
}

// Review is how a held reset stands.
type Review struct {
	// Status is pending, approved or denied.
	Status string `json:"status"`
}

// Review returns how a held reset stands.
func (c *Client) Review(ctx context.Context, reference string) (*Review, error) {
	return call[Review](ctx, c, "/v1/resets/reviews/"+url.PathEscape(reference), nil, "")
}

// Protection is what is in force for an account.
type Protection struct {
	Level    schemas.Level     `json:"level"`
	Measures []schemas.Measure `json:"measures"`
	Banner   string            `json:"banner"`
}

// Protection returns what is in force for an account.
func (c *Client) Protection(ctx context.Context, account string) (*Protection, error) {
	return call[Protection](ctx, c, "/v1/accounts/"+url.PathEscape(account)+"/protection", nil, "")
}

// SendEvents submits a list of canonical events.
func (c *Client) SendEvents(ctx context.Context, events any) error {
	_, err := call[struct{}](ctx, c, "/v1/events", events, "")
	return err
}

// Note is a value that the gate keeps for its caller. An empty one is erased.
type Note struct {
	Key   string `json:"key"`
	Value string `json:"value"`
	// Was, if set, is the value that the note must have now. Otherwise the call fails with the code conflict.
	Was       *string   `json:"was,omitempty"`
	ExpiresAt time.Time `json:"expires_at"`
	// Account is the one whose erasure takes the note with it.
	Account string `json:"account,omitempty"`
}

// Notes reads some notes, and then writes all of the others or none.
func (c *Client) Notes(ctx context.Context, get []string, put []Note, idempotencyKey string) (map[string]string, error) {
	answer, err := call[struct{ Notes map[string]string }](ctx, c, "/v1/notes", struct {
		Get []string `json:"get,omitempty"`
		Put []Note   `json:"put,omitempty"`
	}{get, put}, idempotencyKey)
	if err != nil {
		return nil, err
	}
	return answer.Notes, nil
}

// Next returns the ways on that the gate named in a refusal.
func Next(err error) []string {
	if problem, ok := errors.AsType[*httpserver.Problem](err); ok {
		return problem.Next
	}
	return nil
}

// Code returns the code of the problem that the gate answered with, or "".
func Code(err error) string {
	if problem, ok := errors.AsType[*httpserver.Problem](err); ok {
		return problem.Code
	}
	return ""
}

// call posts body, or without one gets the path.
func call[T any](ctx context.Context, c *Client, path string, body any, idempotencyKey string) (*T, error) {
	method, data := http.MethodGet, []byte(nil)
	if body != nil {
		var err error
		if data, err = json.Marshal(body); err != nil {
			return nil, err
		}
		method = http.MethodPost
	}
	request, err := http.NewRequestWithContext(ctx, method, c.base+path, bytes.NewReader(data))
	if err != nil {
		return nil, err
	}
	request.Header.Set("Authorization", "Bearer "+c.key)
	request.Header.Set("Content-Type", "application/json")
	if idempotencyKey != "" {
		request.Header.Set("Idempotency-Key", idempotencyKey)
	}
	response, err := c.http.Do(request)
	if err != nil {
		return nil, fmt.Errorf("call the gate: %w", err)
	}
	defer response.Body.Close()
	if data, err = io.ReadAll(io.LimitReader(response.Body, maxAnswerBytes)); err != nil {
		return nil, fmt.Errorf("read the gate's answer: %w", err)
	}
	if response.StatusCode/100 != 2 {
		problem := &httpserver.Problem{Status: response.StatusCode, Detail: response.Status}
		_ = json.Unmarshal(data, problem) // a proxy's error page leaves just the status
		return nil, problem
	}
	answer := new(T)
	if len(data) > 0 {
		err = json.Unmarshal(data, answer)
	}
	return answer, err
}
