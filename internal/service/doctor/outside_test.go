package doctor_test

import (
	"crypto/tls"
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"testing"

	"github.com/emersion/go-sasl"
	"github.com/emersion/go-smtp"

	"github.com/resetguard/resetguard/internal/role/responder"
	"github.com/resetguard/resetguard/internal/testkit"
	"github.com/resetguard/resetguard/internal/testkit/testpeer"
	"github.com/resetguard/resetguard/schemas"
)

func TestConnectorsAreTriedWithoutEnforcing(t *testing.T) {
	s := newSite(t)
	s.answer(0)
	var mu sync.Mutex
	calls := map[string]bool{}
	platform := httptest.NewUnstartedServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		mu.Lock()
		defer mu.Unlock()
		calls[r.Method+" "+r.RequestURI] = true
		switch {
		case r.Method == http.MethodPost && r.FormValue("client_secret") == password:
			fmt.Fprint(w, `{"access_token":"granted","expires_in":60}`)
		case !slices.Contains([]string{"Bearer granted", "SSWS " + password}, r.Header.Get("Authorization")):
			w.WriteHeader(http.StatusUnauthorized)
		case strings.HasSuffix(r.URL.Path, "/gone"):
			w.WriteHeader(http.StatusNotFound)
		default:
			fmt.Fprint(w, "7")
		}
	}))
	platform.Config.DisableGeneralOptionsHandler = true
	platform.Start()
	defer platform.Close()
	secret := filepath.Join(t.TempDir(), "secret")
	testkit.Succeed(t, os.WriteFile(secret, []byte(password), 0o600))
	target := func(kind, path string) responder.Target {
		return responder.Target{Type: kind, URL: platform.URL + path, SecretFile: secret}
	}
	groups := map[schemas.Measure]string{schemas.MeasureRequireMFA: "g1"}
	s.settings.Responder.Connectors = []responder.Connector{
		{Target: target("keycloak", ""), Realm: "r", ClientID: "c", Measures: groups, Live: true},
		{Target: target("okta", ""), Measures: groups, Live: true},
		{Target: target("auth0", ""), ClientID: "c"},
		{Target: target("webhook", "/hook"), Live: true},
	}
	if r := s.expect().String(); !strings.Contains(r, "auth0 enforces nothing") {
		t.Error(r)
	}
	groups[schemas.MeasureRequireMFA] = "gone"
	s.expect(`connectors: keycloak: look up the group "gone": HTTP 404`, `connectors: okta: look up the group "gone": HTTP 404`)
	testkit.Succeed(t, os.WriteFile(secret, []byte(strings.Repeat("wrong", 6)), 0o600))
	s.expect("connectors: keycloak: .*HTTP 401", "connectors: okta: HTTP 401", "connectors: auth0: HTTP 401")

	mu.Lock()
	defer mu.Unlock()
	for call := range calls {
		if !strings.HasPrefix(call, "GET ") && !strings.HasSuffix(call, "/token") && call != "OPTIONS *" {
			t.Errorf("it called %s", call)
		}
	}
	testkit.Equal(t, calls["OPTIONS *"], true)
}

func (s *site) withPortal(mailServer string) {
	p := &s.settings.Portal
	p.URL, p.ReturnURL, p.AccountsURL, p.Secret = "http://127.0.0.1", "http://127.0.0.1/new", "http://127.0.0.1/accounts", password
	p.Mail.Address, p.Mail.From, p.Mail.User, p.Mail.Password = mailServer, "no-reply@example.com", "portal", password
}

// mailbox takes one login, and fails the test on any mail.
type mailbox struct{ *testing.T }

func (mailbox) AuthMechanisms() []string { return []string{sasl.Plain} }
func (mailbox) Auth(string) (sasl.Server, error) {
	return sasl.NewPlainServer(func(_, _, given string) error {
		if given != password {
			return smtp.ErrAuthFailed
		}
		return nil
	}), nil
}

func (m mailbox) Mail(string, *smtp.MailOptions) error {
	m.Error("a message was begun")
	return errors.ErrUnsupported
}
func (mailbox) Rcpt(string, *smtp.RcptOptions) error { return errors.ErrUnsupported }
func (mailbox) Data(io.Reader) error                 { return errors.ErrUnsupported }
func (mailbox) Reset()                               {}
func (mailbox) Logout() error                        { return nil }

func TestMailIsTriedUpToTheLogin(t *testing.T) {
	for _, security := range []string{"starttls", "tls"} {
		t.Run(security, func(t *testing.T) {
			s := newSite(t)
			s.answer(0)
			cert, key := filepath.Join(t.TempDir(), "cert.pem"), filepath.Join(t.TempDir(), "key.pem")
			testkit.Succeed(t, testpeer.WriteCertificate(cert, key, "mail"))
			server := smtp.NewServer(smtp.BackendFunc(func(*smtp.Conn) (smtp.Session, error) { return mailbox{t}, nil }))
			server.TLSConfig = &tls.Config{Certificates: []tls.Certificate{testkit.Must(tls.LoadX509KeyPair(cert, key))}}
			listener := testkit.Must(net.Listen("tcp", "127.0.0.1:0"))
			if security == "tls" {
				listener = tls.NewListener(listener, server.TLSConfig)
			}
			go func() { _ = server.Serve(listener) }()
			defer server.Close()

			s.withPortal(listener.Addr().String())
			s.settings.Portal.Mail.Security = security
			s.expect("mail: .*certificate")
			s.settings.Portal.Mail.CA = cert
			if r := s.expect().String(); !strings.Contains(r, "accepts the login") {
				t.Error(r)
			}
			s.settings.Portal.Mail.Password = "wrong"
			s.expect("mail: .*535.* => .*smtp-password")
		})
	}
}
