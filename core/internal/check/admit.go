package check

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
func (pipe *Pipeline) admit(ctx context.Context, c *call, times *timing) bool {
	r := &c.request
	if err := r.Validate(); err != nil {
		return c.fail(envelope.ReasonInvalidRequest, err.Error())
	}
	if pipe.Tasks.Context().Err() != nil {
		return c.fail(envelope.ReasonHubUnavailable, "the hub is closed")
	}
	if err := pipe.Log.Stale(); err != nil {
		return c.fail(envelope.ReasonHubUnavailable, err.Error())
	}
	if r.MinRevision > 0 && r.MinRevision > pipe.Log.Revision() {
		ctx, cancel := times.withTimeout(ctx, revisionWait)
		have, reached := pipe.Log.AwaitRevision(ctx, r.MinRevision)
		cancel()
		if !reached {
			return c.fail(envelope.ReasonRevisionNotReached, fmt.Sprintf("the hub is at revision %d, not yet at %d", have, r.MinRevision))
		}
	}
	if !pipe.findSystem(c) {
		return false
	}

	system := c.snap.System
	t := system.Types[r.Resource.Type]
	if t == nil {
		return c.deny(envelope.ReasonUnknownType, unknownName(system.Name, "resource type", r.Resource.Type, system.Types))
	}
	c.action = t.Actions[r.Action.Name]
	if c.action == nil {
		return c.deny(envelope.ReasonUnknownAction, unknownName(t.Name, "action", r.Action.Name, t.Actions))
	}
	c.plan = c.snap.Actions[c.action]
	if system.SubjectType(r.Subject.Type) == nil {
		return c.deny(envelope.ReasonUnknownSubjectType, unknownName(system.Name, "subject type", r.Subject.Type, system.Subjects))
	}
	return true
}

// findSystem finds the system that the request names, or else the one that has its resource's type.
func (pipe *Pipeline) findSystem(c *call) bool {
	r := &c.request
	if r.System != "" {
		c.entry = pipe.Catalog.Entries()[r.System]
	} else if entries := pipe.Catalog.WithType(r.Resource.Type); len(entries) == 1 {
		c.entry = entries[0]
	} else if len(entries) > 1 {
		return c.deny(envelope.ReasonAmbiguousSystem, fmt.Sprintf("%d systems have the resource type %.80q: name one as system", len(entries), r.Resource.Type))
	} else {
		return c.deny(envelope.ReasonUnknownType, fmt.Sprintf("no system has the resource type %.80q", r.Resource.Type))
	}
	if c.entry != nil {
		c.snap = c.entry.Snapshot()
	}
	if c.snap == nil {
		return c.deny(envelope.ReasonUnknownSystem, fmt.Sprintf("no system is registered as %.80q", r.System))
	}
	return true
}

func unknownName[V any](owner, what, name string, known map[string]V) string {
	// Suggesting compares the name with every other, which a caller must not be able to make costly.
	const maxCompared = 200
	parts := []string{fmt.Sprintf("%s has no %s %.80q", owner, what, name)}
	if len(known) <= maxCompared {
		parts = append(parts, document.Suggest(name, maps.Keys(known)))
	}
	return strings.Join(slices.DeleteFunc(parts, func(part string) bool { return part == "" }), "; ")
}
