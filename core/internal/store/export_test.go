package store

import (
	"bytes"
	"compress/gzip"
	"errors"
	"flag"
	"io"
	"os"
	"path/filepath"
	"reflect"
	"strings"
	"testing"
	"time"

	"golang.org/x/text/encoding/unicode"

	"github.com/writ/writ/internal/testenv"
	"github.com/writ/writ/manifests"
)

var fixture = flag.String("fixture", "", "write today's formats to this new folder; never change one that was released")

// fill gives a store one of everything.
func fill(t *testing.T, s *Store) {
	m := manifest(t, "docs", "ann")
	commit(t, s, reset(m))
	commit(t, s, write("docs", shapes(t, m)))
	second, err := s.SystemAt(t.Context(), "docs", 2, false)
	must(t, err)
	must(t, s.Checkpoint(t.Context(), second))
	next := manifest(t, "docs", "bo")
	commit(t, s, Change{Summary: Summary{Effect: Register}, Manifest: next, Data: m.Data.Diff(next.Data)})
	commit(t, s, reset(manifest(t, "gone", "ann")))
	commit(t, s, Change{Summary: Summary{System: "gone", Effect: Remove}})
	commit(t, s, Change{Summary: Summary{Kind: "note", Actor: "ann"}, Records: []Record{{Kind: "note", Key: "k", Value: []byte("1")}}})
	must(t, s.Write(t.Context(), "", func(tx *Tx) error { return tx.Enqueue(noteJob{"pending"}, nil) }))
}

// isFilled checks for all that fill wrote, and that the log goes on from there.
func isFilled(t *testing.T, place string) {
	t.Helper()
	s, m := open(t, place, Options{}), manifest(t, "docs", "bo")
	state, err := s.Load(t.Context(), nil)
	must(t, err)
	if len(state.Systems) != 1 || len(state.Records) != 1 || string(state.Records[0].Value) != "1" || state.Head.Revision != 6 {
		t.Fatalf("got %+v, want one system and one record of the value 1, at revision 6", state)
	}
	sameData(t, state.Systems[0].Data, m.Data.Apply(shapes(t, m)))
	first, err := s.SystemAt(t.Context(), "docs", 1, false)
	must(t, err)
	sameData(t, first.Data, manifest(t, "docs", "ann").Data)
	commit(t, s, write("docs", manifests.Change{}))
	if changes, err := s.Since(t.Context(), state.Head); len(changes) != 1 || changes[0].Revision != 7 {
		t.Errorf("got %v, %v; want one change, at revision 7", changes, err)
	}
	select {
	case <-work(t, place):
	case <-time.After(2 * time.Minute):
		t.Error("the pending job did not run")
	}
}

func exported(t *testing.T, place string) []byte {
	var text bytes.Buffer
	_, err := open(t, place, Options{ReadOnly: true}).Export(t.Context(), &text)
	must(t, err)
	return text.Bytes()
}

func TestExportAndImportMoveEverythingBothWays(t *testing.T) {
	from := t.TempDir()
	source := open(t, from, Options{})
	fill(t, source)
	if *fixture != "" {
		writeFixture(t, source, exported(t, from))
	}
	testenv.EachState(t, func(t *testing.T, place func() string) {
		there, back := place(), t.TempDir()
		_, err := open(t, there, Options{}).Import(t.Context(), bytes.NewReader(exported(t, from)))
		must(t, err)
		_, err = open(t, back, Options{}).Import(t.Context(), bytes.NewReader(exported(t, there)))
		must(t, err)
		isFilled(t, back)
	})
}

func writeFixture(t *testing.T, s *Store, export []byte) {
	copied := filepath.Join(t.TempDir(), databaseFile)
	_, err := s.writer.ExecContext(t.Context(), `VACUUM INTO $1`, copied)
	must(t, err)
	database, err := os.ReadFile(copied)
	must(t, err)
	var packed bytes.Buffer
	w := gzip.NewWriter(&packed)
	_, err = w.Write(database)
	must(t, errors.Join(err, w.Close(), os.Mkdir(*fixture, 0o755)))
	must(t, os.WriteFile(filepath.Join(*fixture, databaseFile+".gz"), packed.Bytes(), 0o644))
	must(t, os.WriteFile(filepath.Join(*fixture, "export.jsonl"), export, 0o644))
}

