package plugin_test

import (
	"context"
	"fmt"

	"github.com/writ/writ/adapters"
	"github.com/writ/writ/adapters/native"
	"github.com/writ/writ/adapters/plugin"
)

// This is the whole of a plugin's main function.
func ExampleServe() {
	plugin.Serve(native.Open)
}

// A plugin that cannot be started is tried again, and meanwhile its checks fail.
func ExampleCommand_Open() {
	adapter, err := plugin.Command{Path: "./absent"}.Open(context.Background(), adapters.Config{Name: "mine"})
	if err != nil {
		panic(err)
	}
	answer := adapter.Check(context.Background(), make([]adapters.Query, 1))[0]
	fmt.Println(answer.Allow, answer.Failure, adapter.Close())
	// Output: false unavailable <nil>
}
