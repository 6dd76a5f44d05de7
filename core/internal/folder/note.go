package folder

import (
	"os"
	"path/filepath"
	"strings"

	"github.com/writ/writ/core/internal/backend"
	"github.com/writ/writ/core/internal/config"
	"github.com/writ/writ/core/internal/store"
)

// noteFile returns the file in which a hub records the state that it serves its folder with,
// or "" if no engine of that folder is shared. Sync reads it, since without the state it
// could neither push the written data nor repair what the hub pushed.
func noteFile(c *config.Config, backends *backend.Set) string {
	base, err := config.UserStateDir()
	if err != nil || c.Options.Dir == "" || !backends.Any((*backend.Backend).Shared) {
		return ""
	}
	return filepath.Join(base, "served-"+store.Digest(c.Dir)[:16])
}

const noteFormat = "1 "

// NoteState records which state the folder is served with.
func NoteState(c *config.Config, backends *backend.Set, state string) {
	file := noteFile(c, backends)
	if file == "" {
		return
	}
	location, err := store.Address(state)
	if err == nil {
		err = os.MkdirAll(filepath.Dir(file), 0o700)
	}
	if err == nil {
		err = os.WriteFile(file, []byte(noteFormat+location), 0o600)
	}
	if err != nil {
		c.Options.Logger.Info("writ sync will have to be given --state", "cause", err)
	}
}

// notedState returns the state that the folder was last served with by this user, or "".
func notedState(c *config.Config, backends *backend.Set) string {
	note, _ := os.ReadFile(noteFile(c, backends))
	if location, ok := strings.CutPrefix(string(note), noteFormat); ok {
		return location
	}
	return ""
}
