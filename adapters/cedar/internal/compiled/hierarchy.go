package compiled

import (
	"cmp"
	"fmt"
	"strconv"

	"github.com/cedar-policy/cedar-go/types"

	"github.com/writ/writ/adapters"
	"github.com/writ/writ/envelope"
	"github.com/writ/writ/manifests"
)

// Limits on the relationships that one check reads.
const (
	maxUsersets = 200_000
	maxLinks    = 2_000_000
)

// A userset is those who have a relation to an object, as a Cedar entity. Its
// parents are the usersets and subjects that it takes in, one relationship away,
// so "userset in principal" has Cedar search outwards from the resource. The other
// way round, a check would cost as much as all that the subject can reach.
type userset struct {
	usersetKey
	tree    *tree
	depth   int
	built   bool
	parents types.EntityUIDSet
}

type usersetKey struct {
	object envelope.Ref
	union  *union
}

// A tree is the usersets under one root. They are built as Cedar asks for them,
// but nearest first, so that the depth limit does not depend on Cedar's order.
type tree struct {
	possible bool
	index    map[usersetKey]int
	unbuilt  []*userset
}

func (c *check) userset(id types.String) (types.EntityUIDSet, bool) {
	if c.usersets == nil {
		for _, r := range c.action.roots {
			c.add(&tree{possible: r.possible, index: map[usersetKey]int{}}, usersetKey{c.facts.Resource.Ref, r.union}, 0)
		}
	}
	i, err := strconv.Atoi(string(id))
	if err != nil || i < 0 || i >= len(c.usersets) {
		return types.EntityUIDSet{}, false
	}
	u := c.usersets[i]
	for !u.built {
		next := u.tree.unbuilt[0]
		u.tree.unbuilt = u.tree.unbuilt[1:]
		next.parents, next.built = types.NewEntityUIDSet(c.parents(next)...), true
	}
	return u.parents, true
}

func (c *check) add(t *tree, key usersetKey, depth int) types.EntityUID {
	i, known := t.index[key]
	if !known {
		i = len(c.usersets)
		u := &userset{usersetKey: key, tree: t, depth: depth}
		t.index[key], t.unbuilt, c.usersets = i, append(t.unbuilt, u), append(c.usersets, u)
	}
	return usersetUID(i)
}

// parents leaves out what cannot change Cedar's answer: other subjects, and all
// else where a relationship names the principal.
func (c *check) parents(u *userset) (parents []types.EntityUID) {
	if !c.withinLimits(u) {
		return c.unknownParents(u)
	}
	system, subject := c.model.system, c.facts.Subject.Ref
	follow := func(link manifests.Relationship, relation string) bool {
		c.links++
		if !c.withinLimits(u) {
			parents = append(parents, c.unknownParents(u)...)
			return false
		}
		if r := system.Relation(link.Subject.Type, relation); r != nil && c.linkHolds(link, u.tree.possible) {
			parents = append(parents, c.add(u.tree, usersetKey{link.Subject, c.model.unions[r]}, u.depth+1))
		}
		return true
	}
	for _, r := range u.union.direct {
		usersets := false
		for _, d := range r.Direct {
			usersets = usersets || d.Relation != ""
			if d.Relation != "" || d.Type != subject.Type {
				continue
			}
			wanted := manifests.Relationship{Resource: u.object, Relation: r.Name, Subject: subject, Wildcard: d.Wildcard}
			if d.Wildcard {
				wanted.Subject.ID = ""
			}
			if link, ok := c.data.Find(wanted); ok && c.linkHolds(link, u.tree.possible) {
				return []types.EntityUID{c.request.Principal}
			}
		}
		if usersets {
			c.data.Usersets(u.object, r.Name)(func(link manifests.Relationship) bool { return follow(link, link.SubjectRelation) })
		}
	}
	for _, part := range u.union.from {
		c.data.Of(u.object, part.Through)(func(link manifests.Relationship) bool { return follow(link, part.Relation) })
	}
	return parents
}

func (c *check) withinLimits(u *userset) bool {
	var limit error
	switch {
	case u.union == nil:
		limit = fmt.Errorf("%w: a stored relationship does not fit the manifest", adapters.PartialResult)
	case u.depth > manifests.MaxRelationDepth:
		limit = fmt.Errorf("%w: the relationships go deeper than %d", adapters.PartialResult, manifests.MaxRelationDepth)
	case len(c.usersets) > maxUsersets || c.links > maxLinks:
		if c.limit == nil {
			c.limit = fmt.Errorf("%w: the relationships reach more than %d objects, or take more than %d steps", adapters.PartialResult, maxUsersets, maxLinks)
		}
		return false
	default:
		limit = c.ctx.Err()
	}
	c.limit = cmp.Or(c.limit, limit)
	return limit == nil
}

// unknownParents stands for relationships that were not read: they may lead to the principal, but not surely.
func (c *check) unknownParents(u *userset) []types.EntityUID {
	if u.tree.possible != c.assumeUnreadHolds {
		return []types.EntityUID{c.request.Principal}
	}
	return nil
}

// linkHolds has Cedar decide whether a relationship surely, or possibly, holds.
func (c *check) linkHolds(link manifests.Relationship, possible bool) bool {
	if link.Condition == nil {
		return true
	}
	name := link.Condition.Name
	condition := c.model.conditions[name]
	if condition == nil || condition.unsupported != nil {
		return possible
	}
	// Attributes.Get finds the first of a name, so the relationship's own values win.
	parameters := append(append(manifests.Attributes{}, link.Condition.Context...), c.facts.Arguments[name]...)
	request := c.request
	request.Action, request.Context = conditionUID(name, !possible), condition.context.record(&manifests.Facts{Context: parameters, Now: c.facts.Now})
	if possible {
		fails, _ := c.authorize(&condition.fails, request)
		return !fails
	}
	holds, _ := c.authorize(&condition.holds, request)
	return holds
}
