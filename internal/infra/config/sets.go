package config

import (
	"slices"

	"github.com/goccy/go-yaml/ast"
)

// Sets reports whether the file gives the setting a value.
func (f *File) Sets(name string) bool {
	return slices.ContainsFunc(f.entries, func(entry *ast.MappingValueNode) bool {
		return keyOf(entry) == name && entry.Value.Type() != ast.NullType
	})
}
