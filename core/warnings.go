package core

import (
	"fmt"
	"maps"
	"slices"
	"strings"
	"time"

	"github.com/writ/writ/envelope"
	"github.com/writ/writ/manifests"
	"github.com/writ/writ/manifests/document"
)

// Warnings reports what the hub has taken although it is probably a mistake, such
// as a rule that can never fire. It covers writ.yaml, the folder and the live manifests.
func (h *Hub) Warnings() document.Problems {
	warnings := slices.Concat(h.settingsWarnings, h.UnusedRoutes(), h.reviewMasks(h.liveManifests()))
	warnings = slices.Concat(warnings, *h.folder.warnings.Load(), *h.folder.unread.Load())
	slots := h.catalog.Load().slots
	for _, name := range slices.Sorted(maps.Keys(slots)) {
		if snap := slots[name].current.Load(); snap != nil {
			warnings = slices.Concat(warnings, h.review(snap.version), snap.merged)
		}
	}
	var superseded document.Problems
	for name, file := range h.folder.files.Range {
		if live, registered := h.System(name.(string)); !registered || live.Manifest.Version != file.(loadedFile).Version {
			superseded.Warn(nil, "see the system's history", "a manifest in the folder is not the live one of system %s", name)
		}
	}
	slices.SortFunc(superseded, func(a, b document.Problem) int { return strings.Compare(a.Message, b.Message) })
	warnings = append(warnings, superseded...)
	return distinct(warnings)
}

// reviewInterval is how often a hub that watches its folder looks for new warnings.
const reviewInterval = 2 * time.Second

// reviewAgain brings the warnings up to date, logs those that are not among the last ones, and returns all.
func (h *Hub) reviewAgain(last document.Problems) document.Problems {
	if h.recompile(h.life); h.options.Dir != "" {
		h.folder.unread.Store(new(manifests.Unread(h.options.Dir, h.deployment.notManifests...)))
	}
	all := h.Warnings()
	h.logWarnings(slices.DeleteFunc(slices.Clone(all), func(p document.Problem) bool { return slices.Contains(last, p) }))
	return all
}

// review returns the warnings about one manifest, its backends' among them.
func (h *Hub) review(v *version) document.Problems {
	warnings := slices.Concat(v.system.Warnings, v.barren)
	for _, name := range h.Backends() {
		b := h.backends[name]
		if known, ok := v.plans.Load(b); ok && v.deciders[b] {
			for _, text := range known.(*compiled).warnings {
				warnings.Warn(nil, "", "backend %s: %s", name, text)
			}
		}
	}
	return warnings
}

func distinct(problems document.Problems) document.Problems {
	seen := map[document.Problem]bool{}
	return slices.DeleteFunc(problems, func(p document.Problem) bool {
		again := seen[p]
		seen[p] = true
		return again
	})
}

func (h *Hub) logWarnings(warnings document.Problems) {
	for _, p := range warnings {
		h.options.Logger.Warn(p.String())
	}
}

func (o ChangeOptions) warn(warnings document.Problems) {
	for i := 0; i < len(warnings) && o.Warn != nil; i++ {
		o.Warn(warnings[i])
	}
}

// reviewWrite warns of what a change of data does not do, although its writer may think so.
func reviewWrite(system *manifests.System, data *manifests.Dataset, change manifests.Change) (remaining int, warnings document.Problems) {
	for _, subject := range change.Write.Subjects {
		own := system.Data.Subject(subject.Ref)
		for _, role := range subject.Attributes.Strings(manifests.Roles) {
			if isGlobal(system, role) && (own == nil || !lists(own.Attributes, manifests.Roles, role)) {
				note(&warnings, document.Problem{
					Warning: true, Message: fmt.Sprintf("%s is a global role, so writing it grants %s nothing", role, subject.Ref), Suggestion: "put it in the token",
				})
			}
		}
	}
	if len(change.Delete.Subjects)+len(change.Delete.Resources) == 0 {
		return 0, warnings
	}
	after, counted, seen := data.Apply(change), map[manifests.Relationship]bool{}, map[envelope.Ref]bool{}
	for i, e := range slices.Concat(change.Delete.Subjects, change.Delete.Resources) {
		rewritten := after.Resource(e.Ref) != nil
		if i < len(change.Delete.Subjects) {
			rewritten = after.Subject(e.Ref) != nil
		}
		if rewritten || seen[e.Ref] {
			continue
		}
		seen[e.Ref] = true
		n := 0
		for r := range naming(system, after, e.Ref) {
			counted[r] = true
			n++
		}
		if n > 0 {
			note(&warnings, document.Problem{
				Warning: true, Message: fmt.Sprintf("%s is deleted, and relationships that still name it go on counting: %d", e.Ref, n), Suggestion: "delete them too",
			})
		}
	}
	return len(counted), warnings
}
