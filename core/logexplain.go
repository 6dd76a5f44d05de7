package core

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"
	"strings"

	"github.com/writ/writ/adapters"
	"github.com/writ/writ/core/internal/audit"
	"github.com/writ/writ/core/internal/check"
	"github.com/writ/writ/envelope"
	"github.com/writ/writ/manifests"
)

// Explained is a logged decision, and why it went as it did.
type Explained struct {
	Record *LogRecord `json:"record"`
	// Explanation is how the hub's own evaluator decides on the logged facts, with the
	// manifest and the relationships as they then were. It may be nil.
	Explanation *envelope.Step `json:"explanation,omitempty"`
	// Limits say, for people, why there is no Explanation or where it falls short.
	Limits []string `json:"limits,omitempty"`
}

// Explain finds a decision by its envelope's id. The error wraps ErrNotLogged if there is none.
func (l *Log) Explain(ctx context.Context, id string) (Explained, error) {
	var problem error
	for r, err := range l.Search(ctx, LogQuery{Kind: audit.KindDecision, ID: strings.ToUpper(id), NewestFirst: true}) {
		problem = cmp.Or(problem, err)
		if err == nil && id != "" {
			x := Explained{Record: r}
			if err := l.explain(ctx, &x); err != nil {
				x.Limits = append(x.Limits, "there is no tree: "+err.Error())
			}
			return x, ctx.Err()
		}
	}
	return Explained{}, cmp.Or(problem, fmt.Errorf("%.80q: %w", id, ErrNotLogged))
}

// refusedByHub reports whether no engine was asked.
func (r *LogRecord) refusedByHub() bool {
	return r.Envelope.Provenance.Backend == "" && len(r.Envelope.Results) == 0
}

func (r *LogRecord) idsMasked() bool {
	return slices.Contains(r.Masked, "subject.id") || slices.Contains(r.Masked, "resource.id")
}

func (l *Log) explain(ctx context.Context, x *Explained) error {
	r, e := x.Record, x.Record.Envelope
	switch {
	case r.refusedByHub() || r.Facts == nil:
		return errors.New("the hub refused before any engine was asked")
	case r.Passed != nil && len(e.Results) == 0:
		return fmt.Errorf("backend %s decided by its own policies, which the hub keeps no history of", e.Provenance.Backend)
	case r.idsMasked():
		return errors.New("the subject's or the resource's id is masked")
	}
	then, err := stateAt(ctx, l.options.State, e.Resource.System, e.Provenance.DataRevision)
	if err != nil {
		return fmt.Errorf("read the system as it was at revision %d: %w", e.Provenance.DataRevision, err)
	}
	if then.Manifest.Version != e.Provenance.PolicyVersion {
		return fmt.Errorf("the state's manifest at revision %d is not the one that decided", e.Provenance.DataRevision)
	}
	answer, err := l.reevaluate(ctx, r, then)
	if err != nil {
		return err
	}
	x.Explanation = answer.Explanation
	limit := func(applies bool, text string) {
		if applies {
			x.Limits = append(x.Limits, text)
		}
	}
	limit(len(r.Masked) > 0, "masked, and so absent from the tree, whose result may therefore differ: "+strings.Join(r.Masked, ", "))
	limit(r.Passed != nil, "a backend of the route decided by its own policies: the tree shows only the manifest's")
	limit(e.Failed, "nobody could decide: the tree shows what the manifest would have said")
	limit(len(x.Limits) == 0 && answer.Allow != e.Allowed(), "the hub's own evaluator disagrees with the backend that decided")
	return nil
}

