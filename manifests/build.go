package manifests

import (
	"errors"
	"iter"
	"maps"
	"regexp"
	"slices"
	"strings"
	"unicode"

	"github.com/writ/writ/envelope"
	"github.com/writ/writ/manifests/document"
)

// Limits on a manifest.
const (
	maxNameBytes = 128
	// maxNesting bounds policies within policies, parentheses in a relation, and types within types.
	maxNesting = 32
	// A policy is built anew for each type that uses it, and counts that often towards these.
	maxPolicyUses      = 250_000
	maxConditionsBytes = 16 << 20
)

// A builder turns a system's documents, already checked against the schema, into
// its model. It goes on after a problem, so as to report them all at once.
type builder struct {
	system   *System
	docs     []*document.Node
	problems document.Problems
	// accepted skips the limits on the work of loading. The release that accepted the manifest may not have had them.
	accepted bool
	// reported counts the calls of report that had an error.
	reported int
}

// bailout is the value that a builder panics with to stop early.
type bailout struct{}

// abort records an error, and ends the steps that runUntilAbort is running.
func (b *builder) abort(at *document.Node, suggestion, format string, args ...any) {
	b.problems.Add(at, suggestion, format, args...)
	panic(bailout{})
}

func runUntilAbort(steps func()) {
	defer func() {
		if cause := recover(); cause != nil && cause != (bailout{}) {
			panic(cause)
		}
	}()
	steps()
}

// namedSections may be spread over files, with each name in one of them. So may
// data, tests and literals. Any other section is given once.
var namedSections = []string{"subjects", "context", "types", "conditions", "policies"}

// build lints the system only if its documents are wellFormed, and it finds no error itself.
func build(docs []*document.Node, accepted, wellFormed bool) (*System, document.Problems) {
	b := &builder{docs: docs, accepted: accepted, system: &System{
		Name: docs[0].Get("system").Text(), Subjects: map[string]*SubjectType{}, Types: map[string]*ResourceType{},
		Context: map[string]Type{}, Conditions: map[string]*RelationCondition{}, parameters: map[string][]*RelationCondition{},
	}}
	runUntilAbort(b.all)
	if wellFormed && b.problems.Err() == nil {
		b.lint()
	}
	errs, warnings := splitWarnings(b.problems)
	b.system.Warnings = warnings
	return b.system, append(errs, warnings...)
}

func (b *builder) all() {
	docs := b.docs
	b.name(docs[0].Get("system"), "system", systemName)
	if !slices.ContainsFunc(docs, func(doc *document.Node) bool { return doc.Get("version") != nil }) {
		b.problems.Add(docs[0], `add "version: 1"`, "the manifest lacks a version")
	}
	definition := b.join()
	b.subjects()
	b.attributes(b.members("context"), b.system.Context, nil)
	b.gatewayContext()
	b.conditions()
	b.types()
	b.relations()
	b.actions()
	b.globalRoles()
	b.projectRoles()
	b.caring()
	b.identity()
	b.gateway()
	b.data()
	b.separatedData()
	b.tests()
	if b.problems.Err() == nil {
		b.report(docs[0], "", b.system.computeVersion(definition))
	}
}

// join refuses what two files both define, and returns the joined sections
// without data and tests.
func (b *builder) join() map[string]any {
	definition := map[string]any{"version": 1, "system": b.system.Name}
	type place struct{ doc, key *document.Node }
	first := map[[2]string]place{}
	once := func(doc *document.Node, section string, key *document.Node) {
		name := [2]string{section, key.Text()}
		// A repeat within one document was reported when it was parsed.
		if before, ok := first[name]; ok && before.doc != doc {
			b.problems.Add(key, "keep one", "duplicate %q, also at %s", key.Text(), before.key.Position())
		}
		first[name] = place{doc, key}
	}
	for _, doc := range b.docs {
		for key, value := range doc.Members() {
			switch section := key.Text(); {
			case slices.Contains([]string{"$schema", "version", "system", "description", "data", "tests"}, section):
			case section == "literals":
				before, _ := definition[section].([]string)
				definition[section] = slices.Compact(slices.Sorted(slices.Values(append(before, value.Strings()...))))
			case slices.Contains(namedSections, section):
				for name, member := range value.Members() {
					once(doc, section, name)
					if definition[section] == nil {
						definition[section] = map[string]any{}
					}
					definition[section].(map[string]any)[name.Text()] = member.JSON()
				}
			default:
				once(doc, "", key)
				definition[section] = value.JSON()
			}
		}
	}
	return definition
}

