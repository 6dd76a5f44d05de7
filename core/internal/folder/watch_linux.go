package folder

import (
	"errors"
	"io/fs"
	"os"
	"slices"
	"syscall"

	"golang.org/x/sys/unix"
)

// changeTime moves with every write, even one that puts the modification time back.
func changeTime(info fs.FileInfo) int64 {
	if stat, ok := info.Sys().(*syscall.Stat_t); ok {
		return stat.Ctim.Nano()
	}
	return 0
}

// beingWritten reports whether some process is known to have a file open for
// writing. The kernel then refuses a read lease, but tells only the file's owner or root.
func beingWritten(path string) bool {
	// A network file system refuses leases for reasons of its own.
	var mount unix.Statfs_t
	if unix.Statfs(path, &mount) != nil || slices.Contains(networkFileSystems, uint32(mount.Type)) { //nolint:gosec // the magic numbers are 32 bits
		return false
	}
	file, err := os.Open(path)
	if err != nil {
		return false
	}
	defer file.Close() // which ends the lease
	_, err = unix.FcntlInt(file.Fd(), unix.F_SETLEASE, unix.F_RDLCK)
	return errors.Is(err, unix.EAGAIN)
}

var networkFileSystems = []uint32{unix.NFS_SUPER_MAGIC, unix.CIFS_SUPER_MAGIC, unix.SMB2_SUPER_MAGIC}
