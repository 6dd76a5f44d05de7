package cedar_test

import (
	"context"
	"encoding/json"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"unicode/utf16"

	"github.com/writ/writ/adapters"
	"github.com/writ/writ/adapters/cedar"
	"github.com/writ/writ/adapters/native"
	"github.com/writ/writ/core"
	"github.com/writ/writ/envelope"
	"github.com/writ/writ/internal/testenv"
	"github.com/writ/writ/manifests"
)

const (
	allow, deny  = "allow", "deny"
	bareManifest = "{version: 1, system: app, types: {Doc: {actions: {read: {}, edit: {}}}, User: {actions: {read: {}}}}}"
	permitAll    = "permit (principal, action, resource);\n"
	typedSchema  = `entity User {boss?: User}; entity Doc;
		action read appliesTo {principal: User, resource: Doc, context: {
			who?: User, all?: Set<User>, ip?: ipaddr, score?: decimal, at?: datetime, span?: duration, n?: Long, inner?: {on: Bool}}};
		action edit appliesTo {principal: User, resource: Doc, context: {mfa: Bool}};`
)

// folder maps the names of settings to their values, and of files to their text.
type folder map[string]string

func (f folder) write(t testing.TB, dir string) (settings object) {
	t.Helper()
	settings = object{}
	for name, text := range f {
		key, _, isFile := strings.Cut(name, ".")
		settings[key] = name
		if isFile {
			must(0, os.WriteFile(filepath.Join(dir, name), []byte(text), 0o600))(t)
		} else if strings.HasPrefix(text, "{") {
			settings[key] = json.RawMessage(text)
		} else {
			settings[key] = text
		}
	}
	return settings
}

func writeDeployment(t testing.TB, dir, manifest string, settings object) {
	t.Helper()
	settings["adapter"], settings["source"], settings["timeout"] = "cedar", "backend", "1m"
	config := must(json.Marshal(object{"version": 1, "backends": object{"own": settings}, "routes": []object{{"backend": "own"}}}))(t)
	folder{"writ.yaml": string(config), "app.yaml": manifest}.write(t, dir)
}

func (f folder) open(t testing.TB) (*core.Hub, error) {
	t.Helper()
	dir := t.TempDir()
	writeDeployment(t, dir, bareManifest, f.write(t, dir))
	hub, err := core.Open(t.Context(), core.Options{Dir: dir, Engines: []adapters.Engine{native.Engine(), cedar.Engine()}})
	if err == nil {
		t.Cleanup(func() { must(0, hub.Close())(t) })
	}
	return hub, err
}

// ask has ann read a document, but for the members of the request that are given.
func ask(t testing.TB, hub *core.Hub, given string) envelope.DecisionEnvelope {
	t.Helper()
	members := map[string]json.RawMessage{
		"subject": []byte(`{"type": "User", "id": "ann"}`), "action": []byte(`"read"`), "resource": []byte(`{"type": "Doc", "id": "1"}`),
	}
	must(0, json.Unmarshal([]byte("{"+given+"}"), &members))(t)
	return testenv.Valid(t, hub.Check(t.Context(), must(envelope.ParseRequest(must(json.Marshal(members))(t)))(t)))
}

func when(condition string) string {
	return `permit (principal, action == Action::"read", resource) when { ` + condition + " };"
}

