// Package openfga is an adapter.
package openfga

import (
	"context"
	"errors"

	"github.com/writ/writ/adapters"
)

// Engine returns the adapter, for a hub to offer.
func Engine() adapters.Engine {
	return adapters.Engine{Name: "openfga", Evaluator: "openfga", Implicit: true, VerifiesTokens: false, Open: Open}
}

// Open is the adapter's adapters.Factory.
func Open(context.Context, adapters.Config) (adapters.Adapter, error) {
	return nil, errors.New("this build has no openfga adapter")
}
