package manifests

import (
	"encoding/json"
	"errors"
	"fmt"
	"maps"
	"slices"
	"strconv"
	"strings"

	"github.com/writ/writ/manifests/document"
)

var models = []Model{RBAC, ABAC, ReBAC, PBAC, DSAC, RADAC, SBAC}

func (s *policyScope) policies(list *document.Node) []*Policy {
	var policies []*Policy
	for _, name := range s.distinct(list) {
		policies = append(policies, s.policy(name))
	}
	return policies
}

// policy returns the named policy. After a problem it is incomplete, but not nil.
func (s *policyScope) policy(name *document.Node) *Policy {
	if p := s.built[name.Text()]; p != nil {
		return p
	}
	p := &Policy{Name: name.Text()}
	written, defined := s.written[p.Name]
	if !defined {
		s.report(name, "", undefined("policy", p.Name, s.written))
		return p
	}
	s.built[p.Name], s.used[p.Name] = p, true
	s.uses, s.conditionBytes = s.uses+1, s.conditionBytes+len(written.Get(string(ABAC)).Text())
	if !s.accepted && (s.uses > maxPolicyUses || s.conditionBytes > maxConditionsBytes) {
		s.abort(name, "split the system", "counted once for each type, more than %d policies are used, or %d MiB of conditions", maxPolicyUses, maxConditionsBytes>>20)
	}
	given := slices.DeleteFunc(slices.Clone(models), func(m Model) bool { return written.Get(string(m)) == nil })
	if len(given) != 1 {
		s.problems.Add(written, "give it one of rbac, abac, rebac, pbac, dsac, radac and sbac; pbac combines policies",
			"policy %q has %d models", p.Name, len(given))
		return p
	}
	p.Model = given[0]
	n := written.Get(string(p.Model))
	if err := s.fill(p, n); err != nil && !s.alreadyReported[p.Name+"\n"+err.Error()] {
		s.alreadyReported[p.Name+"\n"+err.Error()] = true
		prefix := fmt.Sprintf("policy %q: ", p.Name)
		if s.where != "" {
			prefix = fmt.Sprintf("policy %q, as %s uses it: ", p.Name, s.where)
		}
		s.report(n, prefix, err)
	}
	return p
}

func (s *policyScope) fill(p *Policy, n *document.Node) (err error) {
	switch p.Model {
	case RBAC:
		p.Roles, p.Groups = n.Get("roles").Strings(), n.Get("groups").Strings()
		if len(p.Roles)+len(p.Groups) == 0 {
			return fixableError{"it names no role and no group", "list one"}
		}
	case SBAC:
		// "All of none" would be true for everybody.
		p.Scopes = n.Get("scopes").Strings()
		if len(p.Scopes) == 0 {
			return fixableError{"it names no scope", "list one"}
		}
	case ABAC:
		if n.Kind() == document.String {
			p.Condition, err = s.condition(strings.TrimSpace(n.Text()))
		}
	case ReBAC:
		p.Relation = n.Text()
		if s.relations[p.Relation] == nil {
			return undefined("relation", p.Relation, s.relations)
		}
	case PBAC:
		p.Strategy = strategyOf(n)
		if len(n.Get("policies").Items()) == 0 {
			return fixableError{"it combines no policies", "list one"}
		}
		if !s.unusable[p.Name] {
			p.Policies = s.policies(n.Get("policies"))
		}
	case DSAC:
		return s.sensitivity(p, n)
	case RADAC:
		p.Condition, err = s.risk(n)
	}
	return err
}

func (s *policyScope) condition(source string) (c *Condition, err error) {
	// A condition that was compiled for another type is reused if everything that it reads has the same type.
	differs := func(f Field) bool { return s.fields[f.Scope][f.Name] != f.Type }
	c = s.compiled[source]
	if c != nil && !slices.ContainsFunc(c.Fields, differs) {
		return c, nil
	}
	if err := s.checkGrowth(source); err != nil {
		return nil, err
	}
	if s.env == nil {
		if s.env, err = s.fields.env(); err != nil {
			return nil, err
		}
	}
	// One that names a scope's own type may read more than its Fields.
	if c, err = compileCondition(s.env, s.fields, source); err == nil && !strings.Contains(source, scopePrefix) {
		s.compiled[source] = c
	}
	return c, err
}

