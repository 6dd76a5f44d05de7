// Package manifests reads, validates and type-checks the manifests in which
// protected systems describe themselves, and holds the result as an immutable
// model: a System, its Dataset, and the Facts of one check.
//
// Everything that is reachable from a System is shared between goroutines, and
// must never be changed.
package manifests

import (
	"iter"
	"maps"
	"slices"
	"time"

	"github.com/writ/writ/envelope"
	"github.com/writ/writ/manifests/document"
)

// Names of the attributes that need no declaration. Roles, Groups, Scopes and
// Labels are lists of strings, and read as empty when absent. The others are
// strings, and are unknown when absent.
const (
	Tenant    = "tenant"
	Roles     = "roles"
	Groups    = "groups"
	Scopes    = "scopes"
	Path      = "path"
	Labels    = "labels"
	TrustZone = "trust_zone"
	Owner     = "owner"
	Parent    = "parent"
)

var (
	subjectBuiltIns  = map[string]Type{Tenant: TypeString, Roles: stringList, Groups: stringList, Scopes: stringList}
	resourceBuiltIns = map[string]Type{
		Tenant: TypeString, Path: TypeString, Labels: stringList, TrustZone: TypeString, Owner: TypeString, Parent: TypeString,
	}
)

// System is one protected system: the whole of its manifest, checked.
type System struct {
	Name string
	// Version is "sha256:" and a digest of what the manifest says, its data
	// included. Layout, comments, file names and tests do not change it.
	Version string
	// Subjects is empty when the manifest lists none. Use SubjectType to look one up.
	Subjects map[string]*SubjectType
	Types    map[string]*ResourceType
	Context  map[string]Type
	// Conditions are those that a relationship can carry.
	Conditions map[string]*RelationCondition
	Caring     SystemCaring
	// Data is what the manifest itself lists. A hub's data may have moved on.
	Data  *Dataset
	Tests []Test
	// Warnings has what is doubtful in the manifest, such as a rule that can never
	// apply, in file and line order. After the first hundred, one entry stands for the rest.
	Warnings document.Problems

	// Identity and Gateway are the sections that the hub reads, and no engine.
	Identity Identity
	Gateway  Gateway
	// ProjectRoles is nil when the manifest declares none.
	ProjectRoles *ProjectRoles

	definition []byte
	// parameters finds the conditions that read a key of the request's context.
	parameters map[string][]*RelationCondition
}

var anySubject = &SubjectType{Declared: Declared{Attributes: subjectBuiltIns}}

// SubjectType returns a subject type, or nil. A manifest that lists none takes
// subjects of any type, with the built-in attributes only.
func (s *System) SubjectType(name string) *SubjectType {
	if len(s.Subjects) == 0 {
		return anySubject
	}
	return s.Subjects[name]
}

// Relation returns a relation of a type, or nil.
func (s *System) Relation(typ, name string) *Relation {
	if t := s.Types[typ]; t != nil {
		return t.Relations[name]
	}
	return nil
}

// Actions yields every action, sorted by type and name.
func (s *System) Actions() iter.Seq[*Action] {
	return func(yield func(*Action) bool) {
		for _, typ := range slices.Sorted(maps.Keys(s.Types)) {
			actions := s.Types[typ].Actions
			for _, name := range slices.Sorted(maps.Keys(actions)) {
				if !yield(actions[name]) {
					return
				}
			}
		}
	}
}

// Declared is the attributes of a subject type or a resource type.
type Declared struct {
	// Attributes has the built-in ones too, but not id and type.
	Attributes map[string]Type
	// StoredOnly has those that a request's properties cannot set.
	StoredOnly map[string]bool
}

// SubjectType is a kind of subject.
type SubjectType struct {
	Name string
	Declared
	// CaringType is the descriptor's subject_type, or "".
	CaringType string
}

// ResourceType is a kind of resource.
type ResourceType struct {
	Name string
	Declared
	Relations map[string]*Relation
	Actions   map[string]*Action
	// CaringLevel is the level of the descriptor's scope, or "".
	CaringLevel string
}

// Action is something that can be done to a resource. It is allowed only when
// Allow is true under Strategy and every policy in Deny is false.
type Action struct {
	Type, Name string
	Attributes map[string]Type
	Strategy   Strategy
	Allow      []*Policy
	Deny       []*Policy
	// Caring has the planes, capabilities, exposure modes, conditions and
	// restrictions of the action. It is nil when the manifest gives none.
	Caring   *envelope.Descriptor
	Position document.Position
}

// SystemCaring is what a manifest says of CARING for the whole system.
type SystemCaring struct {
	OrganizationRelation string
	// Roles gives the system's own roles their canonical roles.
	Roles       map[string]string
	DefaultRole string
}

// Test is a request and the effect that it must have.
type Test struct {
	Name    string
	Request envelope.Request
	// Now is zero when the test runs on the real clock.
	Now time.Time
	// Data is added for this test alone.
	Data     Data
	Expect   envelope.Effect
	Position document.Position
	// Reason is the reason that the decision must have, or "" when the test names none.
	Reason string
}
