package authored

import (
	"bytes"
	"crypto/sha256"
	"errors"
	"fmt"
	"io/fs"
	"path/filepath"
	"regexp"
	"strconv"

	"github.com/writ/writ/manifests/document"
)

// A file has the name that writ.yaml gives it.
type file struct {
	name string
	text []byte
}

type files struct {
	policies, entities, schema []file
	digest                     string
}

func readFiles(dir string, settings *Settings) (all files, err error) {
	var problems document.Problems
	digest := sha256.New()
	read := func(names ...string) (read []file) {
		for _, name := range names {
			text, err := document.ReadFile(resolve(dir, name))
			if pathError, ok := errors.AsType[*fs.PathError](err); ok {
				err = pathError.Err
			}
			f := file{name, text}
			problems, read = append(problems, f.problems(err)...), append(read, f)
			fmt.Fprintf(digest, "%d\n", len(text))
			digest.Write(text)
		}
		return read
	}
	all.policies, all.entities = read(settings.Policies...), read(settings.Entities...)
	if settings.Schema != "" {
		all.schema = read(settings.Schema)
	}
	all.digest = fmt.Sprintf("sha256:%x", digest.Sum(nil))
	return all, problems.Err()
}

func resolve(dir, name string) string {
	if filepath.IsAbs(name) {
		return name
	}
	return filepath.Join(dir, name)
}

// isJSON looks at the text. No policy or schema in Cedar's own syntax starts with a brace.
func (f file) isJSON() bool { return bytes.HasPrefix(bytes.TrimSpace(f.text), []byte("{")) }

var cedarPosition = regexp.MustCompile(`(?s)^(?:parser error: )?(?:parse error at )?<input>:(\d+):\d+:? (.*)`)

// problems places an error in the file, on the line that Cedar names if it names one.
func (f file) problems(err error) document.Problems {
	if problems, ok := errors.AsType[document.Problems](err); ok || err == nil {
		return problems
	}
	p := document.Problem{File: f.name, Message: err.Error()}
	if match := cedarPosition.FindStringSubmatch(p.Message); match != nil {
		p.Line, _ = strconv.Atoi(match[1])
		p.Message = "syntax error: " + match[2]
	}
	return document.Problems{p}
}
