// Package policygen generates manifests with intricate conditions, and requests for them, for tests of compilers.
package policygen

import (
	"encoding/json"
	"fmt"
	"maps"
	"math/rand/v2"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/writ/writ/envelope"
)

type object = map[string]any

// Generator makes manifests and requests from a few values each, most of them
// at some edge, so that comparisons often come out equal.
type Generator struct {
	*rand.Rand
	// Untyped adds what few engines support: values of type any, patterns and loops.
	Untyped bool
}

// New returns a generator that always gives the same cases for a seed.
func New(seed uint64) Generator { return Generator{Rand: rand.New(rand.NewPCG(seed, 1))} }

// Time returns a time for a check.
func (g Generator) Time() time.Time {
	at, _ := time.Parse(time.RFC3339Nano, pick(g, samples["timestamp"]...))
	return at
}

func pick[T any](g Generator, among ...T) T { return among[g.IntN(len(among))] }

var (
	scalars = []string{"int", "uint", "double", "bool", "string", "timestamp", "duration", "ipaddress"}
	samples = map[string][]string{
		"int":       {"0", "1", "-1", "2", "3", "-2", "9223372036854775807", "-9223372036854775808", "4611686018427387904", "-4611686018427387904", "3074457345618258603"},
		"uint":      {"0", "1", "9223372036854775807", "9223372036854775808", "18446744073709551615"},
		"double":    {"0.0", "-0.0", "0.1", "0.30000000000000004", "0.3", "-1.5", "1e308", "5e-324"},
		"bool":      {"true", "false"},
		"string":    {"", "a", "ab", "b", "*", "a*", "\\", "\"); permit(", "\n//", "\u0301é\ufffd", "10.0.0.0/8", "::ffff:10.0.0.0/104", "7"},
		"timestamp": {"2026-03-02T10:00:00Z", "2026-03-02T10:00:00.000000001Z", "2026-03-02T12:00:00.001+02:00", "1969-12-31T23:59:59.9999999Z", "0001-01-01T00:00:00Z", "9999-12-31T23:59:59.999999999Z"},
		"duration":  {"0s", "1ns", "1ms", "-1ns", "999999ns", "2h", "2562047h"},
		"ipaddress": {"10.0.0.1", "::ffff:10.0.0.1", "192.168.0.1", "::1"},
	}
	// operations lists, for each type, the expressions that give it. <T> is an operand.
	operations = map[string][]string{
		"int": {
			"(<int> + <int>)", "(<int> - <int>)", "(<int> * <int>)", "(<int> / <int>)", "(<int> % <int>)", "(-(<int>))", "size(<string>)",
			"size(<ints>)", `<timestamp>.getHours("Europe/Berlin")`, "<timestamp>.getDayOfWeek()", "int(<string>)", "int(<double>)", "<ints>[<int>]",
			"context.nested.a.b", "context.rows[0][1]",
		},
		"uint":      {"(<uint> + <uint>)", "(<uint> - <uint>)"},
		"double":    {"(<double> + <double>)", "(<double> * <double>)", "(<double> / <double>)", "double(<int>)"},
		"string":    {"(<string> + <string>)", "subject.id", "resource.type", "action.name", "resource.owner", "string(<int>)"},
		"timestamp": {"now", "(<timestamp> + <duration>)", "(<timestamp> - <duration>)"},
		"duration":  {"(<timestamp> - <timestamp>)", "(<duration> + <duration>)"},
		"ipaddress": {"ipaddress(<string>)"},
		"bool": {
			"(<bool> && <bool>)", "(<bool> || <bool>)", "!(<bool>)", "(<T> == <T>)", "(<T> != <T>)", "(<O> < <O>)", "(<O> <= <O>)", "(<O> > <O>)", "(<O> >= <O>)",
			"(<int> > <int>)", "(<T> in <Ts>)", "(<Ts> == <Ts>)", "(<Ts> != [])", "(context.m_T == resource.m_T)", "(<string> in context.m_T)", "has(subject.v_T)", "has(subject.l_T)",
			"has(context.m_T.a)", "has(context.nested.a.b)", "has(subject.roles)", "<string>.startsWith(<string>)", "<string>.endsWith(<string>)",
			`<string>.contains("*")`, `<string>.contains("")`, "<ipaddress>.in_cidr(<string>)", "(<timestamp> != null)", "(<int> in context.rows[0])",
			"<Ts>.exists(x, x in <Ts>)", "<Ts>.all(x, x in <Ts>)", "<Ts>.all(x, !(x in <Ts>))", "<Ts>.exists(x, x != <T>)", "context.m_T.all(x, <string> == x)",
			"(<string> in subject.roles)",
		},
	}
	// untyped has the further operations of Generator.Untyped.
	untyped = map[string][]string{
		"int":    {"size(context.loose)", "size(<Ts>.filter(x, x != <T>))", "([<int>] + dyn([<double>]))[1]", `{"a": <int>}[<string>]`, "size(bytes(<string>))", "(<int> * dyn(2))"},
		"string": {"string(context.loose)", "<strings>.map(x, x + <string>)[0]"},
		"bool": {
			"(context.loose == <T>)", "(dyn(<O>) < <O>)", "has(context.loose.a)", "(context.loose && <bool>)", "((<bool> ? dyn(<int>) : dyn(<double>)) == <double>)",
			`<string>.matches("^a")`, "<string>.matches(subject.v_string)", "<string>.contains(<string>)", "(<string> < <string>)", "<ipaddress>.in_cidr(context.loose)",
			"<strings>.exists(x, x.startsWith(<string>))", "<Ts>.exists_one(x, x == <T>)", "has(context.nested[<string>].a)", "(has(subject.v_T) in <bools>)",
		},
	}
)

