package backend

import (
	"errors"
	"fmt"
	"maps"
	"slices"

	"github.com/writ/writ/core/internal/config"
	"github.com/writ/writ/manifests/document"
)

// A Set is the backends of one writ.yaml.
type Set struct {
	// ByName has those that serve the routes.
	ByName map[string]*Backend
	// Scratch has a second instance of each, which never touches a deployment. It serves
	// a check that names a backend which no route gives that system.
	Scratch map[string]*Backend
}

// NewSet returns the backends of a configuration. It opens no adapter yet.
func NewSet(c *config.Config, deployed bool) *Set {
	s := &Set{ByName: map[string]*Backend{}, Scratch: map[string]*Backend{}}
	for name, spec := range c.Backends {
		s.ByName[name] = &Backend{BackendSpec: spec, Deployed: deployed, logger: c.Options.Logger}
		s.Scratch[name] = s.ByName[name]
		if deployed {
			s.Scratch[name] = &Backend{BackendSpec: spec, logger: c.Options.Logger}
		}
	}
	return s
}

// Names returns the backends' names, sorted.
func (s *Set) Names() []string { return slices.Sorted(maps.Keys(s.ByName)) }

// CompilesManifests reports whether a backend exists and decides by the manifests' policies.
func (s *Set) CompilesManifests(name string) bool {
	return s.ByName[name] != nil && !s.ByName[name].OwnPolicies()
}

// VerifyTokens reports whether some backend may be given a token whose issuer is not listed.
func (s *Set) VerifyTokens() bool { return s.Any((*Backend).VerifiesTokens) }

// Any reports whether some backend passes a test.
func (s *Set) Any(test func(*Backend) bool) bool {
	return slices.ContainsFunc(slices.Collect(maps.Values(s.ByName)), test)
}

// Undefined returns the error for a name that no backend has.
func (s *Set) Undefined(name string) error {
	return fmt.Errorf("undefined backend %.80q: %s", name, document.Suggest(name, maps.Keys(s.ByName)))
}

// Close closes every adapter that was opened.
func (s *Set) Close() error {
	var errs []error
	for name := range s.ByName {
		errs = append(errs, s.ByName[name].close(), s.Scratch[name].close())
	}
	return errors.Join(errs...)
}
