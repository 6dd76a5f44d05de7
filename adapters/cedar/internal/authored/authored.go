// Package authored has Cedar decide by policies, entities and a schema that
// people wrote in Cedar's own formats.
package authored

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"slices"
	"sync"
	"sync/atomic"

	"github.com/cedar-policy/cedar-go/types"

	"github.com/writ/writ/adapters"
	"github.com/writ/writ/adapters/internal/loaded"
	"github.com/writ/writ/manifests"
)

// Settings are a backend's keys in writ.yaml.
type Settings struct {
	Policies   Paths             `json:"policies"`
	Entities   Paths             `json:"entities"`
	Schema     string            `json:"schema"`
	Validation string            `json:"validation"`
	Namespace  string            `json:"namespace"`
	Types      map[string]string `json:"types"`
}

// Paths is one file or a list of them.
type Paths []string

// UnmarshalJSON reads a string or a list of strings.
func (p *Paths) UnmarshalJSON(text []byte) error {
	if text[0] == '"' {
		*p = Paths{""}
		return json.Unmarshal(text, &(*p)[0])
	}
	return json.Unmarshal(text, (*[]string)(p))
}

// The values of Settings.Validation.
const (
	strict       = "strict"
	permissive   = "permissive"
	noValidation = "none"
)

func (s *Settings) check() error {
	switch {
	case len(s.Policies) == 0:
		return errors.New("source: backend needs policies: name a file of Cedar policies")
	case !slices.Contains([]string{"", strict, permissive, noValidation}, s.Validation):
		return fmt.Errorf("validation is %.80q: write strict, permissive or none", s.Validation)
	case s.Schema == "" && s.Validation != "" && s.Validation != noValidation:
		return errors.New("validation needs a schema: name one, or remove the key")
	}
	if _, err := types.NewPath(s.Namespace); err != nil && s.Namespace != "" {
		return fmt.Errorf("the namespace %.80q is not a Cedar name, such as Photos or Acme::Photos", s.Namespace)
	}
	for name, typ := range s.Types {
		if _, err := types.NewEntityType(typ); err != nil {
			return fmt.Errorf("types.%.80s is %.80q, which is not a Cedar name, such as User", name, typ)
		}
	}
	return nil
}

// Open reads the files. Relative paths start from dir.
func Open(dir string, settings Settings) (adapters.Adapter, error) {
	a := &adapter{dir: dir, settings: settings}
	err := settings.check()
	if err == nil {
		err = a.reload(true)
	}
	if err != nil {
		return nil, err
	}
	return a, nil
}

type adapter struct {
	dir      string
	settings Settings
	versions loaded.Versions[state]
	folder   folder

	// All systems share the files. reloading keeps an older reading from replacing a newer.
	store     atomic.Pointer[store]
	reloading sync.Mutex
}

type state struct {
	system   *manifests.System
	data     *manifests.Dataset
	revision uint64
}

// reload replaces all of the files, or none of them if any has an error.
func (a *adapter) reload(keep bool) error {
	a.reloading.Lock()
	defer a.reloading.Unlock()
	files, err := readFiles(a.dir, &a.settings)
	if err != nil {
		return err
	}
	if held := a.store.Load(); held != nil && held.digest == files.digest {
		return nil
	}
	next, err := newStore(&a.settings, files)
	if err == nil && keep {
		a.store.Store(next)
	}
	return err
}

func (a *adapter) Compile(_ context.Context, system *manifests.System) (adapters.Plan, error) {
	held, systems := a.store.Load(), []vocabulary{vocabularyOf(system)}
	plan := adapters.Plan{Text: held.text, Warnings: held.warnings(systems)}
	if len(plan.Warnings) > 0 {
		// A forbid that never applies to this system may be meant for another.
		if others := a.otherVocabularies(system); len(others) > 0 {
			plan.Warnings = held.warnings(append(systems, others...))
		}
	}
	return plan, nil
}

func (a *adapter) Apply(_ context.Context, u adapters.Update) (adapters.Report, error) {
	if u.System != nil && u.Change == nil {
		if err := a.reload(u.Mode != adapters.DryRun); err != nil {
			return adapters.Report{}, err
		}
	}
	if u.Mode != adapters.DryRun {
		a.versions.Put(u, &state{system: u.System, data: u.Data, revision: u.Revision})
	}
	return adapters.Report{}, nil
}

func (a *adapter) Check(ctx context.Context, queries []adapters.Query) []adapters.Answer {
	held := a.store.Load()
	var before *adapters.Query
	return a.versions.Each(ctx, queries, func(s *state, q *adapters.Query) adapters.Answer {
		var wide *adapters.Query
		if isRepeat(q, before) {
			wide = before
		}
		before = q
		answer, err := held.decide(ctx, s, q, wide)
		if err != nil {
			return adapters.Failed(fmt.Errorf("%w: %w", adapters.RequestIncomplete, err))
		}
		answer.Version, answer.Revision = s.system.Version, s.revision
		return answer
	})
}

func (a *adapter) List(_ context.Context, listing adapters.Listing) ([]string, error) {
	if _, err := a.versions.Get(listing.Version); err != nil {
		return nil, err
	}
	held := a.store.Load()
	return slices.Clone(held.ids()[held.entityType(listing.Type)]), nil
}

func (*adapter) Close() error { return nil }
