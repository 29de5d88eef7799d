package ingest

import (
	"cmp"
	"slices"
	"strings"

	"github.com/tidwall/gjson"

	"github.com/resetguard/resetguard/schemas"
)

// entraActivities maps audit activities, in lower case, to our types for a successful result.
var entraActivities = map[string]schemas.EventType{
	"reset password (self-service)":            schemas.ResetCompleted,
	"blocked from self-service password reset": schemas.ResetFailed,
	"change password (self-service)":           schemas.AccountPasswordChanged,
	"change user password":                     schemas.AccountPasswordChanged,
	entraByAdmin:                               schemas.AccountPasswordChanged,
	"reset user password":                      schemas.AccountPasswordChanged,
	"add user":                                 schemas.AccountCreated,
	"add member to role":                       schemas.AccountPrivilegeChanged,
	"add eligible member to role":              schemas.AccountPrivilegeChanged,
	"remove member from role":                  schemas.AccountPrivilegeChanged,
	"user registered security info":            schemas.AccountMFAChanged,
	"user updated security info":               schemas.AccountMFAChanged,
	"user deleted security info":               schemas.AccountMFAChanged,
	"admin registered security info":           schemas.AccountMFAChanged,
	"admin updated security info":              schemas.AccountMFAChanged,
	"admin deleted security info":              schemas.AccountMFAChanged,
	"disable strong authentication":            schemas.AccountMFAChanged,
	"enable strong authentication":             schemas.AccountMFAChanged,
}

const (
	entraProgress = "self-service password reset flow activity progress"
	// entraByAdmin sets the password outright: there is no request, and nothing for the owner to finish.
	entraByAdmin = "reset password (by admin)"
)

// The aliases are columns of the admin centre's CSV and of Log Analytics.
var (
	entraAuditShape = shape{
		format: "entra", under: []string{"", "properties", "azureauditlogsproperties"}, needs: []string{"activityDisplayName", "activityDateTime", "result"},
		paths: strings.Fields(`id correlationId activityDisplayName activityDateTime result resultReason userAgent
			initiatedBy.user.id initiatedBy.user.ipAddress additionalDetails.#.key additionalDetails.#.value
			targetResources.#.id targetResources.#.type targetResources.#.userPrincipalName targetResources.#.modifiedProperties.#.displayName`),
		aliases: map[string][]string{
			"activityDisplayName": {"activity", "operationname"}, "activityDateTime": {"dateutc", "timegenerated"},
			"initiatedBy.user.id": {"actorobjectid"}, "initiatedBy.user.ipAddress": {"ipaddress"},
			"additionalDetails.#.key": {"additionaldetail#key"}, "additionalDetails.#.value": {"additionaldetail#value"},
			"targetResources.#.id": {"target#objectid"}, "targetResources.#.type": {"target#type"},
			"targetResources.#.userPrincipalName":                {"target#userprincipalname"},
			"targetResources.#.modifiedProperties.#.displayName": {"target#modifiedproperty#name"},
		},
		mend: func(found map[string]string, from cells) {
			found["activityDateTime"], found["callerIpAddress"] = inUTC(found["activityDateTime"]), from.one("calleripaddress")
			// An application's table may have an activity and a result too.
			if from.one("activitydisplayname") == "" && found["correlationId"] == "" && found["id"] == "" && found["targetResources.0.type"] == "" && found["targetResources.1.type"] == "" {
				clear(found)
			}
		},
	}
	entraSignInShape = shape{
		format: "entra", under: []string{"", "properties", "azuresigninlogsproperties"}, needs: []string{"createdDateTime", "status.errorCode"},
		paths: strings.Fields(`id createdDateTime isInteractive status.errorCode userId userPrincipalName ipAddress userAgent deviceDetail.deviceId
			location.countryOrRegion location.geoCoordinates.latitude location.geoCoordinates.longitude autonomousSystemNumber`),
		aliases: map[string][]string{
			"id": {"requestid"}, "createdDateTime": {"dateutc", "timegenerated"}, "userPrincipalName": {"username"},
			"status.errorCode": {"signinerrorcode", "resulttype", "status"}, "deviceDetail.deviceId": {"deviceid"},
			"location.countryOrRegion":          {"locationdetailscountryorregion", "location"},
			"location.geoCoordinates.latitude":  {"locationdetailsgeocoordinateslatitude"},
			"location.geoCoordinates.longitude": {"locationdetailsgeocoordinateslongitude"},
		},
		mend: func(found map[string]string, from cells) {
			found["createdDateTime"] = inUTC(found["createdDateTime"])
			if strings.EqualFold(from.one("status"), "success") {
				found["status.errorCode"] = "0"
			}
			place := found["location.countryOrRegion"] // the CSV has "city, state, country"
			found["location.countryOrRegion"] = strings.TrimSpace(place[strings.LastIndexByte(place, ',')+1:])
			if from.one("userprincipalname")+from.one("signinerrorcode")+from.one("statuserrorcode")+from.one("propertiesstatuserrorcode") == "" &&
				(from.one("requestid") == "" || from.one("dateutc") == "") {
				clear(found) // any table may have a time and a status
			}
		},
	}
)

