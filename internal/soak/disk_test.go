//go:build linux

package soak

import (
	"errors"
	"os"
	"path/filepath"
	"testing"

	"golang.org/x/sys/unix"
)

// A disk is the decision log's folder. It is a small tmpfs where the test may mount one.
type disk struct {
	t       *testing.T
	dir     string
	mounted bool
}

func newDisk(t *testing.T) disk {
	d := disk{t: t, dir: t.TempDir()}
	d.mounted = unix.Mount("tmpfs", d.dir, "tmpfs", 0, "size=128m") == nil
	if d.mounted {
		t.Cleanup(func() { must(t, unix.Unmount(d.dir, unix.MNT_DETACH)) })
	}
	return d
}

func (d disk) kind() string {
	if d.mounted {
		return "tmpfs"
	}
	return "RLIMIT_FSIZE"
}

// fill leaves the hub no room. It can be called again, to take what the hub has freed by retiring a file.
func (d disk) fill(hub int) {
	if !d.mounted {
		d.limit(hub, func(uint64) uint64 { return 1 })
		return
	}
	ballast, err := os.OpenFile(filepath.Join(d.dir, "ballast"), os.O_WRONLY|os.O_CREATE|os.O_APPEND, 0o600)
	must(d.t, err)
	defer ballast.Close()
	for chunk := make([]byte, 1<<20); err == nil; {
		_, err = ballast.Write(chunk)
	}
	if !errors.Is(err, unix.ENOSPC) {
		d.t.Fatal(err)
	}
}

func (d disk) empty(hub int) {
	if d.mounted {
		must(d.t, os.Remove(filepath.Join(d.dir, "ballast")))
	} else {
		d.limit(hub, func(most uint64) uint64 { return most })
	}
}

func (d disk) limit(hub int, size func(most uint64) uint64) {
	var limit unix.Rlimit
	must(d.t, unix.Prlimit(hub, unix.RLIMIT_FSIZE, nil, &limit))
	limit.Cur = size(limit.Max)
	must(d.t, unix.Prlimit(hub, unix.RLIMIT_FSIZE, &limit, nil))
}
