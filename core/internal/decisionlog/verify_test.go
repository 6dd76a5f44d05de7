package decisionlog

import (
	"bytes"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
)

func requireProblem(t *testing.T, dir, want string) {
	t.Helper()
	reports, err := Verify(t.Context(), dir, "")
	must(t, err)
	if got := reports[0].Problem; got == "" || !strings.Contains(got, want) {
		t.Errorf("got the problem %q, want one with %q", got, want)
	}
}

// A sample is a copy of the log in testdata/v1: three files, closed cleanly.
// Every later release must verify it, so it is never to be made anew.
type sample struct {
	t     *testing.T
	dir   string
	files [][][]byte
}

func newSample(t *testing.T) *sample {
	s := &sample{t: t, dir: crashed(t, "testdata/v1")}
	for file := range 3 {
		text, err := os.ReadFile(s.path(file))
		must(t, err)
		s.files = append(s.files, slices.Collect(bytes.Lines(text)))
	}
	return s
}

func (s *sample) path(file int) string { return filepath.Join(s.dir, fileName(1, file+1)) }

func (s *sample) write(file int, lines ...[][]byte) {
	must(s.t, os.WriteFile(s.path(file), bytes.Join(slices.Concat(lines...), nil), 0o600))
}

// rechain gives the lines the numbers and hashes that a forger with no key can.
func (s *sample) rechain() {
	var k link
	for file, lines := range s.files {
		var text []byte
		for _, line := range lines {
			_, members, _ := split(line[:len(line)-1])
			text = k.appendLine(text, members)
		}
		s.write(file, [][]byte{text})
	}
}

func TestALogOfTheFirstFormatVerifies(t *testing.T) {
	if r := intact(t, "testdata/v1"); len(r) != 1 || r[0].Files != 3 || !r[0].Closed || r[0].Records-r[0].Checkpoints != 9 {
		t.Errorf("got %+v, want one closed chain of 3 files, with 9 records beside its checkpoints", r)
	}
}

func TestAnyChangeToAnyLineIsFound(t *testing.T) {
	s := newSample(t)
	for file, lines := range s.files {
		for i, line := range lines {
			before, one, after := lines[:i], lines[i:i+1], lines[i+1:]
			changes := map[string][][]byte{
				"removed":    slices.Concat(before, after),
				"duplicated": slices.Concat(before, one, one, after),
				"inserted":   slices.Concat(before, [][]byte{[]byte("{}\n")}, one, after),
				"blank":      slices.Concat(before, one, [][]byte{[]byte("\n")}, after),
				"cut":        before,
			}
			if len(after) > 0 {
				changes["reordered"] = slices.Concat(before, after[:1], one, after[1:])
			}
			for _, at := range []int{0, 5, len(linePrefix), 30, len(line) / 2, len(line) - hashLength - 3, len(line) - hashLength, len(line) - 9, len(line) - 2} {
				edited := bytes.Clone(line)
				edited[at] ^= 1
				changes[fmt.Sprint("edited at ", at)] = slices.Concat(before, [][]byte{edited}, after)
			}
			for name, changed := range changes {
				s.write(file, changed)
				if r, err := Verify(t.Context(), s.dir, ""); err != nil || r[0].Problem == "" {
					t.Errorf("file %d, line %d, %s: not found (%v)", file+1, i+1, name, err)
				}
			}
		}
		s.write(file, lines)
	}
}

