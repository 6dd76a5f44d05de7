package openfga

import (
	"bytes"
	"encoding/csv"
	"errors"
	"io"
	"path/filepath"
	"regexp"
	"slices"
	"strings"

	"github.com/writ/writ/manifests/document"
)

// tuplesOf returns the tuples that a store or a test lists, and those of its files.
func (r *reader) tuplesOf(n *document.Node) []*tuple {
	tuples := listed(n.Get("tuples"))
	for _, file := range append([]*document.Node{n.Get("tuple_file")}, n.Get("tuple_files").Items()...) {
		if file.Text() == "" {
			continue
		}
		path := resolvePath(file.Position().File, file.Text())
		text, err := document.ReadFile(path)
		if r.failed(file.Position(), err) || len(bytes.TrimSpace(text)) == 0 {
			continue
		}
		switch strings.ToLower(filepath.Ext(path)) {
		case ".csv":
			tuples = append(tuples, r.csv(path, text)...)
		case ".jsonl":
			tuples = append(tuples, r.jsonLines(path, text)...)
		default:
			list, err := r.tupleList(path, text)
			r.failed(file.Position(), err)
			tuples = append(tuples, list...)
		}
	}
	return tuples
}

func listed(list *document.Node) (tuples []*tuple) {
	for _, n := range list.Items() {
		tuples = append(tuples, &tuple{
			user: n.Get("user").Text(), relation: n.Get("relation").Text(), object: n.Get("object").Text(),
			condition: n.Get("condition").Get("name").Text(), context: object(n.Get("condition").Get("context")), at: n.Position(),
		})
	}
	return tuples
}

func (r *reader) tupleList(path string, text []byte) ([]*tuple, error) {
	list, err := document.ParseOne(path, text)
	if err == nil {
		err = r.schema.Property("tuples").Validate(list).Err()
	}
	return listed(list), err
}

func (r *reader) jsonLines(path string, text []byte) (tuples []*tuple) {
	at := document.Position{File: path}
	for line := range bytes.Lines(text) {
		at.Line++
		list, err := r.tupleList(path, slices.Concat([]byte("["), bytes.TrimSpace(line), []byte("]")))
		r.failedWithin(at, err)
		for _, t := range list {
			t.at = at
		}
		tuples = append(tuples, list...)
	}
	return tuples
}

// failedWithin is failed for the text of one line, which was parsed by itself.
func (r *reader) failedWithin(at document.Position, err error) {
	problems, _ := errors.AsType[document.Problems](err)
	for i := range problems {
		problems[i].File, problems[i].Line = at.File, at.Line
	}
	r.failed(at, err)
}

var (
	requiredColumns = []string{"user_type", "user_id", "relation", "object_type", "object_id"}
	optionalColumns = []string{"user_relation", "condition_name", "condition_context"}
	separatorLine   = regexp.MustCompile(`\Asep=.\n`)
)

func (r *reader) csv(path string, text []byte) (tuples []*tuple) {
	// A spreadsheet may name its separator on a first line, but the header shows it too.
	text = separatorLine.ReplaceAll(text, []byte("\n"))
	rows := csv.NewReader(bytes.NewReader(text))
	rows.FieldsPerRecord = -1
	header, _, _ := bytes.Cut(bytes.TrimLeft(text, " \t\n,;"), []byte("\n"))
	for _, separator := range "\t;," {
		if bytes.ContainsRune(header, separator) {
			rows.Comma = separator
		}
	}
	var columns []string
	for {
		row, err := rows.Read()
		if cause, ok := errors.AsType[*csv.ParseError](err); ok {
			r.failed(document.Position{File: path, Line: cause.Line}, cause.Err)
			return nil
		}
		if errors.Is(err, io.EOF) || r.failed(document.Position{File: path}, err) {
			return tuples
		}
		for i := range row {
			row[i] = strings.TrimSpace(row[i])
		}
		// Empty fields past the last column are left by a spreadsheet.
		for len(row) > len(columns) && row[len(row)-1] == "" {
			row = row[:len(row)-1]
		}
		at := document.Position{File: path}
		at.Line, _ = rows.FieldPos(0)
		switch {
		case strings.Join(row, "") == "":
		case columns == nil:
			columns = row
			if !r.csvHeader(at, columns) {
				return nil
			}
		case len(row) != len(columns):
			r.problems = append(r.problems, at.Problem("", "the row has %d fields, and the header %d", len(row), len(columns)))
		default:
			tuples = append(tuples, r.csvRow(at, columns, row))
		}
	}
}

// csvHeader checks the names of the columns, and spells each as it is known.
func (r *reader) csvHeader(at document.Position, columns []string) (ok bool) {
	before, known := len(r.problems), slices.Concat(requiredColumns, optionalColumns)
	seen := map[string]bool{}
	for i, written := range columns {
		name := strings.ReplaceAll(strings.ToLower(written), " ", "_")
		if !slices.Contains(known, name) || seen[name] {
			r.problems = append(r.problems, at.Problem("the columns are "+strings.Join(known, ", "), "unknown or repeated column %.80q", written))
		}
		columns[i], seen[name] = name, true
	}
	for _, name := range requiredColumns {
		if !seen[name] {
			r.problems = append(r.problems, at.Problem("add it to the header", "the column %s is missing", name))
		}
	}
	return len(r.problems) == before
}

func (r *reader) csvRow(at document.Position, columns, row []string) *tuple {
	field := func(name string) string {
		if i := slices.Index(columns, name); i >= 0 {
			return row[i]
		}
		return ""
	}
	t := &tuple{
		user: field("user_type") + ":" + field("user_id"), relation: field("relation"),
		object: field("object_type") + ":" + field("object_id"), condition: field("condition_name"), at: at,
	}
	if relation := field("user_relation"); relation != "" {
		t.user += "#" + relation
	}
	if text := field("condition_context"); text != "" {
		n, err := document.ParseOne("condition_context.json", []byte(text))
		t.context = object(n)
		if err == nil && t.context == nil {
			err = errors.New("condition_context is not a JSON object")
		} else if len(t.context) > 0 && t.condition == "" {
			err = errors.New("the row has a condition_context and no condition_name")
		}
		r.failedWithin(at, err)
	}
	return t
}
