package manifests

import (
	"io/fs"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
)

// cedarPolicy matches a line on which a policy starts, after any annotations. A Cedar schema has none.
var cedarPolicy = regexp.MustCompile(`(?m)^[ \t]*(@.*)?\b(permit|forbid)\s*\(`)

func isCedar(name string) bool { return strings.EqualFold(filepath.Ext(name), ".cedar") }

// cedarFile warns of a file of Cedar policies that is not among the paths to skip.
func (s *search) cedarFile(path string, info fs.FileInfo) {
	if s.named == nil {
		s.named = newNamedFiles(s.skip)
	}
	if s.named.has(path, info) {
		return
	}
	_, text := s.sample(path)
	if at := cedarPolicy.FindStringIndex(text); at != nil {
		s.warn(path, 1+strings.Count(text[:at[0]], "\n"),
			"list it under policies, in a cedar backend with source: backend, or end its name in .disabled to set it aside",
			"writ.yaml does not name this file of Cedar policies, so nothing in it applies")
	}
}

// namedFiles are the files that some paths refer to, through links or wildcards.
type namedFiles struct {
	files []fs.FileInfo
	globs []*regexp.Regexp
}

func newNamedFiles(paths []string) *namedFiles {
	named := &namedFiles{}
	wildcards := strings.NewReplacer(`\*\*/`, `(.*/)?`, `\*\*`, `.*`, `\*`, `[^/]*`, `\?`, `[^/]`)
	for _, path := range paths {
		if info, err := os.Stat(path); err == nil {
			named.files = append(named.files, info)
		} else if glob, err := regexp.Compile("^" + wildcards.Replace(regexp.QuoteMeta(filepath.ToSlash(path))) + "$"); err == nil {
			named.globs = append(named.globs, glob)
		}
	}
	return named
}

func (n *namedFiles) has(path string, info fs.FileInfo) bool {
	return slices.ContainsFunc(n.files, func(file fs.FileInfo) bool { return os.SameFile(file, info) }) ||
		slices.ContainsFunc(n.globs, func(glob *regexp.Regexp) bool { return glob.MatchString(filepath.ToSlash(path)) })
}
