package generate

import (
	"fmt"
	"slices"
	"strconv"
	"strings"

	"github.com/writ/writ/manifests"
)

// An expr is a typed CEL expression: a constant, a field, or an operator on args.
type expr struct {
	// op is the expression's text, with a %s for each of args.
	op    string
	typ   manifests.Type
	args  []*expr
	value manifests.Value
	field *field
}

// The operators that are not written between two operands.
const (
	opNow      = "now"
	opItem     = "item"
	opNot      = "!%s"
	opNegate   = "-(%s)"
	opChoose   = "%s ? %s : %s"
	opHas      = "has(%s)"
	opHasKey   = "has(%s.k)"
	opIndex    = "%s[%s]"
	opPair     = "[%s, %s]"
	opSize     = "size(%s)"
	opPrefix   = "%s.startsWith(%s)"
	opSuffix   = "%s.endsWith(%s)"
	opContains = "%s.contains(%s)"
	opMatches  = "%s.matches(%s)"
	opExists   = "%s.exists(item, %s)"
	opAll      = "%s.all(item, %s)"
	opHours    = "%s.getHours(%s)"
	opWeekday  = "%s.getDayOfWeek(%s)" //nolint:gosec // it only looks like a credential to the linter
	opMonth    = "%s.getMonth(%s)"
)

func call(typ manifests.Type, op string, args ...*expr) *expr {
	return &expr{op: op, typ: typ, args: args}
}

func infix(typ manifests.Type, a *expr, op string, b *expr) *expr {
	return call(typ, "%s "+strings.ReplaceAll(op, "%", "%%")+" %s", a, b)
}

func constant(typ manifests.Type, v manifests.Value) *expr { return &expr{typ: typ, value: v} }

func (e *expr) String() string {
	switch {
	case e.value != nil:
		return literal(e.value)
	case e.field != nil:
		return strings.TrimPrefix(string(e.field.scope)+"."+e.field.name, ".")
	}
	args := make([]any, len(e.args))
	for i, arg := range e.args {
		args[i] = arg
		if strings.HasPrefix(arg.op, "%s ") || arg.op == opNot || arg.op == opNegate {
			args[i] = "(" + arg.String() + ")"
		}
	}
	return fmt.Sprintf(e.op, args...)
}

func literal(v manifests.Value) string {
	switch v := v.(type) {
	case manifests.String:
		return strconv.Quote(string(v))
	case manifests.Double:
		return strconv.FormatFloat(float64(v), 'e', -1, 64)
	case manifests.Timestamp:
		return fmt.Sprintf("timestamp(%q)", v.JSON())
	case manifests.Duration:
		return fmt.Sprintf("duration(%q)", v.JSON())
	}
	return fmt.Sprint(v.JSON())
}

// fields yields the fields that the expression mentions.
func (e *expr) fields(yield func(field) bool) { e.walk(yield) }

func (e *expr) walk(yield func(field) bool) bool {
	return (e.field == nil || yield(*e.field)) && !slices.ContainsFunc(e.args, func(arg *expr) bool { return !arg.walk(yield) })
}

// A languageLevel is how much of a language a part of a manifest uses. Every engine gets
// its share of what it can express, and of what is just beyond.
type languageLevel int

const (
	// plain conditions compare attributes with constants. Plain relations use only "or".
	plain languageLevel = iota
	// common adds arithmetic, maps, time and choices, and to relations "and" and "but not".
	common
	// whole is everything.
	whole
)

// A writer writes the expressions of one condition.
type writer struct {
	*Generator
	languageLevel languageLevel
	// known is the fields in scope.
	known []field
}

var comparisons = []string{"==", "!=", "<", "<=", ">", ">="}

func (w *writer) boolean(depth int) *expr {
	if depth <= 0 {
		return w.test()
	}
	switch n := w.IntN(20); {
	case n < 6:
		return w.test()
	case n < 10:
		return infix(manifests.TypeBool, w.boolean(depth-1), "&&", w.boolean(depth-1))
	case n < 15:
		return infix(manifests.TypeBool, w.boolean(depth-1), "||", w.boolean(depth-1))
	case n < 18 || w.languageLevel == plain:
		return call(manifests.TypeBool, opNot, w.boolean(depth-1))
	case n < 19:
		return call(manifests.TypeBool, opChoose, w.boolean(depth-1), w.boolean(depth-1), w.boolean(depth-1))
	}
	return infix(manifests.TypeBool, w.boolean(depth-1), pick(w.Rand, comparisons[:2]), w.boolean(depth-1))
}

