package config

import (
	"encoding/json"
	"log/slog"
	"os"
	"path/filepath"
	"slices"
	"testing"

	"github.com/writ/writ/adapters"
	"github.com/writ/writ/adapters/native"
	"github.com/writ/writ/core/internal/identity"
	"github.com/writ/writ/manifests"
)

// A writ.yaml is refused by its name, or else it leaves nothing undefined. It is
// only read: no backend is opened, and no issuer contacted.
func FuzzADeploymentIsWholeOrRefused(f *testing.F) {
	examples, _ := filepath.Glob("../../../examples/*/writ.yaml")
	for _, path := range examples {
		text, _ := os.ReadFile(path)
		f.Add(text)
	}
	f.Add([]byte(`version: 1
backends: {a: {adapter: native, timeout: 1s}, b: {plugin: ./b, args: [x], env: {A: b}, settings: {n: 1}}}
routes: [{system: s, backends: [a, b], strategy: affirmative}, {action: x, backend: a, otherwise: native, shadow: b}]
issuers: [{url: "http://127.0.0.1/realms/a", audience: [a], admin: {client_id: a, client_secret: b}}, {keycloak: "http://127.0.0.1", realms: "t-{tenant}", audience: a}]
log: {mask: [subject.email], rotate_bytes: 1e7, keep_files: 3, timeout: 1s}`))
	f.Add([]byte("{version: 1, log: {rotate_bytes: 1e30, keep_files: 1e30}}"))
	f.Fuzz(func(t *testing.T, text []byte) {
		d, problems := Read(Options{Config: append([]byte{}, text...), Engines: []adapters.Engine{native.Engine()}, Logger: slog.New(slog.DiscardHandler)})
		log, issuers := d.Log, d.Issuers
		problems = append(problems, d.Serving...)
		if problems.Err() != nil {
			for _, p := range problems {
				if p.File != "writ.yaml" {
					t.Errorf("%q names no file", p)
				}
			}
			return
		}
		for name, b := range d.Backends {
			if b.Timeout <= 0 || b.Resync <= 0 || b.Engine.Open == nil && b.Command == nil || b.Config.Settings != nil && !json.Valid(b.Config.Settings) {
				t.Errorf("the backend %q is %+v", name, b)
			}
		}
		for _, r := range d.Routes {
			undefined := func(name string) bool { return d.Backends[name] == nil }
			if len(r.Backends) == 0 || slices.ContainsFunc(r.Backends, undefined) || r.Shadow != "" && undefined(r.Shadow) || r.Otherwise != "" && undefined(r.Otherwise) ||
				r.Combined && !slices.Contains([]manifests.Strategy{manifests.Unanimous, manifests.Affirmative, manifests.Consensus}, r.Strategy) {
				t.Errorf("a route is %+v", r)
			}
		}
		for _, issuer := range issuers {
			if identity.CheckURL(issuer.URL, issuer.AllowHTTP) != nil || len(issuer.Audiences) == 0 || slices.Contains(issuer.Audiences, "") {
				t.Errorf("an issuer is %+v", issuer)
			}
		}
		if log.RotateBytes <= 0 || log.KeepFiles < 0 || log.Timeout <= 0 || log.Interval <= 0 {
			t.Errorf("the log's settings are %+v", log)
		}
	})
}
