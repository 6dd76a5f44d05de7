package formula_test

import (
	"cmp"
	"fmt"
	"maps"
	"net/netip"
	"regexp"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/writ/writ/internal/formula"
	"github.com/writ/writ/manifests"
)

// An interpreter reads a formula as a compiler would: by the kinds, the operands and the
// guards. It leaves to CEL only the terms that compute something, and what is opaque or untyped.
type interpreter struct {
	t       *testing.T
	facts   *manifests.Facts
	related func(relation string, want bool) bool
	// known, if set, names the fields that must have been folded away.
	known func(manifests.Field) bool
}

func (in interpreter) holds(f *formula.Formula) bool {
	l := f.Leaf
	switch {
	case l == nil:
		return len(slices.DeleteFunc(slices.Clone(f.Parts), func(part *formula.Formula) bool { return !in.holds(part) })) >= f.Need
	case l.Kind == formula.Related:
		return in.related(l.Policy.Relation, l.Want)
	case !in.holds(l.Guard()):
		return false
	case l.Kind == formula.Opaque, l.Kind != formula.Present && slices.ContainsFunc(l.Operands, isUntyped):
		return l.AsTerm().Eval(in.facts) == manifests.Bool(l.Want)
	}
	return in.atom(l.Atom) == l.Want
}

// isUntyped includes the terms that dyn() lets have another type than they declare.
func isUntyped(t *formula.Term) bool {
	return strings.Contains(string(t.Type), "any") || slices.ContainsFunc(t.Operands, isUntyped)
}

func (in interpreter) atom(a *formula.Atom) bool {
	if a.Kind == formula.Present {
		return in.value(a.Term) != nil
	}
	var v [2]manifests.Value
	for i, operand := range a.Operands {
		if i == 1 && (a.Kind == formula.Some || a.Kind == formula.Every) && len(items(v[0])) == 0 {
			break
		}
		v[i] = in.value(operand)
		if v[i] == nil && operand.Kind != formula.Null {
			in.t.Fatalf("the guard of %s holds, and %s has no value; want one", a, operand)
		}
	}
	inside := func(collection manifests.Value, want bool) func(manifests.Value) bool {
		return func(item manifests.Value) bool {
			return slices.ContainsFunc(items(collection), func(other manifests.Value) bool { return equal(item, other) }) == want
		}
	}
	switch a.Kind {
	case formula.HasRole:
		return slices.ContainsFunc(manifests.StringList(a.Policy.Roles), inside(v[0], true)) || slices.ContainsFunc(manifests.StringList(a.Policy.Groups), inside(v[1], true))
	case formula.HasScopes:
		return !slices.ContainsFunc(manifests.StringList(a.Policy.Scopes), inside(v[0], false))
	case formula.IsTrue:
		return v[0] == manifests.Bool(true)
	case formula.Compare:
		same := equal(v[0], v[1])
		return map[string]bool{"==": same, "!=": !same, "<": less(v[0], v[1]), ">": less(v[1], v[0]), "<=": same || less(v[0], v[1]), ">=": same || less(v[1], v[0])}[a.Operator]
	case formula.In:
		return inside(v[1], true)(v[0])
	case formula.Match:
		return map[string]func(text, part string) bool{
			"startsWith": strings.HasPrefix, "endsWith": strings.HasSuffix, "contains": strings.Contains,
			"matches": func(text, pattern string) bool { return regexp.MustCompile(pattern).MatchString(text) },
		}[a.Operator](string(v[0].(manifests.String)), string(v[1].(manifests.String)))
	case formula.InCIDR:
		prefix, _ := formula.ParseRange(v[1])
		return prefix.Contains(netip.Addr(v[0].(manifests.IPAddress)))
	case formula.Some:
		return slices.ContainsFunc(items(v[0]), inside(v[1], !a.Outside))
	case formula.Every:
		return !slices.ContainsFunc(items(v[0]), inside(v[1], a.Outside))
	case formula.Empty:
		return len(items(v[0])) == 0
	default:
		panic(fmt.Sprint("no such kind of atom: ", a.Kind))
	}
}

func (in interpreter) value(t *formula.Term) manifests.Value {
	switch t.Kind {
	case formula.Constant:
		return t.Value
	case formula.Attribute, formula.Now:
		if field := cmp.Or(t.Field, formula.Clock); in.known != nil && in.known(field) {
			in.t.Fatalf("the formula still reads %s, want a constant", field)
		}
	case formula.Test, formula.Choice:
		for i, f := range []*formula.Formula{t.True, t.False} {
			if in.holds(f) && t.Kind == formula.Test {
				return manifests.Bool(i == 0)
			} else if in.holds(f) {
				return in.value(t.Operands[i])
			}
		}
		return nil
	case formula.Member:
		if members, ok := in.value(t.Operands[0]).(manifests.Map); ok && t.Operands[1].Type == manifests.TypeString {
			return members[string(in.value(t.Operands[1]).(manifests.String))]
		}
	case formula.List:
		list := manifests.List{}
		for _, operand := range t.Operands {
			list = append(list, in.value(operand))
		}
		return list
	default:
	}
	if t.Type == "bytes" {
		return manifests.String("no Value holds bytes, and bytes() cannot fail")
	}
	return t.Eval(in.facts)
}

func items(collection manifests.Value) manifests.List {
	if members, ok := collection.(manifests.Map); ok {
		return manifests.StringList(slices.Collect(maps.Keys(members)))
	}
	list, _ := collection.(manifests.List)
	return list
}

func equal(a, b manifests.Value) bool {
	return !formula.HasNaN(a) && manifests.Attributes{{Value: a}}.Equal(manifests.Attributes{{Value: b}})
}

func less(a, b manifests.Value) bool {
	switch a := a.(type) {
	case manifests.Int:
		return a < b.(manifests.Int)
	case manifests.Uint:
		return a < b.(manifests.Uint)
	case manifests.Double:
		return a < b.(manifests.Double)
	case manifests.String:
		return a < b.(manifests.String)
	case manifests.Bool:
		return bool(!a && b.(manifests.Bool))
	case manifests.Duration:
		other, ok := b.(manifests.Duration)
		return ok && a < other
	case manifests.Timestamp:
		other, ok := b.(manifests.Timestamp)
		return ok && time.Time(a).Before(time.Time(other))
	}
	return false
}

// show writes a formula, with the values of the constants that it compares.
func show(f *formula.Formula) string {
	if value, constant := f.Constant(); constant {
		return fmt.Sprint(value)
	}
	var texts []string
	if f.Leaf == nil {
		for _, part := range f.Parts {
			texts = append(texts, show(part))
		}
		return fmt.Sprintf("%d of (%s)", f.Need, strings.Join(texts, ", "))
	}
	text := f.Leaf.String()
	if f.Leaf.Kind == formula.Compare {
		for _, t := range f.Leaf.Operands {
			if t.Kind == formula.Constant {
				texts = append(texts, fmt.Sprint(t.Value))
			} else {
				texts = append(texts, t.String())
			}
		}
		text = strings.Join(texts, " "+f.Leaf.Operator+" ")
	}
	if !f.Leaf.Want {
		return "not " + text
	}
	return text
}
