package console_test

import (
	"crypto/rand"
	"crypto/rsa"
	"encoding/base64"
	"encoding/json"
	"fmt"
	"net/http"
	"net/http/httptest"
	"net/url"
	"strings"
	"testing"
	"time"

	"github.com/coreos/go-oidc/v3/oidc"
	"github.com/coreos/go-oidc/v3/oidc/oidctest"
	"golang.org/x/oauth2"

	"github.com/resetguard/resetguard/internal/infra/auth"
	"github.com/resetguard/resetguard/internal/operations/auditlog"
	"github.com/resetguard/resetguard/internal/service"
	"github.com/resetguard/resetguard/internal/testkit"
	"github.com/resetguard/resetguard/internal/testkit/testpeer"
	"github.com/resetguard/resetguard/schemas"
)

func TestOnlyTheRightPersonCanAct(t *testing.T) {
	s := start(t, func(s *service.Settings) { s.Roles = []string{"gate", "console"} })
	analyst, viewer, other := s.signIn(auth.Analyst), s.signIn(auth.Viewer), s.signIn(auth.Analyst)
	for name, c := range map[string]struct {
		who             person
		playbook, token string
		want            int
	}{
		"a stranger":                  {s.stranger(), "throttle", analyst.token(), 401},
		"a viewer":                    {viewer, "throttle", viewer.token(), 403},
		"a form with no token":        {analyst, "throttle", "", 403},
		"another session's form":      {analyst, "throttle", other.token(), 403},
		"an analyst, for an admin's":  {analyst, "email-off", analyst.token(), 403},
		"a playbook that there isn't": {analyst, "panic", analyst.token(), 404},
	} {
		if status, _ := c.who.post("/console/playbooks/"+c.playbook, url.Values{"token": {c.token}}); status != c.want {
			t.Errorf("%s got %d, want %d", name, status, c.want)
		}
	}
	foreign := testkit.Must(http.NewRequestWithContext(t.Context(), http.MethodPost, s.url+"/console/playbooks/throttle", strings.NewReader("token="+analyst.token())))
	foreign.Header = http.Header{"Sec-Fetch-Site": {"cross-site"}, "Content-Type": {"application/x-www-form-urlencoded"}}
	if status, _ := read(analyst.client.Do(foreign)); status != 403 {
		t.Errorf("another site's form got %d", status)
	}
	if _, text := s.api(auth.Viewer, "/v1/situation", ""); !strings.Contains(text, `"in_force":[]`) {
		t.Fatal("a refused request took effect:", text)
	}
	if status, page := analyst.post("/console/playbooks/throttle", url.Values{"token": {analyst.token()}, "next": {"//example.com/"}}); status != 200 || !strings.Contains(page, "<h1>Overview") {
		t.Fatalf("the analyst got %d: %s", status, page)
	}
	s.awaitLevel(schemas.LevelElevated)

	home := testkit.Must(url.Parse(s.url + "/console"))
	forger, cookie := s.stranger(), viewer.client.Jar.Cookies(home)[0]
	body, signature, _ := strings.Cut(cookie.Value, ".")
	promoted := strings.ReplaceAll(string(testkit.Must(base64.RawURLEncoding.DecodeString(body))), "viewer", "admin")
	cookie.Value = base64.RawURLEncoding.EncodeToString([]byte(promoted)) + "." + signature
	if forger.client.Jar.SetCookies(home, []*http.Cookie{cookie}); forger.signedIn() {
		t.Error("an altered cookie signs in")
	}
	thief := s.stranger()
	thief.client.Jar.SetCookies(home, analyst.client.Jar.Cookies(home))
	before := thief.signedIn()
	if analyst.post("/console/sign-out", url.Values{"token": {analyst.token()}}); !before || thief.signedIn() {
		t.Error("a copy of the cookie must work until signing out, and not after")
	}
}

