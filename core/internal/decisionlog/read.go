package decisionlog

import (
	"bufio"
	"bytes"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"iter"
	"os"
	"path/filepath"
	"slices"
)

const readSize = 256 << 10

var errTooLong = bufio.ErrTooLong

// newScanner gives lines with their line ends, so that a torn one shows.
func newScanner(r io.Reader) *bufio.Scanner {
	lines := bufio.NewScanner(r)
	lines.Buffer(make([]byte, readSize), maxLine)
	lines.Split(func(data []byte, atEnd bool) (int, []byte, error) {
		n := bytes.IndexByte(data, '\n') + 1
		if n == 0 && atEnd {
			n = len(data)
		}
		if n == 0 {
			return 0, nil, nil
		}
		return n, data[:n], nil
	})
	return lines
}

// Read returns the whole lines of each chain in a folder, without verifying
// them. A line is valid only until the next is asked for.
func Read(dir string, newestFirst bool) ([]iter.Seq2[[]byte, error], error) {
	f, err := existing(dir)
	if err != nil {
		return nil, err
	}
	var chains []iter.Seq2[[]byte, error]
	for _, chain := range f.chains() {
		files, read := f[chain], forwards
		if newestFirst {
			slices.Reverse(files)
			read = backwards
		}
		chains = append(chains, func(yield func([]byte, error) bool) {
			more := true
			for i := 0; more && i < len(files); i++ {
				path := filepath.Join(dir, fileName(chain, files[i]))
				err := readFile(path, read, func(line []byte) bool { more = yield(line, nil); return more })
				// A file that has gone was retired since it was listed.
				if more && err != nil && !errors.Is(err, fs.ErrNotExist) {
					yield(nil, fmt.Errorf("read %s: %w", path, err))
					return
				}
			}
		})
	}
	return chains, nil
}

func readFile(path string, read func(*io.SectionReader, func([]byte) bool) error, yield func([]byte) bool) error {
	file, err := os.Open(path)
	if err != nil {
		return err
	}
	defer file.Close()
	info, err := file.Stat()
	if err != nil {
		return err
	}
	return read(io.NewSectionReader(file, 0, info.Size()), yield)
}

func forwards(r *io.SectionReader, yield func([]byte) bool) error {
	lines := newScanner(r)
	for lines.Scan() {
		if line, whole := bytes.CutSuffix(lines.Bytes(), []byte("\n")); !whole || !yield(line) {
			return nil
		}
	}
	return lines.Err()
}

func backwards(r *io.SectionReader, yield func([]byte) bool) error {
	var rest []byte
	whole := false // what follows the last line end is torn
	for end := r.Size(); end > 0; {
		if len(rest) > maxLine {
			return errTooLong
		}
		n := min(end, int64(max(readSize, len(rest))))
		end -= n
		rest = append(make([]byte, n, n+int64(len(rest))), rest...)
		if _, err := r.ReadAt(rest[:n], end); err != nil {
			return err
		}
		for i := bytes.LastIndexByte(rest, '\n'); i >= 0; i = bytes.LastIndexByte(rest, '\n') {
			if whole && !yield(rest[i+1:]) {
				return nil
			}
			rest, whole = rest[:i], true
		}
	}
	if whole {
		yield(rest)
	}
	return nil
}
