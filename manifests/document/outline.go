package document

import (
	"slices"
	"strings"

	"github.com/santhosh-tekuri/jsonschema/v5"
)

// outlines is true for each part of a schema that asks only for types and keys,
// as those of data do. The library takes twenty times as long to accept an item.
type outlines map[*jsonschema.Schema]bool

// findOutlines goes by the schema as it was written, so that a keyword which it
// does not know leaves that part to the library.
func findOutlines(root *jsonschema.Schema, written map[string]any) outlines {
	known := []string{"type", "properties", "additionalProperties", "required", "items", "$ref", "$defs", "description"}
	found := outlines{}
	var visit func(s *jsonschema.Schema)
	visit = func(s *jsonschema.Schema) {
		if _, seen := found[s]; s == nil || seen {
			return
		}
		file, pointer, _ := strings.Cut(s.Location, "#")
		keywords := written
		for _, step := range strings.Split(pointer, "/")[1:] {
			keywords, _ = keywords[step].(map[string]any)
		}
		found[s] = file == schemaName && keywords != nil && s.Items == nil && (s.Ref == nil || len(keywords) == 1 || len(keywords) == 2 && s.Description != "")
		for keyword := range keywords {
			found[s] = found[s] && slices.Contains(known, keyword)
		}
		other, _ := s.AdditionalProperties.(*jsonschema.Schema)
		for _, part := range [...]*jsonschema.Schema{s.Ref, s.Items2020, other} {
			visit(part)
		}
		for _, property := range s.Properties {
			visit(property)
		}
	}
	visit(root)
	return found
}

// fits reports whether n is surely valid. If not, the library validates it and describes the problems.
func (o outlines) fits(n *Node, s *jsonschema.Schema) bool {
	switch {
	case s == nil:
		return true
	case !o[s]:
		return false
	case s.Ref != nil:
		return o.fits(n, s.Ref)
	}
	n.asWanted(s)
	if len(s.Types) > 0 && !slices.Contains(s.Types, kindNames[n.Kind()]) {
		return false
	}
	for key, value := range n.Members() {
		if property, known := child(s, key.text); !known || !o.fits(value, property) {
			return false
		}
	}
	if n.Kind() == Map {
		return !slices.ContainsFunc(s.Required, func(key string) bool { return n.Get(key) == nil })
	}
	return !slices.ContainsFunc(n.Items(), func(item *Node) bool { return !o.fits(item, s.Items2020) })
}
