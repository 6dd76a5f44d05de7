package openfga

import (
	"context"
	"fmt"
	"slices"
	"strings"

	openfgav1 "github.com/openfga/api/proto/openfga/v1"
	"google.golang.org/protobuf/proto"

	"github.com/writ/writ/adapters"
	"github.com/writ/writ/adapters/internal/owner"
	"github.com/writ/writ/adapters/openfga/internal/api"
)

// list returns the system's stores, oldest first. It asks once in an Apply.
func (s *syncer) list(ctx context.Context) ([]api.Store, error) {
	if s.listed == nil {
		all, err := s.Stores(ctx)
		if err != nil {
			return nil, err
		}
		all = slices.DeleteFunc(all, func(store api.Store) bool { return !strings.HasPrefix(store.Name, s.systemPrefix(s.update.Name)) })
		slices.SortFunc(all, func(a, b api.Store) int { return strings.Compare(a.ID, b.ID) })
		s.listed = &all
	}
	return *s.listed, nil
}

// find attaches the mirror to its store, and pins the models. A push makes what is missing.
func (s *syncer) find(ctx context.Context) error {
	store, err := s.findStore(ctx)
	if err != nil {
		return err
	}
	s.attach(store)
	if store == "" {
		if s.update.Mode == adapters.Follow {
			return fmt.Errorf("%w: OpenFGA has no store %s yet", adapters.PolicyStale, s.name)
		}
		s.note("create the store %s", s.name)
		if s.update.Mode == adapters.Push {
			if store, err = s.CreateStore(ctx, s.name); err != nil {
				return err
			}
			s.attach(store)
		}
	}
	if s.models != nil { // a model cannot be changed or deleted
		return nil
	}
	return s.pinModels(ctx)
}

// findStore returns "" if there is none that the update can use.
func (s *syncer) findStore(ctx context.Context) (string, error) {
	if !s.shared {
		if s.store == "" {
			return "", nil
		}
		if there, err := s.HasStore(ctx, s.store); !there {
			return "", err
		}
		return s.store, nil
	}
	stores, err := s.list(ctx)
	if err != nil {
		return "", err
	}
	return s.choose(ctx, slices.DeleteFunc(slices.Clone(stores), func(store api.Store) bool {
		return store.Name != s.name || slices.Contains(s.foreign, store.ID)
	}))
}

// pinModels finds models by their content, so a model that somebody else adds is never used.
func (s *syncer) pinModels(ctx context.Context) (err error) {
	var held []*openfgav1.AuthorizationModel
	if s.store != "" {
		if held, err = s.server.Models(ctx, s.store); err != nil {
			return err
		}
	}
	ids := make([]string, len(s.Models))
	for i, model := range s.Models {
		for _, other := range held {
			if proto.Equal(model, &openfgav1.AuthorizationModel{
				SchemaVersion: other.GetSchemaVersion(), TypeDefinitions: other.GetTypeDefinitions(), Conditions: other.GetConditions(),
			}) {
				ids[i] = other.GetId()
			}
		}
		if ids[i] != "" {
			continue
		}
		if s.update.Mode == adapters.Follow {
			return fmt.Errorf("%w: the store %s does not have the model yet", adapters.PolicyStale, s.name)
		}
		s.note("write a model of %d types and %d conditions", len(model.GetTypeDefinitions()), len(model.GetConditions()))
		if s.update.Mode == adapters.Push {
			if ids[i], err = s.WriteModel(ctx, s.store, model); err != nil {
				return err
			}
		}
	}
	s.models = ids
	return nil
}

// sweep deletes the stores of versions that are no longer wanted, if they are the writer's own.
func (s *syncer) sweep(ctx context.Context) (err error) {
	u := s.update
	var unwanted, left []string
	if u.Mode == adapters.Push {
		s.mu.Lock()
		unwanted = s.retired[u.Name]
		delete(s.retired, u.Name)
		s.mu.Unlock()
	}
	// A version that was dropped may have come back, to the same store.
	for m := range s.mirrors.All {
		if id := m.attached.Load(); id != nil {
			unwanted = slices.DeleteFunc(unwanted, func(store string) bool { return store == *id })
		}
	}
	whole := s.shared && (u.System == nil || u.Change == nil)
	if whole {
		var more []string
		more, err = s.superseded(ctx)
		unwanted = slices.Compact(slices.Sorted(slices.Values(slices.Concat(unwanted, more))))
	}
	for len(unwanted) > 0 && err == nil {
		var own bool
		if own, err = s.deleteIfOwned(ctx, unwanted[0]); err == nil {
			if !own {
				left = append(left, unwanted[0])
			}
			unwanted = unwanted[1:]
		}
	}
	if u.Mode == adapters.Push && len(unwanted) > 0 {
		s.mu.Lock()
		s.retired[u.Name] = unwanted
		s.mu.Unlock()
	}
	if whole && err == nil {
		s.warnLeftover(left)
	}
	return err
}

// superseded returns the system's stores that the update does not need. Unless it takes
// over, it keeps two kinds of the writer's own stores: a newer one, which another replica
// may be preparing, and one of the same name that another hub uses.
func (s *syncer) superseded(ctx context.Context) (ids []string, err error) {
	u := s.update
	stores, err := s.list(ctx)
	if err != nil {
		return nil, err
	}
	for _, store := range stores {
		kept := slices.ContainsFunc(u.Keep, func(version string) bool { return strings.HasPrefix(store.Name, s.versionPrefix(u.Name, version)) })
		if kept || u.System != nil && store.ID == s.store {
			continue
		}
		l, err := s.metadataOf(ctx, store.ID)
		switch {
		case err != nil:
			return nil, err
		case u.System == nil, u.Writer.TakeOver, !l.ownedBy(u.Writer):
		case store.Name == s.name && len(l.owners) > 0 && !l.madeBy(u.Writer), store.Name != s.name && s.store != "" && store.ID > s.store:
			continue
		}
		ids = append(ids, store.ID)
	}
	return ids, nil
}

// deleteIfOwned deletes a store if it is the writer's own, and reports whether it is.
func (s *syncer) deleteIfOwned(ctx context.Context, store string) (own bool, err error) {
	if s.shared {
		if l, err := s.metadataOf(ctx, store); err != nil || !l.ownedBy(s.update.Writer) {
			return false, err
		}
	}
	if s.update.Mode == adapters.Push {
		if err := s.DeleteStore(ctx, store); err != nil {
			return true, err
		}
	}
	s.note("delete the store %s, which is no longer used", store)
	return true, nil
}

// warnLeftover warns of the stores that belong to other states, unless the last resync warned of the same ones.
func (s *syncer) warnLeftover(left []string) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if len(left) > 0 && !slices.Equal(left, s.left[s.update.Name]) {
		s.note("warning: %s", owner.Left(s.update.Name, "stores", left))
	}
	if s.update.Mode == adapters.Push {
		s.left[s.update.Name] = left
	}
}
