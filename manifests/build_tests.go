package manifests

import (
	"cmp"
	"fmt"

	"github.com/writ/writ/envelope"
	"github.com/writ/writ/manifests/document"
)

func (b *builder) tests() {
	for _, doc := range b.docs {
		for _, n := range doc.Get("tests").Items() {
			if n.Get("subject") != nil && n.Get("action") != nil && n.Get("resource") != nil {
				b.test(n)
			}
		}
	}
}

func (b *builder) test(n *document.Node) {
	subject, subjectErr := refOf(n.Get("subject"))
	resource, resourceErr := refOf(n.Get("resource"))
	if err := cmp.Or(subjectErr, resourceErr); err != nil {
		b.report(n, "", err)
		return
	}
	object := func(n *document.Node) map[string]any {
		m, _ := n.JSON().(map[string]any)
		return m
	}
	action := cmp.Or(n.Get("action").Text(), n.Get("action").Get("name").Text())
	t := Test{
		Name:   cmp.Or(n.Get("name").Text(), fmt.Sprintf("%s %s %s", subject, action, resource)),
		Expect: envelope.Effect(n.Get("expect").Text()), Reason: n.Get("reason").Text(),
		Position: n.Position(), Data: b.readData(false, n.Get("data")),
		Request: envelope.Request{
			System:   b.system.Name,
			Subject:  envelope.Subject{Type: subject.Type, ID: subject.ID, Properties: object(n.Get("subject").Get("properties"))},
			Action:   envelope.Action{Name: action, Properties: object(n.Get("action").Get("properties"))},
			Resource: envelope.Resource{Type: resource.Type, ID: resource.ID, Properties: object(n.Get("resource").Get("properties"))},
			Context:  object(n.Get("context")),
		},
	}
	if now := n.Get("now"); now != nil {
		var err error
		t.Now, err = ParseTime(now.Text())
		b.report(now, "now ", err)
	}
	b.report(n, "", t.Request.Validate())
	b.system.Tests = append(b.system.Tests, t)
	if reason, misspelt := b.system.undeclared(&t.Request); misspelt != nil && t.Reason != reason {
		b.problems.Warn(n, fmt.Sprintf(`if the name is unknown on purpose, add "reason: %s"`, reason), "test %q: %v", t.Name, misspelt)
	}
}

// undeclared returns the first name in a request that the manifest lacks, and the reason with which a hub denies it.
func (s *System) undeclared(r *envelope.Request) (reason string, err error) {
	switch t := s.Types[r.Resource.Type]; {
	case t == nil:
		return envelope.ReasonUnknownType, undefined("resource type", r.Resource.Type, s.Types)
	case t.Actions[r.Action.Name] == nil:
		return envelope.ReasonUnknownAction, undefined("action", r.Action.Name, t.Actions)
	case s.SubjectType(r.Subject.Type) == nil:
		return envelope.ReasonUnknownSubjectType, undefined("subject type", r.Subject.Type, s.Subjects)
	}
	return "", nil
}
