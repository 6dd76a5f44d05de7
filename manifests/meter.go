package manifests

import (
	"regexp/syntax"
	"slices"

	"cel.dev/cel-go/cel"
	celast "cel.dev/cel-go/common/ast"
	"cel.dev/cel-go/common/operators"
	"cel.dev/cel-go/common/overloads"
	"cel.dev/cel-go/common/types"
	"cel.dev/cel-go/common/types/ref"
	"cel.dev/cel-go/common/types/traits"
	"cel.dev/cel-go/interpreter"
)

// CEL counts an operation's cost once it is over, and takes many to cost the same
// at any size. One match or comparison could then run for minutes. So each value
// is weighed on its way into an operation.
const (
	// maxWeight is about a second's work, in bytes read.
	maxWeight = 128 << 20
	// itemWeight is that of an item of a list or a map, besides its text.
	itemWeight = 32
	// compileWeight is that of each byte and each position of a computed pattern.
	compileWeight      = 300
	maxComputedPattern = 64 << 10
	// meterName is how an activation gives its meter. No condition can spell it.
	meterName = "#meter"
)

// A meter belongs to one evaluation of a condition.
type meter struct {
	weight int64
	// texts has the length of the text that each call of matches was last given.
	texts map[int64]int64
	// converted has the lists and maps that were read, which a loop may read again at each turn.
	converted []conversion
}

type conversion struct {
	field Field
	value ref.Val
}

func (m *meter) convert(field Field, v Value) ref.Val {
	switch v.(type) {
	case List, Map:
	default:
		return celValue(v)
	}
	i := slices.IndexFunc(m.converted, func(c conversion) bool { return c.field == field })
	if i < 0 {
		i, m.converted = len(m.converted), append(m.converted, conversion{field, celValue(v)})
	}
	return m.converted[i].value
}

// add ends the evaluation in the way that CEL's own limit does.
func (m *meter) add(weight int64) {
	m.weight += weight
	if m.weight > maxWeight {
		panic(interpreter.EvalCancelledError{Cause: interpreter.CostLimitExceeded, Message: ErrTooCostly.Error()})
	}
}

func textLength(v ref.Val) int64 {
	switch v := v.(type) {
	case types.String:
		return int64(len(v))
	case types.Bytes:
		return int64(len(v))
	}
	return 0
}

// text is for an operation that looks inside no list or map.
func (m *meter) text(v ref.Val) { m.add(textLength(v)) }

// whole is for a value that is compared.
func (m *meter) whole(v ref.Val) {
	switch v := v.(type) {
	case traits.Mapper:
		for keys := v.Iterator(); keys.HasNext() == types.True; m.add(itemWeight) {
			key := keys.Next()
			m.text(key)
			m.whole(v.Get(key))
		}
	case traits.Lister:
		size, _ := v.Size().(types.Int)
		m.add(min(int64(size), maxWeight) * itemWeight)
		for i := range size {
			m.whole(v.Get(i))
		}
	default:
		m.text(v)
	}
}

// searched is for the right of "in", where a map is only asked for one key.
func (m *meter) searched(v ref.Val) {
	if _, isMap := v.(traits.Mapper); !isMap {
		m.whole(v)
	}
}

// positions is how many places a pattern has once its repeats are written out. A
// match may try each of them at each byte of the text.
func positions(pattern ref.Val) int64 {
	var count func(*syntax.Regexp) int64
	count = func(r *syntax.Regexp) (n int64) {
		for _, part := range r.Sub {
			n += count(part)
		}
		switch r.Op {
		case syntax.OpLiteral:
			return int64(len(r.Rune))
		case syntax.OpRepeat:
			return n * int64(max(r.Min, r.Max, 1))
		default:
			return max(n, 1)
		}
	}
	text, _ := pattern.(types.String)
	parsed, err := syntax.Parse(string(text), syntax.Perl)
	if err != nil {
		return 0
	}
	return count(parsed)
}

// operandWeights has the way to weigh each operand, by the id of its expression.
type operandWeights map[int64]func(*meter, ref.Val)

func (s operandWeights) add(call celast.Expr) {
	operands := call.AsCall().Args()
	if call.AsCall().IsMemberFunction() {
		operands = append([]celast.Expr{call.AsCall().Target()}, operands...)
	}
	weigh := [2]func(*meter, ref.Val){(*meter).text, (*meter).text}
	switch call.AsCall().FunctionName() {
	case operators.Conditional, operators.Index, operators.LogicalAnd, operators.LogicalOr, operators.LogicalNot, operators.NotStrictlyFalse:
		return
	case operators.Equals, operators.NotEquals:
		weigh = [2]func(*meter, ref.Val){(*meter).whole, (*meter).whole}
	case operators.In:
		weigh = [2]func(*meter, ref.Val){(*meter).whole, (*meter).searched}
	case overloads.Matches:
		s.addMatch(operands[0], operands[1])
		return
	}
	for i, operand := range operands {
		// The result of a match has no weight, and wrapping the call would compile its pattern at each use.
		if operand.Kind() != celast.LiteralKind && operand.AsCall().FunctionName() != overloads.Matches {
			s[operand.ID()] = weigh[min(i, 1)]
		}
	}
}

func (s operandWeights) addMatch(text, pattern celast.Expr) {
	if pattern.Kind() == celast.LiteralKind {
		size := positions(pattern.AsLiteral())
		s[text.ID()] = func(m *meter, v ref.Val) { m.add(textLength(v) * size) }
		return
	}
	id := text.ID()
	s[id] = func(m *meter, v ref.Val) {
		if m.texts == nil {
			m.texts = map[int64]int64{}
		}
		m.texts[id] = textLength(v)
	}
	s[pattern.ID()] = func(m *meter, v ref.Val) {
		if textLength(v) > maxComputedPattern {
			m.add(maxWeight)
		}
		m.add(textLength(v) * compileWeight)
		m.add(positions(v) * (compileWeight + m.texts[id]))
	}
}

func (s operandWeights) option() cel.ProgramOption {
	return cel.CustomDecoratorV2(func(operand interpreter.InterpretableV2) (interpreter.InterpretableV2, error) {
		weigh := s[operand.ID()]
		if weigh == nil {
			return operand, nil
		}
		if attribute, ok := operand.(interpreter.InterpretableAttribute); ok {
			return &weighedAttribute{attribute, weighed{operand, weigh}}, nil
		}
		return &weighed{operand, weigh}, nil
	})
}

type weighed struct {
	interpreter.InterpretableV2
	weigh func(*meter, ref.Val)
}

func (w *weighed) Exec(frame *interpreter.ExecutionFrame) ref.Val {
	v := w.InterpretableV2.Exec(frame)
	m, _ := frame.ResolveName(meterName)
	w.weigh(m.(*meter), v)
	return v
}

func (w *weighed) Eval(activation interpreter.Activation) ref.Val {
	return interpreter.EvalActivation(activation, w.Exec)
}

// A weighedAttribute is still an attribute. CEL gives a computed key the id of its
// whole lookup, and refuses the program unless the key stays one.
type weighedAttribute struct {
	interpreter.InterpretableAttribute
	scale weighed
}

func (w *weighedAttribute) Exec(frame *interpreter.ExecutionFrame) ref.Val {
	return w.scale.Exec(frame)
}

func (w *weighedAttribute) Eval(activation interpreter.Activation) ref.Val {
	return w.scale.Eval(activation)
}
