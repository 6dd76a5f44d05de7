package ceiling_test

import (
	"fmt"
	"math/rand/v2"
	"strings"
	"testing"

	"github.com/writ/writ/core/internal/gatetest"
	"github.com/writ/writ/core/issuertest"
)

var (
	roles  = []string{"a", "b", "c", "team-x-dev", "team-y-dev"}
	groups = []string{"G", "H", "Team-x", "Team-y"}
)

type generator struct{ *rand.Rand }

func (g generator) one(of ...string) string { return of[g.IntN(len(of))] }

// some returns from least to most different items.
func (g generator) some(least, most int, of ...string) (items []string) {
	for _, i := range g.Perm(len(of))[:min(len(of), least+g.IntN(most-least+1))] {
		items = append(items, of[i])
	}
	return items
}

func list(items []string) string { return "[" + strings.Join(items, ", ") + "]" }

// system has policies that grant for having a role, for lacking one, and for how many there are.
func (g generator) system() string {
	var names []string
	text := "policies:\n"
	for i := range 6 {
		policy := g.one(
			"rbac: {roles: "+list(g.some(1, 2, roles...))+"}",
			"rbac: {groups: "+list(g.some(1, 2, groups...))+"}",
			fmt.Sprintf(`abac: '!(%q in subject.roles)'`, g.one(roles...)),
			fmt.Sprintf("abac: 'size(subject.roles) %s %d'", g.one("<", "==", ">"), 1+g.IntN(3)),
		)
		if i > 3 {
			policy = fmt.Sprintf("pbac: {strategy: %s, policies: %s}", g.one("affirmative", "unanimous", "consensus"), list(g.some(1, 3, names...)))
		}
		names = append(names, fmt.Sprint("p", i))
		text += fmt.Sprintf("  p%d: {%s}\n", i, policy)
	}
	text += "types:\n  doc:\n    attributes: {team: string}\n    actions:\n"
	for i := range 4 {
		text += fmt.Sprintf("      a%d: {strategy: affirmative, allow: %s, deny: %s}\n", i, list(g.some(1, 3, names...)), list(g.some(0, 1, names...)))
	}
	return text + fmt.Sprintf("identity: {cross_tenant: [{roles: [%s]}]}\n", g.one(roles...)) +
		fmt.Sprintf("data: {subjects: [{type: user, id: ann, roles: %s, groups: %s}], ", list(g.some(0, 1, roles...)), list(g.some(0, 1, groups...))) +
		"resources: [{type: doc, id: x, attributes: {team: x}}, {type: doc, id: y, tenant: acme}]}\n"
}

func (g generator) ceiling() string {
	var mappings []string
	for range 1 + g.IntN(3) {
		mappings = append(mappings, g.one(
			fmt.Sprintf("{groups: %s, roles: %s}", list(g.some(1, 2, groups...)), list(g.some(1, 2, roles...))),
			`{groups: ["Team-{name}"], roles: ["team-{name}-dev"]}`,
		))
	}
	return fmt.Sprintf("ceiling: {mappings: %s, boundaries: %s}\n", list(mappings), list(g.some(0, 1, `{groups: ["Team-{team}"]}`, "{actions: [a0], groups: [G]}")))
}

func TestAddingACeilingNeverTurnsADenyIntoAnAllow(t *testing.T) {
	issuer := gatetest.Issuer(t)
	listing := gatetest.Listing(", timeout: 1m", issuer)
	outcomes := map[[2]bool]int{}
	for seed := range uint64(40) {
		g := generator{rand.New(rand.NewPCG(seed, 0))}
		system, ceiling := g.system(), g.ceiling()
		without := gatetest.Open(t, gatetest.Options(t, system, listing))
		with := gatetest.Open(t, gatetest.Options(t, system+ceiling, listing))
		for range 40 {
			held, member := g.some(0, 4, roles...), g.some(0, 3, groups...)
			r := gatetest.Request("", fmt.Sprint("a", g.IntN(4)), "doc:"+g.one("x", "y", "z"))
			r.Subject.ID = g.one("ann", "bob")
			if g.IntN(2) == 0 {
				r.Subject.Token = issuer.Token(r.Subject.ID, issuertest.Roles(held...), issuertest.Groups(member...), issuertest.Claims{"hasgroups": g.IntN(10) == 0})
			} else {
				r.Subject.Properties = map[string]any{"roles": held, "groups": member, "tenant": g.one("acme", "globex")}
			}
			before, after := without.Ask(r), with.Ask(r)
			outcomes[[2]bool{before.Allowed(), after.Allowed()}]++
			if before.Failed || after.Failed || after.Allowed() && !before.Allowed() {
				t.Fatalf("seed %d: %s with %v and %v, %s on %s, went from %s to %s under\n%s%s",
					seed, r.Subject.ID, held, member, r.Action.Name, r.Resource.ID, before.Reason, after.Reason, system, ceiling)
			}
		}
	}
	for _, outcome := range [][2]bool{{true, true}, {true, false}, {false, false}} {
		if outcomes[outcome] < 50 {
			t.Errorf("the cases are too one-sided to show anything: %v", outcomes)
		}
	}
}
