package manifests

import (
	"slices"

	"github.com/writ/writ/manifests/document"
)

// maxLintSteps bounds a linter's searches. Once the steps are used up, it assumes that every doubtful rule is correct.
const maxLintSteps = 20_000_000

// A linter warns of the rules in a valid manifest that can never apply. It judges
// each by the manifest alone, since a hub's data and tokens can hold anything.
type linter struct {
	*builder
	// literals has the texts that the manifest says it means as they are written.
	literals map[string]bool
	// policies has every policy that some action uses.
	policies []*Policy
	// written has each policy's definition, by name.
	written map[string]*document.Node
	// restricting has the relations through which access can be taken away.
	restricting map[*Relation]bool
	// followed has the relations that some relation follows with "from".
	followed map[*Relation]bool
	// sampled has the id prefixes of Identity.SubjectSamples.
	sampled map[string]bool
	// roles has those that the policies name.
	roles map[string]bool
	// logic has the formula of each condition.
	logic map[*Condition]*formula
	// passedTo has, by condition and parameter, the functions that a relationship's condition gives it to.
	passedTo map[[2]string][]string
	// warnedConstant has the policies whose conditions have been warned of.
	warnedConstant map[string]bool
	// actions has the name of every action, and parameters of every parameter in a route's path.
	actions, parameters map[string]bool
	steps               int
}

func (b *builder) lint() {
	l := &linter{
		builder: b, literals: map[string]bool{}, written: map[string]*document.Node{}, roles: map[string]bool{},
		passedTo: map[[2]string][]string{}, sampled: map[string]bool{},
		logic: map[*Condition]*formula{}, warnedConstant: map[string]bool{}, actions: map[string]bool{}, parameters: map[string]bool{},
	}
	for _, doc := range b.docs {
		for _, text := range doc.Get("literals").Strings() {
			l.literals[text] = true
		}
	}
	for name, n := range b.members("policies") {
		l.written[name.Text()] = n
	}
	seen := map[*Policy]bool{}
	for a := range b.system.Actions() {
		l.policies, l.actions[a.Name] = appendPolicies(l.policies, seen, slices.Concat(a.Allow, a.Deny)), true
	}
	if len(b.system.Types) == 0 && l.restrictsOrStores() {
		l.warn(b.docs[0].Get("system"), "if the file belongs to another system, mend the name", "system %q has no types, so nothing in it applies to any check", b.system.Name)
	}
	l.restricting, l.followed = l.restrictingRelations(), l.followedRelations()
	l.declaredNames()
	l.policyNames()
	l.routes()
	l.relationSubjects()
	l.identityRules()
	l.conditions()
	l.storedData()
	l.denies()
	l.misspeltRoles()
	l.guardedAttributes()
	l.exportBlocks()
	l.testProperties()
}

func (l *linter) restrictsOrStores() bool {
	subjects, _, _ := l.system.Data.Len()
	return subjects > 0 || l.section("identity") != nil || l.section("ceiling") != nil
}

// appendPolicies adds some policies and all that they combine, less those that were seen.
func appendPolicies(all []*Policy, seen map[*Policy]bool, policies []*Policy) []*Policy {
	for _, p := range policies {
		if !seen[p] {
			seen[p] = true
			all = appendPolicies(append(all, p), seen, p.Policies)
		}
	}
	return all
}

func (l *linter) warn(at *document.Node, suggestion, format string, args ...any) {
	l.warnAt(at.Position(), suggestion, format, args...)
}

func (l *linter) warnAt(at document.Position, suggestion, format string, args ...any) {
	if len(l.problems) < document.MaxProblems {
		p := at.Problem(suggestion, format, args...)
		p.Warning = true
		l.problems = append(l.problems, p)
	}
}

// spend reports whether there are that many steps left to take.
func (l *linter) spend(steps int) bool {
	l.steps += steps
	return l.steps <= maxLintSteps
}

// each returns a list's items, or else the node itself.
func each(n *document.Node) []*document.Node {
	if n == nil || n.Kind() == document.List {
		return n.Items()
	}
	return []*document.Node{n}
}
