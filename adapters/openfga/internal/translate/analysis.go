package translate

import (
	"slices"
	"strings"

	"cel.dev/cel-go/common/ast"
	"cel.dev/cel-go/common/operators"
	"cel.dev/cel-go/common/overloads"
	"cel.dev/cel-go/common/types"

	"github.com/writ/writ/internal/formula"
	"github.com/writ/writ/manifests"
)

// parameterScope marks the fields that are a relationship's parameters.
const parameterScope manifests.Scope = "parameter"

// nameOf returns a field as the manifest's condition has it.
func nameOf(field manifests.Field) string {
	if field == formula.Clock || field.Scope == parameterScope {
		return field.Name
	}
	return field.String()
}

// A source is a boolean part of a manifest's condition.
type source struct {
	tree *ast.AST
	root ast.Expr
	// field says which input an expression is, if it is one.
	field func(ast.Expr) (manifests.Field, bool)
	// required has the inputs without which it is unknown, whether it reads them or not.
	required []manifests.Field
}

// A use is what a source does with one input.
type use struct {
	// strict is set when the source is unknown whenever the input is absent.
	strict bool
	// whole is set when it is read in any other way than being searched for a string.
	whole bool
}

// An analysis is what must be known of a source before it is written out.
type analysis struct {
	source
	nodes map[int64]ast.Expr
	// inputs has the field of each node that reads or tests one.
	inputs    map[int64]manifests.Field
	uses      map[manifests.Field]*use
	encodings stringEncoding
}

func analyze(from source) *analysis {
	s := &analysis{
		source: from, nodes: map[int64]ast.Expr{}, inputs: map[int64]manifests.Field{}, uses: map[manifests.Field]*use{},
		encodings: hashed | shifted | escaped | verbatim,
	}
	s.visit(from.root, true, false, nil)
	return s
}

func (s *analysis) stringEncoding() stringEncoding { return s.encodings & -s.encodings }

func (s *analysis) kind(e ast.Expr) types.Kind { return s.tree.GetType(e.ID()).Kind() }

func (s *analysis) mayBeString(e ast.Expr) bool {
	return s.kind(e) == types.StringKind || s.kind(e) == types.DynKind
}

func (s *analysis) visit(e ast.Expr, strict, searched bool, locals []string) {
	s.nodes[e.ID()] = e
	if field, ok := s.field(e); ok && !slices.Contains(locals, e.AsIdent()) {
		s.inputs[e.ID()] = field
		if s.uses[field] == nil {
			s.uses[field] = &use{}
		}
		if u := s.uses[field]; !e.AsSelect().IsTestOnly() {
			u.strict, u.whole = u.strict || strict, u.whole || !searched
		}
		return
	}
	switch e.Kind() {
	case ast.LiteralKind:
		if text, ok := e.AsLiteral().(types.String); ok && strings.ContainsFunc(string(text), isShifted) {
			s.encodings &^= shifted
		}
	case ast.SelectKind:
		s.visit(e.AsSelect().Operand(), strict, false, locals)
	case ast.ListKind:
		for _, item := range e.AsList().Elements() {
			s.visit(item, strict, false, locals)
		}
	case ast.MapKind:
		for _, entry := range e.AsMap().Entries() {
			s.visit(entry.AsMapEntry().Key(), strict, false, locals)
			s.visit(entry.AsMapEntry().Value(), strict, false, locals)
		}
	case ast.ComprehensionKind:
		loop := e.AsComprehension()
		s.visit(loop.IterRange(), strict, false, locals)
		s.visit(loop.LoopStep(), false, false, append(slices.Clip(locals), loop.IterVar()))
	case ast.CallKind:
		function, args := e.AsCall().FunctionName(), formula.Arguments(e.AsCall())
		s.encodings &= s.encodingsFor(function, args)
		for i, arg := range args {
			lazy := function == operators.LogicalAnd || function == operators.LogicalOr || function == operators.Conditional && i > 0
			s.visit(arg, strict && !lazy, i == 1 && s.searchesForString(function, args), locals)
		}
	}
}

func (s *analysis) searchesForString(function string, args []ast.Expr) bool {
	return function == operators.In && s.kind(args[0]) == types.StringKind
}

// parses reports whether a function reads its string as something else, such as a
// number or a time zone. It refuses a control character, shifted or not.
func parses(function string) bool {
	return strings.HasPrefix(function, "get") || slices.Contains([]string{
		overloads.TypeConvertInt, overloads.TypeConvertUint, overloads.TypeConvertDouble, overloads.TypeConvertBool,
		overloads.TypeConvertTimestamp, overloads.TypeConvertDuration, "ipaddress", "in_cidr",
	}, function)
}

// encodingsFor returns the string encodings under which a call keeps its meaning.
func (s *analysis) encodingsFor(function string, args []ast.Expr) stringEncoding {
	const all = hashed | shifted | escaped | verbatim
	switch function {
	case operators.Equals, operators.NotEquals, operators.In, operators.Index, operators.Conditional,
		operators.LogicalAnd, operators.LogicalOr, operators.LogicalNot, operators.Negate,
		operators.Subtract, operators.Multiply, operators.Divide, operators.Modulo, overloads.TypeConvertDyn, overloads.TypeConvertType:
		return all
	case overloads.TypeConvertString:
		if kind := s.kind(args[0]); kind == types.BytesKind || kind == types.DynKind {
			return verbatim
		}
		return all &^ hashed
	}
	if !slices.ContainsFunc(args, func(e ast.Expr) bool { return s.mayBeString(e) && (!parses(function) || e.Kind() != ast.LiteralKind) }) {
		return all
	}
	switch function {
	case operators.Add, overloads.StartsWith:
		return all &^ hashed
	case operators.Less, operators.LessEquals, operators.Greater, operators.GreaterEquals:
		if !s.mayBeString(args[0]) || !s.mayBeString(args[1]) {
			return all
		}
		return escaped | verbatim
	case overloads.Size, overloads.Contains, overloads.EndsWith:
		return shifted | verbatim
	case overloads.Matches:
		if pattern, constant := args[1].AsLiteral().(types.String); constant {
			if _, ok := shiftPattern(string(pattern)); ok {
				return shifted | verbatim
			}
		}
	}
	if parses(function) {
		return shifted | verbatim
	}
	return verbatim
}
