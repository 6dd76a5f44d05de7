// Package cedar is the adapter for the Cedar policy language, by way of cedar-go.
// It compiles a manifest's policies to Cedar, or with adapters.Backend as its
// source decides by Cedar policies, entities and a schema that it reads from files.
package cedar

import (
	"context"
	_ "embed" // for the schema of the settings
	"encoding/json"
	"errors"
	"fmt"
	"reflect"

	"github.com/writ/writ/adapters"
	"github.com/writ/writ/adapters/cedar/internal/authored"
	"github.com/writ/writ/adapters/cedar/internal/compiled"
)

//go:embed settings.json
var settingsSchema string

// Engine returns the adapter, for a hub to offer.
func Engine() adapters.Engine {
	return adapters.Engine{Name: "cedar", Evaluator: "cedar", Implicit: true, Settings: settingsSchema, Open: Open}
}

// Open is the adapter's adapters.Factory.
func Open(_ context.Context, config adapters.Config) (adapters.Adapter, error) {
	var settings authored.Settings
	if len(config.Settings) > 0 {
		if err := json.Unmarshal(config.Settings, &settings); err != nil {
			return nil, fmt.Errorf("read the settings: %w", err)
		}
	}
	if config.Source == adapters.Backend {
		return authored.Open(config.Dir, settings)
	}
	// Reject settings that name files which would never be read, since they would look like active policies.
	if !reflect.ValueOf(settings).IsZero() {
		return nil, errors.New("policies, entities, schema and the other Cedar settings are read only with source: backend: add that, or remove them")
	}
	return compiled.New(), nil
}
