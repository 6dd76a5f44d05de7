package manifests_test

import (
	"fmt"
	"strings"
	"testing"

	"github.com/writ/writ/manifests"
)

func BenchmarkParseRelationships(b *testing.B) {
	const count = 200_000
	const head = `"version": 1, "system": "s", "types": {"doc": {"relations": {"viewer": "[user]"}}}`
	items := make([]string, count)
	for i := range items {
		items[i] = fmt.Sprintf(`{"subject": "user:u%d", "relation": "viewer", "resource": "doc:d%d"}`, i%50_000, i/3)
	}
	for name, text := range map[string]string{
		"m.yaml": strings.ReplaceAll(head, ", ", "\n") + "\ndata:\n  relationships:\n    - " + strings.Join(items, "\n    - "),
		"m.json": "{" + head + `, "data": {"relationships": [` + strings.Join(items, ",\n") + "]}}",
	} {
		b.Run(name, func(b *testing.B) {
			b.ReportAllocs()
			for b.Loop() {
				if _, err := manifests.ParseSystem(name, []byte(text)); err != nil {
					b.Fatal(err)
				}
			}
		})
	}
}
