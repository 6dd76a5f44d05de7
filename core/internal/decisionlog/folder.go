package decisionlog

import (
	"errors"
	"fmt"
	"maps"
	"os"
	"path/filepath"
	"runtime"
	"slices"
)

// A folder lists the files of each chain, in order.
type folder map[int][]int

func list(dir string) (folder, error) {
	entries, err := os.ReadDir(dir)
	f := folder{}
	for _, entry := range entries {
		var chain, file int
		if _, err := fmt.Sscanf(entry.Name(), "decisions-%d-%d.jsonl", &chain, &file); err == nil && entry.Name() == fileName(chain, file) {
			f[chain] = append(f[chain], file)
		} else if entry.Name() == headName(chain) && f[chain] == nil {
			f[chain] = []int{}
		}
	}
	for _, files := range f {
		slices.Sort(files)
	}
	return f, err
}

// existing is list for a folder that must hold a log.
func existing(dir string) (folder, error) {
	f, err := list(dir)
	if errors.Is(err, os.ErrNotExist) || err == nil && len(f) == 0 {
		err = fmt.Errorf("there is no decision log in %s", dir)
	}
	return f, err
}

func (f folder) chains() []int { return slices.Sorted(maps.Keys(f)) }

// replaceFile leaves the old content or the new, whenever the power fails.
func replaceFile(path string, content []byte) error {
	file, err := os.OpenFile(path+".new", os.O_WRONLY|os.O_CREATE|os.O_TRUNC, 0o600)
	if err != nil {
		return err
	}
	_, err = file.Write(content)
	if err = errors.Join(err, file.Sync(), file.Close()); err == nil {
		err = os.Rename(file.Name(), path)
	}
	if err != nil {
		_ = os.Remove(file.Name()) // the next attempt overwrites it anyway
		return err
	}
	return syncFolder(filepath.Dir(path))
}

func syncFolder(dir string) error {
	if runtime.GOOS == "windows" {
		return nil // it has no such call
	}
	f, err := os.Open(dir)
	if err != nil {
		return err
	}
	return errors.Join(f.Sync(), f.Close())
}
