package document

import (
	"cmp"
	"fmt"
	"iter"
	"slices"
	"strings"
)

// Position is a line of a file.
type Position struct {
	File string
	Line int
}

// String returns "file:line".
func (p Position) String() string { return fmt.Sprintf("%s:%d", p.File, p.Line) }

// Problem returns an error at the position.
func (p Position) Problem(suggestion, format string, args ...any) Problem {
	return Problem{File: p.File, Line: p.Line, Message: fmt.Sprintf(format, args...), Suggestion: suggestion}
}

// Problem is one thing that is wrong with a file.
type Problem struct {
	File string `json:"file"`
	Line int    `json:"line,omitzero"`
	// Warning marks a problem that does not stop the file from being used.
	Warning    bool   `json:"warning,omitzero"`
	Message    string `json:"message"`
	Suggestion string `json:"suggestion,omitempty"`
	// Skipped marks the warning that a document was read and then passed over,
	// because it does not look like a manifest.
	Skipped bool `json:"-"`
}

// String returns "file:line: message; suggestion".
func (p Problem) String() string {
	var b strings.Builder
	if p.File != "" {
		b.WriteString(p.File)
		if p.Line > 0 {
			fmt.Fprintf(&b, ":%d", p.Line)
		}
		b.WriteString(": ")
	}
	if p.Warning {
		b.WriteString("warning: ")
	}
	b.WriteString(p.Message)
	if p.Suggestion != "" {
		b.WriteString("; " + p.Suggestion)
	}
	return b.String()
}

// Problems is everything that is wrong with a set of files.
type Problems []Problem

// Error returns one problem a line.
func (ps Problems) Error() string {
	lines := make([]string, len(ps))
	for i, p := range ps {
		lines[i] = p.String()
	}
	return strings.Join(lines, "\n")
}

// Err returns the problems that are not warnings, or nil if there are none.
func (ps Problems) Err() error {
	errs := slices.DeleteFunc(ps.Sorted(), func(p Problem) bool { return p.Warning })
	if len(errs) == 0 {
		return nil
	}
	return errs
}

// Sorted returns a copy in file and line order, with each problem once.
func (ps Problems) Sorted() Problems {
	return slices.Compact(slices.SortedFunc(slices.Values(ps), func(a, b Problem) int {
		return cmp.Or(cmp.Compare(a.File, b.File), cmp.Compare(a.Line, b.Line), cmp.Compare(a.Message, b.Message))
	}))
}

// Add records an error at a node.
func (ps *Problems) Add(at *Node, suggestion, format string, args ...any) {
	*ps = append(*ps, at.Position().Problem(suggestion, format, args...))
}

// full reports whether there are too many to look for more, and the first time says so at a node.
func (ps *Problems) full(at *Node) bool {
	const message = "too many errors"
	if len(*ps) < MaxProblems {
		return false
	}
	if (*ps)[len(*ps)-1].Message != message {
		ps.Add(at, "mend these to see the rest", message)
	}
	return true
}

// Warn records a warning at a node.
func (ps *Problems) Warn(at *Node, suggestion, format string, args ...any) {
	p := at.Position().Problem(suggestion, format, args...)
	p.Warning = true
	*ps = append(*ps, p)
}

// Suggest says which of the known names was probably meant, or else lists them.
// It returns "" when there are none.
func Suggest(got string, known iter.Seq[string]) string {
	const mostListed, longestCompared = 12, 128
	names := slices.Compact(slices.Sorted(known))
	best, bestDistance := "", max(len(got)/3, 1)+1
	for _, name := range names {
		if len(got) > longestCompared || len(name) > longestCompared {
			continue
		}
		if d := distance(strings.ToLower(got), strings.ToLower(name)); d < bestDistance {
			best, bestDistance = name, d
		}
	}
	switch {
	case best != "":
		return fmt.Sprintf("did you mean %q?", best)
	case len(names) == 0:
		return ""
	case len(names) > mostListed:
		names = append(names[:mostListed], "...")
	}
	return "use one of " + strings.Join(names, ", ")
}

// distance counts insertions, deletions, changes and swaps of neighbours.
func distance(a, b string) int {
	older, old, row := make([]int, len(b)+1), make([]int, len(b)+1), make([]int, len(b)+1)
	for j := range row {
		row[j] = j
	}
	for i := 1; i <= len(a); i++ {
		older, old, row = old, row, older
		row[0] = i
		for j := 1; j <= len(b); j++ {
			change := old[j-1]
			if a[i-1] != b[j-1] {
				change++
			}
			row[j] = min(change, old[j]+1, row[j-1]+1)
			if i > 1 && j > 1 && a[i-1] == b[j-2] && a[i-2] == b[j-1] {
				row[j] = min(row[j], older[j-2]+1)
			}
		}
	}
	return row[len(b)]
}
