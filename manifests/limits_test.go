package manifests_test

import (
	"errors"
	"fmt"
	"slices"
	"strconv"
	"strings"
	"testing"

	"github.com/writ/writ/manifests"
	"github.com/writ/writ/manifests/document"
)

// numbered repeats a text, with its number for each @ and the next for each +.
func numbered(n int, text string) string {
	all := make([]string, n)
	for i := range all {
		all[i] = strings.NewReplacer("@", strconv.Itoa(i), "+", strconv.Itoa(i+1)).Replace(text)
	}
	return strings.Join(all, ", ")
}

func TestAConditionEndsBeforeAnOperationThatWouldRunAway(t *testing.T) {
	doubled := func(times int, text string) string {
		for range times {
			text = "(" + text + "+" + text + ")"
		}
		return text
	}
	list, members := slices.Repeat(manifests.List{manifests.String("a")}, 10_000), manifests.Map{}
	for i := range 50_000 {
		members[strconv.Itoa(i)] = manifests.Int(i)
	}
	wide := strings.Repeat("[a-z]{1,999}", 10) + "!"
	context := manifests.Attributes{
		{Name: "l", Value: list}, {Name: "ll", Value: manifests.List{list}}, {Name: "m", Value: members},
		{Name: "s", Value: manifests.String(strings.Repeat("a", 500_000))}, {Name: "p", Value: manifests.String(wide)},
	}
	const declared = "{l: 'list<string>', ll: 'list<list<string>>', m: 'map<int>', s: string, p: string}"
	for source, tooCostly := range map[string]bool{
		`$s.matches("` + wide + `")`:              true,
		`$s.matches($p)`:                          true,
		`matches(true ? $s : "", $ll[0][0] + $p)`: true,
		`"a".matches($s)`:                         true,
		`$l.exists(x, "a".matches($p))`:           true,
		`$l.all(x, size($s) > 0)`:                 true,
		`$l.all(x, $ll == $ll)`:                   true,
		`$l.all(x, $ll[1 - 1] == $l)`:             true,
		`$l.all(x, $m == $m)`:                     true,
		`$l.all(x, $ll[0] in $ll)`:                true,
		`$l.all(x, $l.all(y, x == y))`:            true,
		`size(` + doubled(8, "$s") + `) > 0`:      true,
		`[$l].map(x, ` + doubled(8, "x") + `).map(x, ` + doubled(8, "x") + `).exists(x, "b" in x)`: true,
		`$s.matches("^[a-z]+(-[a-z]+)*$")`:            false,
		`"abcdefghij!".matches($p)`:                   false,
		`$l.all(x, size($l) > 0)`:                     false,
		`$l.all(x, $m["7"] == 7)`:                     false,
		`$m["1" + "7"] == 17`:                         false,
		`$l.all(x, "7" in $m)`:                        false,
		`$ll.map(x, x)[0][9999] == "a" && $ll == $ll`: false,
	} {
		written := func(scope string) string { return strings.NewReplacer(`$"`, `$"`, "$", scope).Replace(source) }
		system := parse(t, withPolicy("{abac: '"+written("context.")+"'}")+
			"context: "+declared+"\nconditions: {c: {parameters: "+declared+", expression: '"+written("")+"'}}")
		got, cause := system.Types["doc"].Actions["read"].Allow[0].Eval(&manifests.Facts{Context: context})
		onRelation, itsCause := system.Conditions["c"].Eval(context, &manifests.Facts{})
		if got != onRelation || (got == manifests.True) == tooCostly ||
			errors.Is(cause, manifests.ErrTooCostly) != tooCostly || errors.Is(itsCause, manifests.ErrTooCostly) != tooCostly {
			t.Errorf("%.80s is %s (%v), and on a relationship %s (%v), want too costly to be %t", source, got, cause, onRelation, itsCause, tooCostly)
		}
	}
}

func TestAPatternIsCompiledOnceWhereverItsMatchStands(t *testing.T) {
	const turns = 100
	facts := &manifests.Facts{Context: manifests.Attributes{{Name: "l", Value: slices.Repeat(manifests.List{manifests.String("a")}, turns)}}}
	allocations := func(form string) float64 {
		source := fmt.Sprintf("context.l.all(x, "+form+")", `x.matches("^[a-z]{1,99}$")`)
		policy := parse(t, withPolicy("{abac: '"+source+"'}")+"context: {l: 'list<string>'}").Types["doc"].Actions["read"].Allow[0]
		return testing.AllocsPerRun(3, func() {
			if got, cause := policy.Eval(facts); got != manifests.True {
				t.Errorf("%s is %s: %v, want true", source, got, cause)
			}
		})
	}
	alone := allocations("%s")
	for _, form := range []string{"%s == true", "false != %s", "%s in [true]", `string(%s) == "true"`} {
		if got := allocations(form); got > alone+50*turns {
			t.Errorf("%s allocates %.0f times, and the match alone %.0f, want at most %.0f", form, got, alone, alone+50*turns)
		}
	}
}

