package folder

import (
	"encoding/json"
	"sync"

	"github.com/writ/writ/core/internal/config"
	"github.com/writ/writ/core/internal/reconcile"
	"github.com/writ/writ/core/internal/store"
)

// RecordKind is the kind of the records that say which manifests came from a folder.
const RecordKind = "file"

// Files knows which version of each system was last loaded from a folder. Its zero value is empty.
type Files struct {
	// files maps a system's name to its loadedFile.
	files sync.Map
}

// A loadedFile is the last version of a system that any replica loaded from its folder.
type loadedFile struct {
	Version string `json:"policy_version"`
	Dir     string `json:"dir"`
}

// Take applies a record of RecordKind. It belongs in changelog.Followers.
func (f *Files) Take(r store.Record) error {
	if r.Value == nil {
		f.files.Delete(r.System)
		return nil
	}
	var file loadedFile
	err := json.Unmarshal(r.Value, &file)
	f.files.Store(r.System, file)
	return err
}

// Loaded returns the version of a system that was last loaded from a folder, or "".
func (f *Files) Loaded(system string) string {
	found, _ := f.files.Load(system)
	file, _ := found.(loadedFile)
	return file.Version
}

// Origin tells shared engines which manifests came from a hub's folder.
func (f *Files) Origin(c *config.Config) reconcile.Origin {
	if c.Options.Dir == "" {
		return reconcile.Origin{Loaded: f.Loaded}
	}
	return reconcile.Origin{Dir: c.Dir, Loaded: f.Loaded}
}