func TestRequestsReachCedarExactlyOrFail(t *testing.T) {
	const ann = `{"type": "User", "id": "ann"}`
	plain := func(condition string) folder { return folder{"policies.cedar": when(condition)} }
	typed := func(name, test string) folder {
		return folder{"policies.cedar": when(fmt.Sprintf("context has %s && context.%[1]s%s", name, test)), "schema.cedarschema": typedSchema}
	}
	stored := folder{
		"policies.cedar": when(`principal.level > 1 && principal.boss == User::"bo" && principal in Team::"a" && principal.getTag("ip").isIpv4()`),
		"entities.json": `[{"uid": ` + ann + `, "parents": [{"type": "Team", "id": "a"}], "tags": {"ip": {"__extn": {"fn": "ip", "arg": "10.0.0.1"}}},
			"attrs": {"level": 1, "boss": {"__entity": {"type": "User", "id": "bo"}}}}]`,
	}
	enumerated := folder{
		"policies.cedar": permitAll + `forbid (principal, action, resource) when { context.zone == Zone::"red" };`,
		"schema.cedarschema": `entity User enum ["ann"]; entity Doc enum ["1"]; entity Zone enum ["red", "green"];
			action read appliesTo {principal: User, resource: Doc, context: {zone: Zone}};`,
	}
	self := func(subject, resource string) string {
		return `"subject": {"type": "User", "id": "ann", "properties": {` + subject + `}}, "resource": {"type": "User", "id": "ann", "properties": {` + resource + `}}`
	}
	for name, c := range map[string]struct {
		files folder
		// want is an effect, or else a part of the failure's message.
		request, want string
	}{
		"an entity escape needs a schema":     {plain("context.who == principal"), `"context": {"who": {"__entity": ` + ann + `}}`, "context.who.__entity is one of Cedar's escapes"},
		"at any depth":                        {plain("resource.a == []"), `"resource": {"type": "Doc", "id": "1", "properties": {"a": [{"b": {"__entity": ` + ann + `}}]}}`, "resource.properties.a[0].b.__entity is"},
		"beside other keys":                   {plain("action.a == {}"), `"action": {"name": "read", "properties": {"a": {"__entity": null, "b": 1}}}`, "action.properties.a.__entity is"},
		"and where the schema has a record":   {typed("inner", ".on"), `"context": {"inner": {"on": true, "__entity": ` + ann + `}}`, "context.inner.__entity is"},
		"so does the old escape":              {plain("principal.a == 1"), `"subject": {"type": "User", "id": "ann", "properties": {"a": {"__expr": "1"}}}`, "subject.properties.a.__expr is"},
		"an unread escape is ignored":         {plain("true"), `"context": {"who": {"__entity": ` + ann + `}}`, allow},
		"an enumerated id is taken":           {enumerated, `"context": {"zone": {"type": "Zone", "id": "green"}}`, allow},
		"and no other":                        {enumerated, `"context": {"zone": {"type": "Zone", "id": "Red"}}`, "context.zone must have one of the ids"},
		"for a subject":                       {enumerated, `"subject": {"type": "User", "id": "Ann"}`, "subject must have one of the ids"},
		"or a resource":                       {enumerated, `"resource": {"type": "Doc", "id": "01"}`, "resource must have one of the ids"},
		"a bare reference stays a record":     {plain("context.who == principal"), `"context": {"who": ` + ann + `}`, deny},
		"an extension escape needs a schema":  {plain(`context.ip == ip("::1")`), `"context": {"ip": {"__extn": {"fn": "ip", "arg": "::1"}}}`, "context.ip.__extn is"},
		"the schema makes a reference":        {typed("who", " == principal"), `"context": {"who": ` + ann + `}`, allow},
		"and a set of them":                   {typed("all", ".contains(principal)"), `"context": {"all": [{"__entity": ` + ann + `}]}`, allow},
		"but only of its type":                {typed("who", " == principal"), `"context": {"who": {"type": "Doc", "id": "ann"}}`, "context.who must be an entity of type User"},
		"an address is a string":              {typed("ip", ".isLoopback()"), `"context": {"ip": "::1"}`, allow},
		"or an escape":                        {typed("ip", ".isLoopback()"), `"context": {"ip": {"__extn": {"fn": "ip", "arg": "::1"}}}`, allow},
		"of the right function":               {typed("ip", ".isLoopback()"), `"context": {"ip": {"__extn": {"fn": "decimal", "arg": "::1"}}}`, "context.ip must be an IP"},
		"a decimal may be a number":           {typed("score", ` == decimal("-0.125")`), `"context": {"score": -125e-3}`, allow},
		"a decimal is never rounded":          {typed("score", ` == decimal("0.1")`), `"context": {"score": 0.10001}`, "context.score must be a decimal"},
		"a time may have an RFC 3339 zone":    {typed("at", ` == datetime("2026-03-02")`), `"context": {"at": "2026-03-02T02:00:00+02:00"}`, allow},
		"a time is never rounded":             {typed("at", ` == datetime("2026-03-02")`), `"context": {"at": "2026-03-02T00:00:00.0001Z"}`, "whole milliseconds"},
		"a duration may have a fraction":      {typed("span", ` == duration("1500ms")`), `"context": {"span": "1.5s"}`, allow},
		"a duration is never rounded":         {typed("span", ` == duration("0ms")`), `"context": {"span": "1us"}`, "whole milliseconds"},
		"a wrong type names its field":        {typed("inner", ".on"), `"context": {"inner": {"on": "true"}}`, "context.inner.on must be true or false"},
		"required context must be there":      {typed("n", " > 0"), `"action": "edit"`, "context.mfa is missing"},
		"integers are exact":                  {plain("context.n == 9007199254740993"), `"context": {"n": 9007199254740993}`, allow},
		"however they are spelt":              {plain("context.n == 1000"), `"context": {"n": 1.0e3}`, allow},
		"a fraction fails":                    {plain("context.n == 1"), `"context": {"n": 1.2}`, "context.n must be a whole number"},
		"and so does a huge integer":          {plain("context.n > 1"), `"context": {"n": 9223372036854775808}`, "context.n must be a whole number"},
		"unless no policy reads it":           {plain("context.n == 1"), `"context": {"n": 1, "latitude": 1.2}`, allow},
		"the whole context counts as reading": {plain("context == {}"), `"context": {"latitude": 1.2}`, "context.latitude must"},
		"null is absent":                      {plain("!(context has a) && context.b == {}"), `"context": {"a": null, "b": {"c": null}}`, allow},
		"null in a list fails":                {plain("context.a == []"), `"context": {"a": [null]}`, "context.a[0] must be a value"},
		"stored attributes decide":            {stored, ``, deny},
		"properties go over them":             {stored, `"subject": {"type": "User", "id": "ann", "properties": {"level": 2}}`, allow},
		"an action has properties":            {plain("action.soft"), `"action": {"name": "read", "properties": {"soft": true}}`, allow},
		"one entity has both sides'":          {plain("principal.a && resource.b"), self(`"a": true`, `"b": true`), allow},
		"unless they differ":                  {plain("principal.a"), self(`"a": true`, `"a": false`), "two values"},
		"a resource gives no subject a role":  {plain(`principal.roles.contains("admin")`), self(``, `"roles": ["admin"]`), deny},
		"a permit that errs is skipped":       {folder{"policies.cedar": when("resource.absent") + permitAll}, ``, allow},
		"types can be renamed": {
			folder{"policies.cedar": `permit (principal is A::Person, action == A::Action::"read", resource is A::Doc);`, "namespace": "A", "types": `{"User": "Person"}`}, ``, allow,
		},
		"the schema gives the namespace and the action groups": {folder{
			"policies.cedar": `permit (principal is User, action in A::Action::"any", resource is A::Doc);`,
			"schema.json": `{"": {"entityTypes": {"User": {}}, "actions": {}}, "A": {"entityTypes": {"Doc": {}}, "actions": {"any": {},
				"read": {"memberOf": [{"id": "any"}], "appliesTo": {"principalTypes": ["User"], "resourceTypes": ["Doc"]}}}}}`,
		}, ``, allow},
		"policies may be JSON": {folder{
			"policies.json": `{"staticPolicies": {"p": {"effect": "permit", "principal": {"op": "All"}, "action": {"op": "All"}, "resource": {"op": "All"}, "conditions": []}}, "templates": {}, "templateLinks": []}`,
		}, ``, allow},
		"a forbid on one principal is found": {folder{"policies.cedar": permitAll + `forbid (principal == User::"ann", action, resource);`}, ``, deny},
		"a forbid on one resource is found":  {folder{"policies.cedar": permitAll + `forbid (principal, action in [Action::"read"], resource == Doc::"1");`}, ``, deny},
		"a type that the schema lacks gets round no forbid": {
			folder{"policies.cedar": permitAll + `forbid (principal is User, action, resource);`, "schema.cedarschema": typedSchema},
			`"subject": {"type": "user", "id": "ann"}`, "no entity type user",
		},
		"nor does an action": {folder{
			"policies.cedar":     permitAll + `forbid (principal, action == Action::"Edit", resource);`,
			"schema.cedarschema": `entity User, Doc; action read, Edit appliesTo {principal: User, resource: Doc};`,
		}, `"action": "edit"`, `no action Action::"edit"`},
		"a stored action keeps the schema's groups": {folder{
			"policies.cedar":     permitAll + `forbid (principal, action in Action::"any", resource);`,
			"schema.cedarschema": `entity User, Doc; action any; action read in any appliesTo {principal: User, resource: Doc};`,
			"entities.json":      `[{"uid": {"type": "Action", "id": "read"}}]`, "validation": "none",
		}, ``, deny},
		"validation can be turned off": {folder{"policies.cedar": when("context.extra"), "schema.cedarschema": typedSchema, "validation": "none"}, `"context": {"extra": true}`, allow},
	} {
		t.Run(name, func(t *testing.T) {
			expect(t, ask(t, must(c.files.open(t))(t), c.request), c.want)
		})
	}
}

