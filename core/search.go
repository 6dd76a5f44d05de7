package core

import (
	"cmp"
	"context"

	"github.com/writ/writ/core/internal/audit"
	"github.com/writ/writ/core/internal/check"
	"github.com/writ/writ/envelope"
	"github.com/writ/writ/manifests"
)

// MaxSearchLimit is the maximum number of results in a page. A page also ends early, and says so, after 10 seconds.
const MaxSearchLimit = check.MaxSearchLimit

// Errors that Search wraps.
var (
	// ErrInvalidSearch means that the search is malformed.
	ErrInvalidSearch = check.ErrInvalidSearch
	// ErrSearchFailed means that some candidate could not be decided, so that no complete answer exists.
	ErrSearchFailed = check.ErrSearchFailed
)

// Search is a check with its subject, resource or action left open.
type Search struct {
	// Open is manifests.ScopeSubject, ScopeResource or ScopeAction. The request's
	// id or name for that part is ignored.
	Open    manifests.Scope
	Request envelope.Request
	// After is the Next of the page before, or "".
	After string
	// Limit is the maximum number of results. Zero, or more than MaxSearchLimit, means MaxSearchLimit.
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

// Search returns the subjects, resources or actions for which Check would allow the request, among
// those that the hub's data or the engine knows. Each result is an allowed check. The results are
// complete or paged, or there is an error: they are never silently truncated.
func (h *Hub) Search(ctx context.Context, s Search) (page Page, err error) {
	found, err := h.pipeline.Search(ctx, check.Search{Open: s.Open, Request: s.Request, After: s.After, Limit: s.Limit, Options: check.Options(s.Options)})
	return Page{Results: convert(found.Results, func(f audit.Found) Found { return Found(f) }), Next: found.Next, Refusal: found.Refusal}, err
}
