package core

import (
	"errors"
	"maps"
	"os"
	"os/user"
	"path/filepath"
	"slices"
	"strings"

	"github.com/writ/writ/core/internal/store"
)

// DefaultState returns where the state of a folder of manifests lives unless its
// operator names a place: .writ inside it, or if the folder is read-only, under the
// user's state directory. A state that exists is never passed over. It creates none.
func DefaultState(dir string) (string, error) {
	exists := func(path string) bool {
		_, err := os.Stat(path)
		return err == nil
	}
	inside := filepath.Join(dir, store.HiddenFolder)
	if exists(inside) || !exists(dir) {
		return inside, nil
	}
	absolute, err := filepath.Abs(dir)
	if err != nil {
		return "", err
	}
	base, homeless := userStateDir()
	outside := filepath.Join(base, "state-"+store.Digest(absolute)[:16])
	if homeless == nil && exists(outside) {
		return outside, nil
	}
	if probe, err := os.MkdirTemp(dir, store.HiddenFolder); err == nil {
		return inside, os.Remove(probe)
	}
	if homeless != nil {
		return "", errors.New(dir + " is read-only, and there is no home folder: name a place with --state")
	}
	return outside, nil
}

// noteFile is where a hub says which state it serves its folder of manifests
// with, or "" if no engine of that folder is shared. Sync reads it, since without
// the state it could neither push the written data nor mend what the hub pushed.
func (h *Hub) noteFile() string {
	base, err := userStateDir()
	if err != nil || h.options.Dir == "" || !slices.ContainsFunc(slices.Collect(maps.Values(h.backends)), (*backend).shared) {
		return ""
	}
	return filepath.Join(base, "served-"+store.Digest(h.deployment.dir)[:16])
}

const noteFormat = "1 "

func (h *Hub) noteState() {
	file := h.noteFile()
	if file == "" {
		return
	}
	place, err := store.Address(h.options.State)
	if err == nil {
		err = os.MkdirAll(filepath.Dir(file), 0o700)
	}
	if err == nil {
		err = os.WriteFile(file, []byte(noteFormat+place), 0o600)
	}
	if err != nil {
		h.options.Logger.Info("writ sync will have to be given --state", "cause", err)
	}
}

// notedState returns the state that the folder was last served with by this user, or "".
func (h *Hub) notedState() string {
	note, _ := os.ReadFile(h.noteFile())
	if place, ok := strings.CutPrefix(string(note), noteFormat); ok {
		return place
	}
	return ""
}

// userStateDir is Writ's folder under the user's state directory.
func userStateDir() (string, error) {
	if base := os.Getenv("XDG_STATE_HOME"); filepath.IsAbs(base) {
		return filepath.Join(base, "writ"), nil
	}
	home, err := os.UserHomeDir()
	if me, _ := user.Current(); err != nil && me != nil && me.HomeDir != "" {
		home, err = me.HomeDir, nil
	}
	return filepath.Join(home, ".local", "state", "writ"), err
}
