#!/bin/sh
# Sets a realm up for resetguard, through a kcadm.sh that is logged in. It can be run again.
#   listen   report events, and change nothing that a visitor sees
#   guard    also bind a copy of the realm's reset flow whose mail step asks the gate
set -eu

fail() {
	echo "$*" >&2
	exit 1
}

case "$#:${1-}" in
[01]:*) mode= ;;
*:listen | *:guard) mode=$1 realm=$2 && shift 2 ;;
*) mode= ;;
esac
[ -n "$mode" ] || fail "usage: [KCADM=path/to/kcadm.sh] $0 listen|guard REALM [kcadm options]"
kcadm=${KCADM:-kcadm.sh}
flow=resetguard
step=resetguard-reset-email

"$kcadm" get "authentication/config-description/$step" -r "$realm" "$@" >/dev/null ||
	fail "check that kcadm.sh is logged in, that realm $realm exists, and that Keycloak was built with the provider"
"$kcadm" update events/config -r "$realm" -s eventsListeners+=resetguard "$@"
echo "realm $realm reports its events to resetguard"
[ "$mode" = guard ] || exit 0

flows=$("$kcadm" get authentication/flows -r "$realm" --fields alias --format csv --noquotes "$@")
if ! echo "$flows" | grep -qx "$flow"; then
	bound=$("$kcadm" get "realms/$realm" --fields resetCredentialsFlow --format csv --noquotes "$@")
	"$kcadm" create "authentication/flows/$(echo "$bound" | sed 's/%/%25/g; s/ /%20/g')/copy" -r "$realm" -s "newName=$flow" "$@"
	echo "copied the flow \"$bound\"; bind it again to stop guarding"
fi

steps=$("$kcadm" get "authentication/flows/$flow/executions" -r "$realm" --fields providerId,level,priority,id --format csv --noquotes "$@")
mail=$(echo "$steps" | sed -n 's/^reset-credential-email,0,//p')
if ! echo "$steps" | grep -q "^$step,"; then
	[ -n "$mail" ] || fail "flow $flow has no \"Send Reset Email\" at its top level: replace that step with $step in the admin console"
	"$kcadm" create "authentication/flows/$flow/executions/execution" -r "$realm" -s "provider=$step" -s "priority=${mail%,*}" "$@"
fi
[ -z "$mail" ] || "$kcadm" delete "authentication/executions/${mail#*,}" -r "$realm" "$@"
"$kcadm" update "realms/$realm" -s "resetCredentialsFlow=$flow" "$@"
echo "realm $realm asks resetguard before it sends a reset mail"
