package manifests_test

import (
	"encoding/json"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/writ/writ/manifests"
)

const head = "version: 1\nsystem: s\nsubjects: {user: {attributes: {level: int, name: string}}}\n"

func parse(t testing.TB, text string) *manifests.System {
	t.Helper()
	system, err := manifests.ParseSystem("m.yaml", []byte(text))
	if err != nil {
		t.Fatal(err)
	}
	return system
}

// withPolicy is a manifest whose policy p is on line 5.
func withPolicy(policy string) string {
	return head + "types: {doc: {attributes: {n: int, s: string}, relations: {viewer: '[user]'}, actions: {read: {allow: [p]}}}}\npolicies: {p: " + policy + "}\n"
}

func withRelation(definition string) string {
	return head + "types: {doc: {relations: {parent: '[doc]', any: '[user:*]', viewer: '[user]', r: '" + definition + "'}}}\n"
}

func withData(data string) string { return withPolicy("{rebac: viewer}") + "data: " + data + "\n" }

var mistakes = []struct{ manifest, want string }{
	{"system: s\n", "lacks a version"},
	{"version: 2\nsystem: s\n", `:1: version cannot be "2"`},
	{"version: 1\nsystem: a/b\n", "cannot be the name"},
	{head + "polices: {}\n", `:4: unknown key "polices"; did you mean "policies"?`},
	{head + "context: {a: strng}\n", `unknown type "strng"; did you mean "string"?`},
	{head + "types: {doc: {attributes: {id: string}}}\n", "is built in"},
	{head + "types: {doc: {attributes: {owner: int}}}\n", "with the type string"},
	{head + "types: {doc: {stored_only: [ownr]}}\n", `did you mean "owner"?`},
	{head + "types: {doc: {actions: {read: {allow: [nope]}}}}\n", `:4: undefined policy "nope"`},
	{head + "types: {doc: {actions: {read: {allow: p}}}}\n", "must be a list"},
	{head + "types: {doc: {actions: {read: {strategy: any}}}}\n", `cannot be "any"`},
	{head + "types: {doc: {relations: {viewer: [user]}}}\n", "put the text in quotes"},
	{head + "caring: {organization_relation: Friend}\n", "is not one of Vendor"},
	{head + "conditions: {c: {parameters: {x: int}, expression: y > 1}}\n", `undefined name "y"`},
	{withPolicy("{abac: subject.levl > 1}"), `:5: policy "p", as doc read uses it: undefined attribute subject.levl; did you mean "level"?`},
	{withPolicy("{abac: has(resource.nn)}"), "undefined attribute resource.nn"},
	{withPolicy("{abac: action.soft}"), "undefined attribute action.soft"},
	{withPolicy("{abac: resource.n == resource.s}"), "type error"},
	{withPolicy("{abac: resource.n}"), "not true or false"},
	{withPolicy("{abac: 'resource.n >'}"), "Syntax error"},
	{withPolicy("{abac: subject == resource}"), "cannot be used by itself"},
	{withPolicy(`{abac: '[1].all(subject, true)'}`), "loop variable"},
	{withPolicy(`{abac: 'now.getHours("Europe/Berln") > 1'}`), "unknown time zone"},
	{withPolicy(`{abac: 'resource.s.matches("(")'}`), "invalid matches argument"},
	{withPolicy("{rebac: veiwer}"), `undefined relation "veiwer"; did you mean "viewer"?`},
	{withPolicy("{rbac: {roles: [a]}, abac: 'true'}"), "has 2 models"},
	{withPolicy("{}"), "has 0 models"},
	{withPolicy("{rbac: {}}"), "names no role"},
	{withPolicy("{sbac: {scopes: []}}"), "names no scope"},
	{withPolicy("{pbac: {policies: []}}"), "combines no policies"},
	{withPolicy("{pbac: {policies: [q]}}, q: {pbac: {policies: [p]}}"), "cycle among policies: p > q > p"},
	{withPolicy("{pbac: {strategy: consensus, policies: [q, q]}}, q: {abac: 'true'}"), `duplicate "q"`},
	{withPolicy("{dsac: {levels: [a], label: resource.n, clearance: subject.name}}"), "levels are strings"},
	{withPolicy("{dsac: {levels: [a, a], label: resource.s, clearance: subject.name}}"), `duplicate "a"`},
	{withPolicy("{radac: {weights: {a: 0.5}, max: 1}}") + "context: {risk: map<int>}\n", "map<double>"},
	{withRelation("[usr]"), `did you mean "user"?`},
	{withRelation("[doc#nope]"), `undefined relation "nope"`},
	{withRelation("[user with c]"), `undefined condition "c"`},
	{withRelation("viewer or any and viewer"), "parentheses"},
	{withRelation("viewer from any"), "cannot follow from"},
	{withRelation("nope from parent"), `undefined relation "nope"`},
	{withRelation("[user] or [doc]"), "at most one list"},
	{withRelation(strings.Repeat("(", 40) + "viewer" + strings.Repeat(")", 40)), "nest deeper"},
	{withData("{subjects: [{type: user, id: a}, {type: user, id: a}]}"), "duplicate id: subject user:a"},
	{withData("{resources: [{type: doc, id: a, attributes: {n: lots}}]}"), "type error: n must be of type int"},
	{withData("{resources: [{type: doc, id: a, attributes: {n: 9223372036854775808}}]}"), "64 bits"},
	{withData("{resources: [{type: doc, id: a, attributes: {nn: 1}}]}"), `undefined attribute "nn"`},
	{withData("{resources: [{type: doc, id: null}]}"), "put the text in quotes"},
	{withData(`{relationships: [{subject: "user:*", relation: viewer, resource: "doc:1"}]}`), "does not take user:*"},
	{withData(`{relationships: [{subject: "user:a#b", relation: viewer, resource: "doc:1"}]}`), "is written {type"},
	{withData(`{relationships: [{subject: "user:a", relation: viewer, resource: "doc:*"}]}`), "cannot be a wildcard"},
	{withData(`{relationships: [{subject: {type: user}, relation: viewer, resource: "doc:1"}]}`), "id is required"},
	{withPolicy("{rebac: viewer}") + "tests: [{subject: ann, action: read, resource: 'doc:1', expect: deny}]", "type:id"},
	{withPolicy("{rebac: viewer}") + "gateway: {routes: [{method: GET, path: '/d/{id}', action: read, resource: 'doc:{di}'}]}", `undefined path parameter "di"`},
	{withPolicy("{rebac: viewer}") + "gateway: {routes: [{method: GET, path: '/{a}/{b}', action: read, resource: 'doc:{a}-{b}'}]}", "between any two"},
	{withPolicy("{rebac: viewer}") + "gateway: {headers: [Cookie], routes: [{method: GET, path: /, action: read, resource: doc}]}", "holds a secret"},
	{withPolicy("{rebac: viewer}") + "identity: {cross_tenant: [{description: support}]}", "every tenant's resources"},
	{withPolicy("{rebac: viewer}") + "identity: {cross_tenant: [{where: {}}]}", "every tenant's resources"},
	{"version: '1'\nsystem: s\n", "write it without quotes"},
}

