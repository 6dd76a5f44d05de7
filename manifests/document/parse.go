package document

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"sync"

	"github.com/go-json-experiment/json/jsontext"
	"go.yaml.in/yaml/v3"
)

// Parse reads the documents in a YAML or JSON file. name is only for messages.
// A repeated key is an error, and so is a file with no document. The error is a
// Problems.
func Parse(name string, data []byte) ([]*Node, error) {
	text, err := Text(name, data)
	if err != nil {
		return nil, err
	}
	// JSON is nearly YAML, but a YAML reader misses surrogate pairs and long
	// keys, and takes several times the memory.
	if start := bytes.TrimLeft(text, " \t\n"); len(start) > 0 && (start[0] == '{' || start[0] == '[') {
		b := newBuilder(name)
		root, err := b.parseJSON(text)
		if err == nil {
			return []*Node{root}, b.problems.Err()
		}
		if strings.HasSuffix(strings.ToLower(name), ".json") {
			return nil, err
		}
	}
	if docs := parseInPieces(name, text, pieceBytes); docs != nil {
		return docs, nil
	}
	b := newBuilder(name)
	docs := b.parseYAML(text, text)
	if len(docs) == 0 && len(b.problems) == 0 {
		return nil, Problems{{File: name, Message: "the file is empty", Suggestion: "fill it in or remove it"}}
	}
	return docs, b.problems.Err()
}

// ParseOne is Parse for a file that must hold exactly one document.
func ParseOne(name string, data []byte) (*Node, error) {
	docs, err := Parse(name, data)
	if err != nil {
		return nil, err
	}
	if len(docs) > 1 {
		return nil, Problems{docs[1].Position().Problem("remove the --- line and join the two", "the file holds more than one document")}
	}
	return docs[0], nil
}

type builder struct {
	nodes
	problems     Problems
	aliased      int
	aliasedBytes int
	gaveUp       bool
	// bareTags has the line and column of each "! " in a YAML text, or of the anchor before it.
	bareTags map[[2]int]bool
	// lines gives the lines of a YAML text.
	lines func() []string
	// cutOut has the items that the YAML reader was not shown, by the line and column at which their list goes on.
	cutOut map[[2]int]listPrefix
	// linesBefore is how many lines come before the piece that is being read.
	linesBefore int
}

func newBuilder(name string) *builder { return &builder{nodes: nodes{scalar: &contents{file: &name}}} }

func (b *builder) abort(at *Node, suggestion, format string, args ...any) {
	if !b.gaveUp {
		b.problems.Add(at, suggestion, format, args...)
	}
	b.gaveUp = true
}

func (b *builder) refuseRepeats(m *Node) {
	seen := make(map[string]*Node, 8)
	for key := range m.Members() {
		if first, ok := seen[key.text]; ok {
			if !b.problems.full(key) {
				b.problems.Add(key, "remove or rename one", "duplicate key %.80q, first written on line %d", key.text, first.line)
			}
			continue
		}
		seen[key.text] = key
	}
}

func (b *builder) parseJSON(text []byte) (*Node, error) {
	dec := jsontext.NewDecoder(bytes.NewBuffer(text), jsontext.AllowDuplicateNames(true))
	line, counted := int32(1), int64(0)
	lineAt := func(offset int64) int32 {
		offset = min(offset, int64(len(text)))
		if offset > counted {
			line += int32(bytes.Count(text[counted:offset], []byte("\n"))) //nolint:gosec // the text is at most MaxBytes
			counted = offset
		}
		return line
	}
	var open []*Node // the children so far of each list and map that has not ended
	var value func(depth int) (*Node, error)
	value = func(depth int) (*Node, error) {
		tok, err := dec.ReadToken()
		if err != nil {
			return nil, err
		}
		n := b.node(int(lineAt(dec.InputOffset())))
		kind, end := List, jsontext.Kind(']')
		switch tok.Kind() {
		case '[':
		case '{':
			kind, end = Map, '}'
		case '"':
			n.kind, n.text = String, b.shared(tok.String())
			return n, nil
		default:
			n.text = tok.String()
			n.kind = guess(n.text)
			if n.kind == String {
				return nil, errors.New("a number is out of range")
			}
			return n, nil
		}
		if depth >= MaxNesting {
			return nil, fmt.Errorf("values nest deeper than %d levels", MaxNesting)
		}
		first := len(open)
		for dec.PeekKind() != end {
			child, err := value(depth + 1)
			if err != nil {
				return nil, err
			}
			open = append(open, child)
		}
		n.setChildren(kind, slices.Clone(open[first:]))
		open = open[:first]
		if _, err = dec.ReadToken(); err == nil {
			b.refuseRepeats(n)
		}
		return n, err
	}
	root, err := value(0)
	if err == nil {
		if _, err = dec.ReadToken(); errors.Is(err, io.EOF) {
			return root, nil
		}
		err = errors.New("there is text after the document's end")
	}
	offset := dec.InputOffset()
	if syntax, ok := errors.AsType[*jsontext.SyntacticError](err); ok {
		offset, err = syntax.ByteOffset, syntax.Err
	}
	return nil, Problems{{File: *b.scalar.file, Line: int(lineAt(offset)), Message: "invalid JSON: " + err.Error()}}
}

