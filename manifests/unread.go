package manifests

import (
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"

	"github.com/writ/writ/manifests/document"
)

// Limits on the search for unread files, which may be started at the root of a large project.
const (
	maxSearchDepth   = 8
	maxSearchEntries = 20_000
	maxSearchBytes   = 16 << 20
	// maxSampleBytes is how much of one file is looked at.
	maxSampleBytes = 64 << 10
)

var (
	// otherFolders are folders that hold files from outside the deployment, or retired ones.
	otherFolders = []string{"node_modules", "vendor", "testdata", "lost+found", "backup", "backups"}
	// setAside is the name of a backup, a template, or a file that was turned off on purpose.
	setAside = regexp.MustCompile(`(?i)^#|~$|\.(bak|backup|old|orig|rej|save|sw[a-p]|te?mp|disabled|off|example|sample|dist|template|tmpl|tpl|j2|jinja2?|in|dpkg-\w+|rpm\w+)[-.\d]*$`)
	// nearlyRead matches a name whose extension is missing, misspelt or similar, or is followed by something else.
	nearlyRead = regexp.MustCompile(`(?i)^[^.]*$|[._,-](ya?ml|json)|\.(y[aml]{1,4}|[aml]{1,2}y[aml]{1,2}|jsn|jso|jsno|josn|hjson|txt|text|conf|cfg|config|manifest|writ)$`)
	// deploymentName is writ.yaml with something wrong in its ending.
	deploymentName = regexp.MustCompile(`(?i)^writ\.(y[aml]{1,4}|json)`)
)

// Unread warns of each file in or below dir that looks like a manifest, or a part
// of one, and that Load does not read, and of each .cedar file of policies. It passes
// over the paths in skip, hidden files and folders, backups, and any folder with a
// writ.yaml of its own. For .cedar files, a path in skip may have the wildcards *, **
// and ?. The search is bounded, and takes the nearest files first.
func Unread(dir string, skip ...string) document.Problems {
	s := search{skip: skip, folders: map[string]bool{}}
	for level, depth := []string{dir}, 0; len(level) > 0 && depth <= maxSearchDepth; depth++ {
		var next []string
		for _, folder := range level {
			next = append(next, s.folder(folder, depth == 0)...)
		}
		level = next
	}
	return s.warnings
}

type search struct {
	skip []string
	// named is nil until the search finds a .cedar file.
	named *namedFiles
	// read has the files that Load reads, which may be links to files in a subfolder.
	read []fs.FileInfo
	// folders has those that were searched, with their links resolved.
	folders        map[string]bool
	entries, bytes int
	warnings       document.Problems
}

// folder searches one folder, and returns its subfolders.
func (s *search) folder(dir string, top bool) (subfolders []string) {
	entries := s.list(dir)
	deployed := slices.ContainsFunc(entries, func(e fs.DirEntry) bool { return e.Name() == "writ.yaml" || e.Name() == "writ.yml" })
	if deployed && !top {
		return nil
	}
	var files []string
	for _, entry := range entries {
		name, path := entry.Name(), filepath.Join(dir, entry.Name())
		if strings.HasPrefix(name, ".") || setAside.MatchString(name) && !isRead(name) || slices.Contains(s.skip, path) {
			continue
		}
		if !entry.IsDir() && entry.Type() != fs.ModeSymlink && !nearlyRead.MatchString(name) && !isCedar(name) {
			continue
		}
		// A ConfigMap's files and folders are links.
		switch info, err := os.Stat(path); {
		case err != nil:
		case info.IsDir() && !slices.Contains(otherFolders, name):
			subfolders = append(subfolders, path)
		case top && isRead(name):
			s.read = append(s.read, info)
		case top && !deployed && deploymentName.MatchString(name):
			s.warn(path, 1, "rename it to writ.yaml", "this file is not read, so none of its settings apply")
		case info.Mode().IsRegular() && isCedar(name):
			s.cedarFile(path, info)
		case info.Mode().IsRegular() && nearlyRead.MatchString(name):
			files = append(files, path)
		}
	}
	for _, path := range files {
		switch {
		case !s.isManifest(path):
		case top:
			s.warn(path, 1, "end its name in .yaml, .yml or .json, or in .disabled to set it aside", "this looks like a manifest, but its ending is not read, so nothing in it applies")
		default:
			s.warn(path, 1, "move it up beside the other manifests, as .yaml, .yml or .json; if it belongs to another deployment, give its folder a writ.yaml",
				"this looks like a manifest, but subfolders are not read, so nothing in it applies")
		}
	}
	return subfolders
}

