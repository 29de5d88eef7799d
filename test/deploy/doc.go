// Package deploy tests what is shipped beside the code: the compose file, the
// chart, the systemd unit, the alert rules, the dashboard, the release archive
// and the configuration reference. It needs no container engine.
package deploy
