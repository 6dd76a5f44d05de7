// Package generate makes random manifests, data, changes and requests from a
// seed, and shrinks one on which something goes wrong. It keeps its own model of
// what it wrote, so that a test can work out the answers without the manifest reader.
package generate

import (
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/writ/writ/envelope"
	"github.com/writ/writ/manifests"
)

type object = map[string]any

// resourceType is the one type that has actions.
const resourceType = "doc"

// A World is a manifest with its data.
type World struct {
	conditions []condition
	relations  []manifests.Relation
	policies   []policy
	actions    []action
	data       manifests.Data
	// risk is the type of a risk factor.
	risk manifests.Type
}

// A condition is one that a relationship can carry.
type condition struct {
	name string
	expr *expr
}

// A policy has the fields of its model set.
type policy struct {
	name                  string
	model                 manifests.Model
	roles, groups, scopes []string
	expr                  *expr
	relation              string
	levels                []string
	weights               manifests.Attributes
	most                  manifests.Value
	strategy              manifests.Strategy
	children              []string
}

type action struct {
	name        string
	strategy    manifests.Strategy
	allow, deny []string
}

// A field is an attribute, or with no scope a condition's parameter.
type field struct {
	scope manifests.Scope
	name  string
	typ   manifests.Type
	// builtIn needs no declaration.
	builtIn bool
}

const (
	stringList manifests.Type = "list<string>"
	intList    manifests.Type = "list<int>"
	intMap     manifests.Type = "map<int>"
	// levelName is the attribute of subject and resource that DSAC reads.
	levelName = "level"
	riskName  = "risk"
)

var fields = []field{
	{manifests.ScopeSubject, "n", manifests.TypeInt, false},
	{manifests.ScopeSubject, "s", manifests.TypeString, false},
	{manifests.ScopeSubject, levelName, manifests.TypeString, false},
	{manifests.ScopeSubject, "tags", stringList, false},
	{manifests.ScopeSubject, manifests.Roles, stringList, true},
	{manifests.ScopeSubject, manifests.Groups, stringList, true},
	{manifests.ScopeSubject, manifests.Scopes, stringList, true},
	{manifests.ScopeResource, "n", manifests.TypeInt, false},
	{manifests.ScopeResource, "s", manifests.TypeString, false},
	{manifests.ScopeResource, "b", manifests.TypeBool, false},
	{manifests.ScopeResource, "x", manifests.TypeDouble, false},
	{manifests.ScopeResource, levelName, manifests.TypeString, false},
	{manifests.ScopeResource, "at", manifests.TypeTimestamp, false},
	{manifests.ScopeResource, "ids", intList, false},
	{manifests.ScopeResource, "meta", intMap, false},
	{manifests.ScopeResource, manifests.Owner, manifests.TypeString, true},
	{manifests.ScopeResource, manifests.Labels, stringList, true},
	{manifests.ScopeAction, "soft", manifests.TypeBool, false},
	{manifests.ScopeContext, "k", manifests.TypeInt, false},
	{manifests.ScopeContext, "c", manifests.TypeString, false},
	{manifests.ScopeContext, "f", manifests.TypeBool, false},
	{manifests.ScopeContext, "ttl", manifests.TypeDuration, false},
	{"", "p", manifests.TypeInt, false},
	{"", "q", manifests.TypeInt, false},
	{"", "w", manifests.TypeString, false},
	{"", "on", manifests.TypeBool, false},
	{"", "until", manifests.TypeTimestamp, false},
}

// Actions returns the type and the name of each action.
func (w *World) Actions() (all [][2]string) {
	for _, a := range w.actions {
		all = append(all, [2]string{resourceType, a.name})
	}
	return all
}

// Manifest returns the manifest as JSON values, without its version and name.
// It declares only the attributes that the policies, the data or the changes use.
func (w *World) Manifest(changes ...manifests.Change) map[string]any {
	declared := w.declarations(changes)
	types := map[string]object{resourceType: {"attributes": declared[manifests.ScopeResource]}}
	for _, r := range w.relations {
		if types[r.Type] == nil {
			types[r.Type] = object{}
		}
		if types[r.Type]["relations"] == nil {
			types[r.Type]["relations"] = object{}
		}
		types[r.Type]["relations"].(object)[r.Name] = define(r.Rewrite, r.Direct)
	}
	actions, policies, conditions := object{}, object{}, object{}
	for _, a := range w.actions {
		actions[a.name] = sparse(object{"allow": a.allow, "deny": a.deny, "strategy": a.strategy, "attributes": declared[manifests.ScopeAction]})
	}
	for i := range w.policies {
		policies[w.policies[i].name] = object{string(w.policies[i].model): w.policies[i].written()}
	}
	for _, c := range w.conditions {
		parameters := object{}
		for f := range c.expr.fields {
			parameters[f.name] = f.typ
		}
		conditions[c.name] = object{"parameters": parameters, "expression": c.expr.String()}
	}
	types[resourceType]["actions"] = actions
	written := object{}
	for name, t := range types {
		written[name] = sparse(t)
	}
	return sparse(object{
		"subjects": object{"user": sparse(object{"attributes": declared[manifests.ScopeSubject]}), "service": object{}},
		"context":  declared[manifests.ScopeContext], "types": written, "conditions": conditions, "policies": policies, "data": w.data,
	})
}

