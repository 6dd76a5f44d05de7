package generate

import (
	"slices"

	"github.com/writ/writ/manifests"
)

// A Scenario is one check of a world, after some changes to its data.
type Scenario struct {
	World   *World
	Changes []manifests.Change
	Check   Check
}

// Manifest is that of the world, declaring what the changes need too.
func (s *Scenario) Manifest() map[string]any { return s.World.Manifest(s.Changes...) }

// Shrink makes the scenario as small as it can while it stays wrong. It offers
// wrong some scenarios whose manifests are not valid, which do not count as wrong.
func (s *Scenario) Shrink(wrong func() bool) {
	k := shrinker{wrong: wrong, shrunk: true}
	// Most faults need no history, and a manifest can then hold the whole data.
	if len(s.Changes) > 0 && !try(&k, s, s.withChangesApplied(s.Changes, nil)) {
		for i, c := range s.Changes {
			rest := slices.Clone(s.Changes)
			rest[i].Write = manifests.Data{}
			try(&k, s, s.withChangesApplied([]manifests.Change{{Write: c.Write}}, rest))
		}
	}
	w := s.World
	try(&k, &w.actions, slices.DeleteFunc(slices.Clone(w.actions), func(a action) bool { return a.name != s.Check.action }))
	for k.shrunk {
		k.shrunk = false
		k.policies(w)
		k.data(&w.data)
		drop(&k, &s.Changes)
		for i := range s.Changes {
			k.data(&s.Changes[i].Write)
			k.data(&s.Changes[i].Delete)
		}
		k.relations(w)
		for _, attributes := range []*manifests.Attributes{&s.Check.context, &s.Check.properties, &s.Check.subject.Attributes, &s.Check.resource.Attributes} {
			drop(&k, attributes)
		}
	}
}

// withChangesApplied returns the scenario with some changes made to its manifest's data, and the rest still to come.
func (s *Scenario) withChangesApplied(made, rest []manifests.Change) Scenario {
	var empty *manifests.Dataset
	data := empty.Apply(manifests.Change{Write: s.World.data})
	for _, c := range made {
		data = data.Apply(c)
	}
	w := *s.World
	w.data = empty.Diff(data).Write
	return Scenario{World: &w, Changes: rest, Check: s.Check}
}

type shrinker struct {
	wrong  func() bool
	shrunk bool
}

// try keeps a smaller value in a place if the scenario is still wrong with it.
func try[T any](k *shrinker, place *T, smaller T) bool {
	before := *place
	*place = smaller
	if !k.wrong() {
		*place = before
		return false
	}
	k.shrunk = true
	return true
}

// drop removes runs of items from a list: all of them, then halves, down to single ones.
func drop[S ~[]T, T any](k *shrinker, list *S) {
	for size := len(*list); size > 0; size /= 2 {
		for i := 0; i < len(*list); {
			if !try(k, list, slices.Concat((*list)[:i], (*list)[min(i+size, len(*list)):])) {
				i += size
			}
		}
	}
}

func (k *shrinker) policies(w *World) {
	drop(k, &w.actions)
	for i := range w.actions {
		for _, list := range []*[]string{&w.actions[i].deny, &w.actions[i].allow} {
			drop(k, list)
			for j, name := range *list {
				_ = slices.ContainsFunc(w.policy(name).children, func(child string) bool { return try(k, &(*list)[j], child) })
			}
		}
	}
	used := map[string]bool{}
	for _, a := range w.actions {
		w.mark(used, slices.Concat(a.allow, a.deny))
	}
	if len(used) < len(w.policies) {
		try(k, &w.policies, slices.DeleteFunc(slices.Clone(w.policies), func(p policy) bool { return !used[p.name] }))
	}
	for i := range w.policies {
		p := &w.policies[i]
		for _, list := range []*[]string{&p.children, &p.roles, &p.groups, &p.scopes, &p.levels} {
			drop(k, list)
		}
		drop(k, &p.weights)
		if p.expr != nil {
			k.expr(&p.expr)
		}
	}
}

func (w *World) policy(name string) *policy {
	return &w.policies[slices.IndexFunc(w.policies, func(p policy) bool { return p.name == name })]
}

func (w *World) mark(used map[string]bool, names []string) {
	for _, name := range names {
		used[name] = true
		w.mark(used, w.policy(name).children)
	}
}

// expr puts an operand in the place of its expression, or else goes into each.
func (k *shrinker) expr(place **expr) {
	e := *place
	if slices.ContainsFunc(e.args, func(arg *expr) bool { return arg.typ == e.typ && try(k, place, arg) }) {
		k.expr(place)
		return
	}
	for i := range e.args {
		k.expr(&e.args[i])
	}
}

func (k *shrinker) data(d *manifests.Data) {
	drop(k, &d.Relationships)
	for _, entities := range []*[]manifests.Entity{&d.Subjects, &d.Resources} {
		drop(k, entities)
		for i := range *entities {
			drop(k, &(*entities)[i].Attributes)
		}
	}
}

func (k *shrinker) relations(w *World) {
	drop(k, &w.relations)
	for i := range w.relations {
		k.rewrite(&w.relations[i].Rewrite)
		drop(k, &w.relations[i].Direct)
	}
	drop(k, &w.conditions)
	for i := range w.conditions {
		k.expr(&w.conditions[i].expr)
	}
}

func (k *shrinker) rewrite(place **manifests.Rewrite) {
	r := *place
	if slices.ContainsFunc(r.Operands, func(operand *manifests.Rewrite) bool { return try(k, place, operand) }) {
		k.rewrite(place)
		return
	}
	if len(r.Operands) > 2 {
		drop(k, &r.Operands)
	}
	for i := range r.Operands {
		k.rewrite(&r.Operands[i])
	}
}
