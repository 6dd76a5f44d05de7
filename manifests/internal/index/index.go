// Package index keeps items in the order of their hashes, in a tree that never changes.
//
// The bits of a key say where its item is, so a lookup reads a few lines of memory
// where a B-tree's search would read a dozen, and a load takes linear time with no sort.
package index

import (
	"cmp"
	"iter"
	"math/bits"
	"slices"
)

const (
	// width is how many bits of a key choose among a branch's children.
	width = 4
	fan   = 1 << width
	// leafSize is the most entries in a leaf, unless they all have one key.
	leafSize = 48
)

// An Entry is an item under its key. Several items may have one key.
type Entry[T any] struct {
	Key  uint64
	Item *T
}

// An Edit adds an entry, or replaces or deletes the one whose item compares as equal.
type Edit[T any] struct {
	Entry[T]
	Delete bool
}

// A Tree is a leaf or a branch. Its zero value is empty.
type Tree[T any] struct {
	leaf   []Entry[T]
	branch *branch[T]
}

// A branch holds keys that agree with least in all the bits above its own, which start at shift.
type branch[T any] struct {
	least    uint64
	shift    int
	size     int
	children [fan]Tree[T]
}

func (b *branch[T]) place(key uint64) uint64 { return key >> b.shift % fan }

// span has the bits in which the keys of a branch may differ.
func span(shift int) uint64 { return fan<<shift - 1 }

// Len returns the number of entries.
func (t *Tree[T]) Len() int {
	if t.branch != nil {
		return t.branch.size
	}
	return len(t.leaf)
}

// Range yields, in order, the entries whose keys are from first to last.
func (t *Tree[T]) Range(first, last uint64) iter.Seq2[uint64, *T] {
	return func(yield func(uint64, *T) bool) { t.scan(first, last, 64, yield) }
}

// scan reports whether to go on. The keys of a leaf are spread over so many low bits.
func (t *Tree[T]) scan(first, last uint64, spread int, yield func(uint64, *T) bool) bool {
	for b := t.branch; b != nil; b = t.branch {
		first, last = max(first, b.least), min(last, b.least|span(b.shift))
		if first > last {
			return true
		}
		end := b.place(last)
		for i := b.place(first); i < end; i++ {
			if !b.children[i].scan(first, last, b.shift, yield) {
				return false
			}
			first = b.least | (i+1)<<b.shift
		}
		t, spread = &b.children[end], b.shift
	}
	// Hashes are spread evenly, so the key tells about where in the leaf it is.
	leaf := t.leaf
	i, _ := bits.Mul64(first<<(64-spread), uint64(len(leaf)))
	for i > 0 && leaf[i-1].Key >= first {
		i--
	}
	for _, e := range leaf[i:] {
		if e.Key > last {
			break
		}
		if e.Key >= first && !yield(e.Key, e.Item) {
			return false
		}
	}
	return true
}

// With returns the tree after some edits, made in order. It shares all that they leave
// alone, and overwrites edits. compare orders the items of one key.
func (t *Tree[T]) With(edits []Edit[T], compare func(a, b *T) int) Tree[T] {
	return t.with(edits, make([]Edit[T], len(edits)), compare)
}

func (t *Tree[T]) with(edits, scratch []Edit[T], compare func(a, b *T) int) Tree[T] {
	if len(edits) == 0 {
		return *t
	}
	differing := t.differing(edits)
	if t.branch == nil && (len(t.leaf)+len(edits) <= leafSize || differing == 0) {
		return Tree[T]{leaf: patched(t.leaf, edits, compare)}
	}
	b := t.fork(edits[0].Key, (bits.Len64(differing)-1)/width*width)

	// A counting sort keeps the edits of each child in their order.
	var ends [fan]int
	for i := range edits {
		ends[b.place(edits[i].Key)]++
	}
	for i, start := 0, 0; i < fan; i++ {
		ends[i], start = start, start+ends[i]
	}
	for _, e := range edits {
		end := &ends[b.place(e.Key)]
		scratch[*end] = e
		*end++
	}
	start := 0
	for i, end := range ends {
		b.children[i] = b.children[i].with(scratch[start:end], edits[start:end], compare)
		b.size += b.children[i].Len()
		start = end
	}
	return b.simplest()
}

// differing returns the bits in which the keys of the tree and of the edits may differ.
func (t *Tree[T]) differing(edits []Edit[T]) (differing uint64) {
	key := edits[0].Key
	for i := range edits {
		differing |= edits[i].Key ^ key
	}
	for _, e := range t.leaf {
		differing |= e.Key ^ key
	}
	if b := t.branch; b != nil {
		differing |= b.least ^ key | span(b.shift)
	}
	return differing
}

// fork returns a new branch with the tree's entries, and no size yet. The key is one that belongs in it.
func (t *Tree[T]) fork(key uint64, shift int) *branch[T] {
	b := &branch[T]{least: key &^ span(shift), shift: shift}
	switch old := t.branch; {
	case old == nil:
		for _, e := range t.leaf {
			child := &b.children[b.place(e.Key)]
			child.leaf = append(child.leaf, e)
		}
	case old.shift == shift:
		b.children = old.children
	default:
		b.children[b.place(old.least)] = *t
	}
	return b
}

// simplest returns the branch, unless a leaf or one of its children can stand for it.
func (b *branch[T]) simplest() Tree[T] {
	whole := Tree[T]{branch: b}
	for _, child := range &b.children {
		if child.Len() == b.size {
			return child
		}
	}
	if b.size > leafSize {
		return whole
	}
	leaf := make([]Entry[T], 0, b.size)
	for key, item := range whole.Range(0, 1<<64-1) {
		leaf = append(leaf, Entry[T]{key, item})
	}
	return Tree[T]{leaf: leaf}
}

func patched[T any](old []Entry[T], edits []Edit[T], compare func(a, b *T) int) []Entry[T] {
	leaf := append(make([]Entry[T], 0, len(old)+len(edits)), old...)
	for _, edit := range edits {
		i, found := slices.BinarySearchFunc(leaf, edit.Entry, func(a, b Entry[T]) int {
			if a.Key != b.Key {
				return cmp.Compare(a.Key, b.Key)
			}
			return compare(a.Item, b.Item)
		})
		switch {
		case found && edit.Delete:
			leaf = slices.Delete(leaf, i, i+1)
		case found:
			leaf[i] = edit.Entry
		case !edit.Delete:
			leaf = slices.Insert(leaf, i, edit.Entry)
		}
	}
	if cap(leaf) > 2*len(leaf) {
		return append([]Entry[T](nil), leaf...)
	}
	return leaf
}