func TestChangesToFilesAndForgeriesAreFound(t *testing.T) {
	forged := new(link).appendLine(nil, []byte(`"kind":"test","text":"forged"`))
	for name, c := range map[string]struct {
		change func(*sample) error
		want   string
	}{
		"first file removed":  {func(s *sample) error { return os.Remove(s.path(0)) }, "000001.jsonl: the file was removed"},
		"middle file removed": {func(s *sample) error { return os.Remove(s.path(1)) }, "000002.jsonl: the file was removed"},
		"last file removed":   {func(s *sample) error { return os.Remove(s.path(2)) }, "000003.jsonl: the file was removed"},
		"all files removed": {func(s *sample) error {
			return errors.Join(os.Remove(s.path(0)), os.Remove(s.path(1)), os.Remove(s.path(2)))
		}, "the file was removed"},
		"files swapped": {func(s *sample) error { s.write(0, s.files[1]); s.write(1, s.files[0]); return nil }, "reordered"},
		"file repeated": {func(s *sample) error { s.write(3, s.files[2]); return nil }, "repeated"},
		"head removed":  {func(s *sample) error { return os.Remove(filepath.Join(s.dir, headName(1))) }, "head was removed"},
		"head made from a checkpoint": {func(s *sample) error {
			line := s.files[2][0]
			_, members, _ := split(line[:len(line)-1])
			s.write(2, s.files[2][:1])
			return os.WriteFile(filepath.Join(s.dir, headName(1)), fmt.Appendf(nil, "{%s}\n", members), 0o600)
		}, "the head was edited"},
		"re-chained":                   {func(s *sample) error { s.files[0][1] = forged; s.rechain(); return nil }, "were rewritten"},
		"last checkpoint replaced":     {func(s *sample) error { s.files[2][len(s.files[2])-1] = forged; s.rechain(); return nil }, "signed head"},
		"chained on after the stop":    {func(s *sample) error { s.files[2] = append(s.files[2], forged); s.rechain(); return nil }, "after the hub had stopped"},
		"cut within a signed record":   {func(s *sample) error { s.write(2, s.files[2][:1], [][]byte{s.files[2][1][:20]}); return nil }, "removed from the end"},
		"torn line in an earlier file": {func(s *sample) error { s.write(1, s.files[1], [][]byte{[]byte("{")}); return nil }, "cut short"},
	} {
		t.Run(name, func(t *testing.T) {
			s := newSample(t)
			must(t, c.change(s))
			requireProblem(t, s.dir, c.want)
		})
	}
}

func TestATornTailThatCostsNoRecordIsNotTampering(t *testing.T) {
	s := newSample(t)
	last := len(s.files[2]) - 1
	for _, whole := range [][][]byte{s.files[2], s.files[2][:last]} {
		s.write(2, whole, [][]byte{s.files[2][last][:40]})
		if r := intact(t, s.dir)[0]; r.Torn != 40 {
			t.Errorf("got %+v, want 40 torn bytes", r)
		}
	}
}

func TestARestartDoesNotHideACutLog(t *testing.T) {
	o := options(t.TempDir())
	l := open(t, o)
	path := filepath.Join(o.Dir, fileName(1, 1))
	started, err := os.ReadFile(path)
	must(t, errors.Join(err, add(t.Context(), l, "a"), l.Close(), os.WriteFile(path, started, 0o600)))
	must(t, open(t, o).Close())
	requireProblem(t, o.Dir, "removed from the end")
	if r, _ := Verify(t.Context(), o.Dir, ""); len(r) != 2 || r[1].Problem != "" {
		t.Errorf("the hub did not go on in a new chain: %+v", r)
	}
}

func TestAPublicKeyKeptElsewhereExposesAWholeNewLog(t *testing.T) {
	o := options(t.TempDir())
	o.KeyFile = filepath.Join(t.TempDir(), "keys", "log.pem")
	must(t, open(t, o).Close())
	if _, err := os.Stat(filepath.Join(o.Dir, privateKeyName)); err == nil {
		t.Error("the private key is in the log's folder")
	}
	own, err := Verify(t.Context(), o.Dir, filepath.Join(o.Dir, publicKeysName))
	must(t, err)
	other, err := Verify(t.Context(), o.Dir, filepath.Join("testdata/v1", publicKeysName))
	must(t, err)
	if own[0].Problem != "" || !strings.Contains(other[0].Problem, "another key") {
		t.Errorf("own %+v, other %+v", own, other)
	}
}

func TestANewKeyBeginsANewChainAndBothVerify(t *testing.T) {
	dir := crashed(t, "testdata/v1")
	must(t, open(t, options(dir)).Close())
	if r := intact(t, dir); len(r) != 2 {
		t.Errorf("got %+v, want two chains", r)
	}
}

func FuzzVerify(f *testing.F) {
	original, err := os.ReadFile(filepath.Join("testdata/v1", fileName(1, 2)))
	must(f, err)
	f.Add(original)
	f.Add(original[:len(original)/2])
	f.Add([]byte(linePrefix + "5," + strings.Repeat("\n", 80)))
	f.Fuzz(func(t *testing.T, text []byte) {
		s := newSample(t)
		s.write(1, [][]byte{text})
		reports, err := Verify(t.Context(), s.dir, "")
		must(t, err)
		if (reports[0].Problem == "") != bytes.Equal(text, original) {
			t.Errorf("problem %q", reports[0].Problem)
		}
	})
}
