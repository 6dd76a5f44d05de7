package translate

import (
	"fmt"
	"slices"

	"github.com/writ/writ/adapters"
	"github.com/writ/writ/adapters/openfga/internal/api"
	"github.com/writ/writ/manifests"
)

// When OpenFGA meets a cycle on the right of "but not", it denies. In a manifest a cycle grants
// nothing, and so excludes nobody. OpenFGA agrees when it is asked about that right side alone. So
// there is a second model, the cut model, in which each such right side is replaced by a contextual
// tuple. A denied check that can reach a cycle is repeated on the cut model.

// maxSites is how many cuts one check may have to ask about.
const maxSites = 500

// A site is a "but not" with a cut, on one object.
type site struct {
	object    string
	exclusion *expr
}

// placeCuts cuts each "but not" whose right side is recursive.
func (b *builder) placeCuts() {
	known, cuts := map[*definition]bool{}, map[*definition]*definition{}
	for _, d := range slices.Clone(b.definitions) {
		d.body.each(func(e *expr) {
			if e.op != manifests.Exclusion || e.cut != nil || !(&definition{body: e.parts[1]}).recurs(known) {
				return
			}
			e.parts[1] = b.named(d.typ, d.name+"_except", e.parts[1])
			side := e.parts[1].target
			if cuts[side] == nil {
				cuts[side] = &definition{typ: d.typ, name: b.relationNames.fresh(side.name + "_found"), body: this()}
				for _, typ := range b.subjects {
					cuts[side].allow(restriction{typ: typ})
				}
			}
			e.cut = cuts[side]
		})
	}
}

func cutsOf(definitions []*definition) (cuts []*definition) {
	for _, d := range definitions {
		d.body.each(func(e *expr) {
			if e.cut != nil && !slices.Contains(cuts, e.cut) {
				cuts = append(cuts, e.cut)
			}
		})
	}
	return cuts
}

// resolve alternates two questions. Given only the exclusions that surely hold, OpenFGA finds those that
// may hold. Given those, it finds the ones that surely hold. When that set stops growing, resolve asks the
// original question with every exclusion that may hold. This is the well-founded semantics, as on the
// native evaluator. An error in the verdict means that it is undecided.
func (w *walk) resolve(ask Ask) (api.Verdict, error) {
	if len(w.sites) > maxSites {
		return api.Verdict{}, fmt.Errorf("%w: a cycle lies behind more than %d exclusions", adapters.PartialResult, maxSites)
	}
	var undecided error
	put := func(bound []api.Tuple, sites []site) ([]api.Verdict, error) {
		check := w.Check
		check.Model, check.Contextual = w.ids[w.action.cutModel], slices.Concat(check.Contextual, bound)
		if len(check.Contextual) > api.MaxContextual {
			return nil, fmt.Errorf("%w: a cycle lies behind more exclusions than OpenFGA can be told of", adapters.PartialResult)
		}
		checks := slices.Repeat([]api.Check{check}, max(len(sites), 1))
		for i, s := range sites {
			checks[i].Object, checks[i].Relation = s.object, s.exclusion.parts[1].target.name
		}
		verdicts := ask(w.ctx, checks)
		for _, v := range verdicts {
			if v.Err != nil && !api.Undecided(v.Err) {
				return nil, v.Err
			} else if v.Err != nil {
				undecided = v.Err
			}
		}
		return verdicts, nil
	}
	round := func(bound []api.Tuple) (found []api.Tuple, err error) {
		verdicts, err := put(bound, w.sites)
		for i, v := range verdicts {
			s := w.sites[i]
			t := api.Tuple{Key: api.Key{User: w.Check.User, Relation: s.exclusion.cut.name, Object: s.object}}
			if (v.Allowed || v.Err != nil && s.exclusion.unsure) && !slices.Contains(found, t) {
				found = append(found, t)
			}
		}
		return found, err
	}

	var sure []api.Tuple
	for {
		possible, err := round(sure)
		next := sure
		if err == nil && len(possible) != len(sure) {
			next, err = round(possible)
		}
		if err != nil {
			return api.Verdict{}, err
		}
		if len(next) > len(sure) && len(next) < len(possible) {
			sure = next
			continue
		}
		verdicts, err := put(possible, nil)
		if err != nil || verdicts[0].Allowed {
			return api.Verdict{Allowed: err == nil}, err
		}
		return api.Verdict{Err: undecided}, nil
	}
}
