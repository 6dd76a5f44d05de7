package translate

import (
	"context"
	"fmt"
	"maps"
	"slices"
	"strings"

	openfgav1 "github.com/openfga/api/proto/openfga/v1"
	"github.com/openfga/openfga/pkg/typesystem"
	"google.golang.org/protobuf/proto"

	"github.com/writ/writ/internal/formula"
	"github.com/writ/writ/manifests"
)

// A default server's limits on a model.
const (
	maxConditions = 25
	maxTypes      = 100
	maxModelBytes = 250 << 10
)

// A model is some definitions, with all that they lead to.
type model struct {
	types      map[string][]*definition
	conditions map[string]*condition
}

func newModel(definitions []*definition, subjects []string) *model {
	state := &definition{typ: StateType, name: StateRelation, body: this(), direct: []restriction{{typ: StateType}}}
	m := &model{types: map[string][]*definition{}, conditions: map[string]*condition{}}
	mention := func(typ string) { m.types[typ] = slices.Clip(m.types[typ]) }
	for _, typ := range subjects {
		mention(typ)
	}
	for _, d := range append(slices.Clip(definitions), state) {
		m.types[d.typ] = append(m.types[d.typ], d)
		for _, r := range d.direct {
			mention(r.typ)
			if r.condition != nil {
				m.conditions[r.condition.name] = r.condition
			}
		}
	}
	return m
}

// overflow says which of a server's limits on counts the model is over, if any.
func (m *model) overflow() *formula.Unsupported {
	switch {
	case len(m.conditions) > maxConditions:
		return unsupported("condition-count", "the action needs %d different conditions, and an OpenFGA model holds %d", len(m.conditions), maxConditions)
	case len(m.types) > maxTypes:
		return unsupported("type-count", "the action needs %d types, and an OpenFGA model holds %d", len(m.types), maxTypes)
	}
	return nil
}

func (m *model) text() string {
	var b strings.Builder
	b.WriteString("model\n  schema 1.1\n")
	for _, typ := range slices.Sorted(maps.Keys(m.types)) {
		fmt.Fprintf(&b, "\ntype %s\n", typ)
		for i, d := range m.types[typ] {
			if i == 0 {
				b.WriteString("  relations\n")
			}
			fmt.Fprintf(&b, "    define %s: %s\n", d.name, d.body.text(d.direct))
		}
	}
	for _, name := range slices.Sorted(maps.Keys(m.conditions)) {
		fmt.Fprintf(&b, "\ncondition %s%s\n", name, m.conditions[name].definition())
	}
	return b.String()
}

// proto returns the model as a server takes it, or with cut the cut model of cycles.go.
// It is built from the definitions, and never by parsing the text.
func (m *model) proto(cut bool) *openfgav1.AuthorizationModel {
	out := &openfgav1.AuthorizationModel{SchemaVersion: typesystem.SchemaVersion1_1, Conditions: map[string]*openfgav1.Condition{}}
	for _, typ := range slices.Sorted(maps.Keys(m.types)) {
		t := &openfgav1.TypeDefinition{Type: typ}
		definitions := slices.Clip(m.types[typ])
		if cut {
			definitions = append(definitions, cutsOf(definitions)...)
		}
		if len(definitions) > 0 {
			t.Relations, t.Metadata = map[string]*openfgav1.Userset{}, &openfgav1.Metadata{Relations: map[string]*openfgav1.RelationMetadata{}}
		}
		for _, d := range definitions {
			metadata := &openfgav1.RelationMetadata{}
			for _, r := range d.direct {
				metadata.DirectlyRelatedUserTypes = append(metadata.DirectlyRelatedUserTypes, r.proto())
			}
			t.Relations[d.name], t.Metadata.Relations[d.name] = d.body.proto(cut), metadata
		}
		out.TypeDefinitions = append(out.TypeDefinitions, t)
	}
	for name, c := range m.conditions {
		out.Conditions[name] = c.proto()
	}
	return out
}

func (r restriction) proto() *openfgav1.RelationReference {
	out := &openfgav1.RelationReference{Type: r.typ}
	if r.wildcard {
		out = typesystem.WildcardRelationReference(r.typ)
	} else if r.userset != nil {
		out = typesystem.DirectRelationReference(r.typ, r.userset.name)
	}
	if r.condition != nil {
		out.Condition = r.condition.name
	}
	return out
}

func (e *expr) proto(cut bool) *openfgav1.Userset {
	parts := make([]*openfgav1.Userset, len(e.parts))
	for i, part := range e.parts {
		parts[i] = part.proto(cut)
	}
	switch e.op {
	case manifests.Direct:
		return &openfgav1.Userset{Userset: &openfgav1.Userset_This{This: &openfgav1.DirectUserset{}}}
	case manifests.Computed:
		return typesystem.ComputedUserset(e.target.name)
	case manifests.From:
		return typesystem.TupleToUserset(e.target.name, e.onward[0].name)
	case manifests.Union:
		return typesystem.Union(parts...)
	case manifests.Intersection:
		return typesystem.Intersection(parts...)
	}
	if cut && e.cut != nil {
		parts[1] = typesystem.ComputedUserset(e.cut.name)
	}
	return typesystem.Difference(parts[0], parts[1])
}

// validate runs OpenFGA's own checks on a model, as a server will.
func validate(ctx context.Context, m *openfgav1.AuthorizationModel) error {
	if size := proto.Size(m); size > maxModelBytes {
		return fmt.Errorf("it takes %d bytes, and the limit is %d", size, maxModelBytes)
	}
	if err := QuickToValidate(m); err != nil {
		return err
	}
	_, err := typesystem.NewAndValidate(ctx, m)
	return err
}

// maxValidation is a few seconds of OpenFGA's search for cycles.
const maxValidation = 50_000_000

// QuickToValidate refuses a model that OpenFGA would not finish validating. It
// walks every path among the relations of one object, copies the path at each
// step, and cannot be interrupted.
func QuickToValidate(m *openfgav1.AuthorizationModel) error {
	type effort struct{ paths, steps int }
	total := 0
	for _, t := range m.GetTypeDefinitions() {
		known := map[string]effort{}
		var of func(relation string) effort
		of = func(relation string) effort {
			e, seen := known[relation]
			if seen {
				return e
			}
			known[relation], e.paths = e, 1
			for pending := []*openfgav1.Userset{t.GetRelations()[relation]}; len(pending) > 0; pending = pending[1:] {
				u := pending[0]
				pending = append(append(pending, u.GetUnion().GetChild()...), u.GetIntersection().GetChild()...)
				if d := u.GetDifference(); d != nil {
					pending = append(pending, d.GetBase(), d.GetSubtract())
				} else if named := u.GetComputedUserset(); named != nil {
					next := of(named.GetRelation())
					e = effort{min(e.paths+next.paths, maxValidation), min(e.steps+next.steps+next.paths, maxValidation)}
				}
			}
			known[relation] = e
			return e
		}
		for relation := range t.GetRelations() {
			total += of(relation).steps
			if total >= maxValidation {
				return fmt.Errorf("the relations of %.80s name one another along too many paths for OpenFGA to validate", t.GetType())
			}
		}
	}
	return nil
}
