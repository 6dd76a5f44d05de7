package adapters_test

import (
	"fmt"

	"github.com/writ/writ/adapters"
)

func ExampleFailed() {
	answer := adapters.Failed(fmt.Errorf("%w: the engine still holds the last model", adapters.PolicyStale))
	fmt.Println(answer.Allow, answer.Failure)
	// Output: false policy_stale
}
