package openfga_test

import (
	"encoding/json"
	"flag"
	"fmt"
	"math"
	"math/rand/v2"
	"slices"
	"strings"
	"testing"

	"github.com/writ/writ/adapters"
	"github.com/writ/writ/adapters/native"
	"github.com/writ/writ/manifests"
)

var seeds = flag.Int("seeds", 8, "how many random systems each comparison with the native evaluator tries")

type dice struct{ *rand.Rand }

func pick[T any](d dice, from ...T) T { return from[d.IntN(len(from))] }

// A trial compares an adapter with the native evaluator.
type trial struct {
	*testing.T
	adapter, reference adapters.Adapter
	outcomes           map[string]int
}

func compare(t *testing.T, each func(tr *trial, d dice)) {
	onBoth(t, func(t *testing.T, a adapters.Adapter) {
		tr := &trial{T: t, adapter: a, reference: must(native.Open(t.Context(), adapters.Config{})), outcomes: map[string]int{}}
		for seed := 0; seed < *seeds && !t.Failed(); seed++ {
			each(tr, dice{rand.New(rand.NewPCG(uint64(seed), 1))})
		}
		all := tr.outcomes["allow"] + tr.outcomes["deny"]
		t.Log(tr.outcomes)
		if tr.outcomes["allow"] < all/10 || tr.outcomes["deny"] < all/10 || tr.outcomes["refused"]+tr.outcomes["inexact"] > all/10 {
			t.Errorf("the comparison is lopsided: %v, want a tenth each allowed and denied, and at most a tenth refused or inexact", tr.outcomes)
		}
	})
}

// agree lets OpenFGA refuse an action, and fail a check with a value that it cannot be given or afford.
func (tr *trial) agree(manifest string, u adapters.Update, queries []adapters.Query) {
	tr.Helper()
	apply(tr, tr.adapter, u)
	apply(tr, tr.reference, u)
	plan := must(tr.adapter.Compile(tr.Context(), u.System))
	want := tr.reference.Check(tr.Context(), queries)
	for chunk := range slices.Chunk(queries, 10) {
		for i, answer := range tr.adapter.Check(tr.Context(), chunk) {
			f, got := chunk[i].Facts, outcome(answer)
			if slices.ContainsFunc(plan.Refused, func(r adapters.Refusal) bool {
				return r.Type == f.Resource.Type && r.Action == f.Action && r.Capability != "model"
			}) {
				got = "refused"
			} else if strings.Contains(answer.Message, "cannot be given") || strings.Contains(answer.Message, "costs more") {
				got = "inexact"
			} else if got != outcome(want[i]) {
				var data []string
				for r := range u.Data.Relationships() {
					data = append(data, fmt.Sprintf("%v %v", r, r.Condition))
				}
				tr.Fatalf("got %s, want %s: %s\n%+v\n%s\n%s\n%s\n%v", got, outcome(want[i]), answer.Message, f, manifest, strings.Join(data, "\n"), plan.Text, plan.Refused)
			}
			tr.outcomes[got]++
		}
		want = want[len(chunk):]
	}
}

var relationNames = []string{"a", "b", "c"}

// rewrite names only earlier relations on the same object, since OpenFGA allows no cycle there.
func (d dice) rewrite(earlier []string, direct *[]manifests.Restriction, depth int) string {
	switch n := d.IntN(10); {
	case depth > 0 && n < 7:
		return "(" + d.rewrite(earlier, direct, depth-1) + pick(d, " or ", " or ", " and ", " but not ", " but not ") + d.rewrite(earlier, direct, depth-1) + ")"
	case *direct == nil && n != 9:
		var names []string
		for i := range 1 + d.IntN(4) {
			r := manifests.Restriction{Type: "user", Wildcard: d.IntN(4) == 0, Condition: pick(d, "", "", "", "under", "either")}
			if i > 0 && d.IntN(3) > 0 {
				r.Type, r.Wildcard, r.Relation = pick(d, "doc", "box"), false, pick(d, relationNames...)
			}
			*direct, names = append(*direct, r), append(names, r.String())
		}
		return "[" + strings.Join(names, ", ") + "]"
	case len(earlier) > 0 && d.IntN(2) == 0:
		return pick(d, earlier...)
	}
	return pick(d, relationNames...) + " from up"
}

func (d dice) arguments() object {
	all := object{}
	for _, name := range []string{"x", "y"} {
		if d.IntN(3) > 0 {
			all[name] = d.IntN(3)
		}
	}
	return all
}

