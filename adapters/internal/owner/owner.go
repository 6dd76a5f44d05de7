// Package owner holds the rules by which an adapter tells a writer's own part of
// a shared engine from what other states put there. See adapters.Writer.
package owner

import (
	"fmt"
	"slices"
	"strconv"
	"strings"

	"github.com/writ/writ/adapters"
)

// A Mark says who put something in an engine: v1.STATE.REVISION.FOLDER, where the
// state and the folder may be empty. It is "" on what the first release put there.
// One that cannot be read is nobody's own.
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

// Of returns the mark for what a writer changes, which so far has the mark old.
func Of(w adapters.Writer, old Mark) Mark {
	if w.State == "" || w.Transient && w.FromFolder {
		return fields{}.mark()
	}
	next := fields{state: w.State, revision: w.Revision}
	if w.FromFolder {
		next.folder = w.Folder
	}
	// An export from before the change still owns the thing.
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

// MadeBy reports whether the mark is that of the writer's very state, or of no state if it marks with none.
func (m Mark) MadeBy(w adapters.Writer) bool {
	f, ok := m.fields()
	own, _ := Of(w, "").fields()
	return ok && f.state == own.state
}

// OwnedBy reports whether the writer may remove what has the mark.
func (m Mark) OwnedBy(w adapters.Writer) bool {
	f, ok := m.fields()
	if !ok {
		return w.TakeOver || m == "" && w.Heir
	}
	until, former := w.Former[f.state]
	return w.TakeOver || f.state == "" || f.state == w.State || former && f.revision <= until || f.folder != "" && f.folder == w.Folder
}

// ClaimedBy reports whether the writer marks something that it needs, even though
// it has nothing to change in it. It does not take what another state shares with
// it, since the two would then mark it by turns.
func (m Mark) ClaimedBy(w adapters.Writer) bool {
	f, ok := m.fields()
	return m == "" || !m.MadeBy(w) && (w.TakeOver || ok && f.state == "" && !w.Transient)
}

// Advice ends a message about something of a system that was left to another state.
func Advice(system string) string {
	return "give that state as --state, or run writ sync --take-over " + system
}

// Left is the warning about things of one kind, such as "stores", that were not the writer's to remove.
func Left(system, kind string, names []string) string {
	const named = 5
	list := strings.Join(slices.Sorted(slices.Values(names))[:min(len(names), named)], ", ")
	if len(names) > named {
		list += fmt.Sprintf(" and %d more", len(names)-named)
	}
	return fmt.Sprintf("left %s that another state or an earlier release put there (%s): %s", kind, list, Advice(system))
}
