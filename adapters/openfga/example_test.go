package openfga_test

import (
	"context"
	"fmt"
	"log"
	"testing"

	"github.com/writ/writ/adapters"
	"github.com/writ/writ/adapters/openfga"
	"github.com/writ/writ/core"
	"github.com/writ/writ/envelope"
	"github.com/writ/writ/internal/testenv"
)

func Example() {
	ctx := context.Background()
	hub, err := core.Open(ctx, core.Options{Dir: "../../examples/billing", Engines: []adapters.Engine{openfga.Engine()}, Backend: "openfga"})
	if err != nil {
		log.Fatal(err)
	}
	decision := hub.Check(ctx, envelope.Request{
		Subject: envelope.Subject{Type: "user", ID: "bo"}, Action: envelope.Action{Name: "view"}, Resource: envelope.Resource{Type: "invoice", ID: "42"},
	})
	fmt.Println(decision.Effect, decision.Provenance.Evaluator, decision.Diagnostics["relation"], hub.Close())
	// Output: allow openfga can_view <nil>
}

func TestTheExamplesPassTheirOwnTests(t *testing.T) {
	for example, backend := range map[string]string{"billing": "openfga", "openfga-store": ""} {
		hub, err := core.Open(t.Context(), core.Options{Dir: testenv.Root("examples", example), Engines: []adapters.Engine{openfga.Engine()}, Backend: backend})
		if err != nil {
			t.Fatal(err)
		}
		results, err := hub.RunTests(t.Context())
		if closed := hub.Close(); err != nil || closed != nil || len(results) == 0 {
			t.Fatalf("%s: %d results, %v, %v, want some results and no errors", example, len(results), err, closed)
		}
		for _, r := range results {
			if decision := testenv.Valid(t, r.Decision); !r.Passed() || decision.Provenance.Evaluator != "openfga" {
				t.Errorf("%s, %s: %+v, want a pass, decided by openfga", example, r.Test.Name, decision)
			}
		}
	}
}