// list returns the entries of a folder that has not been searched yet, as far as the limit allows.
func (s *search) list(dir string) []fs.DirEntry {
	resolved, err := filepath.EvalSymlinks(dir)
	if err == nil {
		resolved, err = filepath.Abs(resolved)
	}
	if err != nil || s.folders[resolved] || s.entries >= maxSearchEntries {
		return nil
	}
	s.folders[resolved] = true
	f, err := os.Open(dir)
	if err != nil {
		return nil
	}
	defer f.Close()
	// No one folder may use up the search.
	entries, _ := f.ReadDir(maxSearchEntries / 4)
	s.entries += len(entries)
	slices.SortFunc(entries, func(a, b fs.DirEntry) int { return strings.Compare(a.Name(), b.Name()) })
	return entries
}

func (s *search) warn(path string, line int, suggestion, message string) {
	if len(s.warnings) < maxWarnings {
		s.warnings = append(s.warnings, document.Problem{File: path, Line: line, Warning: true, Message: message, Suggestion: suggestion})
	}
}

// sample returns the start of a file, as it is and as text. Both are empty if
// it cannot be read, if Load reads it, or if the search has read enough.
func (s *search) sample(path string) (sample []byte, text string) {
	if s.bytes >= maxSearchBytes {
		return nil, ""
	}
	f, err := os.Open(path)
	if err != nil {
		return nil, ""
	}
	defer f.Close()
	info, err := f.Stat()
	if err != nil || slices.ContainsFunc(s.read, func(read fs.FileInfo) bool { return os.SameFile(read, info) }) {
		return nil, ""
	}
	sample, _ = io.ReadAll(io.LimitReader(f, maxSampleBytes))
	s.bytes += len(sample)
	// Without its zero bytes, the ASCII in UTF-16 reads as it does in UTF-8.
	return sample, strings.TrimLeft(strings.ReplaceAll(string(sample), "\x00", ""), "\ufffd\ufeff") // the bytes of a UTF-16 mark are not UTF-8, and so read as U+FFFD
}

func (s *search) isManifest(path string) bool {
	sample, text := s.sample(path)
	if !manifestKey.MatchString(text) {
		return false
	}
	if docs, err := document.Parse(path, sample); err == nil && len(sample) < maxSampleBytes {
		return slices.ContainsFunc(docs, isPlainlyManifest)
	}
	return manifestStart.MatchString(text) && sectionKey.MatchString(text)
}

// These recognise a manifest that is invalid, or too large to parse just for a warning.
var (
	manifestKey   = regexp.MustCompile(`\b(system|subjects|resources|relationships|relation|policies|types|tests|ceiling|identity|gateway)["']?\s*:`)
	manifestStart = regexp.MustCompile(`\A(\s*(#|//|---).*\n)*\s*(\{\s*)?["']?(\$schema|version|system|description|data)["']?\s*:`)
	sectionKey    = regexp.MustCompile(`(?ms)^system:.*^(data|types|policies):|"system"\s*:.*"(data|types|policies)"\s*:|\brelationships["']?\s*:.{0,200}\brelation["']?\s*:`)
)

// isPlainlyManifest asks for more than looksLikeManifest, since a subfolder may hold any program's files.
func isPlainlyManifest(doc *document.Node) bool {
	sections := 0
	for key := range doc.Members() {
		if !slices.Contains([]string{"$schema", "version", "system", "description", "context"}, key.Text()) && schema().Property(key.Text()) != nil {
			sections++
		}
	}
	if doc.Get("system").Text() != "" && sections > 0 {
		return true
	}
	for _, data := range []*document.Node{doc, doc.Get("data")} {
		if hasItem(data.Get("relationships"), "subject", "relation", "resource") || hasItem(data.Get("subjects"), "type", "id") || hasItem(data.Get("resources"), "type", "id") {
			return true
		}
	}
	for _, policy := range doc.Get("policies").Members() {
		if slices.ContainsFunc(models, func(m Model) bool { return policy.Get(string(m)) != nil }) {
			return true
		}
	}
	return hasItem(doc, "subject", "relation", "resource") || hasItem(doc.Get("tests"), "subject", "action", "expect")
}

// hasItem reports whether a list's first item has all of some keys.
func hasItem(list *document.Node, keys ...string) bool {
	return len(list.Items()) > 0 && !slices.ContainsFunc(keys, func(key string) bool { return list.Items()[0].Get(key) == nil })
}
