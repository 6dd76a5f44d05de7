package store

import (
	"bytes"
	"maps"
	"os"
	"testing"

	"github.com/writ/writ/internal/testenv"
)

func TestALineageRunsFromTheFirstReleaseThroughEachImport(t *testing.T) {
	testenv.EachState(t, func(t *testing.T, newPlace func() string) {
		export, err := os.ReadFile("testdata/v1/export.jsonl")
		must(t, err)
		former := map[string]uint64{}
		for range 3 {
			s := open(t, newPlace(), Options{})
			_, err := s.Import(t.Context(), bytes.NewReader(export))
			must(t, err)
			var l Lineage
			for _, readOnly := range []bool{true, false} {
				l, err = s.Lineage(t.Context(), "docs", readOnly)
				must(t, err)
				if !l.Heir || l.Name == "" || !maps.Equal(l.Former, former) {
					t.Fatalf("got %+v, want the former names %v", l, former)
				}
			}
			if other, err := s.Lineage(t.Context(), "new", false); err != nil || other.Heir {
				t.Errorf("a system that it never had: got %+v, %v; want no error, and Heir unset", other, err)
			}
			former[l.Name] = commit(t, s, reset(manifest(t, "docs", "bo"))).Revision
			var next bytes.Buffer
			_, err = s.Export(t.Context(), &next)
			must(t, err)
			export = next.Bytes()
		}
	})
}
