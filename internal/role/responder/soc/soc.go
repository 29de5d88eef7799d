// Package soc delivers alerts to webhooks, Splunk and chat.
package soc

import (
	"context"
	"encoding/json"
	"errors"
	"net/http"

	"github.com/resetguard/resetguard/internal/role/responder/alert"
	"github.com/resetguard/resetguard/internal/role/responder/remote"
)

// Send delivers one alert. The id is the same on every attempt.
type Send func(ctx context.Context, id string, a *alert.Alert) error

// Webhook posts alerts as they are, signed.
func Webhook(hook *remote.Webhook) Send {
	return func(ctx context.Context, id string, a *alert.Alert) error {
		body, err := json.Marshal(a)
		if err != nil {
			return err
		}
		return hook.Post(ctx, id, body)
	}
}

// Splunk posts alerts to an HTTP Event Collector. An empty index is the token's own.
func Splunk(service *remote.Service, token remote.Secret, index string) Send {
	return func(ctx context.Context, _ string, a *alert.Alert) error {
		secret, unread := token.Read()
		body, err := json.Marshal(struct {
			Time       float64      `json:"time"`
			Source     string       `json:"source"`
			Sourcetype string       `json:"sourcetype"`
			Index      string       `json:"index,omitempty"`
			Event      *alert.Alert `json:"event"`
		}{float64(a.Time) / 1000, "resetguard", "ocsf:detection_finding", index, a})
		if err := errors.Join(unread, err); err != nil {
			return err
		}
		return service.Do(ctx, remote.Request{
			Method: http.MethodPost, Path: "/services/collector/event", Body: body, Header: http.Header{"Authorization": {"Splunk " + secret}},
			Judge: judgeSplunk,
		})
	}
}
