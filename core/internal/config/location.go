package config

import (
	"errors"
	"os"
	"os/user"
	"path/filepath"

	"github.com/writ/writ/core/internal/store"
)

// DefaultState returns the default location of a folder's state. See core.DefaultState.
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
	base, homeErr := UserStateDir()
	outside := filepath.Join(base, "state-"+store.Digest(absolute)[:16])
	if homeErr == nil && exists(outside) {
		return outside, nil
	}
	if probe, err := os.MkdirTemp(dir, store.HiddenFolder); err == nil {
		return inside, os.Remove(probe)
	}
	if homeErr != nil {
		return "", errors.New(dir + " is read-only, and there is no home folder: name a place with --state")
	}
	return outside, nil
}

// UserStateDir is Writ's folder under the user's state directory.
func UserStateDir() (string, error) {
	if base := os.Getenv("XDG_STATE_HOME"); filepath.IsAbs(base) {
		return filepath.Join(base, "writ"), nil
	}
	home, err := os.UserHomeDir()
	if me, _ := user.Current(); err != nil && me != nil && me.HomeDir != "" {
		home, err = me.HomeDir, nil
	}
	return filepath.Join(home, ".local", "state", "writ"), err
}
