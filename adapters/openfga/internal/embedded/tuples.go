package embedded

import (
	"cmp"
	"context"
	"slices"
	"strings"

	openfgav1 "github.com/openfga/api/proto/openfga/v1"
	"github.com/openfga/openfga/pkg/storage"
	"github.com/openfga/openfga/pkg/tuple"
	"github.com/tidwall/btree"
)

// A row is a stored tuple. As a place to start a scan, it has only its first fields.
type row struct {
	object, relation string
	// plain puts usersets and wildcards first, to be read without passing the members.
	plain     bool
	user      string
	condition *openfgav1.RelationshipCondition
}

func rowOf(object, relation, user string) *row {
	return &row{object: object, relation: relation, user: user, plain: tuple.GetUserTypeFromUser(user) != tuple.UserSet}
}

func (r *row) tuple() *openfgav1.Tuple {
	return &openfgav1.Tuple{Key: &openfgav1.TupleKey{Object: r.object, Relation: r.relation, User: r.user, Condition: r.condition}}
}

func (r *row) hasOneOf(conditions []string) bool {
	return len(conditions) == 0 || slices.Contains(conditions, r.condition.GetName())
}

// An index never changes once readers can see it.
type index struct{ byObject, byUser *btree.BTreeG[*row] }

func newIndex() *index {
	return &index{
		byObject: btree.NewBTreeGOptions(func(a, b *row) bool {
			switch {
			case a.object != b.object:
				return a.object < b.object
			case a.relation != b.relation:
				return a.relation < b.relation
			case a.plain != b.plain:
				return b.plain
			}
			return a.user < b.user
		}, btree.Options{NoLocks: true}),
		byUser: btree.NewBTreeGOptions(func(a, b *row) bool {
			switch {
			case a.user != b.user:
				return a.user < b.user
			case a.relation != b.relation:
				return a.relation < b.relation
			}
			return a.object < b.object
		}, btree.Options{NoLocks: true}),
	}
}

func (d *datastore) Write(_ context.Context, id string, deletes storage.Deletes, writes storage.Writes, _ ...storage.TupleWriteOption) error {
	s := d.store(id)
	s.writing.Lock()
	defer s.writing.Unlock()
	old := s.index.Load()
	next := &index{byObject: old.byObject.Copy(), byUser: old.byUser.Copy()}
	for _, key := range deletes {
		r := rowOf(key.GetObject(), key.GetRelation(), key.GetUser())
		if _, was := next.byObject.Delete(r); !was {
			return storage.InvalidWriteInputError(key, openfgav1.TupleOperation_TUPLE_OPERATION_DELETE)
		}
		next.byUser.Delete(r)
	}
	for _, key := range writes {
		r := rowOf(key.GetObject(), key.GetRelation(), key.GetUser())
		r.condition = key.GetCondition()
		if _, was := next.byObject.Set(r); was {
			return storage.InvalidWriteInputError(key, openfgav1.TupleOperation_TUPLE_OPERATION_WRITE)
		}
		next.byUser.Set(r)
	}
	s.index.Store(next)
	return nil
}

// matching yields the rows that a filter takes, from one on. An object or a user
// may be given as "type:" alone.
func (d *datastore) matching(id string, f storage.ReadFilter, from *row, yield func(*row) bool) {
	fits := func(have, want string) bool {
		return want == "" || have == want || strings.HasSuffix(want, ":") && strings.HasPrefix(have, want)
	}
	oneObject := f.Object != "" && !strings.HasSuffix(f.Object, ":")
	if from == nil {
		from = (&row{object: f.Object})
		if oneObject {
			from.relation = f.Relation
		}
	}
	d.store(id).index.Load().byObject.Ascend(from, func(r *row) bool {
		if !fits(r.relation, f.Relation) {
			return !oneObject && fits(r.object, f.Object)
		}
		return fits(r.object, f.Object) && (!fits(r.user, f.User) || !r.hasOneOf(f.Conditions) || yield(r))
	})
}

