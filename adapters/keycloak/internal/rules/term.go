package rules

import (
	"cmp"
	"fmt"
	"slices"

	"github.com/writ/writ/internal/formula"
	"github.com/writ/writ/manifests"
)

// checkTerm accepts the terms that the adapter may compute and push: an attribute or a
// member of one, whether it is there, its size, the time, or a part of a time.
// Nothing that compares or combines two values is among them, so that Keycloak makes every decision.
func checkTerm(t *formula.Term) error {
	switch t.Kind {
	case formula.Attribute, formula.Now:
		return nil
	case formula.Constant:
		return checkConstant(t)
	case formula.Size:
		return checkTerm(t.Operands[0])
	case formula.Member:
		return checkMember(t)
	case formula.TimePart:
		if len(t.Operands) > 1 && formula.ScalarType(t.Operands[1].Value) != manifests.TypeString {
			return unsupported(t.Policy, "functions", "the time zone of %s must be a constant", t.Operator)
		}
		return checkTerm(t.Operands[0])
	case formula.Arithmetic:
		return unsupported(t.Policy, "arithmetic", "a regex policy cannot do arithmetic on attributes")
	case formula.Test, formula.Choice, formula.Call:
		if a := t.Atom(); a != nil {
			return checkAtom(a)
		}
		return unsupportedFunction(t.Policy, t.Operator)
	case formula.Loop:
		return unsupportedLoop(t.Policy)
	default:
		return unsupportedCollection(t.Policy)
	}
}

// checkAtom accepts the one kind of atom that the adapter may compute, which is has().
func checkAtom(a *formula.Atom) error {
	switch a.Kind {
	case formula.Present:
		return checkTerm(a.Term)
	case formula.Opaque:
		return cmp.Or(checkTerm(a.Term), unsupportedFunction(a.Policy, a.Operator))
	case formula.Some, formula.Every:
		return unsupportedLoop(a.Policy)
	default:
		return unsupportedFunction(a.Policy, a.Operator)
	}
}

func checkConstant(t *formula.Term) error {
	values, isList := t.Value.(manifests.List)
	if !isList {
		values = manifests.List{t.Value}
	}
	switch {
	case formula.HasNaN(t.Value):
		return unsupported(t.Policy, "arithmetic", "a regex policy cannot compare with NaN")
	case formula.ScalarType(t.Value) == manifests.TypeIPAddress:
		return unsupportedFunction(t.Policy, "ipaddress")
	case slices.ContainsFunc(values, func(v manifests.Value) bool { return formula.ScalarType(v) == "" }):
		return unsupportedCollection(t.Policy)
	}
	return nil
}

func checkMember(t *formula.Term) error {
	whole, key := t.Operands[0], formula.ScalarType(t.Operands[1].Value)
	if err := checkTerm(whole); err != nil {
		return err
	}
	_, isMap := typeOf(whole).Map()
	_, isList := typeOf(whole).List()
	if isMap && key == manifests.TypeString || isList && key == manifests.TypeInt {
		return nil
	}
	return unsupported(t.Policy, "collections", "a member of %.80s can be read only from a typed list or map, by a constant key", name(whole))
}

// typeOf returns a term's type. For a constant it is that of the value, and "" for a list.
func typeOf(t *formula.Term) manifests.Type {
	if t.Kind == formula.Constant {
		return formula.ScalarType(t.Value)
	}
	return t.Type
}

// name tells a term that checkTerm accepts from the action's other terms. Claims are named after it.
func name(t *formula.Term) string {
	switch t.Kind {
	case formula.Constant:
		return fmt.Sprintf("%q", fmt.Sprint(t.Value.JSON()))
	case formula.Attribute:
		return t.Field.String()
	case formula.Size:
		return name(t.Operands[0]) + ".size"
	case formula.Member:
		return fmt.Sprintf("%s[%#v]", name(t.Operands[0]), t.Operands[1].Value)
	case formula.TimePart:
		if len(t.Operands) > 1 {
			return fmt.Sprintf("%s.%s(%s)", name(t.Operands[0]), t.Operator, name(t.Operands[1]))
		}
		return fmt.Sprintf("%s.%s()", name(t.Operands[0]), t.Operator)
	case formula.Test:
		has := t.Atom()
		if len(has.Operands) == 0 {
			return "has " + name(has.Term)
		}
		return name(has.Operands[0]) + " has " + name(has.Operands[1])
	default:
		return formula.Clock.Name
	}
}

func unsupported(p *manifests.Policy, capability, format string, args ...any) error {
	return formula.Unsupportedf(p.Name, capability, format, args...)
}

func unsupportedFunction(p *manifests.Policy, function string) error {
	if function == "matches" {
		return unsupported(p, "regex", "Keycloak's patterns are Java's, which mean other things than CEL's")
	}
	return unsupported(p, "functions", "a regex policy cannot work out %s here", function)
}

func unsupportedLoop(p *manifests.Policy) error {
	return unsupported(p, "loops", "a regex policy cannot loop over a list, as all, exists, filter and map do")
}

func unsupportedCollection(p *manifests.Policy) error {
	return unsupported(p, "collections", "a regex policy cannot build a list or a map")
}
