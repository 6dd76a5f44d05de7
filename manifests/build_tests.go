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
		Expect: envelope.Effect(n.Get("expect").Text()), Position: n.Position(), Data: b.readData(false, n.Get("data")),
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

	// A test that expects a deny passes on any misspelt name, and so proves nothing.
	var misspelt error
	switch s := b.system; {
	case s.SubjectType(subject.Type) == nil:
		misspelt = undefined("subject type", subject.Type, s.Subjects)
	case s.Types[resource.Type] == nil:
		misspelt = undefined("resource type", resource.Type, s.Types)
	case s.Types[resource.Type].Actions[action] == nil:
		misspelt = undefined("action", action, s.Types[resource.Type].Actions)
	default:
		return
	}
	b.problems.Warn(n, "", "test %q: %v", t.Name, misspelt)
}
