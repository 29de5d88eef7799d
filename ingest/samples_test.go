//go:build samples

package ingest

import (
	"os"
	"path/filepath"
	"strings"
	"testing"
)

// sample reads a file of the public samples, whose folder RESETGUARD_SAMPLES names.
func sample(t *testing.T, path string) string {
	t.Helper()
	data, err := os.ReadFile(filepath.Join(os.Getenv("RESETGUARD_SAMPLES"), "data", "platforms", path))
	if err != nil {
		t.Fatal(err)
	}
	return string(data)
}

func TestOktaSamples(t *testing.T) {
	const alice = " 00ua1aaaa1abc0A0B123 example.com 198.51.100.1 US"
	for file, want := range map[string]string{
		"authentication_account_login_authentication_failure.json": "login.failed" + alice,
		"authentication_account_login_authentication_success.json": "login.succeeded" + alice,
		"authentication_account_login_session_failure.json":        "login.failed" + alice,
		"authentication_account_login_session_success.json":        "login.succeeded" + alice,
		"authentication_account_logout.json":                       "skipped:",
		"authentication_mfa_verification.json":                     "skipped:",
		"authentication_mfa_verification_flagged.json":             "reset.reported" + alice,
		"authorization_add_enrollment.json":                        "account.mfa_changed" + alice,
		"authorization_add_permission.json":                        "account.privilege_changed 00ua1aaaa1abc0A0B987 example.com",
		"authorization_create_user.json":                           "account.created 00ua1aaaa1abc0A0B111 example.com",
		"authorization_remove_enrollment.json":                     "account.mfa_changed 00ua1aaaa1abc0A0B987 example.com",
		"authorization_remove_permission.json":                     "account.privilege_changed 00ua1aaaa1abc0A0B987 example.com",
		"authorization_update_user.json":                           "account.email_changed 00ua1aaaa1abc0A0B456 example.com",
		"authorization_update_user_password.json":                  "account.password_changed 00ua1aaaa1abc0A0B567 example.com",
		"docs-event-hook-delivery.json":                            "login.succeeded 00uz9fj5aT69fHVro1d6 okta.com 142.126.158.61 CA",
		"panther-reset_password.ndjson":                            `skipped: okta: "user.account.reset_password" by an administrator`,
	} {
		if got := brief(t, sample(t, "okta/"+file)); got != want && !(strings.HasPrefix(want, "skipped") && strings.HasPrefix(got, want)) {
			t.Errorf("%s: got %s, want %s", file, got, want)
		}
	}
}
