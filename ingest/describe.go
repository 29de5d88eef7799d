package ingest

import (
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"regexp"
	"strings"
	"unicode/utf8"

	"github.com/tidwall/gjson"
)

// Describe says what data that is not JSON looks like, without quoting it.
func Describe(data []byte) string {
	head := data[:min(len(data), 512)]
	for _, known := range [...]struct{ magic, name string }{
		{"PK\x03\x04", "a zip archive or a spreadsheet; unpack it, or export it as CSV"},
		{"\x1f\x8b", "gzip data"}, {"\x28\xb5\x2f\xfd", "zstd data; unpack it first"}, {"BZh", "bzip2 data; unpack it first"},
		{"\xfd7zXZ", "xz data; unpack it first"}, {"PAR1", "a Parquet file"}, {"Obj\x01", "an Avro file"},
		{"%PDF", "a PDF document"}, {"\x89PNG", "an image"}, {"\xff\xd8\xff", "an image"}, {"<", "HTML or XML"},
		{"\x00\x00", "Avro or Protobuf in Schema Registry framing; only JSON is read"},
	} {
		if bytes.HasPrefix(head, []byte(known.magic)) {
			return known.name
		}
	}
	line, _, _ := bytes.Cut(head, []byte("\n"))
	switch {
	case bytes.IndexByte(head, 0) >= 0 || !utf8.Valid(head[:len(head)*3/4]) && bytes.ContainsFunc(head, func(r rune) bool { return r < '\t' }):
		return "binary data"
	case bytes.Count(line, []byte(","))+bytes.Count(line, []byte(";"))+bytes.Count(line, []byte("\t")) > 0 && bytes.Count(line, []byte(" ")) < 4:
		return "a row of a table; CSV needs a header with the columns id, type and time"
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