// entraRecord returns the record as Microsoft Graph gives it. An export through
// Azure Monitor has it under "properties".
func entraRecord(r gjson.Result) gjson.Result {
	if properties := r.Get("properties"); properties.IsObject() {
		return properties
	}
	return r
}

func isEntra(r gjson.Result) bool {
	r = entraRecord(r)
	return r.Get("activityDisplayName").Exists() || r.Get("createdDateTime").Exists() && r.Get("status").IsObject()
}

func readEntra(outer gjson.Result, into *draft) (skip string) {
	r := entraRecord(outer)
	if into.ID = first(r, "id"); into.ID == "" { // the audit log's CSV has none
		for _, path := range [...]string{"correlationId", "activityDisplayName", "result", "resultReason", "targetResources.#.id", "userPrincipalName", "ipAddress"} {
			into.content += "\x00" + r.Get(path).String()
		}
	}
	if !r.Get("activityDisplayName").Exists() {
		return readEntraSignIn(r, into)
	}
	name, user, actor := first(r, "activityDisplayName"), r.Get(`targetResources.#(type=="User")`), r.Get("initiatedBy.user")
	if !user.Exists() {
		user = r.Get(`targetResources.#(Type=="User")`)
	}
	activity, failed := strings.ToLower(name), !strings.EqualFold(first(r, "result"), "success") && first(r, "result") != "0"
	kind := entraActivities[activity]
	switch {
	case activity == entraProgress && strings.EqualFold(first(r, "resultReason"), "User submitted their user ID"):
		kind = schemas.ResetRequested
	case failed && (activity == entraProgress || kind == schemas.ResetCompleted):
		kind = schemas.ResetFailed
	case activity == entraProgress:
		return "a later step of a reset that is already counted"
	case failed && kind != "":
		return quoteName(name) + " did not succeed"
	case activity == "update user":
		kind = entraUpdate(user)
	}
	if kind == "" {
		return quoteName(name) + " has no bearing on resets"
	} else if !user.Exists() {
		return quoteName(name) + " is not about a user"
	}
	into.Type, into.Time = string(kind), first(r, "activityDateTime")
	into.identify(first(user, "id"), first(user, "userPrincipalName"))
	if activity == entraByAdmin {
		into.byOperator()
	}
	// When someone else acts, the address is theirs and says nothing of the account.
	if first(actor, "id") == first(user, "id") || strings.HasPrefix(into.Type, "reset.") {
		into.IP = cmp.Or(first(actor, "ipAddress"), first(outer, "callerIpAddress"))
		into.UserAgent = first(r, `additionalDetails.#(key=="User-Agent").value`, "userAgent")
	}
	return ""
}

func entraUpdate(user gjson.Result) (kind schemas.EventType) {
	for _, property := range user.Get("modifiedProperties.#.displayName").Array() {
		if slices.Contains([]string{"Mail", "OtherMail", "UserPrincipalName"}, property.Str) {
			return schemas.AccountEmailChanged
		} else if strings.HasPrefix(property.Str, "StrongAuthentication") && property.Str != "StrongAuthenticationPhoneAppDetail" {
			kind = schemas.AccountMFAChanged // the app's details change at each sign-in
		}
	}
	return kind
}

func readEntraSignIn(r gjson.Result, into *draft) (skip string) {
	if interactive := r.Get("isInteractive"); interactive.Exists() && !interactive.Bool() {
		return "a sign-in that no person made"
	}
	into.Type, into.Time = string(schemas.LoginFailed), first(r, "createdDateTime")
	if first(r, "status.errorCode") == "0" {
		into.Type = string(schemas.LoginSucceeded)
	}
	account := first(r, "userId")
	if strings.Trim(account, "0-") == "" {
		account = ""
	}
	into.identify(account, first(r, "userPrincipalName"))
	into.IP, into.UserAgent, into.Device = first(r, "ipAddress"), first(r, "userAgent"), first(r, "deviceDetail.deviceId")
	into.place(r.Get("location"), "countryOrRegion", "geoCoordinates.latitude", "geoCoordinates.longitude")
	into.Geo.ASN = uint32(r.Get("autonomousSystemNumber").Uint())
	return ""
}
