package index

import (
	"cmp"
	"maps"
	"math/rand/v2"
	"slices"
	"testing"
)

type pair struct {
	key  uint64
	name int
}

// An item is known by its name, and its value shows which write it came from.
type item struct{ name, value int }

func byName(a, b *item) int { return cmp.Compare(a.name, b.name) }

// keyOf makes keys that cluster, collide, and lie at both ends of the range.
func keyOf(r *rand.Rand, mask uint64) uint64 {
	switch r.IntN(8) {
	case 0:
		return ^(r.Uint64() & 0x33)
	case 1:
		return r.Uint64N(3)<<32 | r.Uint64N(200)
	case 2:
		return 7
	}
	return r.Uint64() & mask
}

func FuzzATreeAndItsAncestorsHoldWhatAMapWould(f *testing.F) {
	for seed, mask := range []uint64{1<<64 - 1, 0xff, 0xf00000000000000f, 0x0180000180000001, 0, 0xffff << 28} {
		f.Add(uint64(seed), mask)
	}
	f.Fuzz(func(t *testing.T, seed, mask uint64) {
		r := rand.New(rand.NewPCG(seed, 1))
		trees, models := []Tree[item]{{}}, []map[pair]int{{}}
		var known []pair
		for round := range 24 {
			model, edits := maps.Clone(models[round]), make([]Edit[item], r.IntN(1<<r.IntN(11)))
			deleting := r.IntN(10)
			for i := range edits {
				p := pair{keyOf(r, mask), r.IntN(50)}
				remove := r.IntN(9) < deleting
				if len(known) > 0 && (remove || r.IntN(4) == 0) {
					p = known[r.IntN(len(known))]
				} else {
					known = append(known, p)
				}
				edits[i] = Edit[item]{Entry[item]{p.key, &item{p.name, r.Int()}}, remove}
				model[p] = edits[i].Item.value
				if remove {
					delete(model, p)
				}
			}
			trees, models = append(trees, trees[round].With(edits, byName)), append(models, model)
		}
		for i := range trees {
			agree(t, r, mask, &trees[i], models[i])
		}

		var all []Edit[item]
		for _, p := range known {
			all = append(all, Edit[item]{Entry[item]{p.key, &item{name: p.name}}, true})
		}
		if empty := trees[len(trees)-1].With(all, byName); empty.leaf != nil || empty.branch != nil {
			t.Errorf("with everything deleted, %+v is left, want an empty tree", empty)
		}
	})
}

func agree(t *testing.T, r *rand.Rand, mask uint64, tree *Tree[item], model map[pair]int) {
	t.Helper()
	if tree.Len() != len(model) {
		t.Fatalf("Len is %d, want %d", tree.Len(), len(model))
	}
	sorted := slices.SortedFunc(maps.Keys(model), func(a, b pair) int { return cmp.Or(cmp.Compare(a.key, b.key), cmp.Compare(a.name, b.name)) })
	check := func(first, last uint64, most int) {
		var got, want []pair
		for key, it := range tree.Range(first, last) {
			p := pair{key, it.name}
			if it.value != model[p] {
				t.Fatalf("%v has the value of another write", p)
			}
			got = append(got, p)
			if len(got) == most {
				break
			}
		}
		for _, p := range sorted {
			if p.key >= first && p.key <= last && len(want) != most {
				want = append(want, p)
			}
		}
		if !slices.Equal(got, want) {
			t.Fatalf("from %x to %x: got %x, want %x", first, last, got, want)
		}
	}
	check(0, 1<<64-1, -1)
	for range 10 {
		key := keyOf(r, mask)
		check(key, keyOf(r, mask), 1+r.IntN(100))
		if len(sorted) > 0 {
			key = sorted[r.IntN(len(sorted))].key
		}
		check(key, key, -1)
		check(key&^(1<<32-1), key|(1<<32-1), -1)
	}
}

func TestOneEditCopiesOnlyItsPath(t *testing.T) {
	r, edits := rand.New(rand.NewPCG(1, 1)), make([]Edit[item], 50_000)
	for i := range edits {
		edits[i].Entry = Entry[item]{r.Uint64(), &item{}}
	}
	tree := new(Tree[item]).With(edits, byName)
	one := Edit[item]{Entry: Entry[item]{r.Uint64(), &item{}}}
	if n := testing.AllocsPerRun(10, func() { tree.With([]Edit[item]{one}, byName) }); n > 40 {
		t.Errorf("one edit made %v allocations, want at most 40", n)
	}
}
