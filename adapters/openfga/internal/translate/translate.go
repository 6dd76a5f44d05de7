// Package translate turns a system into OpenFGA models, its relationships into
// tuples, and the facts of a check into contextual tuples and a context. It does
// no input or output.
//
// Each action is a relation that holds exactly when the action is allowed.
// Conditions only ever stand where being true helps to allow, so an error in one
// is the manifest's "unknown", and can only deny.
package translate

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"
	"strings"

	openfgav1 "github.com/openfga/api/proto/openfga/v1"
	"github.com/openfga/openfga/pkg/typesystem"

	"github.com/writ/writ/adapters"
	"github.com/writ/writ/internal/formula"
	"github.com/writ/writ/manifests"
)

// Limits are those of a server that show only while it checks.
type Limits struct {
	// Cost is what one evaluation of a condition may cost.
	Cost uint64
	// Depth is how many relationships in a row are too many.
	Depth int
}

// Translation is a system as OpenFGA holds it. It never changes.
type Translation struct {
	Plan adapters.Plan
	// Models are for one store. There are several when the actions do not fit
	// one, or cycles need a second; the rest of this package names them by place.
	Models []*openfgav1.AuthorizationModel

	system   *manifests.System
	limits   Limits
	actions  map[*manifests.Action]*action
	types    map[string]string
	subjects []string
	slots    map[*manifests.Relation][]*definition
	meters   map[string]*meter
}

// An action is what a check of one needs.
type action struct {
	source *manifests.Action
	writer *policyWriter
	root   *definition
	// model and cutModel are indexes in Models. cutModel matters only if cuts is set.
	model, cutModel int
	cuts            bool
	// inputs has sets of input tuples. A check passes the first in each set that applies.
	inputs [][]*definition
	// conditions has those that its relationships can carry, by the manifest's names.
	conditions map[string]*condition
}

type builder struct {
	system  *manifests.System
	lowerer formula.Lowerer
	// padded gives every relation an entry point that no subject uses. OpenFGA rejects a
	// relation for which it finds none, and it overlooks some that exist.
	padded bool

	// Relations share one namer over all types, since "from" finds them by name.
	typeNames, relationNames, conditionNames, parameterNames namer

	// subjects has OpenFGA's names for the types that a check's subject can have.
	subjects           []string
	conditional        map[*manifests.Relation]bool
	definitions        []*definition
	relations, directs map[variant]*definition
	reach              map[*manifests.Relation]map[*manifests.Relation]bool
	links              map[restriction]*link
	relationConditions map[string][2]*condition
	byContent          map[[2]string]*definition
	sizes              map[*definition]int
	// empty is a userset that has no members.
	empty *definition

	out   *Translation
	texts []string
}

// Compile translates all the actions that OpenFGA can express, and lists the rest.
func Compile(ctx context.Context, system *manifests.System, limits Limits) (*Translation, error) {
	t, err := compile(ctx, system, limits, false)
	if errors.Is(err, errNeedsPadding) {
		return compile(ctx, system, limits, true)
	}
	return t, err
}

var errNeedsPadding = errors.New("a relation has no way in")

func compile(ctx context.Context, system *manifests.System, limits Limits, padded bool) (*Translation, error) {
	b := &builder{
		system: system, padded: padded,
		conditional: map[*manifests.Relation]bool{}, relations: map[variant]*definition{}, links: map[restriction]*link{},
		directs: map[variant]*definition{}, reach: map[*manifests.Relation]map[*manifests.Relation]bool{},
		relationConditions: map[string][2]*condition{}, byContent: map[[2]string]*definition{}, sizes: map[*definition]int{},
		out: &Translation{
			system: system, limits: limits,
			actions: map[*manifests.Action]*action{}, slots: map[*manifests.Relation][]*definition{}, meters: map[string]*meter{},
		},
	}
	b.analyzeRelations()
	var actions []*action
	for source := range system.Actions() {
		if err := ctx.Err(); err != nil {
			return nil, fmt.Errorf("%w: %w", adapters.Unavailable, err)
		}
		a := b.action(source, readable, short, generic)
		if len(newModel(closure(a.root), nil).conditions) > maxConditions {
			a = b.action(source, generic, short)
		}
		if u := b.findUnsupported(a.root); u != nil {
			b.refuse(a, u)
		} else {
			actions = append(actions, a)
		}
	}
	b.placeCuts()
	if padded {
		b.pad()
	}
	if err := b.pack(ctx, actions); err != nil {
		return nil, err
	}
	b.out.types, b.out.subjects, b.out.Plan.Text = b.typeNames.byKey, b.subjects, strings.Join(b.texts, "\n# Another model, for the actions that do not fit the last.\n")
	return b.out, nil
}

func (b *builder) action(source *manifests.Action, styles ...style) *action {
	w := b.newPolicyWriter(source, styles...)
	root := b.define(w.typ, b.relationNames.name("action "+source.Name, "can_"+source.Name))
	root.body = w.formula(b.lowerer.Action(source))
	return &action{source: source, writer: w, root: root}
}

// maxSize is how many leaves a relation may have once all that it names on the
// same object is written out. OpenFGA evaluates each of them every time.
const maxSize = 4000

var tooLarge = unsupported("formula-size", "OpenFGA would evaluate more than %d terms for each check; use fewer or shallower votes", maxSize)

