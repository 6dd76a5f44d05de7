package translate

import (
	"maps"
	"slices"
	"strings"

	"cel.dev/cel-go/common/types"
	openfgav1 "github.com/openfga/api/proto/openfga/v1"

	"github.com/writ/writ/internal/formula"
	"github.com/writ/writ/manifests"
)

// Every server's limits on a condition.
const (
	maxExpression = 512
	maxParameters = 25
)

// A condition is true exactly when its source surely has the wanted value.
// Where that is unknown it fails, or is not asked at all.
type condition struct {
	// name is shared by the conditions that have the same text and parameters.
	name           string
	text           string
	parameters     []*parameter
	stringEncoding stringEncoding
	unsupported    *formula.Unsupported
}

// A parameter is one input of a condition.
type parameter struct {
	field manifests.Field
	// name has the value, and flag says whether there is one. Either may be "".
	name, flag string
	// strict is set when the condition is unknown without a value.
	strict bool
	// set passes a list of strings as the keys of a map, which costs the same to search at any size.
	set bool
	// constant is the encoded value of a constant that was taken out of the text.
	constant any
}

// newCondition writes a source in the first of the styles that fits. It takes
// the names of its parameters from names, or if that is nil has its own.
func newCondition(from source, want bool, names *namer, styles ...style) *condition {
	s := analyze(from)
	var c *condition
	for _, style := range styles {
		c = &condition{stringEncoding: s.stringEncoding()}
		p := printer{analysis: s, style: style, names: names, out: c}
		if names == nil {
			p.names = &namer{}
		}
		switch {
		case !want:
			c.text = "!" + p.operand(from.root, tightest)
		case s.kind(from.root) != types.BoolKind:
			c.text = p.operand(from.root, tightest) + " ? true : false"
		default:
			c.text = p.print(from.root)
		}
		for _, field := range from.required {
			if s.uses[field] == nil {
				c.parameters = append(c.parameters, &parameter{field: field, flag: p.name("has_" + field.Name), strict: true})
			}
		}
		if len(c.parameters) == 0 {
			// OpenFGA fails a condition with no parameters whenever the check has a context.
			c.parameters = []*parameter{{field: formula.Clock, name: p.name(formula.Clock.Name), strict: true}}
		}
		if c.unsupported != nil || len(c.text) <= maxExpression && len(c.types()) <= maxParameters {
			return c
		}
	}
	c.unsupported = unsupported("condition-size",
		"a condition does not fit OpenFGA's %d bytes and %d parameters; split it", maxExpression, maxParameters)
	return c
}

// negated is for a source that is written whole, so that both ways share their parameters.
func (c *condition) negated() *condition {
	not := *c
	not.text = "!(" + c.text + ")"
	if len(not.text) > maxExpression && not.unsupported == nil {
		not.unsupported = unsupported("condition-size", "a condition does not fit OpenFGA's %d bytes; shorten it", maxExpression)
	}
	return &not
}

func (c *condition) types() map[string]manifests.Type {
	all := map[string]manifests.Type{}
	for _, p := range c.parameters {
		all[p.name], all[p.flag] = p.field.Type, manifests.TypeBool
		if p.set {
			all[p.name] = "map<bool>"
		}
	}
	delete(all, "")
	return all
}

// definition is all of the condition's text but its name.
func (c *condition) definition() string {
	declared := c.types()
	var list []string
	for _, name := range slices.Sorted(maps.Keys(declared)) {
		list = append(list, name+": "+string(declared[name]))
	}
	return "(" + strings.Join(list, ", ") + ") {\n  " + c.text + "\n}"
}

func (c *condition) proto() *openfgav1.Condition {
	out := &openfgav1.Condition{Name: c.name, Expression: c.text, Parameters: map[string]*openfgav1.ConditionParamTypeRef{}}
	for name, typ := range c.types() {
		out.Parameters[name] = typeRef(typ)
	}
	return out
}

func typeRef(typ manifests.Type) *openfgav1.ConditionParamTypeRef {
	outer, inner, generic := strings.Cut(string(typ), "<")
	ref := &openfgav1.ConditionParamTypeRef{
		TypeName: openfgav1.ConditionParamTypeRef_TypeName(openfgav1.ConditionParamTypeRef_TypeName_value["TYPE_NAME_"+strings.ToUpper(outer)]),
	}
	if generic {
		ref.GenericTypes = append(ref.GenericTypes, typeRef(manifests.Type(strings.TrimSuffix(inner, ">"))))
	}
	return ref
}

func (p *parameter) encode(v manifests.Value, c stringEncoding) (any, bool) {
	if !p.set {
		return c.value(v, p.field.Type)
	}
	list, _ := v.(manifests.List)
	members := make(manifests.Map, len(list))
	for _, item := range list {
		key, _ := item.(manifests.String)
		members[string(key)] = manifests.Bool(true)
	}
	return c.value(members, "map<bool>")
}

// filler is a value of the parameter's type, for when it is absent and never read.
func (p *parameter) filler() any {
	if _, isMap := p.field.Type.Map(); isMap || p.set {
		return map[string]any{}
	}
	if _, isList := p.field.Type.List(); isList {
		return []any{}
	}
	switch p.field.Type {
	case manifests.TypeBool:
		return false
	case manifests.TypeTimestamp:
		return "1970-01-01T00:00:00Z"
	case manifests.TypeIPAddress:
		return "0.0.0.0"
	}
	return "0"
}

// put adds a value that is present. It adds nothing, and reports false, if OpenFGA cannot take the value.
func (p *parameter) put(context map[string]any, v manifests.Value, c stringEncoding) bool {
	if p.name != "" {
		encoded, ok := p.encode(v, c)
		if !ok {
			return false
		}
		context[p.name] = encoded
	}
	if p.flag != "" {
		context[p.flag] = true
	}
	return true
}

// fill gives the parameters their values. It reports whether all that the
// condition cannot do without are there. An input that OpenFGA cannot take is
// left absent, and named in the error.
func (c *condition) fill(context map[string]any, get func(manifests.Field) manifests.Value) (complete bool, err error) {
	complete = true
	for _, p := range c.parameters {
		if p.constant != nil {
			context[p.name] = p.constant
			continue
		}
		if v := get(p.field); v != nil {
			if p.put(context, v, c.stringEncoding) {
				continue
			}
			err = unencodable(nameOf(p.field))
		}
		if p.strict {
			complete = false
			continue
		}
		context[p.flag] = false
		if p.name != "" {
			context[p.name] = p.filler()
		}
	}
	return complete, err
}
