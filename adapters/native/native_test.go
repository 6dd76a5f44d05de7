package native_test

import (
	"context"
	"fmt"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/writ/writ/adapters"
	"github.com/writ/writ/adapters/native"
	"github.com/writ/writ/envelope"
	"github.com/writ/writ/manifests"
)

const graphs = `version: 1
system: s
conditions: {open: {parameters: {open: bool}, expression: open}}
context: {items: list<int>}
types:
  group:
    relations:
      member: "[user, group#member, group#member with open]"
      outsider: "[user:*] but not member"
      rival: "[group]"
      wins: "[user:*] but not wins from rival"
    actions:
      member: {allow: [member]}
      outsider: {allow: [outsider]}
      wins: {allow: [wins]}
      unless-member: {allow: [always], deny: [member]}
      costly: {allow: [always], deny: [costly]}
policies:
  member: {rebac: member}
  outsider: {rebac: outsider}
  wins: {rebac: wins}
  always: {abac: "true"}
  costly: {abac: "context.items.exists(a, context.items.exists(b, a + b < 0))"}
`

type links []manifests.Relationship

func group(i int) envelope.Ref { return envelope.Ref{Type: "group", ID: fmt.Sprint(i)} }

// includes makes the members of inner members of outer.
func (l *links) includes(outer, inner int) {
	*l = append(*l, manifests.Relationship{Resource: group(outer), Relation: "member", Subject: group(inner), SubjectRelation: "member"})
}

func (l *links) ann(g int) {
	*l = append(*l, manifests.Relationship{Resource: group(g), Relation: "member", Subject: envelope.Ref{Type: "user", ID: "ann"}})
}

func (l *links) everyone(relation string, g int) {
	*l = append(*l, manifests.Relationship{Resource: group(g), Relation: relation, Subject: envelope.Ref{Type: "user"}, Wildcard: true})
}

// ask decides for ann on group 0, with and without an explanation, which take different ways.
func ask(t *testing.T, l links, action string, context map[string]any) adapters.Answer {
	t.Helper()
	system, err := manifests.ParseSystem("m.yaml", []byte(graphs))
	if err != nil {
		t.Fatal(err)
	}
	data := system.Data.Apply(manifests.Change{Write: manifests.Data{Relationships: l}})
	a, _ := native.Open(t.Context(), adapters.Config{})
	if _, err := a.Apply(t.Context(), adapters.Update{Name: "s", System: system, Data: data, Revision: 1}); err != nil {
		t.Fatal(err)
	}
	facts, err := system.Resolve(&envelope.Request{
		Subject: envelope.Subject{Type: "user", ID: "ann"}, Action: envelope.Action{Name: action}, Resource: envelope.Resource{Type: "group", ID: "0"}, Context: context,
	}, data, time.Time{})
	if err != nil {
		t.Fatal(err)
	}
	answers := a.Check(t.Context(), []adapters.Query{{Version: system.Version, Facts: facts}, {Version: system.Version, Facts: facts, Explain: true}})
	if answers[0].Allow != answers[1].Allow || answers[0].Failure != answers[1].Failure {
		t.Errorf("%s: explaining changed the answer from %+v to %+v", action, answers[0], answers[1])
	}
	return answers[1]
}

func expect(t *testing.T, l links, want string, context map[string]any) {
	t.Helper()
	var got []string
	for _, action := range []string{"member", "outsider", "unless-member"} {
		answer := ask(t, append(slices.Clip(l), manifests.Relationship{Resource: group(0), Relation: "outsider", Subject: envelope.Ref{Type: "user"}, Wildcard: true}), action, context)
		got = append(got, fmt.Sprint(answer.Allow, string(answer.Failure)))
	}
	if strings.Join(got, " ") != want {
		t.Errorf("member, outsider and unless-member are %v, want %s", got, want)
	}
}

const (
	isMember  = "true false false"
	notMember = "false true true"
	undecided = "falsepartial_result falsepartial_result falsepartial_result"
)

func TestTheDepthLimitIsExactAndFailsBothWays(t *testing.T) {
	for depth, want := range map[int]string{manifests.MaxRelationDepth: isMember, manifests.MaxRelationDepth + 1: undecided} {
		var l links
		for i := range depth {
			l.includes(i, i+1)
		}
		l.ann(depth)
		expect(t, l, want, nil)
	}
}

func TestDepthIsTheShortestWaySoADenseCycleIsDecided(t *testing.T) {
	const size = 150
	var l links
	for i := range size * size {
		l.includes(i/size, i%size)
	}
	expect(t, l, notMember, nil)
	l.ann(size - 1)
	expect(t, l, isMember, nil)
}

func TestDiamondsDoNotMultiplyTheWork(t *testing.T) {
	var l links
	for i := 0; i < 120; i += 3 {
		l.includes(i, i+1)
		l.includes(i, i+2)
		l.includes(i+1, i+3)
		l.includes(i+2, i+3)
	}
	expect(t, l, notMember, nil)
}

