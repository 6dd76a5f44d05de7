package authored

import (
	"fmt"
	"maps"
	"slices"

	"github.com/cedar-policy/cedar-go/types"
	"github.com/cedar-policy/cedar-go/x/exp/ast"

	"github.com/writ/writ/manifests/document"
)

// warnings reports each forbid, or part of one, that no request of the systems can make fire.
func (s *store) warnings(systems []vocabulary) (found []string) {
	r := s.requestSpace(systems)
	shared, bare := s.sharedNamespaces(), s.bareReferences()
	for _, p := range s.policies {
		all := requirements(p.syntax())
		elsewhere := slices.ContainsFunc(all, func(n requirement) bool {
			return n.always && !slices.ContainsFunc(n.tests, func(t test) bool { return !shared[namespaceOf(t.name.Type)] })
		})
		if p.forbids() && !elsewhere {
			for _, problem := range slices.Concat(r.unmet(p, all), bare.comparedBy(p), r.misreadConstants(p, all)) {
				found = append(found, problem.String())
			}
		}
	}
	return slices.Compact(found)
}

// sharedNamespaces returns those that the files seem to hold for another backend:
// they permit actions there, and also in this backend's namespace.
func (s *store) sharedNamespaces() map[string]bool {
	permitted := map[string]bool{}
	for _, p := range s.policies {
		for _, n := range requirements(p.syntax()) {
			for _, t := range n.tests {
				if !p.forbids() && t.operand == actionVariable {
					permitted[namespaceOf(t.name.Type)] = true
				}
			}
		}
	}
	if s.namespace == "" || !permitted[s.namespace] {
		return nil
	}
	delete(permitted, s.namespace)
	delete(permitted, "")
	return permitted
}

func (r *requestSpace) unmet(p *policy, all []requirement) (problems document.Problems) {
	for _, n := range all {
		outcome := "a part of the forbid can never fire"
		if n.always && !slices.ContainsFunc(n.tests, r.meets) {
			outcome = "the forbid can never fire"
		}
		for _, t := range n.tests {
			if !r.meets(t) {
				problems = append(problems, p.at.Problem(r.suggestFix(t), "%s, since no request has %.300s", outcome, t))
			}
		}
	}
	if len(problems) == 0 && len(r.actions) > 0 && !r.fitsTogether(all) {
		problems = append(problems, p.at.Problem("correct the action or the resource, or add the action to the type in the manifest",
			"the forbid can never fire, since no request has both such an action and such a resource"))
	}
	return problems
}

func (r *requestSpace) suggestFix(t test) string {
	suggest := func(got string, known []string, otherwise string) string {
		if suggestion := document.Suggest(got, slices.Values(known)); suggestion != "" {
			return suggestion + " (or " + otherwise + ")"
		}
		return otherwise
	}
	switch namespace := namespaceOf(t.name.Type); {
	case t.operator == operatorIn && t.operand != actionVariable:
		return "parents come only from the entities files, and never from a token's groups or the hub's data: " +
			`correct the name, or give it a member there, or test an attribute, as in principal.groups.contains("NAME"), or write == for the entity itself`
	case t.operand == "":
		return "no attribute holds an entity of that type: correct the type, or declare the attribute in a schema"
	case namespace != r.namespace && r.namespace == "":
		return fmt.Sprintf("requests have no namespace: remove it from the policy, or give the backend namespace: %.80s", namespace)
	case namespace != r.namespace && !r.isDeclared(t.name.Type):
		return fmt.Sprintf("requests are in the namespace %s: write %[1]s::%.80s", r.namespace, baseName(t.name.Type))
	case t.operand == principalVariable:
		known := maps.Clone(r.subjects)
		if r.anySubject {
			maps.Copy(known, r.namedElsewhere)
			delete(known, t.name.Type)
		}
		return suggest(string(t.name.Type), known.names(), "list the type under the manifest's subjects, or map one to it under the backend's types")
	case t.operand == resourceVariable:
		return suggest(string(t.name.Type), r.resources.names(), "add the type to the manifest, or map one to it under the backend's types")
	case t.name.Type != r.action("").Type:
		return fmt.Sprintf("actions have the type %s: write that", r.action("").Type)
	}
	var actions []string
	for action := range r.actions {
		actions = append(actions, string(action.ID))
	}
	if t.operator == operatorIn {
		return suggest(string(t.name.ID), actions, "add the action to the manifest, or give the group a member in the schema or the entities")
	}
	return suggest(string(t.name.ID), actions, "add the action to the manifest")
}

// bareReferences maps an attribute to an entity in which its value is {"type", "id"} and was read as a record.
type bareReferences map[types.String]types.EntityUID

func (s *store) bareReferences() bareReferences {
	isBare := func(v types.Value) bool {
		record, _ := v.(types.Record)
		_, hasType := record.Get("type")
		_, hasID := record.Get("id")
		return hasType && hasID && record.Len() == 2
	}
	bare := bareReferences{}
	for uid, e := range s.entities {
		for name, v := range e.Attributes.All() {
			if first, seen := bare[name]; slices.ContainsFunc(items(v), isBare) && (!seen || uid.String() < first.String()) {
				bare[name] = uid
			}
		}
	}
	return bare
}

func (bare bareReferences) comparedBy(p *policy) (problems document.Problems) {
	isEntity := func(n ast.IsNode) bool {
		constant, _ := n.(ast.NodeValue)
		_, isName := constant.Value.(types.EntityUID)
		return isName || variableName(n) == principalVariable || variableName(n) == resourceVariable
	}
	for _, c := range p.comparisons {
		if uid, ok := bare[c.attribute.Value]; ok && slices.ContainsFunc(elements(c.other), isEntity) {
			problems = append(problems, p.at.Problem(`write it as {"__entity": {"type": ..., "id": ...}}, or give it a type in a schema`,
				"the forbid compares %.80s with an entity, but in %.200s that is a record, which equals none", string(c.attribute.Value), uid))
		}
	}
	return problems
}
