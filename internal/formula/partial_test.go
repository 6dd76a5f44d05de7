package formula_test

import (
	"encoding/json"
	"slices"
	"strconv"
	"testing"

	"github.com/writ/writ/adapters"
	"github.com/writ/writ/adapters/native"
	"github.com/writ/writ/internal/formula"
	"github.com/writ/writ/internal/testenv/policygen"
	"github.com/writ/writ/manifests"
)

func must[T any](v T, err error) func(testing.TB) T {
	return func(t testing.TB) T {
		t.Helper()
		if err != nil {
			t.Fatal(err)
		}
		return v
	}
}

// A world is a generated system in the native evaluator.
type world struct {
	policygen.Generator
	system *manifests.System
	native adapters.Adapter
}

func newWorld(t *testing.T, seed uint64) world {
	type object = map[string]any
	w := world{Generator: policygen.New(seed), native: must(native.Open(t.Context(), adapters.Config{}))(t)}
	w.Untyped = seed%2 == 1
	manifest := w.Manifest()
	// These actions tell the interpreter whether a relation is surely true, or surely false.
	actions := manifest["types"].(object)["a-doc"].(object)["actions"].(object)
	for _, name := range []string{"viewer", "mixed", "outer"} {
		actions[name+"-true"] = object{"allow": []string{name}}
		actions[name+"-false"] = object{"allow": []string{"everyone"}, "deny": []string{name}}
	}
	w.system = must(manifests.ParseSystem("manifest.yaml", must(json.Marshal(manifest))(t)))(t)
	must(w.native.Apply(t.Context(), adapters.Update{Name: w.system.Name, System: w.system, Data: w.system.Data, Revision: 1}))(t)
	return w
}

func (w world) facts(t *testing.T, action string) manifests.Facts {
	r := w.Request()
	r.Action.Name = action
	return must(w.system.Resolve(&r, w.system.Data, w.Time()))(t)
}

func (w world) allows(t *testing.T, f manifests.Facts) bool {
	return w.native.Check(t.Context(), []adapters.Query{{Version: w.system.Version, Facts: f}})[0].Allow
}

// mix takes the known scopes from one check, and the rest from another.
func mix(scopes []manifests.Scope, known, rest manifests.Facts) manifests.Facts {
	for _, scope := range scopes {
		switch scope {
		case manifests.ScopeSubject:
			rest.Subject = known.Subject
		case manifests.ScopeResource:
			rest.Resource = known.Resource
		case manifests.ScopeAction:
			rest.ActionAttributes = known.ActionAttributes
		case manifests.ScopeContext:
			rest.Context = known.Context
		case formula.Clock.Scope:
			rest.Now = known.Now
		}
	}
	return rest
}

var everyScope = []manifests.Scope{manifests.ScopeSubject, manifests.ScopeResource, manifests.ScopeAction, manifests.ScopeContext, formula.Clock.Scope}

type counts struct{ allowed, denied, open int }

func foldOnSeed(t *testing.T, seed uint64, n *counts) {
	w := newWorld(t, seed)
	var lowerer formula.Lowerer
	for i := range policygen.Actions * 4 {
		action := w.system.Types["a-doc"].Actions[strconv.Itoa(i/4)]
		scopes := slices.DeleteFunc(slices.Clone(everyScope), func(manifests.Scope) bool { return i%4 == 0 || i%4 > 1 && w.IntN(2) == 0 })
		partial := formula.Partial{Facts: w.facts(t, action.Name), Known: func(f manifests.Field) bool { return slices.Contains(scopes, f.Scope) }}
		whole := lowerer.Action(action)
		rest := partial.Fold(whole)
		if _, constant := rest.Constant(); !constant {
			n.open++
		}
		for range 3 {
			f := mix(scopes, partial.Facts, w.facts(t, action.Name))
			in := interpreter{t: t, facts: &f, related: func(relation string, want bool) bool {
				probe := f
				probe.Action = relation + "-" + strconv.FormatBool(want)
				return w.allows(t, probe)
			}}
			want, unfolded := w.allows(t, f), in.holds(whole)
			in.known = partial.Known
			if folded := in.holds(rest); folded != want || unfolded != want {
				t.Fatalf("action %s, knowing %q: got %t unfolded and %t folded, want %t\nformula %s\nfolded  %s\nfacts %.3000s",
					action.Name, scopes, unfolded, folded, want, show(whole), show(rest), must(json.Marshal(f))(t))
			}
			if want {
				n.allowed++
			} else {
				n.denied++
			}
		}
	}
}

func TestAFoldedFormulaAgreesWithNative(t *testing.T) {
	var n counts
	for seed := range uint64(30) {
		t.Run(strconv.FormatUint(seed, 10), func(t *testing.T) { foldOnSeed(t, seed, &n) })
	}
	if total := n.allowed + n.denied; n.allowed < total/6 || n.denied < total/6 || 3*n.open < total/4 {
		t.Errorf("got %+v, want a sixth of the checks each allowed and denied, and a quarter of the formulas left open", n)
	}
}

func FuzzAFoldedFormulaAgreesWithNative(f *testing.F) {
	f.Add(uint64(1 << 40))
	f.Fuzz(func(t *testing.T, seed uint64) { foldOnSeed(t, seed, &counts{}) })
}

func TestFoldingLeavesOnlyWhatIsUnknown(t *testing.T) {
	const costly = `subject.many.all(a, subject.many.all(b, a == b))`
	facts := manifests.Facts{}
	facts.Subject.ID = "ann"
	facts.Subject.Attributes = manifests.Attributes{
		{Name: "limit", Value: manifests.Int(10)},
		{Name: "many", Value: manifests.StringList(make([]string, 1000))},
	}
	for condition, want := range map[string]string{
		`resource.n < subject.limit * 2`:                        `resource.n < 20`,
		`subject.id == "bob" || resource.owner == subject.id`:   `resource.owner == ann`,
		`subject.id == "ann" || resource.owner == subject.id`:   `true`,
		`resource.owner == subject.team`:                        `false`,
		`resource.owner != subject.team`:                        `false`,
		`!(resource.n > 1 / (subject.limit - 10))`:              `false`,
		`!has(resource.m[subject.team].a)`:                      `false`,
		`(has(subject.team) ? resource.n : subject.limit) > 5`:  `true`,
		`(has(subject.limit) ? resource.n : subject.limit) > 5`: `resource.n > 5`,
		costly: costly,
	} {
		system := must(manifests.ParseSystem("s.yaml", []byte(`
version: 1
system: s
subjects: {user: {attributes: {limit: int, team: string, many: list<string>}}}
types: {doc: {attributes: {n: int, owner: string, m: map<map<int>>}, actions: {read: {allow: [p]}}}}
policies: {p: {abac: '`+condition+`'}}`)))(t)
		partial := formula.Partial{Facts: facts, Known: func(f manifests.Field) bool { return f.Scope == manifests.ScopeSubject }}
		if got := show(partial.Fold(new(formula.Lowerer).Action(system.Types["doc"].Actions["read"]))); got != want {
			t.Errorf("%s: got %s, want %s", condition, got, want)
		}
	}
}
