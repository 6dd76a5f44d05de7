package generate

import (
	"math"
	"math/rand/v2"
	"strings"
	"time"

	"github.com/writ/writ/manifests"
)

// lookalikes are families of texts that an engine could take for one another.
var lookalikes = [][]string{
	{"ann", "Ann", "ANN", "ann "},
	{"k", "K", "\u212a"},
	{"a:b", "a%3Ab", "a%3ab", "a%253Ab", "a b", "a_b", "a+b"},
	{"*", "a", "a*", ".*", "a.b", "a|b"},
	{"g", "g#member", "group:g#member", "user:*", "user:g"},
	{"caf\u00e9", "cafe\u0301", "cafe", "\u65e5\u672c", "??", "\U0001F600", "\ufffd"},
	{`"`, `\"`, `\`, `\E.*`, `" || true || "`, "a\nb", "a\x00b", "a,b", "${x}"},
	{"7", "007", "7.0", "true", "null"},
	{strings.Repeat("x", 299) + "a", strings.Repeat("x", 299) + "b", strings.Repeat("x", 1024), strings.Repeat("#", 200)},
}

var (
	// Each of these is used with the integer after it. 3037000499 is the last whose square fits.
	extremes  = []int64{math.MaxInt64 - 1, math.MinInt64, 1<<62 - 1, -(1 << 62) - 1, 1 << 53, -(1 << 53) - 1, 1<<31 - 1, 3037000499}
	doubles   = []manifests.Double{0, 0.1, 0.2, 0.5, 0.30000000000000004, -1.5, 2, 1e15}
	durations = []time.Duration{0, time.Nanosecond, time.Millisecond, time.Second, time.Hour, -time.Hour, 24 * time.Hour}
	zones     = []manifests.String{"UTC", "Europe/Berlin", "Asia/Kolkata", "America/New_York"}
	patterns  = []manifests.String{"^a", "[0-9]$", "a.b", "(?i)^ann$", `^\PL`}
	levels    = []string{"public", "internal", "confidential", "Public", "a.c"}
)

// pools are the few values that one world uses, so that they often meet.
type pools struct {
	texts, names, keys []string
	integers           []int64
	times              []time.Time
	// presence is how many attributes in a hundred are there.
	presence int
}

func pick[T any](r *rand.Rand, from []T) T { return from[r.IntN(len(from))] }

// some returns n different items, or all if there are fewer.
func some[T any](r *rand.Rand, from []T, n int) []T {
	var chosen []T
	for _, i := range r.Perm(len(from))[:min(n, len(from))] {
		chosen = append(chosen, from[i])
	}
	return chosen
}

func (g *Generator) chance(percent int) bool { return g.IntN(100) < percent }

// confusable returns n different texts, of as few families as will do.
func (g *Generator) confusable(n int) (texts []string) {
	for _, family := range some(g.Rand, lookalikes, len(lookalikes)) {
		texts = append(texts, some(g.Rand, family, min(n-len(texts), 2+g.IntN(3)))...)
	}
	return texts
}

func (g *Generator) fillPools() {
	g.texts, g.names = g.confusable(3), g.confusable(4)
	if g.chance(30) {
		g.texts = append(g.texts, "")
	}
	g.keys = []string{"k", pick(g.Rand, []string{"j", "K", "a.b", "a b", "__entity", `"`})}
	base := int64(pick(g.Rand, []int{-1, 0, 1, 9, 99}))
	g.integers = some(g.Rand, []int64{base - 1, base, base + 1, 2}, 1+g.IntN(4))
	for _, n := range some(g.Rand, extremes, g.IntN(3)) {
		g.integers = append(g.integers, n, n+1)
	}
	start := time.Date(2026, time.Month(1+g.IntN(12)), 1+g.IntN(28), g.IntN(24), 0, 0, 0, time.UTC)
	g.times = []time.Time{start, start.Add(pick(g.Rand, durations)), start.Add(-pick(g.Rand, durations)), start.Add(time.Duration(g.IntN(100)) * time.Hour)}
	g.presence = pick(g.Rand, []int{50, 70, 90})
}

func (g *Generator) value(typ manifests.Type) manifests.Value {
	switch typ {
	case manifests.TypeBool:
		return manifests.Bool(g.chance(50))
	case manifests.TypeInt:
		return manifests.Int(pick(g.Rand, g.integers))
	case manifests.TypeDouble:
		return pick(g.Rand, doubles)
	case manifests.TypeDuration:
		return manifests.Duration(pick(g.Rand, durations))
	case manifests.TypeTimestamp:
		if g.chance(4) {
			return manifests.Timestamp(time.Date(pick(g.Rand, []int{1500, 1969, 9999}), 12, 31, 23, 59, 59, 0, time.UTC))
		}
		return manifests.Timestamp(pick(g.Rand, g.times))
	case intMap:
		return g.members(manifests.TypeInt)
	case stringList, intList:
		element, _ := typ.List()
		list := manifests.List{}
		for range g.IntN(4) {
			list = append(list, g.value(element))
		}
		return list
	}
	return manifests.String(pick(g.Rand, g.texts))
}

func (g *Generator) members(typ manifests.Type) manifests.Map {
	m := manifests.Map{}
	for _, key := range g.keys {
		if g.chance(g.presence) {
			m[key] = g.value(typ)
		}
	}
	return m
}

// attributes gives each field of a scope a value, at the given chance in a hundred.
func (g *Generator) attributes(scope manifests.Scope, percent int, builtInOnly bool) (all manifests.Attributes) {
	for _, f := range fields {
		if f.scope != scope || builtInOnly && !f.builtIn || !g.chance(percent) {
			continue
		}
		value := g.value(f.typ)
		switch {
		case f.name == levelName && g.chance(90):
			value = manifests.String(pick(g.Rand, levels[:3]))
		case f.name == levelName:
			value = manifests.String(pick(g.Rand, levels))
		case f.builtIn && f.typ == stringList && g.chance(80):
			value = manifests.StringList(some(g.Rand, g.names, g.IntN(len(g.names)+1)))
		}
		all = append(all, manifests.Attribute{Name: f.name, Value: value})
	}
	return all
}
