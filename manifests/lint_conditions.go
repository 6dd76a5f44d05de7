package manifests

import (
	"fmt"
	"regexp/syntax"
	"slices"
	"strings"
	"time"

	"cel.dev/cel-go/cel"
	celast "cel.dev/cel-go/common/ast"
	"cel.dev/cel-go/common/operators"
	"cel.dev/cel-go/common/overloads"
	"cel.dev/cel-go/common/types"
	"cel.dev/cel-go/common/types/ref"

	"github.com/writ/writ/manifests/document"
)

// A conditionLinter is the linting of one condition.
type conditionLinter struct {
	*linter
	// name is the policy's, or that of a relationship's condition.
	name string
	at   *document.Node
	ast  *celast.AST
	// condition is nil for a relationship's.
	condition *Condition
	// constants has the value of each part, by id: nil for one that is not constant.
	constants map[int64]ref.Val
}

func (l *linter) conditions() {
	type use struct {
		policy    string
		condition *Condition
	}
	seen := map[use]bool{}
	for _, p := range l.policies {
		if p.Model != ABAC || seen[use{p.Name, p.Condition}] {
			continue
		}
		seen[use{p.Name, p.Condition}] = true
		before := len(l.problems)
		l.logic[p.Condition] = l.inspect(p.Name, l.written[p.Name].Get(string(ABAC)), p.Condition.ast, p.Condition)
		l.warnedConstant[p.Name] = l.warnedConstant[p.Name] || len(l.problems) > before
	}
	for name, n := range l.members("conditions") {
		l.inspect(name.Text(), n.Get("expression"), l.system.Conditions[name.Text()].ast, nil)
	}
}

// inspect warns of a condition's mistakes, and returns its logic.
func (l *linter) inspect(name string, at *document.Node, ast *cel.Ast, c *Condition) *formula {
	if !l.spend(len(at.Text())) {
		return opaque(at.Text())
	}
	in := &conditionLinter{linter: l, name: name, at: at, ast: ast.NativeRep(), condition: c, constants: map[int64]ref.Val{}}
	root, before := celast.NavigateAST(in.ast), len(l.problems)
	// Children come before their parents, so the first warning is of the smallest part that is wrong.
	parts := celast.MatchDescendants(root, celast.KindMatcher(celast.CallKind))
	for _, e := range parts {
		in.arguments(e)
		in.comparison(e)
	}
	for _, e := range celast.MatchDescendants(root, celast.KindMatcher(celast.SelectKind)) {
		in.keys(e.AsSelect().Operand(), []string{e.AsSelect().FieldName()})
	}
	for _, e := range parts {
		if len(l.problems) == before {
			in.checkConstantPart(e)
		}
	}
	if len(l.problems) == before && root.Kind() == celast.SelectKind {
		in.checkConstantPart(root)
	}
	return in.formula(root)
}

func (in *conditionLinter) text(e celast.Expr) string {
	if !in.spend(0) {
		return "a part of the condition"
	}
	text, err := cel.ExprToString(e, in.ast.SourceInfo())
	in.spend(len(text))
	if err != nil {
		return fmt.Sprintf("part %d of %s", e.ID(), in.name)
	}
	return text
}

// constant returns the value of a part that reads nothing, which may be an error, or else nil.
func (in *conditionLinter) constant(e celast.NavigableExpr) ref.Val {
	if e.Kind() == celast.LiteralKind {
		return e.AsLiteral()
	}
	value, known := in.constants[e.ID()]
	if known {
		return value
	}
	// A pattern may be slow to match, and planning a program costs about as much as a hundred steps.
	foldable := e.Kind() == celast.ListKind || e.Kind() == celast.MapKind || e.Kind() == celast.CallKind && e.AsCall().FunctionName() != overloads.Matches
	if foldable && !slices.ContainsFunc(e.Children(), func(child celast.NavigableExpr) bool { return in.constant(child) == nil }) && in.spend(100) {
		value = in.evaluate(e)
	}
	in.constants[e.ID()] = value
	return value
}

func (in *conditionLinter) evaluate(e celast.Expr) ref.Val {
	env, err := baseEnv()
	if err != nil {
		return nil
	}
	program, err := env.PlanProgram(celast.NewCheckedAST(celast.NewAST(e, in.ast.SourceInfo()), in.ast.TypeMap(), in.ast.ReferenceMap()))
	if err != nil {
		return nil
	}
	value, _, _ := program.Eval(cel.NoVars())
	return value
}

