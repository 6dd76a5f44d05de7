package document

import (
	"bytes"
	"errors"
	"io"
	"slices"

	"go.yaml.in/yaml/v3"
)

// The YAML reader builds a tree of a whole document, at twenty times the size of
// its text. So the items of a long list are cut out, and shown to it a piece at a time.
//
// Where to cut is a guess from the indentation, which the reader then proves: a list
// must begin where the cut ends, and each piece must be a list by itself. After any
// surprise or problem the text is read whole, so that no result or message differs.

// pieceBytes is the size at which a piece ends, with the item that it is in.
const pieceBytes = 64 << 10

// A listPrefix is the first items of a list that is written with dashes.
type listPrefix struct {
	// line is that of the first dash, and column that of all.
	line, column int
	pieces       [][]byte
}

// parseInPieces returns nil for a text that must be read whole.
func parseInPieces(name string, text []byte, size int) []*Node {
	if len(text) <= size || slices.ContainsFunc([]rune(otherLineEnds), func(end rune) bool { return bytes.ContainsRune(text, end) }) {
		return nil
	}
	b := newBuilder(name)
	var rest []byte
	rest, b.cutOut = cut(text, size)
	if len(b.cutOut) == 0 {
		return nil
	}
	docs := b.parseYAML(text, rest)
	if b.gaveUp || len(b.problems) > 0 {
		return nil
	}
	for _, s := range b.cutOut {
		if s.pieces != nil {
			return nil
		}
	}
	return docs
}

// cut returns the text with blank lines in place of its list prefixes. It also returns
// the prefixes, by the line and column of the dash that follows each.
func cut(text []byte, size int) (rest []byte, cutOut map[[2]int]listPrefix) {
	cutOut = map[[2]int]listPrefix{}
	var list listPrefix
	// The piece that is not yet full starts at start, on startLine. kept is how much of the text has been dealt with.
	var number, offset, start, startLine, kept int
	for line := range bytes.Lines(text) {
		number++
		content := bytes.TrimLeft(line, " ")
		column := len(line) - len(content) + 1
		dash := bytes.HasPrefix(content, []byte("- ")) || bytes.HasPrefix(content, []byte("-\n"))
		switch {
		case len(content) == 0 || content[0] == '\n' || content[0] == '#', list.column > 0 && column > list.column:
		case !dash:
			list = listPrefix{}
		case column != list.column:
			list, start, startLine = listPrefix{line: number, column: column}, offset, number
		case offset-start >= size:
			rest = append(append(rest, text[kept:start]...), bytes.Repeat([]byte("\n"), number-startLine)...)
			list.pieces = append(list.pieces, text[start:offset])
			delete(cutOut, [2]int{startLine, column})
			cutOut[[2]int{number, column}] = list
			start, startLine, kept = offset, number, offset
		}
		offset += len(line)
	}
	if len(cutOut) == 0 {
		return text, nil
	}
	return append(rest, text[kept:]...), cutOut
}

// restoreItems gives a list the items that were cut out before it, if any were.
func (b *builder) restoreItems(n *Node, y *yaml.Node, depth int, aliased bool) {
	place := [2]int{int(n.line), y.Column}
	s, ok := b.cutOut[place]
	if !ok {
		return
	}
	b.gaveUp = b.gaveUp || aliased
	b.cutOut[place], b.linesBefore = listPrefix{}, s.line-1
	for _, piece := range s.pieces {
		list := listIn(piece)
		b.gaveUp = b.gaveUp || list == nil || len(b.problems) > 0
		if b.gaveUp {
			break
		}
		b.items(n, list, depth, false)
		b.linesBefore += bytes.Count(piece, []byte("\n"))
	}
	n.line, b.linesBefore = int32(s.line), 0 //nolint:gosec // the text is at most MaxBytes
}

// listIn returns nil unless a piece is one list that does not depend on the rest of its file.
func listIn(piece []byte) *yaml.Node {
	var doc, more yaml.Node
	dec := yaml.NewDecoder(bytes.NewReader(piece))
	if dec.Decode(&doc) != nil || !errors.Is(dec.Decode(&more), io.EOF) || doc.Content[0].Kind != yaml.SequenceNode || hasAnchorOrTag(&doc) {
		return nil
	}
	return doc.Content[0]
}

// hasAnchorOrTag finds an anchor, which may be used anywhere after it, or a tag, which a directive may have redefined.
func hasAnchorOrTag(y *yaml.Node) bool {
	return y.Anchor != "" || y.Style&yaml.TaggedStyle != 0 || slices.ContainsFunc(y.Content, hasAnchorOrTag)
}
