package ingest

import (
	"net/url"
	"regexp"
	"strings"

	"github.com/tidwall/gjson"

	"github.com/resetguard/resetguard/schemas"
)

var auth0Types = map[string]schemas.EventType{
	"scpr": schemas.ResetRequested, "fcpr": schemas.ResetFailed,
	"scp": schemas.ResetCompleted, "fcp": schemas.ResetFailed, "reset_pwd_leak": schemas.ResetFailed,
	"s": schemas.LoginSucceeded, "sepft": schemas.LoginSucceeded,
	"f": schemas.LoginFailed, "fp": schemas.LoginFailed, "fu": schemas.LoginFailed, "fepft": schemas.LoginFailed,
	"ss": schemas.AccountCreated, "sce": schemas.AccountEmailChanged,
	"gd_enrollment_complete": schemas.AccountMFAChanged, "gd_unenroll": schemas.AccountMFAChanged,
}

// auth0Grant matches the Management API's paths that change a user's roles or permissions.
var auth0Grant = regexp.MustCompile(`^/api/v2/users/([^/]+)/(?:roles|permissions)$`)

// auth0Ticket is the Management API's path that makes a reset link.
const auth0Ticket = "/api/v2/tickets/password-change"

var auth0Shape = shape{
	format: "auth0", under: []string{"", "data", "detaildata", "attributesdata", "auth0logsdata"}, needs: []string{"date", "type", "log_id"},
	paths: strings.Fields(`log_id type date user_id user_name ip user_agent tenant_name client_id security_context.ja4
		details.request.path details.request.method details.request.body.user_id details.email details.query.email
		details.body.newEmail details.body.email details.body.ttl_sec details.body.resultUrl
		location_info.country_code location_info.latitude location_info.longitude`),
	aliases: map[string][]string{"log_id": {"id"}},
	mend: func(found map[string]string, from cells) {
		if id := from.one("logid"); id != "" {
			found["log_id"] = id // a stream's, outside its data
		} else if len(found["log_id"]) < auth0IDDigits && auth0Types[found["type"]] == "" {
			clear(found) // any table may have an id, a type and a date
		}
	},
}

// auth0IDDigits is fewer than a log id has, and more than a UUID.
const auth0IDDigits = 40

// isAuth0 asks for more than an id and a date, which Datadog's and applications' records have too.
func isAuth0(r gjson.Result) bool {
	id := first(r, "log_id", "_id")
	if id == "" {
		return false
	} else if data := r.Get("data"); data.IsObject() {
		r = data
	}
	name := first(r, "type")
	return name != "" && r.Get("date").Exists() && !r.Get("attributes").Exists() &&
		(auth0Types[name] != "" || name == "sapi" || len(id) >= auth0IDDigits || first(r, "tenant_name", "client_id") != "")
}

// readAuth0 reads a record of the Management API, or of a log stream, which has it under "data".
func readAuth0(r gjson.Result, into *draft) (skip string) {
	into.ID = first(r, "log_id", "_id")
	if data := r.Get("data"); data.IsObject() {
		r = data
	}
	name, details := first(r, "type"), r.Get("details")
	kind, account := auth0Types[name], first(r, "user_id")
	into.Time = first(r, "date")
	switch grant := auth0Grant.FindStringSubmatch(first(details, "request.path")); {
	case name == "sapi" && grant != nil && !strings.EqualFold(first(details, "request.method"), "get"):
		into.Type = string(schemas.AccountPrivilegeChanged)
		into.Account, _ = url.PathUnescape(grant[1]) // Auth0 has accepted the path
		return ""
	case name == "sapi" && first(details, "request.path") == auth0Ticket && strings.EqualFold(first(details, "request.method"), "post"):
		return readAuth0Ticket(details, into)
	case kind == "":
		return quoteName(name) + " has no bearing on resets"
	case name == "fcpr" && account == "":
		kind = schemas.ResetRequested // for an address that matches no user
	}
	into.Type = string(kind)
	into.identify(account, first(r, "details.body.newEmail", "details.body.email", "details.email", "details.query.email", "user_name"))
	// A ticket that a back end made carries the address of that server, not of a visitor.
	// Anyone can post a body, so this does not show that an operator asked.
	if name == "scpr" && first(details, "body.ttl_sec", "body.resultUrl") != "" {
		return ""
	}
	into.IP = first(r, "ip")
	if agent := first(r, "user_agent"); agent != "Other 0.0.0 / Other 0.0.0" {
		into.UserAgent = agent
	}
	into.link("ja4", first(r, "security_context.ja4"))
	into.place(r.Get("location_info"), "country_code", "latitude", "longitude")
	return ""
}

// readAuth0Ticket leaves out the record's own user and address: they are the caller's.
func readAuth0Ticket(details gjson.Result, into *draft) (skip string) {
	if into.Account = first(details, "request.body.user_id"); into.Account == "" {
		return "a password-change ticket that names no user id"
	}
	into.Type = string(schemas.ResetRequested)
	into.byOperator()
	return ""
}
