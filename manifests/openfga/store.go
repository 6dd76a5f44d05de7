package openfga

import (
	_ "embed" // the store file's schema
	"errors"
	"io/fs"
	"path/filepath"
	"slices"
	"strings"
	"sync"

	fga "github.com/openfga/api/proto/openfga/v1"

	"github.com/writ/writ/manifests/document"
)

// maxAssertions bounds what lists of users and objects multiply out to.
const maxAssertions = 100_000

// A store is a store file with everything that it names.
type store struct {
	name           string
	model          *fga.AuthorizationModel
	modelAt        document.Position
	tuples         []*tuple
	assertions     []assertion
	listAssertions int
	// testTuples has every tuple of a test or a check, once.
	testTuples []*tuple
}

type tuple struct {
	user, relation, object string
	condition              string
	context                map[string]any
	at                     document.Position
	// dropped is set once the model turns out not to admit it.
	dropped bool
}

type assertion struct {
	test                   string
	user, relation, object string
	context                map[string]any
	// own are the tuples of its test, and contextual those of its check.
	own, contextual []*tuple
	allowed         bool
	at              document.Position
}

//go:embed store.json
var storeSchemaText string

var storeSchema = sync.OnceValues(func() (*document.Schema, error) { return document.NewSchema(storeSchemaText) })

// A reader goes on after a problem, so as to report them all at once.
type reader struct {
	schema   *document.Schema
	problems document.Problems
}

// failed records err, if there is one, as a problem at a place unless it names its own.
func (r *reader) failed(at document.Position, err error) bool {
	if problems, ok := errors.AsType[document.Problems](err); ok {
		r.problems = append(r.problems, problems...)
	} else if cause, ok := errors.AsType[*fs.PathError](err); ok {
		r.problems = append(r.problems, at.Problem("", "cannot read %s: %v", cause.Path, cause.Err))
	} else if err != nil {
		r.problems = append(r.problems, at.Problem("", "%v", err))
	}
	return err != nil
}

// resolvePath resolves a path from the folder of the file that gives it.
func resolvePath(file, path string) string {
	if filepath.IsAbs(path) {
		return path
	}
	return filepath.Join(filepath.Dir(file), filepath.FromSlash(path))
}

func (r *reader) store(path string) *store {
	text, err := document.ReadFile(path)
	if r.failed(document.Position{}, err) {
		return nil
	}
	if ext := strings.ToLower(filepath.Ext(path)); ext == ".fga" || ext == ".mod" {
		s := &store{modelAt: document.Position{File: path}}
		s.model = r.model(s.modelAt, text)
		return s
	}
	root, err := document.ParseOne(path, text)
	if err == nil {
		r.schema, err = storeSchema()
	}
	if r.failed(document.Position{File: path}, err) || r.failed(root.Position(), r.schema.Validate(root).Err()) {
		return nil
	}

	s := &store{name: root.Get("name").Text(), tuples: r.tuplesOf(root)}
	switch inline, file := root.Get("model"), root.Get("model_file"); {
	case inline.Text() != "":
		s.modelAt = inline.Position()
		s.model = r.model(s.modelAt, []byte(inline.Text()))
	case file.Text() != "":
		s.modelAt.File = resolvePath(path, file.Text())
		if text, err := document.ReadFile(s.modelAt.File); !r.failed(file.Position(), err) {
			s.model = r.model(s.modelAt, text)
		}
	default:
		r.problems.Add(root, "give it model or model_file", "the store has no model")
	}
	for _, test := range root.Get("tests").Items() {
		r.test(s, test)
	}
	return s
}

func (r *reader) test(s *store, test *document.Node) {
	own := r.tuplesOf(test)
	s.testTuples = append(s.testTuples, own...)
	for _, list := range slices.Concat(test.Get("list_objects").Items(), test.Get("list_users").Items()) {
		for range list.Get("assertions").Members() {
			s.listAssertions++
		}
	}
	for _, check := range test.Get("check").Items() {
		a := assertion{test: test.Get("name").Text(), own: own, contextual: listed(check.Get("contextual_tuples")), context: object(check.Get("context"))}
		s.testTuples = append(s.testTuples, a.contextual...)
		users, objects := r.oneOrMore(check, "user"), r.oneOrMore(check, "object")
		for relation, expected := range check.Get("assertions").Members() {
			a.relation, a.allowed, a.at = relation.Text(), r.boolean(expected), relation.Position()
			if len(s.assertions)+len(users)*len(objects) > maxAssertions {
				r.problems.Add(check, "split the tests over several store files", "the store has more than %d check assertions", maxAssertions)
				return
			}
			for _, a.user = range users {
				for _, a.object = range objects {
					s.assertions = append(s.assertions, a)
				}
			}
		}
	}
}

func (r *reader) oneOrMore(check *document.Node, key string) []string {
	all := check.Get(key + "s").Strings()
	if one := check.Get(key).Text(); one != "" {
		all = append(all, one)
	}
	if len(all) == 0 {
		r.problems.Add(check, "give it "+key+" or "+key+"s", "the check has no %s", key)
	}
	return all
}

// boolean also takes the older YAML words that the fga command line does.
func (r *reader) boolean(n *document.Node) bool {
	switch strings.ToLower(n.Text()) {
	case "true", "yes", "y", "on":
		return true
	case "false", "no", "n", "off":
	default:
		r.problems.Add(n, "write true or false", "%.80q is not the result of a check", n.Text())
	}
	return false
}

func object(n *document.Node) map[string]any {
	m, _ := n.JSON().(map[string]any)
	return m
}
