package manifests_test

import (
	"path/filepath"
	"strings"
	"testing"

	"github.com/writ/writ/manifests"
)

// lintBase has four lines, and lacks the policy p, which denies.
const lintBase = `version: 1
system: s
subjects: {user: {attributes: {level: int, email: string, permissions: list<string>}}}
types: {group: {relations: {member: '[user]'}}, box: {attributes: {size: int}, actions: [open]}, doc: {attributes: {n: int, u: uint, x: double, s: string, team: string, due: timestamp}, relations: {viewer: '[user]', banned: '[user, user:*, group#member]'}, actions: {read: {deny: [p]}, edit: {deny: [p]}, share: {}}}}
`

// denying is a manifest whose deny policy is on line 5.
func denying(policy string) string {
	return lintBase + "policies: {p: " + policy + "}\ncontext: {ip: ipaddress, client_ip: string, ttl: duration}\n"
}

// beside is a manifest that has a section on line 5.
func beside(section string) string { return lintBase + section + "\npolicies: {p: {rebac: banned}}\n" }

// typed is a manifest that has its types on line 5.
func typed(types string) string {
	return "version: 1\nsystem: s\nsubjects: {user: {}}\n\ntypes: " + types + "\n"
}

func routed(method, path, resource string) string {
	return beside("gateway: {routes: [{method: " + method + ", path: '" + path + "', action: read, resource: '" + resource + "'}]}")
}

func related(subject, relation, resource string) string {
	return beside("data: {relationships: [{subject: " + subject + ", relation: " + relation + ", resource: " + resource + "}]}")
}

// warns holds each manifest to one warning, on line 5, that has the text. For "" it must have none.
func warns(t *testing.T, cases [][2]string) {
	t.Helper()
	for _, c := range cases {
		system, err := manifests.ParseSystem("m.yaml", []byte(c[0]))
		line := strings.Split(c[0], "\n")[4]
		switch {
		case err != nil:
			t.Errorf("%s\n%v", line, err)
		case c[1] == "" && len(system.Warnings) == 0:
		case c[1] == "" || len(system.Warnings) != 1 || system.Warnings[0].Line != 5 || system.Warnings[0].Suggestion == "" || !strings.Contains(system.Warnings.Error(), c[1]):
			t.Errorf("%s\ngot  %v\nwant %q", line, system.Warnings, c[1])
		}
	}
}

