package console

import (
	"crypto/sha256"
	"net/http"
	"net/http/httptest"
	"testing"

	"github.com/resetguard/resetguard/internal/infra/auth"
	"github.com/resetguard/resetguard/internal/requester/pseudonym"
	"github.com/resetguard/resetguard/internal/testkit"
)

func TestASessionEndsWithTheKeyThatBeganIt(t *testing.T) {
	c := &Console{sessions: &sessions{hasher: pseudonym.New([]byte("pepper"))}}
	answer, request := httptest.NewRecorder(), httptest.NewRequestWithContext(t.Context(), http.MethodGet, "/console", nil)
	setCookie(c, answer, request, sessionCookie, session{Name: "ada", Role: auth.Admin, ByKey: true, Key: c.markOf(sha256.Sum256([]byte("first")))}, sessionLife)
	request.AddCookie(testkit.Must(http.ParseSetCookie(answer.Header().Get("Set-Cookie"))))
	key := func(key string, scope auth.Scope) auth.Client {
		return auth.Client{Name: "ada", Key: key, Scopes: []auth.Scope{scope}}
	}
	for name, after := range map[string][]auth.Client{
		"kept":                      {key("second", auth.Viewer), key("first", auth.Admin)},
		"removed":                   {},
		"replaced":                  {key("second", auth.Admin)},
		"narrowed":                  {key("first", auth.Analyst)},
		"narrowed, beside a second": {key("first", auth.Viewer), key("second", auth.Admin)},
	} {
		c.Auth = testkit.Must(auth.Open(auth.Settings{APIKey: "api", AdminKey: "admin", Clients: after}, "", testkit.Quiet))
		if stands := c.sessionOf(request) != nil; stands != (name == "kept") {
			t.Errorf("with the key %s, the session stands: %t", name, stands)
		}
	}
}