func (g Generator) expression(typ string, depth int) string {
	if element, isList := strings.CutSuffix(typ, "s"); isList && typ != "ipaddress" {
		return pick(g, "subject.l_"+element, "context.l_"+element, "["+g.expression(element, 0)+", "+g.expression(element, 0)+"]")
	}
	switch roll := g.IntN(20); {
	case depth > 0 && roll == 0:
		return "(" + g.expression("bool", depth-1) + " ? " + g.expression(typ, depth-1) + " : " + g.expression(typ, depth-1) + ")"
	case depth > 0 && (roll < 9 || typ == "bool"):
		t, ordered := pick(g, scalars...), pick(g, "int", "uint", "double", "bool", "timestamp", "duration")
		forms := operations[typ]
		if g.Untyped {
			forms = slices.Concat(forms, untyped[typ])
		}
		form := strings.NewReplacer("<T", "<"+t, "_T", "_"+t, "<O>", "<"+ordered+">").Replace(pick(g, forms...))
		for _, operand := range scalars {
			for _, name := range []string{operand, operand + "s"} {
				for strings.Contains(form, "<"+name+">") {
					form = strings.Replace(form, "<"+name+">", g.expression(name, depth-1), 1)
				}
			}
		}
		return form
	case roll%2 == 0:
		return pick(g, "subject.v_", "resource.v_", "context.v_", "action.v_") + typ
	case roll%5 == 0:
		return strings.Replace(pick(g, "context.m_T.a", `resource.m_T["*"]`, "context.m_T[subject.v_string]", "subject.l_T[1]"), "T", typ, 1)
	}
	switch text := pick(g, samples[typ]...); typ {
	case "uint":
		return text + "u"
	case "string":
		return strconv.Quote(text)
	case "timestamp", "duration", "ipaddress":
		return fmt.Sprintf("%s(%q)", typ, text)
	default:
		return text
	}
}

func (g Generator) value(typ string) any {
	switch text := pick(g, samples[typ]...); typ {
	case "int", "uint", "double":
		return json.Number(text)
	case "bool":
		return text == "true"
	default:
		return text
	}
}

func (g Generator) properties() object {
	properties := object{
		"roles": g.some("a", "b", "*"), "groups": g.some("a", "b"), "scopes": g.some("a", "b", "c"), "owner": g.value("string"),
		"level": pick(g, "low", "mid", "high", "other"), "risk": object{"a": g.value("int"), pick(g, "b", "b", "c"): g.value("int")},
		"nested": object{pick(g, "a", "b"): object{pick(g, "a", "b"): g.value("int")}}, "rows": []any{[]any{g.value("int"), g.value("int")}}[:g.IntN(2)],
		"n": g.IntN(3), "loose": pick[any](g, true, 1, "a", "10.0.0.0/8", []any{1}, object{"a": 1}),
	}
	for _, t := range scalars {
		properties["v_"+t], properties["l_"+t] = g.value(t), []any{g.value(t), g.value(t), g.value(t)}[:g.IntN(4)]
		properties["m_"+t] = object{pick(g, "a", "b"): g.value(t), pick(g, "a", "*"): g.value(t)}
	}
	// Draw in a fixed order, so that a seed always gives the same case.
	for _, name := range slices.Sorted(maps.Keys(properties)) {
		if g.IntN(7) == 0 {
			delete(properties, name)
		}
	}
	return properties
}

func (g Generator) some(among ...string) []string {
	g.Shuffle(len(among), func(i, j int) { among[i], among[j] = among[j], among[i] })
	return among[:g.IntN(len(among)+1)]
}

// Actions is how many actions a manifest has.
const Actions = 24

var (
	strategies = []string{"affirmative", "unanimous", "consensus"}
	ids        = []string{"a", "b", "*", "a#b"}
	members    = "[user, user with small, user:*, user:* with small, group#member, group#member with small]"
)