func (d *datastore) Read(ctx context.Context, id string, f storage.ReadFilter, _ storage.ReadOptions) (storage.TupleIterator, error) {
	countRead(ctx)
	var found []*openfgav1.Tuple
	d.matching(id, f, nil, func(r *row) bool {
		found = append(found, r.tuple())
		return true
	})
	return storage.NewStaticTupleIterator(found), nil
}

func (d *datastore) ReadPage(_ context.Context, id string, f storage.ReadFilter, o storage.ReadPageOptions) (page []*openfgav1.Tuple, next string, _ error) {
	// The server splits a token at "|", which ids may hold. They cannot hold a tab.
	var from *row
	if o.Pagination.From != "" {
		parts := strings.Split(strings.ReplaceAll(o.Pagination.From, "\t", "|"), " ")
		if len(parts) != 3 {
			return nil, "", storage.ErrInvalidContinuationToken
		}
		from = rowOf(parts[0], parts[1], parts[2])
	}
	d.matching(id, f, from, func(r *row) bool {
		if len(page) == cmp.Or(o.Pagination.PageSize, storage.DefaultPageSize) {
			next = strings.ReplaceAll(r.object+" "+r.relation+" "+r.user, "|", "\t")
			return false
		}
		page = append(page, r.tuple())
		return true
	})
	return page, next, nil
}

func (d *datastore) ReadUserTuple(_ context.Context, id string, f storage.ReadUserTupleFilter, _ storage.ReadUserTupleOptions) (*openfgav1.Tuple, error) {
	if r, ok := d.store(id).index.Load().byObject.Get(rowOf(f.Object, f.Relation, f.User)); ok && r.hasOneOf(f.Conditions) {
		return r.tuple(), nil
	}
	return nil, storage.ErrNotFound
}

func (d *datastore) ReadUsersetTuples(ctx context.Context, id string, f storage.ReadUsersetTuplesFilter, _ storage.ReadUsersetTuplesOptions) (storage.TupleIterator, error) {
	countRead(ctx)
	var found []*openfgav1.Tuple
	d.store(id).index.Load().byObject.Ascend(&row{object: f.Object, relation: f.Relation}, func(r *row) bool {
		if r.plain || r.object != f.Object || r.relation != f.Relation {
			return false
		}
		typ, _, relation := tuple.ToUserParts(r.user)
		allowed := func(ref *openfgav1.RelationReference) bool {
			return ref.GetType() == typ && ref.GetRelation() == relation
		}
		if r.hasOneOf(f.Conditions) && (len(f.AllowedUserTypeRestrictions) == 0 || slices.ContainsFunc(f.AllowedUserTypeRestrictions, allowed)) {
			found = append(found, r.tuple())
		}
		return true
	})
	return storage.NewStaticTupleIterator(found), nil
}

func (d *datastore) ReadStartingWithUser(_ context.Context, id string, f storage.ReadStartingWithUserFilter, _ storage.ReadStartingWithUserOptions) (storage.TupleIterator, error) {
	var found []*openfgav1.Tuple
	byUser, prefix := d.store(id).index.Load().byUser, f.ObjectType+":"
	for _, filter := range f.UserFilter {
		user := filter.GetObject()
		if filter.GetRelation() != "" {
			user += "#" + filter.GetRelation()
		}
		byUser.Ascend(&row{user: user, relation: f.Relation, object: prefix}, func(r *row) bool {
			objectID, ofType := strings.CutPrefix(r.object, prefix)
			if !ofType || r.user != user || r.relation != f.Relation {
				return false
			}
			if r.hasOneOf(f.Conditions) && (f.ObjectIDs == nil || f.ObjectIDs.Exists(objectID)) {
				found = append(found, r.tuple())
			}
			return true
		})
	}
	slices.SortStableFunc(found, func(a, b *openfgav1.Tuple) int { return cmp.Compare(a.GetKey().GetObject(), b.GetKey().GetObject()) })
	return storage.NewStaticTupleIterator(found), nil
}
