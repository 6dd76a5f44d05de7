package document

import (
	"encoding/json"
	"iter"
	"regexp"
	"strings"
)

// Kind is the JSON type of a Node.
type Kind uint8

// The kinds of Node.
const (
	Null Kind = iota
	Bool
	Number
	String
	List
	Map
)

// Node is a value and the place where it was written. A nil *Node is an absent
// value: every method accepts it, so lookups can be chained.
type Node struct {
	kind Kind
	// plain marks a YAML scalar without quotes, whose type was guessed from its
	// text. Where a string is wanted, the text as written is that string.
	plain bool
	line  int32
	text  string
	*contents
}

// contents is the same for all of a file's scalars, which halves the size of a Node.
type contents struct {
	file *string
	// children holds a list's items, or a map's keys and values in turn.
	children []*Node
}

// Kind returns the node's type. An absent node is Null.
func (n *Node) Kind() Kind {
	if n == nil {
		return Null
	}
	return n.kind
}

// Text returns a scalar as it was written, so 0123 stays "0123". It returns ""
// for null, a list and a map.
func (n *Node) Text() string {
	if n.Kind() == Null {
		return ""
	}
	return n.text
}

// Bool reports whether the node is the boolean true.
func (n *Node) Bool() bool { return n.Kind() == Bool && strings.EqualFold(n.text, "true") }

// Unquoted reports whether the node is a YAML scalar written without quotes.
func (n *Node) Unquoted() bool { return n != nil && n.plain }

// Items returns a list's items, and nil for anything else.
func (n *Node) Items() []*Node {
	if n.Kind() != List {
		return nil
	}
	return n.children
}

// Members yields a map's keys and values in the order written.
func (n *Node) Members() iter.Seq2[*Node, *Node] {
	return func(yield func(key, value *Node) bool) {
		if n.Kind() != Map {
			return
		}
		for i := 0; i < len(n.children); i += 2 {
			if !yield(n.children[i], n.children[i+1]) {
				return
			}
		}
	}
}

// Get returns a map's value for key, or nil.
func (n *Node) Get(key string) *Node {
	for k, v := range n.Members() {
		if k.text == key {
			return v
		}
	}
	return nil
}

// Strings returns the Text of each item of a list.
func (n *Node) Strings() []string {
	var texts []string
	for _, item := range n.Items() {
		texts = append(texts, item.Text())
	}
	return texts
}

// JSON returns the node as a JSON value, with numbers as json.Number.
func (n *Node) JSON() any {
	switch n.Kind() {
	case Bool:
		return n.Bool()
	case Number:
		return json.Number(n.text)
	case String:
		return n.text
	case List:
		list := make([]any, len(n.children))
		for i, item := range n.children {
			list[i] = item.JSON()
		}
		return list
	case Map:
		m := make(map[string]any, len(n.children)/2)
		for k, v := range n.Members() {
			m[k.text] = v.JSON()
		}
		return m
	default:
		return nil
	}
}

// Decode stores the node in a value, by the rules of encoding/json. Validate
// the node against a Schema first: Decode's errors name no line.
func (n *Node) Decode(into any) error {
	data, err := json.Marshal(n.JSON())
	if err != nil {
		return err
	}
	dec := json.NewDecoder(strings.NewReader(string(data)))
	dec.UseNumber()
	return dec.Decode(into)
}

// Position returns where the node was written.
func (n *Node) Position() Position {
	if n == nil {
		return Position{}
	}
	return Position{File: *n.file, Line: int(n.line)}
}

var variable = regexp.MustCompile(`\$?\$\{[A-Za-z_][A-Za-z0-9_]*\}`)

// Expand replaces ${NAME} in every string value, and $${NAME} with ${NAME}. It
// works on parsed values, so a variable can never add a key. A name that lookup
// does not know is a problem.
func (n *Node) Expand(lookup func(name string) (string, bool)) Problems {
	var problems Problems
	switch n.Kind() {
	case List:
		for _, item := range n.children {
			problems = append(problems, item.Expand(lookup)...)
		}
	case Map:
		for _, v := range n.Members() {
			problems = append(problems, v.Expand(lookup)...)
		}
	case String:
		n.text = variable.ReplaceAllStringFunc(n.text, func(use string) string {
			if use[1] == '$' {
				return use[1:]
			}
			name := use[2 : len(use)-1]
			value, ok := lookup(name)
			if !ok {
				problems.Add(n, "export it, or write the value here", "the environment variable %s is not set", name)
				return use
			}
			return value
		})
		if kind := guess(n.text); n.plain && kind != Null {
			n.kind = kind
		}
	default:
	}
	return problems
}

var jsonNumber = regexp.MustCompile(`^-?(0|[1-9][0-9]*)(\.[0-9]+)?([eE][-+]?[0-9]{1,3})?$`)

// guess types an unquoted YAML scalar. Only what JSON would call a number or a
// boolean is one, so no, 0123, 0x1F and 1_000 are all text.
func guess(text string) Kind {
	switch text {
	case "", "~", "null", "Null", "NULL":
		return Null
	case "true", "True", "TRUE", "false", "False", "FALSE":
		return Bool
	}
	if c := text[0]; (c == '-' || c >= '0' && c <= '9') && jsonNumber.MatchString(text) {
		return Number
	}
	return String
}
