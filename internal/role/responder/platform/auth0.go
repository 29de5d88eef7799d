package platform

import (
	"context"
	"encoding/json"
	"net/http"

	"github.com/resetguard/resetguard/internal/role/responder/remote"
)

type auth0 struct{ session }

// Auth0 returns a tenant. A mark is a key of app_metadata, which is set to true.
func Auth0(service *remote.Service, client Client) Platform {
	const endpoint = "/oauth/token"
	return &auth0{session{Client: client, service: service, tokenPath: endpoint, audience: service.URL("/api/v2/")}}
}

func (a *auth0) RevokeSessions(ctx context.Context, account string) error {
	return a.do(ctx, remote.Request{Method: http.MethodPost, Path: "/api/v2/users/%s/revoke-access", Body: []byte("{}")}, account)
}

func (a *auth0) Mark(ctx context.Context, account, key string) error {
	return a.set(ctx, account, key, true)
}

func (a *auth0) Unmark(ctx context.Context, account, key string) error {
	return a.set(ctx, account, key, nil)
}

// Probe only signs on, since the client has no scope to read with.
func (a *auth0) Probe(ctx context.Context, _ []string) error { return a.signOn(ctx) }

// set changes one key: Auth0 merges the top level of app_metadata, and null deletes.
func (a *auth0) set(ctx context.Context, account, key string, value any) error {
	body, err := json.Marshal(map[string]any{"app_metadata": map[string]any{key: value}})
	if err != nil {
		return err
	}
	return a.do(ctx, remote.Request{Method: http.MethodPatch, Path: "/api/v2/users/%s", Body: body}, account)
}
