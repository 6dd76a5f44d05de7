package core

import (
	"context"

	"github.com/writ/writ/core/internal/realms"
)

// Provisioned is what ProvisionRealm did.
type Provisioned struct {
	// Issuer is the URL that the realm's tokens name.
	Issuer string `json:"issuer"`
	// Changes has a line for people about each change. It is empty when the realm was up to date.
	Changes []string `json:"changes"`
}

// ProvisionRealm makes a Keycloak realm, or adds to it what it lacks: what the
// issuer's entry in writ.yaml shares, and the roles, groups and claims that the
// folder's manifests name. realm is a name, or an issuer's URL. It removes nothing.
func ProvisionRealm(ctx context.Context, o Options, realm string) (Provisioned, error) {
	done := Provisioned{Changes: []string{}}
	manager, err := newRealmManager(o)
	if err != nil {
		return done, err
	}
	issuer, changes, err := manager.Provision(ctx, realm)
	return Provisioned{Issuer: issuer, Changes: append(done.Changes, changes...)}, err
}

// newRealmManager reads a folder's issuers and manifests.
func newRealmManager(o Options) (*realms.Manager, error) {
	o.Deployed = false
	d := readDeployment(o)
	if err := d.problems().Err(); err != nil {
		return nil, err
	}
	return realms.New(d.config.Issuers, d.contents.Systems)
}
