package openfga

import (
	"cmp"
	"context"
	"fmt"
	"maps"
	"slices"
	"strings"
	"sync"
	"unicode"
	"unicode/utf8"

	openfgav1 "github.com/openfga/api/proto/openfga/v1"
	sdk "github.com/openfga/go-sdk"
	"github.com/openfga/openfga/pkg/tuple"

	"github.com/writ/writ/adapters"
	"github.com/writ/writ/adapters/internal/loaded"
	"github.com/writ/writ/adapters/openfga/internal/api"
	"github.com/writ/writ/envelope"
	"github.com/writ/writ/manifests"
)

// storeAdapter is the adapter for source: backend. It only ever reads a remote store.
type storeAdapter struct {
	server
	settings *settings
	versions loaded.Versions[pinned]
	closing  sync.Once
}

// pinned is a version of a system, with the model that decides for it.
type pinned struct {
	version  string
	revision uint64
	model    *storeModel
}

// A storeModel is what the adapter needs to know of a store's own model.
type storeModel struct {
	id string
	// relations has those of each type.
	relations map[string]map[string]*openfgav1.Userset
	// parameters has, for each name, the types that conditions give it, with lists and maps unwrapped.
	parameters map[string][]openfgav1.ConditionParamTypeRef_TypeName
}

func newStoreModel(from *openfgav1.AuthorizationModel) *storeModel {
	m := &storeModel{id: from.GetId(), relations: map[string]map[string]*openfgav1.Userset{}, parameters: map[string][]openfgav1.ConditionParamTypeRef_TypeName{}}
	for _, t := range from.GetTypeDefinitions() {
		m.relations[t.GetType()] = t.GetRelations()
	}
	for _, c := range from.GetConditions() {
		for name, typ := range c.GetParameters() {
			for len(typ.GetGenericTypes()) > 0 {
				typ = typ.GetGenericTypes()[0]
			}
			m.parameters[name] = append(m.parameters[name], typ.GetTypeName())
		}
	}
	return m
}

func (a *storeAdapter) typeOf(typ string) string { return cmp.Or(a.settings.Types[typ], typ) }

func (a *storeAdapter) relationOf(typ, action string) string {
	return cmp.Or(a.settings.Relations[typ+"#"+action], a.settings.Relations[action], action)
}

func (a *storeAdapter) Compile(_ context.Context, system *manifests.System) (adapters.Plan, error) {
	var b strings.Builder
	b.WriteString("# OpenFGA's own model decides. Each action is asked as a relation:\n")
	for action := range system.Actions() {
		fmt.Fprintf(&b, "%q of %s: %q of %q\n", action.Name, action.Type, a.relationOf(action.Type, action.Name), a.typeOf(action.Type))
	}
	return adapters.Plan{Text: b.String()}, nil
}

func (a *storeAdapter) Apply(ctx context.Context, u adapters.Update) (adapters.Report, error) {
	var next *pinned
	if u.System != nil {
		next = &pinned{version: u.System.Version, revision: u.Revision}
		last, _ := a.versions.Get(u.System.Version)
		if last != nil && u.Change != nil {
			next.model = last.model
		}
		if next.model == nil {
			model, err := a.readModel(ctx)
			if err == nil {
				err = a.probe(ctx, a.settings.StoreID)
			}
			if err != nil {
				if last != nil && u.Mode != adapters.DryRun && adapters.Failed(err).Failure == adapters.PolicyStale {
					a.versions.Put(u, next)
				}
				return adapters.Report{}, err
			}
			next.model = newStoreModel(model)
		}
	}
	if u.Mode != adapters.DryRun {
		a.versions.Put(u, next)
	}
	return adapters.Report{}, nil
}

// readModel asks for the store too, since OpenFGA goes on answering for one that was deleted.
func (a *storeAdapter) readModel(ctx context.Context) (*openfgav1.AuthorizationModel, error) {
	if there, err := a.HasStore(ctx, a.settings.StoreID); !there {
		return nil, cmp.Or(err, fmt.Errorf("%w: OpenFGA has no store %s", adapters.PolicyStale, a.settings.StoreID))
	}
	return a.Model(ctx, a.settings.StoreID, a.settings.ModelID)
}

func (a *storeAdapter) pinned(version string) (*pinned, error) {
	p, err := a.versions.Get(version)
	if err == nil && p.model == nil {
		return nil, fmt.Errorf("%w: the store or its model is gone", adapters.PolicyStale)
	}
	return p, err
}

