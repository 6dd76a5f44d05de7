package keycloak

import (
	"context"
	"encoding/json"
	"errors"
	"maps"
	"net/http"
	"net/url"
	"strconv"
)

// An operation makes one request with a token, and returns gocloak's form of the answer.
type operation[G any] func(ctx context.Context, token string) (G, error)

// A converter turns gocloak's form of a thing into this package's, and also returns the thing's id.
type converter[G, T any] func(*G) (thing T, id *string)

// recode converts between a struct of this package and gocloak's, which has the
// same JSON. That keeps apart a list that is empty and one that is left out.
func recode[To, From any](from From) (to To) {
	text, _ := json.Marshal(from) // both hold only strings, booleans, lists and maps
	_ = json.Unmarshal(text, &to)
	return to
}

var errNoID = errors.New("it has no id")

// apply refuses JSON that is not the thing that was asked for, such as a proxy's {}.
func (convert converter[G, T]) apply(from *G) (none T, err error) {
	if from != nil {
		if thing, id := convert(from); id != nil && *id != "" {
			return thing, nil
		}
	}
	return none, errNoID
}

// call returns an answer as it is.
func call[G any](ctx context.Context, c *Client, query url.Values, op operation[G]) (answer G, err error) {
	err = c.do(ctx, query, func(ctx context.Context, token string) (err error) {
		answer, err = op(ctx, token)
		return err
	})
	return answer, err
}

// create makes a thing, and drops what gocloak returns for it.
func create[G any](ctx context.Context, c *Client, op operation[G]) error {
	_, err := call(ctx, c, nil, op)
	return err
}

// one reads one thing.
func one[G, T any](ctx context.Context, c *Client, convert converter[G, T], op operation[*G]) (T, error) {
	return call(ctx, c, nil, func(ctx context.Context, token string) (none T, err error) {
		answer, err := op(ctx, token)
		if err != nil {
			return none, err
		}
		return convert.apply(answer)
	})
}

// list reads a list in one request. With an error, it returns the items that it could read.
func list[G, T any](ctx context.Context, c *Client, query url.Values, convert converter[G, T], op operation[[]*G]) ([]T, error) {
	return call(ctx, c, query, func(ctx context.Context, token string) (things []T, err error) {
		answer, err := op(ctx, token)
		for _, item := range answer {
			if thing, bad := convert.apply(item); bad != nil {
				err = bad
			} else {
				things = append(things, thing)
			}
		}
		return things, err
	})
}

// pages reads every page of a list, since Keycloak silently gives only the first
// when it is asked for none. With an error, it returns the items that it could read.
func pages[G, T any](ctx context.Context, c *Client, query url.Values, convert converter[G, T], op operation[[]*G]) (all []T, err error) {
	const pageSize = 100
	for {
		paged := url.Values{"first": {strconv.Itoa(len(all))}, "max": {strconv.Itoa(pageSize)}}
		maps.Copy(paged, query)
		page, err := list(ctx, c, paged, convert, op)
		all = append(all, page...)
		if err != nil || len(page) != pageSize {
			return all, err
		}
	}
}

// rawGet is a GET that does not go through one of gocloak's operations.
func rawGet[G any](c *Client, address string) operation[G] {
	return func(ctx context.Context, token string) (answer G, err error) {
		_, err = c.api.GetRequestWithBearerAuth(ctx, token).SetResult(&answer).Execute(http.MethodGet, address)
		return answer, err
	}
}

// rawWrite is a write that does not go through one of gocloak's operations.
func (c *Client) rawWrite(ctx context.Context, method, address string, body any) error {
	return c.do(ctx, nil, func(ctx context.Context, token string) error {
		_, err := c.api.GetRequestWithBearerAuth(ctx, token).SetBody(body).Execute(method, address)
		return err
	})
}
