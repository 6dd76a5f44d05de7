package translate

import (
	"fmt"
	"slices"
	"strconv"
	"strings"

	"cel.dev/cel-go/common/ast"
	"cel.dev/cel-go/common/operators"
	"cel.dev/cel-go/common/overloads"
	"cel.dev/cel-go/common/types"

	"github.com/writ/writ/internal/formula"
	"github.com/writ/writ/manifests"
)

// A style trades a condition's readability for room.
type style int

const (
	// readable keeps the manifest's names and constants.
	readable style = iota
	// short has short names, and passes long constants as parameters.
	short
	// generic passes all the constants that it can, so that like conditions become one.
	generic
)

// A printer writes an analyzed source as CEL over flat parameters.
type printer struct {
	*analysis
	style style
	names *namer
	out   *condition
	// locals maps the loop variables in scope, innermost last, to their new names.
	locals [][2]string
}

// operand writes e with parentheses if it binds as loosely as limit, or more so.
func (p *printer) operand(e ast.Expr, limit int) string {
	text := p.print(e)
	if e.Kind() == ast.CallKind && e.AsCall().FunctionName() != operators.Index && operators.Precedence(e.AsCall().FunctionName()) >= limit ||
		strings.HasPrefix(text, "-") && limit == tightest {
		return "(" + text + ")"
	}
	return text
}

// tightest puts parentheses round any operator.
const tightest = 1

func (p *printer) unsupported(format string, args ...any) string {
	p.out.unsupported = unsupported("cel", format, args...)
	return "false"
}

func (p *printer) print(e ast.Expr) string {
	if field, ok := p.inputs[e.ID()]; ok {
		return p.input(field, e.AsSelect().IsTestOnly())
	}
	switch e.Kind() {
	case ast.LiteralKind:
		return p.literal(e)
	case ast.IdentKind:
		for _, local := range slices.Backward(p.locals) {
			if local[0] == e.AsIdent() {
				return local[1]
			}
		}
		return e.AsIdent()
	case ast.SelectKind:
		return p.selection(e.AsSelect())
	case ast.CallKind:
		return p.call(e.AsCall())
	case ast.ListKind:
		if name, ok := p.hoistList(e, false); ok {
			return name
		}
		return "[" + p.list(e.AsList().Elements(), p.print) + "]"
	case ast.MapKind:
		var entries []string
		for _, entry := range e.AsMap().Entries() {
			entries = append(entries, p.operand(entry.AsMapEntry().Key(), tightest)+": "+p.print(entry.AsMapEntry().Value()))
		}
		return "{" + strings.Join(entries, ", ") + "}"
	case ast.ComprehensionKind:
		return p.loop(e)
	}
	return p.unsupported("it builds a message")
}

func (p *printer) list(items []ast.Expr, write func(ast.Expr) string) string {
	texts := make([]string, len(items))
	for i, item := range items {
		texts[i] = write(item)
	}
	return strings.Join(texts, ", ")
}

func (p *printer) name(hint string) string {
	if p.style != readable {
		hint = "p"
	}
	return p.names.fresh(hint)
}

// input writes a read or a test of a field. OpenFGA fails a condition that lacks
// a parameter, needed or not. So one that may not be needed always has a value,
// and a flag; reading it when it is absent indexes past the end of a list, which
// is an error at just that place, as it is in the manifest's condition.
func (p *printer) input(field manifests.Field, test bool) string {
	if test && !field.Optional() {
		return "true"
	}
	at := slices.IndexFunc(p.out.parameters, func(known *parameter) bool { return known.constant == nil && known.field == field })
	if at < 0 {
		at = len(p.out.parameters)
		p.out.parameters = append(p.out.parameters, &parameter{
			field: field, strict: p.uses[field].strict || slices.Contains(p.required, field) || field == formula.Clock || !field.Optional(),
			set: field.Type == stringList && !p.uses[field].whole,
		})
	}
	in, hint := p.out.parameters[at], nameOf(field)
	if in.flag == "" && (test || !in.strict) {
		in.flag = p.name("has_" + hint)
	}
	if test {
		return in.flag
	}
	if in.name == "" {
		in.name = p.name(hint)
	}
	if in.strict {
		return in.name
	}
	return fmt.Sprintf("(%s ? %s : [%[2]s][1])", in.flag, in.name)
}

func (p *printer) selection(s ast.SelectExpr) string {
	key := s.FieldName()
	if coded, ok := p.out.stringEncoding.encode(key); !ok || coded != key {
		return p.unsupported("the key %.80q must be written in [ ]", key)
	}
	if key == "in" || strings.ContainsFunc(key, func(r rune) bool { return r != '_' && !isAlphanumeric(r) }) || key[0] <= '9' {
		key = "`" + key + "`"
	}
	text := p.operand(s.Operand(), tightest) + "." + key
	if s.IsTestOnly() {
		return "has(" + text + ")"
	}
	return text
}

func (p *printer) loop(e ast.Expr) string {
	macro, ok := p.tree.SourceInfo().GetMacroCall(e.ID())
	if !ok || len(macro.AsCall().Args()) < 2 {
		return p.unsupported("it has a loop of an unknown kind")
	}
	over, variable := p.operand(e.AsComprehension().IterRange(), tightest), p.name(e.AsComprehension().IterVar())
	p.locals = append(p.locals, [2]string{e.AsComprehension().IterVar(), variable})
	defer func() { p.locals = p.locals[:len(p.locals)-1] }()
	// A macro's own arguments are copies from before the check, in which inner macros are blanks.
	body := p.list(macro.AsCall().Args()[1:], func(arg ast.Expr) string {
		if checked := p.nodes[arg.ID()]; checked != nil {
			return p.print(checked)
		}
		return p.unsupported("it has a loop of an unknown kind")
	})
	return fmt.Sprintf("%s.%s(%s, %s)", over, macro.AsCall().FunctionName(), variable, body)
}

