package openfga_test

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/writ/writ/adapters"
	"github.com/writ/writ/adapters/native"
	"github.com/writ/writ/core"
	"github.com/writ/writ/internal/testenv"
	"github.com/writ/writ/manifests/document"
	"github.com/writ/writ/manifests/openfga"
)

func folder(t testing.TB, files map[string]string) string {
	t.Helper()
	dir := t.TempDir()
	for name, text := range files {
		path := filepath.Join(dir, name)
		if err := errors.Join(os.MkdirAll(filepath.Dir(path), 0o755), os.WriteFile(path, []byte(text), 0o644)); err != nil {
			t.Fatal(err)
		}
	}
	return dir
}

func importFiles(t testing.TB, files map[string]string) (*openfga.Imported, error) {
	t.Helper()
	return openfga.Import(filepath.Join(folder(t, files), "store.fga.yaml"), "")
}

func mustImport(t *testing.T, files map[string]string) *openfga.Imported {
	t.Helper()
	imported, err := importFiles(t, files)
	if err != nil {
		t.Fatal(err)
	}
	return imported
}

func run(t *testing.T, imported *openfga.Imported) []core.TestResult {
	t.Helper()
	hub, err := core.Open(t.Context(), core.Options{Dir: folder(t, map[string]string{"m.yaml": string(imported.Text)}), Engines: []adapters.Engine{native.Engine()}})
	if err != nil {
		t.Fatal(err)
	}
	results, err := hub.RunTests(t.Context())
	if err := errors.Join(err, hub.Close()); err != nil {
		t.Fatal(err)
	}
	for _, r := range results {
		testenv.Valid(t, r.Decision)
	}
	return results
}

func passes(t *testing.T, imported *openfga.Imported, tests int) {
	t.Helper()
	results := run(t, imported)
	if len(results) != tests {
		t.Errorf("there are %d tests, want %d", len(results), tests)
	}
	for _, r := range results {
		if !r.Passed() {
			t.Errorf("%s: %s %s, want a pass", r.Test.Name, r.Decision.Effect, r.Decision.Message)
		}
	}
}

const (
	header = "model\n  schema 1.1\n"
	types  = `
type user
type group
  relations
    define member: [user]
type doc
  relations
    define banned: [user]
    define viewer: [user, user:*, user with small, user with $expression, group#member] but not banned
    define reader: viewer
`
	conditions = `
condition small(n: int, limits: list<int>, label: string) {
  n < limits[0] &&
    label != "it's"
}
`
	model = header + types + conditions
)

func withModel(store string) map[string]string {
	return map[string]string{"model.fga": model, "store.fga.yaml": "model_file: model.fga\n" + store}
}

