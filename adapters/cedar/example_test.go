package cedar_test

import (
	"context"
	"fmt"
	"log"

	"github.com/writ/writ/adapters"
	"github.com/writ/writ/adapters/cedar"
	"github.com/writ/writ/manifests"
)

func Example() {
	system, err := manifests.ParseSystem("billing.yaml", []byte(`
version: 1
system: billing
types:
  invoice:
    attributes: {frozen: bool}
    actions:
      pay: {allow: [accountant], deny: [frozen]}
policies:
  accountant: {rbac: {roles: [accountant]}}
  frozen: {abac: resource.frozen}
`))
	if err != nil {
		log.Fatal(err)
	}
	adapter, err := cedar.Open(context.Background(), adapters.Config{Source: adapters.Manifest})
	if err != nil {
		log.Fatal(err)
	}
	plan, err := adapter.Compile(context.Background(), system)
	if err != nil {
		log.Fatal(err)
	}
	fmt.Print(plan.Text)
	// Output:
	// // System billing. A forbid holds unless its policy is surely false.
	//
	// // === invoice pay: unanimous, so 1 of 1
	//
	// // accountant (rbac)
	// permit (principal, action == Action::"pay", resource is Resource::invoice)
	// when { principal.roles.contains("accountant") };
	//
	// // frozen (abac): resource.frozen
	// forbid (principal, action == Action::"pay", resource is Resource::invoice)
	// unless { resource has frozen && !resource.frozen };
}
