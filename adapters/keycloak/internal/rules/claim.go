package rules

import (
	"fmt"
	"maps"
	"slices"
	"strings"

	"github.com/writ/writ/internal/formula"
	"github.com/writ/writ/manifests"
)

// A claim is one term, or two, as text.
type claim struct {
	name  string
	terms []*formula.Term
	// write is given the terms' values, when all are known.
	write func(values []manifests.Value) string
	// mentioned has the members that policies look for in a list. The others are
	// not pushed, so a subject can have more roles than a claim token could hold.
	mentioned map[string]bool
}

func (c *claim) value(f *manifests.Facts) string {
	values, ok := formula.Values(f, c.terms...)
	if !ok {
		return unknown
	}
	return known + c.write(values)
}

// claim returns the action's claim of that form over those terms, and adds it if it is new.
func (c *compiler) claim(form string, write func([]manifests.Value) string, terms ...*formula.Term) *claim {
	var words, key []string
	for _, t := range terms {
		words, key = append(words, name(t)), append(key, name(t), string(typeOf(t)))
	}
	id := fmt.Sprintf("%s %q", form, key)
	if c.claims[id] == nil {
		// A dot or a bracket in the name would be read as a path.
		base := strings.Join(strings.FieldsFunc(strings.Join(append(words, form), " "), func(r rune) bool { return !isAlphanumeric(r) }), "_")
		base = base[:min(len(base), maxLabel)]
		name := base
		for n := 2; name == "" || c.taken[name]; n++ {
			name = fmt.Sprintf("%s_%d", base, n)
		}
		c.taken[name], c.claims[id] = true, &claim{name: name, terms: terms, write: write, mentioned: map[string]bool{}}
	}
	return c.claims[id]
}

func isAlphanumeric(r rune) bool {
	return 'a' <= r && r <= 'z' || 'A' <= r && r <= 'Z' || '0' <= r && r <= '9'
}

// plain is a scalar, as its text.
func (c *compiler) plain(t *formula.Term) *claim {
	return c.claim("", func(v []manifests.Value) string { return text(v[0]) }, t)
}

// pair is two scalars, as "A,B".
func (c *compiler) pair(a, b *formula.Term) *claim {
	return c.claim("pair", func(v []manifests.Value) string { return item(v[0]) + "," + item(v[1]) }, a, b)
}

// paddedPair is pair for pairLess.
func (c *compiler) paddedPair(a, b *formula.Term) *claim {
	return c.claim("padded", func(v []manifests.Value) string { return padded(v[0]) + "," + padded(v[1]) }, a, b)
}

// candidate is a scalar and then the members of a collection, as "A,B,C,".
func (c *compiler) candidate(a, collection *formula.Term) *claim {
	return c.claim("list", func(v []manifests.Value) string {
		return strings.Join(slices.Concat([]string{item(v[0])}, members(v[1]), []string{""}), ",")
	}, a, collection)
}

// among is those members of a collection that the action's policies look for, as ",A,B,".
func (c *compiler) among(collection *formula.Term, sought manifests.List) *claim {
	var k *claim
	k = c.claim(" ", func(v []manifests.Value) string {
		kept := slices.DeleteFunc(members(v[0]), func(member string) bool { return !k.mentioned[member] })
		return strings.Join(slices.Concat([]string{""}, kept, []string{""}), ",")
	}, collection)
	for _, v := range sought {
		k.mentioned[item(v)] = true
	}
	return k
}

// members returns a list's items or a map's keys, each once.
func members(collection manifests.Value) []string {
	list, _ := collection.(manifests.List)
	if m, ok := collection.(manifests.Map); ok {
		list = manifests.StringList(slices.Collect(maps.Keys(m)))
	}
	items := make([]string, len(list))
	for i, v := range list {
		items[i] = item(v)
	}
	slices.Sort(items)
	return slices.Compact(items)
}
