package check

import (
	"fmt"
	"slices"
	"strings"

	"github.com/writ/writ/adapters"
	"github.com/writ/writ/envelope"
	"github.com/writ/writ/manifests"
)

// Limits on what an engine can put into an envelope.
const (
	maxDiagnostics = 32
	maxText        = 4096
	maxSteps       = 10_000
)

var failures = []adapters.Failure{adapters.Unavailable, adapters.PolicyStale, adapters.PartialResult, adapters.RequestIncomplete}

// validateAnswer returns an engine's answer, or a failure in its place if the answer is
// not about the state that was asked for. What is left is safe for an envelope.
func (d delegation) validateAnswer(answer adapters.Answer) adapters.Answer {
	fail := func(failure adapters.Failure, format string, args ...any) {
		answer = adapters.Answer{Failure: failure, Message: fmt.Sprintf(format, args...), Diagnostics: answer.Diagnostics}
	}
	switch {
	case answer.Failure != "" && !slices.Contains(failures, answer.Failure):
		fail(adapters.PartialResult, "the adapter reported the unknown failure %.80q", answer.Failure)
	case answer.Failure != "":
		answer.Allow, answer.Matched = false, nil
	case answer.Version == "":
		fail(adapters.PartialResult, "the answer names no policy version")
	case answer.Version != d.snap.System.Version:
		fail(adapters.PolicyStale, "the engine decided by policy version %.80q", answer.Version)
	case answer.Revision != d.snap.Revision && !d.sameFactsAt(answer.Revision):
		fail(adapters.PolicyStale, "the engine decided at revision %d, and the hub asked at %d", answer.Revision, d.snap.Revision)
	}
	if !d.reconciler.Backend.Inline() {
		d.sanitize(&answer)
	}
	return answer
}

// sameFactsAt reports whether the call would have had the same facts at a later
// revision, so that an answer given at that one stands.
func (c *call) sameFactsAt(revision uint64) bool {
	now := c.entry.Snapshot()
	if now == nil || now.Version != c.snap.Version || revision < c.snap.Revision || revision > now.Revision {
		return false
	}
	subject, resource := c.snap.Data.Subject(c.facts.Subject.Ref), c.snap.Data.Resource(c.facts.Resource.Ref)
	// An entity that is absent at both ends may still have been there in between.
	cameAndWent := (subject == nil || resource == nil) && now.DeletedAt > c.snap.Revision
	return !cameAndWent && subject == now.Data.Subject(c.facts.Subject.Ref) && resource == now.Data.Resource(c.facts.Resource.Ref)
}

// consistent reports whether the call's answers can be used. They cannot when the system changed under
// them, and a retry would fix that. Answers from two revisions are never combined.
func (c *call) consistent() bool {
	var revision uint64
	ok := true
	for i := range c.targets {
		switch t := &c.targets[i]; {
		case t.answer.Failure == adapters.PolicyStale && c.entry.Snapshot() != c.snap:
			ok = false
		case t.answer.Failure == adapters.PolicyStale, t.answer.Failure == adapters.Unavailable:
			t.reconciler.MarkStale()
		case t.answer.Failure != "":
		case revision != 0 && revision != t.answer.Revision:
			t.answer, ok = adapters.Failed(fmt.Errorf("%w: the data changed during the check", adapters.PolicyStale)), false
		default:
			revision = t.answer.Revision
		}
	}
	return ok
}

// sanitize truncates an answer's text, and takes out the token and any policy name that the action does not have.
func (d delegation) sanitize(answer *adapters.Answer) {
	clean := func(text string) string {
		if token := d.request.Subject.Token; token != "" {
			text = strings.ReplaceAll(text, token, "[token]")
		}
		return strings.ToValidUTF8(text[:min(len(text), maxText)], "")
	}
	answer.Message = clean(answer.Message)
	if given := answer.Diagnostics; len(given) > 0 {
		answer.Diagnostics = make(map[string]string, min(len(given), maxDiagnostics)+1)
		for key, value := range given {
			if len(given) <= maxDiagnostics && !strings.HasSuffix(key, "_failure") {
				answer.Diagnostics[clean(key)] = clean(value)
			}
		}
	}

	decisive := d.action.Deny
	if answer.Allow {
		decisive = d.action.Allow
	}
	claimed := answer.Matched
	answer.Matched = nil
	for _, p := range decisive {
		if slices.Contains(claimed, p.Name) && d.reconciler.Backend.Config.Source == adapters.Manifest {
			answer.Matched = append(answer.Matched, p.Name)
		}
	}

	if given := answer.Explanation; given != nil && d.request.Explain {
		budget := maxSteps
		answer.Explanation = new(sanitizeStep(given, clean, &budget))
	} else {
		answer.Explanation = nil
	}
}

func sanitizeStep(s *envelope.Step, clean func(string) string, budget *int) envelope.Step {
	out := envelope.Step{Kind: clean(s.Kind), Name: clean(s.Name), Detail: clean(s.Detail), Result: manifests.Unknown.String()}
	if s.Result == manifests.True.String() || s.Result == manifests.False.String() {
		out.Result = s.Result
	}
	for _, name := range s.Missing[:min(len(s.Missing), maxDiagnostics)] {
		out.Missing = append(out.Missing, clean(name))
	}
	for i := 0; i < len(s.Steps) && *budget > 0; i++ {
		*budget--
		out.Steps = append(out.Steps, sanitizeStep(&s.Steps[i], clean, budget))
	}
	return out
}
