package compiled

import (
	"slices"
	"strings"

	"github.com/cedar-policy/cedar-go/types"

	"github.com/writ/writ/internal/formula"
	"github.com/writ/writ/manifests"
)

func (c *compiler) leaf(l *formula.Leaf) code {
	if l.Kind == formula.Related {
		return c.relation(c.model.system.Relation(c.resource, l.Policy.Relation), l.Want)
	}
	// The atom is written first, since its guard must test the views that it reads.
	holds := c.atom(l.Atom)
	return and(c.formula(l.Guard()), equals(holds, l.Want))
}

// atom writes code that cannot fail where the atom's guard holds, and that means nothing elsewhere.
func (c *compiler) atom(a *formula.Atom) code {
	operands := a.Operands
	switch a.Kind {
	case formula.HasRole:
		return or(c.hasItems(operands[0], "containsAny", a.Policy.Roles), c.hasItems(operands[1], "containsAny", a.Policy.Groups))
	case formula.HasScopes:
		return c.hasItems(operands[0], "containsAll", a.Policy.Scopes)
	case formula.IsTrue:
		return c.value(operands[0])
	case formula.Compare:
		if a.Operator == "==" || a.Operator == "!=" {
			return equals(c.equal(operands[0], operands[1]), a.Operator == "==")
		}
		return c.order(operands[0], a.Operator, operands[1])
	case formula.In:
		item, among := c.value(operands[0]), c.members(operands[1])
		return and(c.isNumber(operands[0], item), method(among, "contains", item))
	case formula.InCIDR:
		return method(c.value(operands[0]), "isInRange", c.term(operands[1], view{" as a range", asRange}))
	case formula.Present:
		return c.presence(a.Term)
	case formula.Some, formula.Every:
		return c.quantifier(a)
	case formula.Empty:
		return method(c.members(operands[0]), "isEmpty")
	default:
	}
	switch {
	case a.Operator == "matches":
		return c.unsupported(regularExpressions, "Cedar has no regular expressions, only startsWith(), endsWith() and contains()")
	case a.Kind == formula.Match:
		return c.substring(a.Operator, operands[0], operands[1])
	case a.Term.Kind == formula.Loop:
		return c.unsupportedLoop()
	case a.Term.Kind == formula.Member:
		c.checkType(operands[0].Type)
	}
	return c.unsupported(functions, "Cedar has no %s()", a.Operator)
}

func (c *compiler) hasItems(list *formula.Term, quantifier string, wanted []string) code {
	switch len(wanted) {
	case 0:
		return boolean(false)
	case 1:
		return method(c.members(list), "contains", literal(types.String(wanted[0])))
	}
	return method(c.members(list), quantifier, stringSet(wanted))
}

func (c *compiler) presence(t *formula.Term) code {
	present, written := c.present[t]
	if written {
		return present
	}
	// Nothing reads the value, so this is has().
	switch _, isList := t.Type.List(); {
	case t.Kind == formula.Member:
		key, _ := recordKey(t.Operands[1])
		return has(c.term(t.Operands[0], view{"", exactly}), key)
	case t.Kind != formula.Attribute:
		return c.unsupported(functions, "Cedar cannot tell whether %.200s has a value", t)
	case !t.Field.Optional():
		return boolean(true)
	case isList:
		_, present = c.field(t.Field, view{"", asSet})
	default:
		_, present = c.field(t.Field, view{"", exactly})
	}
	return present
}

func (c *compiler) equal(left, right *formula.Term) code {
	if left.Kind == formula.Null {
		left, right = right, left
	}
	a := c.value(left)
	if right.Kind == formula.Null {
		return boolean(false)
	}
	b := c.value(right)
	return and(c.isNumber(left, a), relate(a, "==", b))
}

