// Package activity defines the records that tell the audit log, and the console,
// of things that are neither events, findings nor commands.
package activity

import (
	"encoding/json"
	"time"

	"github.com/twmb/franz-go/pkg/kgo"

	"github.com/resetguard/resetguard/internal/infra/kafka"
)

// The kinds of activity.
const (
	// Delivery is the outcome of a call to a platform or a SOC tool.
	Delivery = "delivery"
	// Outcome is a carrier's signed report, which package outcome writes and reads.
	Outcome = "outcome"
	// Policy is the settings that a process started with, secrets left out.
	Policy = "policy"
	// Key is a key that was made, rotated or revoked.
	Key = "key"
	// Analyst is something that a person did: signing on, a verdict, a playbook.
	Analyst = "analyst"
)

// Activity is one record of the activity topic. It never holds a secret.
type Activity struct {
	// ID is the same if the record is published twice.
	ID   string    `json:"id"`
	Kind string    `json:"kind"`
	Time time.Time `json:"time"`
	// Actor is the person, connector or process.
	Actor string `json:"actor"`
	// Action is what was done, such as revoke_sessions, and Outcome how it ended.
	Action  string `json:"action"`
	Outcome string `json:"outcome,omitempty"`

	Finding  string   `json:"finding,omitempty"`
	Command  string   `json:"command,omitempty"`
	KeyID    string   `json:"key_id,omitempty"`
	Accounts []string `json:"accounts,omitempty"`
	// Detail is anything further.
	Detail map[string]any `json:"detail,omitempty"`
}

// Record returns the activity as a record to publish.
func (a *Activity) Record(cluster *kafka.Cluster) (*kgo.Record, error) {
	value, err := json.Marshal(a)
	return &kgo.Record{Topic: cluster.Name(kafka.TopicActivity), Key: []byte(a.ID), Value: value}, err
}
