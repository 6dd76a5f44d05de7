// Package keycloak is an adapter.
package keycloak

import (
	"context"
	"errors"

	"github.com/writ/writ/adapters"
)

// Engine returns the adapter, for a hub to offer.
func Engine() adapters.Engine {
	return adapters.Engine{Name: "keycloak", Evaluator: "keycloak-authz", Implicit: false, VerifiesTokens: true, Open: Open}
}

// Open is the adapter's adapters.Factory.
func Open(context.Context, adapters.Config) (adapters.Adapter, error) {
	return nil, errors.New("this build has no keycloak adapter")
}
