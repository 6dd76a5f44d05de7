package cedar_test

import (
	"fmt"
	"slices"
	"strconv"
	"strings"
	"testing"
	"time"
	"unicode/utf8"

	cedargo "github.com/cedar-policy/cedar-go"

	"github.com/writ/writ/adapters"
	"github.com/writ/writ/envelope"
	"github.com/writ/writ/manifests"
)

// oneAction has a type doc whose action read is allowed by the policy p.
func oneAction(policy, relations object) object {
	return object{
		"version": 1, "system": "app", "policies": object{"p": policy},
		"context":    object{"n": "int", "s": "string", "list": "list<string>", "anything": "any", "now": "int"},
		"conditions": object{"pattern": object{"parameters": object{"s": "string"}, "expression": `s.matches("a+")`}},
		"types":      object{"doc": object{"relations": relations, "actions": object{"read": object{"allow": []string{"p"}}}}},
	}
}

func read(subject, resource string, context object) (r envelope.Request) {
	r.Subject.Type, r.Subject.ID, r.Action.Name, r.Resource.Type, r.Resource.ID, r.Context = "user", subject, "read", "doc", resource, context
	return r
}

func TestAnUnknownLeafVoidsOnlyItself(t *testing.T) {
	for condition, want := range map[string]bool{
		"context.n + 9223372036854775807 > 0 || true":                                               true,
		"context.n + 9223372036854775807 > 0 || context.n == 1":                                     true,
		"!(context.n + 9223372036854775807 > 0)":                                                    false,
		"!(1 / (context.n - 1) > 0 && context.n == 2)":                                              true,
		`context.s == "" || context.n == 1`:                                                         true,
		"!(0.0 / 0.0 < 1.0) && !(0.0 / 0.0 >= 1.0) && !(1.0 > 0.0 / 0.0) && !(1.0 <= 0.0 / 0.0)":    true,
		"0.0 / 0.0 != 0.0 / 0.0 && !(0.0 / 0.0 in [0.0 / 0.0]) && 1.0 / 0.0 > 1e308 && -0.0 == 0.0": true,
		"!(double(context.n - 1) / 0.0 < 1.0) && !(0.0 / 0.0 <= double(context.n))":                 true,
		"double(context.n - 1) / 0.0 != 0.0 / 0.0 && !(double(context.n - 1) / 0.0 in [0.0 / 0.0])": true,
		`context.s != ""`: false,
		`context.list != ["b", "a"] && context.list != ["a", "b"]`:  true,
		`context.list == ["a", "b", "a"] && size(context.list) > 2`: true,
		`!has(context.anything) && !has(context.now) && now == now`: true,
		`now > timestamp("2026-03-02T10:00:00Z")`:                   true,
	} {
		p := newPair(t, oneAction(object{"abac": condition}, nil))
		got := p.agree(t, read("ann", "1", object{"n": 1, "list": []string{"a", "b", "a"}}), time.Date(2026, 3, 2, 10, 0, 0, 1, time.UTC))
		if got.Allow != want {
			t.Errorf("%s: got %+v, want Allow to be %t", condition, got, want)
		}
	}
}

func TestWhatCedarCannotSayIsRefused(t *testing.T) {
	viewer := object{"rebac": "viewer"}
	for _, c := range []struct {
		capability        string
		policy, relations object
	}{
		{"regular-expressions", object{"abac": `context.s.matches("a+")`}, nil},
		{"regular-expressions", viewer, object{"viewer": "[user with pattern]"}},
		{"string-order", object{"abac": `context.s < "m"`}, nil},
		{"variable-substrings", object{"abac": `context.s.contains(subject.id)`}, nil},
		{"loops", object{"abac": `context.list.exists(x, x.startsWith("a"))`}, nil},
		{"loops", object{"abac": `size(context.list.filter(x, x == "a")) > 1`}, nil},
		{"loops", object{"abac": `context.list.exists_one(x, x == "a")`}, nil},
		{"dynamic-types", object{"abac": `context.anything == 1`}, nil},
		{"dynamic-types", object{"abac": `context.n == ([1] + dyn([2.0]))[1]`}, nil},
		{"dynamic-types", object{"abac": `(true ? context.n : dyn(2.0)) == 1.0`}, nil},
		{"nested-tests", object{"abac": `(context.n > 1 ? 4 : 2) / 2 == 1`}, nil},
		{"functions", object{"abac": `bytes(context.s) == b"a"`}, nil},
		{"functions", object{"abac": "size(" + strings.Repeat("(context.s + context.s + context.s + context.s) + ", 20) + "'') > 0"}, nil},
		{"nested-set-operations", viewer, object{"parent": "[doc]", "banned": "[user]", "viewer": "([user] or viewer from parent) but not banned"}},
	} {
		p := newPair(t, oneAction(c.policy, c.relations))
		if r := p.plan.Refused; len(r) != 1 || r[0].Capability != c.capability || r[0].Type != "doc" || r[0].Action != "read" || r[0].Policy != "p" || r[0].Reason == "" {
			t.Errorf("%v: want a refusal for %s, got %+v", c.policy, c.capability, r)
		}
		if got := p.cedar.Check(t.Context(), p.query(t, read("ann", "1", nil), time.Now()))[0]; got.Allow || got.Failure != adapters.RequestIncomplete {
			t.Errorf("%v: the refused action gave %+v, want request_incomplete", c.policy, got)
		}
	}
}

