package main

import (
	"fmt"
	"io"
	"maps"
	"slices"
	"strings"
	"text/tabwriter"

	"github.com/writ/writ/conformance"
)

// suiteProgress prints a line as each category starts, and one for each failure.
func suiteProgress(w io.Writer, name string) func(int, int, conformance.Result) {
	seen := map[string]bool{}
	return func(done, total int, r conformance.Result) {
		if r.Status == conformance.Failed {
			fmt.Fprintf(w, "%s %d/%d FAIL %s/%s\n", name, done, total, r.Category, r.Name)
		} else if !seen[r.Category] {
			fmt.Fprintf(w, "%s %d/%d %s\n", name, done, total, r.Category)
		}
		seen[r.Category] = true
	}
}

// randomProgress prints a line for each tenth of the checks.
func randomProgress(w io.Writer, name string) func(int, int) {
	tenths := 0
	return func(done, total int) {
		if reached := 10 * done / total; reached > tenths {
			tenths = reached
			fmt.Fprintf(w, "%s %d/%d checks\n", name, done, total)
		}
	}
}

func printRandom(w io.Writer, b *conformance.BackendReport) {
	r, name := b.Random, oneLine(b.Name)
	if d := r.Disagreement; d != nil {
		fmt.Fprintf(w, "FAIL %s: %s\n", name, oneLine(d.Summary))
		if d.Repeats {
			fmt.Fprintf(w, "\n%s\n", printable(d.Manifest))
		} else {
			fmt.Fprintln(w, "The check gave the correct answer when repeated alone, so it was not shrunk.")
		}
		if d.File != "" {
			fmt.Fprintf(w, "The manifest and its test are in %s\n", oneLine(d.File))
		}
	}
	share := func(n int) float64 { return 100 * float64(n) / float64(max(r.Allow+r.Deny+r.Unknown, 1)) }
	fmt.Fprintf(w, "%s: %s from seed %d, %s, in %.1f s\n", name, plural(b.Passed+b.Failed, "check"), r.Seed, plural(b.Failed, "disagreement"), b.Seconds)
	fmt.Fprintf(w, "  allow %.1f%%, deny %.1f%%, unknown %.1f%%\n", share(r.Allow), share(r.Deny), share(r.Unknown))
	fmt.Fprintf(w, "  %s, %s, %d of %s refused%s\n", plural(r.Manifests, "manifest"), plural(r.Changes, "data change"),
		b.Unsupported, plural(r.Actions, "action"), capabilities(b.Capabilities))
}

func printConformance(w io.Writer, report *conformance.Report) {
	for _, b := range report.Backends {
		for _, r := range b.Cases {
			// An aborted run reports its cause once, and not for every remaining case.
			if r.Status == conformance.Failed && (b.Error == "" || r.Checks > 0) {
				fmt.Fprintf(w, "FAIL %s: %s/%s\n  %s\n", oneLine(b.Name), r.Category, r.Name, oneLine(r.Message))
			}
		}
	}
	printMatrix(w, report.Backends)
	for _, b := range report.Backends {
		if b.Random != nil {
			printRandom(w, &b)
			continue
		}
		fmt.Fprintf(w, "%s: %d passed, %d failed, %d unsupported%s in %.1f s\n",
			oneLine(b.Name), b.Passed, b.Failed, b.Unsupported, capabilities(b.Capabilities), b.Seconds)
	}
}

// printMatrix has a row for each category. Every backend has run the same cases.
func printMatrix(w io.Writer, backends []conformance.BackendReport) {
	if len(backends[0].Categories) == 0 {
		return
	}
	table := tabwriter.NewWriter(w, 0, 0, 3, ' ', 0)
	fmt.Fprint(table, "category")
	for _, b := range backends {
		fmt.Fprint(table, "\t", oneLine(b.Name))
	}
	for i, category := range backends[0].Categories {
		fmt.Fprint(table, "\n", category.Name)
		for _, b := range backends {
			c := b.Categories[i]
			fmt.Fprintf(table, "\t%d/%d", c.Passed, c.Passed+c.Failed+c.Unsupported)
			if c.Failed > 0 {
				fmt.Fprintf(table, ", %d FAILED", c.Failed)
			}
			if c.Unsupported > 0 {
				fmt.Fprintf(table, ", %d unsupported", c.Unsupported)
			}
		}
	}
	fmt.Fprint(table, "\n\n")
	_ = table.Flush()
}

func capabilities(counts map[string]int) string {
	var parts []string
	for _, name := range slices.Sorted(maps.Keys(counts)) {
		parts = append(parts, fmt.Sprintf("%s %d", oneLine(name), counts[name]))
	}
	if parts == nil {
		return ""
	}
	return " (" + strings.Join(parts, ", ") + ")"
}
