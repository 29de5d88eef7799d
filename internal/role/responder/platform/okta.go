package platform

import (
	"context"
	"net/http"

	"github.com/resetguard/resetguard/internal/role/responder/remote"
)

type okta struct {
	service *remote.Service
	token   remote.Secret
}

// Okta returns an org that is reached with an API token. A mark is a group's id.
func Okta(service *remote.Service, token remote.Secret) Platform { return &okta{service, token} }

func (o *okta) call(ctx context.Context, method, pattern string, values ...string) error {
	path, err := path("/api/v1"+pattern, values...)
	if err != nil {
		return err
	}
	token, err := o.token.Read()
	if err != nil {
		return err
	}
	return o.service.Do(ctx, remote.Request{Method: method, Path: path, Header: http.Header{"Authorization": {"SSWS " + token}}})
}

func (o *okta) RevokeSessions(ctx context.Context, account string) error {
	return o.call(ctx, http.MethodDelete, "/users/%s/sessions?oauthTokens=true", account)
}

func (o *okta) Mark(ctx context.Context, account, group string) error {
	return o.call(ctx, http.MethodPut, "/groups/%s/users/%s", group, account)
}

func (o *okta) Unmark(ctx context.Context, account, group string) error {
	return o.call(ctx, http.MethodDelete, "/groups/%s/users/%s", group, account)
}

func (o *okta) Probe(ctx context.Context, groups []string) error {
	if err := o.call(ctx, http.MethodGet, "/users/me"); err != nil {
		return err
	}
	return findGroups(groups, func(group string) error { return o.call(ctx, http.MethodGet, "/groups/%s", group) })
}
