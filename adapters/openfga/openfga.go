// Package openfga has OpenFGA decide. With a manifest as its source it compiles
// the policies to a model and keeps the tuples in step with the data; with the
// backend as its source it asks a store that somebody else keeps. Without a URL
// the real OpenFGA server runs in the adapter's own process.
package openfga

import (
	"context"
	"encoding/json"
	"errors"

	"github.com/writ/writ/adapters"
	"github.com/writ/writ/adapters/openfga/internal/api"
	"github.com/writ/writ/adapters/openfga/internal/embedded"
)

// Engine returns the adapter, for a hub to offer.
func Engine() adapters.Engine {
	return adapters.Engine{Name: "openfga", Evaluator: "openfga", Implicit: true, Settings: settingsSchema, Shared: isRemote, Open: Open}
}

func isRemote(config adapters.Config) bool {
	var s struct {
		URL string `json:"url"`
	}
	return json.Unmarshal(config.Settings, &s) == nil && s.URL != ""
}

// Open is the adapter's adapters.Factory.
func Open(ctx context.Context, config adapters.Config) (adapters.Adapter, error) {
	embedded.RaiseCostLimit()
	s, err := readSettings(config)
	if err != nil {
		return nil, err
	}
	srv, err := connect(s)
	if err != nil {
		return nil, err
	}
	if config.Source != adapters.Backend {
		return newManifestAdapter(config, s, srv), nil
	}
	a := &storeAdapter{server: srv, settings: s}
	if srv.local != nil {
		if s.StoreID, err = loadFiles(ctx, srv, s); err != nil {
			return nil, errors.Join(err, a.Close())
		}
	}
	return a, nil
}

// A server is the OpenFGA that an adapter talks to.
type server struct {
	*api.Client
	// local is nil for a remote server.
	local *embedded.Server
	// caseProbe is nil for the embedded server.
	caseProbe *caseProbe
}

func connect(s *settings) (srv server, err error) {
	if s.URL != "" {
		srv.caseProbe = &caseProbe{}
		transport, err := s.transport()
		if err == nil {
			srv.Client, err = api.New(s.URL, transport, s.APIToken, s.ClientSecret)
		}
		return srv, err
	}
	if srv.local, err = embedded.Start(); err != nil {
		return srv, err
	}
	if srv.Client, err = api.New("http://embedded", srv.local); err != nil {
		srv.local.Close()
		return srv, err
	}
	srv.MaxWrites = embedded.MaxWrites
	return srv, nil
}

func (s server) close() {
	s.Close()
	if s.local != nil {
		s.local.Close()
	}
}

// byVersion calls each with the indexes of the queries that share a version.
func byVersion(queries []adapters.Query, each func(version string, indexes []int)) {
	groups := map[string][]int{}
	for i := range queries {
		groups[queries[i].Version] = append(groups[queries[i].Version], i)
	}
	for version, indexes := range groups {
		each(version, indexes)
	}
}

func diagnostics(store string, check *api.Check) map[string]string {
	return map[string]string{"store_id": store, "model_id": check.Model, "relation": check.Relation}
}
