package openfga

import (
	"encoding/json"
	"errors"
	"fmt"
	"slices"
	"strings"

	openfgav1 "github.com/openfga/api/proto/openfga/v1"

	"github.com/writ/writ/adapters"
	"github.com/writ/writ/manifests"
)

// context gives the parameters of a store's own conditions their values. Nothing
// else of the request is sent.
func (a *storeAdapter) context(q *adapters.Query, m *storeModel) (values map[string]any, err error) {
	for name, types := range m.parameters {
		origin, mapped := a.settings.Parameters[name]
		if !mapped {
			origin = "context." + name
		}
		v := lookUp(q, origin)
		if v == nil {
			continue
		}
		if values == nil {
			values = map[string]any{}
		}
		if values[name], err = exactly(v, types); err != nil {
			return nil, fmt.Errorf("%w: %s %w", adapters.RequestIncomplete, origin, err)
		}
	}
	return values, nil
}

func lookUp(q *adapters.Query, origin string) any {
	switch origin {
	case "now":
		return manifests.Timestamp(q.Facts.Now).JSON()
	case "subject.id", "subject.type", "resource.id", "resource.type", "action.name":
	default:
		if v := passed(q.Passed, origin); v != nil {
			return v
		}
	}
	// The facts have what the request cannot set, and the lists that are empty when absent.
	scope, name, _ := strings.Cut(origin, ".")
	if v := q.Facts.Get(manifests.Field{Scope: manifests.Scope(scope), Name: name}); v != nil {
		return v.JSON()
	}
	return nil
}

func passed(p *adapters.Passed, origin string) any {
	if p == nil {
		return nil
	}
	switch scope, name, _ := strings.Cut(origin, "."); manifests.Scope(scope) {
	case manifests.ScopeSubject:
		return p.Subject[name]
	case manifests.ScopeResource:
		return p.Resource[name]
	case manifests.ScopeAction:
		return p.Action[name]
	default:
		return p.Context[name]
	}
}

// exactly returns a copy of v in which OpenFGA will round no integer. It reads
// every number as a double, but takes a string for an int or a uint.
func exactly(v any, types []openfgav1.ConditionParamTypeRef_TypeName) (_ any, err error) {
	switch v := v.(type) {
	case json.Number:
		return exactNumber(v, types)
	case []any:
		list := make([]any, len(v))
		for i := 0; i < len(v) && err == nil; i++ {
			list[i], err = exactly(v[i], types)
		}
		return list, err
	case map[string]any:
		members := make(map[string]any, len(v))
		for key, member := range v {
			if members[key], err = exactly(member, types); err != nil {
				return nil, err
			}
		}
		return members, nil
	}
	return v, nil
}

func exactNumber(n json.Number, types []openfgav1.ConditionParamTypeRef_TypeName) (any, error) {
	const exact = 1 << 53
	whole := func(t openfgav1.ConditionParamTypeRef_TypeName) bool {
		return t == openfgav1.ConditionParamTypeRef_TYPE_NAME_INT || t == openfgav1.ConditionParamTypeRef_TYPE_NAME_UINT
	}
	only := func(is func(openfgav1.ConditionParamTypeRef_TypeName) bool) bool {
		return !slices.ContainsFunc(types, func(t openfgav1.ConditionParamTypeRef_TypeName) bool { return !is(t) })
	}
	integer, err := manifests.TypeInt.Convert(n)
	if err != nil {
		integer, err = manifests.TypeUint.Convert(n)
	}
	rounded, _ := n.Float64()
	switch small, isInt := integer.(manifests.Int); {
	case isInt && -exact <= small && small <= exact,
		only(func(t openfgav1.ConditionParamTypeRef_TypeName) bool {
			return t == openfgav1.ConditionParamTypeRef_TYPE_NAME_DOUBLE
		}):
		return n, nil
	case err == nil && only(whole):
		return fmt.Sprint(integer.JSON()), nil
	case err != nil && -exact < rounded && rounded < exact && (rounded != float64(int64(rounded)) || !slices.ContainsFunc(types, whole)):
		return n, nil
	}
	return nil, errors.New("holds a number that OpenFGA would round")
}
