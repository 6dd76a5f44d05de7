package compiled

import (
	"slices"

	"github.com/cedar-policy/cedar-go/types"

	"github.com/writ/writ/internal/formula"
	"github.com/writ/writ/manifests"
)

// The capabilities that Cedar does not support.
const (
	dynamicTypes        = "dynamic-types"
	functions           = "functions"
	loops               = "loops"
	nestedSetOperations = "nested-set-operations"
	nestedTests         = "nested-tests"
	policySize          = "policy-size"
	regularExpressions  = "regular-expressions"
	stringOrder         = "string-order"
	variableSubstrings  = "variable-substrings"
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
	model   *model
	lowerer formula.Lowerer
	partial formula.Partial
	written map[*formula.Formula]code
	// present has, for each term that is written, the test that it has a value if its operands do.
	present map[*formula.Term]code
	// relations has the relations that are written, and nil for those being written.
	relations map[wantedRelation]*code
	// resource is the action's resource type.
	resource string

	inputs [holders]inputs
	names  [holders]map[string]string
	roots  []root
	// conditions are those that the action's relationships can carry.
	conditions []string

	// current names the policy that is being written.
	current string
	// firstUnsupported is the first construct that Cedar cannot express. Once it is set, all code is discarded.
	firstUnsupported *formula.Unsupported
}

func newCompiler(m *model, resource string) *compiler {
	return &compiler{
		model: m, resource: resource, written: map[*formula.Formula]code{}, present: map[*formula.Term]code{},
		relations: map[wantedRelation]*code{}, names: [holders]map[string]string{{}, {}, {}, {}},
	}
}

func (c *compiler) unsupported(capability, format string, args ...any) code {
	if c.firstUnsupported == nil {
		c.firstUnsupported = formula.Unsupportedf(c.current, capability, format, args...)
	}
	return boolean(false)
}

func (c *compiler) bounded(written code) code {
	if len(written.text) > maxText {
		return c.unsupported(policySize, "written out in Cedar, it is longer than %d MiB", maxText>>20)
	}
	return written
}

// pass gives Cedar an input, once for each key, under name or one like it. It returns the input, and the test that it is there.
func (c *compiler) pass(h holder, name, key string, read func(*manifests.Facts) types.Value) (value, present code) {
	if c.names[h][key] == "" {
		for slices.ContainsFunc(c.inputs[h], func(in input) bool { return string(in.name) == name }) {
			name += "'"
		}
		c.names[h][key], c.inputs[h] = name, append(c.inputs[h], input{types.String(name), read})
	}
	return attribute(h.code(), c.names[h][key]), has(h.code(), c.names[h][key])
}

// policy holds when p surely has the value want. It cannot error.
func (c *compiler) policy(p *manifests.Policy, want bool) code {
	c.current = p.Name
	return c.formula(c.partial.Fold(c.lowerer.Policy(p, want)))
}

func (c *compiler) formula(f *formula.Formula) code {
	written, done := c.written[f]
	switch {
	case c.firstUnsupported != nil:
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
