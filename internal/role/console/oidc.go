package console

import (
	"cmp"
	"context"
	"crypto/rand"
	"encoding/json"
	"errors"
	"fmt"
	"net/http"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/coreos/go-oidc/v3/oidc"
	"github.com/tidwall/gjson"
	"golang.org/x/oauth2"

	"github.com/resetguard/resetguard/internal/infra/auth"
	"github.com/resetguard/resetguard/internal/infra/config"
)

const attemptCookie = "resetguard_oidc"

// OIDC configures single sign-on.
type OIDC struct {
	Issuer   string   `setting:"oidc-issuer" help:"OpenID Connect issuer for the console; its redirect URI is PUBLIC-URL/console/oidc/callback"`
	ClientID string   `setting:"oidc-client-id" help:"The console's client id"`
	Secret   string   `setting:"oidc-client-secret" secret:"true" help:"The console's client secret"`
	Scopes   []string `setting:"oidc-scopes" help:"Scopes to ask for, besides openid"`
	Claim    string   `setting:"oidc-groups-claim" help:"Name or path of the claim that has the groups or roles, in the ID token or else at the userinfo endpoint, such as realm_access.roles or https://example.com/roles"`
	Viewers  []string `setting:"oidc-viewers" help:"Groups whose members may look"`
	Analysts []string `setting:"oidc-analysts" help:"Groups whose members may also review, lift and run most playbooks"`
	Admins   []string `setting:"oidc-admins" help:"Groups whose members may run every playbook"`
}

// Roles lists the groups that hold each role.
func (o OIDC) Roles() map[auth.Scope][]string {
	return map[auth.Scope][]string{auth.Viewer: o.Viewers, auth.Analyst: o.Analysts, auth.Admin: o.Admins}
}

func (o OIDC) check(publicURL string) error {
	switch {
	case o.Issuer == "":
		return nil
	case o.ClientID == "" || publicURL == "":
		return config.Invalidf("oidc-issuer", "it needs oidc-client-id and public-url")
	case len(o.Viewers)+len(o.Analysts)+len(o.Admins) == 0:
		return config.Invalidf("oidc-issuer", "nobody could sign on; set oidc-viewers, oidc-analysts or oidc-admins")
	}
	return nil
}

// provider is discovered at the first sign-on, so that the console starts while it is down.
type provider struct {
	sync.Mutex
	*oidc.Provider
}

var oidcClient = &http.Client{Timeout: 10 * time.Second}

func (c *Console) oauth(ctx context.Context) (*oauth2.Config, *oidc.IDTokenVerifier, error) {
	o := c.settings.OIDC
	if o.Issuer == "" {
		return nil, nil, errors.New("oidc-issuer is not set")
	}
	c.provider.Lock()
	defer c.provider.Unlock()
	if c.provider.Provider == nil {
		var err error
		if c.provider.Provider, err = oidc.NewProvider(oidc.ClientContext(ctx, oidcClient), o.Issuer); err != nil {
			return nil, nil, err
		}
	}
	return &oauth2.Config{
		ClientID: o.ClientID, ClientSecret: o.Secret, Endpoint: c.provider.Endpoint(), Scopes: append([]string{oidc.ScopeOpenID}, o.Scopes...),
		RedirectURL: strings.TrimSuffix(c.settings.PublicURL, "/") + "/console/oidc/callback",
	}, c.provider.Verifier(&oidc.Config{ClientID: o.ClientID}), nil
}

// attempt ties the provider's answer to the browser that asked.
type attempt struct{ State, Nonce, Verifier, Next string }

func (c *Console) startOIDC(w http.ResponseWriter, r *http.Request) {
	flow, _, err := c.oauth(r.Context())
	if err != nil {
		c.Log.Error("cannot reach the OIDC provider", "error", err)
		c.showSignIn(w, r, http.StatusBadGateway, "Single sign-on is not available. A local key still works.")
		return
	}
	a := attempt{rand.Text(), rand.Text(), oauth2.GenerateVerifier(), within(r.FormValue("next"))}
	setCookie(c, w, r, attemptCookie, a, 10*time.Minute)
	http.Redirect(w, r, flow.AuthCodeURL(a.State, oidc.Nonce(a.Nonce), oauth2.S256ChallengeOption(a.Verifier)), http.StatusFound)
}

