package ingest

import (
	"cmp"
	"regexp"
	"strings"

	"github.com/tidwall/gjson"

	"github.com/resetguard/resetguard/schemas"
)

var keycloakTypes = map[string]schemas.EventType{
	"SEND_RESET_PASSWORD":       schemas.ResetRequested,
	"SEND_RESET_PASSWORD_ERROR": schemas.ResetFailed,
	"RESET_PASSWORD_ERROR":      schemas.ResetFailed,
	// Keycloak does not say whether a new password ends a reset. The graph joins it to the request, if there was one.
	"UPDATE_PASSWORD":       schemas.ResetCompleted,
	"UPDATE_PASSWORD_ERROR": schemas.ResetFailed,
	"LOGIN":                 schemas.LoginSucceeded,
	"LOGIN_ERROR":           schemas.LoginFailed,
	"REGISTER":              schemas.AccountCreated,
	"UPDATE_EMAIL":          schemas.AccountEmailChanged,
	"UPDATE_TOTP":           schemas.AccountMFAChanged,
	"REMOVE_TOTP":           schemas.AccountMFAChanged,
	"UPDATE_CREDENTIAL":     schemas.AccountMFAChanged,
	"REMOVE_CREDENTIAL":     schemas.AccountMFAChanged,
}

// keycloakContent are the fields that tell one event from another of the same millisecond.
var keycloakContent = []string{"type", "operationType", "realmId", "clientId", "userId", "ipAddress", "error", "resourcePath", "username", "code_id"}

// The aliases are columns of Keycloak's own tables.
var (
	keycloakShape = shape{
		format: "keycloak", under: []string{""}, needs: []string{"realmId", "type"},
		paths: strings.Fields(`id uid time type realmId clientId userId ipAddress error details.username details.email details.updated_email
			details.code_id details.credential_type details.impersonator operationType resourcePath resourceType`),
		aliases: map[string][]string{
			"time": {"eventtime"}, "details.username": {"detailsjsonusername", "username"}, "details.email": {"detailsjsonemail", "email"},
			"details.updated_email": {"detailsjsonupdatedemail", "updatedemail"}, "details.code_id": {"detailsjsoncodeid", "codeid"},
			"details.credential_type": {"detailsjsoncredentialtype", "credentialtype"}, "details.impersonator": {"detailsjsonimpersonator", "impersonator"},
		},
	}
	keycloakAdminShape = shape{
		format: "keycloak", under: []string{""}, needs: []string{"resourcePath", "operationType"},
		paths:   strings.Fields(`id uid time type realmId operationType resourcePath error authDetails.realmId authDetails.clientId authDetails.userId authDetails.ipAddress`),
		aliases: map[string][]string{"time": {"admineventtime"}},
	}
)

// loggerOf returns the logger of a record in the JSON or ECS form of a server's log.
func loggerOf(r gjson.Result) string {
	if !strings.Contains(r.Raw, "logger") {
		return ""
	}
	return first(r, "loggerName", `log\.logger`, "log.logger", "logger_name")
}

func isKeycloak(r gjson.Result) bool {
	if r.Get("operationType").Exists() && first(r, "resourcePath", "resourceType") != "" {
		return true
	}
	// Without its message, the record is what a store extracted from a line that it holds elsewhere.
	if logger := loggerOf(r); logger != "" && ownLogger.MatchString(logger) {
		return r.Get("message").Type == gjson.String && !logLevel.MatchString(headOf(first(r, "message"))) || !isEvents.MatchString(logger)
	}
	name := strings.TrimPrefix(first(r, "type"), "access.")
	if name == "" || name != strings.ToUpper(name) || first(r, "realmId", "ipAddress", "clientId", "userId") == "" {
		return false
	}
	// An application may have types in capitals too.
	return r.Get("realmId").Exists() || r.Get("time").Exists() && (keycloakTypes[name] != "" || r.Get("time").Type == gjson.Number && r.Get("clientId").Exists())
}

// headOf returns what stands before a message's first pair.
func headOf(message string) string {
	head, _, _ := strings.Cut(message, "ype=")
	return head
}

func readKeycloak(r gjson.Result, into *draft) (skip string) {
	if logger := loggerOf(r); ownLogger.MatchString(logger) {
		if !isEvents.MatchString(logger) {
			return notAnEvent
		}
		into.Time = first(r, "timestamp", `\@timestamp`, "time")
		return readKeycloakMessage(first(r, "message"), into)
	}
	into.ID, into.Time = first(r, "id", "uid"), first(r, "time")
	return readKeycloakEvent(func(name string) string { return first(r, name, "details."+name, "authDetails."+name) }, into)
}

// readKeycloakEvent reads a user or admin event, whose fields and details field looks up.
func readKeycloakEvent(field func(string) string, into *draft) (skip string) {
	if into.ID == "" {
		for _, name := range keycloakContent {
			into.content += "\x00" + field(name)
		}
	}
	name := strings.TrimPrefix(field("type"), "access.")
	// A user event's details repeat what a visitor typed, which in an unquoted log
	// line can spell any field. Its type comes first, and so cannot be taken away.
	if field("operationType") != "" && (name == "" || strings.HasPrefix(name, "admin.")) {
		return readKeycloakAdmin(field, into)
	}
	if strings.HasPrefix(name, "UPDATE_CREDENTIAL") && field("credential_type") == "password" {
		name = strings.Replace(name, "CREDENTIAL", "PASSWORD", 1)
	}
	kind, account := keycloakTypes[name], field("userId")
	switch {
	case name == "RESET_PASSWORD_ERROR" && (field("error") == "user_not_found" || field("error") == "resetguard_refused"):
		kind = schemas.ResetRequested
	case name == "UPDATE_PROFILE" && field("updated_email") != "":
		kind = schemas.AccountEmailChanged
	case name == "LOGIN" && field("impersonator") != "":
		return "an administrator's impersonation is not the user's login"
	case kind == "":
		return quoteName(name) + " has no bearing on resets"
	}
	// Recent versions report a change of password or OTP under two names. One id makes them one event.
	if flow := field("code_id"); flow != "" && strings.HasPrefix(name, "UPDATE_") && kind != schemas.AccountEmailChanged {
		into.ID = digest(string(kind) + account + flow)
	}
	into.Type, into.IP = string(kind), field("ipAddress")
	into.identify(account, cmp.Or(field("updated_email"), field("email"), field("username")))
	return ""
}

var keycloakUserPath = regexp.MustCompile(`^users/([^/]+)(?:/([a-z-]+))?`)

// readKeycloakAdmin leaves the address out: it is the administrator's.
func readKeycloakAdmin(field func(string) string, into *draft) (skip string) {
	path, operation := keycloakUserPath.FindStringSubmatch(field("resourcePath")), field("operationType")
	if path == nil || field("error") != "" {
		return "an admin event that changes no user"
	}
	var kind schemas.EventType
	switch part := path[2]; {
	case part == "" && operation == "CREATE":
		kind = schemas.AccountCreated
	case part == "role-mappings" || part == "groups":
		kind = schemas.AccountPrivilegeChanged
	case part == "reset-password":
		kind = schemas.AccountPasswordChanged
		into.byOperator()
	case part == "credentials":
		kind = schemas.AccountMFAChanged
	case part == "reset-password-email" || part == "execute-actions-email":
		kind = schemas.ResetRequested // the event does not say which actions the mail asks for
		into.byOperator()
	default:
		return "an admin event that has no bearing on resets"
	}
	into.Type, into.Account = string(kind), path[1]
	return ""
}
