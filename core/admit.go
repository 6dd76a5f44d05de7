package core

import (
	"context"
	"fmt"
	"maps"
	"slices"
	"strings"
	"time"

	"github.com/writ/writ/envelope"
	"github.com/writ/writ/manifests/document"
)

// revisionWait is how long a check waits for its min_revision.
const revisionWait = 2 * time.Second

// admit finds the snapshot and the action that a well-formed request is about.
func (h *Hub) admit(ctx context.Context, c *call, clock *clock) bool {
	r := &c.request
	if err := r.Validate(); err != nil {
		return c.fail(envelope.ReasonInvalidRequest, err.Error())
	}
	if h.life.Err() != nil {
		return c.fail(envelope.ReasonHubUnavailable, "the hub is closed")
	}
	if err := h.current(); err != nil {
		return c.fail(envelope.ReasonHubUnavailable, err.Error())
	}
	if r.MinRevision > 0 && r.MinRevision > h.revision.load() {
		ctx, cancel := clock.within(ctx, revisionWait)
		have, reached := h.revision.await(ctx, func(revision uint64) bool { return revision >= r.MinRevision })
		if cancel(); !reached {
			return c.fail(envelope.ReasonRevisionNotReached, fmt.Sprintf("the hub is at revision %d, not yet at %d", have, r.MinRevision))
		}
	}
	if !h.locate(c) {
		return false
	}

	system := c.snap.system
	t := system.Types[r.Resource.Type]
	if t == nil {
		return c.deny(envelope.ReasonUnknownType, unknown(system.Name, "resource type", r.Resource.Type, system.Types))
	}
	if c.action = t.Actions[r.Action.Name]; c.action == nil {
		return c.deny(envelope.ReasonUnknownAction, unknown(t.Name, "action", r.Action.Name, t.Actions))
	}
	c.plan = c.snap.actions[c.action]
	if system.SubjectType(r.Subject.Type) == nil {
		return c.deny(envelope.ReasonUnknownSubjectType, unknown(system.Name, "subject type", r.Subject.Type, system.Subjects))
	}
	return true
}

// locate finds the system that the request names, or else the one that has its resource's type.
func (h *Hub) locate(c *call) bool {
	r, catalog := &c.request, h.catalog.Load()
	if r.System != "" {
		c.slot = catalog.slots[r.System]
	} else if slots := catalog.byType[r.Resource.Type]; len(slots) == 1 {
		c.slot = slots[0]
	} else if len(slots) > 1 {
		return c.deny(envelope.ReasonAmbiguousSystem, fmt.Sprintf("%d systems have the resource type %.80q: name one as system", len(slots), r.Resource.Type))
	} else {
		return c.deny(envelope.ReasonUnknownType, fmt.Sprintf("no system has the resource type %.80q", r.Resource.Type))
	}
	if c.slot != nil {
		c.snap = c.slot.current.Load()
	}
	if c.snap == nil {
		return c.deny(envelope.ReasonUnknownSystem, fmt.Sprintf("no system is registered as %.80q", r.System))
	}
	return true
}

func unknown[V any](owner, what, name string, known map[string]V) string {
	// Suggesting compares the name with every other, which a caller must not be able to make costly.
	const mostCompared = 200
	parts := []string{fmt.Sprintf("%s has no %s %.80q", owner, what, name)}
	if len(known) <= mostCompared {
		parts = append(parts, document.Suggest(name, maps.Keys(known)))
	}
	return strings.Join(slices.DeleteFunc(parts, func(part string) bool { return part == "" }), "; ")
}