func (c *Console) finishOIDC(w http.ResponseWriter, r *http.Request) {
	a, ok := readCookie[attempt](c, r, attemptCookie)
	setCookie(c, w, r, attemptCookie, attempt{}, -time.Hour)
	if !ok || !equal(a.State, r.FormValue("state")) {
		c.showSignIn(w, r, http.StatusBadRequest, "That sign-on was not started from this browser, or took too long. Try again.")
		return
	}
	s, refusal, err := c.identify(oidc.ClientContext(r.Context(), oidcClient), r.FormValue("code"), a)
	switch {
	case err != nil:
		c.Log.Warn("a sign-on failed", "error", err)
		c.showSignIn(w, r, http.StatusUnauthorized, "Your identity provider did not confirm the sign-on.")
	case s.Role == "":
		c.Log.Warn("a sign-on was refused", "why", refusal)
		c.showSignIn(w, r, http.StatusForbidden, s.Name+" is in none of the groups that may use the console. "+refusal)
	default:
		c.admit(w, r, s, a.Next)
	}
}

// identify also says where it looked for groups, for someone who gets no role.
func (c *Console) identify(ctx context.Context, code string, a attempt) (s session, looked string, err error) {
	flow, verifier, err := c.oauth(ctx)
	if err != nil {
		return s, "", err
	}
	granted, err := flow.Exchange(ctx, code, oauth2.VerifierOption(a.Verifier))
	if err != nil {
		return s, "", err
	}
	raw, _ := granted.Extra("id_token").(string)
	token, err := verifier.Verify(ctx, raw)
	if err != nil {
		return s, "", err
	} else if !equal(token.Nonce, a.Nonce) {
		return s, "", errors.New("the ID token has another nonce")
	}
	var text json.RawMessage
	if err := token.Claims(&text); err != nil {
		return s, "", err
	}
	claims := gjson.ParseBytes(text)
	// People can often edit their own names, so the subject is always shown too.
	s.Name = fmt.Sprintf("%.100s (%.100s)", cmp.Or(claims.Get("email").Str, claims.Get("preferred_username").Str, "oidc"), token.Subject)

	name, where := c.settings.OIDC.Claim, "the ID token"
	claim := claimIn(claims, name)
	if !claim.Exists() {
		if claims, err = c.userInfo(ctx, granted, token.Subject); err != nil {
			c.Log.Warn("cannot read the OIDC provider's userinfo", "error", err)
			return s, fmt.Sprintf("The claim %q (oidc-groups-claim) is not in the ID token, and the userinfo endpoint could not be read.", name), nil
		} else if claim, where = claimIn(claims, name), "the userinfo"; !claim.Exists() {
			return s, fmt.Sprintf("The claim %q (oidc-groups-claim) is in neither the ID token nor the userinfo.", name), nil
		}
	}
	groups := groupsIn(claim)
	s.Role = roleOf(func(role auth.Scope) bool {
		return slices.ContainsFunc(groups, func(group string) bool { return slices.Contains(c.settings.OIDC.Roles()[role], group) })
	})
	return s, fmt.Sprintf("The claim %q of %s has %.100q.", name, where, groups[:min(len(groups), 20)]), nil
}

func (c *Console) userInfo(ctx context.Context, granted *oauth2.Token, subject string) (gjson.Result, error) {
	info, err := c.provider.UserInfo(ctx, oauth2.StaticTokenSource(granted))
	if err != nil {
		return gjson.Result{}, err
	} else if info.Subject != subject {
		return gjson.Result{}, errors.New("it is about another subject than the ID token")
	}
	var text json.RawMessage
	err = info.Claims(&text)
	return gjson.ParseBytes(text), err
}

// claimIn finds a claim by a path in which any dot may be part of a name, as in a URL.
func claimIn(claims gjson.Result, path string) gjson.Result {
	if whole := claims.Get(gjson.Escape(path)); whole.Exists() {
		return whole
	}
	for at, letter := range path {
		if letter != '.' {
			continue
		} else if outer := claims.Get(gjson.Escape(path[:at])); outer.IsObject() {
			if inner := claimIn(outer, path[at+1:]); inner.Exists() {
				return inner
			}
		}
	}
	return claims.Get(path) // one with escapes or indexes
}

// groupsIn reads a list, an object's keys or one name. That is never split, since "soc trainees" is not "soc".
func groupsIn(claim gjson.Result) (groups []string) {
	claim.ForEach(func(key, value gjson.Result) bool {
		if claim.IsObject() && value.Type != gjson.False && value.Type != gjson.Null {
			groups = append(groups, key.Str)
		} else if value.Type == gjson.String {
			groups = append(groups, value.Str)
		}
		return true
	})
	return groups
}
