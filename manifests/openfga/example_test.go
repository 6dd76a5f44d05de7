package openfga_test

import (
	"fmt"

	"github.com/writ/writ/manifests/openfga"
)

func ExampleImport() {
	imported, err := openfga.Import("testdata/library.fga.yaml", "")
	if err != nil {
		panic(err)
	}
	for action := range imported.System.Actions() {
		fmt.Println(imported.System.Name, action.Type, action.Name)
	}
	// Output:
	// library book barred
	// library book borrower
	// library book can_read
	// library club member
}