func TestAPatternOrAListInPlaceOfANameIsReported(t *testing.T) {
	warns(t, [][2]string{
		{typed(`{doc: {actions: {"*": {}}}}`), `the action "*" looks like a pattern`},
		{typed(`{doc: {actions: ["read, write"]}}`), "several names"},
		{typed(`{doc: {actions: ["read|write"]}}`), "a pattern"},
		{denying(`{rbac: {roles: ["temp-*"]}}`), `the role "temp-*"`},
		{denying(`{rbac: {roles: ["*:admin"]}}`), "a pattern"},
		{denying(`{rbac: {roles: ["temp-?"]}}`), "a pattern"},
		{denying(`{rbac: {roles: ["temp-[0-9]"]}}`), "a pattern"},
		{denying(`{rbac: {roles: ["^temp"]}}`), "a pattern"},
		{denying(`{rbac: {roles: ["temp%"]}}`), "a pattern"},
		{denying(`{rbac: {roles: ["temp,guest"]}}`), "several names"},
		{denying(`{rbac: {roles: ["!staff"]}}`), "a negation"},
		{denying(`{rbac: {roles: ["project-{id}-banned"]}}`), "a placeholder"},
		{denying(`{rbac: {roles: ["${ROLE}"]}}`), "a variable"},
		{denying(`{rbac: {roles: ["temp "]}}`), "stray"},
		{denying(`{rbac: {groups: ["/Agency/*"]}}`), `the group "/Agency/*"`},
		{denying(`{sbac: {scopes: ["read:*"]}}`), `the scope "read:*"`},
		{denying(`{sbac: {scopes: ["read write"]}}`), "several scopes"},
		{denying(`{dsac: {levels: ["low, high", top], label: resource.s, clearance: subject.email}}`), "the level"},
		{denying(`{radac: {weights: {"*": 1}, max: 1}}`), "the risk factor"},
		{beside(`global_roles: ["admin-*"]`), "the role"},
		{beside(`caring: {roles: {"*": Doer}}`), "the role"},
		{beside(`project_roles: {doc: {roles: [viewer], assign: [{roles: [viewer], by_global: ["*"]}]}}`), "the role"},
		{beside(`identity: {claims: {level: "$.hr.level"}}`), "JSONPath"},
		{beside(`identity: {claims: {level: "hr.*"}}`), "the claim"},
		{beside(`identity: {require_roles: [{roles: ["a, b"]}]}`), "several names"},
		{beside(`identity: {require_roles: [{where: {id: "secret-*"}, roles: [a]}]}`), "the value"},
		{beside(`identity: {cross_tenant: [{tenants: ["*"]}]}`), "the tenant"},
		{beside(`ceiling: {governed: ["*"]}`), "use a placeholder"},
		{beside(`ceiling: {mappings: [{groups: [G], roles: ["admin-*"]}]}`), "the role"},
		{beside(`ceiling: {mappings: [{groups: ["G-*"], roles: [admin]}]}`), "the group"},
		{beside(`ceiling: {boundaries: [{groups: ["G-*"]}]}`), "the group"},
		{beside(`ceiling: {boundaries: [{where: {trust_zone: "prod, stage"}, groups: [G]}]}`), "several names"},
		{beside(`ceiling: {boundaries: [{where: {path: [/a, "/admin/*"]}, groups: [G]}]}`), "a pattern"},
		{beside(`data: {subjects: [{type: user, id: "*", roles: [a]}]}`), `the id "*"`},
		{beside(`data: {subjects: [{type: user, id: a, roles: ["a, b"]}]}`), "the role"},
		{beside(`data: {subjects: [{type: user, id: a, attributes: {tenant: "*"}}]}`), "the tenant"},
		{beside(`data: {resources: [{type: doc, id: "hr-*", tenant: a}]}`), "the id"},
		{beside(`data: {resources: [{type: doc, id: a, labels: ["pii,secret"]}]}`), "the label"},
		{related(`"user:temp-*"`, "viewer", `"doc:1"`), "the id"},
		{related(`"user:eve,bo"`, "banned", `"doc:1"`), "several names"},
		{related(`"user:eve"`, "banned", `"doc:1, doc:2"`), "several names"},
		{related(`"group:temp-*#member"`, "banned", `"doc:1"`), "the id"},
		{related(`{type: user, id: "*"}`, "banned", `"doc:1"`), `"TYPE:*"`},
		{related(`{type: user, id: "*"}`, "member", `"group:temps"`), "the id"},
		{related(`"user:eve"`, "banned", `{type: doc, id: "*"}`), "the id"},

		{typed(`{doc: {actions: ["update?", "GET /todos/{id}", "s3:GetObject"]}}`), ""},
		{denying(`{rbac: {roles: ["app:admin", Project Manager, "100%"], groups: ["CN=Temps,OU=Groups,DC=example", 'CORP\devs', "R&D (EU)", "HOST$"]}}`), ""},
		{denying(`{sbac: {scopes: ["patient/*.read"]}}`) + `literals: ["patient/*.read"]`, ""},
		{beside(`identity: {claims: {level: "https://example.org/level"}, require_roles: [{roles: ["project-{id}-dev"]}]}`), ""},
		{beside(`ceiling: {governed: ["{any}"], mappings: [{groups: ["Team-{n}"], roles: ["team-{n}"]}]}`), ""},
		{beside(`data: {subjects: [{type: user, id: "acme|ann"}], resources: [{type: doc, id: "/todos/{id}?a=1,2"}, {type: doc, id: "Q3, final"}]}`), ""},
		{related(`"user:*"`, "banned", `"doc:1"`), ""},
		{related(`{type: user, id: "a#b"}`, "viewer", `{type: doc, id: "*"}`), ""},
	})
}

