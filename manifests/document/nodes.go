package document

import "github.com/cespare/xxhash/v2"

// nodes makes the nodes of one file. A large file has millions, and collecting
// garbage among them is most of the time that reading it takes.
type nodes struct {
	scalar *contents
	// block has the nodes that were allocated together, and room for more.
	block  []Node
	recent [64]string
}

func (ns *nodes) node(line int) *Node {
	const smallest, largest = 8, 512
	if len(ns.block) == cap(ns.block) {
		ns.block = make([]Node, 0, min(max(2*cap(ns.block), smallest), largest))
	}
	ns.block = append(ns.block, Node{line: int32(line), contents: ns.scalar}) //nolint:gosec // the text is at most MaxBytes
	return &ns.block[len(ns.block)-1]
}

// shared returns text, in the memory of an earlier copy if there was one lately, as there is of most keys.
func (ns *nodes) shared(text string) string {
	slot := &ns.recent[xxhash.Sum64String(text)%uint64(len(ns.recent))]
	if *slot != text {
		*slot = text
	}
	return *slot
}

// setChildren makes a list or a map of a node.
func (n *Node) setChildren(kind Kind, children []*Node) {
	n.kind, n.contents = kind, &contents{file: n.file, children: children}
}
