package conformance_test

import (
	"encoding/json"
	"net/http"
	"slices"
	"testing"

	"github.com/writ/writ/adapters"
	"github.com/writ/writ/adapters/native"
	"github.com/writ/writ/adapters/plugin"
	"github.com/writ/writ/conformance"
	"github.com/writ/writ/internal/testenv"
)

// served is an engine of the writ binary, as the plugin that a deployment would run.
func served(t *testing.T, name, evaluator string, settings map[string]string) conformance.Target {
	t.Helper()
	target := conformance.Target{
		Engine:  adapters.Engine{Name: name, Evaluator: evaluator},
		Command: &plugin.Command{Path: testenv.Binary(t), Args: []string{"plugin", name}},
	}
	if settings != nil {
		target.Settings, _ = json.Marshal(settings)
	}
	return target
}

// conforms runs the suite and a short differential run. mostUnsupported is in hundredths.
func conforms(t *testing.T, target conformance.Target, mostUnsupported, randomChecks int, sites ...string) {
	t.Helper()
	report := conformance.Run(t, target)
	if total := len(report.Cases); total < 200 || 100*report.Unsupported > mostUnsupported*total {
		t.Errorf("%d of %d cases are unsupported, and %d%% may be: %v", report.Unsupported, total, mostUnsupported, report.Capabilities)
	}
	var injected []string
	for _, c := range report.Cases {
		injected = append(injected, c.Injected...)
		if c.Category == "faults" && c.Status == conformance.Unsupported {
			t.Errorf("the fault case %q did not run", c.Name)
		}
	}
	slices.Sort(injected)
	if !slices.Equal(slices.Compact(injected), sites) {
		t.Errorf("faults were injected at %v, want %v", slices.Compact(injected), sites)
	}
	t.Logf("%+v in %.1f s; lacks %v", report.Counts, report.Seconds, report.Capabilities)

	t.Run("random", func(t *testing.T) {
		run, err := conformance.Random(t.Context(), target, conformance.RandomOptions{Checks: randomChecks, Seed: 1})
		if err != nil {
			t.Fatal(err)
		}
		if d := run.Random.Disagreement; d != nil {
			t.Fatalf("want no disagreement, got: %s\n%s", d.Summary, d.Manifest)
		}
		if run.Passed != randomChecks {
			t.Errorf("%d checks were compared, want %d", run.Passed, randomChecks)
		}
	})
}

func TestNativeConforms(t *testing.T) {
	t.Parallel()
	target := served(t, "native", "native", nil)
	target.Engine, target.InHub = native.Engine(), true
	conforms(t, target, 0, 200, "adapter", "process")
}

func TestNativeConformsAsAPlugin(t *testing.T) {
	t.Parallel()
	conforms(t, served(t, "native", "native", nil), 0, 500, "adapter", "process")
}

func TestCedarConforms(t *testing.T) {
	t.Parallel()
	conforms(t, served(t, "cedar", "cedar", nil), 15, 1000, "adapter", "process")
}

func TestEmbeddedOpenFGAConforms(t *testing.T) {
	t.Parallel()
	conforms(t, served(t, "openfga", "openfga", nil), 5, 1000, "adapter", "process")
}

func TestRemoteOpenFGAConforms(t *testing.T) {
	t.Parallel()
	conforms(t, served(t, "openfga", "openfga", map[string]string{"url": testenv.OpenFGA(t)}), 5, 300, "adapter", "process", "wire")
}

func TestKeycloakConformsAndIsLeftAsItWas(t *testing.T) {
	t.Parallel()
	realm := testenv.NewRealm(t)
	client := realm.Client("hub", testenv.AuthorizationRoles()...)
	held := func() (counts [3]int) {
		for i, kind := range []string{"resource", "policy", "scope"} {
			var items []json.RawMessage
			realm.Admin(http.MethodGet, "clients/"+client.UUID+"/authz/resource-server/"+kind+"?max=10000", nil, &items)
			counts[i] = len(items)
		}
		return counts
	}
	before := held()
	settings := map[string]string{"url": realm.URL, "realm": realm.Name, "client_id": client.ID, "client_secret": client.Secret}
	conforms(t, served(t, "keycloak", "keycloak-authz", settings), 35, 200, "adapter", "process", "wire")
	if after := held(); after != before {
		t.Errorf("the client had %v resources, policies and scopes, and is left with %v", before, after)
	}
}
