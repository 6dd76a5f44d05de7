package core

import (
	"context"
	"slices"
	"time"

	"github.com/writ/writ/manifests"
	"github.com/writ/writ/manifests/document"
)

// Warnings reports what the hub has accepted although it is probably a mistake, such as a rule
// that can never fire. It covers writ.yaml, the folder and the live manifests.
func (h *Hub) Warnings() document.Problems {
	systems := h.liveManifests()
	warnings := slices.Concat(h.settings, h.config.Serving, h.revocations.Warnings,
		h.config.UnusedRoutes(systems), h.config.ReviewMasks(systems), h.folder.Warnings())
	for _, snap := range h.catalog.Snapshots() {
		warnings = slices.Concat(warnings, h.planner.Review(snap.Version), snap.MergeWarnings)
	}
	return distinct(warnings)
}

// UnusedRoutes warns of each route that no action of a registered system takes.
// The actions that a misspelt route was meant for go to another backend.
func (h *Hub) UnusedRoutes() document.Problems { return h.config.UnusedRoutes(h.liveManifests()) }

func (h *Hub) liveManifests() (systems []*manifests.System) {
	for _, system := range h.Systems() {
		systems = append(systems, system.Manifest)
	}
	return systems
}

func distinct(problems document.Problems) document.Problems {
	seen := map[document.Problem]bool{}
	return slices.DeleteFunc(problems, func(p document.Problem) bool {
		again := seen[p]
		seen[p] = true
		return again
	})
}

// watchWarnings logs the warnings. A hub that watches its folder then goes on logging each new one.
func (h *Hub) watchWarnings(ctx context.Context) {
	const interval = 2 * time.Second
	var logged map[document.Problem]bool
	logNew := func(ctx context.Context) {
		h.planner.Recompile(ctx, h.catalog.Snapshots())
		all := map[document.Problem]bool{}
		for _, p := range h.Warnings() {
			all[p] = true
			if !logged[p] {
				h.options.Logger.Warn(p.String())
			}
		}
		logged = all
	}
	logNew(ctx)
	if h.options.Watch {
		h.tasks.Every(interval, func() {
			h.folder.FindUnread()
			logNew(h.tasks.Context())
		})
	}
}
