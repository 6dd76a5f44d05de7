//go:build !linux

package folder

import "io/fs"

// changeTime and beingWritten need Linux. Elsewhere the watcher relies on debounceTime alone.

func changeTime(fs.FileInfo) int64 { return 0 }

func beingWritten(string) bool { return false }
