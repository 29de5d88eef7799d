package ingest

import (
	"cmp"
	"strings"

	"github.com/tidwall/gjson"

	"github.com/resetguard/resetguard/schemas"
)

// oktaTypes maps the System Log's event types to ours, for a successful outcome.
var oktaTypes = map[string]schemas.EventType{
	"system.email.password_reset.sent_message":           schemas.ResetRequested,
	"system.sms.send_password_reset_message":             schemas.ResetRequested,
	"system.voice.send_password_reset_call":              schemas.ResetRequested,
	"user.account.reset_password":                        schemas.ResetCompleted,
	"user.account.update_password":                       schemas.AccountPasswordChanged,
	"user.account.report_suspicious_activity_by_enduser": schemas.ResetReported,
	"user.session.start":                                 schemas.LoginSucceeded,
	"user.authentication.auth_via_AD_agent":              schemas.LoginSucceeded,
	"user.authentication.auth_via_LDAP_agent":            schemas.LoginSucceeded,
	"user.lifecycle.create":                              schemas.AccountCreated,
	"user.account.privilege.grant":                       schemas.AccountPrivilegeChanged,
	"user.account.privilege.revoke":                      schemas.AccountPrivilegeChanged,
	"user.account.update_primary_email":                  schemas.AccountEmailChanged,
	"user.account.update_secondary_email":                schemas.AccountEmailChanged,
	"user.mfa.factor.activate":                           schemas.AccountMFAChanged,
	"user.mfa.factor.deactivate":                         schemas.AccountMFAChanged,
	"user.mfa.factor.reset_all":                          schemas.AccountMFAChanged,
	"user.mfa.factor.update":                             schemas.AccountMFAChanged,
}

// oktaShape restores the admin console's CSV, and what Elastic and Log Analytics make of the System Log.
var oktaShape = shape{
	format: "okta", under: []string{"", "detail", "okta", "attributes", "json"}, needs: []string{"eventType", "uuid", "actor.id"},
	paths: strings.Fields(`uuid published eventType outcome.result actor.id actor.type actor.alternateId
		target.#.id target.#.type target.#.alternateId client.ipAddress client.userAgent.rawUserAgent
		client.geographicalContext.country client.geographicalContext.geolocation.lat client.geographicalContext.geolocation.lon
		debugContext.debugData.dtHash debugContext.debugData.deviceFingerprint debugContext.debugData.changedAttributes securityContext.asNumber`),
	aliases: map[string][]string{"client.ipAddress": {"clientip"}},
	mend: func(found map[string]string, from cells) {
		found["published"] = cmp.Or(found["published"], from.one("timestamp"), from.one("timegenerated"), from.one("time"), from.one("date"))
	},
}

func isOkta(r gjson.Result) bool {
	// An application may have these names too, but Okta's types are dotted.
	return strings.Contains(r.Get("eventType").Str, ".") && (r.Get("published").Exists() || r.Get("uuid").Exists() && r.Get("actor").Exists())
}

func readOkta(r gjson.Result, into *draft) (skip string) {
	name, actor := first(r, "eventType"), r.Get("actor")
	kind := oktaTypes[name]
	user := r.Get(`target.#(type=="User")`)
	if kind == schemas.LoginSucceeded || !user.Exists() {
		user = actor
	}
	// Okta's own system sends the mail of a self-service reset, on the user's request.
	bySystem := first(actor, "type") == "SystemPrincipal" || first(actor, "alternateId") == "system@okta.com"
	byOther := first(actor, "id") != first(user, "id") && (!bySystem || kind != schemas.ResetRequested)
	byOperator := byOther && !bySystem && first(actor, "id") != "" && first(actor, "id") != "unknown"

	switch outcome := first(r, "outcome.result"); {
	case name == "user.account.use_token" && outcome == "FAILURE":
		kind = schemas.ResetFailed
	case name == "user.account.update_profile" && changesEmail(first(r, "debugContext.debugData.changedAttributes")):
		kind = schemas.AccountEmailChanged
	case kind == schemas.AccountPasswordChanged && !byOther && outcome == "SUCCESS":
		kind = schemas.ResetCompleted // the surest sign of one; the graph joins it to the request, if there was one
	case kind == schemas.AccountPasswordChanged && byOperator && outcome == "SUCCESS":
		into.byOperator()
	case kind == schemas.ResetCompleted && byOperator && outcome == "SUCCESS":
		// By an administrator, this event starts the reset. Its mail is skipped below, so that it counts once.
		kind = schemas.ResetRequested
		into.byOperator()
	case kind == "":
		return quoteName(name) + " has no bearing on resets"
	case (kind == schemas.ResetRequested || kind == schemas.ResetCompleted) && (byOther || bySystem && kind == schemas.ResetCompleted):
		return quoteName(name) + " by an administrator is not the user's reset"
	case outcome == "SUCCESS" || outcome == "ALLOW" || outcome == "" || kind == schemas.ResetRequested:
	case kind == schemas.LoginSucceeded && (outcome == "FAILURE" || outcome == "DENY"):
		kind = schemas.LoginFailed
	case kind == schemas.ResetCompleted:
		kind = schemas.ResetFailed
	default:
		return quoteName(name) + " did not succeed"
	}

	into.ID, into.Type, into.Time = first(r, "uuid"), string(kind), first(r, "published")
	into.identify(first(user, "id"), first(user, "alternateId"))
	if !byOther { // otherwise the client is the administrator's, and says nothing of the account
		client, debug := r.Get("client"), r.Get("debugContext.debugData")
		into.IP, into.UserAgent = first(client, "ipAddress"), first(client, "userAgent.rawUserAgent")
		into.Device = first(debug, "dtHash", "deviceFingerprint")
		into.place(client.Get("geographicalContext"), "country", "geolocation.lat", "geolocation.lon")
		into.Geo.ASN = uint32(r.Get("securityContext.asNumber").Uint())
	}
	return ""
}

func changesEmail(attributes string) bool {
	return strings.Contains(strings.ToLower(attributes), "email")
}