// isNumber fails for NaN, with which every comparison but != is false.
func (c *compiler) isNumber(t *formula.Term, value code) code {
	switch {
	case !mayHoldNaN(t):
		return boolean(true)
	case t.Type == manifests.TypeDouble:
		return relate(value, "!=", long(notANumber))
	}
	return c.unsupported(functions, "it compares lists or maps of doubles that are worked out")
}

// mayHoldNaN relies on attributes being finite.
func mayHoldNaN(t *formula.Term) bool {
	computed := t.Type == manifests.TypeDouble && !slices.Contains([]formula.TermKind{formula.Constant, formula.Attribute, formula.Member}, t.Kind)
	return innermost(t.Type) == manifests.TypeDouble && (computed || formula.HasNaN(t.Value) || slices.ContainsFunc(t.Operands, mayHoldNaN))
}

func (c *compiler) order(left *formula.Term, operator string, right *formula.Term) code {
	a, b := c.value(left), c.value(right)
	switch left.Type {
	case manifests.TypeString:
		return c.unsupported(stringOrder, "Cedar cannot say which of two strings comes first")
	case manifests.TypeBool:
		return relate(vote(a), operator, vote(b))
	case manifests.TypeTimestamp:
		by := func(part, operator string) code {
			return relate(timePart(left, a, part), operator, timePart(right, b, part))
		}
		return or(by(millisecondPart, operator[:1]), and(by(millisecondPart, "=="), by(nanosecondPart, operator)))
	default:
		return and(c.isNumber(left, a), c.isNumber(right, b), relate(a, operator, b))
	}
}

// timePart selects from the record that stands for a timestamp.
func timePart(t *formula.Term, record code, part string) code {
	if constant, ok := exactly(t.Value).(types.Record); ok {
		v, _ := constant.Get(types.String(part))
		return literal(v)
	}
	return attribute(record, part)
}

func (c *compiler) substring(function string, whole, part *formula.Term) code {
	c.checkType(part.Type)
	if text, ok := exactly(part.Value).(types.String); ok {
		pattern := map[string][]any{
			"startsWith": {text, types.Wildcard{}},
			"endsWith":   {types.Wildcard{}, text},
			"contains":   {types.Wildcard{}, text, types.Wildcard{}},
		}[function]
		return like(c.value(whole), types.NewPattern(pattern...))
	}
	if function == "contains" {
		return c.unsupported(variableSubstrings, "Cedar can look inside a string only for constant text")
	}
	// Cedar's patterns are constant, so it is given one end of the string to compare.
	c.checkComputed(whole)
	c.checkComputed(part)
	end := strings.TrimSuffix(function, "sWith")
	cut, present := c.pass(onContext, end+" of "+whole.String()+", as long as "+part.String(), end+"\n"+whole.Key()+"\n"+part.Key(), func(f *manifests.Facts) types.Value {
		text, hasText := whole.Eval(f).(manifests.String)
		other, hasOther := part.Eval(f).(manifests.String)
		switch n := min(len(text), len(other)); {
		case !hasText || !hasOther:
			return nil
		case function == "startsWith":
			return types.String(text[:n])
		default:
			return types.String(text[len(text)-n:])
		}
	})
	c.present[whole] = present
	return relate(cut, "==", c.value(part))
}

// quantifier compares two sets.
func (c *compiler) quantifier(a *formula.Atom) code {
	if mayHoldNaN(a.Operands[0]) {
		return c.unsupportedLoop()
	}
	other, items := c.members(a.Operands[1]), c.members(a.Operands[0])
	// Every holds when there is no item for which its test fails.
	every := a.Kind == formula.Every
	some := not(method(other, "containsAll", items))
	if a.Outside == every {
		some = method(items, "containsAny", other)
	}
	// If there are no items, the atom's guard holds without the other set.
	return equals(and(c.formula(formula.Guard(a.Operands[1])), some), !every)
}

func (c *compiler) unsupportedLoop() code {
	return c.unsupported(loops, "Cedar has no loops: exists() and all() can only test the item with ==, != or in")
}
