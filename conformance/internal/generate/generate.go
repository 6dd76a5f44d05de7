package generate

import (
	"fmt"
	"math/rand/v2"
	"slices"
	"time"

	"github.com/writ/writ/envelope"
	"github.com/writ/writ/manifests"
)

// A Generator makes one World, and then changes and checks for it.
type Generator struct {
	*rand.Rand
	World *World
	pools
	graph
	// attributed has the entities that are stored with some attribute.
	attributed map[envelope.Ref]bool
}

// New returns the generator of a seed's nth world. scale, from 1, multiplies the size of its data.
func New(seed, n uint64, scale int) *Generator {
	g := &Generator{Rand: rand.New(rand.NewPCG(seed, n)), World: &World{risk: manifests.TypeInt}} //nolint:gosec // a run must repeat from its seed
	g.attributed = map[envelope.Ref]bool{}
	g.fillPools()
	if g.chance(10) {
		g.World.risk = manifests.TypeDouble
	}
	g.makeGraph(scale)
	const policies, actions = 12, 12
	for i := range policies {
		g.World.policies = append(g.World.policies, g.policy(fmt.Sprint("p", i)))
	}
	for i := range actions {
		g.World.actions = append(g.World.actions, g.action(fmt.Sprint("a", i)))
	}
	for _, typ := range []string{"user", "service", resourceType} {
		for _, id := range g.ids[typ] {
			if g.chance(90) {
				g.addEntity(&g.World.data, envelope.Ref{Type: typ, ID: id})
			}
		}
	}
	// The manifest declares only what it uses, and a change may write any attribute.
	g.World.data.Subjects = append(g.World.data.Subjects, manifests.Entity{
		Ref: envelope.Ref{Type: "user", ID: "has-all"}, Attributes: g.attributes(manifests.ScopeSubject, 100, false),
	})
	g.World.data.Resources = append(g.World.data.Resources, manifests.Entity{
		Ref: envelope.Ref{Type: resourceType, ID: "has-all"}, Attributes: g.attributes(manifests.ScopeResource, 100, false),
	})
	g.World.data.Relationships = g.relationships(scale * (20 + g.IntN(40)))
	return g
}

var (
	strategies = []manifests.Strategy{manifests.Affirmative, manifests.Unanimous, manifests.Consensus}
	// models is weighted towards those with the most to get wrong.
	models = []manifests.Model{
		manifests.RBAC, manifests.RBAC, manifests.SBAC, manifests.DSAC, manifests.RADAC, manifests.PBAC, manifests.PBAC,
		manifests.ABAC, manifests.ABAC, manifests.ABAC, manifests.ABAC, manifests.ABAC, manifests.ReBAC, manifests.ReBAC, manifests.ReBAC,
	}
)

func (g *Generator) policyNames(n int) (names []string) {
	for _, p := range some(g.Rand, g.World.policies, n) {
		names = append(names, p.name)
	}
	return names
}

func (g *Generator) policy(name string) policy {
	p := policy{name: name, model: pick(g.Rand, models)}
	if p.model == manifests.PBAC && len(g.World.policies) < 2 {
		p.model = manifests.ABAC
	}
	switch p.model {
	case manifests.RBAC:
		p.roles = some(g.Rand, g.names, g.IntN(3))
		if len(p.roles) == 0 || g.chance(25) {
			p.groups = some(g.Rand, g.names, 1+g.IntN(2))
		}
	case manifests.SBAC:
		p.scopes = some(g.Rand, g.names, 1+g.IntN(2))
	case manifests.ABAC:
		known := slices.DeleteFunc(slices.Clone(fields), func(f field) bool { return f.scope == "" })
		known = append(known, field{manifests.ScopeSubject, "id", manifests.TypeString, true})
		w := writer{g, pick(g.Rand, []languageLevel{plain, plain, common, common, whole}), known}
		p.expr = w.boolean(g.IntN(4))
	case manifests.ReBAC:
		p.relation = pick(g.Rand, relationNames[resourceType])
	case manifests.DSAC:
		p.levels = some(g.Rand, levels[:3+g.IntN(3)], 3+g.IntN(3))
	case manifests.RADAC:
		for _, key := range some(g.Rand, g.keys, 1+g.IntN(2)) {
			p.weights = append(p.weights, manifests.Attribute{Name: key, Value: g.value(g.World.risk)})
		}
		p.most = g.value(g.World.risk)
	case manifests.PBAC:
		p.strategy, p.children = pick(g.Rand, strategies), g.policyNames(1+g.IntN(5))
	}
	return p
}

