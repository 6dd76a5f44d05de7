package manifests

import "github.com/writ/writ/envelope"

// globalRoles makes each listed role an action, so that asking whether a subject
// has one is an ordinary check, through the same gates and on any engine.
func (b *builder) globalRoles() {
	list := b.section("global_roles")
	if len(list.Items()) == 0 {
		return
	}
	if b.system.Types[envelope.RolesType] != nil {
		b.problems.Add(list, "rename the type", "global_roles needs the type name %s for itself", envelope.RolesType)
	}
	t := &ResourceType{Name: envelope.RolesType, Declared: b.declared(nil, resourceBuiltIns), Actions: map[string]*Action{}}
	for _, item := range b.distinct(list) {
		role := b.name(item, "role", freeName)
		name := envelope.RoleAction(role)
		t.Actions[name] = &Action{
			Type: t.Name, Name: name, Strategy: Unanimous, Position: item.Position(),
			Allow: []*Policy{{Name: name, Model: RBAC, Roles: []string{role}}},
		}
	}
	b.system.Types[t.Name] = t
}
