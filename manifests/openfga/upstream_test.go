package openfga_test

import (
	"encoding/json"
	"fmt"
	"io/fs"
	"path/filepath"
	"strings"
	"testing"

	"github.com/openfga/openfga/assets"

	"github.com/writ/writ/envelope"
	"github.com/writ/writ/internal/testenv"
	"github.com/writ/writ/manifests/document"
	"github.com/writ/writ/manifests/openfga"
)

func TestEveryCheckAssertionOfTheSampleStoresPassesOnNative(t *testing.T) {
	total := 0
	err := filepath.WalkDir(testenv.Suite(t, "openfga"), func(path string, _ fs.DirEntry, err error) error {
		if strings.HasSuffix(path, ".fga.yaml") {
			t.Run(filepath.Base(filepath.Dir(path))+"/"+filepath.Base(path), func(t *testing.T) {
				imported, err := openfga.Import(path, "")
				if err != nil {
					t.Fatal(err)
				}
				if len(imported.System.Warnings) > 0 {
					t.Error(imported.System.Warnings)
				}
				total += len(imported.System.Tests)
				passes(t, imported, checkAssertions(t, path))
			})
		}
		return err
	})
	t.Logf("%d assertions", total)
	if err != nil || total == 0 {
		t.Errorf("ran %d assertions: %v, want some and no error", total, err)
	}
}

func checkAssertions(t *testing.T, path string) (count int) {
	text, _ := document.ReadFile(path)
	root, err := document.ParseOne(path, text)
	if err != nil {
		t.Fatal(err)
	}
	for _, test := range root.Get("tests").Items() {
		for _, check := range test.Get("check").Items() {
			for range check.Get("assertions").Members() {
				count += max(1, len(check.Get("users").Items())) * max(1, len(check.Get("objects").Items()))
			}
		}
	}
	return count
}

// departures are the tests of OpenFGA's server in which native gives another answer, and why.
var departures = map[string]string{
	"resolution_too_complex_throws_error": "native follows 100 relationships, and OpenFGA gives up after 25",
}

func TestNativeAgreesWithTheCheckAssertionsOfOpenFGAsServer(t *testing.T) {
	files, _ := fs.Glob(assets.EmbedTests, "tests/*.yaml")
	total, agreed := 0, 0
	for _, file := range files {
		text, _ := assets.EmbedTests.ReadFile(file)
		root, err := document.ParseOne(file, text)
		if err != nil {
			t.Fatal(err)
		}
		for _, test := range root.Get("tests").Items() {
			name := test.Get("name").Text()
			var tuples []any
			var differences []string
			for _, stage := range test.Get("stages").Items() {
				for _, tuple := range stage.Get("tuples").Items() {
					tuples = append(tuples, tuple.JSON())
				}
				for _, assertion := range stage.Get("checkAssertions").Items() {
					total++
					if difference := compare(t, stage.Get("model").Text(), tuples, assertion); difference != "" {
						differences = append(differences, fmt.Sprintf("%s: %s", assertion.Position(), difference))
					} else {
						agreed++
					}
				}
			}
			if _, expected := departures[name]; expected != (len(differences) > 0) {
				t.Errorf("%s: listed as a departure: %t, differences: %s", name, expected, strings.Join(differences, "\n"))
			}
		}
	}
	t.Logf("agreed on %d of %d", agreed, total)
	if total == 0 {
		t.Error("found no assertions")
	}
}

// compare imports one assertion as a store, and says how native's answer differs.
func compare(t *testing.T, model string, tuples []any, assertion *document.Node) string {
	key, isError := assertion.Get("tuple"), assertion.Get("errorCode") != nil
	store, _ := json.Marshal(map[string]any{"model": model, "tuples": tuples, "tests": []any{map[string]any{"check": []any{map[string]any{
		"user": key.Get("user").Text(), "object": key.Get("object").Text(),
		"context": assertion.Get("context").JSON(), "contextual_tuples": assertion.Get("contextualTuples").JSON(),
		"assertions": map[string]bool{key.Get("relation").Text(): assertion.Get("expectation").Bool()},
	}}}}})
	imported, err := importFiles(t, map[string]string{"store.fga.yaml": string(store)})
	switch {
	case err != nil && isError:
		return ""
	case err != nil:
		return err.Error()
	}
	result := run(t, imported)[0]
	if result.Passed() || isError && result.Decision.Effect == envelope.Deny {
		return ""
	}
	return fmt.Sprintf("%s %s", result.Decision.Effect, result.Decision.Message)
}
