package decisionlog

import (
	"context"
	"crypto/ed25519"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"time"

	"github.com/gofrs/flock"
)

// A disk is the file that is being written. Tests put a faulty one in its place.
type disk interface {
	WriteAt(p []byte, offset int64) (int, error)
	Truncate(size int64) error
	Stat() (os.FileInfo, error)
	Sync() error
	Close() error
}

// A chain is the hash chain that this process has locked. One goroutine at a time uses it.
type chain struct {
	*Options
	key    ed25519.PrivateKey
	lock   *flock.Flock
	number int

	file     disk
	fileNo   int
	size     int64
	written  link
	unsigned bool
	// partialWrite is set while a failed write may have left bytes beyond size.
	partialWrite bool

	// out holds the lines that are yet to be written, and staged is their end.
	out    []byte
	staged link
}

// claim takes the first chain that no process holds and that ends as its head
// says. A damaged one is left as it is, as evidence. It returns the chain's
// head, and the checkpoint that it must go on with.
func claim(ctx context.Context, o *Options) (*chain, head, checkpoint, error) {
	key, err := signingKey(o.Dir, o.KeyFile)
	for number := 1; err == nil; number++ {
		c := &chain{Options: o, key: key, number: number, lock: flock.New(filepath.Join(o.Dir, fmt.Sprintf("decisions-%d.lock", number)))}
		var locked bool
		locked, err = c.lock.TryLock()
		if !locked {
			continue
		}
		var w *walk
		if w, err = c.resume(ctx); err == nil {
			return c, w.head, checkpoint{Event: eventStart, Adopted: w.Unsigned, Dropped: w.Torn}, nil
		}
		if problem, ok := errors.AsType[Problem](err); ok {
			o.Logger.Error("a chain of the decision log cannot be continued: it is left as it is, for writ log verify", "file", problem.File, "cause", problem.Message)
			err = nil
		}
		err = errors.Join(err, c.lock.Unlock())
	}
	return nil, head{}, checkpoint{}, err
}

// resume verifies the chain from its head onwards, and opens its last file.
func (c *chain) resume(ctx context.Context) (*walk, error) {
	f, err := list(c.Dir)
	if err == nil && f[c.number] == nil {
		err = writeHead(c.Dir, c.key, position{Chain: c.number, File: 1}, 1)
	}
	if err != nil {
		return nil, err
	}
	w := &walk{dir: c.Dir, keys: publicKeys{c.key.Public().(ed25519.PublicKey)}, Report: Report{Chain: c.number}, anchored: true}
	if w.head, err = readHead(c.Dir, w.keys, c.number); err != nil {
		return nil, err
	}
	w.file, w.offset, w.seq, w.hash = w.head.File, w.head.Offset, max(w.head.At, 1)-1, w.head.Prev
	if err := w.run(ctx, f[c.number]); err != nil {
		return nil, err
	}
	if c.file, err = c.open(w.file); err != nil {
		return nil, err
	}
	c.fileNo, c.size, c.written, c.staged, c.partialWrite = w.file, w.offset, w.link, w.link, w.Torn > 0
	return w, nil
}

func (c *chain) path(file int) string { return filepath.Join(c.Dir, fileName(c.number, file)) }

func (c *chain) open(number int) (disk, error) {
	file, err := os.OpenFile(c.path(number), os.O_WRONLY|os.O_CREATE, 0o600)
	if err != nil {
		return nil, err
	}
	if err := syncFolder(c.Dir); err != nil {
		return nil, errors.Join(err, file.Close())
	}
	if c.wrap != nil {
		return c.wrap(file), nil
	}
	return file, nil
}

func (c *chain) stage(members []byte) { c.out = c.staged.appendLine(c.out, members) }

func (c *chain) stageCheckpoint(point checkpoint) position {
	point.Kind, point.Time = "checkpoint", time.Now().UTC()
	point.position = position{Chain: c.number, File: c.fileNo, Offset: c.size + int64(len(c.out)), At: c.staged.seq + 1, Prev: c.staged.hash}
	c.stage(sign(c.key, point))
	return point.position
}

// commit writes the staged lines: all of them, or none.
func (c *chain) commit() error {
	err := c.trim()
	if err == nil {
		_, err = c.file.WriteAt(c.out, c.size)
	}
	if err == nil && c.Durable {
		err = c.file.Sync()
	}
	if err == nil {
		c.size, c.written = c.size+int64(len(c.out)), c.staged
	} else {
		c.staged, c.partialWrite = c.written, true
		_ = c.trim() // it is tried again before the next write
	}
	c.out = c.out[:0]
	if cap(c.out) > 4*maxPooledBytes {
		c.out = nil
	}
	return err
}

func (c *chain) trim() (err error) {
	if c.partialWrite {
		err = c.file.Truncate(c.size)
		c.partialWrite = err != nil
	}
	return err
}

// rotate moves on to the next file, which stays empty until the next commit. The
// old one reaches the disk first, so that a power cut cannot leave a hole in the chain.
func (c *chain) rotate() error {
	if err := errors.Join(c.trim(), c.file.Sync(), os.MkdirAll(c.Dir, 0o700)); err != nil {
		return err
	}
	next, err := c.open(c.fileNo + 1)
	if err != nil {
		return err
	}
	_ = c.file.Close() // all of it is on the disk
	c.file, c.fileNo, c.size = next, c.fileNo+1, 0
	return nil
}

// tampered reports whether someone has removed, replaced or resized the file.
func (c *chain) tampered() bool {
	held, err := c.file.Stat()
	if err != nil {
		return false
	}
	named, err := os.Stat(c.path(c.fileNo))
	return errors.Is(err, os.ErrNotExist) || err == nil && (!os.SameFile(held, named) || !c.partialWrite && held.Size() != c.size)
}
