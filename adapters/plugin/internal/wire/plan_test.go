package wire

import (
	"slices"
	"strings"
	"testing"

	"github.com/writ/writ/adapters"
)

func TestTheHostBoundsAPluginsWarnings(t *testing.T) {
	long := "x" + strings.Repeat("é", maxWarningBytes)
	sent := adapters.Plan{Warnings: slices.Repeat([]string{long}, maxWarnings+7)}
	plan, err := DecodePlan(across(t, EncodePlan(sent, nil)))
	if err != nil || len(plan.Warnings) != maxWarnings+1 {
		t.Fatalf("got %d warnings and the error %v, want %d and none", len(plan.Warnings), err, maxWarnings+1)
	}
	if want := long[:maxWarningBytes-1] + "..."; plan.Warnings[0] != want {
		t.Errorf("got the first warning %q, want %q", plan.Warnings[0], want)
	}
	if last := plan.Warnings[maxWarnings]; !strings.HasPrefix(last, "7 more warnings") {
		t.Errorf("got the last warning %q, want one that counts 7 more", last)
	}
}
