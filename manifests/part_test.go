package manifests_test

import (
	"errors"
	"fmt"
	"strings"
	"testing"

	"github.com/writ/writ/manifests"
)

func TestAPartHasAValueOrNoneOrFails(t *testing.T) {
	facts := &manifests.Facts{Context: manifests.Attributes{
		{Name: "n", Value: manifests.Int(7)},
		{Name: "long", Value: manifests.String(strings.Repeat("a", 1<<18))},
		{Name: "list", Value: manifests.StringList(make([]string, 3000))},
	}}
	joins64 := "context.long" + strings.Repeat(" + (context.long + context.long)", 32)
	for _, c := range []struct{ part, want string }{
		{`context.n * 2`, "14"},
		{`{"a": [context.n]}`, "map[a:[7]]"},
		{`context.absent`, "none"},
		{`context.n / 0`, "none"},
		{`b"a"`, "error"},
		{`{1: 2}`, "error"},
		{`[null]`, "error"},
		{"size(" + joins64 + ")", "17039360"},
		{"size(" + joins64 + " + context.long)", "too costly"},
		{`context.list.map(x, context.list)`, "too costly"},
	} {
		system := parse(t, `
version: 1
system: s
context: {n: int, absent: int, long: string, list: list<string>}
types: {doc: {actions: {read: {allow: [p]}}}}
policies: {p: {abac: '`+c.part+` == dyn(1)'}}`)
		condition := system.Types["doc"].Actions["read"].Allow[0].Condition
		got := "none"
		switch v, err := condition.Part(condition.AST().NativeRep().Expr().AsCall().Args()[0])(facts); {
		case errors.Is(err, manifests.ErrTooCostly):
			got = "too costly"
		case err != nil:
			got = "error"
		case v != nil:
			got = fmt.Sprint(v)
		}
		if got != c.want {
			t.Errorf("%.60s: got %.60s, want %s", c.part, got, c.want)
		}
	}
}
