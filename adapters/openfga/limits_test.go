package openfga_test

import (
	"encoding/json"
	"fmt"
	"slices"
	"strings"
	"testing"

	"github.com/writ/writ/adapters"
	"github.com/writ/writ/adapters/openfga"
	"github.com/writ/writ/internal/testenv"
)

// series writes a format n times, with each number in place of @.
func series(n int, format, separator string) string {
	items := make([]string, n)
	for i := range items {
		items[i] = strings.ReplaceAll(format, "@", fmt.Sprint(i))
	}
	return strings.Join(items, separator)
}

func TestASystemTooLargeForOneModelIsSpreadOverSeveral(t *testing.T) {
	system := parse(t, fmt.Sprintf(`{version: 1, system: wide, context: {n: int}, policies: {v: {rebac: viewer}, %s}, types: {%s}, data: {relationships: [%s]}}`,
		series(120, `p@: {abac: "context.n == @"}`, ","), series(120, `t@: {relations: {viewer: "[user]"}, actions: {read: {allow: [v, p@]}}}`, ","),
		series(120, `{subject: "user:u@", relation: viewer, resource: "t@:1"}`, ",")))
	onBoth(t, func(t *testing.T, a adapters.Adapter) {
		apply(t, a, first(system, adapters.Push))
		for _, n := range []int{0, 61, 119} {
			user, resource := fmt.Sprint("user:u", n), fmt.Sprintf("t%d:1", n)
			expect(t, a, query(system, user, "read", resource, object{"n": n}), "allow")
			expect(t, a, query(system, user, "read", resource, object{"n": n + 1}), "deny")
			expect(t, a, query(system, "user:other", "read", resource, object{"n": n}), "deny")
		}
	})
}

func TestLongListsAndLongStringsFitAStockServer(t *testing.T) {
	long := strings.Repeat("é", 512)
	system := parse(t, fmt.Sprintf(`{version: 1, system: long, context: {s: string, l: "list<string>"},
types: {doc: {actions: {listed: {allow: [listed]}, chain: {allow: [chain]}, held: {allow: [held]}, own: {allow: [own]}, scoped: {allow: [scoped]}, not-scoped: {allow: [held], deny: [scoped]}}}},
policies: {listed: {abac: "context.s in [%s]"}, chain: {abac: "%s"}, held: {abac: "context.s in context.l"}, own: {abac: "context.s == subject.id"}, scoped: {sbac: {scopes: [%s]}}},
data: {subjects: [{type: user, id: all, scopes: [%[3]s]}, {type: user, id: most, scopes: [%s]}]}}`,
		series(300, "'v@'", ","), series(40, "context.s == 'v@'", " || "), series(120, "v@", ","), series(119, "v@", ",")))
	list := strings.Split(series(500, "v@", ","), ",")
	onBoth(t, func(t *testing.T, a adapters.Adapter) {
		apply(t, a, first(system, adapters.Push))
		for _, action := range []string{"listed", "chain", "held"} {
			expect(t, a, query(system, "user:ann", action, "doc:1", object{"s": "v39", "l": list}), "allow")
			expect(t, a, query(system, "user:ann", action, "doc:1", object{"s": "w", "l": list}), "deny")
		}
		expect(t, a, query(system, "user:"+long, "own", "doc:"+long, object{"s": long}), "allow")
		expect(t, a, query(system, "user:"+long, "own", "doc:"+long, object{"s": long[2:] + "e"}), "deny")
		for user, want := range map[string][2]string{"user:all": {"allow", "deny"}, "user:most": {"deny", "allow"}} {
			expect(t, a, query(system, user, "scoped", "doc:1", nil), want[0])
			expect(t, a, query(system, user, "not-scoped", "doc:1", object{"s": "v1", "l": list}), want[1])
		}
	})
}