func TestAManifestThatWouldTakeTooLongToReadIsRefused(t *testing.T) {
	condition := func(source string) string { return withPolicy("{abac: '" + source + "'}") }
	everywhere := func(types int, policies string) string {
		return head + "types: {" + numbered(types, "t@: {actions: {read: {allow: [p]}}}") + "}\npolicies: {" + policies + "}"
	}
	for want, text := range map[string]string{
		"exceeds nesting limit": condition("[1]" + strings.Repeat(".map(x, {x: x})", 24) + " == []"),
		"computed keys":         condition("[1].map(x, " + strings.Repeat("[{x: x}] + ", 40) + "[]) == []"),
		"pattern is too large":  condition(`resource.s.matches("` + strings.Repeat("a{1000}", 101) + `")`),
		"MiB of conditions":     everywhere(1100, `p: {abac: 'true`+strings.Repeat(" ", 16_000)+`|| true'}`),
		"policies are used":     everywhere(600, "p: {pbac: {policies: ["+numbered(600, "q@")+"]}}, "+numbered(600, "q@: {rbac: {roles: [r]}}")),
	} {
		if _, err := manifests.ParseSystem("m.yaml", []byte(text)); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("got %.200v, want %q", err, want)
		}
	}
}

func TestTypesShareAConditionOnlyWhereItsAttributesAgree(t *testing.T) {
	manifest := func(other string) string {
		const read = "actions: {read: {allow: [p]}}"
		return head + "types: {a: {attributes: {n: int}, " + read + "}, b: {attributes: {" + other + "}, " + read + "}}\npolicies: {p: {abac: resource.n > 1}}"
	}
	types := parse(t, manifest("n: int, more: bool")).Types
	if types["a"].Actions["read"].Allow[0].Condition != types["b"].Actions["read"].Allow[0].Condition {
		t.Error("the condition was compiled twice")
	}
	for other, want := range map[string]string{"n: string": "type error", "m: int": "undefined attribute resource.n"} {
		if _, err := manifests.ParseSystem("m.yaml", []byte(manifest(other))); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%s: got %v, want %q", other, err, want)
		}
	}
}

func TestAFloodOfErrorsIsCutShort(t *testing.T) {
	const many = 3 * document.MaxProblems
	system := parse(t, withPolicy("{rebac: viewer}"))
	for _, item := range []string{"a@", "{type: doc, id: a@, k@: 1}", "{type: doc, id: a}", "{type: doc, id: a@, attributes: {n: a}}", "{type: t@, id: a}", "{type: doc, id: a@, id: b}", "!t@ a"} {
		data := "{resources: [\n" + strings.ReplaceAll(numbered(many, item+"\n"), "\n,", ",\n") + "]}"
		_, inManifest := manifests.ParseSystem("m.yaml", []byte(withData(data)))
		_, inChange := system.ParseChange("body", []byte("write: "+data))
		for _, err := range []error{inManifest, inChange} {
			if text := fmt.Sprint(err); strings.Count(text, "\n") >= many-1 || !strings.Contains(text, "too many errors") {
				t.Errorf("%s: got %d lines: %.200s, want fewer than %d, with a note of too many errors", item, strings.Count(text, "\n"), text, many-1)
			}
		}
	}
}

func TestALongChainOfRelationsCanHold(t *testing.T) {
	text := head + "types: {doc: {relations: {" + numbered(20_000, "r@: r+") + ", r20000: '[user]', never: r0 and never}}}"
	if _, problems := manifests.Parse(manifests.File{Name: "m.yaml", Content: []byte(text)}); len(problems) != 1 || !strings.Contains(problems[0].Message, `"never"`) {
		t.Errorf("got %.200v, want one problem, about the name never", problems)
	}
}

func TestADefinitionThatWasStoredIsReadBeyondTheLimitsOnNewOnes(t *testing.T) {
	pattern := `"a".matches("` + strings.Repeat("a{1000}", 101) + `")`
	for _, text := range []string{
		withPolicy("{abac: '" + pattern + "'}"),
		withPolicy("{abac: 'true'}") + "conditions: {c: {parameters: {x: int}, expression: '" + pattern + "'}}",
		withPolicy("{abac: '[1].all(x, [" + numbered(33, "{x: @}") + "] != [])'}"),
	} {
		if _, err := manifests.ParseSystem("new", []byte(text)); err == nil {
			t.Errorf("%.200s was taken as new, want an error", text)
		}
		if _, err := manifests.ParseDefinition("stored", []byte(text)); err != nil {
			t.Error(err)
		}
	}
}
