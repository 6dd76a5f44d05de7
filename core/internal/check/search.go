package check

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/writ/writ/adapters"
	"github.com/writ/writ/core/internal/audit"
	"github.com/writ/writ/core/internal/backend"
	"github.com/writ/writ/core/internal/candidates"
	"github.com/writ/writ/core/internal/identity"
	"github.com/writ/writ/envelope"
	"github.com/writ/writ/manifests"
)

// Limits on one page of a search. A page that reaches one ends early, and says so.
const (
	// MaxSearchLimit is the maximum number of results in a page.
	MaxSearchLimit = 10_000
	searchTime     = 10 * time.Second
	// searchBatch is small enough for a remote engine to answer within one deadline.
	searchBatch = 50
	listTimeout = 30 * time.Second
)

// Errors that Search wraps.
var (
	// ErrInvalidSearch means that the search is malformed.
	ErrInvalidSearch = errors.New("invalid search")
	// ErrSearchFailed means that some candidate could not be decided, so that no complete answer exists.
	ErrSearchFailed = errors.New("the search could not be completed")
)

// Search is a check with its subject, resource or action left open. Its fields mean what they do in core.Search.
type Search struct {
	Open    manifests.Scope
	Request envelope.Request
	After   string
	Limit   int
	Options Options
}

// Page is a part of a search's results. Its fields mean what they do in core.Page.
type Page struct {
	Results       []audit.Found
	Next, Refusal string
}

// Search returns the subjects, resources or actions for which Check would allow the request, among
// those that the hub's data or the engine knows. Each result is an allowed check. The results are
// complete or paged, or there is an error: they are never silently truncated.
func (pipe *Pipeline) Search(ctx context.Context, s Search) (page Page, err error) {
	if s.Limit <= 0 || s.Limit > MaxSearchLimit {
		s.Limit = MaxSearchLimit
	}
	if s.Options.Now.IsZero() {
		s.Options.Now = pipe.Clock() // one moment for every candidate
	}
	start := time.Now()
	c := &call{request: s.filled("?"), placeholder: true}
	ids, refusal, err := pipe.candidates(ctx, &s, c)
	page.Refusal = refusal
	for len(ids) > 0 && err == nil && page.Next == "" {
		batch := ids[:min(len(ids), searchBatch)]
		ids, err = ids[len(batch):], pipe.checkCandidates(ctx, &s, batch, &page)
		if page.Next == "" && len(ids) > 0 && time.Since(start) > searchTime {
			page.Next = batch[len(batch)-1]
		}
	}
	if err == nil {
		err = pipe.recordSearch(ctx, &s, c, page)
	} else if errors.Is(err, ErrSearchFailed) {
		_ = pipe.recordSearch(ctx, &s, c, Page{Refusal: err.Error()}) // the search has failed already
	}
	if err != nil {
		return Page{}, err
	}
	return page, nil
}

// filled returns the search's request with its open part filled in.
func (s *Search) filled(id string) envelope.Request {
	r := s.Request
	r.Explain = false
	switch s.Open {
	case manifests.ScopeSubject:
		r.Subject.ID = id
	case manifests.ScopeResource:
		r.Resource.ID = id
	default:
		r.Action = envelope.Action{Name: id}
	}
	return r
}

func (pipe *Pipeline) checkCandidates(ctx context.Context, s *Search, ids []string, page *Page) error {
	calls := make([]call, len(ids))
	for i, id := range ids {
		calls[i].request = s.filled(id)
	}
	pipe.evaluate(ctx, s.Options, calls)
	for i, id := range ids {
		switch e := &calls[i].envelope; {
		case e.Failed:
			return fmt.Errorf("%w: %s: %s", ErrSearchFailed, e.Reason, e.Message)
		case calls[i].tokenRefused() && (s.After != "" || len(page.Results) > 0):
			return errTokenEnded(e.Message)
		case !e.Allowed():
		case len(page.Results) == s.Limit:
			page.Next = cmp.Or(page.Results[s.Limit-1].ID, page.Results[s.Limit-1].Name)
			return nil
		case s.Open == manifests.ScopeSubject:
			page.Results = append(page.Results, audit.Found{Type: s.Request.Subject.Type, ID: id})
		case s.Open == manifests.ScopeResource:
			page.Results = append(page.Results, audit.Found{Type: s.Request.Resource.Type, ID: id})
		default:
			page.Results = append(page.Results, audit.Found{Name: id})
		}
	}
	return nil
}

// tokenRefused reports whether the call's token is refused for every candidate. One whose
// issuer is not listed may still be valid for the actions of another backend.
func (c *call) tokenRefused() bool {
	return c.request.Subject.Token != "" && !errors.Is(c.principal.err, identity.ErrUnlisted) &&
		(c.refusal.reason == envelope.ReasonInvalidToken || c.refusal.reason == envelope.ReasonRevoked)
}

