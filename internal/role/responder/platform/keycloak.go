package platform

import (
	"context"
	"net/http"
	"net/url"

	"github.com/resetguard/resetguard/internal/role/responder/remote"
)

// keycloak never writes a user's representation, which would replace the
// profile and race with its owner's edits.
type keycloak struct {
	session
	realm string
}

// Keycloak returns a realm whose client has the role manage-users. A mark is a group's id.
func Keycloak(service *remote.Service, realm string, client Client) Platform {
	tokenPath := "/realms/" + url.PathEscape(realm) + "/protocol/openid-connect/token"
	return &keycloak{session{Client: client, service: service, tokenPath: tokenPath}, realm}
}

func (k *keycloak) call(ctx context.Context, method string, answer any, pattern string, values ...string) error {
	r := remote.Request{Method: method, Path: "/admin/realms/%s" + pattern, Answer: answer}
	return k.do(ctx, r, append([]string{k.realm}, values...)...)
}

// RevokeSessions also deletes offline sessions, which a logout leaves. Keycloak
// lists those by client, and names the clients among the user's consents.
func (k *keycloak) RevokeSessions(ctx context.Context, account string) error {
	if err := k.call(ctx, http.MethodPost, nil, "/users/%s/logout", account); err != nil {
		return err
	}
	var consents []struct {
		AdditionalGrants []struct{ Client string }
	}
	if err := k.call(ctx, http.MethodGet, &consents, "/users/%s/consents", account); err != nil {
		return err
	}
	for _, consent := range consents {
		for _, grant := range consent.AdditionalGrants {
			if err := k.endOfflineSessions(ctx, account, grant.Client); err != nil {
				return err
			}
		}
	}
	return nil
}

func (k *keycloak) endOfflineSessions(ctx context.Context, account, client string) error {
	var sessions []struct{ ID string }
	if err := k.call(ctx, http.MethodGet, &sessions, "/users/%s/offline-sessions/%s", account, client); err != nil {
		return err
	}
	for _, s := range sessions {
		err := k.call(ctx, http.MethodDelete, nil, "/sessions/%s?isOffline=true", s.ID)
		if err != nil && !remote.Refused(err, http.StatusNotFound) {
			return err
		}
	}
	return nil
}

func (k *keycloak) Mark(ctx context.Context, account, group string) error {
	return k.call(ctx, http.MethodPut, nil, "/users/%s/groups/%s", account, group)
}

func (k *keycloak) Unmark(ctx context.Context, account, group string) error {
	return k.call(ctx, http.MethodDelete, nil, "/users/%s/groups/%s", account, group)
}

func (k *keycloak) Probe(ctx context.Context, groups []string) error {
	// Counting users needs a right that manage-users includes, and reveals nobody.
	if err := k.call(ctx, http.MethodGet, new(int), "/users/count"); err != nil {
		return err
	}
	return findGroups(groups, func(group string) error { return k.call(ctx, http.MethodGet, nil, "/groups/%s", group) })
}
