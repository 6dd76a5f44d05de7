package console

import (
	"fmt"
	"net/url"
	"strings"
	"testing"

	"github.com/writ/writ/manifests"
)

func FuzzWithin(f *testing.F) {
	for _, seed := range []string{"/console/log?a=b#c", "//example.org", "/console/../x", "/console/%2e%2e/x", "/console/\\x", "/console/\r\nA: b"} {
		f.Add(seed)
	}
	f.Fuzz(func(t *testing.T, address string) {
		next := within(address)
		u, err := (&url.URL{Scheme: "https", Host: "hub", Path: "/console/sign-in"}).Parse(next)
		if err != nil || u.Host != "hub" || !strings.HasPrefix(u.Path, root) || strings.ContainsAny(next, "\\\r\n") {
			t.Errorf("%q leads to %q", address, next)
		}
	})
}

func FuzzReadMatrix(f *testing.F) {
	f.Add(`{"version": 1, "backends": [{"name": "a", "categories": [{"name": "x", "passed": 1}]}, {"name": "b", "random": {"seed": 1}}]}`)
	f.Add(`{"version": 1, "backends": [null]}`)
	f.Fuzz(func(t *testing.T, text string) {
		m, err := readMatrix("report.json", strings.NewReader(text))
		if err != nil {
			return
		}
		for _, row := range m.Rows {
			if len(row.Cells) != len(m.Backends) {
				t.Errorf("row %q has %d cells for %d backends", row.Name, len(row.Cells), len(m.Backends))
			}
		}
	})
}

// FuzzPicture reads each pair of bytes as a relation from one type to another, cycles and all.
func FuzzPicture(f *testing.F) {
	for _, seed := range []string{"00", "0110", "01122330", "01020312132300", "01234567077052"} {
		f.Add([]byte(seed))
	}
	f.Fuzz(func(t *testing.T, pairs []byte) {
		system := &manifests.System{Types: map[string]*manifests.ResourceType{}}
		for i := 0; i+1 < min(len(pairs), 200); i += 2 {
			from, to := fmt.Sprint("t", pairs[i]%16), fmt.Sprint("t", pairs[i+1]%16)
			if system.Types[from] == nil {
				system.Types[from] = &manifests.ResourceType{Relations: map[string]*manifests.Relation{}}
			}
			system.Types[from].Relations[to] = &manifests.Relation{Rewrite: &manifests.Rewrite{Operator: manifests.Direct}, Direct: []manifests.Restriction{{Type: to}}}
		}
		p := draw(system)
		if p == nil {
			return
		}
		for i, a := range p.Boxes {
			if a.X < 0 || a.Y < 0 || a.X+a.Width > p.Width || a.Y+a.Height > p.Height {
				t.Errorf("%s is outside the picture", a.Name)
			}
			for _, b := range p.Boxes[:i] {
				if a.X < b.X+b.Width && b.X < a.X+a.Width && a.Y < b.Y+b.Height && b.Y < a.Y+a.Height {
					t.Errorf("%s overlaps %s", a.Name, b.Name)
				}
			}
		}
		for _, a := range p.Arrows {
			if a.from != a.to && a.from.column == a.to.column {
				t.Errorf("the arrow from %s to %s runs within a column", a.from.Name, a.to.Name)
			}
		}
	})
}

func TestAnIDCannotHideCharacters(t *testing.T) {
	if got, want := visible("añ b\u202e\u200b\n"), `añ b\u202e\u200b\n`; got != want {
		t.Errorf("got %s, want %s", got, want)
	}
}
