package embedded

import (
	"context"
	"sync"
	"sync/atomic"

	openfgav1 "github.com/openfga/api/proto/openfga/v1"
	"github.com/openfga/openfga/pkg/storage"
	"github.com/openfga/openfga/pkg/storage/memory"
)

// A datastore leaves the list of stores to OpenFGA's own memory store. It keeps
// the tuples itself, because that one scans them all on every read and write,
// and frees nothing when a store is deleted. It keeps no changelog: nobody else
// can write to it.
type datastore struct {
	storage.OpenFGADatastore
	stores sync.Map // id to *store
}

type store struct {
	models storage.AuthorizationModelBackend
	// writing orders the writers. Readers take the index as it is, with no lock.
	writing sync.Mutex
	index   atomic.Pointer[index]
}

func newDatastore() *datastore {
	return &datastore{OpenFGADatastore: memory.New(memory.WithMaxTuplesPerWrite(MaxWrites))}
}

func newStore() *store {
	s := &store{models: memory.New()}
	s.index.Store(newIndex())
	return s
}

// store returns an empty store for an id that it does not know.
func (d *datastore) store(id string) *store {
	if s, ok := d.stores.Load(id); ok {
		return s.(*store)
	}
	return newStore()
}

func (d *datastore) CreateStore(ctx context.Context, s *openfgav1.Store) (*openfgav1.Store, error) {
	d.stores.LoadOrStore(s.GetId(), newStore())
	return d.OpenFGADatastore.CreateStore(ctx, s)
}

func (d *datastore) DeleteStore(ctx context.Context, id string) error {
	d.stores.Delete(id)
	return d.OpenFGADatastore.DeleteStore(ctx, id)
}

func (d *datastore) WriteAuthorizationModel(ctx context.Context, id string, model *openfgav1.AuthorizationModel) error {
	return d.store(id).models.WriteAuthorizationModel(ctx, id, model)
}

func (d *datastore) ReadAuthorizationModel(ctx context.Context, id, model string) (*openfgav1.AuthorizationModel, error) {
	return d.store(id).models.ReadAuthorizationModel(ctx, id, model)
}

func (d *datastore) ReadAuthorizationModels(ctx context.Context, id string, o storage.ReadAuthorizationModelsOptions) ([]*openfgav1.AuthorizationModel, string, error) {
	return d.store(id).models.ReadAuthorizationModels(ctx, id, o)
}

func (d *datastore) FindLatestAuthorizationModel(ctx context.Context, id string) (*openfgav1.AuthorizationModel, error) {
	return d.store(id).models.FindLatestAuthorizationModel(ctx, id)
}
