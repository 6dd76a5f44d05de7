package conformance

import (
	"bytes"
	"context"
	"encoding/json"
	"fmt"
	"maps"
	"slices"
	"strings"
	"time"
	"unicode"

	"github.com/writ/writ/conformance/internal/cases"
	"github.com/writ/writ/conformance/internal/generate"
	"github.com/writ/writ/envelope"
	"github.com/writ/writ/manifests"
)

// shrinkTime is how long is spent on making a disagreement smaller.
const shrinkTime = 3 * time.Minute

// Disagreement is a check on which a backend and the native evaluator differ.
type Disagreement struct {
	Summary string `json:"summary"`
	// Manifest is YAML, with a test that expects the native evaluator's answer.
	Manifest string `json:"manifest"`
	// File is for whoever writes Manifest out, to say where.
	File string `json:"file,omitempty"`
	// Changes must be written, in order, for the backend to go wrong. Without any, the test fails as it is.
	Changes []manifests.Change `json:"changes,omitempty"`
	// Repeats is false when the check was answered correctly on being repeated alone. It was then not shrunk.
	Repeats bool `json:"repeats"`
}

// replay runs a scenario on a system of its own. It returns the native
// evaluator's effect, and how the target goes wrong if it does.
func (r *harness) replay(ctx context.Context, scenario *generate.Scenario) (envelope.Effect, error) {
	manifest := scenario.Manifest()
	model, err := parseManifest("candidate", manifest)
	if err != nil || slices.ContainsFunc(scenario.Changes, func(c manifests.Change) bool { return model.ValidateChange(c) != nil }) {
		return envelope.Deny, nil // what is no valid scenario shows no fault
	}
	s, err := r.start(ctx, manifest)
	defer s.end(ctx)
	for i := 0; i < len(scenario.Changes) && err == nil; i++ {
		s.receipt, err = s.Write(ctx, s.name, scenario.Changes[i])
	}
	if err != nil {
		return envelope.Deny, err
	}
	p := s.compare(ctx, []generate.Check{scenario.Check})[0]
	if _, refused := s.refusalOf(scenario.Check.Request(s.name)); refused || p.expected.Provenance.Backend != reference {
		return p.expected.Effect, nil
	}
	return p.expected.Effect, p.err
}

func (r *harness) shrink(ctx context.Context, scenario *generate.Scenario, cause error) *Disagreement {
	expected, again := r.replay(ctx, scenario)
	if deadline := time.Now().Add(shrinkTime); again != nil {
		scenario.Shrink(func() bool {
			if ctx.Err() != nil || time.Now().After(deadline) {
				return false
			}
			effect, err := r.replay(ctx, scenario)
			if err == nil || ctx.Err() != nil {
				return false
			}
			expected, cause = effect, err
			return true
		})
	}
	d := &Disagreement{Summary: cause.Error(), Changes: scenario.Changes, Repeats: again != nil}
	request := scenario.Check.Request("")
	test := cases.Object{
		"name": "the backend agrees with native", "now": scenario.Check.Now, "expect": expected,
		"subject": request.Subject, "action": request.Action, "resource": request.Resource, "context": request.Context,
	}
	var text strings.Builder
	text.WriteString("version: 1\nsystem: disagreement\n")
	manifest := scenario.Manifest()
	for _, section := range []string{"subjects", "context", "conditions", "types", "policies", "data"} {
		if value, ok := manifest[section]; ok {
			writeYAML(&text, "", section, flowYAML(value), 2)
		}
	}
	for _, c := range d.Changes {
		fmt.Fprintf(&text, "# Before the test, write this change: %s\n", flowYAML(c))
	}
	fmt.Fprintf(&text, "tests:\n  - %s\n", flowYAML(test))
	d.Manifest = text.String()
	return d
}

// flowYAML returns JSON that YAML reads the same, by escaping invisible characters.
func flowYAML[T any](value T) json.RawMessage {
	var text bytes.Buffer
	enc := json.NewEncoder(&text)
	enc.SetEscapeHTML(false)
	_ = enc.Encode(value) // the generator makes only JSON values
	var out []byte
	for _, r := range strings.TrimSpace(text.String()) {
		if unicode.IsPrint(r) || r > 0xffff {
			out = append(out, string(r)...)
		} else {
			out = fmt.Appendf(out, `\u%04x`, r)
		}
	}
	return out
}

// writeYAML writes a line for each member or item, down to a depth. The keys there are plain names.
func writeYAML(w *strings.Builder, indent, key string, value json.RawMessage, depth int) {
	var members map[string]json.RawMessage
	var items []json.RawMessage
	switch {
	case depth > 0 && json.Unmarshal(value, &members) == nil && len(members) > 0:
		fmt.Fprintf(w, "%s%s:\n", indent, key)
		for _, name := range slices.Sorted(maps.Keys(members)) {
			writeYAML(w, indent+"  ", name, members[name], depth-1)
		}
	case json.Unmarshal(value, &items) == nil && len(items) > 0:
		fmt.Fprintf(w, "%s%s:\n", indent, key)
		for _, item := range items {
			fmt.Fprintf(w, "%s  - %s\n", indent, item)
		}
	default:
		fmt.Fprintf(w, "%s%s: %s\n", indent, key, value)
	}
}
