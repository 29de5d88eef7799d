package ingest

import (
	"encoding/base64"

	"github.com/tidwall/gjson"
)

// batchPaths are where platforms and their transports list events.
var batchPaths = []string{"data.events", "records", "value", "events", "logs"}

// unwrap returns what is inside an array, a batch or an envelope.
func unwrap(r gjson.Result) (inner []gjson.Result, wrapped bool) {
	if r.IsArray() {
		return r.Array(), true
	}
	if r.Get("specversion").Exists() { // a CloudEvent
		data := r.Get("data")
		text := data.Str
		if encoded := r.Get("data_base64"); encoded.Exists() {
			decoded, _ := base64.StdEncoding.DecodeString(encoded.Str) // damage shows as bad JSON
			text = string(decoded)
		}
		if text != "" && !tooDeep([]byte(text)) && gjson.Valid(text) {
			data = gjson.Parse(text)
		}
		return []gjson.Result{data}, true
	}
	if detail := r.Get("detail"); detail.IsObject() && r.Get("detail-type").Exists() { // Amazon EventBridge
		return []gjson.Result{detail}, true
	}
	for _, path := range batchPaths {
		if batch := r.Get(path); batch.IsArray() && (path == "data.events" || !r.Get("type").Exists()) {
			return batch.Array(), true
		}
	}
	return nil, false
}

// inherit fills in what an event left to its CloudEvents envelope.
func (e *draft) inherit(envelope gjson.Result) {
	if e.ID == "" {
		e.ID = first(envelope, "id")
	}
	if e.Time == "" {
		e.Time = first(envelope, "time")
	}
	if e.Type == "" {
		e.Type = first(envelope, "type")
	}
}