var yamlError = regexp.MustCompile(`(?s)^yaml: (?:line (\d+): )?(.*)$`)

// parseYAML reads shown, which is the text less what was cut out of it.
func (b *builder) parseYAML(text, shown []byte) []*Node {
	b.findBareTags(text)
	b.lines = sync.OnceValue(func() []string { return yamlLines(text) })
	var docs []*Node
	for dec := yaml.NewDecoder(bytes.NewReader(shown)); ; {
		var doc yaml.Node
		err := dec.Decode(&doc)
		if errors.Is(err, io.EOF) {
			return docs
		}
		if err != nil {
			b.problems = append(b.problems, syntaxProblem(*b.scalar.file, err))
			return nil
		}
		if root := b.fromYAML(doc.Content[0], 0, false); root.kind != Null {
			docs = append(docs, root)
		}
	}
}

var bareTag = regexp.MustCompile(`(&[^\s!]+\s+)?!\s`)

// findBareTags notes where a value could start with a lone !, which the YAML
// reader drops without a trace.
func (b *builder) findBareTags(text []byte) {
	if !bytes.Contains(text, []byte("!")) {
		return
	}
	b.bareTags = map[[2]int]bool{}
	line, column, at := 1, 1, 0
	for _, match := range bareTag.FindAllIndex(text, -1) {
		for _, r := range string(text[at:match[0]]) {
			column++
			if r == '\n' || strings.ContainsRune(otherLineEnds, r) {
				line, column = line+1, 1
			}
		}
		at, b.bareTags[[2]int{line, column}] = match[0], true
	}
}

func syntaxProblem(file string, err error) Problem {
	p := Problem{File: file, Message: "invalid YAML: " + err.Error(), Line: 1}
	if m := yamlError.FindStringSubmatch(err.Error()); m != nil {
		if line, err := strconv.Atoi(m[1]); err == nil {
			p.Line = line
		}
		p.Message = "invalid YAML: " + m[2]
	}
	p.Suggestion = "from this line on, check the indentation (spaces, not tabs), and quote text that starts with ! or holds : # [ ] { } or a comma"
	return p
}

func (b *builder) fromYAML(y *yaml.Node, depth int, aliased bool) *Node {
	n := b.node(b.linesBefore + y.Line)
	if aliased {
		b.aliased++
		b.aliasedBytes += len(y.Value)
		if b.aliased > maxAliased || b.aliasedBytes > maxAliasedBytes {
			b.abort(n, "write the values out", "aliases expand to more than %d values or %d MiB", maxAliased, maxAliasedBytes>>20)
		}
	}
	if depth > MaxNesting {
		b.abort(n, "", "values nest deeper than %d levels", MaxNesting)
	}
	b.gaveUp = b.gaveUp || b.problems.full(n)
	if b.gaveUp {
		return n
	}
	if y.Style&yaml.TaggedStyle != 0 && y.Tag != "!!str" || b.bareTags[[2]int{int(n.line), y.Column}] {
		// An unquoted !subject.active is a tag to YAML, and the negation would be lost.
		b.problems.Add(n, "put text that starts with ! in quotes", "YAML reads the ! here as a tag")
	}
	switch y.Kind {
	case yaml.AliasNode:
		return b.fromYAML(y.Alias, depth, true)
	case yaml.SequenceNode:
		n.setChildren(List, make([]*Node, 0, len(y.Content)))
		b.restoreItems(n, y, depth, aliased)
		b.items(n, y, depth, aliased)
	case yaml.MappingNode:
		b.mapping(n, y, depth, aliased)
	default:
		n.kind, n.text = String, b.shared(y.Value)
		n.plain = y.Style == 0
		if n.plain {
			n.kind = guess(y.Value)
			b.refuseComment(n)
		}
	}
	return n
}

func (b *builder) items(n *Node, y *yaml.Node, depth int, aliased bool) {
	for _, item := range y.Content {
		child := b.fromYAML(item, depth+1, aliased)
		n.children = append(n.children, child)
		b.refuseJoined(child, y.Style&yaml.FlowStyle != 0, item)
	}
}

func (b *builder) mapping(n *Node, y *yaml.Node, depth int, aliased bool) {
	n.setChildren(Map, make([]*Node, 0, len(y.Content)))
	var merged []*Node
	for i := 0; i < len(y.Content); i += 2 {
		key, value := b.fromYAML(y.Content[i], depth+1, aliased), b.fromYAML(y.Content[i+1], depth+1, aliased)
		switch {
		case key.plain && key.text == "<<" && value.kind == List:
			merged = append(merged, value.children...)
		case key.plain && key.text == "<<":
			merged = append(merged, value)
		case key.kind == List || key.kind == Map:
			b.problems.Add(key, "put text that starts with { or [ in quotes", "a key must be text")
		default:
			key.kind = String
			n.children = append(n.children, key, value)
		}
	}
	b.refuseRepeats(n)
	if len(merged) == 0 || b.gaveUp {
		return
	}
	have := map[string]bool{}
	for key := range n.Members() {
		have[key.text] = true
	}
	for _, m := range merged {
		if m.kind != Map {
			b.problems.Add(m, "", "only a map can be merged with <<")
		}
		for key, value := range m.Members() {
			if !have[key.text] {
				have[key.text] = true
				n.children = append(n.children, key, value)
			}
		}
	}
}
