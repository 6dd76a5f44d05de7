// Package openfga turns an OpenFGA store file, as the fga command line reads it,
// into a manifest. Each relation becomes an action of the same name, the tuples
// become data, and each check assertion becomes a test.
package openfga

import (
	"cmp"
	"path/filepath"
	"regexp"
	"strings"

	"github.com/writ/writ/manifests"
	"github.com/writ/writ/manifests/document"
)

// Imported is a store as a manifest.
type Imported struct {
	// Text is the manifest's YAML, and System is what that parses to.
	Text   []byte
	System *manifests.System
	// ListAssertions counts the list_objects and list_users assertions, which are left out.
	ListAssertions int
	// Warnings has one entry for each tuple that was dropped, among others.
	Warnings document.Problems
}

// Import reads a store file and the files that it names. The system is called
// name, or for "" after the store. The error is a document.Problems.
func Import(path, name string) (*Imported, error) {
	var r reader
	s := r.store(path)
	if err := r.problems.Sorted().Err(); err != nil {
		return nil, err
	}
	stem, _, _ := strings.Cut(filepath.Base(path), ".")
	c := convert(s, cmp.Or(name, slug(s.name), slug(stem), "openfga"))
	if err := c.problems.Sorted().Err(); err != nil {
		return nil, err
	}

	// The manifest's own parser validates names, conditions and values.
	systems, problems := manifests.Parse(manifests.File{Content: c.out.text})
	for _, p := range problems {
		origin := c.out.origin(p.Line)
		p.File, p.Line = cmp.Or(origin.File, path), origin.Line
		c.problems = append(c.problems, p)
	}
	if err := c.problems.Sorted().Err(); err != nil {
		return nil, err
	}
	return &Imported{Text: c.out.text, System: systems[0], ListAssertions: s.listAssertions, Warnings: c.problems.Sorted()}, nil
}

var notInSlug = regexp.MustCompile(`[^a-z0-9_]+`)

func slug(name string) string {
	const longest = 64
	name = strings.TrimLeft(notInSlug.ReplaceAllString(strings.ToLower(name), "-"), "-")
	return strings.TrimRight(name[:min(len(name), longest)], "-")
}