func TestSingleSignOn(t *testing.T) {
	key := testkit.Must(rsa.GenerateKey(rand.Reader, 2048))
	var asked url.Values
	var claims, info map[string]any
	mux := http.NewServeMux()
	provider := httptest.NewServer(mux)
	defer provider.Close()
	discovery := &oidctest.Server{PublicKeys: []oidctest.PublicKey{{PublicKey: key.Public(), KeyID: "k", Algorithm: oidc.RS256}}}
	discovery.SetIssuer(provider.URL)
	mux.Handle("/", discovery)
	mux.HandleFunc("/auth", func(w http.ResponseWriter, r *http.Request) {
		asked = r.URL.Query()
		http.Redirect(w, r, asked.Get("redirect_uri")+"?code=c&state="+asked.Get("state"), http.StatusFound)
	})
	mux.HandleFunc("/.well-known/openid-configuration", func(w http.ResponseWriter, _ *http.Request) {
		fmt.Fprintf(w, `{"issuer":"%s","authorization_endpoint":"%[1]s/auth","token_endpoint":"%[1]s/token","jwks_uri":"%[1]s/keys","userinfo_endpoint":"%[1]s/userinfo"}`, provider.URL)
	})
	mux.HandleFunc("/userinfo", func(w http.ResponseWriter, _ *http.Request) { _ = json.NewEncoder(w).Encode(info) })
	mux.HandleFunc("/token", func(w http.ResponseWriter, r *http.Request) {
		if oauth2.S256ChallengeFromVerifier(r.FormValue("code_verifier")) != asked.Get("code_challenge") {
			t.Error("PKCE does not match")
		}
		all := map[string]any{"iss": provider.URL, "aud": "console", "sub": "42", "email": "soc@example.com", "nonce": asked.Get("nonce"), "exp": time.Now().Unix() + 60}
		for name, value := range claims {
			all[name] = value
		}
		w.Header().Set("Content-Type", "application/json")
		fmt.Fprintf(w, `{"access_token":"a","token_type":"bearer","id_token":%q}`, oidctest.SignIDToken(key, "k", oidc.RS256, string(testkit.Must(json.Marshal(all)))))
	})
	s := start(t, func(s *service.Settings) {
		s.Roles, s.HTTP.Listen = []string{"audit", "console"}, testpeer.FreeAddr()
		s.Console.PublicURL = "http://" + s.HTTP.Listen
		o := &s.Console.OIDC
		o.Issuer, o.ClientID, o.Secret, o.Analysts = provider.URL, "console", "the-oidc-secret", []string{"soc"}
	})
	soc := []string{"staff", "soc"}
	for want, given := range map[int][]map[string]any{
		200: {{"groups": soc}, {"groups": "soc"}, {"groups": map[string]any{"soc": map[string]string{"1": "example.com"}}}},
		403: {{"groups": []string{"staff"}}, {}, {"groups": "soc trainees"}, {"groups": map[string]any{"soc": false, "staff": "soc"}}},
		401: {{"groups": soc, "aud": "another"}, {"groups": soc, "nonce": "another"}, {"groups": soc, "exp": 1}},
	} {
		for _, claims = range given {
			p := s.stranger()
			if status, page := p.get("/console/oidc"); status != want || p.signedIn() != (want == 200) || want == 200 && !strings.Contains(page, "soc@example.com (42) · analyst") {
				t.Errorf("with %v: got %d, want %d", claims, status, want)
			}
		}
	}
	claims = nil
	for want, given := range map[string]map[string]any{
		"· analyst":         {"sub": "42", "groups": soc},
		"could not be read": {"sub": "someone else", "groups": soc},
		"&#34;groups&#34; (oidc-groups-claim) is in neither": {"sub": "42"},
		"has [&#34;staff&#34;]":                              {"sub": "42", "groups": "staff"},
	} {
		info = given
		_, page := s.stranger().get("/console/oidc")
		if !strings.Contains(page, want) {
			t.Errorf("with the userinfo %v, no %q in %s", info, want, page)
		}
	}
	if status, _ := s.stranger().get("/console/oidc/callback?code=c&state=" + asked.Get("state")); status != 400 {
		t.Errorf("another browser's answer got %d", status)
	}
	s.awaitEntry("the sign-on", auditlog.Query{}, func(e *auditlog.Entry) bool { return e.Activity != nil && e.Activity.Actor == "soc@example.com (42)" })
	s.awaitEntry("the policy", auditlog.Query{}, func(e *auditlog.Entry) bool {
		line := string(testkit.Must(json.Marshal(e)))
		if strings.Contains(line, "the-oidc-secret") || strings.Contains(line, keyOf(auth.Admin)) {
			t.Error("a secret was logged:", line)
		}
		return strings.Contains(line, `"analyst":["soc"]`) && strings.Contains(line, `"the-viewer":["viewer"]`) && strings.Contains(line, `"token-lifetime":"10m0s"`)
	})
}