func TestEveryFormOfModelGivesTheSameSystem(t *testing.T) {
	const dsl = header + "type user\ntype doc\n  relations\n    define owner: [user]\n    define viewer: [user:*] or owner\n"
	const json = `{"schema_version": "1.1", "type_definitions": [{"type": "user"}, {"type": "doc",
		"relations": {"owner": {"this": {}}, "viewer": {"union": {"child": [{"this": {}}, {"computedUserset": {"relation": "owner"}}]}}},
		"metadata": {"relations": {"owner": {"directly_related_user_types": [{"type": "user"}]},
			"viewer": {"directly_related_user_types": [{"type": "user", "wildcard": {}}]}}}}]}`
	want := mustImport(t, map[string]string{"store.fga.yaml": fmt.Sprintf("model: %q", dsl)})
	if want.System.Relation("doc", "viewer") == nil || want.System.Types["doc"].Actions["owner"] == nil || want.System.Subjects["user"] == nil {
		t.Fatalf("got %s", want.Text)
	}
	for name, files := range map[string]map[string]string{
		"a file":             {"store.fga.yaml": "model_file: ./a/m.fga", "a/m.fga": dsl},
		"a file with a BOM":  {"store.fga.yaml": "\ufeffmodel_file: m.fga\r\n\r\n", "m.fga": "\ufeff" + strings.ReplaceAll(dsl, "\n", "\r\n")},
		"a file in UTF-16":   {"store.fga.yaml": "model_file: m.fga", "m.fga": "\xff\xfe" + strings.Join(strings.Split(dsl, ""), "\x00") + "\x00"},
		"JSON":               {"store.fga.yaml": "model_file: m.json", "m.json": json},
		"JSON in the store":  {"store.fga.yaml": fmt.Sprintf("model: %q", json)},
		"the store's before": {"store.fga.yaml": fmt.Sprintf("model: %q\nmodel_file: absent.fga", dsl)},
		"modules": {
			"store.fga.yaml": "model_file: m/fga.mod", "m/fga.mod": "schema: '1.2'\ncontents: [core.fga, more/view.fga]",
			"m/core.fga":      "module core\ntype user\ntype doc\n  relations\n    define owner: [user]\n",
			"m/more/view.fga": "module view\nextend type doc\n  relations\n    define viewer: [user:*] or owner\n",
		},
	} {
		if got, err := importFiles(t, files); err != nil || string(got.Text) != string(want.Text) {
			t.Errorf("%s: %v, %v, want the text\n%s", name, got, err, want.Text)
		}
	}
	alone, err := openfga.Import(filepath.Join(folder(t, map[string]string{"m.fga": dsl}), "m.fga"), "store")
	if err != nil || alone.System.Version != want.System.Version {
		t.Errorf("a model by itself: %v, %v, want the version %s", alone, err, want.System.Version)
	}
}

func TestTuplesComeFromEveryKindOfFile(t *testing.T) {
	files := withModel(`
tuples: [{user: "user:a", relation: viewer, object: "doc:1"}]
tuple_file: b.yaml
tuple_files: [c.json, d.jsonl, e.csv, empty.yaml, b.yaml]
tests:
  - tuple_file: own.yaml
    check:
      - {users: ["user:a", "user:b", "user:c", "user:d", "user:e", "user:f", "user:g"], objects: ["doc:1"], context: {n: 1}, assertions: {viewer: true, banned: no}}
      - {user: "user:a", object: "doc:1", contextual_tuples: [{user: "user:a", relation: banned, object: "doc:1"}], assertions: {viewer: false}}
    list_objects: [{user: "user:a", type: doc, assertions: {viewer: ["doc:1"], banned: []}}]
    list_users: [{object: "doc:1", user_filter: [{type: user}], assertions: {banned: {users: []}}}]
  - check: [{user: "user:g", object: "doc:1", assertions: {viewer: false}}]`)
	files["b.yaml"] = "- user: user:b\n  relation: viewer\n  object: doc:1\n"
	files["c.json"] = `[{"user": "user:c", "relation": "viewer", "object": "doc:1"}]`
	files["d.jsonl"] = `{"user": "user:d", "relation": "viewer", "object": "doc:1"}` + "\n\n" + `{"user": "user:e", "relation": "member", "object": "group:x"}`
	files["e.csv"] = "\ufeffuser_type,user_id,user_relation,relation,object_type,object_id,condition_name,condition_context\r\n" +
		"group,x,member,viewer,doc,1,,\r\n\r\n,,,,,,,\r\n" + `user,f,,viewer,doc,1,small,"{""limits"": [2], ""label"": """"}"`
	files["empty.yaml"], files["own.yaml"] = "\n", `[{user: "user:g", relation: viewer, object: "doc:1"}]`
	imported := mustImport(t, files)
	passes(t, imported, 16)
	if imported.ListAssertions != 3 || len(imported.Warnings) > 0 {
		t.Errorf("left out %d, with %v, want 3 and no warnings", imported.ListAssertions, imported.Warnings)
	}
}