func TestEveryReleasedFormatStillOpens(t *testing.T) {
	fixtures, _ := filepath.Glob("testdata/v*")
	if len(fixtures) == 0 {
		t.Fatal("there is no fixture")
	}
	for _, dir := range fixtures {
		packed, err := os.ReadFile(filepath.Join(dir, databaseFile+".gz"))
		must(t, err)
		r, err := gzip.NewReader(bytes.NewReader(packed))
		must(t, err)
		database, err := io.ReadAll(r)
		folder := t.TempDir()
		must(t, errors.Join(err, os.WriteFile(filepath.Join(folder, databaseFile), database, 0o600)))
		isFilled(t, folder)
	}
	testenv.EachState(t, func(t *testing.T, newPlace func() string) {
		for _, dir := range fixtures {
			export, err := os.ReadFile(filepath.Join(dir, "export.jsonl"))
			must(t, err)
			place := newPlace()
			_, err = open(t, place, Options{}).Import(t.Context(), bytes.NewReader(export))
			must(t, err)
			isFilled(t, place)
		}
	})
}

func TestABadExportImportsNothing(t *testing.T) {
	text, err := os.ReadFile("testdata/v1/export.jsonl")
	must(t, err)
	good := string(text)
	testenv.EachState(t, func(t *testing.T, place func() string) {
		s := open(t, place(), Options{})
		for want, bad := range map[string]string{
			"cut short":     good[:strings.LastIndex(good, `{"sha256"`)],
			"checksum":      strings.Replace(good, `"actor":"ann"`, `"actor":"bo"`, 1),
			"newer":         strings.Replace(good, `"version":1`, `"version":2`, 1),
			"not an export": "version: 1\n",
			"no table":      strings.Replace(good, "writ_records", "writ_head", 1),
			"lone CR":       strings.ReplaceAll(good, "\n", "\r"),
			"more after":    good + "{}\n",
		} {
			if _, err := s.Import(t.Context(), strings.NewReader(bad)); err == nil || !strings.Contains(err.Error(), want) {
				t.Errorf("%s: got %v, want an error that says so", want, err)
			}
		}
		_, err := s.Import(t.Context(), strings.NewReader(strings.ReplaceAll(good, "\n", "\r\n")))
		must(t, err)
		if _, err := s.Import(t.Context(), strings.NewReader(good)); err == nil || !strings.Contains(err.Error(), "not empty") {
			t.Errorf("got %v, want an error that says \"not empty\"", err)
		}
	})
}

func TestAnExportIsReadAsAShellOrAnEditorSavedIt(t *testing.T) {
	text, err := os.ReadFile("testdata/v1/export.jsonl")
	must(t, err)
	wide, err := unicode.UTF16(unicode.LittleEndian, unicode.UseBOM).NewEncoder().String(strings.ReplaceAll(string(text), "\n", "\r\n"))
	must(t, err)
	for _, saved := range []string{wide, "\ufeff" + string(text), "\n" + strings.ReplaceAll(string(text), "\n", " \n\t\n")} {
		place := t.TempDir()
		_, err := open(t, place, Options{}).Import(t.Context(), strings.NewReader(saved))
		must(t, err)
		isFilled(t, place)
	}
}

func FuzzAnExportIsTakenOnlyWithItsChecksum(f *testing.F) {
	text, err := os.ReadFile("testdata/v1/export.jsonl")
	must(f, err)
	f.Add(text)
	f.Add(text[:len(text)/2])
	f.Add(bytes.ReplaceAll(text, []byte("\n"), []byte("\r\n")))
	read := func(text []byte) (lines []line, err error) {
		err = readExport(bytes.NewReader(text), 1, func(l line) error { lines = append(lines, l); return nil })
		return lines, err
	}
	want, err := read(text)
	must(f, err)
	// A fuzzer cannot work out a checksum, so what it gets through must be the original.
	f.Fuzz(func(t *testing.T, text []byte) {
		if got, err := read(text); err == nil && !reflect.DeepEqual(got, want) {
			t.Errorf("it was taken as %v", got)
		}
	})
}
