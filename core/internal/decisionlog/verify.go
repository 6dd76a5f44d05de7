package decisionlog

import (
	"bytes"
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path/filepath"
)

// Problem is a sign that the log was changed.
type Problem struct {
	File    string
	Line    int
	Message string
}

func (p Problem) Error() string {
	if p.Line == 0 {
		return p.File + ": " + p.Message
	}
	return fmt.Sprintf("%s:%d: %s", p.File, p.Line, p.Message)
}

// Report is what verifying one chain found, up to its first problem.
type Report struct {
	Chain, Files int
	// Retired counts the oldest files, which the hub itself removed.
	Retired int
	// Records counts every line. Unsigned of them come after the last checkpoint.
	Records, Checkpoints, Unsigned uint64
	// Gaps counts the records that say that others could not be written.
	Gaps uint64
	// Crashes counts the starts that did not follow a stop.
	Crashes int
	// Closed is set when the chain ends with its hub's stop.
	Closed bool
	// Torn is the length of a last line that was not written to its end.
	Torn int64
	// Problem is "" for a chain that is intact.
	Problem string
}

// Verify checks every chain in a folder, which hubs may be writing to. It trusts
// the keys in the file publicKeys, or with "" those that the folder lists.
func Verify(ctx context.Context, dir, publicKeys string) ([]Report, error) {
	f, err := existing(dir)
	if err != nil {
		return nil, err
	}
	keys, err := readPublicKeys(cmp.Or(publicKeys, filepath.Join(dir, publicKeysName)))
	if err != nil {
		return nil, fmt.Errorf("read the log's public key: %w", err)
	}
	var reports []Report
	for _, chain := range f.chains() {
		w, err := verifyChain(ctx, dir, keys, chain)
		if problem, ok := errors.AsType[Problem](err); ok {
			w.Problem = problem.Error()
		} else if err != nil {
			return nil, err
		}
		reports = append(reports, w.Report)
	}
	return reports, nil
}

func verifyChain(ctx context.Context, dir string, keys publicKeys, chain int) (*walk, error) {
	for {
		// The head is read before the files are, so that a running hub can only have added to what the head covers.
		w := &walk{dir: dir, keys: keys, Report: Report{Chain: chain}}
		var err error
		if w.head, err = readHead(dir, keys, chain); err != nil {
			return w, err
		}
		f, err := list(dir)
		if err != nil {
			return w, err
		}
		w.file = w.head.First
		if files := f[chain]; len(files) > 0 {
			w.file = min(w.file, files[0])
		}
		w.Retired, w.anchored = w.file-1, w.file == 1
		err = w.run(ctx, f[chain])
		if !w.vanished {
			return w, err
		}
		// A hub that retired the file meanwhile has said so in the head.
		if now, _ := readHead(dir, keys, chain); now.First <= w.file {
			return w, err
		}
	}
}

// A walk follows a chain to its end, from a file and offset.
type walk struct {
	Report
	dir  string
	keys publicKeys
	head head

	link
	// anchored is unset until the first kept file's checkpoint has given the link.
	anchored bool
	file     int
	// offset is the end of the last whole line.
	offset   int64
	line     int
	vanished bool
}

func (w *walk) problem(format string, args ...any) error {
	return Problem{File: fileName(w.Chain, w.file), Line: w.line, Message: fmt.Sprintf(format, args...)}
}

func (w *walk) run(ctx context.Context, files []int) error {
	last := 0
	if w.head.At > 0 {
		last = w.head.File
	}
	if len(files) > 0 {
		last = max(last, files[len(files)-1])
	}
	for w.file <= last {
		if err := w.read(ctx); err != nil {
			return err
		}
		if w.file == last {
			break
		}
		w.line++
		if w.Torn > 0 || w.offset == 0 {
			return w.problem("the file was cut short, and it is not the last")
		}
		w.file, w.offset, w.line = w.file+1, 0, 0
	}
	// The head repeats what its checkpoint says, so nothing is lost with the end of that one line.
	if w.seq >= w.head.At || w.Torn > 0 && w.seq+1 == w.head.At && w.hash == w.head.Prev {
		return nil
	}
	return w.problem("records were removed from the end: the log stops at record %d, and its signed head says that it reached %d", w.seq, w.head.At)
}

func (w *walk) read(ctx context.Context) error {
	file, err := os.Open(filepath.Join(w.dir, fileName(w.Chain, w.file)))
	w.vanished = errors.Is(err, fs.ErrNotExist)
	if w.vanished {
		return w.problem("the file was removed")
	}
	if err != nil {
		return err
	}
	defer file.Close()
	info, err := file.Stat()
	if err != nil {
		return err
	}
	w.Files++
	lines := newScanner(io.NewSectionReader(file, w.offset, max(info.Size()-w.offset, 0)))
	for lines.Scan() {
		line, whole := bytes.CutSuffix(lines.Bytes(), []byte("\n"))
		if !whole {
			w.Torn = int64(len(line))
			break
		}
		w.line++
		if err := cmp.Or(ctx.Err(), w.record(line)); err != nil {
			return err
		}
		w.offset += int64(len(line)) + 1
	}
	if errors.Is(lines.Err(), errTooLong) {
		w.line++
		return w.problem("the line is longer than any record")
	}
	return lines.Err()
}

func (w *walk) record(line []byte) error {
	seq, members, ok := split(line)
	if !ok {
		return w.problem("the line is not a record: it was edited or inserted")
	}
	var c checkpoint
	isCheckpoint := bytes.HasPrefix(members, []byte(checkpointPrefix))
	if isCheckpoint {
		if c, ok = signed[checkpoint](w.keys, members); !ok {
			return w.problem("the checkpoint was edited, or signed with another key")
		}
		if !w.anchored {
			w.seq, w.hash, w.anchored = c.At-1, c.Prev, true
		}
	}
	here := position{Chain: w.Chain, File: w.file, Offset: w.offset, At: seq, Prev: w.hash}
	switch {
	case seq > w.seq+1:
		return w.problem("record %d stands where %d should: records were removed or reordered", seq, w.seq+1)
	case seq <= w.seq:
		return w.problem("record %d stands where %d should: a record was repeated, inserted or reordered", seq, w.seq+1)
	case !w.follow(line):
		return w.problem("record %d was edited: its hash is not that of its bytes", seq)
	case isCheckpoint && c.position != here:
		return w.problem("the checkpoint signed other records: the %d before it were rewritten, or the file belongs elsewhere", w.Unsigned)
	case seq == w.head.At && (!isCheckpoint || here != w.head.position):
		return w.problem("record %d is not the checkpoint that the signed head names: the log was rewritten", seq)
	case w.offset == 0 && !isCheckpoint:
		return w.problem("the file does not begin with a checkpoint")
	case w.Closed && c.Event != eventStart:
		return w.problem("record %d was added after the hub had stopped", seq)
	}
	if c.Event == eventStart && !w.Closed && w.Records > 0 {
		w.Crashes++
	}
	if bytes.HasPrefix(members, []byte(gapPrefix)) {
		w.Gaps++
	}
	w.Records, w.Unsigned, w.Closed = w.Records+1, w.Unsigned+1, c.Event == eventStop
	if isCheckpoint {
		w.Checkpoints, w.Unsigned = w.Checkpoints+1, 0
	}
	return nil
}
