package generate

import (
	"cmp"
	"maps"
	"math/big"
	"reflect"
	"regexp"
	"slices"
	"strings"
	"time"
	"unicode/utf8"

	"github.com/writ/writ/envelope"
	m "github.com/writ/writ/manifests"
)

// A reference decides a check from the generator's own model, as plainly as can
// be. It borrows the manifest package's value types and none of its logic.
// Throughout, a nil value is unknown.
type reference struct {
	*World
	check     Check
	subjects  map[envelope.Ref]m.Attributes
	resources map[envelope.Ref]m.Attributes
	// links maps a relationship without its condition to that condition.
	links map[m.Relationship]*m.Binding
	// sure and possible are the relations that the check's subject has, and may have.
	sure, possible map[atom]bool
}

type atom struct {
	object   envelope.Ref
	relation string
}

const yes, no = m.Bool(true), m.Bool(false)

func newReference(w *World) *reference {
	r := &reference{World: w, subjects: map[envelope.Ref]m.Attributes{}, resources: map[envelope.Ref]m.Attributes{}, links: map[m.Relationship]*m.Binding{}}
	r.apply(m.Change{Write: w.data})
	return r
}

func (r *reference) apply(c m.Change) {
	for _, e := range c.Delete.Subjects {
		delete(r.subjects, e.Ref)
	}
	for _, e := range c.Delete.Resources {
		delete(r.resources, e.Ref)
	}
	for _, link := range c.Delete.Relationships {
		link.Condition = nil
		delete(r.links, link)
	}
	for _, e := range c.Write.Subjects {
		r.subjects[e.Ref] = e.Attributes
	}
	for _, e := range c.Write.Resources {
		r.resources[e.Ref] = e.Attributes
	}
	for _, link := range c.Write.Relationships {
		condition := link.Condition
		link.Condition = nil
		r.links[link] = condition
	}
}

// vote is true when enough values are, and unknown while they still could be.
func vote(values []m.Value, enough func(trues int) bool) m.Value {
	trues, unknowns := 0, 0
	for _, v := range values {
		switch v {
		case yes:
			trues++
		case nil:
			unknowns++
		}
	}
	switch {
	case enough(trues):
		return yes
	case enough(trues + unknowns):
		return nil
	}
	return no
}

func anyOf(values ...m.Value) m.Value { return vote(values, func(n int) bool { return n > 0 }) }
func allOf(values ...m.Value) m.Value {
	return vote(values, func(n int) bool { return n == len(values) })
}

func not(v m.Value) m.Value {
	if v == nil {
		return nil
	}
	return !v.(m.Bool)
}

func (r *reference) decide(c Check) m.Value {
	r.check, r.sure = c, nil
	a := r.actions[slices.IndexFunc(r.actions, func(a action) bool { return a.name == c.action })]
	return allOf(r.combine(a.strategy, a.allow), not(r.combine(m.Affirmative, a.deny)))
}

func (r *reference) combine(strategy m.Strategy, names []string) m.Value {
	var values []m.Value
	for _, name := range names {
		values = append(values, r.value(r.policy(name)))
	}
	switch strategy {
	case m.Affirmative:
		return anyOf(values...)
	case m.Consensus:
		return vote(values, func(n int) bool { return 2*n > len(values) })
	}
	return allOf(anyOf(values...), allOf(values...))
}

func (r *reference) read(scope m.Scope, name string) m.Value {
	c := &r.check
	var given, stored m.Attributes
	switch scope {
	case m.ScopeSubject:
		if name == "id" {
			return m.String(c.subject.ID)
		}
		if c.subject.Type != "user" && !slices.Contains([]string{m.Roles, m.Groups, m.Scopes}, name) {
			return nil
		}
		given, stored = c.subject.Attributes, r.subjects[c.subject.Ref]
	case m.ScopeResource:
		given, stored = c.resource.Attributes, r.resources[c.resource.Ref]
	case m.ScopeAction:
		given = c.properties
	default:
		given = c.context
	}
	for _, a := range slices.Concat(given, stored) {
		if a.Name == name {
			return a.Value
		}
	}
	if slices.Contains([]string{m.Roles, m.Groups, m.Scopes, m.Labels}, name) {
		return m.List{}
	}
	return nil
}

