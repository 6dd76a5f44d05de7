package manifests

import (
	"cmp"
	"errors"
	"fmt"
	"maps"
	"regexp"
	"slices"
	"strings"
	"sync"
	"time"

	"cel.dev/cel-go/cel"
	"cel.dev/cel-go/common"
	celast "cel.dev/cel-go/common/ast"
	"cel.dev/cel-go/common/operators"
	"cel.dev/cel-go/common/overloads"
	"cel.dev/cel-go/common/types"
	"cel.dev/cel-go/common/types/ref"
	"cel.dev/cel-go/interpreter"

	"github.com/writ/writ/manifests/document"
)

// Limits on a condition.
const (
	maxConditionLength = 16 << 10
	maxLoopNesting     = 3
	maxPatternSize     = 100_000
	maxComputedKeys    = 32
	// maxConditionCost is in CEL's own units, about one for each operation.
	maxConditionCost = 100_000
)

var baseEnv = sync.OnceValues(func() (*cel.Env, error) {
	return cel.NewEnv(append(ipFunctions(),
		cel.DefaultUTCTimeZone(true),
		cel.EnableMacroCallTracking(),
		cel.ParserExpressionSizeLimit(maxConditionLength),
		cel.ParserRecursionLimit(2*maxNesting),
		cel.ASTValidators(cel.ValidateDurationLiterals(), cel.ValidateTimestampLiterals(), cel.ValidateRegexLiterals()),
	)...)
})

func celType(t Type) *cel.Type {
	if element, ok := t.List(); ok {
		return cel.ListType(celType(element))
	}
	if element, ok := t.Map(); ok {
		return cel.MapType(cel.StringType, celType(element))
	}
	return cmp.Or(map[Type]*cel.Type{
		TypeString: cel.StringType, TypeInt: cel.IntType, TypeUint: cel.UintType, TypeDouble: cel.DoubleType, TypeBool: cel.BoolType,
		TypeTimestamp: cel.TimestampType, TypeDuration: cel.DurationType, TypeIPAddress: ipType,
	}[t], cel.DynType)
}

func celValue(v Value) ref.Val {
	switch v := v.(type) {
	case String:
		return types.String(v)
	case Int:
		return types.Int(v)
	case Uint:
		return types.Uint(v)
	case Double:
		return types.Double(v)
	case Bool:
		return types.Bool(v)
	case Timestamp:
		return types.Timestamp{Time: time.Time(v)}
	case Duration:
		return types.Duration{Duration: time.Duration(v)}
	case IPAddress:
		return celIP(v)
	case List:
		items := make([]ref.Val, len(v))
		for i, item := range v {
			items[i] = celValue(item)
		}
		return types.NewRefValList(types.DefaultTypeAdapter, items)
	case Map:
		members := make(map[ref.Val]ref.Val, len(v))
		for key, member := range v {
			members[types.String(key)] = celValue(member)
		}
		return types.NewRefValMap(types.DefaultTypeAdapter, members)
	}
	return types.NewErr("absent")
}

// fields is what a policy can read where it is used. A field with no type is one
// on whose type the subject types disagree.
type fields map[Scope]map[string]Type

func (fs fields) lookup(scope Scope, name string) (Field, error) {
	typ, ok := fs[scope][name]
	switch {
	case !ok:
		m := undefined("attribute", name, fs[scope])
		m.message = fmt.Sprintf("undefined attribute %s.%.80s", scope, name)
		return Field{}, m
	case typ == "":
		return Field{}, fixableError{fmt.Sprintf("%s.%s has different types in different subject types", scope, name), "give it one type, or two names"}
	}
	return Field{Scope: scope, Name: name, Type: typ}, nil
}

// scopeProvider presents each scope to CEL as a message type, so that a field is
// type-checked, has() works on it, and reading an absent one is an error.
type scopeProvider struct {
	types.Provider
	fields fields
}

const scopePrefix = "writ."

func (p scopeProvider) scope(typeName string) (Scope, bool) {
	name, ok := strings.CutPrefix(typeName, scopePrefix)
	return Scope(name), ok && p.fields[Scope(name)] != nil
}

func (p scopeProvider) FindStructType(name string) (*types.Type, bool) {
	if _, ok := p.scope(name); ok {
		return types.NewTypeTypeWithParam(types.NewObjectType(name)), true
	}
	return p.Provider.FindStructType(name)
}

func (p scopeProvider) FindStructFieldType(typeName, name string) (*types.FieldType, bool) {
	scope, ok := p.scope(typeName)
	if !ok {
		return p.Provider.FindStructFieldType(typeName, name)
	}
	field, err := p.fields.lookup(scope, name)
	if err != nil {
		return nil, false
	}
	absent := fmt.Errorf("%s is absent", field)
	return &types.FieldType{
		Type:  celType(field.Type),
		IsSet: func(scope any) bool { return scope.(*factsActivation).facts.Get(field) != nil },
		GetFrom: func(scope any) (any, error) {
			a := scope.(*factsActivation)
			if v := a.facts.Get(field); v != nil {
				return a.convert(field, v), nil
			}
			return nil, absent
		},
	}, true
}

