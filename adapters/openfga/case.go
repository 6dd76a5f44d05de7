package openfga

import (
	"context"
	"errors"
	"slices"
	"strings"
	"sync/atomic"

	"github.com/writ/writ/adapters/openfga/internal/api"
)

// errIgnoresCase wraps no Failure, because a retry cannot help.
var errIgnoresCase = errors.New("the OpenFGA server takes ids that differ only in case for the same, so user:ANN would get the access of user:ann: " +
	"on MySQL, upgrade to OpenFGA 1.18.0 or later and run openfga migrate, for its migration 008")

// caseProbe records whether a remote server ignores the case of ids. No API gives its
// version or its schema, so the probe reads a stored tuple in a different case.
type caseProbe struct{ tested, ignoresCase atomic.Bool }

func (f *caseProbe) untested() bool { return f != nil && !f.tested.Load() }

// probe returns errIgnoresCase if the server ignores case. It only reads, so an empty store gives no result.
func (s server) probe(ctx context.Context, store string) error {
	if s.caseProbe == nil {
		return nil
	}
	sample, err := s.Sample(ctx, store)
	if err != nil {
		return err
	}
	asked := caseVariants(sample)
	for _, key := range asked {
		ignoresCase := false
		if err := s.Read(ctx, store, &key, func(t api.Tuple) { ignoresCase = ignoresCase || t.Key != key }); err != nil {
			return err
		}
		if ignoresCase {
			s.caseProbe.ignoresCase.Store(true)
			return errIgnoresCase
		}
	}
	if len(asked) > 0 {
		s.caseProbe.ignoresCase.Store(false)
		s.caseProbe.tested.Store(true)
	}
	return nil
}

// checkCaseSensitive returns nil unless the server ignores case. It probes again if the store was empty at the last probe.
func (s server) checkCaseSensitive(ctx context.Context, store string) error {
	switch {
	case s.caseProbe != nil && s.caseProbe.ignoresCase.Load():
		return errIgnoresCase
	case s.caseProbe.untested():
		return s.probe(ctx, store)
	}
	return nil
}

// caseVariants returns up to three keys that differ from one of the tuples' only in
// case: in the user's type, in the user's id and in the object's id. It takes the
// data's tuples before Writ's own.
func caseVariants(tuples []api.Tuple) (keys []api.Key) {
	var data, own []api.Key
	for _, t := range tuples {
		if isMark(t.Key) {
			own = append(own, t.Key)
		} else {
			data = append(data, t.Key)
		}
	}
	inID := func(text string) string {
		typ, id, _ := strings.Cut(text, ":")
		return typ + ":" + otherCase(id)
	}
	for _, vary := range []func(*api.Key){
		func(k *api.Key) { k.User = otherCase(k.User) },
		func(k *api.Key) { k.User = inID(k.User) },
		func(k *api.Key) { k.Object = inID(k.Object) },
	} {
		for _, stored := range slices.Concat(data, own) {
			key := stored
			vary(&key)
			if key != stored && strings.Contains(stored.User, ":") {
				keys = append(keys, key)
				break
			}
		}
	}
	return keys
}

// otherCase swaps the case of the ASCII letters, which keeps the length.
func otherCase(text string) string {
	return strings.Map(func(r rune) rune {
		if 'a' <= r && r <= 'z' || 'A' <= r && r <= 'Z' {
			return r ^ ('a' - 'A')
		}
		return r
	}, text)
}