func TestAForbidThatErrsDenies(t *testing.T) {
	hub := must(folder{"policies.cedar": permitAll + `@id("frozen") forbid (principal, action, resource) when { resource.frozen };`}.open(t))(t)
	got := ask(t, hub, ``)
	if got.Effect != envelope.Deny || got.Diagnostics["cedar_policies"] != "frozen" || !strings.HasPrefix(got.Diagnostics["cedar_errors"], "frozen: ") {
		t.Errorf("got %+v, want a deny by the policy frozen, with its error", got)
	}
	got = ask(t, hub, `"resource": {"type": "Doc", "id": "1", "properties": {"frozen": false}}`)
	if got.Effect != envelope.Allow || got.Diagnostics["cedar_policies"] != "policy0" || got.MatchedPolicies != nil {
		t.Errorf("with the attribute, got %+v, want an allow by policy0 and no matched policies", got)
	}
}

func TestBadFilesAreRefusedByFileAndLine(t *testing.T) {
	entities := func(text string) folder { return folder{"policies.cedar": permitAll, "entities.json": text} }
	const uid = `"uid": {"type": "User", "id": "a"}`
	for want, files := range map[string]folder{
		"needs policies":                          {},
		"policies.cedar:2: syntax error":          {"policies.cedar": permitAll + "permit (principal, action);"},
		"policies.cedar:3: syntax error":          {"policies.cedar": "\n\npermit (principal == ?principal, action, resource);"},
		"policies.cedar:1: brackets nest":         {"policies.cedar": when(strings.Repeat("(", 2000))},
		"policies.cedar:2: the policy id":         {"policies.cedar": permitAll + `@id("policy0") ` + permitAll},
		"policies.cedar:2: the policy does not":   {"policies.cedar": permitAll + "forbid (principal is Usr, action, resource);", "schema.cedarschema": typedSchema},
		"policies.json: ":                         {"policies.json": `{}`},
		"absent: no such file":                    {"policies": "absent"},
		"schema.cedarschema:2: syntax error":      {"policies.cedar": permitAll, "schema.cedarschema": "entity A;\nentty B;"},
		"schema.json:2: ":                         {"policies.cedar": permitAll, "schema.json": "{\n,}"},
		"set namespace to one of":                 {"policies.cedar": permitAll, "schema.cedarschema": typedSchema, "namespace": "Other"},
		"is not a Cedar name":                     {"policies.cedar": permitAll, "namespace": "a-b"},
		"entities.json:1: the entities must":      entities(`{}`),
		"entities.json:2: uid must be an entity":  entities("[\n{}]"),
		`entities.json:2: unknown key "parent"`:   entities("[{" + uid + ",\n\"parent\": []}]"),
		"entities.json:1: parents must be a list": entities("[{" + uid + `, "parents": {"type": "Team", "id": "a"}}]`),
		"entities.json:2: attrs.n must be a":      entities("[{" + uid + ",\n\"attrs\": {\"n\": 0.5}}]"),
		"attrs.a.__expr is not an escape":         entities("[{" + uid + `, "attrs": {"a": {"__expr": "User::\"b\""}}}]`),
		"tags.a.__extn is not an escape":          entities("[{" + uid + `, "tags": {"a": {"__extn": "::1"}}}]`),
		"entities.json:2: the entity User":        entities("[{" + uid + "},\n{" + uid + `, "attrs": {"n": 1}}]`),
		"does not fit the schema":                 {"policies.cedar": permitAll, "schema.cedarschema": typedSchema, "entities.json": "[{" + uid + `, "attrs": {"n": 1}}]`},
	} {
		if _, err := files.open(t); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("want an error that says %q, got %v", want, err)
		}
	}
}