func TestARouteThatNoRequestTakesIsReported(t *testing.T) {
	var cases [][2]string
	for _, part := range []string{":id", ":id(.:format)", "file.:ext", "<id>", "<int:id>", "[id]", "[...slug]", "$id", "$userId", "@:name"} {
		cases = append(cases, [2]string{routed("GET", "/staff/"+part+"/pay", "doc"), "another framework's parameter"})
	}
	for _, part := range []string{"([0-9]+)", "v[12]", ".+", "(a|b)", "^a", "pay$"} {
		cases = append(cases, [2]string{routed("GET", "/staff/"+part, "doc"), "a regular expression"})
	}
	for _, part := range []string{"{id}", "{rest...}", "things:batchGet", "$metadata", "@me", "Items(1)", "a.json", "a+b", "a b", "é", ""} {
		cases = append(cases, [2]string{routed("[GET, PROPFIND]", "/staff/"+part, "doc"), ""})
	}
	for _, id := range []string{"id", ":id", "<id>", "$id", "${id}", "*"} {
		cases = append(cases, [2]string{routed("GET", "/docs/{id}", "doc:"+id), "write doc:{id}"})
	}
	route := func(path string) string { return "{method: GET, path: '" + path + "', action: read, resource: doc}," }
	warns(t, append(cases, [][2]string{
		{routed("ANY", "/a", "doc"), "ANY is no HTTP method"},
		{routed("[GET, DELTE]", "/a", "doc"), "DELTE is no HTTP method"},
		{routed("GET", "/a,/b", "doc"), "a list"},
		{routed("GET", "/a /b", "doc"), "refuses every path"},
		{routed("GET", "/a.", "doc"), "refuses every path"},
		{beside("gateway: {routes: [" + route("/a/{all...}") + route("/a/{x}") + route("/a/{x}/{more...}") + "]}"), "take every request for GET /a/{all...}"},
		{beside("gateway: {routes: [" + route("/a/{all...}") + route("/a/{x}") + route("/a/{x}/{y}") + "]}"), ""},
		{routed("FETCH", "/:odd", "doc") + `literals: [FETCH, ":odd"]`, ""},
		{routed("GET", "/docs", "doc:*"), ""},
		{routed("GET", "/{org}/docs/{id}", "doc:{org}/{id}"), ""},
	}...))
}

func TestTheOtherRouteSyntaxesAreRefused(t *testing.T) {
	for _, path := range []string{"/a/*", "/a/**", "/a/*rest", "/a/{id:[0-9]+}", "/a/{*rest}", "/a/{id?}", "/a/{id}.json", "/a?b=1", `/a/\d`, "^/a", "example.org/a", "/a//b", "/a%20b"} {
		if _, err := manifests.ParseSystem("m.yaml", []byte(routed("GET", path, "doc"))); err == nil {
			t.Errorf("%s was taken, want an error", path)
		}
	}
}

func TestARuleThatBindsNothingIsReported(t *testing.T) {
	ceilinged := func(roles string) string {
		return lintBase + "ceiling: {mappings: [{groups: [G], roles: [" + roles + "]}]}\npolicies: {p: {rbac: {roles: [admin]}}}"
	}
	inheriting := func(relationships string) string {
		return "version: 1\nsystem: s\ntypes: {doc: {relations: {parent: '[doc]', banned: '[user] or banned from parent', viewer: '[user] but not banned'}}}\n\n" +
			"data: {resources: [{type: doc, id: 1, parent: 'doc:0'}], relationships: [" + relationships + "]}"
	}
	tested := func(property string) string {
		return head + "types: {doc: {actions: {read: {allow: [p]}}}}\n" +
			"tests: [{subject: {type: user, id: a, properties: {" + property + ": [guest]}}, action: read, resource: 'doc:1', expect: deny}]\npolicies: {p: {rbac: {roles: [admin]}}}"
	}
	const groups = "group: {relations: {member: '[user]'}}, "
	warns(t, [][2]string{
		{beside(`ceiling: {boundaries: [{actions: [read, open], where: {team: a}, groups: [G]}]}`), `never covers "open"`},
		{beside(`ceiling: {boundaries: [{actions: [open], groups: [G, "Team-{team}"]}]}`), `never covers "open"`},
		{beside(`ceiling: {boundaries: [{where: {team: a, size: 1}, groups: [G]}]}`), "covers nothing"},
		{beside(`identity: {require_roles: [{type: group, roles: [a]}]}`), "covers nothing"},
		{beside(`identity: {require_roles: [{where: {id: "doc:1"}, roles: [a]}]}`), "leave out doc:"},
		{typed("{" + groups + "doc: {relations: {banned: '[user, group]', viewer: '[user] but not banned'}}}"), "group#RELATION"},
		{"version: 1\n\n\n\nsystem: misspelt\ndata: {subjects: [{type: user, id: eve, roles: [suspended]}]}", "has no types"},
		{inheriting(""), "only an attribute"},
		{tested("role"), `did you mean "roles"?`},
		{ceilinged("Admin"), `leaves out "admin"`},
		{ceilinged("admn"), `leaves out "admin"`},
		{ceilinged("amdin"), `leaves out "admin"`},
		{ceilinged("app:admin"), `leaves out "admin"`},
		{lintBase + "caring: {roles: {admins: Operator}}\npolicies: {p: {rbac: {roles: [admin]}}}", "caring.roles leaves out"},
		{lintBase + "identity: {claims: {level: level}}\ncontext: {level: int}\npolicies: {p: {abac: context.level < 3}}", "this claim binds subject.level"},
		{typed("{doc: {attributes: {n: int}, stored_only: [n], actions: {read: {deny: [p]}}}}") + "context: {n: int}\npolicies: {p: {abac: context.n < 3}}", "stored_only binds resource.n"},
		{typed("{doc: {actions: {download: {caring: {restrictions: [ExportBlocked]}}}}}"), "lacks the capability Export"},
		{typed("{doc: {actions: {export: {caring: {capabilities: [View], restrictions: [ExportBlocked]}}}}}"), "lacks the capability Export"},
		{denying("{abac: false}"), "never true for an action that it denies"},
		{denying(`{abac: 'action.name == "share"'}`), "never true for an action"},
		{denying(`{abac: 'resource.type == "box" && resource.n > 1'}`), "never true for an action"},
		{denying(`{pbac: {policies: [a, b]}}, a: {abac: resource.n > 5}, b: {abac: resource.n < 5}`), "never true for an action"},
		{denying(`{pbac: {policies: [a, b]}}, a: {rbac: {roles: [r]}}, b: {abac: '!("r" in subject.roles)'}`), "never true for an action"},
		{denying(`{dsac: {levels: [a, b], label: resource.s, clearance: resource.s}}`), "with itself"},

		{inheriting(`{subject: "doc:0", relation: parent, resource: "doc:1"}`), ""},
		{tested("colour"), ""},
		{ceilinged("root"), ""},
		{ceilinged("admin2"), ""},
		{ceilinged("admin, Admin"), ""},
		{typed("{doc: {stored_only: [owner], actions: {view: {caring: {restrictions: [ExportBlocked]}}, export: {caring: {restrictions: [ExportBlocked]}}}}}"), ""},
		{denying(`{abac: 'action.name == "read"'}`), ""},
		{denying(`{pbac: {strategy: affirmative, policies: [a, b]}}, a: {abac: resource.n > 5}, b: {abac: resource.n < 5}`), ""},
		{beside(`ceiling: {boundaries: [{where: {team: a}, groups: ["Team-{team}", "Doc-{id}"]}]}`), ""},
		{typed("{" + groups + "doc: {relations: {barred: '[group]', viewer: '[user] but not member from barred'}}}"), ""},
	})
}