func (p *printer) call(call ast.CallExpr) string {
	function, args := call.FunctionName(), formula.Arguments(call)
	level := operators.Precedence(function)
	switch function {
	case operators.Conditional:
		return p.operand(args[0], level) + " ? " + p.operand(args[1], level) + " : " + p.operand(args[2], level)
	case operators.Index:
		return p.operand(args[0], tightest) + "[" + p.print(args[1]) + "]"
	case operators.LogicalNot:
		return "!" + p.operand(args[0], tightest)
	case operators.Negate:
		return "-(" + p.print(args[0]) + ")"
	case operators.In:
		return p.operand(args[0], level) + " in " + p.collection(args, level)
	case "ipaddress":
		// OpenFGA takes an address with a zone, and a manifest does not.
		if text, constant := args[0].AsLiteral().(types.String); !constant || strings.Contains(string(text), "%") {
			return fmt.Sprintf(`ipaddress(%s.contains("%%") ? "" : %[1]s)`, p.operand(args[0], tightest))
		}
	}
	if symbol, ok := operators.FindReverseBinaryOperator(function); ok {
		return p.operand(args[0], level+1) + " " + symbol + " " + p.operand(args[1], level)
	}
	argument := func(e ast.Expr) string {
		text, constant := e.AsLiteral().(types.String)
		switch {
		case constant && function == overloads.Matches && e == args[1] && p.out.stringEncoding == shifted:
			pattern, _ := shiftPattern(string(text))
			return p.pattern(pattern)
		case constant && parses(function):
			return quote(string(text))
		}
		return p.print(e)
	}
	if call.IsMemberFunction() {
		return p.operand(args[0], tightest) + "." + function + "(" + p.list(args[1:], argument) + ")"
	}
	return function + "(" + p.list(args, argument) + ")"
}

// collection writes the right side of "in".
func (p *printer) collection(args []ast.Expr, level int) string {
	if args[1].Kind() != ast.ListKind {
		return p.operand(args[1], level)
	}
	if name, ok := p.hoistList(args[1], p.searchesForString(operators.In, args)); ok {
		return name
	}
	// OpenFGA turns a constant list into a set. That ignores an error on the left
	// when the list is empty, and compares only values of one simple type aright.
	kind, items := p.kind(args[0]), args[1].AsList().Elements()
	simple := kind == types.StringKind || kind == types.IntKind
	if len(items) == 0 || !simple || slices.ContainsFunc(items, func(e ast.Expr) bool { return p.kind(e) != kind }) {
		return "dyn(" + p.print(args[1]) + ")"
	}
	return p.print(args[1])
}

const (
	stringList manifests.Type = "list<string>"
	// longConstant is the length from which the short style passes a constant as a parameter.
	longConstant = 24
)

func constantOf(e ast.Expr) (manifests.Value, manifests.Type) {
	switch v := e.AsLiteral().(type) {
	case types.String:
		return manifests.String(v), manifests.TypeString
	case types.Int:
		return manifests.Int(v), manifests.TypeInt
	case types.Double:
		return manifests.Double(v), manifests.TypeDouble
	}
	return nil, ""
}

// hoist passes a constant as a parameter, if the encoding can write it.
func (p *printer) hoist(v manifests.Value, typ manifests.Type, set bool, c stringEncoding) (string, bool) {
	in := &parameter{field: manifests.Field{Type: typ}, strict: true, set: set}
	constant, ok := in.encode(v, c)
	if ok {
		in.name, in.constant = p.name(""), constant
		p.out.parameters = append(p.out.parameters, in)
	}
	return in.name, ok
}

func (p *printer) hoistList(e ast.Expr, searched bool) (string, bool) {
	var list manifests.List
	var element manifests.Type
	for _, item := range e.AsList().Elements() {
		v, typ := constantOf(item)
		if v == nil || element != "" && typ != element {
			return "", false
		}
		list, element = append(list, v), typ
	}
	if p.style == readable || len(list) == 0 {
		return "", false
	}
	return p.hoist(list, "list<"+element+">", searched && element == manifests.TypeString, p.out.stringEncoding)
}

func (p *printer) pattern(pattern string) string {
	if p.style != readable && len(pattern) >= longConstant {
		if name, ok := p.hoist(manifests.String(pattern), manifests.TypeString, false, verbatim); ok {
			return name
		}
	}
	return quote(pattern)
}

func (p *printer) literal(e ast.Expr) string {
	text := "null"
	switch v := e.AsLiteral().(type) {
	case types.String:
		// Only a context is barred from holding control characters.
		coded, _ := p.out.stringEncoding.encode(string(v))
		text = quote(coded)
	case types.Bool, types.Int:
		text = fmt.Sprint(v.Value())
	case types.Uint:
		text = fmt.Sprintf("%du", uint64(v))
	case types.Double:
		text = strconv.FormatFloat(float64(v), 'g', -1, 64)
		if !strings.ContainsAny(text, ".e") {
			text += ".0"
		}
	case types.Bytes:
		text = `b"`
		for _, c := range v {
			text += fmt.Sprintf(`\x%02x`, c)
		}
		text += `"`
	}
	if v, typ := constantOf(e); v != nil && (p.style == generic || p.style == short && len(text) >= longConstant) {
		if name, ok := p.hoist(v, typ, false, p.out.stringEncoding); ok {
			return name
		}
	}
	return text
}
