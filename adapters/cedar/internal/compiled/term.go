package compiled

import (
	"cmp"
	"slices"
	"strconv"

	"github.com/cedar-policy/cedar-go/types"

	"github.com/writ/writ/internal/formula"
	"github.com/writ/writ/manifests"
)

// value writes a term in a form that can be compared.
func (c *compiler) value(t *formula.Term) code {
	c.checkType(t.Type)
	if _, isList := t.Type.List(); isList {
		return c.term(t, view{" in order", exactly})
	}
	return c.term(t, view{"", exactly})
}

// members writes the set of a list's items or of a map's keys.
func (c *compiler) members(t *formula.Term) code {
	if _, isMap := t.Type.Map(); isMap {
		return c.term(t, view{" keys", asSet})
	}
	c.checkType(t.Type)
	var items []code
	switch list, isConstant := t.Value.(manifests.List); {
	case isConstant:
		for _, item := range list {
			items = append(items, literal(exactly(item)))
		}
	case t.Kind == formula.List:
		for _, item := range t.Operands {
			items = append(items, c.value(item))
		}
		c.present[t] = boolean(true)
	default:
		return c.term(t, view{"", asSet})
	}
	return set(items...)
}

// checkType rejects a type whose values Cedar cannot be given exactly.
func (c *compiler) checkType(t manifests.Type) {
	t = innermost(t)
	switch t {
	case manifests.TypeBool, manifests.TypeString, manifests.TypeInt, manifests.TypeUint, manifests.TypeDouble,
		manifests.TypeTimestamp, manifests.TypeDuration, manifests.TypeIPAddress:
	case manifests.TypeAny:
		c.unsupported(dynamicTypes, "it reads a value of type any, or a list of mixed types, and Cedar needs to know each type")
	default:
		c.unsupported(functions, "Cedar has no values of type %s", t)
	}
}

// innermost returns the type that is left once lists and maps are unwrapped.
func innermost(t manifests.Type) manifests.Type {
	item, _ := t.List()
	member, _ := t.Map()
	if inner := cmp.Or(item, member); inner != "" {
		return innermost(inner)
	}
	return t
}

// term writes a term in a view. The code cannot fail where the term's guard holds.
func (c *compiler) term(t *formula.Term, v view) code {
	if c.firstUnsupported != nil {
		return boolean(false)
	}
	value, present := c.step(t, v)
	c.present[t] = present
	return c.bounded(value)
}

// step writes a term, and the test that it has a value if its operands do.
func (c *compiler) step(t *formula.Term, v view) (value, present code) {
	switch t.Kind {
	case formula.Constant:
		c.checkType(t.Type)
		if encoded := v.encode(t.Value); encoded != nil {
			return literal(encoded), boolean(true)
		}
		return boolean(false), boolean(false)
	case formula.Attribute:
		return c.field(t.Field, v)
	case formula.Test:
		return c.formula(t.True), boolean(true)
	case formula.Choice:
		return choose(c.formula(t.True), c.term(t.Operands[0], v), c.term(t.Operands[1], v)), boolean(true)
	case formula.Range:
		// The view leaves out a text that is absent or is no range, so one test covers both.
		value, present = c.step(t.Operands[0], v)
		c.present[t.Operands[0]] = boolean(true)
		return value, present
	case formula.Rank:
		return c.rank(t)
	case formula.Member:
		// A record holds a list in order, and so cannot give it as a set.
		_, isList := t.Type.List()
		if key, ok := recordKey(t.Operands[1]); ok && v.suffix == "" && !isList {
			record := c.value(t.Operands[0])
			return attribute(record, key), has(record, key)
		}
	case formula.Arithmetic:
		if t.Type == manifests.TypeInt {
			if result, fits, ok := c.arithmetic(t); ok {
				return result, fits
			}
		}
	default:
	}
	c.checkComputed(t)
	return c.pass(onContext, t.String()+v.suffix, "computed "+v.suffix+"\n"+t.Key(), func(f *manifests.Facts) types.Value { return v.encode(t.Eval(f)) })
}

// field passes an attribute of the check.
func (c *compiler) field(field manifests.Field, v view) (value, present code) {
	h := map[manifests.Scope]holder{
		manifests.ScopeSubject: onPrincipal, manifests.ScopeResource: onResource,
		manifests.ScopeAction: onAction, manifests.ScopeContext: onContext,
	}[field.Scope]
	return c.pass(h, field.Name+v.suffix, "field "+v.suffix+"\n"+field.Name, func(f *manifests.Facts) types.Value { return v.encode(f.Get(field)) })
}

func (c *compiler) rank(t *formula.Term) (place, present code) {
	levels, level := t.Policy.Levels, c.value(t.Operands[0])
	place = long(int64(len(levels) - 1))
	for i, name := range slices.Backward(levels[:len(levels)-1]) {
		place = c.bounded(choose(relate(level, "==", literal(types.String(name))), long(int64(i)), place))
	}
	return place, method(stringSet(levels), "contains", level)
}

// recordKey returns the attribute under which a record holds a map's key or a list's index.
func recordKey(key *formula.Term) (string, bool) {
	if index, ok := key.Value.(manifests.Int); ok {
		return strconv.FormatInt(int64(index), 10), key.Type == manifests.TypeInt
	}
	name, ok := key.Value.(manifests.String)
	return string(name), ok && key.Type == manifests.TypeString
}

// maxJoins bounds the copies that one computed term makes of a request's text.
const maxJoins = 64

// checkComputed checks a term that the adapter computes because Cedar has no operator
// for it: the hour of the day, a size, a quotient. It must hold no test, so that Cedar makes every decision.
func (c *compiler) checkComputed(t *formula.Term) {
	joins := 0
	for part := range t.All() {
		c.checkType(part.Type)
		if _, isList := part.Type.List(); part.Kind == formula.Arithmetic && (isList || part.Type == manifests.TypeString) {
			joins++
		}
		switch {
		case part.Kind == formula.Test, part.Kind == formula.Choice:
			c.unsupported(nestedTests, "it has a test or a ?: inside an operation that Cedar lacks, such as / or size()")
		case part.Kind == formula.Loop:
			c.unsupported(loops, "Cedar has no loops, such as map() and filter()")
		case part.Kind == formula.Other:
			c.unsupported(functions, "Cedar has no such kind of value")
		case joins > maxJoins:
			c.unsupported(functions, "it joins more than %d strings or lists into one", maxJoins)
		}
		// The input is left out if any part has no value, so the parts need no tests of their own.
		c.present[part] = boolean(true)
	}
}
