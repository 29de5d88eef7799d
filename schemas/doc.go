// Package schemas holds resetguard's contracts: the Go types of every record on
// a public topic, and the JSON Schema, AsyncAPI and OpenAPI files that define
// them for other languages.
//
// The types marshal with encoding/json. Readers ignore fields they do not know.
package schemas

import "embed"

// Files holds the JSON Schemas, and the AsyncAPI and OpenAPI files.
//
//go:embed *.schema.json *.yaml
var Files embed.FS
