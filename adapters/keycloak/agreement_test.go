package keycloak_test

import (
	"encoding/json"
	"fmt"
	"math"
	"math/rand/v2"
	"testing"
	"time"

	"github.com/writ/writ/core"
	"github.com/writ/writ/envelope"
	"github.com/writ/writ/internal/testenv"
)

// conditions has each form that the compiler writes a pattern for.
var conditions = []string{
	`context.s == "a.b"`, `"" != context.s`, `context.s in ["a", "a,b", "\U0001F600\n"]`, `context.s.startsWith("a")`,
	`context.s.endsWith("b")`, `context.s.contains(",")`, `context.s == context.t`, `size(context.s) == 2`,
	`context.i < 10`, `context.i >= -10`, `0 < context.i`, `context.i <= 9223372036854775806`, `context.i == 5 * 2`,
	`context.i < context.j`, `context.d > 0.0`, `context.d <= -1.5`, `context.d == 0.0`,
	`context.at < timestamp("2026-03-02T10:00:00Z")`, `now >= context.at`, `context.at.getHours("Asia/Tokyo") == 19`, `context.span > duration("1h")`,
	`"a" in context.list`, `"" in context.list`, `context.s in context.list`, `context.list[1] == "a"`,
	`has(context.s)`, `has(context.m.a)`, `context.m["a"] > 0`, `context.s in context.m`,
	`context.b`, `context.b != (context.i > 0)`, `context.b ? context.i > 0 : context.s == "a"`,
}

// Each policy is asked for as an allow and as a deny, which tells false from unknown.
func (realm tenant) agreement(t *testing.T) {
	random := rand.New(rand.NewPCG(1, 2))
	policies := object{
		"everybody": object{"abac": "true"},
		"rbac":      object{"rbac": object{"roles": []string{"a", "a,b"}, "groups": []string{"a.b"}}},
		"sbac":      object{"sbac": object{"scopes": []string{"a", "b"}}},
		"dsac":      object{"dsac": object{"levels": []string{"a", "a,b", "b"}, "label": "context.s", "clearance": "context.t"}},
	}
	names := []string{"rbac", "sbac", "dsac"}
	for i, condition := range conditions {
		names = append(names, fmt.Sprint("c", i))
		policies[names[len(names)-1]] = object{"abac": condition}
	}
	for name, p := range map[string]object{
		"most":   {"strategy": "consensus", "policies": []string{"rbac", "c3", "c8", "c29"}},
		"padded": {"strategy": "consensus", "policies": []string{"everybody", "rbac", "sbac", "c8", "c9", "c14", "c25"}},
		"twice":  {"strategy": "consensus", "policies": []string{"alias", "rbac", "c29"}},
		"alias":  {"policies": []string{"rbac"}},
	} {
		policies[name] = object{"pbac": p}
	}
	names = append(names, "most", "padded", "twice")
	actions := object{}
	for _, name := range names {
		actions["is-"+name], actions["not-"+name] = object{"allow": []string{name}}, object{"allow": []string{"everybody"}, "deny": []string{name}}
	}
	manifest := marshal(t, object{
		"version": 1, "system": "s", "policies": policies, "types": object{"doc": object{"actions": actions}},
		"context": object{
			"s": "string", "t": "string", "i": "int", "j": "int", "d": "double", "b": "bool",
			"at": "timestamp", "span": "duration", "list": "list<string>", "m": "map<int>",
		},
	})
	// A deployed copy goes with the realm, which is quicker than removing a scratch one.
	hub := open(t, newServer(t, realm.Realm, "agreeing", testenv.AuthorizationRoles()...).options(t, string(manifest), object{"confirm_every": "20s"}), true)

	texts := []any{nil, "", "a", "b", "a,b", "a.b", "aXb", "a%2Cb", "😀\n", "a\x00"}
	numbers := []any{nil, 0, 1, 9, 10, 11, -9, -10, -11, 100, math.MaxInt64, math.MaxInt64 - 1, math.MinInt64}
	lists := []any{nil, []any{}, []any{""}, []any{"a"}, []any{"b", "a"}, []any{"a,b", "aXb"}, []any{"a.b", "b"}}
	pick := func(values ...any) any { return values[random.IntN(len(values))] }
	var requests []envelope.Request
	for _, name := range names {
		for range 8 {
			r := request(envelope.Subject{Type: "user", ID: "u", Properties: object{"roles": pick(lists...), "groups": pick(lists...), "scopes": pick(lists...)}}, "is-"+name, "doc:1")
			r.Context = object{
				"s": pick(texts...), "t": pick(texts...), "i": pick(numbers...), "j": pick(numbers...), "list": pick(lists...),
				"d": pick(nil, 0.0, json.Number("-0.0"), 1e-300, -1.5, -1.25, -2), "b": pick(nil, true, false), "span": pick(nil, "1h", "1h1ns", "-2h"),
				"at": pick(nil, "2026-03-02T10:00:00Z", "2026-03-02T09:59:59.999999999Z", "2026-03-02T10:00:00.000000001Z", "0001-01-01T00:00:01Z"),
				"m":  pick(nil, object{}, object{"a": 1}, object{"a": 0, "a,b": 1}),
			}
			requests = append(requests, r)
			r.Action.Name = "not-" + name
			requests = append(requests, r)
		}
	}
	now := time.Date(2026, 3, 2, 10, 0, 0, 0, time.UTC)
	got := hub.CheckWith(t.Context(), core.CheckOptions{Now: now}, requests)
	want := hub.CheckWith(t.Context(), core.CheckOptions{Now: now, Backend: "native"}, requests)
	allows := 0
	for i, r := range requests {
		if testenv.Valid(t, got[i]).Reason != testenv.Valid(t, want[i]).Reason || got[i].Failed {
			t.Errorf("%s with %q and %v: Keycloak %s (%s), native %s", r.Action.Name, r.Subject.Properties, r.Context, got[i].Reason, got[i].Message, want[i].Reason)
		}
		if got[i].Allowed() {
			allows++
		}
	}
	if allows < len(requests)/4 || allows >= len(requests)/2 {
		t.Errorf("%d of %d were allowed, so true, false or unknown is hardly reached", allows, len(requests))
	}
}
