// Package schematest holds what the code emits against the published JSON Schemas.
package schematest

import (
	"bytes"
	"encoding/json"
	"sync"
	"testing"

	"github.com/santhosh-tekuri/jsonschema/v6"

	"github.com/resetguard/resetguard/schemas"
)

var compiled sync.Map

// Check returns why a value, or JSON bytes, do not fit the named schema, such as "finding".
func Check(t testing.TB, name string, value any) error {
	t.Helper()
	data, encoded := value.([]byte)
	if !encoded {
		var err error
		if data, err = json.Marshal(value); err != nil {
			t.Fatal(err)
		}
	}
	instance, err := jsonschema.UnmarshalJSON(bytes.NewReader(data))
	if err != nil {
		return err
	}
	return schemaOf(t, name+".schema.json").Validate(instance)
}

// Validate fails the test unless the value fits the schema.
func Validate(t testing.TB, name string, value any) {
	t.Helper()
	if err := Check(t, name, value); err != nil {
		t.Fatalf("not a valid %s: %v", name, err)
	}
}

func schemaOf(t testing.TB, file string) *jsonschema.Schema {
	cached, _ := compiled.Load(file)
	if schema, ok := cached.(*jsonschema.Schema); ok {
		return schema
	}
	f, err := schemas.Files.Open(file)
	if err != nil {
		t.Fatal(err)
	}
	defer f.Close()
	document, err := jsonschema.UnmarshalJSON(f)
	if err != nil {
		t.Fatal(err)
	}
	compiler := jsonschema.NewCompiler()
	compiler.AssertFormat()
	if err := compiler.AddResource(file, document); err != nil {
		t.Fatal(err)
	}
	schema, err := compiler.Compile(file)
	if err != nil {
		t.Fatal(err)
	}
	compiled.Store(file, schema)
	return schema
}
