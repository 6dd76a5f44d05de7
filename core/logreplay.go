package core

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/writ/writ/core/internal/audit"
	"github.com/writ/writ/core/internal/check"
	"github.com/writ/writ/envelope"
	"github.com/writ/writ/manifests"
)

// Replayed is a logged decision, and what it would be now.
type Replayed struct {
	Record *LogRecord
	// Now is nil for a decision that cannot be made again, and Skipped then says why.
	Now     *envelope.DecisionEnvelope
	Skipped string
}

// Changed reports whether the caller would get another effect, or a failure.
func (r Replayed) Changed() bool {
	return r.Now != nil && (r.Now.Failed || r.Now.Effect != r.Record.Envelope.Effect)
}

// Replay makes the logged decisions again, and passes each to report. It uses the
// manifests, routes and Backend of the log's Options; a system that is not in
// their Dir keeps the manifest that it had. Each check sees its own time, and the
// data as it then was with whatever the other manifest's data changes. It all
// happens in a scratch hub, so neither the deployment nor its log is touched.
func (l *Log) Replay(ctx context.Context, q LogQuery, report func(Replayed)) (err error) {
	o := l.options
	o.State, o.Deployed, o.Watch = "", false, false
	h, err := Open(ctx, o)
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, h.Close()) }()
	p := replay{hub: h, location: l.options.State, candidate: map[string]*manifests.System{}, at: map[string]uint64{}}
	for _, system := range h.Systems() {
		p.candidate[system.Manifest.Name] = system.Manifest
	}
	q.Kind = audit.KindDecision
	for r, err := range l.Search(ctx, q) {
		if err != nil {
			return err
		}
		replayed := Replayed{Record: r, Skipped: r.whyNotReplayable()}
		if replayed.Skipped == "" {
			if err := p.rewind(ctx, r.Envelope.Resource.System, r.Envelope.Provenance.DataRevision); err != nil {
				return fmt.Errorf("replay %s: %w", r.Envelope.ID, err)
			}
			replayed.Now, replayed.Skipped = p.decide(ctx, r)
		}
		report(replayed)
	}
	return nil
}

const needsToken = "it turns on a token, which is not logged"

// whyNotReplayable says why the record is not enough to decide again, or is "".
func (r *LogRecord) whyNotReplayable() string {
	// A masked value that came from the store is still there.
	lost := func(field string) bool {
		stored := strings.HasPrefix(field, "resource.") || strings.HasPrefix(field, "subject.") && !r.Token
		return !stored || r.Passed != nil || slices.Contains(r.Given, field)
	}
	switch e := r.Envelope; {
	case e.Failed:
		return "nobody could decide it at the time"
	case r.idsMasked() || slices.ContainsFunc(r.Masked, lost):
		return "a field of the request is masked"
	case !r.Token && (e.Reason == envelope.ReasonRevoked || slices.ContainsFunc(e.Caring.Findings, func(f envelope.Finding) bool {
		return f.Code == check.FindingEntitlement || f.Code == check.FindingGroupDropped
	})):
		return "it turned on a revocation"
	case r.Token && (r.refusedByHub() || r.Facts == nil):
		return needsToken
	case e.Reason == envelope.ReasonInvalidAttribute || e.Reason == envelope.ReasonInvalidDescriptor || e.Reason == envelope.ReasonTokenRequired && r.Facts == nil:
		return "it was refused before its facts were gathered"
	}
	return ""
}

type replay struct {
	hub      *Hub
	location string
	// candidate has the manifests under test, and at has the revision that each system has been rewound to.
	candidate map[string]*manifests.System
	at        map[string]uint64
}

// rewind gives the scratch hub a system's data as it was at a revision.
func (p *replay) rewind(ctx context.Context, name string, revision uint64) error {
	if revision == 0 || p.at[name] == revision {
		return nil
	}
	then, err := stateAt(ctx, p.location, name, revision)
	if err != nil {
		return fmt.Errorf("read system %s as it was at revision %d: %w", name, revision, err)
	}
	manifest, data := then.Manifest, then.Data
	if candidate := p.candidate[name]; candidate != nil {
		manifest, data = candidate, data.Apply(manifest.Data.Diff(candidate.Data))
	}
	now, registered := p.hub.System(name)
	if registered && now.Manifest.Version != manifest.Version {
		if _, err := p.hub.Remove(ctx, name); err != nil {
			return err
		}
		registered = false
	}
	if !registered {
		if _, err := p.hub.Register(ctx, manifest); err != nil {
			return err
		}
		now, _ = p.hub.System(name)
	}
	change := now.Data.Diff(data)
	if _, err := p.hub.Write(ctx, name, change); err != nil {
		return fmt.Errorf("the data of revision %d does not fit the manifest of %s: %w", revision, name, err)
	}
	p.hub.catalog.Pretend(name, manifest.Data, data.Deleted())
	p.at[name] = revision
	return nil
}

func (p *replay) decide(ctx context.Context, r *LogRecord) (_ *envelope.DecisionEnvelope, skipped string) {
	var subject *check.LoggedSubject
	if r.Token {
		subject = &check.LoggedSubject{Attributes: func(declared map[string]manifests.Type) (all, narrowed manifests.Attributes) {
			if r.Narrowed != nil {
				narrowed = r.attributes(manifests.ScopeSubject, r.Narrowed, declared)
			}
			return r.attributes(manifests.ScopeSubject, r.Facts.Subject, declared), narrowed
		}}
	}
	if e := p.hub.pipeline.Replay(ctx, check.Options{Now: r.Envelope.Provenance.DecisionTime}, r.Request(), subject); e != nil {
		return e, ""
	}
	return nil, needsToken
}
