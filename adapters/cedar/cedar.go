// Package cedar is an adapter.
package cedar

import (
	"context"
	"errors"

	"github.com/writ/writ/adapters"
	"github.com/writ/writ/adapters/cedar/internal/compiled"
)

// Engine returns the adapter, for a hub to offer.
func Engine() adapters.Engine {
	return adapters.Engine{Name: "cedar", Evaluator: "cedar", Implicit: true, Open: Open}
}

// Open is the adapter's adapters.Factory.
func Open(_ context.Context, config adapters.Config) (adapters.Adapter, error) {
	if config.Source == adapters.Backend {
		return nil, errors.New("this build cannot read Cedar's own policies")
	}
	return compiled.New(), nil
}
