package openfga

import (
	"encoding/json"
	"fmt"
	"maps"
	"slices"
	"strconv"
	"strings"

	"cel.dev/cel-go/cel"
	celast "cel.dev/cel-go/common/ast"
	fga "github.com/openfga/api/proto/openfga/v1"

	"github.com/writ/writ/manifests"
	"github.com/writ/writ/manifests/document"
)

// inlineCondition is the name under which a tuple carries an expression of its own.
const inlineCondition = "$expression"

type condition struct {
	expression string
	parameters map[string]manifests.Type
	at         document.Position
}

func parametersOf(c *fga.Condition) map[string]manifests.Type {
	parameters := map[string]manifests.Type{}
	for name, ref := range c.GetParameters() {
		parameters[name] = typeOf(ref)
	}
	return parameters
}

func typeOf(ref *fga.ConditionParamTypeRef) manifests.Type {
	typ := manifests.Type(strings.ToLower(strings.TrimPrefix(ref.GetTypeName().String(), "TYPE_NAME_")))
	for _, element := range ref.GetGenericTypes() {
		typ += "<" + typeOf(element) + ">"
	}
	return typ
}

// nameInline declares a tuple's inline condition, unless an equal one has been, and returns its name.
func (c *converter) nameInline(t *tuple) string {
	inline := &condition{parameters: map[string]manifests.Type{}, at: t.at}
	inline.expression, _ = t.context["expression"].(string)
	declared, isMap := t.context["parameters"].(map[string]any)
	if inline.expression == "" || !isMap && t.context["parameters"] != nil {
		c.refuse(t.at, "give it expression, and if need be a map of parameters", "the context of %s is malformed", inlineCondition)
	}
	for name, typ := range declared {
		inline.parameters[name] = manifests.Type(fmt.Sprint(typ))
	}
	key := fmt.Sprintf("%q %q", inline.expression, inline.parameters)
	if c.inline[key] != "" {
		return c.inline[key]
	}
	// An expression that does not parse is left for the manifest's reader to report.
	if env, err := cel.NewEnv(); err == nil {
		if parsed, issues := env.Parse(inline.expression); issues.Err() == nil {
			inline.inferParameters(celast.NavigateAST(parsed.NativeRep()), nil)
		}
	}
	name := unused("inline_"+strconv.Itoa(len(c.inline)+1), c.conditions)
	c.inline[key], c.conditions[name] = name, inline
	return name
}

// inferParameters makes a string of each variable that is neither declared nor bound by a loop, as OpenFGA does.
func (c *condition) inferParameters(e celast.NavigableExpr, bound []string) {
	if name := e.AsIdent(); e.Kind() == celast.IdentKind && c.parameters[name] == "" && !slices.Contains(bound, name) {
		c.parameters[name] = manifests.TypeString
	}
	for _, child := range e.Children() {
		within := bound
		if loop := e.AsComprehension(); e.Kind() == celast.ComprehensionKind && child.ID() != loop.IterRange().ID() {
			within = append(slices.Clip(bound), loop.IterVar(), loop.AccuVar())
		}
		c.inferParameters(child, within)
	}
}

// noInline returns a condition that never holds. It keeps the place of an inline condition that no tuple gives.
func (c *converter) noInline() string {
	if c.inline[""] == "" {
		c.inline[""] = unused("inline_none", c.conditions)
		c.conditions[c.inline[""]] = &condition{expression: "false", at: c.modelAt}
	}
	return c.inline[""]
}

// arguments returns a check's context with numbers for the strings that no condition takes as they are.
func (c *converter) arguments(context map[string]any) map[string]any {
	converted := maps.Clone(context)
	for name, value := range context {
		var types []manifests.Type
		for _, condition := range c.conditions {
			if typ, ok := condition.parameters[name]; ok {
				types = append(types, typ)
			}
		}
		slices.Sort(types)
		for _, typ := range types {
			if _, err := typ.Convert(value); err == nil {
				converted[name] = value
				break
			}
			numeric := withNumbers(value, typ)
			if _, err := typ.Convert(numeric); err == nil {
				converted[name] = numeric
			}
		}
	}
	return converted
}

// withNumbers reads a string as a number wherever the type wants one. OpenFGA
// does so, since its JSON cannot otherwise hold a large integer.
func withNumbers(value any, typ manifests.Type) any {
	switch v := value.(type) {
	case string:
		if typ != manifests.TypeInt && typ != manifests.TypeUint && typ != manifests.TypeDouble || strings.Trim(v, "0123456789+-.eE") != "" {
			break
		}
		if json.Valid([]byte(v)) {
			return json.Number(v)
		}
		if i, err := strconv.ParseInt(v, 10, 64); err == nil {
			return json.Number(strconv.FormatInt(i, 10))
		}
		// A larger one may have been rounded.
		if f, err := strconv.ParseFloat(v, 64); err == nil && (typ == manifests.TypeDouble || f > -1<<53 && f < 1<<53) {
			return json.Number(strconv.FormatFloat(f, 'g', -1, 64))
		}
	case []any:
		element, _ := typ.List()
		list := make([]any, len(v))
		for i, item := range v {
			list[i] = withNumbers(item, element)
		}
		return list
	case map[string]any:
		element, _ := typ.Map()
		members := make(map[string]any, len(v))
		for key, member := range v {
			members[key] = withNumbers(member, element)
		}
		return members
	}
	return value
}