func TestFilesThatCedarWouldNotFinishReadingAreRefused(t *testing.T) {
	doubling := "namespace App { type T0 = Long; entity User {a: T40};"
	for i := range 40 {
		doubling += fmt.Sprintf("type T%d = {a: T%d, b: Set<App::T%[2]d>};", i+1, i)
	}
	const many = 100_001
	for _, c := range []struct{ policy, schema, want string }{
		{policy: strings.Repeat("!", many) + "true", want: "operators"},
		{policy: strings.Repeat("context.a && ", many) + "true", want: "operators"},
		{policy: strings.Repeat("if true then true else ", many) + "true", want: "operators"},
		{policy: strings.Repeat("true } when { ", many) + "true", want: "operators"},
		{policy: "context has a" + strings.Repeat(".a", 1000), want: "operators"},
		{policy: strings.Repeat("{a: ", 40) + "context" + strings.Repeat(" has a.b}", 40) + ".a", want: "operators"},
		{policy: `/* " */` + strings.Repeat("(", 2000), want: "brackets nest"},
		{policy: "true", schema: "type T = " + strings.Repeat("Set<", 2000), want: "schema.cedarschema:1: brackets nest"},
		{policy: "true", schema: doubling + "}", want: "common types"},
	} {
		_, _, err := folder{"policies.cedar": when(c.policy), "schema.cedarschema": c.schema, "validation": "none"}.adapter(t, t.TempDir())
		if err == nil || !strings.Contains(err.Error(), c.want) {
			t.Errorf("%.40s %.40s: got %.200v, want %q", c.policy, c.schema, err, c.want)
		}
	}
	long := when(strings.Repeat(`context has a.b && context.a.b == "(!" || `, 2000) + "true")
	if _, _, err := (folder{"policies.cedar": strings.Repeat(long, 10)}).adapter(t, t.TempDir()); err != nil {
		t.Errorf("long policies are refused: %v", err)
	}
}

