package manifests

import (
	"slices"
	"strings"

	"cel.dev/cel-go/common/types"
	"cel.dev/cel-go/common/types/ref"
)

// denies warns of a deny policy that cannot be true for any of the actions that list it.
func (l *linter) denies() {
	fires, formulas := map[string]bool{}, map[*Policy]*formula{}
	is := func(term, value string) *formula {
		return &formula{term: term, holds: func(v ref.Val) bool { return v == types.String(value) }, samples: []ref.Val{types.String(value)}}
	}
	for a := range l.system.Actions() {
		for _, p := range a.Deny {
			fires[p.Name] = fires[p.Name] || l.warnedConstant[p.Name] || l.canHold(allOf(is("action.name", a.Name), is("resource.type", a.Type), l.formula(p, formulas)))
		}
	}
	for name, fires := range fires {
		if !fires {
			l.warn(l.written[name], "mend it, or list it under the actions that it is about", "the policy %q is never true for an action that it denies", name)
		}
	}
	for _, p := range l.policies {
		if p.Model == DSAC && p.Label == p.Clearance {
			l.warn(l.written[p.Name], "take the label from the resource, and the clearance from the subject", "policy %q compares %s with itself", p.Name, p.Label)
		}
	}
}

func (l *linter) formula(p *Policy, known map[*Policy]*formula) *formula {
	if known[p] != nil {
		return known[p]
	}
	// These terms are those of a condition that asks the same.
	members := func(names []string, attribute string) (parts []*formula) {
		for _, name := range names {
			parts = append(parts, opaque(`"`+name+`" in subject.`+attribute))
		}
		return parts
	}
	f := opaque("policy " + p.Name)
	switch p.Model {
	case RBAC:
		f = anyOf(slices.Concat(members(p.Roles, Roles), members(p.Groups, Groups))...)
	case SBAC:
		f = allOf(members(p.Scopes, Scopes)...)
	case ABAC:
		f = l.logic[p.Condition]
	case PBAC:
		f = &formula{needs: p.Strategy.Needs(len(p.Policies))}
		for _, child := range p.Policies {
			f.parts = append(f.parts, l.formula(child, known))
		}
	case ReBAC, DSAC, RADAC:
	}
	known[p] = f
	return f
}

// exportBlocks warns of ExportBlocked on an action that may well export, and is not said to.
func (l *linter) exportBlocks() {
	for a := range l.system.Actions() {
		c, name := a.Caring, strings.ToLower(a.Name)
		if c == nil || !slices.Contains(c.Restrictions, "ExportBlocked") || slices.Contains(c.Capabilities, "Export") {
			continue
		}
		// A hub knows the capabilities of these by their names.
		undescribed := len(c.Capabilities) == 0 && !slices.Contains([]string{"read", "view", "list", "create", "export"}, name)
		if undescribed || len(c.Capabilities) > 0 && (name == "export" || slices.Contains(c.ExposureModes, "Exportable")) {
			l.warnAt(a.Position, "give it its capabilities, with Export if it is to be blocked",
				"ExportBlocked does not deny the action %q of %s, which lacks the capability Export", a.Name, a.Type)
		}
	}
}
