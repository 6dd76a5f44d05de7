package native

import (
	"fmt"

	"github.com/writ/writ/adapters"
	"github.com/writ/writ/manifests"
)

// Limits on one ReBAC policy in one check.
const (
	// maxNodes is how many pairs of object and relation are looked at.
	maxNodes = 200_000
	// solveBudget is how many steps finding them may take, and again deciding them.
	solveBudget = 2_000_000
)

// A solver decides a relation on any graph, by the well-founded semantics of logic programs: a cycle grants nothing, and a
// node that depends on its own negation is unknown. The result never depends on the order of the data.
type solver struct {
	graph
	cells map[node]*cell
	// order has the cells that were explored, nearest to the root first.
	order []*cell
	// limit is set when some node was left unknown for lack of depth, room or time.
	limit error
}

type cell struct {
	node
	depth    int
	explored bool
	// dependents are the cells whose definitions lead here.
	dependents []*cell
	queued     bool
	// provedAt is the cell's position, from 1, in the order in which cells were proved true. It is 0 until then.
	provedAt int
	// possible is false once the cell is proved false.
	possible bool
}

func solve(g graph, root node) *solver {
	s := &solver{graph: g, cells: map[node]*cell{}}
	s.explore(root)
	s.fixpoint(s.cells[root])
	if s.costly {
		s.stop(manifests.ErrTooCostly)
	}
	return s
}

func (s *solver) stop(why error) {
	if s.limit == nil {
		s.limit = fmt.Errorf("%w: %w", adapters.PartialResult, why)
	}
}

// exhausted reports whether the work must end.
func (s *solver) exhausted() bool {
	if err := s.exceeded(); err != nil {
		s.limit, s.budget = err, 0
	} else if s.budget <= 0 {
		s.stop(fmt.Errorf("the relationships take more than %d steps to follow", solveBudget))
	}
	return s.budget <= 0
}

// explore finds the nodes breadth first, so that depth is the shortest way to each.
func (s *solver) explore(root node) {
	var current *cell
	level := [2][]*cell{{{node: root, possible: true}}}
	s.cells[root], s.budget = level[0][0], solveBudget
	s.next = func(n node, hops int) manifests.Truth {
		c := s.cells[n]
		if c == nil && len(s.cells) >= maxNodes {
			s.stop(fmt.Errorf("the relationships reach more than %d objects", maxNodes))
			return manifests.Unknown
		}
		if c == nil {
			c = &cell{node: n, depth: manifests.MaxRelationDepth + 2, possible: true}
			s.cells[n] = c
		}
		if depth := current.depth + hops; depth < c.depth {
			c.depth, level[hops] = depth, append(level[hops], c)
		}
		c.dependents = append(c.dependents, current)
		return manifests.Unknown
	}
	for ; len(level[0]) > 0; level = [2][]*cell{level[1]} {
		for i := 0; i < len(level[0]) && !s.exhausted(); i++ {
			current = level[0][i]
			switch {
			case current.explored:
			case current.depth > manifests.MaxRelationDepth:
				s.stop(fmt.Errorf("the relationships go deeper than %d", manifests.MaxRelationDepth))
			default:
				// A cell whose links were not all seen must never be proved false.
				s.value(current.node, current.relation.Rewrite)
				if !s.exhausted() {
					current.explored, s.order = true, append(s.order, current)
				}
			}
		}
	}
}

// truth is what is known of a node so far. One that was not explored is unknown.
func (s *solver) truth(n node) manifests.Truth {
	switch c := s.cells[n]; {
	case c != nil && c.provedAt > 0:
		return manifests.True
	case c != nil && !c.possible:
		return manifests.False
	}
	return manifests.Unknown
}

// fixpoint alternates two passes. The first proves true what it can. The second proves
// false every cell that could not be true even if all unknowns were in its favour.
// Through a "but not", each pass can give the other new results.
func (s *solver) fixpoint(root *cell) {
	s.budget = solveBudget
	s.next = func(n node, _ int) manifests.Truth { return s.truth(n) }
	proved := 0
	for open := s.order; s.truth(root.node) == manifests.Unknown; {
		s.propagate(open, func(c *cell) bool {
			if c.provedAt > 0 || !c.possible || s.value(c.node, c.relation.Rewrite) != manifests.True {
				return false
			}
			proved++
			c.provedAt = proved
			return true
		})
		if root.provedAt > 0 {
			return
		}

		open = undecided(open)
		doubted := make(map[*cell]bool, len(open))
		for _, c := range open {
			c.possible, doubted[c] = false, true
		}
		s.propagate(open, func(c *cell) bool {
			if c.possible || !doubted[c] {
				return false
			}
			c.possible = s.value(c.node, c.relation.Rewrite) != manifests.False
			return c.possible
		})
		if s.exhausted() {
			// The pass was interrupted, so it has proved nothing false.
			for _, c := range open {
				c.possible = true
			}
			return
		}
		open = undecided(open)
		if len(open) == len(doubted) {
			return
		}
	}
}

func undecided(cells []*cell) (open []*cell) {
	for _, c := range cells {
		if c.provedAt == 0 && c.possible {
			open = append(open, c)
		}
	}
	return open
}

// propagate visits the cells, farthest first, and then the dependents of each cell that changed.
func (s *solver) propagate(cells []*cell, changed func(*cell) bool) {
	queue := make([]*cell, len(cells))
	for i, c := range cells {
		queue[len(cells)-1-i], c.queued = c, true
	}
	for ; len(queue) > 0 && !s.exhausted(); queue = queue[1:] {
		c := queue[0]
		s.budget--
		c.queued = false
		if !changed(c) {
			continue
		}
		for _, reader := range c.dependents {
			if !reader.queued {
				reader.queued, queue = true, append(queue, reader)
			}
		}
	}
}