func (s *policyScope) sensitivity(p *Policy, n *document.Node) error {
	field := func(key string) (Field, error) {
		scope, name, _ := strings.Cut(n.Get(key).Text(), ".")
		if s.fields[Scope(scope)] == nil {
			return Field{}, fixableError{key + " must name an attribute", "write one such as resource.classification or subject.clearance"}
		}
		f, err := s.fields.lookup(Scope(scope), name)
		if err == nil && f.Type != TypeString {
			err = fixableError{fmt.Sprintf("type error: %s is of type %s", f, f.Type), "levels are strings"}
		}
		return f, err
	}
	var levelsErr, labelErr, clearanceErr error
	s.distinct(n.Get("levels"))
	p.Levels = n.Get("levels").Strings()
	if len(p.Levels) == 0 {
		levelsErr = fixableError{"it has no levels", "list them, lowest first"}
	}
	p.Label, labelErr = field("label")
	p.Clearance, clearanceErr = field("clearance")
	return errors.Join(levelsErr, labelErr, clearanceErr)
}

const (
	riskAttribute      = "risk"
	wholeRisk     Type = "map<int>"
	fractionRisk  Type = "map<double>"
)

// declareRisk declares context.risk for RADAC, unless the manifest has: in whole
// numbers, which every engine holds exactly, unless a policy has a fraction.
func (l *policyLibrary) declareRisk() {
	if l.system.Context[riskAttribute] != "" {
		return
	}
	for _, written := range l.written {
		radac := written.Get(string(RADAC))
		if radac == nil || l.system.Context[riskAttribute] == fractionRisk {
			continue
		}
		numbers := []*document.Node{radac.Get("max")}
		for _, weight := range radac.Get("weights").Members() {
			numbers = append(numbers, weight)
		}
		l.system.Context[riskAttribute] = wholeRisk
		if slices.ContainsFunc(numbers, func(n *document.Node) bool { return wholeNumber(n.Text()) == nil }) {
			l.system.Context[riskAttribute] = fractionRisk
		}
	}
}

// risk writes the weighted sum as a condition, with the factors in name order.
func (s *policyScope) risk(n *document.Node) (*Condition, error) {
	declared := s.system.Context[riskAttribute]
	if declared != wholeRisk && declared != fractionRisk {
		return nil, fixableError{"type error: context.risk is of type " + string(declared), "declare it as map<int> or map<double>"}
	}
	var errs []error
	literal := func(what string, number *document.Node) string {
		if number.Kind() != document.Number {
			number = nil // schema validation has reported it
		}
		v, err := declared.innermost().Convert(json.Number(number.Text()))
		switch v := v.(type) {
		case Int:
			return strconv.FormatInt(int64(v), 10)
		case Double:
			return strconv.FormatFloat(float64(v), 'e', -1, 64)
		}
		if number != nil {
			errs = append(errs, fixableError{what + " " + err.Error(), "for fractions, declare context.risk as map<double>"})
		}
		return map[Type]string{wholeRisk: "0", fractionRisk: "0.0"}[declared]
	}
	weights := map[string]*document.Node{}
	for name, weight := range n.Get("weights").Members() {
		weights[name.Text()] = weight
	}
	var terms []string
	for _, name := range slices.Sorted(maps.Keys(weights)) {
		terms = append(terms, fmt.Sprintf("%s * context.risk[%q]", literal("the weight of "+name, weights[name]), name))
	}
	source := strings.Join(terms, " + ") + " <= " + literal("max", n.Get("max"))
	if len(errs) > 0 || len(terms) == 0 {
		return nil, errors.Join(errs...)
	}
	return s.condition(source)
}
