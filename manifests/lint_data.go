package manifests

import (
	"strings"

	"cel.dev/cel-go/common/types"

	"github.com/writ/writ/envelope"
	"github.com/writ/writ/manifests/document"
)

// storedData leaves a test's own data alone, which may hold an odd name to show that it matches nothing.
func (l *linter) storedData() {
	for _, doc := range l.docs {
		data := doc.Get("data")
		for _, n := range data.Get("subjects").Items() {
			l.entityNames(n, subjectKind, subjectBuiltIns)
			l.sampleSubject(n, envelope.Ref{Type: n.Get("type").Text(), ID: n.Get("id").Text()})
		}
		for _, n := range data.Get("resources").Items() {
			l.entityNames(n, idKind, resourceBuiltIns)
			l.parent(n)
		}
		for _, n := range data.Get("relationships").Items() {
			l.relationshipNames(n)
			l.fixedArguments(n.Get("condition"))
		}
	}
}

func (l *linter) entityNames(n *document.Node, id nameKind, builtIn map[string]Type) {
	l.names(n.Get("id"), id)
	l.repeatedType(n.Get("id"), envelope.Ref{Type: n.Get("type").Text(), ID: n.Get("id").Text()})
	for _, attributes := range [...]*document.Node{n, n.Get("attributes")} {
		for name, value := range attributes.Members() {
			if builtIn[name.Text()] != "" {
				l.names(value, builtInKinds[name.Text()])
			}
		}
	}
}

// relationshipNames accepts an id with a star if it is written in the map form, unless a mistake there would lift a ban.
func (l *linter) relationshipNames(n *document.Node) {
	r, err := relationshipOf(n)
	if err != nil {
		return
	}
	l.repeatedType(n.Get("subject"), r.Subject)
	l.repeatedType(n.Get("resource"), r.Resource)
	if l.system.Identity.RequireToken && l.namesPrincipal(r) {
		l.sampleSubject(n.Get("subject"), r.Subject)
	}
	restricts := l.restricting[l.system.Relation(r.Resource.Type, r.Relation)]
	if subject := n.Get("subject"); restricts || subject.Kind() != document.Map {
		kind := subjectKind
		if r.SubjectRelation != "" || l.system.Types[r.Subject.Type] != nil && l.system.Subjects[r.Subject.Type] == nil {
			kind = idKind
		}
		l.literal(subject, r.Subject.ID, kind)
	}
	if resource := n.Get("resource"); restricts || resource.Kind() != document.Map {
		l.literal(resource, r.Resource.ID, idKind)
	}
}

// repeatedType warns of an id that starts with its own type, as in {type: user, id: "user:eve"}.
func (l *linter) repeatedType(at *document.Node, ref envelope.Ref) {
	if typ, id, _ := strings.Cut(ref.ID, ":"); typ == ref.Type && id != "" && !l.literals[ref.ID] {
		l.warn(at, "leave out "+typ+": from the id"+orLiteral, "the id %.80q repeats its type, so it does not match the %s whose id is %.80q", ref.ID, typ, id)
	}
}

// namesPrincipal reports whether a relationship's subject is one that checks are made for, and not a group or a parent.
func (l *linter) namesPrincipal(r Relationship) bool {
	return !r.Wildcard && r.SubjectRelation == "" && l.mayAct(r.Subject.Type) && !l.followed[l.system.Relation(r.Resource.Type, r.Relation)]
}

// maxSubjectSamples bounds the samples that have a namespace, since a hub reviews them often.
const maxSubjectSamples = 1000

// sampleSubject adds a subject to Identity.SubjectSamples if it is the first with its namespace.
func (l *linter) sampleSubject(at *document.Node, subject envelope.Ref) {
	identity := &l.system.Identity
	prefix := subject.ID[:strings.Index(subject.ID, "|")+1]
	if identity.RequireToken && !l.sampled[prefix] && (prefix == "" || len(l.sampled) < maxSubjectSamples) {
		l.sampled[prefix] = true
		identity.SubjectSamples = append(identity.SubjectSamples, SubjectSample{subject, at.Position()})
	}
}

// fixedArguments warns of a range, a zone or a pattern that a relationship gives its condition, and that is malformed.
func (l *linter) fixedArguments(condition *document.Node) {
	for parameter, value := range condition.Get("context").Members() {
		for _, function := range l.passedTo[[2]string{condition.Get("name").Text(), parameter.Text()}] {
			if value.Kind() == document.Null || !l.spend(len(value.Text())) {
				break
			}
			if problem := malformed(function, types.String(value.Text())); problem != "" {
				l.warn(value, "mend it, since the condition is unknown wherever it depends on this", "%.80q %s", value.Text(), problem)
			}
		}
	}
}

// parent warns of a resource that would inherit a ban from its parent, if that were a relationship.
func (l *linter) parent(n *document.Node) {
	resource := envelope.Ref{Type: n.Get("type").Text(), ID: n.Get("id").Text()}
	if !l.restricting[l.system.Relation(resource.Type, Parent)] || l.system.Data.Resource(resource).Attributes.Get(Parent) == nil {
		return
	}
	for range l.system.Data.Of(resource, Parent) {
		return
	}
	l.warn(n, "list the parent under relationships", "the parent of %s is only an attribute, so no ban reaches it through the relation parent", display(resource))
}
