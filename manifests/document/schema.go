package document

import (
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"maps"
	"net/url"
	"slices"
	"strconv"
	"strings"

	"github.com/santhosh-tekuri/jsonschema/v5"
)

// Schema is a compiled JSON Schema. It is safe for concurrent use.
type Schema struct {
	root *jsonschema.Schema
	text []byte
	// outlines tells the parts of the schema that ask only for types and keys.
	outlines outlines
}

const schemaName = "writ:///schema.json"

// NewSchema compiles a schema from parts, whose objects are merged key by key,
// so that each topic can keep its keys in a file of its own.
func NewSchema(parts ...string) (*Schema, error) {
	whole := map[string]any{}
	for _, part := range parts {
		var object map[string]any
		if err := json.Unmarshal([]byte(part), &object); err != nil {
			return nil, fmt.Errorf("read schema: %w", err)
		}
		merge(whole, object)
	}
	var text bytes.Buffer
	enc := json.NewEncoder(&text)
	enc.SetEscapeHTML(false)
	enc.SetIndent("", "  ")
	if err := enc.Encode(whole); err != nil {
		return nil, fmt.Errorf("write schema: %w", err)
	}
	c := jsonschema.NewCompiler()
	c.ExtractAnnotations, c.AssertFormat = true, true
	if err := c.AddResource(schemaName, bytes.NewReader(text.Bytes())); err != nil {
		return nil, fmt.Errorf("read schema: %w", err)
	}
	root, err := c.Compile(schemaName)
	if err != nil {
		return nil, fmt.Errorf("compile schema: %w", err)
	}
	return &Schema{root: root, text: text.Bytes(), outlines: findOutlines(root, whole)}, nil
}

func merge(into, from map[string]any) {
	for key, value := range from {
		have, isObject := into[key].(map[string]any)
		if more, ok := value.(map[string]any); ok && isObject {
			merge(have, more)
		} else {
			into[key] = value
		}
	}
}

// String returns the whole schema as JSON.
func (s *Schema) String() string { return string(s.text) }

// Property returns the part of the schema that describes a key, or nil.
func (s *Schema) Property(key string) *Schema {
	if property := resolve(s.root).Properties[key]; property != nil {
		return &Schema{root: property, outlines: s.outlines}
	}
	return nil
}

// Validate reports every way in which n breaks the schema. Where the schema
// wants a string first, it turns an unquoted number or boolean into its text.
func (s *Schema) Validate(n *Node) Problems {
	v := validation{outlines: s.outlines}
	if !v.fits(n, s.root) {
		v.check(n, s.root, "")
	}
	return v.problems
}

type validation struct {
	outlines
	problems Problems
}

// longList is the length from which a list is validated item by item, so that
// no second copy of a large document is ever in memory.
const longList = 256

func (v *validation) check(n *Node, schema *jsonschema.Schema, path string) {
	err := schema.Validate(v.instance(n, schema, path))
	if invalid, ok := errors.AsType[*jsonschema.ValidationError](err); ok {
		v.report(n, schema, path, invalid)
	} else if err != nil {
		v.problems.Add(n, "", "%v", err)
	}
}

func resolve(s *jsonschema.Schema) *jsonschema.Schema {
	for s != nil && s.Ref != nil {
		s = s.Ref
	}
	return s
}

// child returns the schema of an object's key, and whether the key may be there.
func child(s *jsonschema.Schema, key string) (*jsonschema.Schema, bool) {
	s = resolve(s)
	if s == nil {
		return nil, true
	}
	if property, ok := s.Properties[key]; ok {
		return property, true
	}
	other, _ := s.AdditionalProperties.(*jsonschema.Schema)
	return other, s.AdditionalProperties != false
}

