package manifests

import (
	"embed"
	"errors"
	"io/fs"
	"maps"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync"

	"github.com/writ/writ/manifests/document"
)

// File is the text of a manifest, YAML or JSON. Name is used in messages.
type File struct {
	Name    string
	Content []byte
}

//go:embed schema/*.json
var schemaParts embed.FS

// Schema returns the JSON Schema of a manifest file.
func Schema() *document.Schema { return schema() }

var schema = sync.OnceValue(func() *document.Schema {
	names, _ := fs.Glob(schemaParts, "schema/*.json")
	var parts []string
	for _, name := range names {
		part, _ := schemaParts.ReadFile(name)
		parts = append(parts, string(part))
	}
	s, err := document.NewSchema(parts...)
	if err != nil {
		panic(err) // the parts are embedded, so only a broken build gets here
	}
	return s
})

// Parse reads manifests, and returns their systems sorted by name. Files that
// name the same system are read as one. It reports every problem that it finds,
// and returns no systems if any is more than a warning.
func Parse(files ...File) ([]*System, document.Problems) {
	var l loader
	for _, f := range files {
		l.add(f, false)
	}
	return l.finish()
}

// ParseSystem is Parse for the text of exactly one system. Its warnings are in
// System.Warnings, and its error is a document.Problems.
func ParseSystem(name string, content []byte) (*System, error) {
	return new(loader).one(name, content)
}

// ParseDefinition is ParseSystem for what System.Definition returned, in this release
// or an earlier one. It does not bound its own work, so give it nothing that a caller sent.
func ParseDefinition(name string, definition []byte) (*System, error) {
	return (&loader{accepted: true}).one(name, definition)
}

func (l *loader) one(name string, content []byte) (*System, error) {
	l.add(File{Name: name, Content: content}, false)
	systems, problems := l.finish()
	if err := problems.Err(); err != nil {
		return nil, err
	}
	if len(systems) != 1 {
		return nil, document.Problems{{File: name, Message: "the text describes more than one system", Suggestion: "give each by itself"}}
	}
	return systems[0], nil
}

// Load is Parse for the .yaml, .yml and .json files in dir, but not in its
// subfolders. It passes over hidden files and those whose paths are in skip,
// and with a warning those that bear no likeness to a manifest. It also warns
// of what Unread finds.
func Load(dir string, skip ...string) ([]*System, document.Problems) {
	var l loader
	entries, err := os.ReadDir(dir)
	if err != nil {
		l.fail(dir, err)
	}
	for _, entry := range entries {
		name, path := entry.Name(), filepath.Join(dir, entry.Name())
		if !isRead(name) || entry.IsDir() || slices.Contains(skip, path) {
			continue
		}
		if text, err := document.ReadFile(path); err != nil {
			l.fail(path, err)
		} else {
			l.add(File{Name: path, Content: text}, true)
		}
	}
	l.problems = append(l.problems, Unread(dir, skip...)...)
	return l.finish()
}

// isRead reports whether Load reads a file of that name.
func isRead(name string) bool {
	return slices.Contains([]string{".yaml", ".yml", ".json"}, strings.ToLower(filepath.Ext(name))) && !strings.HasPrefix(name, ".")
}

type loader struct {
	documents map[string][]*document.Node
	problems  document.Problems
	// unreadable is set when a file could not be parsed. What it would have
	// declared is then unknown, so "undefined" would be noise.
	unreadable bool
	accepted   bool
}

func (l *loader) fail(name string, err error) {
	problems, ok := errors.AsType[document.Problems](err)
	if !ok {
		if cause, isPath := errors.AsType[*fs.PathError](err); isPath {
			err = cause.Err
		}
		problems = document.Problems{{File: name, Message: err.Error()}}
	}
	l.problems = append(l.problems, problems...)
}

func (l *loader) add(f File, maySkip bool) {
	docs, err := document.Parse(f.Name, f.Content)
	if err != nil {
		l.fail(f.Name, err)
		l.unreadable = l.unreadable || len(docs) == 0
	}
	for _, doc := range docs {
		if maySkip && !looksLikeManifest(doc) {
			skipped := doc.Position().Problem(`if it is one, add "system: NAME"`, "skipped, since it does not look like a manifest")
			skipped.Warning, skipped.Skipped = true, true
			l.problems = append(l.problems, skipped)
			continue
		}
		l.problems = append(l.problems, schema().Validate(doc)...)
		if name := doc.Get("system"); name != nil {
			if l.documents == nil {
				l.documents = map[string][]*document.Node{}
			}
			l.documents[name.Text()] = append(l.documents[name.Text()], doc)
		}
	}
}

// looksLikeManifest says yes when in doubt, because a manifest that is skipped for a misspelt "system" could hold a ban.
func looksLikeManifest(doc *document.Node) bool {
	if doc.Get("subject") != nil && doc.Get("action") != nil {
		return false // a request
	}
	data := doc.Get("data")
	for _, misleadingNotation := range []*document.Node{doc.Get("system"), data.Get("subjects"), data.Get("resources"), data.Get("relationships")} {
		if misleadingNotation != nil {
			return true
		}
	}
	for key, value := range doc.Members() {
		name := key.Text()
		if name != "data" && name != "version" && value.Kind() == document.Map && schema().Property(name) != nil {
			return true
		}
	}
	return doc.Get("version").Text() == "1"
}

func (l *loader) finish() ([]*System, document.Problems) {
	var systems []*System
	wellFormed := l.problems.Err() == nil
	for _, name := range slices.Sorted(maps.Keys(l.documents)) {
		if l.unreadable {
			break
		}
		system, problems := build(l.documents[name], l.accepted, wellFormed)
		systems, l.problems = append(systems, system), append(l.problems, problems...)
	}
	if l.problems.Err() != nil {
		systems = nil
	}
	return systems, l.problems.Sorted()
}