func TestEachMistakeIsNamed(t *testing.T) {
	for _, c := range mistakes {
		systems, problems := manifests.Parse(manifests.File{Name: "m.yaml", Content: []byte(c.manifest)})
		if err := problems.Err(); systems != nil || err == nil || !strings.Contains(err.Error(), c.want) {
			t.Errorf("%s\ngot %v, want %q", c.manifest, err, c.want)
		}
		for _, p := range problems {
			if p.File != "m.yaml" || p.Line == 0 {
				t.Errorf("%v has no file and line", p)
			}
		}
	}
}

func TestProblemsOfEveryKindAreReportedTogether(t *testing.T) {
	_, problems := manifests.Parse(manifests.File{Name: "m.yaml", Content: []byte(head + `colour: red
types: {doc: {actions: {read: {allow: [a, missing]}}}}
policies:
  a: {abac: subject.levl > 1}
  idle: {rbac: {roles: [x]}}
  idle: {rbac: {roles: [y]}}
data: {subjects: [{type: usr, id: a}]}
`)})
	var lines []int
	for _, p := range problems {
		if !p.Warning {
			lines = append(lines, p.Line)
		}
	}
	if fmt.Sprint(lines) != "[4 5 7 9 10]" || !strings.Contains(problems.Error(), `warning: nothing uses the policy "idle"`) {
		t.Errorf("want problems on lines 4, 5, 7, 9 and 10, with a warning about idle; got\n%v", problems)
	}
}

func TestUnquotedIdsAreReadAsWritten(t *testing.T) {
	system := parse(t, withData("{subjects: [{type: user, id: no, roles: [007, true]}, {type: user, id: 0123, attributes: {name: 1.50}}, {type: user, id: 1e3}]}"))
	got := map[string]string{}
	for e := range system.Data.Subjects("user") {
		got[e.ID] = fmt.Sprint(e.Attributes.Strings(manifests.Roles), e.Attributes.Text("name"))
	}
	if want := "map[0123:[]1.50 1e3:[] no:[007 true]]"; fmt.Sprint(got) != want {
		t.Errorf("got %v, want %s", got, want)
	}
}

