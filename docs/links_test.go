// Package docs_test checks the documentation: its links, and the commands that it tells a newcomer to run.
package docs_test

import (
	"fmt"
	"io/fs"
	"os"
	"path"
	"regexp"
	"slices"
	"strings"
	"testing"
	"testing/fstest"

	"github.com/writ/writ/internal/testenv"
)

var (
	fencedBlock = regexp.MustCompile("(?ms)^```(\\w*)\n(.*?)^```$")
	codeSpan    = regexp.MustCompile("`[^`\n]*`")
	link        = regexp.MustCompile(`\]\(([^)\s]+)\)`)
	heading     = regexp.MustCompile(`(?m)^#+ (.*)$`)
	notInAnchor = regexp.MustCompile(`[^\pL\pN _-]`)
)

func readPage(t *testing.T, repository fs.FS, name string) string {
	t.Helper()
	text, err := fs.ReadFile(repository, name)
	if err != nil {
		t.Fatal(err)
	}
	return strings.ReplaceAll(string(text), "\r\n", "\n")
}

func pages(t *testing.T, repository fs.FS) []string {
	t.Helper()
	names := []string{"README.md"}
	err := fs.WalkDir(repository, "docs", func(name string, _ fs.DirEntry, err error) error {
		if path.Ext(name) == ".md" {
			names = append(names, name)
		}
		return err
	})
	if err != nil {
		t.Fatal(err)
	}
	return names
}

// anchors returns the anchors that GitHub gives to a page's headings.
func anchors(page string) (all []string) {
	for _, match := range heading.FindAllStringSubmatch(fencedBlock.ReplaceAllString(page, ""), -1) {
		base := strings.ReplaceAll(notInAnchor.ReplaceAllString(strings.ToLower(match[1]), ""), " ", "-")
		anchor := base
		for n := 1; slices.Contains(all, anchor); n++ {
			anchor = fmt.Sprintf("%s-%d", base, n)
		}
		all = append(all, anchor)
	}
	return all
}

// A target is where a link leads. Its file is a path from the repository's root.
type target struct{ file, anchor string }

// targets leaves out the links to other sites.
func targets(name, page string) (all []target) {
	prose := codeSpan.ReplaceAllString(fencedBlock.ReplaceAllString(page, ""), "")
	for _, match := range link.FindAllStringSubmatch(prose, -1) {
		switch file, anchor, _ := strings.Cut(match[1], "#"); {
		case strings.Contains(file, "://"):
		case file == "":
			all = append(all, target{name, anchor})
		default:
			all = append(all, target{path.Join(path.Dir(name), file), anchor})
		}
	}
	return all
}

func brokenLinks(t *testing.T, repository fs.FS) (problems []string) {
	t.Helper()
	for _, name := range pages(t, repository) {
		for _, to := range targets(name, readPage(t, repository, name)) {
			if _, err := fs.Stat(repository, to.file); err != nil {
				problems = append(problems, fmt.Sprintf("%s links to %s, want a file that exists", name, to.file))
			} else if to.anchor != "" {
				if have := anchors(readPage(t, repository, to.file)); !slices.Contains(have, to.anchor) {
					problems = append(problems, fmt.Sprintf("%s links to %s#%s, want one of %v", name, to.file, to.anchor, have))
				}
			}
		}
	}
	return problems
}

func TestEveryLinkAndAnchorResolves(t *testing.T) {
	for _, problem := range brokenLinks(t, os.DirFS(testenv.Root())) {
		t.Error(problem)
	}
}

func TestABrokenLinkIsFound(t *testing.T) {
	got := brokenLinks(t, fstest.MapFS{
		"README.md": {Data: []byte("[a](docs/a.md#writyaml-keys) [b](docs/b.md) [c](docs/a.md#comment)")},
		"docs/a.md": {Data: []byte("# `writ.yaml` keys\n```sh\n# comment\n```\n")},
	})
	want := []string{"README.md links to docs/b.md, want a file that exists", "README.md links to docs/a.md#comment, want one of [writyaml-keys]"}
	if !slices.Equal(got, want) {
		t.Errorf("got %q, want %q", got, want)
	}
}

func TestTheIndexListsEveryPage(t *testing.T) {
	const index = "docs/README.md"
	repository := os.DirFS(testenv.Root())
	listed := targets(index, readPage(t, repository, index))
	for _, name := range pages(t, repository) {
		if path.Base(name) != "README.md" && !slices.ContainsFunc(listed, func(to target) bool { return to.file == name }) {
			t.Errorf("%s has no link to %s, want one to every page", index, name)
		}
	}
}