// ranged returns the list that a loop variable runs through, or nil for anything else.
func ranged(e celast.NavigableExpr) celast.NavigableExpr {
	name := e.AsIdent()
	for inner := e; name != ""; {
		outer, ok := inner.Parent()
		if !ok {
			break
		}
		if loop := outer.AsComprehension(); outer.Kind() == celast.ComprehensionKind && loop.IterVar() == name && loop.IterRange().ID() != inner.ID() {
			return outer.Children()[0]
		}
		inner = outer
	}
	return nil
}

// items returns the constant items of a list that is written out.
func (in *conditionLinter) items(list celast.NavigableExpr) (values []ref.Val) {
	if list.Kind() == celast.ListKind {
		for _, item := range list.Children() {
			values = append(values, in.values(item)...)
		}
	}
	return values
}

// values returns the constants that a part can stand for, itself or as a loop's variable.
func (in *conditionLinter) values(e celast.NavigableExpr) []ref.Val {
	if value := in.constant(e); value != nil {
		return []ref.Val{value}
	}
	if list := ranged(e); list != nil && in.spend(list.AsList().Size()) {
		return in.items(list)
	}
	if e.AsCall().FunctionName() == operators.Conditional {
		return slices.Concat(in.values(e.Children()[1]), in.values(e.Children()[2]))
	}
	return nil
}

// arguments warns of a constant that makes a call fail whenever it is reached.
func (in *conditionLinter) arguments(e celast.NavigableExpr) {
	const suggestFix = "mend it, since the condition is unknown wherever it depends on this"
	args := e.Children()
	if failure, failed := in.constant(e).(*types.Err); failed {
		if !slices.ContainsFunc(args, func(arg celast.NavigableExpr) bool { return types.IsError(in.constant(arg)) }) {
			in.warn(in.at, suggestFix, "%.200s always fails: %.200s", in.text(e), failure.String())
		}
		return
	}
	function, last := e.AsCall().FunctionName(), args[len(args)-1]
	if in.condition == nil && last.Kind() == celast.IdentKind && ranged(last) == nil && last.Type().Kind() == types.StringKind {
		if use := [2]string{in.name, last.AsIdent()}; !slices.Contains(in.passedTo[use], function) {
			in.passedTo[use] = append(in.passedTo[use], function)
		}
	}
	for _, value := range in.values(last) {
		if problem := malformed(function, value); problem != "" {
			in.warn(in.at, suggestFix, "%.80q %s", fmt.Sprint(value.Value()), problem)
		}
	}
}

// malformed says what is wrong with a function's last argument, or returns "".
func malformed(function string, value ref.Val) string {
	text, isText := value.(types.String)
	_, takesZone := clockRanges[function]
	switch {
	case (function == operators.Divide || function == operators.Modulo) && (value == types.IntZero || value == types.Uint(0)):
		return "cannot be divided by"
	case !isText:
	case function == "in_cidr" && types.IsError(inCIDR(celIP{}, text)):
		return "is not a range of addresses such as 10.0.0.0/8"
	case function == "ipaddress" && types.IsError(parseIP(text)):
		return "is not an IP address"
	case function == overloads.TypeConvertTimestamp && types.IsError(text.ConvertToType(types.TimestampType)):
		return "is not a time such as 2026-03-02T21:00:00Z"
	case function == overloads.TypeConvertDuration && types.IsError(text.ConvertToType(types.DurationType)):
		return "is not a duration such as 1h30m"
	case (takesZone || function == overloads.TimeGetFullYear) && types.IsError(types.Timestamp{Time: time.Unix(0, 0)}.Receive(overloads.TimeGetHours, "", []ref.Val{text})):
		return `is not a time zone such as "Europe/Berlin" or "+02:00"`
	case function == overloads.Matches:
		return malformedPattern(string(text))
	}
	return ""
}

func malformedPattern(text string) string {
	pattern, err := syntax.Parse(text, syntax.Perl)
	switch {
	case err != nil:
		return "is not a regular expression"
	case strings.Contains(text, "\b"):
		return `holds a backspace, where r"\b" is a word's edge`
	case pattern.Op == syntax.OpConcat:
		for i, part := range pattern.Sub[1:] {
			if before := pattern.Sub[i]; before.Op == syntax.OpLiteral && part.Op == syntax.OpBeginText || before.Op == syntax.OpEndText && part.Op == syntax.OpLiteral {
				return "matches nothing, since it has text before ^ or after $"
			}
		}
	}
	return ""
}