func (r *reference) value(p *policy) m.Value {
	holds := func(list string, wanted []string) (each []m.Value) {
		for _, name := range wanted {
			each = append(each, m.Bool(slices.Contains(r.read(m.ScopeSubject, list).(m.List), m.Value(m.String(name)))))
		}
		return each
	}
	switch p.model {
	case m.RBAC:
		return anyOf(append(holds(m.Roles, p.roles), holds(m.Groups, p.groups)...)...)
	case m.SBAC:
		return allOf(holds(m.Scopes, p.scopes)...)
	case m.ABAC:
		return r.eval(p.expr, nil)
	case m.DSAC:
		place := func(scope m.Scope) int {
			return slices.IndexFunc(p.levels, func(level string) bool { return r.read(scope, levelName) == m.String(level) })
		}
		if place(m.ScopeSubject) < 0 || place(m.ScopeResource) < 0 {
			return nil
		}
		return m.Bool(place(m.ScopeSubject) >= place(m.ScopeResource))
	case m.RADAC:
		risks, _ := r.read(m.ScopeContext, riskName).(m.Map)
		total := map[m.Type]m.Value{m.TypeInt: m.Int(0), m.TypeDouble: m.Double(0)}[r.risk]
		for _, w := range p.weights {
			total = operate("+", total, operate("*", w.Value, risks[w.Name]))
		}
		return operate("<=", total, p.most)
	case m.ReBAC:
		return r.related(atom{r.check.resource.Ref, p.relation})
	}
	return r.combine(p.strategy, p.children)
}

// related is the well-founded semantics by the alternating fixpoint, over every object there is.
func (r *reference) related(a atom) m.Value {
	for done := r.sure != nil; !done; {
		r.possible = r.closure(r.sure, true)
		next := r.closure(r.possible, false)
		r.sure, done = next, maps.Equal(next, r.sure)
	}
	if r.sure[a] || !r.possible[a] {
		return m.Bool(r.sure[a])
	}
	return nil
}

// closure is all that follows, from nothing, when what is negated is looked up in
// assumed. With hopeful set, an unknown condition goes the subject's way.
func (r *reference) closure(assumed map[atom]bool, hopeful bool) map[atom]bool {
	of := map[atom][]m.Relationship{}
	objects := map[envelope.Ref]bool{r.check.resource.Ref: true}
	for link := range r.links {
		at := atom{link.Resource, link.Relation}
		of[at], objects[link.Resource] = append(of[at], link), true
	}
	var holds func(a atom, rewrite *m.Rewrite, plain, negated map[atom]bool, hopeful bool) bool
	holds = func(a atom, rewrite *m.Rewrite, plain, negated map[atom]bool, hopeful bool) bool {
		operand := func(o *m.Rewrite) bool { return holds(a, o, plain, negated, hopeful) }
		switch rewrite.Operator {
		case m.Computed:
			return plain[atom{a.object, rewrite.Relation}]
		case m.Union:
			return slices.ContainsFunc(rewrite.Operands, operand)
		case m.Intersection:
			return !slices.ContainsFunc(rewrite.Operands, func(o *m.Rewrite) bool { return !operand(o) })
		case m.Exclusion:
			return operand(rewrite.Operands[0]) && !holds(a, rewrite.Operands[1], negated, plain, !hopeful)
		}
		subject := r.check.subject.Ref
		return slices.ContainsFunc(of[atom{a.object, cmp.Or(rewrite.Through, a.relation)}], func(link m.Relationship) bool {
			leads := link.Subject == subject || link.Wildcard && link.Subject.Type == subject.Type
			if next := cmp.Or(rewrite.Relation, link.SubjectRelation); next != "" {
				leads = plain[atom{link.Subject, next}]
			}
			if b := r.links[link]; leads && b != nil {
				met := r.meets(b)
				return met == yes || met == nil && hopeful
			}
			return leads
		})
	}
	found := map[atom]bool{}
	for size := -1; size < len(found); {
		size = len(found)
		for object := range objects {
			for _, relation := range r.relations {
				if a := (atom{object, relation.Name}); relation.Type == object.Type && !found[a] && holds(a, relation.Rewrite, found, assumed, hopeful) {
					found[a] = true
				}
			}
		}
	}
	return found
}

// meets is unknown while any parameter is absent, needed or not.
func (r *reference) meets(b *m.Binding) m.Value {
	for f := range r.condition(b.Name).fields {
		if r.eval(&expr{field: &f}, b.Context) == nil {
			return nil
		}
	}
	return r.eval(r.condition(b.Name), b.Context)
}

