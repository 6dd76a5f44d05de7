package manifests

import (
	"fmt"
	"math/rand/v2"
	"testing"

	"github.com/writ/writ/envelope"
)

func TestTheQuickFormOfAConditionAgreesWithCEL(t *testing.T) {
	r := rand.New(rand.NewPCG(3, 4))
	pick := func(from ...string) string { return from[r.IntN(len(from))] }
	text := func() string {
		return pick(`"a"`, `"é"`, `""`, "subject.id", "resource.id", "resource.owner", "context.s", "action.name")
	}
	integer := func() string { return pick("0", "-1", "9223372036854775807", "context.i", "context.j") }
	var expression func(depth int) string
	expression = func(depth int) string {
		switch order := pick("==", "!=", "<", "<=", ">", ">="); r.IntN(4 + 3*min(depth, 1)) {
		case 0:
			return pick("true", "false", "context.b", "has(context.s)", "has(context.b)", "has(subject.roles)")
		case 1:
			return text() + order + text()
		case 2:
			return integer() + order + integer()
		case 3:
			return text() + " in " + pick("subject.roles", "context.l")
		case 4:
			return "!(" + expression(depth-1) + ")"
		}
		return fmt.Sprintf("(%s) %s (%s)", expression(depth-1), pick("&&", "||"), expression(depth-1))
	}
	fs := fields{
		ScopeSubject: withIdentity(subjectBuiltIns), ScopeResource: withIdentity(resourceBuiltIns), ScopeAction: {"name": TypeString},
		ScopeContext: {"s": TypeString, "i": TypeInt, "j": TypeInt, "b": TypeBool, "l": stringList},
	}
	env, err := fs.env()
	if err != nil {
		t.Fatal(err)
	}
	maybe := func(as Attributes, name string, values ...Value) Attributes {
		return as.With(name, append(values, nil)[r.IntN(len(values)+1)])
	}
	seen := map[Truth]int{}
	for range 400 {
		c, err := compileCondition(env, fs, expression(3))
		if err != nil || c.fastCondition == nil {
			t.Fatalf("%+v has no quick form: %v", c, err)
		}
		for range 20 {
			f := Facts{Action: "a", Subject: Entity{Ref: envelope.Ref{ID: pick("a", "z")}}, Resource: Entity{Ref: envelope.Ref{ID: pick("a", "é")}}}
			f.Subject.Attributes, f.Resource.Attributes = maybe(nil, Roles, List{String("a")}), maybe(nil, Owner, String("a"), String("z"))
			f.Context = maybe(maybe(maybe(nil, "s", String(""), String("é")), "i", Int(0), Int(1)), "j", Int(-1), Int(1))
			f.Context = maybe(maybe(f.Context, "b", Bool(true), Bool(false)), "l", List{}, List{String("z"), String("a")})
			want, _ := run(c.program, &factsActivation{facts: &f})
			seen[want]++
			if c.fastCondition(&f) != want {
				t.Fatalf("%s on %+v is %s, and to CEL %s", c.Source, f, c.fastCondition(&f), want)
			}
		}
	}
	if len(seen) != 3 {
		t.Errorf("only these came up: %v, want true, false and unknown", seen)
	}
}