// A lapsing context ends after it has been asked so many times.
type lapsing struct {
	context.Context
	left *int
}

func (c lapsing) Err() error {
	*c.left--
	if *c.left < 0 {
		return context.DeadlineExceeded
	}
	return nil
}

func TestACheckThatRunsOutOfTimeAmongThePoliciesFails(t *testing.T) {
	a, update, err := folder{"policies.cedar": strings.Repeat(permitAll, 100) + "forbid (principal, action, resource);"}.adapter(t, t.TempDir())
	must(0, err)(t)
	if got := a.Check(lapsing{t.Context(), new(50)}, readQuery(update.System.Version, nil))[0]; got.Allow || got.Failure != adapters.Unavailable {
		t.Errorf("got %+v, want unavailable", got)
	}
}

func TestFilesWithoutTheirSourceAreRefused(t *testing.T) {
	_, err := cedar.Open(t.Context(), adapters.Config{Source: adapters.Manifest, Settings: []byte(`{"policies": "policies.cedar"}`)})
	if err == nil || !strings.Contains(err.Error(), "source: backend") {
		t.Errorf("got %v, want an error that mentions source: backend", err)
	}
}

func TestFilesAreReadAsEditorsSaveThem(t *testing.T) {
	var wide []byte
	for _, unit := range utf16.Encode([]rune("\ufeff// é\r\n" + when("principal has boss") + "\r\n")) {
		wide = append(wide, byte(unit), byte(unit>>8))
	}
	files := folder{
		"policies.cedar": string(wide), "schema.cedarschema": "\ufeff" + typedSchema,
		"entities.json": "\ufeff\r\n" + `[{"uid": {"type": "User", "id": "ann"}, "attrs": {"boss": {"type": "User", "id": "bo"}}}]`,
	}
	if got := ask(t, must(files.open(t))(t), ``); got.Effect != envelope.Allow {
		t.Errorf("got %+v, want an allow", got)
	}
}

func (f folder) adapter(t testing.TB, dir string) (adapters.Adapter, adapters.Update, error) {
	system := must(manifests.ParseSystem("app.yaml", []byte(bareManifest)))(t)
	update := adapters.Update{Name: "app", System: system, Revision: 1}
	a, err := cedar.Open(t.Context(), adapters.Config{Source: adapters.Backend, Dir: dir, Settings: must(json.Marshal(f.write(t, dir)))(t)})
	if err == nil {
		_, err = a.Apply(t.Context(), update)
	}
	return a, update, err
}