func (d dice) relationships(system *manifests.System, n int) (list []manifests.Relationship) {
	for range n {
		relation := system.Relation(pick(d, "doc", "box"), pick(d, "a", "b", "c", "up"))
		if len(relation.Direct) == 0 {
			continue
		}
		kind := pick(d, relation.Direct...)
		r := manifests.Relationship{Relation: relation.Name, SubjectRelation: kind.Relation, Wildcard: kind.Wildcard}
		r.Resource.Type, r.Resource.ID, r.Subject.Type = relation.Type, pick(d, "1", "*"), kind.Type
		if !kind.Wildcard {
			r.Subject.ID = pick(d, "1", "*")
		}
		if kind.Condition != "" {
			r.Condition = &manifests.Binding{Name: kind.Condition}
			if d.IntN(2) == 0 {
				r.Condition.Context = manifests.Attributes{{Name: pick(d, "x", "y"), Value: manifests.Int(d.IntN(3))}}
			}
		}
		list = append(list, r)
	}
	return list
}

func TestRelationsAgreeWithNativeThroughCyclesExclusionsAndUnknowns(t *testing.T) {
	compare(t, func(tr *trial, d dice) {
		manifest := `{version: 1, system: graph,
policies: {a: {rebac: a}, b: {rebac: b}, c: {rebac: c}, always: {abac: "true"}},
conditions: {under: {parameters: {x: int, y: int}, expression: x < y}, either: {parameters: {x: int, y: int}, expression: "x == 1 || 2 / y == 1"}},
types: {`
		for _, typ := range []string{"doc", "box"} {
			manifest += fmt.Sprintf("\n%s: {relations: {up: %q", typ, pick(d, "[box]", "[doc, box]", "[box, box with under]", "[doc with either, box]"))
			for i, name := range relationNames {
				manifest += fmt.Sprintf(", %s: %q", name, d.rewrite(relationNames[:i], new([]manifests.Restriction), d.IntN(3)))
			}
			manifest += "},\n actions: {b: {allow: [b]}, c: {allow: [c]}, not-c: {allow: [always], deny: [c]}, a-not-b: {allow: [a], deny: [b]}}},"
		}
		manifest = strings.TrimSuffix(manifest, ",") + "}}"
		system := parse(tr, manifest)
		u := first(system, adapters.Push)
		u.Data = u.Data.Apply(manifests.Change{Write: manifests.Data{Relationships: d.relationships(system, 12)}})
		for range 3 {
			var queries []adapters.Query
			for range 15 {
				queries = append(queries, query(system, pick(d, "user:1", "user:1", "user:*", "user:*", "doc:1", "robot:1"), pick(d, "b", "c", "not-c", "a-not-b"),
					pick(d, "doc:", "box:")+pick(d, "1", "*"), d.arguments()))
			}
			tr.agree(manifest, u, queries)
			u = after(u, manifests.Change{Write: manifests.Data{Relationships: d.relationships(system, 6)}, Delete: manifests.Data{Relationships: d.relationships(system, 6)}})
		}
	})
}