func TestAnIDThatRepeatsItsTypeIsReported(t *testing.T) {
	warns(t, [][2]string{
		{beside(`data: {subjects: [{type: user, id: "user:eve", roles: [a]}]}`), `the id "user:eve" repeats its type`},
		{beside(`data: {resources: [{type: doc, id: "doc:1"}]}`), "leave out doc:"},
		{related(`{type: user, id: "user:eve"}`, "banned", `"doc:1"`), `whose id is "eve"`},
		{related(`"user:user:eve"`, "banned", `"doc:1"`), "repeats its type"},
		{related(`"user:eve"`, "banned", `{type: doc, id: "doc:1"}`), "repeats its type"},

		{beside(`data: {subjects: [{type: user, id: user}, {type: user, id: "urn:user:1"}], resources: [{type: doc, id: "box:1"}]}`), ""},
		{beside(`data: {subjects: [{type: user, id: "user:eve"}]}`) + `literals: ["user:eve"]`, ""},
	})
}

func TestLiteralsAreKeptWithTheDefinition(t *testing.T) {
	systems, problems := manifests.Parse(
		manifests.File{Name: "a", Content: []byte(denying(`{rbac: {roles: ["a*", "b*"]}}`) + `literals: ["a*"]`)},
		manifests.File{Name: "b", Content: []byte("system: s\nliterals: ['b*']")})
	if len(problems) > 0 {
		t.Fatal(problems)
	}
	if stored, err := manifests.ParseDefinition("s", systems[0].Definition()); err != nil || len(stored.Warnings) > 0 {
		t.Errorf("got %v and %v, want no warnings and no error", stored, err)
	}
}

func TestTheExamplesAndTheStarterHaveNoWarnings(t *testing.T) {
	dirs, _ := filepath.Glob("../examples/*")
	read := 0
	for _, dir := range append(dirs, "../cmd/writ") {
		named := []string{filepath.Join(dir, "writ.yaml"), filepath.Join(dir, "policies.cedar")}
		systems, _ := manifests.Load(dir, named...)
		for _, system := range systems {
			read++
			if len(system.Warnings)+len(manifests.Unread(dir, named...)) > 0 {
				t.Errorf("%s: %v %v, want no warnings", dir, system.Warnings, manifests.Unread(dir, named...))
			}
		}
	}
	if read < 10 {
		t.Errorf("read only %d systems, want at least 10", read)
	}
}