func (fs fields) env() (*cel.Env, error) {
	base, err := baseEnv()
	if err != nil {
		return nil, err
	}
	options := []cel.EnvOption{
		cel.CustomTypeProvider(scopeProvider{base.CELTypeProvider(), fs}),
		cel.Variable("now", cel.TimestampType),
	}
	for scope := range fs {
		options = append(options, cel.Variable(string(scope), cel.ObjectType(scopePrefix+string(scope))))
	}
	return base.Extend(options...)
}

// compileCondition returns every error that it finds, joined.
func compileCondition(env *cel.Env, fs fields, source string) (*Condition, error) {
	parsed, issues := env.Parse(source)
	if issues.Err() != nil {
		return nil, celErrors(issues, nil)
	}
	c := &Condition{Source: source, env: env}
	var errs []error
	isScope := func(name string) bool { return fs[Scope(name)] != nil }
	for _, e := range celast.MatchDescendants(celast.NavigateAST(parsed.NativeRep()), celast.AllMatcher()) {
		if e.Kind() == celast.ComprehensionKind {
			if name := e.AsComprehension().IterVar(); isScope(name) || name == "now" {
				return nil, fixableError{fmt.Sprintf("a loop variable cannot be called %s", name), "rename it"}
			}
		}
		name := strings.TrimPrefix(e.AsIdent(), ".")
		if e.Kind() != celast.IdentKind || !isScope(name) {
			continue
		}
		parent, ok := e.Parent()
		if !ok || parent.Kind() != celast.SelectKind || name != e.AsIdent() {
			return nil, fixableError{fmt.Sprintf("%s cannot be used by itself", name), fmt.Sprintf("write %s.NAME", name)}
		}
		field, err := fs.lookup(Scope(name), parent.AsSelect().FieldName())
		if err != nil {
			errs = append(errs, err)
		} else if !slices.Contains(c.Fields, field) {
			c.Fields = append(c.Fields, field)
		}
	}
	if len(errs) > 0 {
		return nil, errors.Join(errs...)
	}
	slices.SortFunc(c.Fields, func(a, b Field) int { return cmp.Compare(a.String(), b.String()) })
	var err error
	if c.ast, c.program, err = plan(env, parsed, []string{"subject", "resource", "action", "context", "now"}); err == nil {
		c.fastCondition = c.compileFast(c.ast.NativeRep().Expr())
	}
	return c, err
}

func (c *RelationCondition) compile() error {
	env, err := baseEnv()
	if err != nil {
		return err
	}
	variables := map[string]Type{"now": TypeTimestamp}
	maps.Copy(variables, c.Parameters)
	var options []cel.EnvOption
	for name, typ := range variables {
		options = append(options, cel.Variable(name, celType(typ)))
	}
	if env, err = env.Extend(options...); err != nil {
		return err
	}
	parsed, issues := env.Parse(c.Source)
	if issues.Err() != nil {
		return celErrors(issues, nil)
	}
	c.env = env
	c.ast, c.program, err = plan(env, parsed, slices.Collect(maps.Keys(variables)))
	return err
}

func plan(env *cel.Env, parsed *cel.Ast, variables []string) (*cel.Ast, cel.Program, error) {
	// This comes before the type check, in which a loop that uses its item as both key and value doubles the size of a type.
	issues := cel.NewIssuesWithSourceInfo(common.NewErrors(parsed.Source()), parsed.NativeRep().SourceInfo())
	cel.ValidateComprehensionNestingLimit(maxLoopNesting).Validate(env, nil, parsed.NativeRep(), issues)
	if issues.Err() != nil {
		return nil, nil, celErrors(issues, nil)
	}
	checked, issues := env.Check(parsed)
	if issues.Err() != nil {
		return nil, nil, celErrors(issues, variables)
	}
	if out := checked.OutputType(); !out.IsExactType(cel.BoolType) {
		return nil, nil, fixableError{fmt.Sprintf("type error: the condition gives %s, not true or false", out), "compare it with something"}
	}
	for _, e := range celast.MatchDescendants(celast.NavigateAST(checked.NativeRep()), celast.AllMatcher()) {
		if err := checkZone(e); err != nil {
			return nil, nil, err
		}
	}
	program, err := env.Program(checked, programOptions(celast.NavigateAST(checked.NativeRep()), 0)...)
	return checked, program, err
}

