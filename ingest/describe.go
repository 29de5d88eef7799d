package ingest

import (
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"regexp"
	"strings"

	"github.com/tidwall/gjson"

	"github.com/resetguard/resetguard/internal/files/textfile"
)

// describe says what a record that is not JSON looks like, without quoting it.
func describe(record []byte) string {
	head := record[:min(len(record), 512)]
	if looks := textfile.Foreign(head); looks != "" {
		return looks
	}
	switch separators := bytes.Count(head, []byte(",")) + bytes.Count(head, []byte(";")) + bytes.Count(head, []byte("\t")); {
	case head[0] == 0:
		return "Avro or Protobuf in Schema Registry framing; only JSON is read"
	case bytes.ContainsFunc(head, func(r rune) bool { return r < '\t' }):
		return "binary data"
	case head[0] == '<':
		return "HTML or XML"
	case separators > 0 && bytes.Count(head, []byte(" ")) < 4:
		return "a row of a table; CSV needs a header that names its columns"
	}
	return "plain text"
}

// syntaxError places the fault in broken JSON, without quoting it.
func syntaxError(text string) string {
	err := json.NewDecoder(strings.NewReader(text)).Decode(new(json.RawMessage))
	if syntax, ok := errors.AsType[*json.SyntaxError](err); ok {
		return fmt.Sprintf("unexpected character at byte %d", syntax.Offset)
	}
	if errors.Is(err, io.ErrUnexpectedEOF) {
		return "it ends too early"
	}
	return "something other than an object follows"
}

// plainName matches what is safe to repeat: field names and event types, but
// not tokens, addresses or links.
var plainName = regexp.MustCompile(`^[A-Za-z@_][A-Za-z_. ()-]{0,79}[0-9]{0,2}$`)

func quoteName(name string) string {
	if !plainName.MatchString(name) {
		return "(not shown)"
	}
	return `"` + name + `"`
}

func fieldNames(object gjson.Result) string {
	var names []string
	object.ForEach(func(key, _ gjson.Result) bool {
		names = append(names, quoteName(key.Str))
		return len(names) < 6
	})
	if len(names) == 0 {
		return "none"
	}
	return strings.Join(names, ", ")
}