func TestACSVFileIsReadAsSpreadsheetsSaveIt(t *testing.T) {
	const clean = "user_type,user_id,relation,object_type,object_id\nuser,0123,viewer,doc,no\n"
	version := func(text string) string {
		files := withModel("tuple_file: t.csv")
		files["t.csv"] = text
		return mustImport(t, files).System.Version
	}
	semicolons, want := strings.ReplaceAll(clean, ",", ";"), version(clean)
	for _, text := range []string{
		semicolons, "sep=;\n" + semicolons, "\n;;;;\n" + semicolons, strings.ReplaceAll(clean, ",", "\t"), strings.ReplaceAll(clean, ",", "\t,"),
		strings.ReplaceAll(clean, "\n", ",,\n"), strings.Replace(clean, "user_type", "User Type", 1),
	} {
		if version(text) != want {
			t.Errorf("%q is read differently", text)
		}
	}
}

func TestNumericStringsBecomeExactNumbers(t *testing.T) {
	passes(t, mustImport(t, withModel(`
tuples: [{user: "user:a", relation: viewer, object: "doc:1", condition: {name: small, context: {limits: ["9007199254740993"]}}}]
tests:
  - check:
      - {user: "user:a", object: "doc:1", context: {n: "9007199254740992", label: "7"}, assertions: {viewer: true}}
      - {user: "user:a", object: "doc:1", context: {n: "+9007199254740993", label: "7"}, assertions: {viewer: false}}
      - {user: "user:a", object: "doc:1", context: {n: "1.0", label: "it's"}, assertions: {viewer: false}}`)), 3)
}

func TestInlineExpressionsBecomeNamedConditions(t *testing.T) {
	imported := mustImport(t, withModel(`
tuples:
  - {user: "user:a", relation: viewer, object: "doc:1", condition: &c {name: $expression, context: {expression: "['x', 'y'].exists(v, v == channel)"}}}
  - {user: "user:b", relation: viewer, object: "doc:1", condition: *c}
  - {user: "user:c", relation: viewer, object: "doc:1", condition: {name: $expression, context: {expression: "age > 17", parameters: {age: int}}}}
tests:
  - check:
      - {users: ["user:a", "user:b", "user:c"], object: "doc:1", context: {channel: x, age: "18"}, assertions: {viewer: true}}
      - {users: ["user:a", "user:c"], object: "doc:1", context: {channel: z}, assertions: {viewer: false}}`))
	passes(t, imported, 5)
	if len(imported.System.Conditions) != 3 || len(imported.System.Conditions["inline_1"].Parameters) != 1 {
		t.Errorf("got %s, want 3 conditions, and one parameter in inline_1", imported.Text)
	}
}

func TestAChecksUserMayBeAUsersetOrAWildcard(t *testing.T) {
	imported := mustImport(t, withModel(`
tuples:
  - {user: "group:x#member", relation: viewer, object: "doc:1"}
  - {user: "user:*", relation: viewer, object: "doc:2"}
tests:
  - check:
      - {users: ["group:x#member", "doc:1#viewer", "doc:1#reader"], object: "doc:1", assertions: {reader: true, banned: false}}
      - {users: ["group:y#member", "doc:2#viewer", "user:*"], object: "doc:1", assertions: {reader: false}}
      - {user: "user:*", object: "doc:2", assertions: {reader: true}}
      - {user: "group:x#member", object: "doc:2", assertions: {reader: false}}`))
	passes(t, imported, 11)
	if _, _, stored := imported.System.Data.Len(); stored != 2 || len(imported.System.Types["doc"].Actions) != 3 {
		t.Errorf("the probes reach beyond the tests:\n%s", imported.Text)
	}
}