// programOptions limits the work of evaluating root. Without a loop, a pattern or more
// than freeJoins joins, the sizes of the expression and of the request bound
// the work already, and counting it would only slow the check.
func programOptions(root celast.NavigableExpr, freeJoins int) []cel.ProgramOption {
	var counted, matches bool
	joins, operands := 0, operandWeights{}
	for _, e := range celast.MatchDescendants(root, celast.AllMatcher()) {
		function := e.AsCall().FunctionName()
		counted = counted || e.Kind() == celast.ComprehensionKind || function == overloads.Matches && lastLiteral(e) == nil
		matches = matches || function == overloads.Matches
		if function == operators.Add && slices.Contains(joinable, e.Type().Kind()) {
			joins++
		}
		if e.Kind() == celast.CallKind {
			operands.add(e)
		}
	}
	if root.Type().Kind() != types.BoolKind {
		// A loop can build a list that is far larger than the work of building it.
		operands[root.ID()] = (*meter).whole
	}
	options := []cel.ProgramOption{cel.OptimizeRegex(interpreter.MatchesRegexOptimization)}
	if counted {
		options = append(options, cel.CostLimit(maxConditionCost))
	}
	if counted || matches || joins > freeJoins {
		options = append(options, operands.option())
	}
	return options
}

var joinable = []types.Kind{types.StringKind, types.BytesKind, types.ListKind, types.DynKind}

// checkGrowth refuses a new condition whose patterns or types would take long to compile.
func (b *builder) checkGrowth(source string) error {
	env, err := baseEnv()
	if err != nil || b.accepted || !strings.Contains(source, overloads.Matches) && strings.Count(source, "{") <= maxComputedKeys {
		return err
	}
	parsed, _ := env.Parse(source)
	if parsed == nil {
		return nil // compiling it says what is wrong
	}
	var size int64
	keyed, loops := 0, false
	for _, e := range celast.MatchDescendants(celast.NavigateAST(parsed.NativeRep()), celast.AllMatcher()) {
		if e.AsCall().FunctionName() == overloads.Matches {
			size += positions(lastLiteral(e))
		}
		if slices.ContainsFunc(e.AsMap().Entries(), func(entry celast.EntryExpr) bool { return entry.AsMapEntry().Key().Kind() != celast.LiteralKind }) {
			keyed++
		}
		loops = loops || e.Kind() == celast.ComprehensionKind
	}
	switch {
	case size > maxPatternSize:
		return fixableError{fmt.Sprintf("a pattern is too large: with their repeats written out, they have more than %d positions", maxPatternSize), "use smaller counts in { }"}
	case loops && keyed > maxComputedKeys:
		return fixableError{fmt.Sprintf("the condition has a loop and more than %d maps with computed keys", maxComputedKeys), "split it"}
	}
	return nil
}

// lastLiteral returns a call's last argument if that is a constant.
func lastLiteral(call celast.Expr) ref.Val {
	if args := call.AsCall().Args(); len(args) > 0 && args[len(args)-1].Kind() == celast.LiteralKind {
		return args[len(args)-1].AsLiteral()
	}
	return nil
}

var zoneOffset = regexp.MustCompile(`^[-+]?\d\d?:\d\d$`)

// checkZone refuses a misspelt time zone, which would leave a policy unknown forever.
func checkZone(e celast.Expr) error {
	if e.Kind() != celast.CallKind || !strings.HasPrefix(e.AsCall().FunctionName(), "get") {
		return nil
	}
	zone, ok := lastLiteral(e).(types.String)
	if !ok || zoneOffset.MatchString(string(zone)) {
		return nil
	}
	if _, err := time.LoadLocation(string(zone)); err != nil || zone == "Local" {
		return fixableError{fmt.Sprintf("unknown time zone %.80q", string(zone)), `write one such as "UTC", "Europe/Berlin" or "+02:00"`}
	}
	return nil
}

var undeclaredReference = regexp.MustCompile(`^undeclared reference to '([^']*)'`)

func celErrors(issues *cel.Issues, variables []string) error {
	var errs []error
	for _, e := range issues.Errors() {
		m := fixableError{message: e.Message}
		if name := undeclaredReference.FindStringSubmatch(e.Message); name != nil {
			m = fixableError{fmt.Sprintf("undefined name %q", name[1]), document.Suggest(name[1], slices.Values(variables))}
		} else if strings.Contains(e.Message, "no matching overload") {
			m = fixableError{"type error: " + e.Message, "use values of one type, or convert one with int(), double() or string()"}
		}
		m.message += fmt.Sprintf(" (column %d)", e.Location.Column()+1)
		errs = append(errs, m)
		if strings.HasPrefix(e.Message, "Syntax error") {
			break // what follows a syntax error is noise
		}
	}
	return errors.Join(errs...)
}
