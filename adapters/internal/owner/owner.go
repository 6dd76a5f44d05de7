// Package owner decides which objects in a shared engine belong to a writer, and
// which belong to other states. See adapters.Writer.
package owner

import (
	"fmt"
	"slices"
	"strconv"
	"strings"

	"github.com/writ/writ/adapters"
)

// A Mark records who created an object in an engine, as v1.STATE.REVISION.FOLDER. The state and the folder may be
// empty. Objects from the first release have the mark "". A mark that cannot be parsed belongs to nobody.
type Mark string

const format = "v1"

type fields struct {
	state, folder string
	revision      uint64
}

func (f fields) mark() Mark {
	return Mark(fmt.Sprintf("%s.%s.%d.%s", format, f.state, f.revision, f.folder))
}

func (m Mark) fields() (f fields, ok bool) {
	parts := strings.Split(string(m), ".")
	if len(parts) != 4 || parts[0] != format {
		return f, false
	}
	revision, err := strconv.ParseUint(parts[2], 10, 64)
	return fields{state: parts[1], revision: revision, folder: parts[3]}, err == nil
}

// Of returns the mark that a writer puts on an object that it changes. old is the object's current mark.
func Of(w adapters.Writer, old Mark) Mark {
	if w.State == "" || w.Transient && w.FromFolder {
		return fields{}.mark()
	}
	next := fields{state: w.State, revision: w.Revision}
	if w.FromFolder {
		next.folder = w.Folder
	}
	// Keep the revision, so that an export from before the change still owns the object.
	if f, ok := old.fields(); ok && f.state == w.State {
		next.revision = f.revision
	}
	return next.mark()
}

// Since returns the mark as if it had been made no earlier than a revision.
func (m Mark) Since(revision uint64) Mark {
	f, ok := m.fields()
	if !ok || f.revision >= revision {
		return m
	}
	f.revision = revision
	return f.mark()
}

// MadeBy reports whether the mark names the same state as the marks that the writer makes, which may be none.
func (m Mark) MadeBy(w adapters.Writer) bool {
	f, ok := m.fields()
	own, _ := Of(w, "").fields()
	return ok && f.state == own.state
}

// OwnedBy reports whether the writer may remove an object that has the mark.
func (m Mark) OwnedBy(w adapters.Writer) bool {
	f, ok := m.fields()
	if !ok {
		return w.TakeOver || m == "" && w.Heir
	}
	until, former := w.Former[f.state]
	return w.TakeOver || f.state == "" || f.state == w.State || former && f.revision <= until || f.folder != "" && f.folder == w.Folder
}

// ClaimedBy reports whether the writer should mark an object that it needs but does not change. It leaves an object
// that it shares with another state, because the two would keep overwriting each other's mark.
func (m Mark) ClaimedBy(w adapters.Writer) bool {
	f, ok := m.fields()
	return m == "" || !m.MadeBy(w) && (w.TakeOver || ok && f.state == "" && !w.Transient)
}

// Advice returns the end of a message about a system's objects that belong to another state.
func Advice(system string) string {
	return "give that state as --state, or run writ sync --take-over " + system
}

// Left returns the warning about objects of one kind, such as "stores", that the writer was not allowed to remove.
func Left(system, kind string, names []string) string {
	const named = 5
	list := strings.Join(slices.Sorted(slices.Values(names))[:min(len(names), named)], ", ")
	if len(names) > named {
		list += fmt.Sprintf(" and %d more", len(names)-named)
	}
	return fmt.Sprintf("left %s that another state or an earlier release put there (%s): %s", kind, list, Advice(system))
}
