package authored

import (
	"fmt"
	"slices"
	"strings"

	"github.com/cedar-policy/cedar-go/types"
	"github.com/cedar-policy/cedar-go/x/exp/ast"

	"github.com/writ/writ/manifests"
	"github.com/writ/writ/manifests/document"
)

const (
	// literalAnnotation marks a forbid whose stars, and whose test for an attribute named id, are meant as written.
	literalAnnotation = "literal"
	orLiteral         = "; if it is meant as written, annotate the policy with @" + literalAnnotation
	idAttribute       = "id"
)

// misreadConstants reports the constants in a forbid that do not mean in Cedar what they seem to.
func (r *requestSpace) misreadConstants(p *policy, all []requirement) (problems document.Problems) {
	_, literal := p.Annotations()[literalAnnotation]
	eachHelpingTerm(p.syntax(), func(n ast.IsNode, _ bool) {
		for _, c := range comparedConstants(n) {
			problems = append(problems, r.entityAgainstValue(p, c)...)
			if !literal {
				problems = append(problems, starInString(p, c)...)
			}
		}
		if has, ok := n.(ast.NodeTypeHas); ok && !literal {
			problems = append(problems, r.idAsAttribute(p, has)...)
		}
	})
	if !literal {
		problems = append(problems, r.starsInIDs(p, all)...)
	}
	return problems
}

// A comparedConstant is a value that a policy tests for equality with an operand, or with the operand's items.
type comparedConstant struct {
	operand ast.IsNode
	value   types.Value
}

func comparedConstants(n ast.IsNode) (found []comparedConstant) {
	if _, negated := n.(ast.NodeTypeNotEquals); negated {
		return nil
	}
	for _, pair := range comparedPairs(n) {
		for _, element := range elements(pair[1]) {
			if constant, ok := element.(ast.NodeValue); ok {
				for _, value := range items(constant.Value) {
					found = append(found, comparedConstant{pair[0], value})
				}
			}
		}
	}
	slices.SortFunc(found, func(a, b comparedConstant) int { return strings.Compare(a.value.String(), b.value.String()) })
	return found
}

// entityAgainstValue reports action == "open" and the like, which Cedar evaluates to false with no error.
func (r *requestSpace) entityAgainstValue(p *policy, c comparedConstant) document.Problems {
	variable := variableName(c.operand)
	if _, isEntity := c.value.(types.EntityUID); isEntity || variable == "" || variable == contextVariable {
		return nil
	}
	id := c.value.String()
	meant := fmt.Sprintf("TYPE::%.80q", id)
	if variable == actionVariable {
		meant = fmt.Sprintf("%s::%.80q", r.action("").Type, id)
	}
	return document.Problems{p.at.Problem("write "+meant,
		"the forbid compares %s with %.80s, but %[1]s is an entity, and equals only an entity", string(variable), c.value.MarshalCedar())}
}

// starInString leaves a lone star alone outside roles and groups, since it is a common value, as of an origin or a permission.
func starInString(p *policy, c comparedConstant) document.Problems {
	attribute, isAttribute := c.operand.(ast.NodeTypeAccess)
	text, _ := c.value.(types.String)
	if !isAttribute || !strings.Contains(string(text), "*") || text == "*" && attribute.Value != manifests.Roles && attribute.Value != manifests.Groups {
		return nil
	}
	return document.Problems{p.at.Problem("list each value, or use like on an attribute that is one string"+orLiteral,
		"the forbid compares %.80s with %.80q, which looks like a pattern, but matches only that very text", string(attribute.Value), string(text))}
}

// starsInIDs leaves alone an entity that the files have, and a test that is already reported as unmet.
func (r *requestSpace) starsInIDs(p *policy, all []requirement) (problems document.Problems) {
	for _, n := range all {
		for _, t := range n.tests {
			_, listed := r.entities[t.name]
			if strings.Contains(string(t.name.ID), "*") && t.operand != actionVariable && !listed && r.members[t.name] == nil && r.meets(t) {
				problems = append(problems, p.at.Problem(fmt.Sprintf(`write "is %s" for every entity of the type, or list each one`, t.name.Type)+orLiteral,
					"the forbid names %.200s, which looks like a pattern, but matches only that very id", t.name))
			}
		}
	}
	return problems
}

// idAsAttribute reports "principal has id" where the files give no entity such an attribute. Without the guard, reading it fails the check.
func (r *requestSpace) idAsAttribute(p *policy, has ast.NodeTypeHas) document.Problems {
	variable := variableName(has.Arg)
	if has.Value != idAttribute || variable == "" || variable == contextVariable || r.hasIDAttribute {
		return nil
	}
	return document.Problems{p.at.Problem(fmt.Sprintf(`write %s == TYPE::"ID"`, string(variable))+orLiteral,
		"the forbid needs %s to have the attribute id, but an entity's id is not an attribute, and neither the entities nor the schema has one of that name", string(variable))}
}