func (a *storeAdapter) Check(ctx context.Context, queries []adapters.Query) []adapters.Answer {
	answers := make([]adapters.Answer, len(queries))
	checks, asked := make([]api.Check, 0, len(queries)), make([]int, 0, len(queries))
	for i := range queries {
		var check api.Check
		p, err := a.pinned(queries[i].Version)
		if err == nil {
			check, err = a.question(&queries[i], p.model)
		}
		if err != nil {
			answers[i] = adapters.Failed(err)
			continue
		}
		answers[i] = adapters.Answer{Version: p.version, Revision: p.revision}
		checks, asked = append(checks, check), append(asked, i)
	}
	consistency := sdk.ConsistencyPreference(strings.ToUpper(cmp.Or(a.settings.Consistency, "higher_consistency")))
	checkCaseSensitive := sync.OnceValue(func() error { return a.checkCaseSensitive(ctx, a.settings.StoreID) })
	for k, verdict := range a.server.Check(ctx, a.settings.StoreID, consistency, checks) {
		answer := &answers[asked[k]]
		if verdict.Allowed {
			verdict.Err = checkCaseSensitive()
		}
		answer.Allow = verdict.Allowed
		if verdict.Err != nil {
			*answer = adapters.Failed(verdict.Err)
		}
		answer.Diagnostics = diagnostics(a.settings.StoreID, &checks[k])
	}
	return answers
}

// What OpenFGA takes as the two ends of a check, with their types.
const (
	maxUser   = 512
	maxObject = 256
)

func (a *storeAdapter) question(q *adapters.Query, m *storeModel) (check api.Check, err error) {
	f := &q.Facts
	check = api.Check{Model: m.id, Relation: a.relationOf(f.Resource.Type, f.Action)}
	if m.relations[a.typeOf(f.Resource.Type)][check.Relation] == nil {
		return check, fmt.Errorf("%w: the model has no relation %.80q on the type %.80q; map the action under relations",
			adapters.RequestIncomplete, check.Relation, a.typeOf(f.Resource.Type))
	}
	if check.User, err = a.object("subject", f.Subject.Ref, maxUser, m); err != nil {
		return check, err
	}
	if check.Object, err = a.object("resource", f.Resource.Ref, maxObject, m); err != nil {
		return check, err
	}
	check.Context, err = a.context(q, m)
	return check, err
}

// object rejects an id that OpenFGA would misread or cannot read. Encoding it would not
// help, because Writ does not write these tuples and they may hold any id.
func (a *storeAdapter) object(role string, ref envelope.Ref, longest int, m *storeModel) (string, error) {
	typ := a.typeOf(ref.Type)
	if _, known := m.relations[typ]; !known {
		return "", fmt.Errorf("%w: the model has no type %.80q; map the %s's under types", adapters.RequestIncomplete, typ, role)
	}
	meansMore := func(r rune) bool { return r == ':' || r == '#' || r == ' ' || unicode.IsControl(r) }
	if ref.ID == "" || ref.ID == tuple.Wildcard || strings.ContainsFunc(ref.ID, meansMore) || utf8.RuneCountInString(typ+":"+ref.ID) > longest {
		return "", fmt.Errorf("%w: OpenFGA cannot hold the %s's id: it is *, is too long, or has a space, a control character, : or #",
			adapters.RequestIncomplete, role)
	}
	return typ + ":" + ref.ID, nil
}

// List reads every tuple, because OpenFGA truncates its own lists without saying so.
func (a *storeAdapter) List(ctx context.Context, l adapters.Listing) ([]string, error) {
	if _, err := a.pinned(l.Version); err != nil {
		return nil, err
	}
	// A server that has lost the store would show it as empty.
	if _, err := a.readModel(ctx); err != nil {
		return nil, err
	}
	prefix, ids := a.typeOf(l.Type)+":", map[string]bool{}
	err := a.Read(ctx, a.settings.StoreID, nil, func(t api.Tuple) {
		user, _ := tuple.SplitObjectRelation(t.User)
		for _, object := range [...]string{t.Object, user} {
			if id, ok := strings.CutPrefix(object, prefix); ok && id != tuple.Wildcard {
				ids[id] = true
			}
		}
	})
	if err != nil {
		return nil, err
	}
	return slices.Sorted(maps.Keys(ids)), nil
}

func (a *storeAdapter) Close() error {
	a.closing.Do(a.close)
	return nil
}
