package config

import (
	"bytes"
	"fmt"
	"slices"

	"github.com/goccy/go-yaml"
	"github.com/goccy/go-yaml/ast"
	"github.com/goccy/go-yaml/lexer"
	"github.com/goccy/go-yaml/parser"
	"github.com/goccy/go-yaml/token"
)

// The YAML library recurses, takes time by the square of a mapping's keys, keeps
// each value's whole path, and writes aliases out. These limits come before it.
const (
	maxFileBytes = 1 << 20
	maxBrackets  = 2000
	maxKeys      = 5000
	maxKeyBytes  = 256
	maxValues    = 50_000
	maxNesting   = 16
	maxPrefixes  = 1000
)

func parseBounded(text []byte) (*ast.File, error) {
	if bytes.Count(text, []byte("["))+bytes.Count(text, []byte("{")) > maxBrackets {
		return nil, fmt.Errorf("more than %d opening brackets", maxBrackets)
	}
	tokens := lexer.Tokenize(string(text))
	if err := checkTokens(tokens); err != nil {
		return nil, err
	}
	parsed, err := parser.Parse(tokens, 0)
	if err != nil {
		return nil, err
	}
	return parsed, checkAliases(parsed)
}

func beyond(t *token.Token, limit int, what string) error {
	return &yaml.SyntaxError{Token: t, Message: fmt.Sprintf("more than %d %s", limit, what)}
}

func checkTokens(tokens token.Tokens) error {
	var keys, values, brackets, prefixes int
	var columns []int // of the blocks that are open
	enter := func(column int) {
		for brackets == 0 && len(columns) > 0 && columns[len(columns)-1] >= column {
			columns = columns[:len(columns)-1]
		}
		if brackets == 0 {
			columns = append(columns, column)
		}
	}
	// last is the token before, and lead the first one since the start of its line or entry.
	var last, lead *token.Token
	for _, t := range tokens {
		if t.Type == token.CommentType {
			continue
		} else if last == nil || last.Position.Line != t.Position.Line || last.Indicator == token.BlockStructureIndicator {
			lead = t
		}
		switch t.Type {
		case token.MappingValueType:
			if keys++; last != nil && len(last.Value) > maxKeyBytes {
				return beyond(t, maxKeyBytes, "bytes in a key")
			}
			enter(lead.Position.Column)
		case token.SequenceEntryType, token.MappingKeyType, token.CollectEntryType:
			values++
			if enter(t.Position.Column); brackets > 0 && t.Type != token.CollectEntryType {
				prefixes++
			}
		case token.SequenceStartType, token.MappingStartType:
			brackets++
		case token.SequenceEndType, token.MappingEndType:
			brackets = max(brackets-1, 0)
		case token.TagType, token.AnchorType, token.AliasType, token.DocumentHeaderType, token.DocumentEndType, token.DirectiveType:
			prefixes++
		}
		switch last = t; {
		case keys > maxKeys:
			return beyond(t, maxKeys, "keys")
		case prefixes > maxPrefixes:
			return beyond(t, maxPrefixes, "anchors, aliases, tags and documents")
		case values > maxValues:
			return beyond(t, maxValues, "values")
		case len(columns)+brackets > maxNesting:
			return beyond(t, maxNesting, "levels of nesting")
		}
	}
	return nil
}

// weight is the size of a part of the file with its aliases written out.
type weight struct{ values, bytes int }

// checkAliases weighs the file in the order in which it is written.
func checkAliases(file *ast.File) error {
	// A step with an anchor ends that anchor's value, which began when the total was since.
	type step struct {
		node   ast.Node
		anchor *ast.AnchorNode
		since  weight
	}
	var total weight
	anchors := map[string]weight{}
	for _, doc := range file.Docs {
		for work := []step{{node: doc.Body}}; len(work) > 0; {
			s := work[len(work)-1]
			work = work[:len(work)-1]
			switch n := s.node.(type) {
			case nil:
				if s.anchor != nil {
					name := s.anchor.Name.GetToken().Value
					// The library may take any anchor of a name, so the heaviest counts.
					anchors[name] = weight{max(anchors[name].values, total.values-s.since.values), max(anchors[name].bytes, total.bytes-s.since.bytes)}
				}
				continue
			case *ast.AnchorNode:
				work = append(work, step{anchor: n, since: total}, step{node: n.Value})
			case *ast.AliasNode:
				w, known := anchors[n.Value.GetToken().Value]
				if !known {
					return &yaml.SyntaxError{Token: n.GetToken(), Message: "an alias that follows no anchor; a value that starts with * needs quotes"}
				}
				total = weight{total.values + w.values, total.bytes + w.bytes}
			case *ast.MappingNode:
				for _, entry := range slices.Backward(n.Values) {
					work = append(work, step{node: entry})
				}
			case *ast.SequenceNode:
				for _, item := range slices.Backward(n.Values) {
					work = append(work, step{node: item})
				}
				total.values++
			case *ast.MappingValueNode:
				work = append(work, step{node: n.Value}, step{node: n.Key})
			case *ast.MappingKeyNode:
				work = append(work, step{node: n.Value})
			case *ast.TagNode:
				work = append(work, step{node: n.Value})
			case *ast.LiteralNode:
				work = append(work, step{node: n.Value})
			default:
				total = weight{total.values + 1, total.bytes + len(n.GetToken().Value)}
			}
			if total.values > maxValues {
				return beyond(s.node.GetToken(), maxValues, "values, with aliases written out")
			} else if total.bytes > maxFileBytes {
				return beyond(s.node.GetToken(), maxFileBytes>>10, "KiB, with aliases written out")
			}
		}
	}
	return nil
}
