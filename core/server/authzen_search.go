package server

import (
	"bytes"
	"crypto/sha256"
	"encoding/base64"
	"errors"
	"net/http"

	"github.com/go-json-experiment/json"

	"github.com/writ/writ/core"
	"github.com/writ/writ/manifests"
)

type searchAnswer struct {
	Page    *answerPage  `json:"page,omitzero"`
	Results []core.Found `json:"results"`
}

type answerPage struct {
	NextToken string `json:"next_token"`
	Count     int    `json:"count"`
}

func (s *Server) search(open manifests.Scope) func(exchange) error {
	return func(x exchange) error {
		top, err := parseMembers("the body", x.body, "page")
		if err != nil {
			return err
		}
		ignored := []string{"page"}
		if open == manifests.ScopeAction {
			ignored = append(ignored, "action")
		}
		search := core.Search{Open: open}
		if search.Request, _, err = top.request(ignored...); err != nil {
			return err
		}
		if search.Request.System, err = x.from.resolveSystem(search.Request.System); err != nil {
			return err
		}
		token, err := readPage(top["page"], &search)
		if err != nil {
			return err
		}

		page, err := s.hub.Search(x.r.Context(), search)
		switch {
		case errors.Is(err, core.ErrInvalidSearch):
			return badRequest(err)
		case err != nil:
			return newHTTPError(http.StatusInternalServerError, "search_failed", "%v", err)
		}
		answer := searchAnswer{Results: page.Results}
		if top["page"] != nil || page.Next != "" {
			answer.Page = &answerPage{NextToken: token.after(page.Next), Count: len(page.Results)}
		}
		return writeJSON(x.w, http.StatusOK, answer)
	}
}

// A pageToken is where a search continues. It needs no signature: every result is
// checked again, so a forged one can only skip some.
type pageToken struct {
	Version int    `json:"v"`
	Search  []byte `json:"search"`
	Limit   int    `json:"limit"`
	After   string `json:"after"`
}

func (t pageToken) after(id string) string {
	t.After = id
	if id == "" {
		return ""
	}
	text, _ := json.Marshal(t) // ids are valid UTF-8
	return base64.RawURLEncoding.EncodeToString(text)
}

// readPage sets the search's limit and start, and returns the token for its later pages.
func readPage(page []byte, search *core.Search) (pageToken, error) {
	token := pageToken{Version: 1, Search: fingerprint(*search)}
	m, err := parseMembers("page", page, "token", "limit")
	if err != nil {
		return token, err
	}
	if m["limit"] != nil && (json.Unmarshal(m["limit"], &token.Limit) != nil || token.Limit < 0) {
		return token, badRequest(errors.New("page.limit must be a whole number, zero or more"))
	}
	var given string
	if m["token"] != nil && json.Unmarshal(m["token"], &given) != nil {
		return token, badRequest(errors.New("page.token must be a string"))
	}
	if given != "" {
		var before pageToken
		text, err := base64.RawURLEncoding.DecodeString(given)
		if err != nil || json.Unmarshal(text, &before) != nil || before.Version != token.Version {
			return token, badRequest(errors.New("page.token is not one that this hub gave"))
		}
		if !bytes.Equal(before.Search, token.Search) || m["limit"] != nil && token.Limit != before.Limit {
			return token, badRequest(errors.New("page.token belongs to another search: the rest of the request must not change"))
		}
		token = before
	}
	search.Limit, search.After = token.Limit, token.After
	return token, nil
}

// fingerprint digests what must stay the same from page to page. A subject's
// access token may be renewed in between.
func fingerprint(search core.Search) []byte {
	const size = 12
	r := &search.Request
	r.ID, r.Subject.Token = "", ""
	switch search.Open {
	case manifests.ScopeSubject:
		r.Subject.ID = ""
	case manifests.ScopeResource:
		r.Resource.ID = ""
	}
	text, _ := json.Marshal(r, jsonOptions) // it was read from JSON
	sum := sha256.Sum256(append(text, search.Open...))
	return sum[:size]
}
