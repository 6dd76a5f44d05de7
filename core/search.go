package core

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/writ/writ/adapters"
	"github.com/writ/writ/core/internal/candidates"
	tokens "github.com/writ/writ/core/internal/identity"
	"github.com/writ/writ/envelope"
	"github.com/writ/writ/manifests"
)

// Limits on one page of a search. A page that reaches one ends early, and says so.
const (
	// MaxSearchLimit is the most results in a page.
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

// Search is a check with one part left open.
type Search struct {
	// Open is manifests.ScopeSubject, ScopeResource or ScopeAction. The request's
	// id or name for that part is ignored.
	Open    manifests.Scope
	Request envelope.Request
	// After is the Next of the page before, or "".
	After string
	// Limit is the most results wanted. Zero, or more than MaxSearchLimit, means that.
	Limit   int
	Options CheckOptions
}

// Page is a part of a search's results.
type Page struct {
	// Results are in the byte order of their ids or names.
	Results []Found
	// Next is "" on the last page. Any other page, even an empty one, has more after it.
	Next string
	// Refusal says why nothing could be allowed, when the hub knew without looking.
	Refusal string
}

// Found is a subject or a resource, with Type and ID, or else an action, with Name.
type Found struct {
	Type string `json:"type,omitempty"`
	ID   string `json:"id,omitempty"`
	Name string `json:"name,omitempty"`
}

// String returns "type:id", or the name.
func (f Found) String() string { return cmp.Or(f.Name, f.Type+":"+f.ID) }

// Search returns the subjects, resources or actions for which Check would allow
// the request, among those that the hub's data or the engine knows. Each result
// is an allowed check. It is complete, or paged, or an error: never cut short.
func (h *Hub) Search(ctx context.Context, s Search) (page Page, err error) {
	if s.Limit <= 0 || s.Limit > MaxSearchLimit {
		s.Limit = MaxSearchLimit
	}
	if s.Options.Now.IsZero() {
		s.Options.Now = h.options.Clock() // one moment for every candidate
	}
	start := time.Now()
	c := &call{request: s.filled("?")}
	ids, refusal, err := h.candidates(ctx, &s, c)
	page.Refusal = refusal
	for len(ids) > 0 && err == nil && page.Next == "" {
		batch := ids[:min(len(ids), searchBatch)]
		if ids, err = ids[len(batch):], h.checkCandidates(ctx, &s, batch, &page); page.Next == "" && len(ids) > 0 && time.Since(start) > searchTime {
			page.Next = batch[len(batch)-1]
		}
	}
	if err == nil {
		err = h.recordSearch(ctx, &s, c, page)
	} else if errors.Is(err, ErrSearchFailed) {
		_ = h.recordSearch(ctx, &s, c, Page{Refusal: err.Error()}) // the search has failed already
	}
	if err != nil {
		return Page{}, err
	}
	return page, nil
}

// filled returns the search's request with its open part filled in.
func (s *Search) filled(id string) envelope.Request {
	r := s.Request
	switch r.Explain = false; s.Open {
	case manifests.ScopeSubject:
		r.Subject.ID = id
	case manifests.ScopeResource:
		r.Resource.ID = id
	default:
		r.Action = envelope.Action{Name: id}
	}
	return r
}

func (h *Hub) checkCandidates(ctx context.Context, s *Search, ids []string, page *Page) error {
	calls := make([]call, len(ids))
	for i, id := range ids {
		calls[i].request = s.filled(id)
	}
	h.judge(ctx, s.Options, calls)
	for i, id := range ids {
		switch e := &calls[i].envelope; {
		case e.Failed:
			return fmt.Errorf("%w: %s: %s", ErrSearchFailed, e.Reason, e.Message)
		case calls[i].tokenRefused() && (s.After != "" || len(page.Results) > 0):
			return tokenLapsed(e.Message)
		case !e.Allowed():
		case len(page.Results) == s.Limit:
			page.Next = cmp.Or(page.Results[s.Limit-1].ID, page.Results[s.Limit-1].Name)
			return nil
		case s.Open == manifests.ScopeSubject:
			page.Results = append(page.Results, Found{Type: s.Request.Subject.Type, ID: id})
		case s.Open == manifests.ScopeResource:
			page.Results = append(page.Results, Found{Type: s.Request.Resource.Type, ID: id})
		default:
			page.Results = append(page.Results, Found{Name: id})
		}
	}
	return nil
}

// tokenRefused reports whether the call's token is no good for any candidate. One
// whose issuer is not listed may still do for the actions of another backend.
func (c *call) tokenRefused() bool {
	return c.request.Subject.Token != "" && !errors.Is(c.principal.err, tokens.ErrUnlisted) &&
		(c.refusal.reason == envelope.ReasonInvalidToken || c.refusal.reason == envelope.ReasonRevoked)
}

// tokenLapsed ends a search that has had results, where finding no more would pass for a complete list.
func tokenLapsed(why string) error {
	return fmt.Errorf("%w: %s: ask for this page again with a new token", ErrInvalidSearch, why)
}

// candidates returns what to check, in order. It takes one call part of the way
// along the Check path, to learn the system, the facts and the backends.
func (h *Hub) candidates(ctx context.Context, s *Search, c *call) (ids []string, refusal string, err error) {
	if s.Open != manifests.ScopeSubject && s.Open != manifests.ScopeResource && s.Open != manifests.ScopeAction {
		return nil, "", fmt.Errorf("%w: leave the subject, the resource or the action open", ErrInvalidSearch)
	}
	if s.Open == manifests.ScopeSubject && s.Request.Subject.Token != "" {
		return nil, "", fmt.Errorf("%w: a search for subjects takes no subject.token", ErrInvalidSearch)
	}
	clock := clock{now: h.options.Clock().UTC()}
	c.begin(s.Options, clock.now)
	admitted := h.admit(ctx, c, &clock)

	set := candidates.Set{}
	switch {
	case s.Open == manifests.ScopeAction && (admitted || c.refusal.reason == envelope.ReasonUnknownAction):
		for name := range c.snap.system.Types[c.request.Resource.Type].Actions {
			set[name] = true
		}
	case admitted && h.identify(ctx, c) && h.resolve(c) && h.route(c, s.Options):
		set, err = c.entities(ctx, s.Open, &clock)
	case c.refusal.reason == envelope.ReasonInvalidRequest || c.refusal.reason == envelope.ReasonAmbiguousSystem:
		err = fmt.Errorf("%w: %s", ErrInvalidSearch, c.refusal.message)
	case c.refusal.failed:
		err = fmt.Errorf("%w: %s: %s", ErrSearchFailed, c.refusal.reason, c.refusal.message)
	case c.tokenRefused() && s.After != "":
		err = tokenLapsed(c.refusal.message)
	default:
		refusal = cmp.Or(c.refusal.message, c.refusal.reason)
	}
	return set.After(s.After), refusal, err
}

// entities returns the ids that could fill the open side of a routed call.
func (c *call) entities(ctx context.Context, open manifests.Scope, clock *clock) (candidates.Set, error) {
	search := candidates.Search{System: c.snap.system, Data: c.snap.data, Action: c.action, Facts: &c.facts, Open: open}
	listing := adapters.Listing{Version: c.snap.system.Version, Scope: open, Type: c.request.Resource.Type}
	if open == manifests.ScopeSubject {
		listing.Type = c.request.Subject.Type
	}
	var set candidates.Set
	for i := range c.targets {
		t := &c.targets[i]
		b := t.feed.backend
		if b.config.Source == adapters.Manifest {
			continue
		}
		// An engine with its own policies may allow anything that it or the hub knows.
		if set == nil {
			set = search.Known()
		}
		err := ask{c, t}.ready(ctx, clock)
		if err == nil {
			err = b.list(ctx, listing, set)
		}
		if err != nil {
			failed := adapters.Failed(err)
			return nil, fmt.Errorf("%w: %s_%w: %s", ErrSearchFailed, b.engine.Name, failed.Failure, failed.Message)
		}
	}
	if set == nil {
		set = search.Possible()
	}
	return set, nil
}

func (b *backend) list(ctx context.Context, listing adapters.Listing, into candidates.Set) error {
	ctx, cancel := context.WithTimeout(ctx, listTimeout)
	defer cancel()
	return b.use(ctx, func(a adapters.Adapter) error {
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

// searched is the detail of a search's record.
type searched struct {
	Open     manifests.Scope `json:"open"`
	Subject  envelope.Ref    `json:"subject"`
	Action   string          `json:"action"`
	Resource envelope.Ref    `json:"resource"`
	Results  []Found         `json:"results"`
	Refusal  string          `json:"refusal,omitempty"`
}

// recordSearch logs a page as one record: the checks behind it grant nothing. c is the call of candidates.
func (h *Hub) recordSearch(ctx context.Context, s *Search, c *call, page Page) error {
	r := s.filled("")
	if c.request = r; c.principal.token == nil {
		h.nameRefused(ctx, c)
	}
	if c.snap != nil {
		r.System = c.snap.system.Name
	}
	detail := searched{s.Open, c.subject(), r.Action.Name, envelope.Ref{Type: r.Resource.Type, ID: r.Resource.ID}, page.Results, page.Refusal}
	if err := h.recordChange(ctx, changeRecord{kind: kindSearch, system: r.System, detail: detail}); err != nil {
		return fmt.Errorf("%w: %w", ErrSearchFailed, err)
	}
	return nil
}