// size returns -1 for a definition that names itself on the same object.
func (b *builder) size(d *definition) int {
	if size, ok := b.sizes[d]; ok {
		return size
	}
	b.sizes[d] = -1
	total, loops := 0, false
	d.body.each(func(e *expr) {
		if e.op == manifests.Computed {
			size := b.size(e.target)
			total, loops = total+size, loops || size < 0
		} else if len(e.parts) == 0 {
			total++
		}
	})
	if !loops {
		b.sizes[d] = min(total, maxSize+1)
	}
	return b.sizes[d]
}

// unsupported leaves the policy's name for refuse to find.
func unsupported(capability, format string, args ...any) *formula.Unsupported {
	return formula.Unsupportedf("", capability, format, args...)
}

// findUnsupported returns what keeps a definition out of any model, if anything does.
func (b *builder) findUnsupported(root *definition) *formula.Unsupported {
	for _, d := range closure(root) {
		switch size := b.size(d); {
		case d.unsupported != nil:
			return d.unsupported
		case size < 0:
			return unsupported("relation-cycles", `a relation is on the right of its own "but not" on the same object, which OpenFGA does not allow`)
		case size > maxSize:
			return tooLarge
		}
		for _, r := range d.direct {
			if r.condition != nil && r.condition.unsupported != nil {
				return r.condition.unsupported
			}
		}
	}
	return nil
}

// refuse lists an action as unsupported. It names the policy that is unsupported by itself, or else the first.
func (b *builder) refuse(a *action, u *formula.Unsupported) {
	r := adapters.Refusal{Type: a.source.Type, Action: a.source.Name, Capability: u.Capability, Reason: u.Reason}
	if policies := slices.Concat(a.source.Allow, a.source.Deny); len(policies) > 0 {
		r.Policy = policies[0].Name
	}
	for _, policy := range slices.Sorted(maps.Keys(a.writer.leaves)) {
		alone := &definition{typ: a.root.typ, name: a.root.name, body: join(manifests.Union, a.writer.leaves[policy]...)}
		own := b.findUnsupported(alone)
		if own == nil {
			own = newModel(closure(alone), b.subjects).overflow()
		}
		if own != nil && own.Capability == u.Capability {
			r.Policy = policy
			break
		}
	}
	b.out.Plan.Refused = append(b.out.Plan.Refused, r)
}

func (b *builder) pad() {
	for _, d := range b.definitions {
		if d.body.op != manifests.Direct {
			d.body = join(manifests.Union, this(), d.body)
		}
		if !slices.ContainsFunc(d.direct, func(r restriction) bool { return r.userset == nil }) {
			d.allow(restriction{typ: nobodyType})
		}
	}
}

// pack puts the actions in one model if they fit, and otherwise each half in its own.
func (b *builder) pack(ctx context.Context, actions []*action) error {
	if err := ctx.Err(); err != nil {
		return fmt.Errorf("%w: %w", adapters.Unavailable, err)
	}
	roots := make([]*definition, len(actions))
	for i, a := range actions {
		roots[i] = a.root
	}
	definitions := closure(roots...)
	m := newModel(definitions, b.subjects)
	u := m.overflow()
	var protos []*openfgav1.AuthorizationModel
	if len(cutsOf(definitions)) > 0 {
		protos = append(protos, m.proto(true))
	}
	protos = append(protos, m.proto(false))
	for i := 0; i < len(protos) && u == nil; i++ {
		err := validate(ctx, protos[i])
		if !b.padded && (errors.Is(err, typesystem.ErrNoEntrypoints) || errors.Is(err, typesystem.ErrNoEntryPointsLoop)) {
			return errNeedsPadding
		}
		if err != nil {
			u = unsupported("model", "OpenFGA does not take the model: %.300s", strings.Join(strings.Fields(err.Error()), " "))
		}
	}
	switch {
	case u == nil:
		b.accept(actions, definitions, m, protos)
	case len(actions) == 0:
		return u
	case len(actions) == 1:
		b.refuse(actions[0], u)
	default:
		return errors.Join(b.pack(ctx, actions[:len(actions)/2]), b.pack(ctx, actions[len(actions)/2:]))
	}
	return nil
}

// accept adds a model, which is the last of protos.
func (b *builder) accept(actions []*action, definitions []*definition, m *model, protos []*openfgav1.AuthorizationModel) {
	t := b.out
	cutModel := len(t.Models)
	t.Models, b.texts = append(t.Models, protos...), append(b.texts, m.text())
	place := len(t.Models) - 1
	for _, d := range definitions {
		if d.slot != nil && !slices.Contains(t.slots[d.slot.relation], d) {
			d.slot.model, t.slots[d.slot.relation] = place, append(t.slots[d.slot.relation], d)
		}
	}
	for name, c := range m.conditions {
		t.meters[name] = newMeter(c, t.limits.Cost)
	}
	for _, a := range actions {
		reached := closure(a.root)
		a.model, a.cutModel, a.cuts, a.conditions = place, cutModel, len(cutsOf(reached)) > 0, map[string]*condition{}
		a.inputs, a.writer = a.writer.choices, nil
		chosen := slices.Concat(a.inputs...)
		for _, d := range reached {
			if d.inputTuple != nil && !slices.Contains(chosen, d) {
				a.inputs = append(a.inputs, []*definition{d})
			}
			if d.slot == nil {
				continue
			}
			for kind, e := range d.slot.entries {
				if e.condition != nil {
					a.conditions[kind.Condition] = e.condition
				}
			}
		}
		t.actions[a.source] = a
	}
}

// Version is that of the system.
func (t *Translation) Version() string { return t.system.Version }