// instance returns the JSON value to validate. It reports unknown keys itself,
// each on its own line, where the library would name them all in one message.
func (v *validation) instance(n *Node, schema *jsonschema.Schema, path string) any {
	s := resolve(schema)
	if s == nil {
		return n.JSON()
	}
	switch n.Kind() {
	case Bool, Number:
		n.asWanted(s)
	case List:
		items := n.children
		if len(items) > longList && s.Items2020 != nil && s.MaxItems < 0 && !s.UniqueItems {
			for i, item := range items[longList:] {
				if !v.fits(item, s.Items2020) && !v.problems.full(item) {
					v.check(item, s.Items2020, join(path, strconv.Itoa(longList+i)))
				}
			}
			items = items[:longList]
		}
		list := make([]any, len(items))
		for i, item := range items {
			list[i] = v.instance(item, s.Items2020, path)
		}
		return list
	case Map:
		m := make(map[string]any, len(n.children)/2)
		for key, value := range n.Members() {
			if property, known := child(s, key.text); known {
				m[key.text] = v.instance(value, property, path)
			} else if !v.problems.full(key) {
				v.problems.Add(key, Suggest(key.text, maps.Keys(s.Properties)), "unknown key %.80q", key.text)
			}
		}
		return m
	default:
	}
	return n.JSON()
}

// asWanted makes text of a number or a boolean, where the schema wants a string first.
func (n *Node) asWanted(s *jsonschema.Schema) {
	if kind := n.Kind(); (kind == Bool || kind == Number) &&
		len(s.Types) > 0 && s.Types[0] == "string" && (n.plain || slices.Contains(s.Types, kindNames[kind])) {
		n.kind = String
	}
}

var kindNames = [...]string{Null: "null", Bool: "boolean", Number: "number", String: "string", List: "array", Map: "object"}

var plainWords = strings.NewReplacer("array", "a list", "object", "a map", "string", "text", "boolean", "true or false",
	"integer", "a whole number", "number", "a number", "null", "empty")

func join(path, key string) string {
	if path == "" {
		return key
	}
	return path + "." + key
}

func (v *validation) report(root *Node, schema *jsonschema.Schema, path string, invalid *jsonschema.ValidationError) {
	for _, cause := range invalid.Causes {
		v.report(root, schema, path, cause)
	}
	if len(invalid.Causes) > 0 || v.problems.full(root) {
		return
	}
	n, s := root, resolve(schema)
	for _, step := range strings.Split(invalid.InstanceLocation, "/")[1:] {
		if unescaped, err := url.PathUnescape(step); err == nil {
			step = strings.NewReplacer("~1", "/", "~0", "~").Replace(unescaped)
		}
		path = join(path, step)
		if i, err := strconv.Atoi(step); err == nil && i < len(n.Items()) && s != nil {
			n, s = n.children[i], resolve(s.Items2020)
		} else if next := n.Get(step); next != nil {
			property, _ := child(s, step)
			n, s = next, resolve(property)
		}
	}
	if path == "" {
		path = "the document"
	}
	if s == nil {
		s = &jsonschema.Schema{}
	}
	// Messages never quote a value unless the schema lists the choices, since it may be a secret.
	switch keyword := invalid.KeywordLocation[strings.LastIndexByte(invalid.KeywordLocation, '/')+1:]; {
	case keyword == "type" && len(s.Types) > 0:
		suggestion := ""
		if s.Types[0] == "string" {
			suggestion = "put the text in quotes"
		} else if s.Types[0] == "array" && n.Kind() == String {
			suggestion = "put it in [ ]"
		}
		v.problems.Add(n, suggestion, "%s must be %s, but is %s", path, plainWords.Replace(strings.Join(wanted(s.Types), " or ")), plainWords.Replace(kindNames[n.Kind()]))
	case keyword == "enum" && len(s.Enum) > 0:
		choices := make([]string, len(s.Enum))
		for i, choice := range s.Enum {
			choices[i] = fmt.Sprint(choice)
		}
		suggestion := Suggest(n.Text(), slices.Values(choices))
		if n.Kind() == String && slices.Contains(choices, n.Text()) {
			suggestion = "write it without quotes"
		}
		v.problems.Add(n, suggestion, "%s cannot be %.80q", path, n.Text())
	case keyword == "required":
		v.problems.Add(n, "add it", "%s lacks %s", path, strings.ReplaceAll(strings.TrimPrefix(invalid.Message, "missing properties: "), "'", `"`))
	case keyword == "pattern" || keyword == "format":
		v.problems.Add(n, s.Description, "%s is not in the right form", path)
	default:
		v.problems.Add(n, "", "%s: %s", path, invalid.Message)
	}
}

// wanted leaves out the types that are listed only so that an editor accepts
// unquoted text, or an empty section.
func wanted(types []string) []string {
	return slices.DeleteFunc(slices.Clone(types), func(t string) bool {
		return t == "null" || types[0] == "string" && (t == "number" || t == "boolean")
	})
}
