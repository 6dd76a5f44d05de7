package manifests

import (
	"cmp"
	"slices"

	"github.com/writ/writ/envelope"
	"github.com/writ/writ/manifests/document"
)

// projectRoles makes holding a role, and being able to assign it, actions of the
// project's type. Both are then ordinary checks, through the gates and on any engine.
func (b *builder) projectRoles() {
	p := &ProjectRoles{types: map[string]*projectType{}, assigning: map[*Action]bool{}, bearing: newLinker(), separating: newLinker()}
	for key, n := range b.section("project_roles").Members() {
		t := b.system.Types[key.Text()]
		if t == nil {
			b.report(key, "", undefined("resource type", key.Text(), b.system.Types))
			continue
		}
		project := &projectType{roles: map[string]*Policy{}, assigner: cmp.Or(n.Get("subject_type").Text(), "user")}
		p.types[t.Name], b.system.ProjectRoles = project, p
		for _, item := range b.distinct(n.Get("roles")) {
			role := item.Text()
			if t.Relations[role] == nil {
				b.report(item, "a project role is a relation of "+t.Name+": ", undefined("relation", role, t.Relations))
			}
			project.roles[role] = &Policy{Name: envelope.RoleAction(role), Model: ReBAC, Relation: role}
			b.roleAction(t, item, envelope.RoleAction(role)).Allow = []*Policy{project.roles[role]}
			p.bearing.track(b.system, b.system.Relation(t.Name, role), true)
		}
		for _, set := range n.Get("separate").Items() {
			b.separate(t, set)
		}
		b.assigners(t, n)
	}
}

func (b *builder) roleAction(t *ResourceType, at *document.Node, name string) *Action {
	if t.Actions[name] != nil {
		b.problems.Add(at, "rename the action", "project_roles needs the action %q of %s for itself", name, t.Name)
	}
	t.Actions[name] = &Action{Type: t.Name, Name: name, Strategy: Affirmative, Position: at.Position()}
	return t.Actions[name]
}

// rolesIn returns those of a list that are roles of the type, and refuses the others.
func (b *builder) rolesIn(t *ResourceType, list *document.Node) (roles []string) {
	known := b.system.ProjectRoles.types[t.Name].roles
	for _, item := range b.distinct(list) {
		if known[item.Text()] == nil {
			b.report(item, "", undefined("project role", item.Text(), known))
		} else {
			roles = append(roles, item.Text())
		}
	}
	return roles
}

func (b *builder) separate(t *ResourceType, set *document.Node) {
	p, roles := b.system.ProjectRoles, b.rolesIn(t, set)
	slices.Sort(roles)
	for i, role := range roles {
		for _, r := range p.separating.track(b.system, b.system.Relation(t.Name, role), false) {
			b.problems.Add(set, "take the wildcard out of its list", "%q cannot be kept apart from another role, since everyone can be %s of a %s", role, r.Name, r.Type)
		}
		for _, moreSpecificRoute := range roles[i+1:] {
			if c := (RoleConflict{t.Name, role, moreSpecificRoute}); !slices.Contains(p.conflicts, c) {
				p.conflicts = append(p.conflicts, c)
			}
		}
	}
}

func (b *builder) assigners(t *ResourceType, n *document.Node) {
	p := b.system.ProjectRoles
	project, actions, global := p.types[t.Name], map[string]*Action{}, map[string]*Policy{}
	for _, rule := range n.Get("assign").Items() {
		if rule.Get("by") == nil && rule.Get("by_global") == nil {
			b.problems.Add(rule, "give it by, by_global or both", "this rule names nobody who may assign")
		}
		by := b.rolesIn(t, rule.Get("by"))
		for _, role := range b.rolesIn(t, rule.Get("roles")) {
			if actions[role] == nil {
				actions[role] = b.roleAction(t, rule, AssignAction(role))
				p.assigning[actions[role]] = true
			}
			a := actions[role]
			for _, holder := range by {
				if !slices.Contains(a.Allow, project.roles[holder]) {
					a.Allow = append(a.Allow, project.roles[holder])
				}
			}
			for _, name := range rule.Get("by_global").Strings() {
				if global[role] == nil {
					global[role] = &Policy{Name: a.Name, Model: RBAC}
					a.Allow = append(a.Allow, global[role])
				}
				if !slices.Contains(global[role].Roles, name) {
					global[role].Roles = append(global[role].Roles, name)
				}
			}
		}
	}
	if len(actions) > 0 && b.system.SubjectType(project.assigner) == nil {
		b.report(cmp.Or(n.Get("subject_type"), n), "subject_type: ", undefined("subject type", project.assigner, b.system.Subjects))
	}
}

// separatedData checks the manifest's own data against its separation of duty.
func (b *builder) separatedData() {
	if p := b.system.ProjectRoles; p != nil {
		for _, problem := range p.Breaches(b.system.Data, b.system.Data.Relationships()) {
			b.problems.Add(b.section("project_roles"), problem.Suggestion, "separation of duty: in the manifest's data, %s", problem.Message)
		}
	}
}