// reevaluate runs the hub's own evaluator on the logged facts.
func (l *Log) reevaluate(ctx context.Context, r *LogRecord, then System) (answer adapters.Answer, err error) {
	i := slices.IndexFunc(l.options.Engines, func(e adapters.Engine) bool { return e.Standalone })
	if i < 0 {
		return answer, errors.New("this program has no native evaluator")
	}
	engine, system, request := l.options.Engines[i], then.Manifest, r.Request()
	facts, err := system.Resolve(&request, nil, r.Envelope.Provenance.DecisionTime)
	if err != nil {
		return answer, err
	}
	subjectType := system.SubjectType(request.Subject.Type).Attributes
	facts.Subject.Attributes = r.attributes(manifests.ScopeSubject, r.Facts.Subject, subjectType)
	facts.Resource.Attributes = r.attributes(manifests.ScopeResource, r.Facts.Resource, system.Types[request.Resource.Type].Attributes)
	queries := []adapters.Query{{Version: system.Version, Facts: facts, Explain: true}}
	if r.Narrowed != nil {
		queries = append(queries, queries[0])
		queries[1].Facts.Subject.Attributes = r.attributes(manifests.ScopeSubject, r.Narrowed, subjectType)
	}

	adapter, err := engine.Open(ctx, adapters.Config{Name: engine.Name, Source: adapters.Manifest})
	if err != nil {
		return answer, err
	}
	defer func() { err = errors.Join(err, adapter.Close()) }()
	if _, err := adapter.Apply(ctx, adapters.Update{Name: system.Name, System: system, Data: then.Data, Revision: then.Revision}); err != nil {
		return answer, err
	}
	answers := adapter.Check(ctx, queries)
	answer = check.BothAllow(answers[0], answers[len(answers)-1])
	if answer.Failure != "" {
		return answer, errors.New(answer.Message)
	}
	return answer, nil
}

// unmasked returns a scope's logged values, less those that were masked.
func (r *LogRecord) unmasked(scope manifests.Scope, logged map[string]any) map[string]any {
	values := maps.Clone(logged)
	maps.DeleteFunc(values, func(name string, _ any) bool { return slices.Contains(r.Masked, string(scope)+"."+name) })
	return values
}

// attributes converts a scope's logged values to their declared types. One that a
// manifest does not declare, or that no longer fits, is absent.
func (r *LogRecord) attributes(scope manifests.Scope, logged map[string]any, declared map[string]manifests.Type) manifests.Attributes {
	attributes := manifests.Attributes{}
	for name, given := range r.unmasked(scope, logged) {
		if value, err := declared[name].Convert(given); err == nil && value != nil {
			attributes = append(attributes, manifests.Attribute{Name: name, Value: value})
		}
	}
	return attributes
}

// Request returns what the caller of a decision asked, as far as the log has it, and without
// a token. It is for records that have an Envelope.
func (r *LogRecord) Request() envelope.Request {
	e, facts, passed := r.Envelope, cmp.Or(r.Facts, &LoggedFacts{}), cmp.Or(r.Passed, &LoggedFacts{})
	properties := func(scope manifests.Scope, used, undeclared map[string]any) map[string]any {
		all := map[string]any{}
		maps.Copy(all, undeclared)
		for name, value := range used {
			mayBeStored := scope == manifests.ScopeSubject || scope == manifests.ScopeResource
			if !mayBeStored || slices.Contains(r.Given, string(scope)+"."+name) {
				all[name] = value
			}
		}
		return r.unmasked(scope, all)
	}
	request := envelope.Request{
		ID: e.RequestID, System: e.Resource.System, Context: properties(manifests.ScopeContext, facts.Context, passed.Context),
		Subject:  envelope.Subject{Type: e.Subject.Type, ID: e.Subject.ID, Properties: properties(manifests.ScopeSubject, facts.Subject, passed.Subject)},
		Action:   envelope.Action{Name: e.Action, Properties: properties(manifests.ScopeAction, facts.Action, passed.Action)},
		Resource: envelope.Resource{Type: e.Resource.Type, ID: e.Resource.ID, Properties: properties(manifests.ScopeResource, facts.Resource, passed.Resource)},
	}
	if slices.Contains(r.Given, "caring") {
		request.Caring = new(e.Caring.Descriptor)
	}
	return request
}
