package manifests

import (
	"cmp"
	"fmt"
	"maps"
	"slices"
	"strings"

	"cel.dev/cel-go/cel"

	"github.com/writ/writ/envelope"
	"github.com/writ/writ/manifests/document"
)

// A policyLibrary holds the policies as written, and checks each where it is used.
type policyLibrary struct {
	*builder
	written map[string]*document.Node
	used    map[string]bool
	// unusable has the policies on a cycle, or nested too deep.
	unusable map[string]bool
	// alreadyReported keeps one error from being repeated for every type that uses the policy.
	alreadyReported map[string]bool
	subject         map[string]Type
	// compiled has the latest condition of each text.
	compiled map[string]*Condition
	// uses and conditionBytes count what has been built, in all scopes.
	uses, conditionBytes int
}

// A policyScope is a place where policies are used: a resource type, and the attributes
// of an action. Actions that agree on both share their policies.
type policyScope struct {
	*policyLibrary
	// where is for messages, such as "invoice".
	where     string
	relations map[string]*Relation
	fields    fields
	env       *cel.Env
	built     map[string]*Policy
}

func (b *builder) actions() {
	l := &policyLibrary{
		builder: b, written: map[string]*document.Node{}, used: map[string]bool{}, unusable: map[string]bool{}, alreadyReported: map[string]bool{},
		subject: withIdentity(subjectBuiltIns), compiled: map[string]*Condition{},
	}
	for _, t := range b.system.Subjects {
		mergeAttributes(l.subject, t.Attributes, "")
	}
	for key, n := range b.members("policies") {
		l.written[b.name(key, "policy", freeName)] = n
	}
	l.declareRisk()
	l.refuseCycles()

	// A policy that nothing uses is still checked, against all types at once.
	anywhere := l.policyScope("", &ResourceType{Relations: map[string]*Relation{}}, nil)
	for key, n := range b.members("types") {
		t := b.system.Types[key.Text()]
		l.actionsOf(t, n.Get("actions"))
		maps.Copy(anywhere.relations, t.Relations)
		mergeAttributes(anywhere.fields[ScopeResource], t.Attributes, TypeAny)
		for _, a := range t.Actions {
			mergeAttributes(anywhere.fields[ScopeAction], a.Attributes, TypeAny)
		}
	}
	used := maps.Clone(l.used)
	for key := range b.members("policies") {
		if !used[key.Text()] {
			b.problems.Warn(key, "name it in an action's allow or deny list, or remove it", "nothing uses the policy %q", key.Text())
			anywhere.policy(key)
		}
	}
}

func withIdentity(attributes map[string]Type) map[string]Type {
	all := map[string]Type{"id": TypeString, "type": TypeString}
	maps.Copy(all, attributes)
	return all
}

// mergeAttributes adds attributes to into. One whose types disagree gets the type clash.
func mergeAttributes(into, attributes map[string]Type, clash Type) {
	for name, typ := range attributes {
		if before, ok := into[name]; ok && before != typ {
			typ = clash
		}
		into[name] = typ
	}
}

func (l *policyLibrary) policyScope(where string, t *ResourceType, action map[string]Type) *policyScope {
	fs := fields{
		ScopeSubject: l.subject, ScopeResource: withIdentity(t.Attributes),
		ScopeAction: {"name": TypeString}, ScopeContext: l.system.Context,
	}
	maps.Copy(fs[ScopeAction], action)
	return &policyScope{policyLibrary: l, where: where, relations: t.Relations, fields: fs, built: map[string]*Policy{}}
}

func (l *policyLibrary) actionsOf(t *ResourceType, actions *document.Node) {
	sites := map[string]*policyScope{}
	add := func(key, n *document.Node) {
		a := &Action{
			Type: t.Name, Name: l.name(key, "action", freeName), Strategy: strategyOf(n), Position: key.Position(),
			Attributes: l.attributes(n.Get("attributes").Members(), map[string]Type{}, []string{"name"}),
		}
		signature := fmt.Sprint(a.Attributes)
		if sites[signature] == nil {
			sites[signature] = l.policyScope(t.Name+" "+a.Name, t, a.Attributes)
		}
		a.Allow, a.Deny = sites[signature].policies(n.Get("allow")), sites[signature].policies(n.Get("deny"))
		if c := n.Get("caring"); c != nil {
			a.Caring = &envelope.Descriptor{
				Planes: c.Get("planes").Strings(), Capabilities: c.Get("capabilities").Strings(), ExposureModes: c.Get("exposure_modes").Strings(),
				Conditions: c.Get("conditions").Strings(), Restrictions: c.Get("restrictions").Strings(),
			}
			l.checkCaring(c, a.Caring)
		}
		t.Actions[a.Name] = a
	}
	for key, n := range actions.Members() {
		add(key, n)
	}
	for _, key := range l.distinct(actions) {
		add(key, nil)
	}
}

func strategyOf(n *document.Node) Strategy {
	return cmp.Or(Strategy(n.Get("strategy").Text()), Unanimous)
}

// distinct returns a list's items, and refuses one that is there twice.
func (b *builder) distinct(list *document.Node) []*document.Node {
	seen := map[string]bool{}
	for _, item := range list.Items() {
		if seen[item.Text()] {
			b.problems.Add(item, "remove one", "duplicate %.80q in this list", item.Text())
		}
		seen[item.Text()] = true
	}
	return list.Items()
}

func (l *policyLibrary) refuseCycles() {
	depths := map[string]int{}
	var path []string
	var depth func(name string) int
	depth = func(name string) int {
		if d, done := depths[name]; done {
			return d
		}
		path = append(path, name)
		deepest := 0
		for _, child := range l.written[name].Get("pbac").Get("policies").Items() {
			if i := slices.Index(path, child.Text()); i >= 0 {
				l.problems.Add(child, "remove one of these references", "cycle among policies: %s > %s", strings.Join(path[i:], " > "), child.Text())
				l.unusable[name] = true
			} else if len(path) > maxNesting {
				deepest = maxNesting
			} else {
				deepest = max(deepest, depth(child.Text()))
			}
		}
		if deepest >= maxNesting {
			l.problems.Add(l.written[name], "flatten them", "policies nest deeper than %d levels under %q", maxNesting, name)
			l.unusable[name], deepest = true, 0
		}
		path, depths[name] = path[:len(path)-1], deepest+1
		return deepest + 1
	}
	for key := range l.members("policies") {
		depth(key.Text())
	}
}

// CanAllow reports whether some check could be allowed. It looks at the shape of
// the lists and at constant conditions, so true is not a proof.
func (a *Action) CanAllow() bool {
	isConstant := func(p *Policy, value string) bool { return p.Model == ABAC && p.Condition.Source == value }
	known := map[*Policy]bool{}
	for _, p := range a.Deny {
		known[p] = false
		if isConstant(p, "true") {
			return false
		}
	}
	var enough func(Strategy, []*Policy) bool
	enough = func(strategy Strategy, policies []*Policy) bool {
		possible := 0
		for _, p := range policies {
			if _, ok := known[p]; !ok {
				known[p] = !isConstant(p, "false") && (p.Model != PBAC || enough(p.Strategy, p.Policies))
			}
			if known[p] {
				possible++
			}
		}
		return possible >= strategy.Needs(len(policies))
	}
	return enough(a.Strategy, a.Allow)
}