func folder(t *testing.T, files map[string]string) string {
	t.Helper()
	dir := t.TempDir()
	for name, text := range files {
		path := filepath.Join(dir, name)
		if err := errors.Join(os.MkdirAll(filepath.Dir(path), 0o700), os.WriteFile(path, []byte(text), 0o600)); err != nil {
			t.Fatal(err)
		}
	}
	return dir
}

func TestTheVersionFollowsMeaningAndNotLayout(t *testing.T) {
	const a, b = "{type: user, id: a}", "{type: user, id: b}"
	whole := parse(t, withData("{subjects: ["+a+", "+b+"]}"))
	split, problems := manifests.Load(folder(t, map[string]string{
		"1.yml": "# data\nsystem: s\ndata: {subjects: [" + b + ", " + a + "]}", "2.yaml": withPolicy("{rebac: viewer}"), ".hidden.yaml": "{",
	}))
	if len(problems) > 0 || split[0].Version != whole.Version {
		t.Errorf("split over files: %v, want no problems and the same version", problems)
	}
	for _, other := range []string{withData("{subjects: [" + a + "]}"), withPolicy("{abac: 'true'}") + "data: {subjects: [" + a + ", " + b + "]}"} {
		if parse(t, other).Version == whole.Version {
			t.Errorf("same version for\n%s", other)
		}
	}
}

func TestAFolderNeverLosesAManifestSilently(t *testing.T) {
	for text, want := range map[string]string{
		"sytem: s\ndata: {subjects: []}": `lacks "system"`,
		"":                               "empty",
		"system: s\npolicies: {p: {abac: 'true'}}":       `duplicate "p", also at`,
		`[{"uid": {"type": "User", "id": "an entity"}}]`: "warning: skipped",
	} {
		_, problems := manifests.Load(folder(t, map[string]string{"a.yaml": withPolicy("{rebac: viewer}"), "b.yaml": text}))
		if !strings.Contains(problems.Error(), want) {
			t.Errorf("%q: got %v, want %q", text, problems, want)
		}
	}
}

func TestAnActionThatNothingCanAllowIsKnown(t *testing.T) {
	system := parse(t, head+`types: {doc: {actions: {
  empty: {}, contradiction: {allow: [a], deny: [a]}, never: {allow: [a, never]}, barred: {allow: [a], deny: [always]},
  ok-any: {allow: [a, never], strategy: affirmative}, ok-plain: {allow: [a], deny: [never]}}}}
policies: {a: {rbac: {roles: [a]}}, never: {abac: false}, always: {abac: true}}`)
	for a := range system.Actions() {
		if a.CanAllow() != strings.HasPrefix(a.Name, "ok") {
			t.Errorf("%s: CanAllow is %v, want %t", a.Name, a.CanAllow(), !a.CanAllow())
		}
	}
}

// No text makes the loader panic, and what it accepts it can write and read back.
func FuzzParse(f *testing.F) {
	for _, c := range mistakes {
		f.Add([]byte(c.manifest))
	}
	f.Add([]byte(denying(`{abac: '["10.0.0.0/8"].exists(c, context.ip.in_cidr(c)) && now.getHours() in [1, 2] || resource.s == "a" + "b"'}`)))
	f.Add([]byte(routed("GET", "/a/{rest...}", "doc:{rest}")))
	examples, _ := filepath.Glob("../examples/*/*.yaml")
	for _, path := range examples {
		text, _ := os.ReadFile(path)
		f.Add(text)
	}
	f.Fuzz(func(t *testing.T, text []byte) {
		systems, _ := manifests.Parse(manifests.File{Name: "f.yaml", Content: text})
		for _, system := range systems {
			written, err := json.Marshal(system)
			if err != nil {
				t.Fatal(err)
			}
			if again := parse(t, string(written)); again.Version != system.Version {
				t.Errorf("the version changed on reading %s", written)
			}
			parse(t, string(system.Definition()))
		}
	})
}

func ExampleLoad() {
	systems, problems := manifests.Load("../examples/billing")
	for action := range systems[0].Actions() {
		fmt.Println(action.Type, action.Name, action.Strategy)
	}
	fmt.Println(problems.Err())
	// Output:
	// invoice delete unanimous
	// invoice pay unanimous
	// invoice read unanimous
	// invoice view affirmative
	// <nil>
}
