package issuertest_test

import (
	"context"
	"fmt"
	"log"

	"github.com/writ/writ/adapters"
	"github.com/writ/writ/adapters/native"
	"github.com/writ/writ/core"
	"github.com/writ/writ/core/issuertest"
	"github.com/writ/writ/envelope"
)

func Example() {
	issuer := issuertest.New("billing")
	defer issuer.Close()

	ctx := context.Background()
	hub, err := core.Open(ctx, core.Options{Dir: "testdata", Config: issuer.Config(), Engines: []adapters.Engine{native.Engine()}})
	if err != nil {
		log.Fatal(err)
	}
	defer hub.Close() //nolint:errcheck // it holds nothing

	for _, token := range []string{
		issuer.Token("ann", issuertest.Roles("accountant")),
		issuer.Token("ann"),
		issuer.Token("ann", issuertest.Roles("accountant"), issuertest.Claims{"aud": "payroll"}),
	} {
		decision := hub.Check(ctx, envelope.Request{
			Subject:  envelope.Subject{Type: "user", Token: token},
			Action:   envelope.Action{Name: "read"},
			Resource: envelope.Resource{Type: "invoice", ID: "42"},
		})
		fmt.Println(decision.Effect, decision.Reason)
	}
	// Output:
	// allow allowed
	// deny denied_by_policy
	// deny invalid_token
}