func readQuery(version string, context object) []adapters.Query {
	q := adapters.Query{Version: version, Passed: &adapters.Passed{Context: context}}
	q.Facts.Subject.Ref, q.Facts.Action, q.Facts.Resource.Ref = envelope.Ref{Type: "User", ID: "ann"}, "read", envelope.Ref{Type: "Doc", ID: "1"}
	return []adapters.Query{q}
}

func TestChangedFilesAreTakenWholeOrNotAtAll(t *testing.T) {
	dir := t.TempDir()
	a, update, err := folder{"policies.cedar": permitAll, "entities.json": "[]"}.adapter(t, dir)
	must(0, err)(t)
	for _, step := range []struct {
		name          string
		files         folder
		change        *manifests.Change
		mode          adapters.Mode
		fails, allows bool
	}{
		{name: "a data write reads no file", files: folder{"policies.cedar": when("false")}, change: &manifests.Change{}, allows: true},
		{name: "a dry run takes nothing", mode: adapters.DryRun, allows: true},
		{name: "one broken file holds all back", files: folder{"entities.json": "["}, fails: true, allows: true},
		{name: "once mended, all are taken", files: folder{"entities.json": "[]"}},
	} {
		step.files.write(t, dir)
		update.Change, update.Mode = step.change, step.mode
		_, err := a.Apply(t.Context(), update)
		if got := a.Check(t.Context(), readQuery(update.System.Version, nil))[0]; (err != nil) != step.fails || got.Allow != step.allows || got.Failure != "" {
			t.Errorf("%s: got %v and %+v, want an error to be %t and Allow to be %t", step.name, err, got, step.fails, step.allows)
		}
	}
}

func TestListHasEveryIdThatTheFilesMention(t *testing.T) {
	a, update, err := folder{
		"policies.cedar": `permit (principal == User::"scope", action, resource) unless { principal in [User::"body"] };`,
		"entities.json": `[{"uid": {"type": "User", "id": "stored"}, "parents": [{"type": "User", "id": "parent"}, {"type": "Doc", "id": "other"}],
			"attrs": {"a": [{"__entity": {"type": "User", "id": "attribute"}}, {"__entity": {"type": "User", "id": "stored"}}]}}]`,
	}.adapter(t, t.TempDir())
	must(0, err)(t)
	got := must(a.List(t.Context(), adapters.Listing{Version: update.System.Version, Scope: manifests.ScopeSubject, Type: "User"}))(t)
	if want := []string{"attribute", "body", "parent", "scope", "stored"}; !slices.Equal(got, want) {
		t.Errorf("got %q, want %q", got, want)
	}
}

func FuzzCallerJSONNeverBecomesAnEntityWithoutASchema(f *testing.F) {
	a, update, err := folder{"policies.cedar": when("context.v == principal || context.v.contains(principal)") + when("context.v.v == principal")}.adapter(f, f.TempDir())
	must(0, err)(f)
	const escape = `{"__entity": {"type": "User", "id": "ann"}}`
	for _, seed := range []string{escape, "[" + escape + "]", `{"v": ` + escape + "}", `{"__extn": {"fn": {}}}`, "1e999", "[null]"} {
		f.Add(seed)
	}
	f.Fuzz(func(t *testing.T, text string) {
		var v any
		decoder := json.NewDecoder(strings.NewReader(text))
		decoder.UseNumber()
		if decoder.Decode(&v) == nil && a.Check(t.Context(), readQuery(update.System.Version, object{"v": v}))[0].Allow {
			t.Errorf("%s is taken for the principal", text)
		}
	})
}

func FuzzABadFileIsNamedInItsError(f *testing.F) {
	f.Add(permitAll, `[{"uid": {"type": "User", "id": "a"}, "attrs": {"boss": {"type": "User", "id": "b"}}}]`, typedSchema)
	f.Add(`{"staticPolicies": null}`, `[{"uid": 1, "tags": {"a": {"__extn": {"fn": [], "arg": 1}}}}]`, `{}`)
	f.Fuzz(func(t *testing.T, policies, entities, schema string) {
		_, _, err := folder{"policies.file": policies, "entities.file": entities, "schema.file": schema}.adapter(t, t.TempDir())
		if err != nil && !strings.Contains(err.Error(), ".file") {
			t.Errorf("no file is named in %v", err)
		}
	})
}
