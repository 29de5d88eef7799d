package replay

import (
	"encoding/json"
	"io"

	"github.com/resetguard/resetguard/internal/engine"
	"github.com/resetguard/resetguard/schemas"
)

type line struct {
	Topic string `json:"topic"`
	Value any    `json:"value"`
}

// JSONLines returns an output that writes each record as it would be published.
func JSONLines(w io.Writer, topicPrefix string) func(engine.Output) error {
	encoder := json.NewEncoder(w)
	return func(o engine.Output) error {
		if o.Finding != nil {
			return encoder.Encode(line{topicPrefix + schemas.TopicFindings, o.Finding})
		}
		return encoder.Encode(line{topicPrefix + schemas.TopicCommands, o.Command})
	}
}

// DecisionLines fits [Options.Decided]. Its lines name no real topic, so they take no prefix.
func DecisionLines(w io.Writer) func(Decision) error {
	encoder := json.NewEncoder(w)
	return func(d Decision) error { return encoder.Encode(line{"decisions", d}) }
}
