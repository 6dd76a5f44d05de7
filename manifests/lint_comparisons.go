package manifests

import (
	"fmt"
	"maps"
	"net/netip"
	"regexp"
	"slices"
	"strings"

	celast "cel.dev/cel-go/common/ast"
	"cel.dev/cel-go/common/operators"
	"cel.dev/cel-go/common/overloads"
	"cel.dev/cel-go/common/types"
	"cel.dev/cel-go/common/types/ref"

	"github.com/writ/writ/manifests/document"
)

// comparison warns of a constant that what it is compared with can never equal or hold.
func (in *conditionLinter) comparison(e celast.NavigableExpr) {
	args := e.Children()
	switch e.AsCall().FunctionName() {
	case operators.Equals, operators.NotEquals:
		in.equal(args[0], in.values(args[1]))
		in.equal(args[1], in.values(args[0]))
	case operators.In:
		in.equal(args[0], in.items(args[1]))
		in.within(args[1], in.values(args[0]))
		if items := texts(in.items(args[1])); len(items) == 1 && args[1].AsList().Size() == 1 {
			if _, named := in.kindOf(args[0]); !named {
				in.literal(in.at, items[0], nameKind{what: "item", notations: []*misleadingNotation{commaSign}})
			}
		}
	case operators.Index:
		in.keys(args[0], texts(in.values(args[1])))
	case overloads.StartsWith, overloads.EndsWith, overloads.Contains:
		for _, text := range texts(in.values(args[1])) {
			// A star with no other text is a search for the character itself.
			if hasWord.MatchString(text) {
				in.literal(in.at, text, nameKind{"text", []*misleadingNotation{variableSign, starSign}, "leave the star out, or use matches()"})
			}
		}
	}
}

var hasWord = regexp.MustCompile(`[\pL\pN]`)

func texts(values []ref.Val) (all []string) {
	for _, v := range values {
		if text, ok := v.(types.String); ok {
			all = append(all, string(text))
		}
	}
	return all
}

// source returns the attribute that a part is, or whose items it runs through.
func (in *conditionLinter) source(e celast.NavigableExpr) Field {
	if list := ranged(e); list != nil {
		e = list
	}
	f, _ := in.field(e)
	return f
}

// kindOf returns the kind of name that a part holds, and whether it is a built-in one.
func (in *conditionLinter) kindOf(e celast.NavigableExpr) (nameKind, bool) {
	const instead = "list each, or use startsWith(), endsWith() or matches()"
	f, kind := in.source(e), nameKind{"text", []*misleadingNotation{variableSign, starSign}, instead}
	switch {
	case f.Scope == ScopeSubject && f.Name == "id":
		kind = subjectKind
	case f.Scope == ScopeResource && f.Name == "id":
		kind = idKind
	case f.Scope == ScopeSubject && subjectBuiltIns[f.Name] != "", f.Scope == ScopeResource && resourceBuiltIns[f.Name] != "":
		kind = builtInKinds[f.Name]
	default:
		return kind, false
	}
	kind.instead = instead
	return kind, true
}

// within is equal for the items of a list, or the keys of a map.
func (in *conditionLinter) within(e celast.NavigableExpr, values []ref.Val) {
	if e.Type().Kind() == types.MapKind {
		in.keys(e, texts(values))
	} else {
		in.equal(e, values)
	}
}

// equal checks the constants that a part is expected to equal.
func (in *conditionLinter) equal(e celast.NavigableExpr, values []ref.Val) {
	if in.constant(e) != nil {
		return
	}
	if low, high, ok := bounds(e); ok {
		for _, v := range values {
			if n, ok := v.(types.Int); ok && (n < low || n > high) && high < maxSize {
				in.warn(in.at, fmt.Sprintf("%s() runs from %d to %d", e.AsCall().FunctionName(), low, high), "%.200s is never %d", in.text(e), n)
			}
		}
	}
	f := in.source(e)
	if _, isMap := f.Type.Map(); isMap {
		return
	}
	kind, named := in.kindOf(e)
	for _, text := range texts(values) {
		if f.Scope == ScopeSubject && f.Name == Roles {
			in.roles[text] = true
		}
		// An attribute of the manifest's own may well hold a star that stands for everything.
		if in.literals[text] || in.impossible(f, text) || !named && !hasWord.MatchString(text) || in.literal(in.at, text, kind) {
			continue
		}
		if f.Name == "id" && named {
			in.bareID(in.at, text, f.Scope)
		}
	}
}

var addressName = regexp.MustCompile(`(?i)(^|_|client|remote|source)(ip|ipv4|ipv6|addr|address)$`)

// impossible warns of a text that an attribute never holds, and reports whether it did.
func (in *conditionLinter) impossible(f Field, text string) bool {
	s, name, suggestFix := in.system, f.String(), ""
	_, notRange := netip.ParsePrefix(text)
	switch gateway := s.Gateway.Enabled(); {
	case !in.spend(1):
		return false
	case name == "action.name" && !in.actions[text]:
		suggestFix = suggest(in.linter, text, in.actions)
	case name == "resource.type" && s.Types[text] == nil:
		suggestFix = suggest(in.linter, text, s.Types)
	case name == "subject.type" && s.SubjectType(text) == nil:
		suggestFix = suggest(in.linter, text, s.Subjects)
	case name == "context.method" && gateway && s.Gateway.routes[text] == nil && !slices.Contains(httpMethods, text):
		suggestFix = "write a method in capitals, such as GET"
	case name == "context.path" && gateway && (!strings.HasPrefix(text, "/") || strings.ContainsAny(text, "{?#%") || strings.Contains(text, "/:")):
		suggestFix = "it is the decoded path, such as /invoices/42, with no query"
	case notRange == nil && addressName.MatchString(f.Name):
		suggestFix = "for a range, use in_cidr() on an ipaddress"
	default:
		return false
	}
	in.warn(in.at, suggestFix, "%s is never %.80q", name, text)
	return true
}

// suggest charges for the search of all the known names.
func suggest[V any](l *linter, text string, known map[string]V) string {
	l.spend(len(known) * len(text))
	return document.Suggest(text, maps.Keys(known))
}

// keys warns of a header or a parameter that a gateway never passes on.
func (in *conditionLinter) keys(e celast.Expr, keys []string) {
	f, _ := in.field(e)
	g := &in.system.Gateway
	for _, key := range keys {
		switch {
		case !g.Enabled() || f.Scope != ScopeContext || in.literals[key]:
		case f.Name == "headers" && !slices.Contains(g.Headers, key):
			in.warn(in.at, "list it under gateway.headers, and read it by its name in lower case", "a gateway never sets context.headers[%.80q]", key)
		case f.Name == "params" && !in.parameters[key]:
			in.warn(in.at, "use the name of a {parameter} in a route's path", "a gateway never sets context.params[%.80q]", key)
		}
	}
}
