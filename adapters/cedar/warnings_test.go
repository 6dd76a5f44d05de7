package cedar_test

import (
	"cmp"
	"fmt"
	"maps"
	"strings"
	"testing"

	"github.com/writ/writ/adapters"
	"github.com/writ/writ/adapters/cedar"
	"github.com/writ/writ/adapters/native"
	"github.com/writ/writ/core"
	"github.com/writ/writ/internal/testenv"
	"github.com/writ/writ/manifests"
)

// warningsIn returns the warnings on each system of a folder.
func warningsIn(t *testing.T, dir string) (warnings []string) {
	t.Helper()
	for _, c := range must(core.Compile(t.Context(), core.Options{Dir: dir, Engines: []adapters.Engine{native.Engine(), cedar.Engine()}}))(t) {
		warnings = append(warnings, c.Warnings...)
	}
	return warnings
}

func TestAForbidThatCanNeverFireIsReported(t *testing.T) {
	const (
		listed = "{version: 1, system: app, subjects: {User: {}}, types: {Doc: {actions: [read, edit]}, User: {actions: [read]}}}"
		never  = "policies.cedar:2: the forbid can never fire, since no request has "
		partly = "policies.cedar:2: a part of the forbid can never fire, since no request has "
	)
	scope := func(text string) string { return "forbid (" + text + ");" }
	body := func(text string) string { return "forbid (principal, action, resource) " + text + ";" }
	filed := folder{"entities.json": `[
		{"uid": {"type": "User", "id": "ann"}, "parents": [{"type": "Team", "id": "ops"}], "attrs": {"desk": {"__entity": {"type": "Desk", "id": "1"}}}},
		{"uid": {"type": "Team", "id": "ops"}, "parents": [{"type": "Team", "id": "staff"}]},
		{"uid": {"type": "Team", "id": "staff"}, "parents": [{"type": "Team", "id": "ops"}]},
		{"uid": {"type": "Team", "id": "empty"}, "parents": [{"type": "Team", "id": "all"}]},
		{"uid": {"type": "Doc", "id": "1"}, "parents": [{"type": "Shelf", "id": "top"}], "attrs": {"packer": {"type": "User", "id": "ann"}}},
		{"uid": {"type": "Action", "id": "edit"}, "parents": [{"type": "Action", "id": "write"}]}]`}
	depot := folder{"namespace": "Depot"}
	for name, c := range map[string]struct {
		// manifest is listed unless given. want is a part of the one warning, or "" for none.
		manifest, policy, want string
		files                  folder
	}{
		"a namespace that requests lack": {
			policy: scope(`principal, action == Depot::Action::"read", resource`),
			want:   never + `action == Depot::Action::"read"; requests have no namespace: remove it from the policy, or give the backend namespace: Depot`,
		},
		"one that they have":        {files: depot, policy: scope(`principal is Depot::User, action == Depot::Action::"read", resource is Depot::Doc`)},
		"a namespace left out":      {files: depot, policy: scope(`principal, action, resource is Doc`), want: "write Depot::Doc"},
		"a misspelt namespace":      {files: depot, policy: scope(`principal, action == Dpot::Action::"read", resource`), want: "write Depot::Action"},
		"a misspelt action":         {policy: scope(`principal, action == Action::"raed", resource`), want: never + `action == Action::"raed"; did you mean "read"?`},
		"one among others":          {policy: scope(`principal, action in [Action::"read", Action::"Edit"], resource`), want: partly + `action in Action::"Edit"; did you mean "edit"?`},
		"a misspelt type of action": {policy: body(`when { action == Actions::"read" }`), want: "actions have the type Action"},
		"an action group":           {files: filed, policy: scope(`principal, action in Action::"write", resource is Doc`)},
		"a group is no action":      {files: filed, policy: scope(`principal, action == Action::"write", resource`), want: never},
		"a misspelt resource type":  {policy: scope(`principal, action, resource == doc::"1"`), want: `did you mean "Doc"?`},
		"a misspelt subject type":   {policy: scope(`principal is Usr, action, resource`), want: never + `principal is Usr; did you mean "User"?`},
		"a type under its old name": {files: folder{"types": `{"User": "Person"}`}, policy: scope(`principal is User, action, resource`), want: "Person"},
		"an action of another type": {policy: scope(`principal, action == Action::"edit", resource is User`), want: "both such an action and such a resource"},
		"either of two types":       {policy: body(`when { action == Action::"edit" && (resource is User || resource is Doc) }`)},

		"a group with no entities":     {policy: scope(`principal in Team::"ops", action, resource`), want: never + `principal in Team::"ops"; parents come only from the entities`},
		"a parent's parent":            {files: filed, policy: scope(`principal is User in Team::"staff", action, resource in Shelf::"top"`)},
		"a group of no subject":        {files: filed, policy: scope(`principal is User in Team::"all", action, resource`), want: never + `principal in Team::"all"`},
		"a parent of resources only":   {files: filed, policy: scope(`principal in Shelf::"top", action, resource`), want: never},
		"an entity is in itself":       {policy: scope(`principal in User::"bo", action, resource in Doc::"2"`)},
		"a test in a condition":        {policy: body(`when { context.a && principal in Team::"ops" }`), want: never},
		"one of two ways":              {policy: body(`when { context.a || resource is Dok }`), want: partly + "resource is Dok"},
		"the name first":               {policy: body(`when { Action::"raed" == action }`), want: never},
		"a set of names":               {policy: body(`when { [Action::"raed", context.a].contains(action) }`), want: partly},
		"a branch":                     {policy: body(`when { if action == Action::"raed" then context.a else false }`), want: partly},
		"two negations":                {policy: body(`unless { action != Action::"raed" }`), want: never},
		"an exception for nobody":      {policy: body(`unless { principal in Team::"ops" } when { !(resource is Dok) && action != Action::"raed" }`)},
		"an exception in a branch":     {policy: body(`when { if principal in Team::"ops" then false else true }`)},
		"a permit":                     {policy: `permit (principal is Usr, action == Action::"raed", resource);`},
		"an attribute's parent":        {files: filed, policy: body(`when { principal.boss in Team::"ops" && principal.desk == Desk::"2" }`)},
		"an attribute's misspelt type": {files: filed, policy: body(`when { principal.desk is Dsk }`), want: never + "an attribute is Dsk"},
		"an attribute in the schema": {
			files: folder{"schema.cedarschema": typedSchema}, policy: `forbid (principal, action == Action::"read", resource) when { context has who && context.who in User::"bo" };`,
		},
		"a reference that is a record": {files: filed, policy: body(`when { resource.packer == principal }`), want: `compares packer with an entity, but in Doc::"1" that is a record`},

		"an action as a string":      {policy: body(`when { action == "read" }`), want: `policies.cedar:2: the forbid compares action with "read", but action is an entity, and equals only an entity; write Action::"read"`},
		"that in a namespace":        {files: depot, policy: body(`unless { "read" != action }`), want: `write Depot::Action::"read"`},
		"a subject as a string":      {policy: body(`when { principal == "ida" }`), want: `write TYPE::"ida"`},
		"a resource among numbers":   {policy: body(`when { [7].contains(resource) }`), want: "compares resource with 7"},
		"strings in exceptions":      {policy: body(`when { action != "read" } unless { principal == "ida" || principal.roles.contains("a*") }`)},
		"a star for an id":           {policy: scope(`principal, action, resource == Doc::"*"`), want: `policies.cedar:2: the forbid names Doc::"*", which looks like a pattern`},
		"an entity named by a star":  {files: folder{"entities.json": `[{"uid": {"type": "Doc", "id": "*"}}]`}, policy: scope(`principal, action, resource == Doc::"*"`)},
		"a star in a role":           {policy: body(`when { principal has roles && principal.roles.contains("temp*") }`), want: `policies.cedar:2: the forbid compares roles with "temp*"`},
		"a star among groups":        {policy: body(`when { principal.groups.containsAny(["a", "*"]) }`), want: `compares groups with "*"`},
		"a star in a path":           {policy: body(`when { resource.path == "/admin/*" }`), want: "use like"},
		"a pattern and a lone star":  {policy: body(`when { resource.path like "/admin/*" || context.origin == "*" }`)},
		"stars that are meant":       {policy: "@literal " + body(`when { principal.scopes.contains("patient/*.read") && resource == Doc::"*" }`)},
		"an id as an attribute":      {policy: body(`when { principal has id && principal.id == "ida" }`), want: "an entity's id is not an attribute"},
		"an attribute that is an id": {files: folder{"entities.json": `[{"uid": {"type": "User", "id": "1"}, "attrs": {"id": "ida"}}]`}, policy: body(`when { principal has id && context has id }`)},

		"any subject may have any type":    {manifest: bareManifest, files: filed, policy: scope(`principal is Robot in Robot::"r2", action, resource`)},
		"but is in no group by that":       {manifest: bareManifest, policy: scope(`principal in Group::"visitors", action, resource`), want: never},
		"nor in a namespace":               {manifest: bareManifest, policy: scope(`principal == Depot::User::"ann", action, resource`), want: "requests have no namespace"},
		"and a near miss is a misspelling": {manifest: bareManifest, files: filed, policy: scope(`principal is user, action, resource`), want: `did you mean "User"?`},
		"another backend's namespace": {files: depot, policy: scope(`principal, action == Shop::Action::"buy", resource`) +
			`permit (principal, action == Depot::Action::"read", resource); permit (principal, action == Shop::Action::"buy", resource);`},
	} {
		t.Run(name, func(t *testing.T) {
			dir, files := t.TempDir(), folder{"policies.cedar": permitAll + c.policy}
			maps.Copy(files, c.files)
			writeDeployment(t, dir, cmp.Or(c.manifest, listed), files.write(t, dir))
			if got := warningsIn(t, dir); c.want == "" && len(got) > 0 || c.want != "" && (len(got) != 1 || !strings.Contains(got[0], c.want)) {
				t.Errorf("got %q, want %q", got, c.want)
			}
		})
	}
}

