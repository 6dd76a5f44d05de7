package openfga

import (
	"context"
	"fmt"
	"slices"
	"strings"

	openfgav1 "github.com/openfga/api/proto/openfga/v1"
	"google.golang.org/protobuf/proto"

	"github.com/writ/writ/adapters"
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
		if s.note("create the store %s", s.name); s.update.Mode == adapters.Push {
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

// findStore takes the oldest, so that replicas agree when two have each made one.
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
	if at := slices.IndexFunc(stores, func(store api.Store) bool { return store.Name == s.name }); at >= 0 {
		return stores[at].ID, nil
	}
	return "", err
}

// pinModels goes by what a model says, so one that somebody else adds is never used.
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
		if s.note("write a model of %d types and %d conditions", len(model.GetTypeDefinitions()), len(model.GetConditions())); s.update.Mode == adapters.Push {
			if ids[i], err = s.WriteModel(ctx, s.store, model); err != nil {
				return err
			}
		}
	}
	s.models = ids
	return nil
}

// sweep deletes the stores of versions that are no longer wanted. It spares a
// newer store that it does not know, which another replica may be preparing.
func (s *syncer) sweep(ctx context.Context) error {
	u := s.update
	var unwanted []string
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
	var err error
	if s.shared && (u.System == nil || u.Change == nil) {
		var stores []api.Store
		stores, err = s.list(ctx)
		for _, store := range stores {
			kept := slices.ContainsFunc(u.Keep, func(version string) bool { return strings.HasPrefix(store.Name, s.versionPrefix(u.Name, version)) })
			superseded := u.System == nil || store.ID != s.store && (s.store == "" || store.ID < s.store || store.Name == s.name)
			if superseded && !kept && !slices.Contains(unwanted, store.ID) {
				unwanted = append(unwanted, store.ID)
			}
		}
	}
	for len(unwanted) > 0 && err == nil {
		if u.Mode == adapters.Push {
			err = s.DeleteStore(ctx, unwanted[0])
		}
		if err == nil {
			s.note("delete the store %s, of another version", unwanted[0])
			unwanted = unwanted[1:]
		}
	}
	if u.Mode == adapters.Push && len(unwanted) > 0 {
		s.mu.Lock()
		s.retired[u.Name] = unwanted
		s.mu.Unlock()
	}
	return err
}