// errTokenEnded fails a search whose token stopped working after some results, which would otherwise look like a complete list.
func errTokenEnded(why string) error {
	return fmt.Errorf("%w: %s: ask for this page again with a new token", ErrInvalidSearch, why)
}

// candidates returns what to check, in order. It takes one call through the steps
// before the engine, to learn the system, the facts and the backends.
func (pipe *Pipeline) candidates(ctx context.Context, s *Search, c *call) (ids []string, refusal string, err error) {
	if s.Open != manifests.ScopeSubject && s.Open != manifests.ScopeResource && s.Open != manifests.ScopeAction {
		return nil, "", fmt.Errorf("%w: leave the subject, the resource or the action open", ErrInvalidSearch)
	}
	if s.Open == manifests.ScopeSubject && s.Request.Subject.Token != "" {
		return nil, "", fmt.Errorf("%w: a search for subjects takes no subject.token", ErrInvalidSearch)
	}
	times := timing{now: pipe.Clock().UTC()}
	routed := pipe.prepare(ctx, s.Options, c, &times)

	set := candidates.Set{}
	switch {
	case s.Open == manifests.ScopeAction && (c.action != nil || c.refusal.reason == envelope.ReasonUnknownAction):
		for name := range c.snap.System.Types[c.request.Resource.Type].Actions {
			set[name] = true
		}
	case routed:
		set, err = c.entities(ctx, s.Open, &times)
	case c.refusal.reason == envelope.ReasonInvalidRequest || c.refusal.reason == envelope.ReasonAmbiguousSystem:
		err = fmt.Errorf("%w: %s", ErrInvalidSearch, c.refusal.message)
	case c.refusal.failed:
		err = fmt.Errorf("%w: %s: %s", ErrSearchFailed, c.refusal.reason, c.refusal.message)
	case c.tokenRefused() && s.After != "":
		err = errTokenEnded(c.refusal.message)
	default:
		refusal = cmp.Or(c.refusal.message, c.refusal.reason)
	}
	return set.After(s.After), refusal, err
}

// entities returns the ids that could fill the open side of a routed call.
func (c *call) entities(ctx context.Context, open manifests.Scope, times *timing) (candidates.Set, error) {
	search := candidates.Search{System: c.snap.System, Data: c.snap.Data, Action: c.action, Facts: &c.facts, Open: open}
	listing := adapters.Listing{Version: c.snap.System.Version, Scope: open, Type: c.request.Resource.Type}
	if open == manifests.ScopeSubject {
		listing.Type = c.request.Subject.Type
	}
	var set candidates.Set
	for i := range c.targets {
		t := &c.targets[i]
		b := t.reconciler.Backend
		if b.Config.Source == adapters.Manifest {
			continue
		}
		// An engine with its own policies may allow anything that it or the hub knows.
		if set == nil {
			set = search.Known()
		}
		err := delegation{c, t}.awaitBackend(ctx, times)
		if err == nil {
			err = listInto(ctx, b, listing, set)
		}
		if err != nil {
			failed := adapters.Failed(err)
			return nil, fmt.Errorf("%w: %s_%w: %s", ErrSearchFailed, b.Engine.Name, failed.Failure, failed.Message)
		}
	}
	if set == nil {
		set = search.Possible()
	}
	return set, nil
}

func listInto(ctx context.Context, b *backend.Backend, listing adapters.Listing, into candidates.Set) error {
	ctx, cancel := context.WithTimeout(ctx, listTimeout)
	defer cancel()
	return b.Use(ctx, func(a adapters.Adapter) error {
		ids, err := a.List(ctx, listing)
		for _, id := range ids {
			// No check can name an id that is not valid, so none would allow it.
			if envelope.ValidateID(id) == nil {
				into[id] = true
			}
		}
		return err
	})
}

// recordSearch logs a page as one record: the checks behind it grant
// nothing. c is the placeholder call that found the candidates.
func (pipe *Pipeline) recordSearch(ctx context.Context, s *Search, c *call, page Page) error {
	r := s.filled("")
	c.request = r
	if c.principal.token == nil {
		pipe.identifyRefused(ctx, c)
	}
	if c.snap != nil {
		r.System = c.snap.System.Name
	}
	detail := audit.Search{
		Open: s.Open, Subject: c.subject(), Action: r.Action.Name, Resource: envelope.Ref{Type: r.Resource.Type, ID: r.Resource.ID},
		Results: page.Results, Refusal: page.Refusal,
	}
	if err := pipe.Recorder.RecordChange(ctx, audit.Change{Kind: audit.KindSearch, System: r.System, Detail: detail}); err != nil {
		return fmt.Errorf("%w: %w", ErrSearchFailed, err)
	}
	return nil
}
