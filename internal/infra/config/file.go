package config

import (
	"bytes"
	"errors"
	"fmt"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"time"
	"unicode/utf8"

	"github.com/goccy/go-yaml"
	"github.com/goccy/go-yaml/ast"

	"github.com/resetguard/resetguard/internal/files/textfile"
)

// File is a parsed configuration file.
type File struct {
	path    string
	text    []byte
	entries []*ast.MappingValueNode
}

// Read parses the YAML file at path. Its errors name the line.
func Read(path string) (*File, error) {
	text, err := textfile.Read(path, maxFileBytes)
	if err != nil {
		return nil, err
	}
	return parse(path, text)
}

func parse(path string, text []byte) (*File, error) {
	f := &File{path: path, text: text}
	for i, line := range bytes.Split(text, []byte("\n")) {
		if !utf8.Valid(line) && !bytes.HasPrefix(bytes.TrimSpace(line), []byte("#")) {
			return nil, fmt.Errorf("%s:%d: not UTF-8; save the file as UTF-8", path, i+1)
		}
	}
	parsed, err := parseBounded(text)
	if err != nil {
		return nil, f.locate(err, 1, "")
	}
	for _, doc := range parsed.Docs {
		switch body := doc.Body.(type) {
		case nil, *ast.CommentGroupNode, *ast.DirectiveNode:
		case *ast.MappingNode:
			f.entries = append(f.entries, body.Values...)
		default:
			return nil, fmt.Errorf("%s:%d: expected lines of the form \"setting: value\"", path, body.GetToken().Position.Line)
		}
	}
	return f, nil
}

// Check refuses a key that is not among known.
func (f *File) Check(known []Setting) error {
	for _, entry := range f.entries {
		name := keyOf(entry)
		if !slices.ContainsFunc(known, func(s Setting) bool { return s.Name == name }) {
			return fmt.Errorf("%s:%d: there is no setting %q%s", f.path, lineOf(entry), name, suggest(name, known))
		}
	}
	return nil
}

// Apply stores the file's values in the settings that it mentions.
func (f *File) Apply(settings []Setting) error {
	for _, entry := range f.entries {
		for _, s := range settings {
			if s.Name != keyOf(entry) || entry.Value.Type() == ast.NullType {
				continue
			}
			if err := decode(entry.Value, s); err != nil {
				return f.locate(err, lineOf(entry), s.Name+": ")
			}
		}
	}
	return nil
}

// Mentions reports whether the file has the word, as it has a variable that holds a secret.
func (f *File) Mentions(word string) bool {
	return regexp.MustCompile(`\b` + regexp.QuoteMeta(word) + `\b`).Match(f.text)
}

// Locate adds the file and line of the setting that err, an [Invalid], is about.
func (f *File) Locate(err error) error {
	if invalid, ok := errors.AsType[*Invalid](err); ok {
		for _, entry := range f.entries {
			if keyOf(entry) == invalid.Setting {
				return fmt.Errorf("%s:%d: %w", f.path, lineOf(entry), err)
			}
		}
	}
	return err
}

// Invalid is an error in the value of one setting.
type Invalid struct {
	Setting string
	Err     error
}

// Invalidf returns an [Invalid] for the named setting.
func Invalidf(setting, format string, args ...any) error {
	return &Invalid{setting, fmt.Errorf(format, args...)}
}

func (e *Invalid) Error() string { return e.Setting + ": " + e.Err.Error() }
func (e *Invalid) Unwrap() error { return e.Err }

// locate keeps the parser's message but not its excerpt, which could show a secret
// and takes minutes to make of a long line.
func (f *File) locate(err error, line int, about string) error {
	if located, ok := errors.AsType[yaml.Error](err); ok && located.GetToken() != nil {
		line, err = located.GetToken().Position.Line, errors.New(located.GetMessage())
	}
	return fmt.Errorf("%s:%d: %s%w", f.path, line, about, err)
}

func decode(node ast.Node, s Setting) error {
	text, scalar := scalarText(node)
	if list, ok := s.Value.(*[]string); ok && scalar {
		*list = strings.FieldsFunc(text, func(r rune) bool { return r == ',' || r == ' ' })
		return nil
	} else if ok || s.FileOnly() {
		return decodeList(node, s.Value)
	}
	if !scalar {
		return errors.New("expected a single value")
	}
	var err error
	var expected string
	switch value := s.Value.(type) {
	case *string:
		*value = text
	case *bool:
		expected = "true or false"
		*value, err = strconv.ParseBool(strings.NewReplacer("yes", "1", "on", "1", "no", "0", "off", "0").Replace(strings.ToLower(text)))
	case *int:
		expected = "a whole number"
		*value, err = strconv.Atoi(text)
	case *float64:
		expected = "a number with a decimal point"
		*value, err = strconv.ParseFloat(text, 64)
	case *time.Duration:
		expected = "a duration such as 90s, 10m or 24h"
		*value, err = time.ParseDuration(text)
	}
	if err != nil {
		return fmt.Errorf("%q is not %s", text, expected)
	}
	return nil
}

// decodeList survives the library, which panics on a tagged value where any list belongs.
func decodeList(node ast.Node, into any) (err error) {
	defer func() {
		if recover() != nil {
			err = errors.New("expected a list; a value that starts with ! needs quotes")
		}
	}()
	return yaml.NodeToValue(node, into, yaml.DisallowUnknownField())
}

// scalarText returns a scalar as it was written, so that 0123 stays 0123.
func scalarText(node ast.Node) (string, bool) {
	switch node := node.(type) {
	case *ast.LiteralNode:
		return strings.TrimSpace(node.Value.Value), true
	case *ast.StringNode, *ast.IntegerNode, *ast.FloatNode, *ast.BoolNode:
		return node.GetToken().Value, true
	}
	return "", false
}

func keyOf(entry *ast.MappingValueNode) string {
	return strings.ReplaceAll(strings.ToLower(entry.Key.GetToken().Value), "_", "-")
}

func lineOf(entry *ast.MappingValueNode) int { return entry.Key.GetToken().Position.Line }

// suggest names the known setting that shares most letter pairs with name.
func suggest(name string, known []Setting) string {
	best, bestScore := "", 0.5
	for _, s := range known {
		shared := 0
		for i := range len(s.Name) - 1 {
			if strings.Contains(name, s.Name[i:i+2]) {
				shared++
			}
		}
		if score := float64(shared) / float64(max(len(name), len(s.Name))-1); score >= bestScore {
			best, bestScore = s.Name, score
		}
	}
	if best == "" {
		return ""
	}
	return fmt.Sprintf("; did you mean %q?", best)
}
