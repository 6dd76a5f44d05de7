package authored

import (
	"fmt"
	"maps"
	"slices"

	"github.com/cedar-policy/cedar-go/types"
	"github.com/cedar-policy/cedar-go/x/exp/ast"

	"github.com/writ/writ/manifests"
)

// A subject that acts on itself is one entity to Cedar, so a property of the resource
// would be an attribute of the principal too. To keep the two apart, such a check
// runs policies that read the resource's attributes from resourceAlias.
//
// No policy can name this entity, since its type is not a Cedar name.
var resourceAlias = types.NewEntityUID("the resource", "")

// readingAlias rewrites a node that reads an attribute of the resource to read it from resourceAlias.
func readingAlias(n ast.IsNode) ast.IsNode {
	switch n := n.(type) {
	case ast.NodeTypeAccess:
		n.Arg = aliased(n.Arg)
		return n
	case ast.NodeTypeHas:
		n.Arg = aliased(n.Arg)
		return n
	}
	return n
}

func aliased(holder ast.IsNode) ast.IsNode {
	if choice, ok := holder.(ast.NodeTypeIfThenElse); ok {
		choice.Then, choice.Else = aliased(choice.Then), aliased(choice.Else)
		return choice
	}
	if variableName(holder) == resourceVariable {
		return ast.NodeValue{Value: resourceAlias}
	}
	return holder
}

// selfSide returns one side of a subject that acts on itself. It gains the other
// side's facts under names that it does not declare, and never the other's properties.
func (s *side) selfSide(other *side) (*side, error) {
	both := *s
	both.values = types.RecordMap{}
	for name, v := range other.values {
		if other.isTrusted(name) && !s.declares(name) {
			both.values[name] = v
		}
	}
	for _, name := range slices.Sorted(maps.Keys(s.values)) {
		mine, theirs := s.values[name], other.values[name]
		switch _, known := both.values[name]; {
		case s.isTrusted(name):
		case known, other.StoredOnly[string(name)]:
			continue
		// The hub's gates decide a request for another tenant's resource.
		case theirs != nil && !theirs.Equal(mine) && s.declares(name) == other.declares(name) && name != manifests.Tenant:
			return nil, fmt.Errorf("the subject is the resource, and they give %.80s two values: correct %s.%.80[1]s", name, s.field)
		}
		both.values[name] = mine
	}
	return &both, nil
}

func (s *side) declares(name types.String) bool { return s.Attributes[string(name)] != "" }

// isTrusted reports whether a value is from the token or the store, or is the same as the stored one.
func (s *side) isTrusted(name types.String) bool {
	key := string(name)
	if s.StoredOnly[key] || slices.Contains(s.tokenOnly, key) {
		return true
	}
	stored := s.stored.Get(key)
	return stored != nil && manifests.Attributes{{Name: key, Value: stored}}.Equal(manifests.Attributes{{Name: key, Value: s.resolved.Get(key)}})
}
