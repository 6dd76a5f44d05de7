package authored

import (
	"bytes"
	"fmt"
	"strings"

	"github.com/cedar-policy/cedar-go/x/exp/schema/ast"

	"github.com/writ/writ/manifests/document"
)

// Cedar's parsers have no limits of their own. They recurse, and write out in full what is named twice.
const (
	maxNesting = 1000
	// maxOperators bounds one policy, whose tree may be as deep as it has operators.
	maxOperators = 100_000
	// maxSchemaTypes bounds the types in a schema once its common types are written out.
	maxSchemaTypes = 1_000_000
)

// tokens yields words and single other characters with their offsets, but no string, comment or space.
func (f file) tokens(yield func(at int, token []byte) bool) {
	inWord := func(c byte) bool { return c == '_' || '0' <= c && c <= '9' || 'a' <= c|0x20 && c|0x20 <= 'z' }
	for at, end := 0, 0; at < len(f.text); at = end {
		skipWhile := func(more func(c byte) bool) {
			for end < len(f.text) && more(f.text[end]) {
				end++
			}
		}
		end++
		switch {
		case f.text[at] <= ' ':
			continue
		case f.text[at] == '"':
			for ; end < len(f.text) && f.text[end] != '"'; end++ {
				if f.text[end] == '\\' {
					end++
				}
			}
			end++
			continue
		case bytes.HasPrefix(f.text[at:], []byte("//")):
			skipWhile(func(c byte) bool { return c != '\n' })
			continue
		case bytes.HasPrefix(f.text[at:], []byte("/*")):
			comment, _, _ := bytes.Cut(f.text[end+1:], []byte("*/"))
			end = at + len(comment) + len("/**/")
			continue
		case inWord(f.text[at]):
			skipWhile(inWord)
		}
		if !yield(at, f.text[at:end]) {
			return
		}
	}
}

func (f file) refuse(at int, suggestion, format string, args ...any) error {
	return document.Problems{document.Position{File: f.name, Line: bytes.Count(f.text[:at], []byte("\n")) + 1}.Problem(suggestion, format, args...)}
}

// checkNesting is given the characters that open and close a level.
func (f file) checkNesting(opening, closing string) error {
	depth := 0
	for at, token := range f.tokens {
		if strings.IndexByte(opening, token[0]) >= 0 {
			depth++
		} else if strings.IndexByte(closing, token[0]) >= 0 {
			depth = max(depth-1, 0)
		}
		if depth > maxNesting {
			return f.refuse(at, "", "brackets nest deeper than %d levels", maxNesting)
		}
	}
	return nil
}

// checkOperators is for policies in Cedar's own syntax, whose nesting has been checked.
func (f file) checkOperators() error {
	// began has, for each open bracket, the count at which its current operand began.
	count, began := 0, []int{0}
	// Cedar reads "x has a.b" as "x has a && x.a has b", so each dot repeats what came before it.
	repeated := -1
	for at, token := range f.tokens {
		top := len(began) - 1
		switch string(token) {
		case ";":
			count, began = 0, append(began[:0], 0)
		case "[", "{":
			count++
			fallthrough
		case "(":
			began = append(began, count)
		case ")", "]", "}":
			began = began[:max(top, 1)]
		case ",":
			began[top] = count
		case "&", "|", "if":
			if string(token) == "if" || at > 0 && f.text[at-1] == token[0] {
				count++
			}
			began[top] = count
		case "has":
			repeated = count - began[top]
			continue
		case ".":
			count++
			if repeated >= 0 {
				repeated++
				count += repeated
			}
		case "!", "-", "+", "*":
			count++
		}
		if strings.IndexByte("&|,;)]}", token[0]) >= 0 {
			repeated = -1
		}
		if count > maxOperators {
			return f.refuse(at, "split it", "the policy has more than %d operators", maxOperators)
		}
	}
	return nil
}

// checkExpansion refuses common types that multiply, as aliases can in YAML.
func checkExpansion(s *ast.Schema) error {
	spaces := map[string]ast.Namespace{"": {Entities: s.Entities, Actions: s.Actions, CommonTypes: s.CommonTypes}}
	for name, space := range s.Namespaces {
		spaces[string(name)] = space
	}
	known := map[[2]string]int{}
	var size func(space string, t ast.IsType, depth int) int
	size = func(space string, t ast.IsType, depth int) int {
		if depth > 2*maxNesting {
			return maxSchemaTypes + 1
		}
		total := 1
		switch t := t.(type) {
		case ast.SetType:
			total += size(space, t.Element, depth+1)
		case ast.RecordType:
			for _, attribute := range t {
				total = min(total+size(space, attribute.Type, depth+1), maxSchemaTypes+1)
			}
		case ast.TypeRef:
			name := string(t)
			if i := strings.LastIndex(name, "::"); i >= 0 {
				space, name = name[:i], name[i+len("::"):]
			} else if _, own := spaces[space].CommonTypes[ast.Ident(name)]; !own {
				space = ""
			}
			key := [2]string{space, name}
			if known[key] == 0 {
				known[key] = 1 // Cedar names a cycle itself
				known[key] = size(space, spaces[space].CommonTypes[ast.Ident(name)].Type, depth+1)
			}
			return known[key]
		}
		return total
	}
	total := 0
	for name, space := range spaces {
		for _, e := range space.Entities {
			total += size(name, e.Shape, 0) + size(name, e.Tags, 0)
		}
		for _, a := range space.Actions {
			if a.AppliesTo != nil {
				total += size(name, a.AppliesTo.Context, 0)
			}
		}
	}
	if total > maxSchemaTypes {
		return fmt.Errorf("its common types come to more than %d types, or nest too deep, once they are written out", maxSchemaTypes)
	}
	return nil
}
