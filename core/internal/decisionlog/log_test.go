package decisionlog

import (
	"bytes"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"log/slog"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"
)

func options(dir string) Options {
	return Options{Dir: dir, RotateBytes: 1 << 20, Timeout: time.Minute, Interval: time.Hour, Logger: slog.New(slog.DiscardHandler)}
}

func must(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func open(t testing.TB, o Options) *Log {
	t.Helper()
	l, err := Open(t.Context(), o)
	must(t, err)
	return l
}

func add(ctx context.Context, l *Log, text string) error {
	d := l.Draft()
	d.Bytes = fmt.Appendf(d.Bytes, "\"kind\":\"test\",\"text\":%q\n", text)
	return l.Append(ctx, d)
}

// texts returns what add was given, chain by chain.
func texts(t *testing.T, dir string, newestFirst bool) (all []string) {
	t.Helper()
	chains, err := Read(dir, newestFirst)
	must(t, err)
	for _, lines := range chains {
		for line, err := range lines {
			var r struct{ Kind, Text string }
			must(t, errors.Join(err, json.Unmarshal(line, &r)))
			if r.Kind == "test" {
				all = append(all, r.Text)
			}
		}
	}
	return all
}

func intact(t *testing.T, dir string) []Report {
	t.Helper()
	reports, err := Verify(t.Context(), dir, "")
	must(t, err)
	for _, r := range reports {
		if r.Problem != "" {
			t.Fatalf("chain %d: %s", r.Chain, r.Problem)
		}
	}
	return reports
}

// crashed returns a copy of an open log's folder, as kill -9 would leave it.
func crashed(t *testing.T, dir string) string {
	t.Helper()
	to := t.TempDir()
	must(t, os.CopyFS(to, os.DirFS(dir)))
	return to
}

func eventually(t *testing.T, what string, holds func() bool) {
	t.Helper()
	for deadline := time.Now().Add(time.Minute); !holds(); time.Sleep(2 * time.Millisecond) {
		if time.Now().After(deadline) {
			t.Fatalf("it never happened that %s", what)
		}
	}
}

// faults stands between a log and its files.
type faults struct {
	full          atomic.Bool
	stall         sync.RWMutex
	writes, syncs atomic.Int64
	// unsynced is set from a write until the next fsync.
	unsynced atomic.Bool
}

type faultyDisk struct {
	disk
	*faults
}

func (f *faults) wrap(d disk) disk { return faultyDisk{d, f} }

func (d faultyDisk) WriteAt(p []byte, offset int64) (int, error) {
	d.writes.Add(1)
	d.stall.RLock()
	defer d.stall.RUnlock()
	d.unsynced.Store(true)
	if d.full.Load() {
		n, _ := d.disk.WriteAt(p[:len(p)/2], offset)
		return n, errors.New("no space left on device")
	}
	return d.disk.WriteAt(p, offset)
}

func (d faultyDisk) Sync() error {
	d.syncs.Add(1)
	defer d.unsynced.Store(false)
	return d.disk.Sync()
}

func TestConcurrentWritersLoseNothingWhileTheLogRotatesAndIsVerified(t *testing.T) {
	o := options(t.TempDir())
	o.RotateBytes, o.Interval = 16<<10, 5*time.Millisecond
	l := open(t, o)
	var writers sync.WaitGroup
	for w := range 8 {
		writers.Go(func() {
			for i := range 100 {
				if err := add(t.Context(), l, fmt.Sprint(w, "-", i)); err != nil {
					t.Error(err)
				}
			}
		})
	}
	for range 10 {
		intact(t, o.Dir)
	}
	writers.Wait()
	must(t, l.Close())
	if r := intact(t, o.Dir)[0]; !r.Closed || r.Files < 3 || r.Unsigned != 0 {
		t.Errorf("got %+v, want a closed chain of at least 3 files, with nothing unsigned", r)
	}
	all, reversed := texts(t, o.Dir, false), texts(t, o.Dir, true)
	slices.Reverse(reversed)
	if !slices.Equal(all, reversed) || len(slices.Compact(slices.Sorted(slices.Values(all)))) != 800 || len(all) != 800 {
		t.Errorf("read %d records forwards and %d backwards", len(all), len(reversed))
	}
	if err := add(t.Context(), l, "late"); !errors.Is(err, errClosed) {
		t.Errorf("after Close: %v", err)
	}
}

func TestLongRecordsAreReadInBothDirections(t *testing.T) {
	o := options(t.TempDir())
	l := open(t, o)
	long := strings.Repeat("x", 3*readSize)
	must(t, errors.Join(add(t.Context(), l, "a"), add(t.Context(), l, long), add(t.Context(), l, "a"), l.Close()))
	for _, newestFirst := range []bool{false, true} {
		if !slices.Equal(texts(t, o.Dir, newestFirst), []string{"a", long, "a"}) {
			t.Errorf("newest first %v: the records differ", newestFirst)
		}
	}
	intact(t, o.Dir)
}

func TestARestartContinuesALogThatWasCutAtAnyByte(t *testing.T) {
	o := options(t.TempDir())
	l := open(t, o)
	signed, err := os.Stat(filepath.Join(o.Dir, fileName(1, 1)))
	must(t, errors.Join(err, add(t.Context(), l, "a"), add(t.Context(), l, "b")))
	whole, err := os.ReadFile(filepath.Join(o.Dir, fileName(1, 1)))
	must(t, err)
	first := int(signed.Size()) + bytes.IndexByte(whole[signed.Size():], '\n') + 1
	for _, size := range []int{int(signed.Size()), first - 60, first - 1, first, first + 1, len(whole) - 1, len(whole)} {
		dir := crashed(t, o.Dir)
		must(t, os.WriteFile(filepath.Join(dir, fileName(1, 1)), whole[:size], 0o600))
		before := texts(t, dir, false)
		if r := intact(t, dir)[0]; r.Closed || (r.Torn > 0) != (whole[size-1] != '\n') || int(r.Unsigned) != len(before) {
			t.Errorf("cut at %d: %+v", size, r)
		}
		again := open(t, options(dir))
		must(t, errors.Join(add(t.Context(), again, "c"), again.Close()))
		if r := intact(t, dir); len(r) != 1 || r[0].Crashes != 1 || r[0].Torn != 0 || !slices.Equal(texts(t, dir, false), append(before, "c")) {
			t.Errorf("cut at %d, then restarted: %+v", size, r)
		}
	}
	must(t, l.Close())
}

func TestARestartContinuesAfterACrashDuringRotation(t *testing.T) {
	o := options(t.TempDir())
	l := open(t, o)
	must(t, add(t.Context(), l, "a"))
	for _, begun := range []string{"", linePrefix} {
		dir := crashed(t, o.Dir)
		must(t, os.WriteFile(filepath.Join(dir, fileName(1, 2)), []byte(begun), 0o600))
		intact(t, dir)
		must(t, open(t, options(dir)).Close())
		if r := intact(t, dir); len(r) != 1 || r[0].Files != 2 {
			t.Errorf("got %+v, want one chain of 2 files", r)
		}
	}
	must(t, l.Close())
}

func TestEachOpenLogHasItsOwnChain(t *testing.T) {
	o := options(t.TempDir())
	one, two := open(t, o), open(t, o)
	must(t, errors.Join(add(t.Context(), one, "a"), add(t.Context(), two, "b"), one.Close()))
	one = open(t, o)
	must(t, errors.Join(add(t.Context(), one, "c"), one.Close(), two.Close()))
	if r := intact(t, o.Dir); len(r) != 2 || r[0].Crashes != 0 || !slices.Equal(texts(t, o.Dir, false), []string{"a", "c", "b"}) {
		t.Errorf("got %+v, want two chains with no crash in the first, and the records a, c and b", r)
	}
}

func TestAFullDiskFailsAppendsAndTheGapIsRecordedOnceItIsBack(t *testing.T) {
	var f faults
	o := options(t.TempDir())
	o.wrap, o.Interval = f.wrap, 5*time.Millisecond
	l := open(t, o)
	must(t, add(t.Context(), l, "before"))
	f.full.Store(true)
	for range 3 {
		if add(t.Context(), l, "lost") == nil || l.Problem() == nil {
			t.Fatal("a write to a full disk passed")
		}
		l.Missed(1, 2)
	}
	f.full.Store(false)
	eventually(t, "the log recovers with no traffic", func() bool { return l.Problem() == nil })
	must(t, errors.Join(add(t.Context(), l, "after"), l.Close()))
	text, _ := os.ReadFile(filepath.Join(o.Dir, fileName(1, 1)))
	if intact(t, o.Dir)[0].Gaps != 1 || !bytes.Contains(text, []byte(`"denied":3,"unlogged":6`)) || !slices.Equal(texts(t, o.Dir, false), []string{"before", "after"}) {
		t.Errorf("got %s, want one gap of 3 denied and 6 unlogged, between the records before and after", text)
	}
}

func TestAStuckDiskHoldsNoCallerUp(t *testing.T) {
	for name, timeout := range map[string]time.Duration{"timeout": 100 * time.Millisecond, "deadline": time.Hour} {
		t.Run(name, func(t *testing.T) {
			var f faults
			o := options(t.TempDir())
			o.wrap, o.Timeout = f.wrap, timeout
			l := open(t, o)
			ctx := t.Context()
			if name == "deadline" {
				var cancel context.CancelFunc
				ctx, cancel = context.WithTimeout(ctx, time.Millisecond)
				defer cancel()
			}
			f.stall.Lock()
			for range 3 {
				if err := add(ctx, l, "slow"); !errors.Is(err, errStuck) {
					t.Errorf("got %v, want %v", err, errStuck)
				}
			}
			f.stall.Unlock()
			eventually(t, "the log recovers", func() bool { return add(t.Context(), l, "after") == nil })
			must(t, l.Close())
			intact(t, o.Dir)
		})
	}
}

func TestDurableAppendsWaitForOneSharedSync(t *testing.T) {
	var f faults
	o := options(t.TempDir())
	o.wrap, o.Durable = f.wrap, true
	l := open(t, o)
	must(t, add(t.Context(), l, "alone"))
	if f.unsynced.Load() {
		t.Error("Append returned before fsync")
	}
	writes, syncs := f.writes.Load(), f.syncs.Load()
	var writers sync.WaitGroup
	start := func() {
		writers.Go(func() {
			if err := add(t.Context(), l, "together"); err != nil {
				t.Error(err)
			}
		})
	}
	f.stall.Lock()
	start()
	eventually(t, "the first write begins", func() bool { return f.writes.Load() > writes })
	for range 20 {
		start()
	}
	eventually(t, "the others wait", func() bool {
		l.mu.Lock()
		defer l.mu.Unlock()
		return l.pending != nil && len(l.pending.drafts) == 20
	})
	f.stall.Unlock()
	writers.Wait()
	if w, s := f.writes.Load()-writes, f.syncs.Load()-syncs; w != 2 || s != 2 {
		t.Errorf("%d writes and %d syncs, want 2 of each", w, s)
	}
	must(t, l.Close())
}

func TestRetiredFilesAreNotMissedButTheNextOneIs(t *testing.T) {
	o := options(t.TempDir())
	o.RotateBytes, o.KeepFiles = 1024, 2
	l := open(t, o)
	for range 6 {
		must(t, add(t.Context(), l, strings.Repeat("x", 1024)))
	}
	must(t, l.Close())
	must(t, open(t, o).Close())
	if r := intact(t, o.Dir); len(r) != 1 || r[0].Files != 2 || r[0].Retired != 4 {
		t.Fatalf("got %+v, want one chain with 2 files and 4 retired", r)
	}
	must(t, os.Remove(filepath.Join(o.Dir, fileName(1, 5))))
	requireProblem(t, o.Dir, "the file was removed")
}

func TestAFileRemovedUnderTheLogIsReplacedAndMissed(t *testing.T) {
	o := options(t.TempDir())
	o.Interval = 5 * time.Millisecond
	l := open(t, o)
	must(t, os.Remove(filepath.Join(o.Dir, fileName(1, 1))))
	eventually(t, "a new file is begun", func() bool { _, err := os.Stat(filepath.Join(o.Dir, fileName(1, 2))); return err == nil })
	must(t, errors.Join(add(t.Context(), l, "kept"), l.Close()))
	if got := texts(t, o.Dir, false); !slices.Equal(got, []string{"kept"}) {
		t.Errorf("got %q, want only \"kept\"", got)
	}
	requireProblem(t, o.Dir, "the file was removed")
}
