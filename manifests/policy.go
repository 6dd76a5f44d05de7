package manifests

import "slices"

// Model is a kind of policy.
type Model string

// The seven models.
const (
	RBAC  Model = "rbac"
	ABAC  Model = "abac"
	ReBAC Model = "rebac"
	PBAC  Model = "pbac"
	DSAC  Model = "dsac"
	RADAC Model = "radac"
	SBAC  Model = "sbac"
)

// Policy is a named rule, type-checked for the actions that use it: the same
// name is another *Policy under another resource type, and may be under another
// action. Only the fields of its Model are set.
type Policy struct {
	Name  string
	Model Model

	// RBAC is true when the subject has any of Roles or any of Groups.
	Roles, Groups []string
	// SBAC is true when the subject has all of Scopes.
	Scopes []string
	// ABAC is the value of Condition. So is RADAC, whose weighted sum is given
	// as a condition over context.risk.
	Condition *Condition
	// ReBAC is whether the subject has Relation to the resource.
	Relation string
	// DSAC is true when Clearance is at Label's place in Levels or after it. It
	// is unknown when either is absent or is not one of Levels.
	Levels           []string
	Label, Clearance Field
	// PBAC is Policies combined under Strategy. Policies form no cycle, but may
	// share children, so remember each one's result instead of expanding them.
	Strategy Strategy
	Policies []*Policy
}

// Eval returns the value of a policy that reads only facts. With Unknown it may
// give the cause. ReBAC and PBAC read more, and are Unknown here.
func (p *Policy) Eval(f *Facts) (Truth, error) {
	subject := f.Subject.Attributes
	switch p.Model {
	case RBAC:
		return TruthOf(count(subject.Get(Roles), p.Roles) > 0 || count(subject.Get(Groups), p.Groups) > 0), nil
	case SBAC:
		return TruthOf(count(subject.Get(Scopes), p.Scopes) == len(p.Scopes)), nil
	case ABAC, RADAC:
		return p.Condition.Eval(f)
	case DSAC:
		if label, clearance := p.level(f.Get(p.Label)), p.level(f.Get(p.Clearance)); label >= 0 && clearance >= 0 {
			return TruthOf(clearance >= label), nil
		}
	case ReBAC, PBAC:
	}
	return Unknown, nil
}

// count returns how many of wanted are in the list.
func count(list Value, wanted []string) (n int) {
	have, _ := list.(List)
	for _, w := range wanted {
		for _, item := range have {
			if s, ok := item.(String); ok && string(s) == w {
				n++
				break
			}
		}
	}
	return n
}

func (p *Policy) level(v Value) int {
	if s, present := v.(String); present {
		return slices.Index(p.Levels, string(s))
	}
	return -1
}

// Fields returns the attributes that Eval reads.
func (p *Policy) Fields() (fields []Field) {
	switch {
	case p.Condition != nil:
		return p.Condition.Fields
	case p.Model == DSAC:
		return []Field{p.Clearance, p.Label}
	}
	for i, names := range [...][]string{p.Roles, p.Groups, p.Scopes} {
		if len(names) > 0 {
			fields = append(fields, Field{Scope: ScopeSubject, Name: [...]string{Roles, Groups, Scopes}[i], Type: stringList})
		}
	}
	return fields
}

// Scope is the part of a check that an attribute belongs to.
type Scope string

// The scopes, which are also their names in a condition.
const (
	ScopeSubject  Scope = "subject"
	ScopeResource Scope = "resource"
	ScopeAction   Scope = "action"
	ScopeContext  Scope = "context"
)

// Field is a reference to an attribute, such as resource.amount. It may also be
// the id or type of the subject or resource, or the action's name.
type Field struct {
	Scope Scope
	Name  string
	Type  Type
}

// String returns "scope.name".
func (f Field) String() string { return string(f.Scope) + "." + f.Name }

// Optional reports whether the field can be absent.
func (f Field) Optional() bool {
	switch f.Scope {
	case ScopeSubject:
		return f.Name != "id" && f.Name != "type" && f.Name != Roles && f.Name != Groups && f.Name != Scopes
	case ScopeResource:
		return f.Name != "id" && f.Name != "type" && f.Name != Labels
	case ScopeAction:
		return f.Name != "name"
	default:
		return true
	}
}
