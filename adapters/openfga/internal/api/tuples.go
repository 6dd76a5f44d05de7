package api

import (
	"context"
	"encoding/json"
	"net/http"
	"net/url"
	"slices"
	"strconv"

	sdk "github.com/openfga/go-sdk"
)

const pageSize = 100

// Key tells one tuple from another.
type Key struct {
	User     string `json:"user,omitempty"`
	Relation string `json:"relation"`
	Object   string `json:"object"`
}

// String is for people.
func (k Key) String() string { return k.User + " " + k.Relation + " " + k.Object }

func (k Key) whole() bool { return k.User != "" && k.Relation != "" && k.Object != "" }

// Tuple is a relationship as OpenFGA holds it.
type Tuple struct {
	Key
	Condition *Condition `json:"condition,omitempty"`
	// Model is the id of a model that the tuple fits, for a write.
	Model string `json:"-"`
}

// Condition is what a tuple depends on, with the parameters that it fixes.
type Condition struct {
	Name    string         `json:"name"`
	Context map[string]any `json:"context,omitempty"`
}

// Text is the same for equal conditions, whether made here or read back, and "" for none.
func (c *Condition) Text() string {
	if c == nil || c.Name == "" {
		return ""
	}
	text, _ := json.Marshal(c) // a context holds JSON values
	return string(text)
}

type tupleKeys struct {
	Keys []Tuple `json:"tuple_keys"`
}

func keysOf(tuples []Tuple) *tupleKeys {
	if len(tuples) == 0 {
		return nil
	}
	return &tupleKeys{tuples}
}

// Write deletes and then writes, in order, in as few requests as the server's
// limits allow. Each request is atomic, and none is sent after one has failed. A
// delete of what is not there fails, as does a write of what is.
func (c *Client) Write(ctx context.Context, store string, deletes []Key, writes []Tuple) error {
	var gone, added []Tuple
	var model string
	size, named := 0, map[Key]bool{}
	flush := func() error {
		body := struct {
			Deletes *tupleKeys `json:"deletes,omitempty"`
			Writes  *tupleKeys `json:"writes,omitempty"`
			Model   string     `json:"authorization_model_id,omitempty"`
		}{keysOf(gone), keysOf(added), model}
		var answer map[string]any
		err := c.do(ctx, call{name: "Write", method: http.MethodPost, store: store, path: "/write", body: body}, &answer)
		if err == nil && (answer == nil || len(answer) > 0) {
			// OpenFGA answers {}. Anything else is a proxy's, or a later release's.
			err = c.wrote(ctx, store, slices.Concat(gone, added)[0].Key, len(gone) == 0)
		}
		gone, added, model, size = nil, nil, "", 0
		clear(named)
		return err
	}
	add := func(to *[]Tuple, t Tuple) error {
		grows := len(t.User) + len(t.Relation) + len(t.Object) + len(t.Condition.Text())
		if len(named) == c.MaxWrites || named[t.Key] || model != "" && model != t.Model || size > 0 && size+grows > maxBodyBytes {
			if err := flush(); err != nil {
				return err
			}
		}
		*to, named[t.Key], model, size = append(*to, t), true, t.Model, size+grows
		return nil
	}
	for _, key := range deletes {
		if err := add(&gone, Tuple{Key: key}); err != nil {
			return err
		}
	}
	for _, t := range writes {
		if err := add(&added, t); err != nil {
			return err
		}
	}
	if len(named) == 0 {
		return nil
	}
	return flush()
}

// wrote reads back one tuple of an atomic write, which should now be there or not.
func (c *Client) wrote(ctx context.Context, store string, key Key, want bool) error {
	there := false
	err := c.Read(ctx, store, &key, func(t Tuple) { there = there || t.Key == key })
	if err == nil && there != want {
		return malformed("is not of the form that Write has, and the store does not show the change")
	}
	return err
}

// pages calls next with each token that it returns, until that is "".
func pages(next func(token string) (*string, error)) error {
	seen := map[string]bool{}
	for token := ""; ; {
		following, err := next(token)
		switch {
		case err != nil:
			return err
		case following == nil:
			return malformed("does not say whether there is more")
		case *following == "":
			return nil
		case seen[*following]:
			return malformed("leads back to an earlier page")
		}
		token, seen[*following] = *following, true
	}
}

// Read passes on every tuple that matches, or with a nil filter all in the store.
func (c *Client) Read(ctx context.Context, store string, filter *Key, each func(Tuple)) error {
	return pages(func(token string) (*string, error) { return c.readPage(ctx, store, filter, token, each) })
}

// Sample returns the first page of a store's tuples.
func (c *Client) Sample(ctx context.Context, store string) (some []Tuple, err error) {
	_, err = c.readPage(ctx, store, nil, "", func(t Tuple) { some = append(some, t) })
	return some, err
}

func (c *Client) readPage(ctx context.Context, store string, filter *Key, token string, each func(Tuple)) (next *string, err error) {
	body := struct {
		Filter      *Key                      `json:"tuple_key,omitempty"`
		Size        int                       `json:"page_size"`
		Token       string                    `json:"continuation_token,omitempty"`
		Consistency sdk.ConsistencyPreference `json:"consistency"`
	}{filter, pageSize, token, sdk.CONSISTENCYPREFERENCE_HIGHER_CONSISTENCY}
	var page struct {
		Tuples []struct {
			Key Tuple `json:"key"`
		} `json:"tuples"`
		Token *string `json:"continuation_token"`
	}
	if err := c.do(ctx, call{name: "Read", method: http.MethodPost, store: store, path: "/read", body: body}, &page); err != nil {
		return nil, err
	}
	if page.Tuples == nil {
		return nil, malformed("has no list of tuples")
	}
	for _, t := range page.Tuples {
		if !t.Key.whole() {
			return nil, malformed("has a part of a tuple")
		}
		each(t.Key)
	}
	return page.Token, nil
}

// Change is an entry in a store's changelog. A delete does not say what the condition was.
type Change struct {
	Tuple     Tuple              `json:"tuple_key"`
	Operation sdk.TupleOperation `json:"operation"`
}

// Changes returns one page of what happened after a cursor, and the cursor after that.
func (c *Client) Changes(ctx context.Context, store, cursor string) ([]Change, string, error) {
	var page struct {
		Changes []Change `json:"changes"`
		Token   string   `json:"continuation_token"`
	}
	if err := c.do(ctx, call{name: "ReadChanges", method: http.MethodGet, store: store, path: "/changes", query: paging(pageSize, cursor)}, &page); err != nil {
		return nil, cursor, err
	}
	switch {
	case page.Changes == nil:
		return nil, cursor, malformed("has no list of changes")
	case len(page.Changes) == 0:
		return nil, cursor, nil
	case page.Token == "" || page.Token == cursor:
		return nil, cursor, malformed("does not say where the changes end")
	}
	return page.Changes, page.Token, nil
}

func paging(size int, token string) url.Values {
	query := url.Values{"page_size": {strconv.Itoa(size)}}
	if token != "" {
		query.Set("continuation_token", token)
	}
	return query
}