func (g *Generator) action(name string) action {
	a := action{name: name, strategy: pick(g.Rand, strategies)}
	switch n := g.IntN(20); {
	case n < 4:
		// With an allow list that is nearly always true, the deny list decides.
		g.World.policies = append(g.World.policies, policy{name: name + "-open", model: manifests.ABAC, expr: constant(manifests.TypeBool, manifests.Bool(true))})
		a.strategy, a.allow, a.deny = manifests.Affirmative, []string{name + "-open"}, []string{g.World.policies[g.IntN(len(g.World.policies)-1)].name}
		return a
	case n < 10:
		a.allow = g.policyNames(1)
	case a.strategy == manifests.Unanimous:
		a.allow = g.policyNames(2)
	default:
		a.allow = g.policyNames(2 + g.IntN(3))
	}
	if g.chance(30) {
		a.deny = g.policyNames(1 + g.IntN(2))
	}
	return a
}

func (g *Generator) addEntity(to *manifests.Data, ref envelope.Ref) {
	e := manifests.Entity{Ref: ref}
	if ref.Type == resourceType {
		e.Attributes = g.attributes(manifests.ScopeResource, g.presence, false)
	} else {
		e.Attributes = g.attributes(manifests.ScopeSubject, g.presence, ref.Type != "user")
	}
	g.attributed[ref] = len(e.Attributes) > 0
	appendEntity(to, e)
}

func appendEntity(to *manifests.Data, e manifests.Entity) {
	if e.Type == resourceType {
		to.Resources = append(to.Resources, e)
	} else {
		to.Subjects = append(to.Subjects, e)
	}
}

// Change returns a change to the data: some of it new, some replaced and some deleted.
func (g *Generator) Change() (c manifests.Change) {
	c.Delete.Relationships = some(g.Rand, g.written, g.IntN(1+len(g.written)/3))
	c.Write.Relationships = g.relationships(g.IntN(12))
	for _, typ := range []string{"user", resourceType} {
		ref := g.ref(typ)
		if g.IntN(3) > 0 {
			g.addEntity(&c.Write, ref)
			continue
		}
		appendEntity(&c.Delete, manifests.Entity{Ref: ref})
		// The hub would remember the attributes, and deny some checks before any engine saw them.
		if g.attributed[ref] {
			appendEntity(&c.Write, manifests.Entity{Ref: ref})
			g.attributed[ref] = false
		}
	}
	return c
}

// Checks returns n checks of the given actions, all at one time.
func (g *Generator) Checks(actions [][2]string, n int) []Check {
	checks := make([]Check, n)
	now := pick(g.Rand, g.times).Add(time.Duration(g.IntN(2)*g.IntN(200)) * time.Hour)
	for i := range checks {
		c := Check{Now: now, action: pick(g.Rand, actions)[1]}
		c.subject.Ref, c.resource.Ref = g.ref("user"), g.ref(resourceType)
		if g.chance(8) {
			c.subject.Ref = g.ref("service")
		} else if g.chance(4) {
			c.subject.ID = "stranger"
		}
		overrides := pick(g.Rand, []int{0, 10, 40})
		c.subject.Attributes, c.resource.Attributes = g.attributes(manifests.ScopeSubject, overrides, false), g.attributes(manifests.ScopeResource, overrides, false)
		c.properties = g.attributes(manifests.ScopeAction, g.presence, false)
		c.context = slices.Concat(g.attributes(manifests.ScopeContext, g.presence, false), g.attributes("", g.presence, false))
		if g.chance(g.presence) {
			c.context = c.context.With(riskName, g.members(g.World.risk))
		}
		checks[i] = c
	}
	return checks
}