func TestATupleThatTheModelDoesNotAdmitIsDroppedWithAWarning(t *testing.T) {
	imported := mustImport(t, withModel(`tuples:
  - {user: "group:x", relation: viewer, object: "doc:1"}
  - {user: "user:*", relation: banned, object: "doc:1"}
  - {user: "user:a", relation: reader, object: "doc:1"}
  - {user: "user:a", relation: absent, object: "doc:1"}
  - {user: "user:a", relation: viewer, object: "absent:1"}
  - {user: "user:a", relation: viewer, object: "doc:*"}
  - {user: "a", relation: viewer, object: "doc:1"}
  - {user: "user:a", relation: banned, object: "doc:1", condition: {name: small}}
  - {user: "user:a", relation: viewer, object: "doc:1", condition: {name: small, context: {absent: 1}}}`))
	if _, _, stored := imported.System.Data.Len(); stored != 0 || len(imported.Warnings) != 9 {
		t.Fatalf("kept %d, with %v, want none kept and 9 warnings", stored, imported.Warnings)
	}
	for i, w := range imported.Warnings {
		if !w.Warning || w.Line != i+3 {
			t.Errorf("got %v, want a warning on line %d", w, i+3)
		}
	}
}

func TestManyTestsMayShareManyTuples(t *testing.T) {
	const many = 175 // more values than YAML aliases may expand to
	var tuples, users []string
	for i := range many {
		tuples, users = append(tuples, fmt.Sprintf(`{user: "user:%d", relation: viewer, object: "doc:1"}`, i)), append(users, fmt.Sprintf(`"user:%d"`, i))
	}
	tests := mustImport(t, withModel(fmt.Sprintf(`tests: [{tuples: [%s], check: [{users: [%s], object: "doc:1", assertions: {viewer: true}}]}]`,
		strings.Join(tuples, ", "), strings.Join(users, ", ")))).System.Tests
	if len(tests) != many || tests[1].Data.Len() != many || tests[many-1].Data.Len() != many {
		t.Errorf("there are %d tests, want %d, each with as many items of data", len(tests), many)
	}
}

func TestABadStoreIsRefusedByFileAndLine(t *testing.T) {
	const columns = "user_type,user_id,relation,object_type,object_id"
	with := func(store, name, text string) map[string]string {
		files := withModel(store)
		files[name] = text
		return files
	}
	tuple := func(rest string) map[string]string {
		return withModel("tuples:\n  - {user: 'user:a', relation: viewer, object: 'doc:1', " + rest + "}")
	}
	check := func(text string) map[string]string { return withModel("tests:\n  - check: [" + text + "]") }
	for _, c := range []struct {
		place, words string
		files        map[string]string
	}{
		{"store.fga.yaml:1", "no model", map[string]string{"store.fga.yaml": "name: x"}},
		{"store.fga.yaml:1", "cannot read", map[string]string{"store.fga.yaml": "model_file: absent.fga"}},
		{"store.fga.yaml:6", "syntax error", map[string]string{"store.fga.yaml": "model: |\n  model\n    schema 1.1\n  type doc\n    relations\n      define a [doc]\n"}},
		{"model.fga:3", "syntax error", with("", "model.fga", header+"typo user\n")},
		{"model.fga:0", "schema", with("", "model.fga", "model\n  schema 1.0\ntype user\n")},
		{"model.fga:0", `undefined relation "absent"`, with("", "model.fga", header+"type doc\n  relations\n    define a: absent\n")},
		{"model.fga:0", "parentheses", with("", "model.fga", header+"type doc\n  relations\n    define a: "+strings.Repeat("(", 1000))},
		{"model.fga:0", "cannot be a name", with("", "model.fga", `{"schema_version": "1.1", "type_definitions": [{"type": "doc", "relations": {"a": {"computedUserset": {"relation": "a or a"}}}}]}`)},
		{"b.fga:2", "syntax error", map[string]string{"store.fga.yaml": "model_file: fga.mod", "fga.mod": "schema: '1.2'\ncontents: [b.fga]", "b.fga": "module b\ntypo user"}},
		{"fga.mod:3", "cannot read", map[string]string{"store.fga.yaml": "model_file: fga.mod", "fga.mod": "schema: '1.2'\ncontents:\n  - b.fga"}},
		{"store.fga.yaml:3", `"condition"`, tuple("conditon: {name: small}")},
		{"store.fga.yaml:3", "type error", tuple("condition: {name: small, context: {n: many}}")},
		{"store.fga.yaml:3", "null", tuple("condition: {name: small, context: {n: null}}")},
		{"store.fga.yaml:3", "Syntax error", tuple("condition: {name: $expression, context: {expression: 'a =='}}")},
		{"store.fga.yaml:3", "no relation", check("{user: 'user:a', object: 'doc:1', assertions: {viewr: false}}")},
		{"store.fga.yaml:3", "no user", check("{object: 'doc:1', assertions: {viewer: false}}")},
		{"store.fga.yaml:3", "true or false", check("{user: 'user:a', object: 'doc:1', assertions: {viewer: maybe}}")},
		{"t.csv:1", "condition_nam", with("tuple_file: t.csv", "t.csv", columns+",condition_nam\n")},
		{"t.csv:2", "fields", with("tuple_file: t.csv", "t.csv", columns+",\nuser,a,viewer,doc,1,small\n")},
		{"model.fga:0", "blank or comment lines", with("", "model.fga", header+strings.Repeat("\n# note\n", 600)+"type user\n")},
		{"model.fga:0", "conditions take more", with("", "model.fga", header+"condition c(x: int) {\n"+strings.Repeat("x > 1 ||\n", 20_000)+"true}")},
		{"t.csv:3", "fields", with("tuple_file: t.csv", "t.csv", columns+"\n\nuser,a\n")},
		{"t.jsonl:2", "object", with("tuple_file: t.jsonl", "t.jsonl", "\n{\"user\": \"user:a\", \"relation\": \"viewer\"}")},
	} {
		_, err := importFiles(t, c.files)
		problems, _ := errors.AsType[document.Problems](err)
		if len(problems) == 0 || fmt.Sprintf("%s:%d", filepath.Base(problems[0].File), problems[0].Line) != c.place || !strings.Contains(err.Error(), c.words) {
			t.Errorf("want %q at %s, got %v", c.words, c.place, err)
		}
	}
}