func TestAGraphTooWideToReadFailsAndNeverLiftsADeny(t *testing.T) {
	var l links
	for i := range 200_001 {
		l.includes(0, i+1)
	}
	if answer := ask(t, l, "unless-member", nil); answer.Allow || answer.Failure != adapters.PartialResult {
		t.Errorf("got %v, %q; want false, %q", answer.Allow, answer.Failure, adapters.PartialResult)
	}
}

func TestAnUnknownConditionDeniesThroughButNotAndInADenyList(t *testing.T) {
	var l links
	l.includes(0, 1)
	l[0].Condition = &manifests.Binding{Name: "open"}
	l.includes(1, 0)
	expect(t, l, notMember, nil) // the condition does not matter while she is in neither group
	l.ann(1)
	expect(t, l, "false false false", nil)
	expect(t, l, isMember, map[string]any{"open": true})
	expect(t, l, notMember, map[string]any{"open": false})
	if got := ask(t, l, "member", nil).Diagnostics["missing_attributes"]; got != "context.open" {
		t.Errorf("missing is %q, want context.open", got)
	}
}

func TestARelationThatDependsOnItsOwnNegationNeverAllows(t *testing.T) {
	chain := func(length int, closed bool) (l links) {
		for i := range length {
			l.everyone("wins", i)
			if i+1 < length || closed {
				l = append(l, manifests.Relationship{Resource: group(i), Relation: "rival", Subject: group((i + 1) % length)})
			}
		}
		return l
	}
	for length := 1; length < 6; length++ {
		if ask(t, chain(length, true), "wins", nil).Allow {
			t.Errorf("a ring of %d allows, want a deny", length)
		}
		if got := ask(t, chain(length, false), "wins", nil).Allow; got != (length%2 == 1) {
			t.Errorf("a chain of %d gives %v, want %t", length, got, length%2 == 1)
		}
	}
}

func TestACostlyConditionFailsTheCheck(t *testing.T) {
	if !ask(t, nil, "costly", map[string]any{"items": make([]int, 10)}).Allow {
		t.Error("a short list is denied")
	}
	if answer := ask(t, nil, "costly", map[string]any{"items": make([]int, 5000)}); answer.Allow || answer.Failure != adapters.PartialResult {
		t.Errorf("got %+v, want a deny that fails as partial_result", answer)
	}
}

func TestTheExplanationShowsThePathThatGrantedOrTookAway(t *testing.T) {
	var l links
	l.includes(0, 1)
	l.includes(1, 0)
	l.includes(1, 2)
	l.ann(2)
	l.everyone("outsider", 0)
	for _, action := range []string{"member", "outsider"} {
		var path []string
		for _, step := range ask(t, l, action, nil).Explanation.Steps[0].Steps[0].Steps {
			path = append(path, step.Detail)
		}
		want := []string{"group:1#member is member of group:0", "group:2#member is member of group:1", "user:ann is member of group:2"}
		if !slices.Equal(path, want) {
			t.Errorf("%s: got %q, want %q", action, path, want)
		}
	}
}

func ExampleOpen() {
	ctx := context.Background()
	systems, _ := manifests.Load("../../examples/billing")
	billing := systems[0]
	adapter, _ := native.Open(ctx, adapters.Config{})
	plan, _ := adapter.Compile(ctx, billing)
	fmt.Println(strings.Join(strings.Split(plan.Text, "\n")[:3], "\n"))
	// Output:
	// invoice delete
	//   allow: unanimous: needs 1 of 1
	//     soft (abac): action.soft
}

func TestWorkThatAddsUpEndsAtTheTimeoutAndNeverLiftsADeny(t *testing.T) {
	system, err := manifests.ParseSystem("m.yaml", []byte(graphs))
	if err != nil {
		t.Fatal(err)
	}
	var l links
	l.includes(0, 1)
	l[0].Condition = &manifests.Binding{Name: "open"}
	data := system.Data.Apply(manifests.Change{Write: manifests.Data{Relationships: l}})
	for _, timeout := range []time.Duration{time.Hour, time.Nanosecond} {
		a, _ := native.Open(t.Context(), adapters.Config{Timeout: timeout})
		if _, err := a.Apply(t.Context(), adapters.Update{Name: "s", System: system, Data: data, Revision: 1}); err != nil {
			t.Fatal(err)
		}
		for _, action := range []string{"member", "unless-member", "costly"} {
			facts, _ := system.Resolve(&envelope.Request{
				Subject: envelope.Subject{Type: "user", ID: "ann"}, Action: envelope.Action{Name: action}, Resource: envelope.Resource{Type: "group", ID: "0"},
				Context: map[string]any{"open": true, "items": []any{1}},
			}, data, time.Time{})
			// A clock may be coarse, but it has moved by the end of so many.
			answers := a.Check(t.Context(), slices.Repeat([]adapters.Query{{Version: system.Version, Facts: facts}}, 5000))
			last, late := answers[len(answers)-1], timeout == time.Nanosecond
			if (last.Failure == adapters.Unavailable) != late || last.Allow != (!late && action != "member") {
				t.Errorf("%s within %v: got %+v, want unavailable = %t, and allow = %t", action, timeout, last, late, !late && action != "member")
			}
		}
	}
}
