package cases

import (
	"strings"
	"testing"
	"testing/fstest"

	"github.com/writ/writ/envelope"
)

const head = "version: 1\ncategory: c\ncases:\n"

func load(text string) ([]Group, error) {
	return Load(fstest.MapFS{"c.yaml": {Data: []byte(text)}}, "*.yaml", func(*Case) bool { return true })
}

func TestAPolicyIsAskedInAnAllowListAndInADenyList(t *testing.T) {
	groups, err := load(head + "- {name: n, policy: {abac: x}, true: [u:t], false: [u:f], unknown: [u:u]}")
	if err != nil {
		t.Fatal(err)
	}
	var allowed []string
	checks := groups[0].Cases[0].Checks
	for _, c := range checks {
		if c.Expect == envelope.Allow {
			allowed = append(allowed, c.Who+" "+c.Does)
		}
	}
	if got := strings.Join(allowed, ", "); len(checks) != 6 || got != "u:t policy0-if, u:f policy0-unless" {
		t.Errorf("of %d checks, these allow: %s", len(checks), got)
	}
}

func TestMacrosAreFilledIn(t *testing.T) {
	groups, err := load(head + `- {name: n, with: {a: "<<2*x>>\""}, allow: [{times: 2, item: 'u:<<i+1>><<a>> <<"a">> d:<<n>>'}]}`)
	if err != nil {
		t.Fatal(err)
	}
	if c := groups[0].Cases[0].Checks[1]; c.Who != `u:2xx"` || c.Does != `"xx\""` || c.On != "d:0" {
		t.Errorf("got %+v, want the variables expanded to %s, %s and d:0", c, `u:2xx"`, `"xx\""`)
	}
}

func TestACaseThatChangesItsSystemSharesItWithNoOther(t *testing.T) {
	groups, err := load(head + "- {name: a, allow: [a b c]}\n- {name: b, then: [{remove: true, allow: [a b c]}]}\n- {name: c, allow: [a b c]}")
	if err != nil || len(groups) != 2 || len(groups[0].Cases) != 2 || groups[1].Cases[0].Name != "b" {
		t.Errorf("got %+v, %v; want two groups, with two cases in the first and the case b in the second", groups, err)
	}
}

func TestACaseThatCouldPassUnaskedIsRefused(t *testing.T) {
	for text, want := range map[string]string{
		"- {name: n}": "needs a name and a check",
		"- {name: n, allow: [a b c], denny: [a b c]}":  `unknown field "denny"`,
		"- {name: n, allow: [{does: a, contxt: {}}]}":  `unknown field "contxt"`,
		"- {name: n, allow: [a b c], unknown: [user]}": "need a policy",
		"- {name: n, deny: [user:ann]}":                "names no action",
	} {
		if _, err := load(head + text); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%s gives %v, want %s", text, err, want)
		}
	}
}

func FuzzALoadedCaseHasAFaultOrACheck(f *testing.F) {
	f.Add("- {name: n, rule: {}, allow: [{times: 2, item: 'u:<<i>>'}], then: [{reload: {}}]}")
	f.Fuzz(func(t *testing.T, text string) {
		groups, _ := load(head + text)
		for _, g := range groups {
			for _, c := range g.Cases {
				checks := 0
				for _, step := range c.Steps() {
					checks += len(step.Checks)
				}
				if checks == 0 && c.Fault == "" {
					t.Errorf("%+v asks nothing", c)
				}
			}
		}
	})
}