// Whatever the store's text, what is imported reads back as that text.
func FuzzTextStaysText(f *testing.F) {
	for _, seed := range []string{"plain", "null", "No", "1e3", `a"b`, `a"'b`, "x\n  y: {z}", "\u2028\u00a0\x7f", "*a &b #c", "${HOME}", "<<", "😀\\"} {
		f.Add(seed)
	}
	f.Fuzz(func(t *testing.T, text string) {
		imported, err := importFiles(t, withModel(fmt.Sprintf(
			`tests: [{name: %q, check: [{user: "user:a", object: "doc:1", context: {label: %[1]q, m: {%[1]q: 1}}, assertions: {viewer: false}}]}]`, text)))
		if text != strings.ToValidUTF8(text, "") || len(text) > 100 {
			t.Skip("the store itself would not say it")
		}
		if err != nil {
			t.Fatal(err)
		}
		test := imported.System.Tests[0]
		if m, _ := test.Request.Context["m"].(map[string]any); test.Request.Context["label"] != text || m[text] == nil || !strings.HasPrefix(test.Name, text) {
			t.Errorf("%q became %+v, want the text unchanged in the name and the context", text, test)
		}
	})
}

func FuzzImport(f *testing.F) {
	f.Add("tuple_file: t.csv", model, "user_type,user_id,relation,object_type,object_id\nuser,a,viewer,doc,1")
	f.Add("tests: [{check: [{user: 'doc:1#viewer', object: 'doc:1', assertions: {reader: true}}]}]", model, "")
	f.Add("", header+"type doc\n  relations\n    define a: [doc] or", `"`)
	f.Add("", `{"schema_version": "1.1", "type_definitions": [{"type": "a", "relations": {"b": {}}}]}`, "")
	f.Fuzz(func(t *testing.T, store, model, csv string) {
		imported, err := importFiles(t, map[string]string{"store.fga.yaml": "model_file: m.fga\n" + store, "m.fga": model, "t.csv": csv})
		if problems, _ := errors.AsType[document.Problems](err); (imported == nil) != (len(problems) > 0) {
			t.Errorf("got %v and %v, want either a manifest or problems", imported, err)
		}
	})
}