// sparse drops the empty members of an object.
func sparse(o object) object {
	for key, value := range o {
		members, isObject := value.(object)
		items, isList := value.([]string)
		if isObject && len(members) == 0 || isList && len(items) == 0 {
			delete(o, key)
		}
	}
	return o
}

func (w *World) declarations(changes []manifests.Change) map[manifests.Scope]object {
	declared := map[manifests.Scope]object{manifests.ScopeSubject: {}, manifests.ScopeResource: {}, manifests.ScopeAction: {}, manifests.ScopeContext: {}}
	declare := func(scope manifests.Scope, name string) {
		if i := slices.IndexFunc(fields, func(f field) bool { return f.scope == scope && f.name == name && !f.builtIn }); i >= 0 {
			declared[scope][name] = fields[i].typ
		}
	}
	for _, p := range w.policies {
		switch p.model {
		case manifests.ABAC:
			for f := range p.expr.fields {
				declare(f.scope, f.name)
			}
		case manifests.DSAC:
			declare(manifests.ScopeSubject, levelName)
			declare(manifests.ScopeResource, levelName)
		case manifests.RADAC:
			declared[manifests.ScopeContext][riskName] = "map<" + w.risk + ">"
		default:
		}
	}
	for _, c := range append(slices.Clip(changes), manifests.Change{Write: w.data}) {
		for scope, entities := range map[manifests.Scope][]manifests.Entity{manifests.ScopeSubject: c.Write.Subjects, manifests.ScopeResource: c.Write.Resources} {
			for _, e := range entities {
				for _, a := range e.Attributes {
					declare(scope, a.Name)
				}
			}
		}
	}
	return declared
}

func (p *policy) written() any {
	switch p.model {
	case manifests.RBAC:
		return sparse(object{"roles": p.roles, "groups": p.groups})
	case manifests.SBAC:
		return object{"scopes": p.scopes}
	case manifests.ABAC:
		return p.expr.String()
	case manifests.ReBAC:
		return p.relation
	case manifests.DSAC:
		return object{"levels": p.levels, "label": "resource." + levelName, "clearance": "subject." + levelName}
	case manifests.RADAC:
		return object{"weights": p.weights.JSON(), "max": p.most.JSON()}
	default:
		return object{"strategy": p.strategy, "policies": p.children}
	}
}

// define writes a rewrite in the relation language.
func define(r *manifests.Rewrite, direct []manifests.Restriction) string {
	var parts []string
	switch r.Operator {
	case manifests.Direct:
		for _, d := range direct {
			parts = append(parts, d.String())
		}
		return "[" + strings.Join(parts, ", ") + "]"
	case manifests.Computed:
		return r.Relation
	case manifests.From:
		return r.Relation + " from " + r.Through
	default:
	}
	for _, operand := range r.Operands {
		parts = append(parts, define(operand, direct))
		if len(operand.Operands) > 0 {
			parts[len(parts)-1] = "(" + parts[len(parts)-1] + ")"
		}
	}
	return strings.Join(parts, fmt.Sprintf(" %s ", r.Operator))
}

// A Check is a request to a World, at a time.
type Check struct {
	Now               time.Time
	subject, resource manifests.Entity
	action            string
	// context has the arguments of conditions too.
	properties, context manifests.Attributes
}

// Request returns the check as a caller would send it.
func (c *Check) Request(system string) envelope.Request {
	return envelope.Request{
		System: system, Context: c.context.JSON(),
		Subject:  envelope.Subject{Type: c.subject.Type, ID: c.subject.ID, Properties: c.subject.Attributes.JSON()},
		Action:   envelope.Action{Name: c.action, Properties: c.properties.JSON()},
		Resource: envelope.Resource{Type: c.resource.Type, ID: c.resource.ID, Properties: c.resource.Attributes.JSON()},
	}
}