// members yields the entries of a named section, from every file.
func (b *builder) members(section string) iter.Seq2[*document.Node, *document.Node] {
	return func(yield func(key, value *document.Node) bool) {
		for _, doc := range b.docs {
			for key, value := range doc.Get(section).Members() {
				if !yield(key, value) {
					return
				}
			}
		}
	}
}

// section returns a section that is given once, or nil.
func (b *builder) section(name string) *document.Node {
	for _, doc := range b.docs {
		if n := doc.Get(name); n != nil {
			return n
		}
	}
	return nil
}

// report records err, or each of the errors that it joins, after a prefix.
func (b *builder) report(at *document.Node, prefix string, err error) {
	if joined, ok := err.(interface{ Unwrap() []error }); ok {
		for _, err := range joined.Unwrap() {
			b.report(at, prefix, err)
		}
		return
	}
	if err == nil {
		return
	}
	// Each suggestion is a search of all the names that are known.
	b.reported++
	if b.reported > document.MaxProblems {
		b.abort(at, "mend these to see the rest", "too many errors")
	}
	if m, ok := errors.AsType[fixableError](err); ok {
		b.problems.Add(at, m.suggestion, "%s%s", prefix, m.message)
	} else {
		b.problems.Add(at, "", "%s%v", prefix, err)
	}
}

// A nameRule says what a kind of name may look like.
type nameRule struct {
	fits func(string) bool
	hint string
}

var (
	systemName = nameRule{regexp.MustCompile(`^[A-Za-z0-9_][A-Za-z0-9_.-]*$`).MatchString, "use letters, digits and _ . -"}
	typeName   = nameRule{
		func(s string) bool { return relationName.MatchString(s) && !slices.Contains(relationKeywords, s) },
		"start with a letter, use letters, digits and _ . / -, and avoid or, and, but, not, from and with",
	}
	attributeName = nameRule{
		regexp.MustCompile(`^[A-Za-z_][A-Za-z0-9_]*$`).MatchString, "start with a letter, and use letters, digits and _",
	}
	freeName = nameRule{
		func(s string) bool { return s != "" && !strings.ContainsFunc(s, unicode.IsControl) }, "use text without control characters",
	}
)

// name checks a name against a rule, and returns it whether or not it fits.
func (b *builder) name(n *document.Node, what string, rule nameRule) string {
	if len(n.Text()) > maxNameBytes {
		b.problems.Add(n, "shorten it", "the name of this %s is longer than %d bytes", what, maxNameBytes)
	} else if !rule.fits(n.Text()) {
		b.problems.Add(n, rule.hint, "%q cannot be the name of this %s", n.Text(), what)
	}
	return n.Text()
}

// attributes adds declarations to into, which may already hold built-in ones.
func (b *builder) attributes(members iter.Seq2[*document.Node, *document.Node], into map[string]Type, reserved []string) map[string]Type {
	builtIn := maps.Clone(into)
	for key, value := range members {
		name, typ := b.name(key, "attribute", attributeName), Type(strings.ReplaceAll(value.Text(), " ", ""))
		switch {
		case slices.Contains(reserved, name):
			b.problems.Add(key, "choose another name", "%q is built in", name)
		case value.Kind() != document.String || strings.Count(string(typ), "<") > maxNesting || !slices.Contains(scalarTypes, typ.innermost()):
			b.unknownType(value, typ)
			into[name] = TypeAny
		case builtIn[name] != "" && builtIn[name] != typ:
			b.problems.Add(key, "choose another name", "%q is built in, with the type %s", name, builtIn[name])
		default:
			into[name] = typ
		}
	}
	return into
}

