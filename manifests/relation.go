package manifests

import (
	"errors"
	"fmt"
	"iter"
	"regexp"
	"slices"
	"strings"
)

// MaxRelationDepth is how many relationships the native evaluator follows from
// a resource before it gives up. A check that needs more fails, and so denies.
const MaxRelationDepth = 100

// Relation is a way in which subjects relate to resources of one type.
type Relation struct {
	Type, Name string
	Rewrite    *Rewrite
	// Direct is what a relationship may name as its subject. It is empty when
	// Rewrite has no Direct part.
	Direct []Restriction
}

// Restriction is one entry of a list such as [user, user:*, group#member with in_hours].
type Restriction struct {
	Type string
	// Relation is set for a userset.
	Relation string
	Wildcard bool
	// Condition is the name of the condition that the relationship must carry, or "".
	Condition string
}

// String returns the restriction as a manifest writes it.
func (r Restriction) String() string {
	s := r.Type
	switch {
	case r.Wildcard:
		s += ":*"
	case r.Relation != "":
		s += "#" + r.Relation
	}
	if r.Condition != "" {
		s += " with " + r.Condition
	}
	return s
}

// Operator is the kind of a Rewrite.
type Operator string

// The operators of the relation language.
const (
	// Direct is the stored relationships of the relation itself.
	Direct Operator = "direct"
	// Computed is another Relation of the same resource.
	Computed Operator = "computed"
	// From is Relation on each resource that the relation Through names. Those
	// whose type has no such relation count as false.
	From Operator = "from"
	// Union is true if any operand is.
	Union Operator = "or"
	// Intersection is true if all operands are.
	Intersection Operator = "and"
	// Exclusion is true if the first of two operands is and the second is not.
	Exclusion Operator = "but not"
)

// Rewrite is a relation's definition, or a part of it.
type Rewrite struct {
	Operator Operator
	Relation string
	Through  string
	Operands []*Rewrite
}

// All yields the rewrite and everything within it.
func (r *Rewrite) All() iter.Seq[*Rewrite] {
	return func(yield func(*Rewrite) bool) { r.walk(yield) }
}

func (r *Rewrite) walk(yield func(*Rewrite) bool) bool {
	return yield(r) && !slices.ContainsFunc(r.Operands, func(operand *Rewrite) bool { return !operand.walk(yield) })
}

const namePattern = `[A-Za-z_][A-Za-z0-9_./-]*`

var (
	relationToken    = regexp.MustCompile(namePattern + `|:\*|\S`)
	relationName     = regexp.MustCompile(`^` + namePattern + `$`)
	relationKeywords = []string{"or", "and", "but", "not", "from", "with"}
)

// relationParser reads the right-hand side of an OpenFGA "define".
type relationParser struct {
	tokens []string
	direct []Restriction
}

func parseRelation(text string) (*Rewrite, []Restriction, error) {
	p := relationParser{tokens: relationToken.FindAllString(text, -1)}
	r, err := p.expression(0)
	if err == nil && len(p.tokens) > 0 {
		err = p.expected("the end (use parentheses to mix or, and and but not)")
	}
	return r, p.direct, err
}

func (p *relationParser) take(token string) bool {
	if len(p.tokens) == 0 || p.tokens[0] != token {
		return false
	}
	p.tokens = p.tokens[1:]
	return true
}

func (p *relationParser) expected(what string) error {
	if len(p.tokens) == 0 {
		return fmt.Errorf("expected %s at the end", what)
	}
	return fmt.Errorf("expected %s at %.80q", what, p.tokens[0])
}

func (p *relationParser) name(what string) (string, error) {
	if len(p.tokens) == 0 || !relationName.MatchString(p.tokens[0]) || slices.Contains(relationKeywords, p.tokens[0]) {
		return "", p.expected(what)
	}
	name := p.tokens[0]
	p.tokens = p.tokens[1:]
	return name, nil
}

func (p *relationParser) expression(depth int) (*Rewrite, error) {
	first, err := p.operand(depth)
	if err != nil {
		return nil, err
	}
	r := &Rewrite{Operands: []*Rewrite{first}}
	switch {
	case p.take("or"):
		r.Operator = Union
	case p.take("and"):
		r.Operator = Intersection
	case p.take("but"):
		r.Operator = Exclusion
		if !p.take("not") {
			return nil, p.expected(`"not"`)
		}
	default:
		return first, nil
	}
	for {
		next, err := p.operand(depth)
		if err != nil {
			return nil, err
		}
		r.Operands = append(r.Operands, next)
		if r.Operator == Exclusion || !p.take(string(r.Operator)) {
			return r, nil
		}
	}
}

func (p *relationParser) operand(depth int) (*Rewrite, error) {
	switch {
	case depth > maxNesting:
		return nil, fmt.Errorf("parentheses nest deeper than %d levels", maxNesting)
	case p.take("("):
		r, err := p.expression(depth + 1)
		if err == nil && !p.take(")") {
			err = p.expected(`")"`)
		}
		return r, err
	case p.take("["):
		return &Rewrite{Operator: Direct}, p.restrictions()
	}
	relation, err := p.name("a relation or a list such as [user]")
	if err != nil || !p.take("from") {
		return &Rewrite{Operator: Computed, Relation: relation}, err
	}
	through, err := p.name("a relation")
	return &Rewrite{Operator: From, Relation: relation, Through: through}, err
}

func (p *relationParser) restrictions() (err error) {
	if p.direct != nil {
		return errors.New("a relation has at most one list in [ ]")
	}
	listed := map[Restriction]bool{}
	for more := true; more; more = p.take(",") {
		var r Restriction
		if r.Type, err = p.name("a type"); err != nil {
			return err
		}
		r.Wildcard = p.take(":*")
		if !r.Wildcard && p.take("#") {
			if r.Relation, err = p.name("a relation"); err != nil {
				return err
			}
		}
		if p.take("with") {
			if r.Condition, err = p.name("a condition"); err != nil {
				return err
			}
		}
		if !listed[r] {
			listed[r], p.direct = true, append(p.direct, r)
		}
	}
	if !p.take("]") {
		return p.expected(`"," or "]"`)
	}
	return nil
}

func restrictionNames(rs []Restriction) string {
	names := make([]string, len(rs))
	for i, r := range rs {
		names[i] = r.String()
	}
	return "[" + strings.Join(names, ", ") + "]"
}
