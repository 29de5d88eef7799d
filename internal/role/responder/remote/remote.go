// Package remote calls other people's HTTP services. It tells passing faults
// from lasting ones, keeps to rate limits, and keeps secrets out of its errors.
package remote

import (
	"bytes"
	"context"
	"crypto/tls"
	"crypto/x509"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"maps"
	"net/http"
	"net/url"
	"strings"
	"time"

	"github.com/resetguard/resetguard/internal/infra/config"
)

const (
	callTimeout    = 15 * time.Second
	maxAnswerBytes = 1 << 20
)

// Address says where a service is.
type Address struct {
	URL string
	// CA is a PEM file of authorities to trust in place of the system's.
	CA string
	// AllowHTTP permits plain HTTP beyond loopback.
	AllowHTTP bool
}

// Service is one remote service. It is not safe for concurrent use.
type Service struct {
	url       string
	client    *http.Client
	now       func() time.Time
	notBefore time.Time
}

// New checks the address. It does not connect.
func New(a Address, now func() time.Time) (*Service, error) {
	if err := config.CheckURL(a.URL, a.AllowHTTP); errors.Is(err, config.ErrPlainHTTP) {
		return nil, errors.New("url is plain HTTP, which exposes the secret; use https, or set allow-http")
	} else if err != nil {
		return nil, fmt.Errorf("url %w", err)
	}
	transport := &http.Transport{Proxy: http.ProxyFromEnvironment, IdleConnTimeout: time.Minute}
	if a.CA != "" {
		transport.TLSClientConfig = &tls.Config{RootCAs: x509.NewCertPool(), MinVersion: tls.VersionTLS12}
		if err := config.AddAuthorities(transport.TLSClientConfig.RootCAs, a.CA); err != nil {
			return nil, fmt.Errorf("ca: %w", err)
		}
	}
	// A redirect would carry the secret elsewhere, or turn a POST into a GET that succeeds.
	stay := func(*http.Request, []*http.Request) error { return http.ErrUseLastResponse }
	return &Service{url: a.URL, now: now, client: &http.Client{Transport: transport, Timeout: callTimeout, CheckRedirect: stay}}, nil
}

// URL is the service's address with path appended.
func (s *Service) URL(path string) string {
	if path == "" {
		return s.url
	}
	return strings.TrimRight(s.url, "/") + path
}

// NotBefore is when the service's rate limit allows the next call.
func (s *Service) NotBefore() time.Time { return s.notBefore }

// Close drops idle connections.
func (s *Service) Close() { s.client.CloseIdleConnections() }

// Request is one call.
type Request struct {
	// Path is already escaped, and follows the service's URL.
	Method, Path string
	// Header overrides the defaults, which are those of a JSON API.
	Header http.Header
	Body   []byte
	// Answer, unless nil, receives the JSON of a successful answer.
	Answer any
	// Judge, unless nil, reads every answer first, for a service whose status does not tell all.
	// If it returns nil, the status decides.
	Judge func(status int, body []byte) error
}

// Do makes a call. An answer other than 2xx is a [*Refusal].
func (s *Service) Do(ctx context.Context, r Request) error {
	if s.now().Before(s.notBefore) {
		return errors.New("the rate limit is used up")
	}
	request, err := http.NewRequestWithContext(ctx, r.Method, s.URL(r.Path), bytes.NewReader(r.Body))
	if err != nil {
		return withoutURL(err)
	}
	request.Header = http.Header{"Accept": {"application/json"}, "User-Agent": {"resetguard"}}
	if r.Body != nil {
		request.Header.Set("Content-Type", "application/json")
	}
	maps.Copy(request.Header, r.Header)
	response, err := s.client.Do(request)
	if err != nil {
		return withoutURL(err)
	}
	defer response.Body.Close()
	now := s.now()
	s.notBefore = now.Add(pause(response.StatusCode, response.Header, now))
	body, err := io.ReadAll(io.LimitReader(response.Body, maxAnswerBytes))
	if r.Judge != nil {
		if err := r.Judge(response.StatusCode, body); err != nil {
			return err
		}
	}
	if response.StatusCode/100 != 2 {
		return &Refusal{Status: response.StatusCode, Code: errorCode(body, request.Header)}
	}
	if r.Answer != nil && (err != nil || json.Unmarshal(body, r.Answer) != nil) {
		return errors.New("the answer is not the JSON expected; check the url")
	}
	return nil
}

// Reach succeeds if the server answers at all. It asks "OPTIONS *", which names
// no path and carries no secret, so no hook can take it for a delivery.
func (s *Service) Reach(ctx context.Context) error {
	request, err := http.NewRequestWithContext(ctx, http.MethodOptions, s.url, nil)
	if err != nil {
		return withoutURL(err)
	}
	request.URL = &url.URL{Scheme: request.URL.Scheme, Host: request.URL.Host, Opaque: "*"}
	response, err := s.client.Do(request)
	if err != nil {
		return withoutURL(err)
	}
	return response.Body.Close()
}

// withoutURL drops the URL from an error, since a chat webhook's is its secret.
func withoutURL(err error) error {
	if wrapped, ok := errors.AsType[*url.Error](err); ok {
		return wrapped.Err
	}
	return err
}
