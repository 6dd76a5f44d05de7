package manifests

import "github.com/writ/writ/manifests/document"

// maxWarnings bounds the warnings about one system, which a hub keeps and repeats in its answers.
const maxWarnings = 100

// splitWarnings separates the errors from the warnings, and bounds the warnings.
func splitWarnings(problems document.Problems) (errs, warnings document.Problems) {
	for _, p := range problems.Sorted() {
		if p.Warning {
			warnings = append(warnings, p)
		} else {
			errs = append(errs, p)
		}
	}
	if len(warnings) <= maxWarnings {
		return errs, warnings
	}
	rest := warnings[maxWarnings]
	rest.Message, rest.Suggestion = "there are more warnings from here on", "mend the others to see them"
	return errs, append(warnings[:maxWarnings:maxWarnings], rest)
}
