package console

import (
	"testing"

	"github.com/tidwall/gjson"

	"github.com/resetguard/resetguard/internal/testkit"
)

func TestAClaimsNameMayHaveDots(t *testing.T) {
	claims := gjson.Parse(`{"https://example.com/roles":["url"],"realm_access":{"roles":["path"]},
		"resource_access":{"console.example.com":{"roles":["both"]}},"urn:zitadel:iam:org:project:roles":{"key":{}}}`)
	for name, want := range map[string]string{
		"https://example.com/roles": "[url]", `https://example\.com/roles`: "[url]", "realm_access.roles": "[path]",
		"resource_access.console.example.com.roles": "[both]", "urn:zitadel:iam:org:project:roles": "[key]", "realm_access.groups": "[]",
	} {
		testkit.Equal(t, groupsIn(claimIn(claims, name)), want)
	}
}