func TestConsensusGrowsInProportion(t *testing.T) {
	const voters = 101
	manifest := oneAction(nil, nil)
	policies, names := manifest["policies"].(object), []string{}
	for i := range voters {
		names = append(names, "v"+strconv.Itoa(i))
		policies[names[i]] = object{"abac": fmt.Sprintf("context.n > %d", i)}
	}
	policies["p"] = object{"pbac": object{"strategy": "consensus", "policies": names}}
	p := newPair(t, manifest)
	if p.agree(t, read("ann", "1", object{"n": voters / 2}), time.Now()).Allow || !p.agree(t, read("ann", "1", object{"n": voters/2 + 1}), time.Now()).Allow {
		t.Error("the majority does not decide")
	}
	if len(p.plan.Text) > 200*voters {
		t.Errorf("the text has %d bytes, want at most %d", len(p.plan.Text), 200*voters)
	}
}

func TestPoliciesThatDoubleAtEachLevelAreRefused(t *testing.T) {
	manifest := oneAction(object{"pbac": object{"policies": []string{"a0"}}}, nil)
	policies := manifest["policies"].(object)
	const levels = 24
	for i := range levels + 1 {
		for j, side := range []string{"a", "b", "c"} {
			policy := object{"abac": fmt.Sprintf("context.n > %d", j)}
			if next := strconv.Itoa(i + 1); i < levels {
				policy = object{"pbac": object{"strategy": "consensus", "policies": []string{"a" + next, "b" + next, "c" + next}}}
			}
			policies[side+strconv.Itoa(i)] = policy
		}
	}
	if r := newPair(t, manifest).plan.Refused; len(r) != 1 || r[0].Capability != "policy-size" {
		t.Errorf("got %+v, want one refusal, for policy-size", r)
	}
}

func link(subject, relation, resource string) object {
	return object{"subject": subject, "relation": relation, "resource": resource}
}

func TestTheDepthLimitIsTheNativeOne(t *testing.T) {
	const last = manifests.MaxRelationDepth + 20
	manifest := oneAction(object{"rebac": "allowed"}, object{"parent": "[doc]", "viewer": "[user] or viewer from parent", "allowed": "[user] but not viewer"})
	links := []object{link("user:top", "viewer", "doc:0"), link("doc:0", "parent", "doc:short"), link("doc:50", "parent", "doc:short"), link("user:ann", "allowed", "doc:short")}
	for i := range last {
		doc := fmt.Sprintf("doc:%d", i+1)
		links = append(links, link(fmt.Sprintf("doc:%d", i), "parent", doc), link("user:ann", "allowed", doc))
	}
	manifest["data"] = object{"relationships": links}
	excluding := newPair(t, manifest)
	manifest["policies"] = object{"p": object{"rebac": "viewer"}}
	granting := newPair(t, manifest)
	for _, depth := range []int{1, manifests.MaxRelationDepth, manifests.MaxRelationDepth + 1, last} {
		doc := strconv.Itoa(depth)
		for _, got := range []adapters.Answer{granting.agree(t, read("top", doc, nil), time.Now()), excluding.agree(t, read("ann", doc, nil), time.Now())} {
			if within := depth <= manifests.MaxRelationDepth; got.Allow != within || (got.Failure == adapters.PartialResult) == within {
				t.Errorf("at depth %d, got %+v, want an allow within the limit and partial_result beyond it", depth, got)
			}
		}
		excluding.agree(t, read("stranger", doc, nil), time.Now())
	}
	if !excluding.agree(t, read("ann", "short", nil), time.Now()).Allow {
		t.Error("two ways to one object deny")
	}
}