func TestAForbidMayBeMeantForAnotherSystem(t *testing.T) {
	const (
		shop   = "{version: 1, system: shop, types: {Cart: {actions: [%s]}}}"
		policy = `forbid (principal, action == Action::"buy", resource is Cart);`
	)
	t.Run("in the folder", func(t *testing.T) {
		for action, want := range map[string]int{"buy": 0, "sell": 2} {
			dir := t.TempDir()
			writeDeployment(t, dir, bareManifest, folder{"policies.cedar": policy}.write(t, dir))
			folder{"shop.yaml": fmt.Sprintf(shop, action)}.write(t, dir)
			if got := warningsIn(t, dir); len(got) != want {
				t.Errorf("with the action %s, got %q, want %d warnings", action, got, want)
			}
		}
	})
	t.Run("that is loaded", func(t *testing.T) {
		a, update, err := folder{"policies.cedar": policy}.adapter(t, t.TempDir())
		must(0, err)(t)
		parse := func(action string) *manifests.System {
			return must(manifests.ParseSystem("shop.yaml", fmt.Appendf(nil, shop, action)))(t)
		}
		must(a.Apply(t.Context(), adapters.Update{Name: "shop", System: parse("buy")}))(t)
		if got := must(a.Compile(t.Context(), update.System))(t).Warnings; len(got) > 0 {
			t.Errorf("got %q, want no warnings", got)
		}
		if got := must(a.Compile(t.Context(), parse("sell")))(t).Warnings; len(got) != 1 {
			t.Errorf("once the action is renamed, got %q, want one warning", got)
		}
	})
}

func TestTheExampleHasNoWarnings(t *testing.T) {
	if got := warningsIn(t, testenv.Root("examples", "cedar-policies")); len(got) > 0 {
		t.Errorf("got %q, want no warnings", got)
	}
}
