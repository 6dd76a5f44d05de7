package manifests

import (
	"fmt"
	"maps"
	"slices"
	"strings"
	"unicode"

	"github.com/writ/writ/envelope"
	"github.com/writ/writ/manifests/document"
)

// misspeltRoles warns where the ceiling or CARING names a role that no policy does, and leaves out one that is all but the same.
// A role that nothing names is no sign by itself, since an engine's own policies may read it.
func (l *linter) misspeltRoles() {
	for _, p := range l.policies {
		for _, role := range p.Roles {
			l.roles[role] = true
		}
	}
	for _, rule := range slices.Concat(l.section("identity").Get("require_roles").Items(), l.section("identity").Get("cross_tenant").Items()) {
		for _, role := range rule.Get("roles").Strings() {
			l.roles[role] = true
		}
	}
	named := slices.Sorted(maps.Keys(l.roles))
	check := func(role *document.Node, section string, covered func(string) bool) {
		if l.roles[role.Text()] || l.literals[role.Text()] || !l.spend(len(named)*len(role.Text())) {
			return
		}
		if i := slices.IndexFunc(named, func(other string) bool { return nearlyEqual(role.Text(), other) && !covered(other) }); i >= 0 {
			l.warn(role, "use one spelling"+orLiteral, "no policy names the role %.80q, and %s leaves out %.80q, which one does", role.Text(), section, named[i])
		}
	}
	ceiling := l.section("ceiling")
	governed := slices.Clone(ceiling.Get("governed").Items())
	for _, mapping := range ceiling.Get("mappings").Items() {
		governed = append(governed, mapping.Get("roles").Items()...)
	}
	for _, role := range governed {
		check(role, "the ceiling", func(other string) bool { return len(slices.Collect(l.system.Identity.Ceiling.Governing(other))) > 0 })
	}
	for role := range l.section("caring").Get("roles").Members() {
		check(role, "caring.roles", func(other string) bool { return l.system.Caring.Roles[other] != "" })
	}
}

// nearlyEqual reports whether two names differ only in case and separators, in that one
// is a client's role, or by a letter too many or two that are swapped.
func nearlyEqual(a, b string) bool {
	plain := func(name string) []rune {
		return slices.DeleteFunc([]rune(strings.ToLower(name)), func(r rune) bool { return r == '_' || r == '-' || r == ' ' })
	}
	x, y := plain(a), plain(b)
	if len(x) < len(y) {
		x, y = y, x
	}
	if strings.HasSuffix(string(x), ":"+string(y)) {
		return true
	}
	// Short names lie close together, as do numbered ones.
	const shortest = 5
	long := len(x) >= shortest
	for len(y) > 0 && x[0] == y[0] {
		x, y = x[1:], y[1:]
	}
	for len(y) > 0 && x[len(x)-1] == y[len(y)-1] {
		x, y = x[:len(x)-1], y[:len(y)-1]
	}
	return len(x) == 0 || long && unicode.IsLetter(x[0]) && (len(x) == 1 && len(y) == 0 || len(x) == 2 && len(y) == 2 && x[0] == y[1] && x[1] == y[0])
}

// guardedAttributes warns of an attribute that is kept from requests, by stored_only or by a
// claim, and that no policy reads, while one reads its namesake in the context, which any request sets.
func (l *linter) guardedAttributes() {
	read := map[string]bool{}
	for _, p := range l.policies {
		for _, f := range p.Fields() {
			read[f.String()] = true
		}
	}
	check := func(name *document.Node, scope Scope, by string) {
		guarded, open := Field{Scope: scope, Name: name.Text()}, Field{Scope: ScopeContext, Name: name.Text()}
		// The hub itself reads the built-in ones.
		if subjectBuiltIns[guarded.Name] == "" && resourceBuiltIns[guarded.Name] == "" && !read[guarded.String()] && read[open.String()] {
			l.warn(name, "read "+guarded.String()+" there", "%s binds %s, which no policy reads, while one reads %s, which any request can set", by, guarded, open)
		}
	}
	for scope, section := range map[Scope]string{ScopeSubject: "subjects", ScopeResource: "types"} {
		for _, t := range l.members(section) {
			for _, name := range t.Get("stored_only").Items() {
				check(name, scope, "stored_only")
			}
		}
	}
	for name := range l.section("identity").Get("claims").Members() {
		check(name, ScopeSubject, "this claim")
	}
}

// testProperties warns of a test whose deny may come of a misspelt property, which no policy sees.
func (l *linter) testProperties() {
	s := l.system
	for _, t := range s.Tests {
		r := &t.Request
		// An engine with its own policies may read what the manifest does not declare.
		if _, err := s.undeclared(r); err != nil || t.Expect != envelope.Deny || len(s.Types[r.Resource.Type].Actions[r.Action.Name].Allow) == 0 {
			continue
		}
		check := func(scope Scope, given map[string]any, declared map[string]Type) {
			for name := range given {
				if declared[name] != "" || !l.spend(len(declared)*len(name)) {
					continue
				}
				for other := range declared {
					if nearlyEqual(name, other) && given[other] == nil {
						l.warnAt(t.Position, fmt.Sprintf("did you mean %q?", other), "test %q: no policy sees %s.%.80s, which is not declared", t.Name, scope, name)
					}
				}
			}
		}
		check(ScopeSubject, r.Subject.Properties, s.SubjectType(r.Subject.Type).Attributes)
		check(ScopeResource, r.Resource.Properties, s.Types[r.Resource.Type].Attributes)
		check(ScopeAction, r.Action.Properties, s.Types[r.Resource.Type].Actions[r.Action.Name].Attributes)
		check(ScopeContext, r.Context, s.Context)
	}
}
