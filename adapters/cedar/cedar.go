// Package cedar is an adapter.
package cedar

import (
	"context"
	"errors"

	"github.com/writ/writ/adapters"
)

// Engine returns the adapter, for a hub to offer.
func Engine() adapters.Engine {
	return adapters.Engine{Name: "cedar", Evaluator: "cedar", Implicit: true, VerifiesTokens: false, Open: Open}
}

// Open is the adapter's adapters.Factory.
func Open(context.Context, adapters.Config) (adapters.Adapter, error) {
	return nil, errors.New("this build has no cedar adapter")
}