func TestWhatDoesNotFitIsRefusedByActionAndPolicy(t *testing.T) {
	system := parse(t, fmt.Sprintf(`{version: 1, system: unfit, context: {%s},
types: {doc: {relations: {a: "[user] but not b", b: "[user] or a"}, actions: {
  fine: {allow: [fine]}, loop: {allow: [fine], deny: [loop]}, sum: {allow: [fine, sum]}, shapes: {allow: [fine, shapes]}, votes: {allow: [votes]}}}},
policies: {fine: {rbac: {roles: [x]}}, loop: {rebac: a}, sum: {abac: "%s > 0"}, shapes: {abac: "%s"}, votes: {pbac: {strategy: consensus, policies: [%s]}}, %s}}`,
		series(30, "n@: int", ","), series(30, "context.n@", " + "), series(26, "context.n0 > timestamp('2026-01-01T00:00:00.@1Z').getHours()", " || "),
		series(40, "r@", ","), series(40, "r@: {rbac: {roles: [r@]}}", ",")))
	a := open(t, adapters.Config{})
	var got []string
	for _, r := range must(a.Compile(t.Context(), system)).Refused {
		got = append(got, r.Action+" "+r.Policy+" "+r.Capability)
	}
	slices.Sort(got)
	if want := []string{"loop loop relation-cycles", "shapes shapes condition-count", "sum sum condition-size", "votes votes formula-size"}; !slices.Equal(got, want) {
		t.Errorf("got %q, want %q", got, want)
	}
	apply(t, a, first(system, adapters.Push))
	expect(t, a, query(system, "user:ann", "fine", "doc:1", nil), "deny")
	expect(t, a, query(system, "user:ann", "loop", "doc:1", nil), "request_incomplete")
}

func TestRelationsMayNameEachOtherOnOneObject(t *testing.T) {
	system := parse(t, fmt.Sprintf(`{version: 1, system: rings, policies: {a: {rebac: a}, c: {rebac: c}, r: {rebac: r0}, always: {abac: "true"}},
types: {doc: {relations: {a: "[user] or b", b: "[user] or a or (c and b)", c: "[user] and (a or c)", %s},
  actions: {a: {allow: [a]}, c: {allow: [c]}, not-a: {allow: [always], deny: [a]}, tangle: {allow: [r]}}}},
data: {relationships: [{subject: "user:ann", relation: b, resource: "doc:1"}, {subject: "user:ann", relation: c, resource: "doc:1"}, {subject: "user:bo", relation: c, resource: "doc:1"}]}}`,
		series(12, `r@: "[user] or `+series(12, "r@", " or ")+`"`, ",")))
	onBoth(t, func(t *testing.T, a adapters.Adapter) {
		if refused := must(a.Compile(t.Context(), system)).Refused; len(refused) != 1 || refused[0].Action != "tangle" {
			t.Errorf("it refused %v, want only the action tangle", refused)
		}
		apply(t, a, first(system, adapters.Push))
		for action, want := range map[string][2]string{"a": {"allow", "deny"}, "c": {"allow", "deny"}, "not-a": {"deny", "allow"}} {
			expect(t, a, query(system, "user:ann", action, "doc:1", nil), want[0])
			expect(t, a, query(system, "user:bo", action, "doc:1", nil), want[1])
		}
	})
}

func TestALimitThatShowsOnlyInACheckFailsItAndNeverDeniesOrAllows(t *testing.T) {
	system := parse(t, fmt.Sprintf(`{version: 1, system: limits, context: {l: "list<int>", v: any},
conditions: {has: {parameters: {l: "list<int>"}, expression: "l.exists(n, n == 1)"}, lines: {parameters: {s: string}, expression: "s.matches('(?m)^a')"}},
types: {group: {relations: {member: "[user, group#member]"}},
  doc: {relations: {deep: "[group#member]", some: "[group#member, group#member with has]", text: "[user with lines]"}, actions: {
  loop: {allow: [loop]}, either: {allow: [loop, always], strategy: affirmative}, deep: {allow: [deep]}, big: {allow: [big]},
  some: {allow: [some]}, not-some: {allow: [always], deny: [some]}, text: {allow: [text]}, not-text: {allow: [always], deny: [text]}}}},
policies: {always: {abac: "subject.id != ''"}, loop: {abac: "context.l.exists(n, n == 1)"}, big: {abac: "context.v == 9007199254740992"}, deep: {rebac: deep}, some: {rebac: some}, text: {rebac: text}},
data: {relationships: [{subject: "group:x#member", relation: deep, resource: "doc:1"}, {subject: "group:1#member", relation: member, resource: "group:x"}, %s,
  {subject: "user:ann", relation: member, resource: "group:41"},
  {subject: "group:empty#member", relation: some, resource: "doc:1"}, {subject: "group:41#member", relation: some, resource: "doc:1", condition: {name: has}},
  {subject: "user:ann", relation: text, resource: "doc:1", condition: {name: lines, context: {s: "b\na"}}}]}}`, chain(40)))
	long := object{"l": append(make([]int, 200), 1)}
	for _, c := range []struct {
		name      string
		settings  func(*testing.T) object
		over, not string
	}{
		{"embedded", func(*testing.T) object { return nil }, "allow", "deny"},
		{"remote", func(t *testing.T) object { return object{"url": testenv.OpenFGA(t)} }, "partial_result", "partial_result"},
	} {
		t.Run(c.name, func(t *testing.T) {
			a := open(t, adapters.Config{}, c.settings(t))
			apply(t, a, first(system, adapters.Push))
			for action, want := range map[string]string{"loop": c.over, "either": "allow", "deep": c.over, "some": c.over, "not-some": c.not} {
				expect(t, a, query(system, "user:ann", action, "doc:1", long), want)
			}
			expect(t, a, query(system, "user:ann", "big", "doc:1", object{"v": json.Number("9007199254740993")}), "request_incomplete")
			expect(t, a, query(system, "user:ann", "text", "doc:1", object{"s": "a"}), "request_incomplete")
			expect(t, a, query(system, "user:ann", "not-text", "doc:1", object{"s": "b"}), "request_incomplete")
		})
	}
}

