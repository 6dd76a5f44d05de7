package openfga

import (
	"context"
	"errors"
	"fmt"
	"os"

	openfgav1 "github.com/openfga/api/proto/openfga/v1"

	"github.com/writ/writ/adapters/openfga/internal/api"
	"github.com/writ/writ/adapters/openfga/internal/translate"
	"github.com/writ/writ/manifests/document"
	modelfile "github.com/writ/writ/manifests/openfga"
)

const tuplesSchema = `{"type": ["array", "null"], "items": {
	"type": "object", "additionalProperties": false, "required": ["user", "relation", "object"],
	"properties": {
		"user": {"type": "string"}, "relation": {"type": "string"}, "object": {"type": "string"},
		"condition": {"type": ["object", "null"], "additionalProperties": false, "required": ["name"],
			"properties": {"name": {"type": "string"}, "context": {"type": ["object", "null"]}}}}}}`

// loadFiles fills a store on the embedded server from the model and tuples in the settings, and
// returns its id. Its errors wrap no Failure, because a retry cannot help.
func loadFiles(ctx context.Context, srv server, s *settings) (store string, err error) {
	model, err := readModel(s.Model)
	if err != nil {
		return "", err
	}
	if store, err = srv.CreateStore(ctx, "files"); err != nil {
		return "", err
	}
	id, err := srv.WriteModel(ctx, store, model)
	if err != nil {
		return "", refused(s.Model, err)
	}
	if s.Tuples == "" {
		return store, nil
	}
	tuples, err := readTuples(s.Tuples, id, newStoreModel(model))
	if err != nil {
		return "", err
	}
	if err := srv.Write(ctx, store, nil, tuples); err != nil {
		return "", refused(s.Tuples, err)
	}
	return store, nil
}

func refused(path string, err error) error {
	if said, ok := errors.AsType[*api.Error](err); ok {
		return fmt.Errorf("%s: OpenFGA does not take it: %s", path, said.Message)
	}
	return err
}

func readModel(path string) (*openfgav1.AuthorizationModel, error) {
	model, err := modelfile.ReadModel(path)
	if err != nil {
		if _, missing := os.Stat(path); missing != nil {
			return nil, missing
		}
		return nil, fmt.Errorf("%s is not an OpenFGA model: %s", path, err.Error())
	}
	if err := translate.QuickToValidate(model); err != nil {
		return nil, fmt.Errorf("%s: %w", path, err)
	}
	return model, nil
}

func readTuples(path, modelID string, m *storeModel) (tuples []api.Tuple, err error) {
	text, err := document.ReadFile(path)
	if err != nil {
		return nil, err
	}
	list, err := document.ParseOne(path, text)
	if err != nil {
		return nil, err
	}
	schema, err := document.NewSchema(tuplesSchema)
	if err != nil {
		return nil, err
	}
	problems := schema.Validate(list)
	seen := map[api.Key]bool{}
	for _, n := range list.Items() {
		t := api.Tuple{Key: api.Key{User: n.Get("user").Text(), Relation: n.Get("relation").Text(), Object: n.Get("object").Text()}, Model: modelID}
		if seen[t.Key] {
			problems.Add(n, "remove one", "this tuple is given twice")
		}
		seen[t.Key] = true
		if n.Get("condition").Kind() != document.Null {
			t.Condition = &api.Condition{Name: n.Get("condition").Get("name").Text(), Context: map[string]any{}}
		}
		for name, value := range n.Get("condition").Get("context").Members() {
			if t.Condition.Context[name.Text()], err = exactly(value.JSON(), m.parameters[name.Text()]); err != nil {
				problems.Add(value, "declare it as an int or a uint", "%s %v", name.Text(), err)
			}
		}
		tuples = append(tuples, t)
	}
	return tuples, problems.Err()
}
