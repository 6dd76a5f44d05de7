package compiled

import (
	"slices"
	"strconv"

	"github.com/cedar-policy/cedar-go/types"

	"github.com/writ/writ/manifests"
)

// A union is a relation, or a part of one, that uses no "and" and no "but not".
// Only such a one can be an entity in Cedar's hierarchy, whose "in" follows any path.
type union struct {
	// direct are the relations whose stored relationships belong to it.
	direct []*manifests.Relation
	// from are its parts of the form "relation from through".
	from []*manifests.Rewrite
	typ  string
}

// flatten returns nil for a relation that is not a union.
func flatten(system *manifests.System, relation *manifests.Relation) *union {
	u := &union{typ: relation.Type}
	seen := map[*manifests.Relation]bool{relation: true}
	for pending := []*manifests.Relation{relation}; len(pending) > 0; pending = pending[1:] {
		for part := range pending[0].Rewrite.All() {
			switch part.Operator {
			case manifests.Direct:
				u.direct = append(u.direct, pending[0])
			case manifests.From:
				u.from = append(u.from, part)
			case manifests.Computed:
				if other := system.Relation(relation.Type, part.Relation); !seen[other] {
					seen[other], pending = true, append(pending, other)
				}
			case manifests.Union:
			default:
				return nil
			}
		}
	}
	return u
}

// A root is a userset of the resource that a policy names.
type root struct {
	*union
	// possible makes it take in the relationships whose conditions are unknown.
	possible bool
}

type wantedRelation struct {
	*manifests.Relation
	want bool
}

// relation holds when the subject surely has, or surely lacks, a relation to the resource.
func (c *compiler) relation(r *manifests.Relation, want bool) code {
	if u := c.model.unions[r]; u != nil {
		return c.userset(r.Name, u, want)
	}
	key := wantedRelation{r, want}
	if written, begun := c.relations[key]; written != nil {
		return *written
	} else if begun {
		return c.unsupported(nestedSetOperations, `relation %q of %s depends on itself through "and" or "but not"`, r.Name, r.Type)
	}
	c.relations[key] = nil
	c.relations[key] = new(c.bounded(c.rewrite(r, r.Rewrite, want)))
	return *c.relations[key]
}

func (c *compiler) rewrite(r *manifests.Relation, part *manifests.Rewrite, want bool) code {
	switch part.Operator {
	case manifests.Direct:
		return c.userset(r.Name+" directly", &union{typ: r.Type, direct: []*manifests.Relation{r}}, want)
	case manifests.From:
		return c.userset(part.Relation+" from "+part.Through, &union{typ: r.Type, from: []*manifests.Rewrite{part}}, want)
	case manifests.Computed:
		return c.relation(c.model.system.Relation(r.Type, part.Relation), want)
	default:
		operands := make([]code, len(part.Operands))
		for i, operand := range part.Operands {
			operands[i] = c.rewrite(r, operand, want != (part.Operator == manifests.Exclusion && i == 1))
		}
		if (part.Operator == manifests.Union) == want {
			return or(operands...)
		}
		return and(operands...)
	}
}

// userset asks Cedar whether the hierarchy leads from a userset of the resource to the principal.
func (c *compiler) userset(name string, u *union, want bool) code {
	name = "#" + name
	if !want {
		name += ", possibly"
	}
	key, uid := "userset\n"+name, usersetUID(len(c.roots))
	if c.names[onResource][key] == "" {
		c.roots = append(c.roots, root{u, !want})
		c.checkUnion(u)
	}
	entity, _ := c.pass(onResource, name, key, func(*manifests.Facts) types.Value { return uid })
	return equals(relate(entity, "in", onPrincipal.code()), want)
}

func usersetUID(index int) types.EntityUID {
	return types.NewEntityUID(usersetType, types.String(strconv.Itoa(index)))
}

// checkUnion reports a union as unsupported unless everything that it refers to fits in Cedar's hierarchy.
func (c *compiler) checkUnion(start *union) {
	pending, seen := []*union{start}, map[*union]bool{start: true}
	follow := func(d manifests.Restriction, relation string) {
		if d.Condition != "" && !slices.Contains(c.conditions, d.Condition) {
			c.conditions = append(c.conditions, d.Condition)
			if r := c.model.conditions[d.Condition].unsupported; r != nil {
				c.unsupported(r.Capability, "in the condition %q, %s", d.Condition, r.Reason)
			}
		}
		r := c.model.system.Relation(d.Type, relation)
		if u := c.model.unions[r]; r != nil && u == nil {
			c.unsupported(nestedSetOperations, `it leads to relation %q of %s, and Cedar can say "and" and "but not" only of the resource itself`, r.Name, r.Type)
		} else if u != nil && !seen[u] {
			seen[u], pending = true, append(pending, u)
		}
	}
	for ; len(pending) > 0; pending = pending[1:] {
		for _, r := range pending[0].direct {
			for _, d := range r.Direct {
				follow(d, d.Relation)
			}
		}
		for _, part := range pending[0].from {
			for _, d := range c.model.system.Relation(pending[0].typ, part.Through).Direct {
				if c.model.system.Relation(d.Type, part.Relation) != nil {
					follow(d, part.Relation)
				}
			}
		}
	}
}
