package manifests

import (
	"slices"
	"strings"

	"github.com/writ/writ/manifests/document"
)

// patterned is the kind of a name that may have placeholders.
func patterned(what, instead string) nameKind {
	return nameKind{what, slices.DeleteFunc(slices.Clone(memberSigns), func(s *misleadingNotation) bool { return s == bracesSign }), instead}
}

func (l *linter) identityRules() {
	identity, ceiling := l.section("identity"), l.section("ceiling")
	for _, claim := range identity.Get("claims").Members() {
		l.names(claim, claimKind)
	}
	const fromResource, anyText = "list each, or use {id} or {ATTRIBUTE} for the resource's", "use a placeholder, as in team-{name}"
	for _, rule := range slices.Concat(identity.Get("require_roles").Items(), identity.Get("cross_tenant").Items(), ceiling.Get("boundaries").Items()) {
		l.names(rule.Get("roles"), patterned("role", fromResource))
		l.names(rule.Get("groups"), patterned("group", fromResource))
		l.names(rule.Get("tenants"), listed("tenant"))
		l.ruleReach(rule)
	}
	l.names(ceiling.Get("governed"), patterned("role", anyText))
	for _, mapping := range ceiling.Get("mappings").Items() {
		l.names(mapping.Get("roles"), patterned("role", anyText))
		l.names(mapping.Get("groups"), patterned("group", anyText))
	}
}

// ruleReach warns of a rule, or an action that it names, for which no resource has all that the rule reads.
func (l *linter) ruleReach(rule *document.Node) {
	var reads []string
	for attribute, values := range rule.Get("where").Members() {
		reads = append(reads, attribute.Text())
		for _, value := range each(values) {
			if !l.literal(value, value.Text(), whereKind) && attribute.Text() == "id" {
				l.bareID(value, value.Text(), ScopeResource)
			}
		}
	}
	// A missing placeholder lifts a boundary, whereas a required role then denies.
	for _, p := range l.patterns(rule.Get("groups")) {
		l.covers(rule, slices.Concat(reads, p.placeholders()))
	}
	if rule.Get("groups") == nil {
		l.covers(rule, reads)
	}
}

func (l *linter) covers(rule *document.Node, reads []string) {
	if !l.spend(len(l.system.Types)) {
		return
	}
	reached := map[string]bool{}
	for _, t := range l.system.Types {
		lacks := func(attribute string) bool { return attribute != "id" && t.Attributes[attribute] == "" }
		if only := rule.Get("type"); (only == nil || only.Text() == t.Name) && !slices.ContainsFunc(reads, lacks) {
			for name := range t.Actions {
				reached[name] = true
			}
		}
	}
	having := ""
	if len(reads) > 0 {
		having = " and the attributes " + strings.Join(reads, ", ")
	}
	const suggestFix = "mend its type, its actions or its attributes"
	if rule.Get("actions") == nil && len(reached) == 0 {
		l.warn(rule, suggestFix, "this rule covers nothing: no type that it is about has an action%s", having)
	}
	for _, action := range rule.Get("actions").Items() {
		if !reached[action.Text()] {
			l.warn(action, suggestFix, "this rule never covers %.80q: no type has that action%s", action.Text(), having)
		}
	}
}

var whereKind = nameKind{"value", append([]*misleadingNotation{negationSign}, valueKind.notations...), "list each value, or leave the attribute out to cover all"}

// bareID warns of an id that is written with its type in front.
func (l *linter) bareID(at *document.Node, text string, scope Scope) {
	s := l.system
	typ, id, _ := strings.Cut(text, ":")
	isType := s.Types[typ] != nil
	if scope == ScopeSubject {
		isType = s.Subjects[typ] != nil || len(s.Subjects) == 0 && typ == "user"
	}
	if isType && id != "" && !l.literals[text] {
		l.warn(at, "leave out "+typ+":"+orLiteral, "a %s's id does not hold its type, so it is never %.80q", scope, text)
	}
}