func (b *builder) unknownType(at *document.Node, typ Type) {
	if at.Kind() != document.String {
		return // schema validation has reported it
	}
	names := []string{"list<string>", "map<string>"}
	for _, t := range scalarTypes {
		names = append(names, string(t))
	}
	b.problems.Add(at, document.Suggest(string(typ.innermost()), slices.Values(names)), "unknown type %.80q", typ)
}

func (b *builder) declared(n *document.Node, builtIn map[string]Type) Declared {
	d := Declared{
		Attributes: b.attributes(n.Get("attributes").Members(), maps.Clone(builtIn), []string{"id", "type"}),
		StoredOnly: map[string]bool{},
	}
	for _, name := range n.Get("stored_only").Items() {
		d.StoredOnly[name.Text()] = true
		if d.Attributes[name.Text()] == "" {
			b.report(name, "", undefined("attribute", name.Text(), d.Attributes))
		}
	}
	return d
}

func (b *builder) subjects() {
	for key, n := range b.members("subjects") {
		t := &SubjectType{Name: b.name(key, "subject type", typeName), Declared: b.declared(n, subjectBuiltIns)}
		t.CaringType = n.Get("caring").Get("subject_type").Text()
		b.checkCaring(n.Get("caring"), &envelope.Descriptor{SubjectType: t.CaringType})
		b.system.Subjects[t.Name] = t
	}
}

func (b *builder) types() {
	for key, n := range b.members("types") {
		t := &ResourceType{
			Name: b.name(key, "type", typeName), Declared: b.declared(n, resourceBuiltIns),
			Relations: map[string]*Relation{}, Actions: map[string]*Action{}, CaringLevel: n.Get("caring").Get("level").Text(),
		}
		b.checkCaring(n.Get("caring"), &envelope.Descriptor{Scope: envelope.Scope{Level: t.CaringLevel}})
		b.system.Types[t.Name] = t
	}
}

func (b *builder) conditions() {
	for key, n := range b.members("conditions") {
		c := &RelationCondition{
			Name: b.name(key, "condition", typeName), Source: strings.TrimSpace(n.Get("expression").Text()),
			Parameters: b.attributes(n.Get("parameters").Members(), map[string]Type{}, nil),
		}
		if n.Get("expression") != nil {
			err := b.checkGrowth(c.Source)
			if err == nil {
				err = c.compile()
			}
			b.report(n.Get("expression"), "condition "+c.Name+": ", err)
		}
		b.system.Conditions[c.Name] = c
		for name := range c.Parameters {
			b.system.parameters[name] = append(b.system.parameters[name], c)
		}
	}
}

func (b *builder) caring() {
	n := b.section("caring")
	c := SystemCaring{
		OrganizationRelation: n.Get("organization_relation").Text(), DefaultRole: n.Get("default_role").Text(), Roles: map[string]string{},
	}
	b.checkCaring(n, &envelope.Descriptor{OrganizationRelation: c.OrganizationRelation, CanonicalRole: c.DefaultRole})
	for role, canonical := range n.Get("roles").Members() {
		c.Roles[role.Text()] = canonical.Text()
		b.checkCaring(canonical, &envelope.Descriptor{CanonicalRole: canonical.Text()})
	}
	b.system.Caring = c
}

// checkCaring checks a manifest's CARING values against the same lists as a request's descriptor.
func (b *builder) checkCaring(at *document.Node, d *envelope.Descriptor) {
	for _, finding := range d.Review() {
		if finding.Severity == envelope.Error {
			b.problems.Add(at, "", "%s", finding.Message)
		} else {
			b.problems.Warn(at, "", "%s", finding.Message)
		}
	}
}
