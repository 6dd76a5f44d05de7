package manifests

import (
	"regexp"
	"strings"
	"unicode"

	"github.com/writ/writ/manifests/document"
)

// A nameKind is a kind of text that Writ compares letter for letter.
type nameKind struct {
	what string
	// notations are the ways in which one of the kind shows that something else was meant.
	notations []*misleadingNotation
	// instead says how to cover many of them.
	instead string
}

// A misleadingNotation is a notation that means something elsewhere, and nothing in a name.
type misleadingNotation struct {
	pattern *regexp.Regexp
	// looks completes "it looks like".
	looks string
	// suggestFix is "" where it depends on the kind of name.
	suggestFix string
}

var (
	starSign     = &misleadingNotation{regexp.MustCompile(`\*|^\^`), "a pattern", ""}
	patternSign  = &misleadingNotation{regexp.MustCompile(`[-_/:.]\?|\?.|\.\+|\[\w-\w|\S\|\S|\D%$`), "a pattern", ""}
	negationSign = &misleadingNotation{regexp.MustCompile(`^!`), "a negation", "name it without the !, in a policy that is under deny"}
	variableSign = &misleadingNotation{regexp.MustCompile(`\$\{`), "a variable", "write the value, since only writ.yaml expands variables"}
	bracesSign   = &misleadingNotation{regexp.MustCompile(`\{.*\}`), "a placeholder", ""}
	paddingSign  = &misleadingNotation{regexp.MustCompile(`^[\s\x{a0}]|[\s\x{a0}]$|[\x{200b}\x{feff}]`), "a name with a stray or invisible space", "remove it"}
	// A distinguished name, such as CN=Admins,DC=example, is one name.
	commaSign   = &misleadingNotation{regexp.MustCompile(`^[^=]*,`), "several names", "give each by itself"}
	refsSign    = &misleadingNotation{regexp.MustCompile(`,\s*\w+:`), "several names", "give each by itself"}
	spacesSign  = &misleadingNotation{regexp.MustCompile(`\S \S`), "several scopes", "give each by itself"}
	jsonSign    = &misleadingNotation{regexp.MustCompile(`^\$\.|\[.*\]`), "a JSONPath", "write a claim's name, or a path of names with dots"}
	memberSigns = []*misleadingNotation{variableSign, starSign, patternSign, negationSign, commaSign, bracesSign, paddingSign}
)

var (
	actionKind  = nameKind{"action", []*misleadingNotation{variableSign, starSign, commaSign, patternSign, paddingSign}, "list each action, with its own allow and deny"}
	roleKind    = nameKind{"role", memberSigns, `list each role, or use a condition such as subject.roles.exists(r, r.startsWith("temp-"))`}
	groupKind   = nameKind{"group", memberSigns, `list each group, or use a condition such as subject.groups.exists(g, g.startsWith("/Agency/"))`}
	scopeKind   = nameKind{"scope", append([]*misleadingNotation{spacesSign}, memberSigns...), `list each scope, or use a condition such as subject.scopes.exists(s, s.startsWith("read:"))`}
	levelKind   = nameKind{"level", memberSigns, "list each level"}
	factorKind  = nameKind{"risk factor", memberSigns, "list each factor"}
	claimKind   = nameKind{"claim", []*misleadingNotation{variableSign, jsonSign, starSign, commaSign, paddingSign}, "name one claim"}
	subjectKind = nameKind{"id", []*misleadingNotation{variableSign, starSign, commaSign, paddingSign}, `list each subject; a relationship names everyone as "TYPE:*"`}
	idKind      = nameKind{"id", []*misleadingNotation{variableSign, starSign, refsSign, paddingSign}, "list each resource, or give them a common parent"}
	valueKind   = nameKind{"value", []*misleadingNotation{variableSign, starSign, commaSign, paddingSign}, "list each value"}
)

// listed is the kind of a name that only a list can stand for many of.
func listed(what string) nameKind { return nameKind{what, memberSigns, "list each " + what} }

// builtInKinds has the built-in attributes that hold names.
var builtInKinds = map[string]nameKind{
	Roles: listed("role"), Groups: listed("group"), Scopes: {"scope", scopeKind.notations, "list each scope"}, Tenant: listed("tenant"),
	Labels: {"label", valueKind.notations, "list each label"}, TrustZone: listed("trust zone"),
	Owner: {"owner", subjectKind.notations, "name one"}, Parent: {"parent", idKind.notations, "name one"}, Path: {"path", idKind.notations, "name one"},
}

// names checks each name of a list, or a single one.
func (l *linter) names(n *document.Node, kind nameKind) {
	for _, item := range each(n) {
		l.literal(item, item.Text(), kind)
	}
}

// literal warns if a text that is compared as it stands seems meant to match others, and reports whether it did.
func (l *linter) literal(at *document.Node, text string, kind nameKind) bool {
	// Nearly all texts are plain, and a manifest may hold a million ids.
	if !strings.ContainsFunc(text, isUnusual) || l.literals[text] {
		return false
	}
	for _, s := range kind.notations {
		if !s.pattern.MatchString(text) {
			continue
		}
		suggestFix := s.suggestFix
		if suggestFix == "" {
			suggestFix = kind.instead
		}
		l.warn(at, suggestFix+orLiteral, "the %s %.80q looks like %s, but matches only that very text", kind.what, text, s.looks)
		return true
	}
	return false
}

func isUnusual(r rune) bool {
	return !unicode.IsLetter(r) && !unicode.IsDigit(r) && !strings.ContainsRune("-_./:@", r)
}

const orLiteral = "; if the text is meant as it is, list it under literals"

func (l *linter) declaredNames() {
	for _, t := range l.members("types") {
		l.names(t.Get("actions"), actionKind)
		for name := range t.Get("actions").Members() {
			l.names(name, actionKind)
		}
	}
	l.names(l.section("global_roles"), listed("role"))
	for role := range l.section("caring").Get("roles").Members() {
		l.names(role, listed("role"))
	}
	for _, project := range l.section("project_roles").Members() {
		for _, rule := range project.Get("assign").Items() {
			l.names(rule.Get("by_global"), listed("role"))
		}
	}
}

func (l *linter) policyNames() {
	for _, n := range l.members("policies") {
		l.names(n.Get("rbac").Get("roles"), roleKind)
		l.names(n.Get("rbac").Get("groups"), groupKind)
		l.names(n.Get("sbac").Get("scopes"), scopeKind)
		l.names(n.Get("dsac").Get("levels"), levelKind)
		for factor := range n.Get("radac").Get("weights").Members() {
			l.names(factor, factorKind)
		}
	}
}