var awkward = []string{"", "a", "ab", "a b", "a\nb", "\n", "\x00", "~", "\x7f", "é", `"}#\`, "7", "sha256~", "\U0010FFFF", "fe80::1%eth0", "10.0.0.1", strings.Repeat("x", 120)}

// expression writes CEL in which $ stands before each variable.
func (d dice) expression(typ string, depth int) string {
	forms := map[string][2][]string{
		"bool": {{"$b", "true", "$i == 0"}, {
			"(<bool> && <bool>)", "(<bool> || <bool>)", "!(<bool>)", "(<bool> ? <bool> : <bool>)", "((<bool>) == (<bool>))",
			"<int> < <int>", "<int> == <int>", "<int> in [0, 1]", "<int> in []", "<string> == <string>", "<string> < <string>", "<string> in $l", "<string> in $m",
			"<string> in ['a', '\\n']", "<string>.startsWith(<string>)", "<string>.endsWith(<string>)", "<string>.contains(<string>)",
			"<string>.matches('^a.b$')", `<string>.matches('\\s')`, "<string>.matches('^[^a-z]+$')", "has($m.a)", "$l.exists(v, v == <string>)",
			"$l.all(v, size(v) > <int> || <bool>)", "$m.exists_one(k, $m[k] == <int>)", "$l.filter(v, v != 'a').map(v, v + 'b') == [<string>]",
			"$f * 2.0 > double(<int>)", "$f in [1.0, -0.0]", "$u > 1u", "$any == 1", "$any == <string>", "$any in [1, 'a']", "(true && $any)", "now + $d > $t", "$t.getHours('Asia/Tokyo') < <int>",
			"ipaddress(<string>).in_cidr('10.0.0.0/8')", "$ip.in_cidr('10.0.0.0/8')",
		}},
		"int": {{"$i", "$i", "0", "1", "-1", "9223372036854775807", "$m.a"}, {
			"(<int> + <int>)", "(<int> - <int> - <int>)", "(<int> * <int>)", "(<int> / <int>)", "(<int> % <int>)", "-(<int>)", "size(<string>)", "$m[<string>]", "(<bool> ? <int> : <int>)", "int($s)",
		}},
		"string": {{"$s", "$s", "$z", "'a'", `'a\nb'`, `'a b'`, `'"}#\\'`}, {"(<string> + <string>)", "$l[0]", "(<bool> ? <string> : <string>)", "string(<int>)"}},
	}[typ]
	text := pick(d, forms[min(depth, 1)]...)
	for _, inner := range []string{"bool", "int", "string"} {
		for strings.Contains(text, "<"+inner+">") {
			text = strings.Replace(text, "<"+inner+">", d.expression(inner, d.IntN(depth)), 1)
		}
	}
	return text
}

const variables = `{b: bool, i: int, u: uint, f: double, s: string, z: string, l: "list<string>", m: "map<int>", any: any, d: duration, t: timestamp, ip: ipaddress}`

func (d dice) values() object {
	all := object{
		"b": d.IntN(2) == 0, "i": pick[int64](d, 0, 1, 2, -1, math.MaxInt64, math.MinInt64, 1<<53+1), "u": pick[json.Number](d, "0", "18446744073709551615"),
		"f": pick(d, 0, 1, 0.1, 1e308), "s": pick(d, awkward...), "z": pick(d, awkward...), "l": []string{pick(d, awkward...), "a"}[:d.IntN(3)],
		"m": object{pick(d, awkward...): d.IntN(2), pick(d, "a", "a", "b"): 1}, "any": pick[any](d, 1, "a", true, "\n", []any{1}),
		"d": pick(d, "1ns", "-2562047h"), "t": pick(d, "2026-03-02T10:00:00Z", "9999-12-31T23:59:59.999999999Z"), "ip": pick(d, "10.1.1.1", "::1"),
	}
	odds := pick(d, 4, 40)
	for _, name := range strings.Fields("b i u f s z l m any d t ip") {
		if d.IntN(odds) == 0 {
			delete(all, name)
		}
	}
	return all
}

func TestConditionsAgreeWithNativeInPoliciesAndOnRelationships(t *testing.T) {
	compare(t, func(tr *trial, d dice) {
		var policies, conditions, relations, actions, data, names []string
		for i := range 5 {
			add := func(to *[]string, format string, args ...any) {
				*to = append(*to, strings.ReplaceAll(fmt.Sprintf(format, args...), "@", fmt.Sprint(i)))
			}
			source := d.expression("bool", 1+d.IntN(3))
			guarded := pick(d, source, source, "has($i) == ("+source+")", "!has($s) || "+source)
			add(&policies, `p@: {abac: %q}, r@: {rebac: r@}`, strings.ReplaceAll(guarded, "$", "context."))
			add(&conditions, `c@: {parameters: %s, expression: %q}`, variables, strings.ReplaceAll(source, "$", ""))
			add(&relations, `r@: "[user with c@]"`)
			add(&data, `{subject: "user:ann", relation: r@, resource: "doc:1", condition: {name: c@, context: {z: %s}}}`, must(json.Marshal(pick(d, awkward[:8]...))))
			add(&actions, `p@: {allow: [p@]}, not-p@: {allow: [always], deny: [p@]}, r@: {allow: [r@]}, not-r@: {allow: [always], deny: [r@]}`)
			for _, name := range []string{"p@", "not-p@", "r@", "not-r@"} {
				add(&names, "%s", name)
			}
		}
		list := func(items []string) string { return strings.Join(items, ",\n") }
		manifest := fmt.Sprintf(`{version: 1, system: cel, context: %s, policies: {always: {abac: "true"}, most: {pbac: {strategy: consensus, policies: [p0, p1, r2, p3, r4]}}, %s},
conditions: {%s}, types: {doc: {relations: {%s}, actions: {most: {allow: [most]}, not-most: {allow: [always], deny: [most]}, %s}}}, data: {relationships: [%s]}}`,
			variables, list(policies), list(conditions), list(relations), list(actions), list(data))
		manifest = strings.ReplaceAll(manifest, "\x7f", `\u007f`)
		system := parse(tr, manifest)
		var queries []adapters.Query
		for _, name := range slices.Repeat(append(names, "most", "not-most"), 3) {
			queries = append(queries, query(system, "user:ann", name, "doc:1", d.values()))
		}
		tr.agree(manifest, first(system, adapters.Push), queries)
	})
}
