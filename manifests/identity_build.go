package manifests

import (
	"cmp"
	"fmt"
	"maps"
	"slices"
	"strconv"

	"github.com/writ/writ/manifests/document"
)

func (b *builder) identity() {
	n, id := b.section("identity"), &b.system.Identity
	id.RequireToken, id.RequireTenant = n.Get("require_token").Bool(), n.Get("require_tenant").Bool()
	for attribute, claim := range n.Get("claims").Members() {
		b.mappable(attribute)
		id.Claims = append(id.Claims, Claim{Attribute: attribute.Text(), Name: claim.Text()})
	}
	for _, item := range n.Get("require_roles").Items() {
		b.rule(item, "roles", func(r *ActionRules) *[]*Rule { return &r.RequiredRoles })
	}
	for _, item := range n.Get("cross_tenant").Items() {
		if cmp.Or(item.Get("type"), item.Get("actions"), item.Get("roles"), item.Get("tenants")) == nil && len(maps.Collect(item.Get("where").Members())) == 0 {
			b.problems.Add(item, "give it type, actions, where, roles or tenants", "this rule would open every tenant's resources to all others")
		}
		b.rule(item, "roles", func(r *ActionRules) *[]*Rule { return &r.CrossTenant })
	}
	b.ceiling(b.section("ceiling"))
}

// mappable refuses a claim for anything but an attribute that a subject type declares.
func (b *builder) mappable(attribute *document.Node) {
	declared := map[string]Type{}
	for _, t := range b.system.Subjects {
		maps.Copy(declared, t.Attributes)
	}
	if name := attribute.Text(); subjectBuiltIns[name] != "" {
		b.problems.Add(attribute, "name its claim under the issuer's claims in writ.yaml", "%q is built in", name)
	} else if declared[name] == "" {
		maps.DeleteFunc(declared, func(name string, _ Type) bool { return subjectBuiltIns[name] != "" })
		b.report(attribute, "", undefined("subject attribute", name, declared))
	}
}

func (b *builder) ceiling(n *document.Node) {
	if len(n.Get("mappings").Items())+len(n.Get("governed").Items())+len(n.Get("boundaries").Items()) == 0 {
		return
	}
	c := &Ceiling{byRole: map[string][]*Mapping{}}
	b.system.Identity.Ceiling = c
	add := func(m *Mapping) {
		c.Mappings = append(c.Mappings, m)
		if role, ok := m.Role.Literal(); ok {
			c.byRole[role] = append(c.byRole[role], m)
		} else {
			c.patterned = append(c.patterned, m)
		}
	}
	for _, item := range n.Get("mappings").Items() {
		groups := b.patterns(item.Get("groups"))
		for _, role := range b.patterns(item.Get("roles")) {
			for _, name := range role.placeholders() {
				if !slices.ContainsFunc(groups, func(group Pattern) bool { return slices.Contains(group.placeholders(), name) }) {
					b.problems.Add(item, "use it in a group too", "no group gives a value to {%s} in the role %.80q", name, role)
				}
			}
			add(&Mapping{Role: role, Groups: groups})
		}
	}
	for _, role := range b.patterns(n.Get("governed")) {
		add(&Mapping{Role: role})
	}
	for _, item := range n.Get("boundaries").Items() {
		b.rule(item, "groups", func(r *ActionRules) *[]*Rule { return &r.Boundaries })
	}
}

func (b *builder) patterns(list *document.Node) (patterns []Pattern) {
	for _, item := range list.Items() {
		p, err := parsePattern(item.Text())
		b.report(item, fmt.Sprintf("%.80q: ", item.Text()), err)
		if err == nil {
			patterns = append(patterns, p)
		}
	}
	return patterns
}

// rule reads a rule whose patterns are under key, and adds it to a list of each action that it concerns.
func (b *builder) rule(n *document.Node, key string, list func(*ActionRules) *[]*Rule) {
	r := &Rule{Where: map[string][]string{}, Patterns: b.patterns(n.Get(key)), Tenants: n.Get("tenants").Strings()}
	types := b.system.Types
	if name := n.Get("type"); name != nil {
		if types[name.Text()] == nil {
			b.report(name, "", undefined("resource type", name.Text(), types))
			return
		}
		types = map[string]*ResourceType{name.Text(): types[name.Text()]}
	}
	for attribute, wanted := range n.Get("where").Members() {
		values := wanted.Items()
		if wanted.Kind() != document.List {
			values = []*document.Node{wanted}
		}
		declared := b.ruleAttribute(attribute, attribute.Text(), types, TypeString, TypeInt, TypeBool, stringList)
		for _, value := range values {
			r.Where[attribute.Text()] = append(r.Where[attribute.Text()], value.Text())
			b.comparable(value, attribute.Text(), declared)
		}
	}
	for _, p := range r.Patterns {
		for _, name := range p.placeholders() {
			b.ruleAttribute(n.Get(key), name, types, TypeString, TypeInt)
		}
	}

	id, names, known := &b.system.Identity, n.Get("actions").Strings(), map[string]bool{}
	if id.rules == nil {
		id.rules = map[*Action]ActionRules{}
	}
	for _, t := range types {
		for name, a := range t.Actions {
			known[name] = true
			if len(names) == 0 || slices.Contains(names, name) {
				rules := id.rules[a]
				*list(&rules) = append(*list(&rules), r)
				id.rules[a] = rules
			}
		}
	}
	for _, name := range n.Get("actions").Items() {
		if !known[name.Text()] {
			b.report(name, "", undefined("action", name.Text(), known))
		}
	}
}

// ruleAttribute refuses an attribute that none of the types has, or that one of
// them has with a type that is not usable. It returns the types that it has.
func (b *builder) ruleAttribute(at *document.Node, name string, types map[string]*ResourceType, usable ...Type) (declared []Type) {
	if name == "id" {
		return nil
	}
	known := map[string]Type{"id": TypeString}
	for _, t := range types {
		maps.Copy(known, t.Attributes)
		if typ := t.Attributes[name]; slices.Contains(usable, typ) {
			declared = append(declared, typ)
		} else if typ != "" {
			b.problems.Add(at, fmt.Sprintf("use an attribute of one of the types %v", usable), "type error: %s of %s is of type %s", name, t.Name, typ)
		}
	}
	if known[name] == "" {
		b.report(at, "", undefined("resource attribute", name, known))
	}
	return declared
}

// comparable refuses a value that the attribute could never have, since its rule would silently cover nothing.
func (b *builder) comparable(value *document.Node, attribute string, declared []Type) {
	for _, typ := range declared {
		text := value.Text()
		number, err := strconv.ParseInt(text, 10, 64)
		if typ == TypeBool && text != "true" && text != "false" || typ == TypeInt && (err != nil || strconv.FormatInt(number, 10) != text) {
			b.problems.Add(value, "write true or false, or plain digits", "type error: %s is of type %s, and is never %.80q", attribute, typ, text)
		}
	}
}
