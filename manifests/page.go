package manifests

import (
	"errors"
	"fmt"
	"strconv"

	"github.com/writ/writ/envelope"
	"github.com/writ/writ/manifests/internal/index"
)

// Selection picks items from a dataset. Its zero fields pick everything.
type Selection struct {
	// Kind is "subjects", "resources" or "relationships".
	Kind string
	// Subject picks a subject and its relationships. With no ID it picks all of a type.
	Subject envelope.Ref
	// Resource is Subject for resources.
	Resource envelope.Ref
	// Relation picks the relationships of that name.
	Relation string
}

func picks(pattern, ref envelope.Ref) bool {
	return pattern.Type == "" || pattern.Type == ref.Type && (pattern.ID == "" || pattern.ID == ref.ID)
}

// Page returns about size of the selected items, from a cursor or for "" from the
// start, and the cursor of the rest, which is "" at the end. A cursor holds across
// changes and processes: an item that stays is on exactly one page.
func (d *Dataset) Page(s Selection, cursor string, size int) (page Data, next string, err error) {
	p := pager{left: max(size, 1)}
	if cursor != "" {
		const prefix = len("1.0.")
		if len(cursor) > prefix && cursor[:2] == "1." && cursor[3] == '.' {
			p.section = int(cursor[2] - '0')
			p.from, err = strconv.ParseUint(cursor[prefix:], 16, 64)
		}
		if err != nil || p.section > 2 || cursor != p.cursor() {
			return page, "", errors.New("the cursor is not one that an earlier page gave")
		}
	}
	if s.Kind != "" && s.Kind != "subjects" && s.Kind != "resources" && s.Kind != "relationships" {
		return page, "", fmt.Errorf("the kind is subjects, resources or relationships, not %.80q", s.Kind)
	}
	if d == nil {
		return page, "", nil
	}
	wants := func(kind string) bool { return !p.full && (s.Kind == "" || s.Kind == kind) }
	if wants("subjects") && s.Resource.Type == "" && s.Relation == "" {
		fill(&p, 0, &d.subjects, &page.Subjects, func(e *Entity) (Entity, bool) { return *e, picks(s.Subject, e.Ref) })
	}
	if wants("resources") && s.Subject.Type == "" && s.Relation == "" {
		fill(&p, 1, &d.resources, &page.Resources, func(e *Entity) (Entity, bool) { return *e, picks(s.Resource, e.Ref) })
	}
	if wants("relationships") {
		fill(&p, 2, &d.forward, &page.Relationships, func(e *edge) (Relationship, bool) {
			r := e.relationship()
			return r, picks(s.Subject, r.Subject) && picks(s.Resource, r.Resource) && (s.Relation == "" || s.Relation == r.Relation)
		})
	}
	if p.full {
		next = p.cursor()
	}
	return page, next, nil
}

// A pager is a place in a dataset: a tree, and the least key in it.
type pager struct {
	section int
	from    uint64
	left    int
	full    bool
}

func (p *pager) cursor() string { return fmt.Sprintf("1.%d.%x", p.section, p.from) }

// fill never ends a page between two items of one key, which a cursor could not tell apart.
func fill[T, Item any](p *pager, section int, tree *index.Tree[T], into *[]Item, pick func(*T) (Item, bool)) {
	if section < p.section {
		return
	}
	if section > p.section {
		p.section, p.from = section, 0
	}
	for key, stored := range tree.Range(p.from, lastKey) {
		item, picked := pick(stored)
		if !picked {
			continue
		}
		p.full = p.left <= 0 && (len(*into) == 0 || key != p.from)
		p.from = key
		if p.full {
			return
		}
		*into, p.left = append(*into, item), p.left-1
	}
}
