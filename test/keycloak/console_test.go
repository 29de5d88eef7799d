//go:build integration

package keycloak_test

import (
	"net/http"
	"net/url"
	"path/filepath"
	"strings"
	"testing"

	"github.com/resetguard/resetguard/internal/testkit"
	"github.com/resetguard/resetguard/internal/testkit/testpeer"
)

// signOn runs a console for each way in which Keycloak can give groups. Its realm
// has no listener, so the shop's events stay as they are.
func (s *site) signOn(t *testing.T) {
	const secret = "the-secret-of-the-console"
	mapper := func(claim, inToken string) object {
		return object{"name": claim, "protocol": "openid-connect", "protocolMapper": "oidc-group-membership-mapper",
			"config": object{"claim.name": claim, "full.path": "false", "id.token.claim": inToken, "userinfo.token.claim": "true"}}
	}
	password := object{"type": "password", "value": oldPassword}
	analyst, clerk := user("analyst", password), user("clerk", password)
	analyst["groups"], clerk["groups"] = []string{"soc"}, []string{"sales"}
	s.admin(t, http.MethodPost, "", object{
		"realm": "staff", "enabled": true, "sslRequired": "none", "users": []object{analyst, clerk}, "groups": []object{{"name": "soc"}, {"name": "sales"}},
		"clients": []object{{"clientId": "console", "secret": secret, "redirectUris": []string{"*"},
			"protocolMappers": []object{mapper(`https://example\.com/groups`, "true"), mapper("groups", "false")}}},
	})
	t.Setenv("RESETGUARD_OIDC_CLIENT_SECRET", secret)
	for claim, where := range map[string]string{"https://example.com/groups": "the ID token", "groups": "the userinfo"} {
		address := testpeer.FreeAddr()
		console := testpeer.NewServer(s.binary, filepath.Join(t.TempDir(), "data"), "--roles", "console", "--embedded-listen", testpeer.FreeAddr(),
			"--public-url", "http://"+address, "--oidc-issuer", s.url+"/realms/staff", "--oidc-client-id", "console", "--oidc-groups-claim", claim, "--oidc-analysts", "soc")
		testkit.Check(console.Start())
		t.Cleanup(func() { console.Kill() })
		testkit.Check(console.AwaitReady())
		signOn := func(name string) page {
			b := s.browser(t, "198.18.40.1")
			back := b.open(console.URL + "/console/oidc").submit(url.Values{"username": {name}, "password": {oldPassword}})
			return b.open(strings.Replace(back.location, "http://"+address, console.URL, 1)) // as a proxy at the public address would
		}
		admitted := signOn("analyst")
		admitted.open(console.URL + admitted.location).shows("analyst@example.com (" + id("analyst") + ") · analyst")
		signOn("clerk").shows("The claim &#34;" + claim + "&#34; of " + where + " has [&#34;sales&#34;]")
		if !strings.Contains(console.Log(), "http://"+address+"/console") {
			t.Error("the console's address was not printed:", console.Log())
		}
	}
}
