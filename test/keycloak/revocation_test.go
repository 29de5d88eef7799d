//go:build integration

package keycloak_test

import (
	"net/http"
	"net/url"
	"testing"

	"github.com/resetguard/resetguard/schemas"
)

// askAndOpen asks for a reset and opens its link in the same browser.
func (s *site) askAndOpen(t *testing.T, user, ip string) page {
	b := s.browser(t, ip)
	b.askForReset(user)
	return b.open(s.mail.link(t, user))
}

// survives revokes a user's token, submits a form that was open by then, and checks that the account is as it was.
func (s *site) survives(t *testing.T, user string, submit func() page) {
	account := func() string {
		path := "/shop/users/" + id(user)
		return s.admin(t, http.MethodGet, path, nil).Get("email").Str + s.admin(t, http.MethodGet, path+"/credentials", nil).Raw
	}
	before := account()
	jti := s.awaitEvents(t, user, "reset.requested", "token.issued")[1].Get("jti").Str
	s.order(t, schemas.RevokeTokens, func(c *schemas.Command) { c.JTIs = []string{jti} })
	s.awaitEvents(t, user, "reset.requested", "token.issued", "token.revoked")
	p := submit()
	if after := account(); after != before {
		t.Fatalf("the account went from %s to %s", before, after)
	}
	p.shows(linkExpired)
}

func (s *site) revocationStopsPassword(t *testing.T) {
	form := s.askAndOpen(t, "revoked", "198.18.10.1").shows(passwordForm)
	s.survives(t, "revoked", func() page { return form.setPassword(newPassword) })
	s.browser(t, form.ip).open(s.mail.link(t, "revoked")).shows(linkExpired)
	if !s.browser(t, form.ip).logsIn("revoked", oldPassword) {
		t.Error("the old password no longer works")
	}
}

func (s *site) revocationStopsEnrolment(t *testing.T) {
	form := s.askAndOpen(t, "enrolling", "198.18.21.1").shows(enrolForm)
	s.survives(t, "enrolling", form.enrol)
}

func (s *site) revocationStopsRemoval(t *testing.T) {
	step := s.step(t, "reset-otp")
	s.admin(t, http.MethodPost, "/shop/authentication/executions/"+step.Get("id").Str+"/config",
		object{"alias": "remove", "config": object{"action_on_otp_reset_flag": "Remove one"}})
	defer s.admin(t, http.MethodDelete, "/shop/authentication/config/"+s.step(t, "reset-otp").Get("authenticationConfig").Str, nil)
	form := s.askAndOpen(t, "removing", "198.18.22.1")
	chosen := url.Values{"selectedCredentialId": {form.find(`name="selectedCredentialId" value="([^"]+)"`)}}
	s.survives(t, "removing", func() page { return form.submit(chosen) })
}

func (s *site) revocationStopsNewAddress(t *testing.T) {
	form := s.askAndOpen(t, "moving", "198.18.23.1").shows(`name="email"`)
	s.survives(t, "moving", func() page {
		return form.submit(url.Values{"email": {"elsewhere@example.com"}, "firstName": {"Test"}, "lastName": {"Account"}})
	})
}
