package compiled

import (
	"fmt"
	"slices"

	"github.com/cedar-policy/cedar-go/types"

	"github.com/writ/writ/adapters"
	"github.com/writ/writ/internal/formula"
	"github.com/writ/writ/manifests"
)

// What Cedar lacks, as a Refusal names it.
const (
	lacksDynamicTypes    = "dynamic-types"
	lacksFunction        = "functions"
	lacksLoops           = "loops"
	lacksNestedRelations = "nested-set-operations"
	lacksNestedTest      = "nested-tests"
	lacksRegex           = "regular-expressions"
	lacksRoom            = "policy-size"
	lacksStringOrder     = "string-order"
	lacksSubstring       = "variable-substrings"
)

// maxText is the most Cedar that one policy may become. Cedar cannot name a part
// of a policy, so one that is used twice is written twice.
const maxText = 1 << 20

// A holder is where Cedar finds an input.
type holder int

const (
	onPrincipal holder = iota
	onResource
	onAction
	onContext
	holders
)

func (h holder) code() code {
	return atom([...]string{"principal", "resource", "action", "context"}[h])
}

// An input is an attribute that Cedar is given. It is left out when read gives nil.
type input struct {
	name types.String
	read func(*manifests.Facts) types.Value
}

type inputs []input

func (in inputs) record(facts *manifests.Facts) types.Record {
	if len(in) == 0 {
		return types.Record{}
	}
	attributes := make(types.RecordMap, len(in))
	for _, one := range in {
		if v := one.read(facts); v != nil {
			attributes[one.name] = v
		}
	}
	return types.NewRecord(attributes)
}

// A compiler writes the Cedar for one action or for one relationship's condition,
// and collects what that reads.
type compiler struct {
	model    *model
	rewriter formula.Rewriter
	written  map[*formula.Formula]code
	// relations has the relations that are written, and nil for those being written.
	relations map[wantedRelation]*code
	// resource is the action's resource type, and relationCondition is set in its place for a condition.
	resource          string
	relationCondition *condition

	inputs [holders]inputs
	names  [holders]map[string]string
	roots  []root
	// conditions are those that the action's relationships can carry.
	conditions []string

	// current names the policy that is being written.
	current string
	// refusal is the first thing that could not be said. All code is void once it is set.
	refusal *adapters.Refusal
}

func newCompiler(m *model, resource string) *compiler {
	return &compiler{
		model: m, resource: resource, written: map[*formula.Formula]code{}, relations: map[wantedRelation]*code{},
		names: [holders]map[string]string{{}, {}, {}, {}},
	}
}

func (c *compiler) refuse(capability, format string, args ...any) code {
	if c.refusal == nil {
		c.refusal = &adapters.Refusal{Policy: c.current, Capability: capability, Reason: fmt.Sprintf(format, args...)}
	}
	return boolean(false)
}

func (c *compiler) bounded(written code) code {
	if len(written.text) > maxText {
		return c.refuse(lacksRoom, "written out in Cedar, it is longer than %d MiB", maxText>>20)
	}
	return written
}

// pass gives Cedar an input, once for each key, under name or one like it.
func (c *compiler) pass(h holder, name, key string, read func(*manifests.Facts) types.Value) term {
	if c.names[h][key] == "" {
		for slices.ContainsFunc(c.inputs[h], func(in input) bool { return string(in.name) == name }) {
			name += "'"
		}
		c.names[h][key], c.inputs[h] = name, append(c.inputs[h], input{types.String(name), read})
	}
	return term{code: attribute(h.code(), c.names[h][key]), guard: has(h.code(), c.names[h][key])}
}

// policy holds when p surely has the value want. It cannot error.
func (c *compiler) policy(p *manifests.Policy, want bool) code {
	c.current = p.Name
	return c.formula(c.rewriter.Policy(p, want))
}

func (c *compiler) formula(f *formula.Formula) code {
	written, done := c.written[f]
	switch {
	case c.refusal != nil:
		return boolean(false)
	case done:
		return written
	case f.Leaf != nil:
		outer := c.current
		c.current = f.Leaf.Policy.Name
		written, c.current = c.leaf(f.Leaf), outer
	default:
		parts := make([]code, len(f.Parts))
		for i, part := range f.Parts {
			parts[i] = c.formula(part)
		}
		written = atLeast(f.Need, parts)
	}
	c.written[f] = c.bounded(written)
	return c.written[f]
}

func (c *compiler) leaf(leaf *formula.Leaf) code {
	var holds code
	guard := boolean(true)
	switch p := leaf.Policy; {
	case leaf.Expr != nil:
		source := c.relationCondition
		if source == nil {
			source = &condition{compiler: c, policy: p, ast: p.Condition.AST().NativeRep()}
		}
		guard, holds = source.test(leaf.Expr)
	case p.Model == manifests.RBAC:
		holds = or(c.subjectHas(manifests.Roles, "containsAny", p.Roles), c.subjectHas(manifests.Groups, "containsAny", p.Groups))
	case p.Model == manifests.SBAC:
		holds = c.subjectHas(manifests.Scopes, "containsAll", p.Scopes)
	case p.Model == manifests.DSAC:
		clearance, label := c.rank(p.Levels, p.Clearance), c.rank(p.Levels, p.Label)
		guard, holds = and(clearance.guard, label.guard), relate(clearance.code, ">=", label.code)
	case p.Model == manifests.ReBAC:
		return c.relation(c.model.system.Relation(c.resource, p.Relation), leaf.Want)
	default:
		return c.refuse(lacksFunction, "Cedar has no model %s", p.Model)
	}
	return surely(guard, holds, leaf.Want)
}

func (c *compiler) subjectHas(list, quantifier string, wanted []string) code {
	if len(wanted) == 0 {
		return boolean(false)
	}
	have := c.field(manifests.Field{Scope: manifests.ScopeSubject, Name: list}, view{"", asSet})
	if len(wanted) == 1 {
		return method(have.code, "contains", literal(types.String(wanted[0])))
	}
	return method(have.code, quantifier, stringSet(wanted))
}

// rank is the place of a field's value among the levels.
func (c *compiler) rank(levels []string, field manifests.Field) term {
	value, place := c.field(field, exactView(false)), long(int64(len(levels)-1))
	for i, name := range slices.Backward(levels[:len(levels)-1]) {
		place = c.bounded(choose(relate(value.code, "==", literal(types.String(name))), long(int64(i)), place))
	}
	return term{code: place, guard: and(value.guard, method(stringSet(levels), "contains", value.code))}
}
