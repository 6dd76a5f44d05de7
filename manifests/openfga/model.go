package openfga

import (
	"bytes"
	"errors"
	"fmt"
	"path/filepath"
	"regexp"
	"strconv"
	"strings"

	fga "github.com/openfga/api/proto/openfga/v1"
	"github.com/openfga/language/pkg/go/transformer"

	"github.com/writ/writ/manifests/document"
)

// Limits on a model's text. OpenFGA's parser has none of its own.
const (
	maxModelBytes  = 4 << 20
	maxParentheses = 32
	// maxBlankLines bounds a run of them, whose square is what the parser takes.
	maxBlankLines = 1000
	// maxConditionBytes bounds all conditions together, which take it 5 KB of memory a byte.
	maxConditionBytes = 128 << 10
)

// ReadModel reads a file in OpenFGA's language or JSON, or an fga.mod and its
// modules. The error is a document.Problems.
func ReadModel(path string) (*fga.AuthorizationModel, error) {
	var r reader
	text, err := document.ReadFile(path)
	if r.failed(document.Position{}, err) {
		return nil, r.problems
	}
	model := r.model(document.Position{File: path}, text)
	return model, r.problems.Err()
}

// model reads a model in OpenFGA's language or JSON, or an fga.mod and its
// modules. at has a line only when the text is inside a store file.
func (r *reader) model(at document.Position, text []byte) (model *fga.AuthorizationModel) {
	defer func() {
		if recover() != nil { // the parser walks a broken tree before it reports on it
			r.problems = append(r.problems, at.Problem("check it with fga model validate", "the model is malformed"))
		}
	}()
	if r.failed(at, withinLimits(text)) {
		return nil
	}
	var err error
	switch {
	case at.Line == 0 && strings.EqualFold(filepath.Ext(at.File), ".mod"):
		model, err = r.modules(at, text)
	case isJSON(text):
		model, err = transformer.LoadJSONStringToProto(string(text))
	default:
		model, err = transformer.TransformDSLToProto(string(text))
	}
	switch version := model.GetSchemaVersion(); {
	case err != nil:
		r.modelErrors(at, err)
	case version != "1.1" && version != "1.2":
		r.problems = append(r.problems, at.Problem("use schema 1.1 or 1.2, or for a module name its fga.mod", "the model's schema is %.20q", version))
	case len(model.GetTypeDefinitions()) == 0:
		r.problems = append(r.problems, at.Problem("define one", "the model has no types"))
	}
	return model
}

func isJSON(text []byte) bool { return bytes.HasPrefix(bytes.TrimSpace(text), []byte("{")) }

func withinLimits(text []byte) error {
	if len(text) > maxModelBytes {
		return fmt.Errorf("the model is larger than %d MiB", maxModelBytes>>20)
	}
	if isJSON(text) {
		return nil
	}
	blank, conditions := 0, 0
	for line := range bytes.Lines(text) {
		line = bytes.TrimSpace(line)
		if len(line) == 0 || line[0] == '#' {
			blank++
			if blank > maxBlankLines {
				return fmt.Errorf("the model has more than %d blank or comment lines in a row", maxBlankLines)
			}
			continue
		}
		// Conditions come last.
		blank = 0
		if conditions > 0 || bytes.HasPrefix(line, []byte("condition")) {
			conditions += len(line)
			if conditions > maxConditionBytes {
				return fmt.Errorf("the model's conditions take more than %d KiB", maxConditionBytes>>10)
			}
		}
		depth := 0
		for _, c := range line {
			if c == ')' && depth > 0 {
				depth--
			} else if c == '(' {
				depth++
			}
			if depth > maxParentheses {
				return fmt.Errorf("parentheses nest deeper than %d levels", maxParentheses)
			}
		}
	}
	return nil
}

func (r *reader) modules(at document.Position, text []byte) (*fga.AuthorizationModel, error) {
	mod, err := transformer.TransformModFile(string(text))
	if err != nil {
		return nil, err
	}
	var files []transformer.ModuleFile
	for _, entry := range mod.Contents.Value {
		file := document.Position{File: resolvePath(at.File, entry.Value)}
		text, err := document.ReadFile(file.File)
		if r.failed(document.Position{File: at.File, Line: entry.Line + 1}, err) || r.failed(file, withinLimits(text)) {
			continue
		}
		// When they are read together, a syntax error does not say which file it is in.
		if _, _, err := transformer.TransformModularDSLToProto(string(text)); err != nil {
			r.modelErrors(file, err)
			continue
		}
		files = append(files, transformer.ModuleFile{Name: file.File, Contents: string(text)})
	}
	if len(files) < len(mod.Contents.Value) {
		return nil, document.Problems{}
	}
	return transformer.TransformModuleFilesToModel(files, mod.Schema.Value)
}

// parserError matches the errors of OpenFGA's parsers, whose lines count from 0.
var parserError = regexp.MustCompile(`(?s)^(.*?) at line=(\d+), column=\d+: (.*)$`)

func (r *reader) modelErrors(at document.Position, err error) {
	if several, ok := err.(interface{ Unwrap() []error }); ok {
		for _, err := range several.Unwrap() {
			r.modelErrors(at, err)
		}
		return
	}
	if e, ok := errors.AsType[*transformer.ModuleTransformationSingleError](err); ok && e.File != "" {
		at.File = e.File
	}
	if parts := parserError.FindStringSubmatch(err.Error()); parts != nil {
		line, _ := strconv.Atoi(parts[2])
		at.Line, err = at.Line+line+1, fmt.Errorf("%s: %.300s", parts[1], parts[3])
	}
	r.failed(at, err)
}