// eval gives an expression's value. bound has the loop's item, and what a relationship fixes.
func (r *reference) eval(e *expr, bound m.Attributes) m.Value {
	arg := func(i int) m.Value { return r.eval(e.args[i], bound) }
	switch {
	case e.value != nil:
		return e.value
	case e.field != nil && e.field.scope == "" && bound.Get(e.field.name) != nil:
		return bound.Get(e.field.name)
	case e.field != nil:
		return r.read(e.field.scope, e.field.name)
	}
	switch e.op {
	case opNow:
		return m.Timestamp(r.check.Now)
	case opItem:
		return bound.Get(opItem)
	case opHas:
		return m.Bool(arg(0) != nil)
	case "%s && %s":
		return allOf(arg(0), arg(1))
	case "%s || %s":
		return anyOf(arg(0), arg(1))
	}
	a := arg(0)
	if a == nil {
		return nil
	}
	switch e.op {
	case opNot:
		return not(a)
	case opNegate:
		return operate("-", m.Int(0), a)
	case opChoose:
		return arg(map[m.Value]int{yes: 1, no: 2}[a])
	case opHasKey:
		return m.Bool(a.(m.Map)["k"] != nil)
	case opSize:
		if s, ok := a.(m.String); ok {
			return m.Int(utf8.RuneCountInString(string(s)))
		}
		return m.Int(reflect.ValueOf(a).Len())
	case opExists, opAll:
		var each []m.Value
		for _, item := range a.(m.List) {
			each = append(each, r.eval(e.args[1], bound.With(opItem, item)))
		}
		return map[string]m.Value{opExists: anyOf(each...), opAll: allOf(each...)}[e.op]
	}
	if words := strings.Fields(e.op); e.op != opPair && len(words) == 3 {
		return operate(words[1], a, arg(1))
	}
	return operate(e.op, a, arg(1))
}

func operate(op string, a, b m.Value) m.Value {
	if a == nil || b == nil {
		return nil
	}
	x, _ := a.(m.String)
	y, _ := b.(m.String)
	switch op {
	case opPair:
		return m.List{a, b}
	case opPrefix:
		return m.Bool(strings.HasPrefix(string(x), string(y)))
	case opSuffix:
		return m.Bool(strings.HasSuffix(string(x), string(y)))
	case opContains:
		return m.Bool(strings.Contains(string(x), string(y)))
	case opMatches:
		return m.Bool(regexp.MustCompile(string(y)).MatchString(string(x)))
	case opHours, opWeekday, opMonth:
		zone, _ := time.LoadLocation(string(y))
		at := time.Time(a.(m.Timestamp)).In(zone)
		return m.Int(map[string]int{opHours: at.Hour(), opWeekday: int(at.Weekday()), opMonth: int(at.Month()) - 1}[op])
	case opIndex:
		if list, ok := a.(m.List); !ok {
			return a.(m.Map)[string(y)]
		} else if i := int(b.(m.Int)); i < len(list) {
			return list[i]
		}
		return nil
	case "in":
		if list, ok := b.(m.List); ok {
			return m.Bool(slices.Contains(list, a))
		}
		return m.Bool(b.(m.Map)[string(x)] != nil)
	case "==", "!=", "<", "<=", ">", ">=":
		o := order(a, b)
		return m.Bool(map[string]bool{"==": o == 0, "!=": o != 0, "<": o < 0, "<=": o <= 0, ">": o > 0, ">=": o >= 0}[op])
	}
	return arithmetic(op, a, b)
}

func order(a, b m.Value) int {
	switch a := a.(type) {
	case m.String:
		return cmp.Compare(a, b.(m.String))
	case m.Double:
		return cmp.Compare(a, b.(m.Double))
	case m.List:
		return slices.CompareFunc(a, b.(m.List), order)
	}
	return exact(a).Cmp(exact(b))
}

var billion = big.NewInt(int64(time.Second))

// exact gives a boolean as 0 or 1, and a time or duration in nanoseconds.
func exact(v m.Value) *big.Int {
	switch v := v.(type) {
	case m.Bool:
		return big.NewInt(map[m.Bool]int64{yes: 1}[v])
	case m.Duration:
		return big.NewInt(int64(v))
	case m.Timestamp:
		n := big.NewInt(time.Time(v).Unix())
		return n.Add(n.Mul(n, billion), big.NewInt(int64(time.Time(v).Nanosecond())))
	}
	return big.NewInt(int64(v.(m.Int)))
}

func arithmetic(op string, a, b m.Value) m.Value {
	switch a := a.(type) {
	case m.String:
		return a + b.(m.String)
	case m.Double:
		return map[string]m.Double{"+": a + b.(m.Double), "*": a * b.(m.Double)}[op]
	}
	x, y, n := exact(a), exact(b), new(big.Int)
	switch op {
	case "+":
		n.Add(x, y)
	case "-":
		n.Sub(x, y)
	case "*":
		n.Mul(x, y)
	default:
		// In CEL the remainder overflows wherever the quotient does.
		if y.Sign() == 0 || !n.Quo(x, y).IsInt64() {
			return nil
		}
		if op != "/" {
			n.Rem(x, y)
		}
	}
	_, isSpan := b.(m.Timestamp)
	if _, isTime := a.(m.Timestamp); isTime && !isSpan {
		seconds, nanos := n.DivMod(n, billion, new(big.Int))
		if at := time.Unix(seconds.Int64(), nanos.Int64()).UTC(); at.Year() <= 9999 {
			return m.Timestamp(at)
		}
		return nil
	}
	switch {
	case !n.IsInt64():
		return nil
	case isSpan:
		return m.Duration(n.Int64())
	}
	return m.Int(n.Int64())
}