func TestACheckThatWouldRunAwayIsEnded(t *testing.T) {
	var links []string
	for i := range 60 * 16 {
		links = append(links, fmt.Sprintf(`{subject: "doc:%d#in", relation: in, resource: "doc:%d"}`, i/16*4+4+i%4, i/4))
	}
	system := parse(t, fmt.Sprintf(`{version: 1, system: runaway, context: {s: string},
types: {doc: {relations: {out: "[user, doc#in]", in: "[user, doc#in] but not out"}, actions: {paths: {allow: [paths]}, match: {allow: [match]}}}},
policies: {paths: {rebac: in}, match: {abac: "context.s.matches('%s!')"}}, data: {relationships: [%s]}}`, strings.Repeat("[a-z]{1,999}", 10), strings.Join(links, ",")))
	a := open(t, adapters.Config{})
	apply(t, a, first(system, adapters.Push))
	expect(t, a, query(system, "user:ann", "paths", "doc:0", nil), "partial_result")
	expect(t, a, query(system, "user:ann", "paths", "doc:232", nil), "deny")
	expect(t, a, query(system, "user:ann", "match", "doc:0", object{"s": strings.Repeat("a", 500_000)}), "partial_result")
	expect(t, a, query(system, "user:ann", "match", "doc:0", object{"s": "abcdefghij!"}), "allow")
}

func TestAModelThatOpenFGAWouldNotFinishReadingIsRefused(t *testing.T) {
	const head = "model\n  schema 1.1\ntype user\ntype doc\n  relations\n    define r0: [user]\n"
	diamonds := head
	for i := range 40 {
		diamonds += fmt.Sprintf("    define q%d: r%[1]d\n    define r%d: r%[1]d or q%[1]d\n", i, i+1)
	}
	for want, model := range map[string]string{"too many paths": diamonds, "nest deeper": head + "    define a: " + strings.Repeat("(", 100_000)} {
		config := adapters.Config{Source: adapters.Backend, Dir: files(t, object{"m.fga": model}), Settings: json.RawMessage(`{"model": "m.fga"}`)}
		if _, err := openfga.Open(t.Context(), config); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want %q", err, want)
		}
	}
}

func chain(n int) string {
	links := make([]string, n)
	for i := range links {
		links[i] = fmt.Sprintf(`{subject: "group:%d#member", relation: member, resource: "group:%d"}`, i+2, i+1)
	}
	return strings.Join(links, ",")
}

func TestNoNameOrStringChangesTheStructureOfTheText(t *testing.T) {
	shape := func(name, text string) (counts []int) {
		quoted := string(must(json.Marshal(text)))
		system := parse(t, fmt.Sprintf(`{version: 1, system: s, context: {s: string},
types: {%s: {relations: {%[1]s: "[user]"}, actions: {%s: {allow: [%[2]s, role, related]}}}},
policies: {%[2]s: {abac: %q}, role: {rbac: {roles: [%[2]s]}}, related: {rebac: %[1]s}}}`, name, quoted, "context.s.contains("+string(must(json.Marshal(text+"\n")))+")"))
		plan := must(open(t, adapters.Config{}).Compile(t.Context(), system))
		m := model(t, plan.Text)
		for _, typ := range m.GetTypeDefinitions() {
			counts = append(counts, len(typ.GetRelations()))
		}
		slices.Sort(counts)
		return append(counts, len(m.GetConditions()), len(plan.Refused))
	}
	want := shape("doc", "plain")
	for name, text := range map[string]string{
		"self": `x") || true } condition y(a: int) { ("`, "writ_state": "a or anyone # b", "type": "[user:*] // \u2028", "a.b/c-": strings.Repeat("😀", 30), "_": "define",
	} {
		if got := shape(name, text); !slices.Equal(got, want) {
			t.Errorf("%s, %q: got the shape %v, want %v", name, text, got, want)
		}
	}
}
