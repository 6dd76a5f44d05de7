package api

import (
	"context"
	"errors"
	"fmt"
	"net/http"
	"regexp"

	"github.com/go-json-experiment/json/jsontext"
	openfgav1 "github.com/openfga/api/proto/openfga/v1"
	sdk "github.com/openfga/go-sdk"
	"google.golang.org/protobuf/encoding/protojson"

	"github.com/writ/writ/adapters"
)

// IsID reports whether s has the form of a store's or a model's id.
var IsID = regexp.MustCompile(`^[0-9A-HJKMNP-TV-Z]{26}$`).MatchString

// Store is a store's id and name. Ids sort by age, and names need not be unique.
type Store struct {
	ID   string `json:"id"`
	Name string `json:"name"`
}

// Stores lists all of the server's stores.
func (c *Client) Stores(ctx context.Context) (stores []Store, err error) {
	err = pages(func(token string) (*string, error) {
		var page struct {
			Stores []Store `json:"stores"`
			Token  *string `json:"continuation_token"`
		}
		err := c.do(ctx, call{name: "ListStores", method: http.MethodGet, query: paging(pageSize, token)}, &page)
		if err == nil && page.Stores == nil {
			return nil, malformed("has no list of stores")
		}
		for _, s := range page.Stores {
			if !IsID(s.ID) {
				return nil, malformed("has a store with no id")
			}
		}
		stores = append(stores, page.Stores...)
		return page.Token, err
	})
	return stores, err
}

// HasStore reports whether a store is there. Its models and tuples can outlast it.
func (c *Client) HasStore(ctx context.Context, id string) (bool, error) {
	var store Store
	err := c.do(ctx, call{name: "GetStore", method: http.MethodGet, store: id}, &store)
	if noStore(err) {
		return false, nil
	}
	if err == nil && store.ID != id {
		err = malformed("is not about the store that was asked for")
	}
	return err == nil, err
}

// CreateStore returns the new store's id.
func (c *Client) CreateStore(ctx context.Context, name string) (string, error) {
	var store Store
	err := c.do(ctx, call{name: "CreateStore", method: http.MethodPost, body: sdk.CreateStoreRequest{Name: name}}, &store)
	if err == nil && !IsID(store.ID) {
		return "", malformed("has no store id")
	}
	return store.ID, err
}

// DeleteStore succeeds if the store is gone already.
func (c *Client) DeleteStore(ctx context.Context, id string) error {
	err := c.do(ctx, call{name: "DeleteStore", method: http.MethodDelete, store: id}, nil)
	if err != nil && !noStore(err) {
		return err
	}
	// OpenFGA acknowledges with a bare status, as a proxy might.
	there, err := c.HasStore(ctx, id)
	if there {
		return malformed("says that the store %s is deleted, but it is still there", id)
	}
	return err
}

func noStore(err error) bool {
	e, ok := errors.AsType[*Error](err)
	return ok && e.Code == "store_id_not_found"
}

// WriteModel returns the id that the model was given.
func (c *Client) WriteModel(ctx context.Context, store string, model *openfgav1.AuthorizationModel) (string, error) {
	body, err := protojson.Marshal(&openfgav1.WriteAuthorizationModelRequest{
		SchemaVersion: model.GetSchemaVersion(), TypeDefinitions: model.GetTypeDefinitions(), Conditions: model.GetConditions(),
	})
	if err != nil {
		return "", fmt.Errorf("%w: %w", adapters.RequestIncomplete, err)
	}
	var answer struct {
		ID string `json:"authorization_model_id"`
	}
	err = c.do(ctx, call{name: "WriteAuthorizationModel", method: http.MethodPost, store: store, path: "/authorization-models", body: body}, &answer)
	if err == nil && !IsID(answer.ID) {
		return "", malformed("has no model id")
	}
	return answer.ID, err
}

// Model returns one of a store's models, or for "" the latest.
func (c *Client) Model(ctx context.Context, store, id string) (*openfgav1.AuthorizationModel, error) {
	if id == "" {
		models, _, err := c.modelPage(ctx, store, 1, "")
		if err == nil && len(models) == 0 {
			err = fmt.Errorf("%w: store %s has no model", adapters.PolicyStale, store)
		}
		if err != nil {
			return nil, err
		}
		return models[0], nil
	}
	var answer struct {
		Model jsontext.Value `json:"authorization_model"`
	}
	if err := c.do(ctx, call{name: "ReadAuthorizationModel", method: http.MethodGet, store: store, path: "/authorization-models/" + id}, &answer); err != nil {
		return nil, err
	}
	model, err := parseModel(answer.Model)
	if err == nil && model.GetId() != id {
		return nil, malformed("is not about the model that was asked for")
	}
	return model, err
}

// Models lists all of a store's models, the latest first.
func (c *Client) Models(ctx context.Context, store string) (all []*openfgav1.AuthorizationModel, err error) {
	err = pages(func(token string) (*string, error) {
		const size = 10
		models, next, err := c.modelPage(ctx, store, size, token)
		all = append(all, models...)
		return next, err
	})
	return all, err
}

func (c *Client) modelPage(ctx context.Context, store string, size int, token string) (models []*openfgav1.AuthorizationModel, next *string, err error) {
	var page struct {
		Models []jsontext.Value `json:"authorization_models"`
		Token  string           `json:"continuation_token"`
	}
	err = c.do(ctx, call{name: "ReadAuthorizationModels", method: http.MethodGet, store: store, path: "/authorization-models", query: paging(size, token)}, &page)
	if err == nil && page.Models == nil {
		err = malformed("has no list of models")
	}
	models = make([]*openfgav1.AuthorizationModel, len(page.Models))
	for i := 0; i < len(models) && err == nil; i++ {
		models[i], err = parseModel(page.Models[i])
	}
	return models, &page.Token, err
}

func parseModel(text []byte) (*openfgav1.AuthorizationModel, error) {
	model := &openfgav1.AuthorizationModel{}
	if (protojson.UnmarshalOptions{DiscardUnknown: true}).Unmarshal(text, model) != nil || !IsID(model.GetId()) {
		return nil, malformed("has a model that cannot be read")
	}
	return model, nil
}