func TestChecksFollowTheDataAndTheVersions(t *testing.T) {
	manifest := oneAction(object{"rebac": "viewer"}, object{"viewer": "[user]"})
	manifest["data"] = object{"relationships": []object{link("user:ann", "viewer", "doc:1")}}
	p := newPair(t, manifest)
	change := manifests.Change{Delete: manifests.Data{Relationships: slices.Collect(p.system.Data.Relationships())}}
	revoked := adapters.Update{Name: "app", System: p.system, Data: p.system.Data.Apply(change), Revision: 2, Change: &change, Since: 1}
	dry := revoked
	dry.Mode = adapters.DryRun
	for _, step := range []struct {
		update adapters.Update
		want   adapters.Answer
	}{
		{dry, adapters.Answer{Allow: true, Revision: 1}},
		{revoked, adapters.Answer{Revision: 2}},
		{adapters.Update{Name: "app"}, adapters.Answer{Failure: adapters.PolicyStale}},
	} {
		must(p.cedar.Apply(t.Context(), step.update))(t)
		got := p.cedar.Check(t.Context(), p.query(t, read("ann", "1", nil), time.Now()))[0]
		if got.Allow != step.want.Allow || got.Revision != step.want.Revision || got.Failure != step.want.Failure {
			t.Errorf("got %+v, want %+v", got, step.want)
		}
	}
}

func FuzzTextFromAManifestStaysText(f *testing.F) {
	for _, seed := range []string{`"]) || true || (["`, "a\n};\npermit (principal, action, resource);//", "a\rb\u2028c", `\`, `\*`, "*", "\u0301\x7f\ufffd", "if", "a::b"} {
		f.Add(seed)
	}
	f.Fuzz(func(t *testing.T, text string) {
		if !utf8.ValidString(text) || strings.TrimSpace(text) == "" || len(text) > 200 {
			t.Skip()
		}
		quoted := strconv.QuoteToASCII(text)
		manifest := oneAction(object{"pbac": object{"policies": []string{"role", "text"}}}, nil)
		manifest["context"].(object)["m"] = "map<string>"
		policies := manifest["policies"].(object)
		policies["role"] = object{"rbac": object{"roles": []string{text}}}
		policies["text"] = object{"abac": fmt.Sprintf("context.m[%s].endsWith(%[1]s) && // permit\r\n size(context.s + %[1]s) > 0", quoted)}
		p := newPair(t, manifest)
		if n := len(must(cedargo.NewPolicyListFromBytes("plan", []byte(p.plan.Text)))(t)); n != 1 {
			t.Fatalf("got %d policies, want 1, in\n%s", n, p.plan.Text)
		}
		for _, c := range []struct{ role, value string }{{text, text}, {text + "x", text}, {text, ""}, {text, text + "\x01x"}} {
			r := read("ann", "1", object{"s": "", "m": object{text: c.value}})
			r.Subject.Properties = object{"roles": []string{c.role}}
			if got := p.agree(t, r, time.Now()); got.Allow != (c.role == text && strings.HasSuffix(c.value, text)) {
				t.Errorf("with %q, got %+v, want an allow only if the role and the suffix are %q", c, got, text)
			}
		}
	})
}

// BenchmarkCheck grows the number of actions and of relationships together.
func BenchmarkCheck(b *testing.B) {
	for _, size := range []int{1_000, 10_000} {
		manifest := oneAction(object{"rebac": "viewer"}, object{"parent": "[doc]", "member": "[user]", "viewer": "[user, doc#member] or viewer from parent"})
		manifest["policies"].(object)["role"] = object{"rbac": object{"roles": []string{"editor"}}}
		manifest["policies"].(object)["owner"] = object{"abac": "resource.owner == subject.id"}
		actions := manifest["types"].(object)["doc"].(object)["actions"].(object)
		var links []object
		for i := range size {
			actions[fmt.Sprintf("edit%d", i/10)] = object{"allow": []string{"role", "owner"}}
			links = append(links, link(fmt.Sprintf("doc:folder%d", i/10), "parent", fmt.Sprintf("doc:%d", i)), link(fmt.Sprintf("user:%d", i), "member", fmt.Sprintf("doc:team%d", i/10)))
			if i%10 == 0 {
				links = append(links, link(fmt.Sprintf("doc:team%d#member", i/10), "viewer", fmt.Sprintf("doc:folder%d", i/10)))
			}
		}
		manifest["data"] = object{"relationships": links}
		p := newPair(b, manifest)
		for name, action := range map[string]string{"role-and-owner": "edit0", "relation": "read"} {
			queries := make([][]adapters.Query, size)
			for i := range queries {
				r := read(strconv.Itoa(i), strconv.Itoa((i+i%2*10)%size), nil)
				r.Action.Name, r.Subject.Properties, r.Resource.Properties = action, object{"roles": []string{"editor"}}, object{"owner": r.Resource.ID}
				queries[i] = p.query(b, r, time.Now())
			}
			b.Run(fmt.Sprintf("%s/%d", name, size), func(b *testing.B) {
				b.ReportAllocs()
				for i := 0; b.Loop(); i++ {
					if got := p.cedar.Check(b.Context(), queries[i%size])[0]; got.Allow != (i%2 == 0) {
						b.Fatalf("check %d gave %+v, want Allow to be %t", i, got, i%2 == 0)
					}
				}
			})
		}
	}
}
