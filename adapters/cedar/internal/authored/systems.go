package authored

import (
	"maps"
	"path/filepath"
	"slices"
	"sync"

	"github.com/writ/writ/manifests"
)

// A vocabulary has the names that one system's requests can have.
type vocabulary struct {
	version string
	// subjects is empty when the system takes subjects of any type.
	subjects []string
	// actions has the actions of each resource type.
	actions map[string][]string
}

func vocabularyOf(system *manifests.System) vocabulary {
	v := vocabulary{version: system.Version, subjects: slices.Collect(maps.Keys(system.Subjects)), actions: map[string][]string{}}
	for a := range system.Actions() {
		v.actions[a.Type] = append(v.actions[a.Type], a.Name)
	}
	return v
}

// A folder remembers the vocabularies of the manifests beside writ.yaml, by system.
type folder struct {
	mu      sync.Mutex
	systems map[string]vocabulary
}

// otherVocabularies returns the vocabularies of the other systems that the files may serve:
// those that are loaded, and those in the folder, which the hub may not have come to yet.
func (a *adapter) otherVocabularies(system *manifests.System) []vocabulary {
	var found []vocabulary
	for held := range a.versions.All {
		if held.system.Name != system.Name {
			found = append(found, vocabularyOf(held.system))
		}
	}
	a.folder.mu.Lock()
	defer a.folder.mu.Unlock()
	// One read of the folder serves all the systems in it.
	if a.folder.systems[system.Name].version != system.Version {
		skip := []string{filepath.Join(a.dir, "writ.yaml"), filepath.Join(a.dir, "writ.yml")}
		for _, name := range slices.Concat(a.settings.Policies, a.settings.Entities, Paths{a.settings.Schema}) {
			skip = append(skip, resolve(a.dir, name))
		}
		systems, _ := manifests.Load(a.dir, skip...) // the hub reports their problems
		a.folder.systems = map[string]vocabulary{}
		for _, loaded := range systems {
			a.folder.systems[loaded.Name] = vocabularyOf(loaded)
		}
	}
	for name, v := range a.folder.systems {
		if name != system.Name {
			found = append(found, v)
		}
	}
	return found
}