// test is a condition with no logic in it.
func (w *writer) test() *expr {
	const boolean, text, integer = manifests.TypeBool, manifests.TypeString, manifests.TypeInt
	compare := func(typ manifests.Type, ops []string) *expr {
		return infix(boolean, w.term(typ, 2), pick(w.Rand, ops), w.other(typ))
	}
	tests := []func() *expr{
		func() *expr { return w.read(boolean) },
		func() *expr { return compare(integer, comparisons) },
		func() *expr { return compare(integer, comparisons) },
		func() *expr { return compare(text, comparisons[:2]) },
		func() *expr {
			return infix(boolean, w.read(text), "in", call(stringList, opPair, w.other(text), w.constant(text)))
		},
		func() *expr {
			return infix(boolean, w.read(integer), "in", call(intList, opPair, w.other(integer), w.constant(integer)))
		},
		func() *expr { return call(boolean, pick(w.Rand, []string{opPrefix, opSuffix}), w.read(text), w.part()) },
	}
	// A relationship's condition has no scopes, lists or maps.
	attributes := w.known[0].scope != ""
	if attributes {
		tests = append(tests,
			func() *expr { return call(boolean, opHas, w.read(pick(w.Rand, w.known).typ)) },
			func() *expr { return infix(boolean, w.other(text), "in", w.read(stringList)) },
		)
	}
	if w.languageLevel >= common {
		tests = append(tests, func() *expr { return compare(manifests.TypeTimestamp, comparisons) })
	}
	if w.languageLevel >= common && attributes {
		tests = append(tests,
			func() *expr { return compare(manifests.TypeDuration, comparisons) },
			func() *expr { return infix(boolean, w.other(integer), "in", w.read(intList)) },
			func() *expr { return infix(boolean, w.key(), "in", w.read(intMap)) },
			func() *expr { return call(boolean, opHasKey, w.read(intMap)) },
		)
	}
	if w.languageLevel == whole {
		tests = append(tests,
			func() *expr { return compare(text, comparisons) },
			func() *expr {
				return call(boolean, pick(w.Rand, []string{opPrefix, opSuffix, opContains}), w.read(text), w.other(text))
			},
			func() *expr { return call(boolean, opMatches, w.read(text), constant(text, pick(w.Rand, patterns))) },
		)
	}
	if w.languageLevel == whole && attributes {
		tests = append(tests,
			func() *expr { return compare(manifests.TypeDouble, comparisons) },
			func() *expr {
				return infix(boolean, w.read(stringList), pick(w.Rand, comparisons[:2]), w.read(stringList))
			},
			func() *expr {
				body := infix(boolean, call(integer, opItem), pick(w.Rand, comparisons), w.other(integer))
				return call(boolean, pick(w.Rand, []string{opExists, opAll}), w.read(intList), body)
			},
		)
	}
	return pick(w.Rand, tests)()
}

// other is the second operand of a comparison.
func (w *writer) other(typ manifests.Type) *expr {
	if w.languageLevel == plain || w.chance(55) {
		return w.constant(typ)
	}
	return w.term(typ, 1)
}

func (w *writer) constant(typ manifests.Type) *expr { return constant(typ, w.value(typ)) }

func (w *writer) key() *expr {
	return constant(manifests.TypeString, manifests.String(pick(w.Rand, w.keys)))
}

// part is the start or the end of a string in use.
func (w *writer) part() *expr {
	runes := []rune(pick(w.Rand, w.texts))
	cut := w.IntN(len(runes) + 1)
	return constant(manifests.TypeString, manifests.String(pick(w.Rand, [][]rune{runes[:cut], runes[cut:]})))
}

// read is a field of the type, or a constant where there is none.
func (w *writer) read(typ manifests.Type) *expr {
	fitting := slices.DeleteFunc(slices.Clone(w.known), func(f field) bool { return f.typ != typ })
	if len(fitting) == 0 {
		return w.constant(typ)
	}
	return &expr{typ: typ, field: new(pick(w.Rand, fitting))}
}

func (w *writer) term(typ manifests.Type, depth int) *expr {
	const timestamp, duration = manifests.TypeTimestamp, manifests.TypeDuration
	switch {
	case typ == timestamp && w.chance(40):
		return call(typ, opNow)
	case depth == 0 || w.languageLevel == plain || w.chance(50):
		return w.read(typ)
	case w.chance(15):
		return call(typ, opChoose, w.test(), w.term(typ, depth-1), w.other(typ))
	case typ == timestamp:
		return infix(typ, w.term(typ, 0), pick(w.Rand, []string{"+", "-"}), w.other(duration))
	case typ == duration:
		return infix(typ, w.term(timestamp, 0), "-", w.term(timestamp, 0))
	case typ == manifests.TypeInt:
		return w.arithmetic(depth)
	case typ == manifests.TypeDouble:
		return infix(typ, w.read(typ), pick(w.Rand, []string{"+", "*"}), w.other(typ))
	case w.languageLevel == whole:
		return infix(typ, w.read(typ), "+", w.other(typ))
	}
	return w.read(typ)
}

func (w *writer) arithmetic(depth int) *expr {
	const integer = manifests.TypeInt
	attributes := w.known[0].scope != ""
	switch n := w.IntN(12); {
	case n == 0:
		return call(integer, opNegate, w.term(integer, depth-1))
	case n == 1:
		zone := constant(manifests.TypeString, pick(w.Rand, zones))
		return call(integer, pick(w.Rand, []string{opHours, opWeekday, opMonth}), call(manifests.TypeTimestamp, opNow), zone)
	case n <= 3 && attributes:
		return call(integer, opIndex, w.read(intMap), w.key())
	case n == 4 && w.languageLevel == whole:
		return infix(integer, w.term(integer, depth-1), pick(w.Rand, []string{"/", "%"}), w.other(integer))
	case n == 5 && w.languageLevel == whole && attributes:
		return call(integer, opSize, w.read(pick(w.Rand, []manifests.Type{manifests.TypeString, stringList, intList, intMap})))
	case n == 6 && w.languageLevel == whole && attributes:
		return call(integer, opIndex, w.read(intList), constant(integer, manifests.Int(w.IntN(3))))
	}
	return infix(integer, w.term(integer, depth-1), pick(w.Rand, []string{"+", "-", "*"}), w.other(integer))
}
