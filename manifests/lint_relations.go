package manifests

import "fmt"

// restrictingRelations finds the relations that a deny policy or a "but not" depends on.
func (l *linter) restrictingRelations() map[*Relation]bool {
	s, found := l.system, map[*Relation]bool{}
	type part struct {
		of      *Relation
		rewrite *Rewrite
	}
	var pending []part
	reach := func(r *Relation) {
		if r != nil && !found[r] {
			found[r], pending = true, append(pending, part{r, r.Rewrite})
		}
	}
	for _, t := range s.Types {
		seen := map[*Policy]bool{}
		for _, a := range t.Actions {
			for _, p := range appendPolicies(nil, seen, a.Deny) {
				reach(t.Relations[p.Relation])
			}
		}
		for _, r := range t.Relations {
			for rewrite := range r.Rewrite.All() {
				if rewrite.Operator == Exclusion {
					pending = append(pending, part{r, rewrite.Operands[1]})
				}
			}
		}
	}
	for ; len(pending) > 0; pending = pending[1:] {
		r := pending[0].of
		for rewrite := range pending[0].rewrite.All() {
			switch rewrite.Operator {
			case Direct:
				reach(r)
				for _, d := range r.Direct {
					reach(s.Relation(d.Type, d.Relation))
				}
			case Computed:
				reach(s.Relation(r.Type, rewrite.Relation))
			case From:
				through := s.Relation(r.Type, rewrite.Through)
				reach(through)
				for _, d := range through.Direct {
					reach(s.Relation(d.Type, rewrite.Relation))
				}
			case Union, Intersection, Exclusion:
			}
		}
	}
	return found
}

func (l *linter) followedRelations() map[*Relation]bool {
	followed := map[*Relation]bool{}
	for _, t := range l.system.Types {
		for _, r := range t.Relations {
			for rewrite := range r.Rewrite.All() {
				if rewrite.Operator == From {
					followed[t.Relations[rewrite.Through]] = true
				}
			}
		}
	}
	return followed
}

// relationSubjects warns of a ban that takes a group itself, where its members were meant.
func (l *linter) relationSubjects() {
	for key, n := range l.members("types") {
		t := l.system.Types[key.Text()]
		for name, at := range n.Get("relations").Members() {
			r := t.Relations[name.Text()]
			if !l.restricting[r] || l.followed[r] {
				continue
			}
			for _, d := range r.Direct {
				if d.Relation == "" && !l.mayAct(d.Type) {
					l.warn(at, fmt.Sprintf("write %s#RELATION for its members, or declare %[1]s under subjects", d.Type),
						"relation %s: %s is no subject type, so naming one here restricts nobody", r.Name, d.Type)
				}
			}
		}
	}
}

// mayAct reports whether checks can be expected for subjects of a type. Where a
// manifest lists none, that is any but a type with members.
func (l *linter) mayAct(typ string) bool {
	if len(l.system.Subjects) > 0 {
		return l.system.Subjects[typ] != nil
	}
	return l.system.Relation(typ, "member") == nil && l.system.Relation(typ, "members") == nil
}
