// Package platform ends sessions and marks accounts through the admin APIs of
// Keycloak, Okta and Auth0.
package platform

import (
	"context"
	"errors"
	"fmt"
	"net/http"
	"net/url"
	"time"

	"github.com/resetguard/resetguard/internal/role/responder/remote"
)

// Platform is an identity platform. Every call can be repeated safely.
//
// None of the three has a call for a measure such as "require MFA now". A mark,
// which is a group or a flag, lets a policy on the platform enforce one.
type Platform interface {
	RevokeSessions(ctx context.Context, account string) error
	Mark(ctx context.Context, account, mark string) error
	Unmark(ctx context.Context, account, mark string) error
	// Probe signs on and looks up the marks, as far as that changes nothing.
	Probe(ctx context.Context, marks []string) error
}

// path fills a pattern with values, each of which stays one segment.
func path(pattern string, values ...string) (string, error) {
	segments := make([]any, len(values))
	for i, value := range values {
		if value == "" || value == "." || value == ".." {
			return "", fmt.Errorf("the id %q %w", value, remote.ErrInvalid)
		}
		segments[i] = url.PathEscape(value)
	}
	return fmt.Sprintf(pattern, segments...), nil
}

// findGroups looks up each group with find.
func findGroups(groups []string, find func(group string) error) error {
	for _, group := range groups {
		if err := find(group); err != nil {
			return fmt.Errorf("look up the group %q: %w", group, err)
		}
	}
	return nil
}

// Client is an OAuth client with the client-credentials grant.
type Client struct {
	ID     string
	Secret remote.Secret
	Now    func() time.Time
}

// session calls an API with a bearer token that it renews.
type session struct {
	Client
	service             *remote.Service
	tokenPath, audience string

	token   string
	renewAt time.Time
}

// do makes a call to the [path] of r.Path and the values.
func (s *session) do(ctx context.Context, r remote.Request, values ...string) (err error) {
	if r.Path, err = path(r.Path, values...); err != nil {
		return err
	}
	if s.token == "" || !s.Now().Before(s.renewAt) {
		if err := s.signOn(ctx); err != nil {
			// Not wrapped: whatever the status, the fault is the set-up's and not this call's.
			return errors.New("get an access token: " + err.Error())
		}
	}
	r.Header = http.Header{"Authorization": {"Bearer " + s.token}}
	err = s.service.Do(ctx, r)
	// A token does not gain the rights that an operator grants after a refusal.
	if remote.Refused(err, http.StatusUnauthorized) {
		s.token = ""
	} else if soon := s.Now().Add(time.Minute); remote.Refused(err, http.StatusForbidden) && soon.Before(s.renewAt) {
		s.renewAt = soon
	}
	return err
}

func (s *session) signOn(ctx context.Context) error {
	secret, err := s.Secret.Read()
	if err != nil {
		return err
	}
	form := url.Values{"grant_type": {"client_credentials"}, "client_id": {s.ID}, "client_secret": {secret}}
	if s.audience != "" {
		form.Set("audience", s.audience)
	}
	var answer struct {
		Token   string `json:"access_token"`
		Seconds int32  `json:"expires_in"`
	}
	err = s.service.Do(ctx, remote.Request{
		Method: http.MethodPost, Path: s.tokenPath, Body: []byte(form.Encode()), Answer: &answer,
		Header: http.Header{"Content-Type": {"application/x-www-form-urlencoded"}},
	})
	if err != nil {
		return err
	} else if answer.Token == "" {
		return errors.New("the answer holds none")
	}
	s.token, s.renewAt = answer.Token, s.Now().Add(time.Duration(answer.Seconds)*time.Second/10*9)
	return nil
}
