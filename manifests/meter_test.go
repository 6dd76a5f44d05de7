package manifests

import (
	"math/rand/v2"
	"regexp"
	"strings"
	"testing"
)

func TestWeighingChangesNoConditionsValue(t *testing.T) {
	// A capital is a boolean, a string, a list, a map or an integer. The first list of each has none.
	forms := map[string][2][]string{
		"B": {{"true", "context.b", "has(context.s)", "has(context.any.a)"}, {
			"(S == S)", "(S < S)", "(I != I)", "(L == L)", "(M == M)", "(B == B)", "(B && B)", "(B || B)", "!B", "(S in L)", "(S in M)", "has(M.a)",
			"L.all(x, x == S)", "L.exists(x, M[x] != x || B)", "L.exists_one(x, B)", `S.matches("^a")`, "matches(S, S)", "S.startsWith(S)",
		}},
		"S": {{`"a"`, `""`, "context.s", "context.m.b", "string(context.any[context.s])"}, {"(S + S)", "(B ? S : S)", "L[I]", "M[S]", "M.a", "string(I)", "string(dyn(S))"}},
		"L": {{"context.l", `["a", "b"]`}, {"(L + L)", "(B ? L : L)", "[S, S]", "L.map(x, x + S)", "L.filter(x, B)", "[L][I]"}},
		"M": {{"context.m", `{"a": "b"}`}, {"(B ? M : M)", "{S: S}", "[M][I]"}},
		"I": {{"0", "1"}, {"(I - I)", "size(L)", "size(S)", "(B ? I : I)"}},
	}
	r, capital := rand.New(rand.NewPCG(1, 2)), regexp.MustCompile(`[BSLMI]`)
	var expand func(form string, depth int) string
	expand = func(form string, depth int) string {
		return capital.ReplaceAllStringFunc(form, func(kind string) string {
			from := forms[kind][min(r.IntN(depth+1), 1)]
			return expand(from[r.IntN(len(from))], depth-1)
		})
	}
	fs := fields{ScopeContext: {"s": TypeString, "b": TypeBool, "l": stringList, "m": "map<string>", "any": TypeAny}}
	env, err := fs.env()
	if err != nil {
		t.Fatal(err)
	}
	maybe := func(as Attributes, name string, one, other Value) Attributes {
		return as.With(name, []Value{one, one, other, other, nil}[r.IntN(5)])
	}
	a, b, seen := String("a"), String("b"), map[Truth]int{}
	for range 1000 {
		source := expand(`B && "" + "" == ""`, 5) // a join has it weighed
		c, err := compileCondition(env, fs, source)
		if err != nil && strings.Contains(err.Error(), "nesting limit") {
			continue
		} else if err != nil {
			t.Fatalf("%s: %v", source, err)
		}
		plain, err := env.Program(c.ast)
		if err != nil {
			t.Fatal(err)
		}
		for range 5 {
			f := &Facts{Context: maybe(maybe(maybe(nil, "s", a, b), "b", Bool(true), Bool(false)), "l", List{}, List{b, a})}
			f.Context = maybe(maybe(f.Context, "m", Map{"a": b, "b": a}, Map{}), "any", Map{"a": a, "b": Int(1)}, List{a})
			want, _ := run(plain, &factsActivation{facts: f})
			got, cause := c.Eval(f)
			seen[want]++
			if got != want {
				t.Fatalf("%s on %v is %s (%v), and unweighed %s", source, f.Context, got, cause, want)
			}
		}
	}
	if len(seen) != 3 {
		t.Errorf("only these came up: %v, want true, false and unknown", seen)
	}
}