// Manifest has a type a-doc, with actions named 0, 1 and so on.
// The first half each show one
// condition as true or false, and the rest combine all kinds of policy.
func (g Generator) Manifest() map[string]any {
	attributes := object{"level": "string"}
	for _, t := range scalars {
		attributes["v_"+t], attributes["l_"+t], attributes["m_"+t] = t, "list<"+t+">", "map<"+t+">"
	}
	context := object{"loose": "any", "nested": "map<map<int>>", "rows": "list<list<int>>"}
	maps.Copy(context, attributes)
	policies := object{
		"everyone": object{"abac": "true"},
		"rbac":     object{"rbac": object{"roles": []string{"a", "*"}[:1+g.IntN(2)], "groups": g.some("a", "b")}},
		"sbac":     object{"sbac": object{"scopes": []string{"a", "b"}[:1+g.IntN(2)]}},
		"dsac":     object{"dsac": object{"levels": []string{"low", "mid", "high"}[:1+g.IntN(3)], "label": "resource.level", "clearance": "subject.level"}},
		"radac":    object{"radac": object{"weights": object{"a": g.value("int"), "b": g.value("int")}, "max": g.value("int")}},
		"viewer":   object{"rebac": "viewer"}, "mixed": object{"rebac": "mixed"}, "outer": object{"rebac": "outer"},
	}
	actions := object{}
	for i := range Actions {
		name, names := "p"+strconv.Itoa(i), slices.Sorted(maps.Keys(policies))
		few := func(most int) []string { chosen := g.some(names...); return chosen[:min(len(chosen), g.IntN(most+1))] }
		action := object{"attributes": attributes}
		switch {
		case i >= Actions/2:
			if children := few(5); len(children) > 0 {
				policies[name] = object{"pbac": object{"strategy": pick(g, strategies...), "policies": children}}
			}
			action["strategy"], action["allow"], action["deny"] = pick(g, strategies...), few(5), few(1)
		case i%2 == 0:
			policies[name], action["allow"] = object{"abac": g.expression("bool", 1+g.IntN(3))}, []string{name}
		default:
			action["allow"], action["deny"] = []string{"everyone"}, []string{"p" + strconv.Itoa(i-1)}
		}
		actions[strconv.Itoa(i)] = action
	}
	operator := func() string { return pick(g, " or ", " and ", " but not ") }
	return object{
		"version": 1, "system": "generated", "context": context, "policies": policies,
		"subjects":   object{"user": object{"attributes": attributes}, "robot": object{"attributes": attributes}},
		"conditions": object{"small": object{"parameters": object{"n": "int", "most": "int"}, "expression": pick(g, "n <= most", "n < 1 || most / n > 0", `now.getHours() > n`)}},
		"types": object{
			"group": object{"relations": object{"member": members}},
			"a-doc": object{"attributes": attributes, "actions": actions, "relations": object{
				"parent": "[a-doc, a-doc with small, group]", "editor": members, "viewer": members + " or editor or viewer from parent",
				"mixed": "(" + members + operator() + "viewer from parent)" + operator() + "editor", "outer": "viewer" + operator() + "mixed",
			}},
		},
		"data": object{"relationships": g.relationships()},
	}
}

func (g Generator) relationships() (all []object) {
	seen := map[string]bool{}
	for range 5 + g.IntN(20) {
		typ, relation := "group", "member"
		if g.IntN(4) > 0 {
			typ, relation = "a-doc", pick(g, "parent", "editor", "viewer", "mixed")
		}
		user, group := object{"type": "user", "id": pick(g, ids...)}, object{"type": "group", "id": pick(g, ids...), "relation": "member"}
		subject := pick(g, user, user, group, group, object{"type": "user", "wildcard": true})
		if relation == "parent" {
			subject = object{"type": "a-doc", "id": pick(g, ids...)}
		}
		r := object{"subject": subject, "relation": relation, "resource": object{"type": typ, "id": pick(g, ids...)}}
		if key := fmt.Sprint(r); !seen[key] {
			seen[key], all = true, append(all, r)
			if g.IntN(3) == 0 {
				r["condition"] = object{"name": "small", "context": pick(g, object{}, object{"most": 1}, object{"most": 1, "n": 2})}
			}
		}
	}
	return all
}

// Request returns a request for any manifest. The caller names the action.
func (g Generator) Request() (r envelope.Request) {
	r.Subject.Type, r.Subject.ID, r.Subject.Properties = pick(g, "user", "user", "user", "robot"), pick(g, ids...), g.properties()
	r.Resource.Type, r.Resource.ID, r.Resource.Properties = "a-doc", pick(g, ids...), g.properties()
	r.Action.Properties, r.Context = g.properties(), g.properties()
	return r
}
