package main

import (
	"cmp"
	"errors"
	"fmt"
	"io"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/writ/writ/conformance"
	"github.com/writ/writ/core"
	"github.com/writ/writ/envelope"
)

type diffFlags struct {
	hubFlags
	requestFlags
	against, requests string
	limit             int
}

// diffReport is what "writ diff --json" prints. Each difference has its decisions in the order of Sides.
type diffReport struct {
	Version   int       `json:"version"`
	Sides     [2]string `json:"sides"`
	Different int       `json:"different"`
	conformance.DiffReport
}

func diffCommand() *cobra.Command {
	var f diffFlags
	cmd := &cobra.Command{
		Use: "diff", Short: "List the requests on which two backends, or two versions of the manifests, disagree", Args: cobra.NoArgs, RunE: f.run,
		Example: "  writ diff --backend native,cedar\n" +
			"  writ diff --backend native,openfga --requests requests.jsonl\n" +
			"  writ diff -d new --against old",
	}
	f.hubFlags.register(cmd)
	flags := cmd.Flags()
	flags.Lookup("backend").Usage = "two backends, separated by a comma; with --against, none or one is enough"
	flags.StringVar(&f.against, "against", "", "another folder of manifests to compare with")
	flags.StringVar(&f.requests, "requests", "", "a file of JSON requests, one per line, or - for standard input (default: generated from the data and tests)")
	flags.IntVar(&f.limit, "limit", 10_000, "the maximum number of requests to generate from the data")
	flags.StringVar(&f.now, "now", "", "the time that policies see, such as 2026-03-02T21:00:00Z")
	flags.StringVar(&f.system, "system", "", "the system for requests in the file that do not name one")
	cmd.MarkFlagsMutuallyExclusive("requests", "limit")
	return cmd
}

func (f *diffFlags) sides() (options [2]core.Options, names [2]string, err error) {
	backends := backendList(f.backend)
	if len(backends) > 2 || len(backends) < 2 && f.against == "" {
		return options, names, errors.New("give two backends, as in --backend native,cedar, or another folder with --against")
	}
	for i, dir := range []string{f.dir, cmp.Or(f.against, f.dir)} {
		options[i] = f.options()
		options[i].Dir = dir
		if len(backends) > 0 {
			options[i].Backend = backends[min(i, len(backends)-1)]
		}
		switch {
		case f.against == "":
			names[i] = options[i].Backend
		case len(backends) == 2:
			names[i] = dir + " on " + options[i].Backend
		default:
			names[i] = dir
		}
	}
	return options, names, nil
}

func (f *diffFlags) run(cmd *cobra.Command, _ []string) error {
	options, names, sidesErr := f.sides()
	at, err := f.checkOptions()
	if err := cmp.Or(sidesErr, err); err != nil {
		return err
	}
	if f.limit < 1 {
		return errors.New("--limit must be at least 1")
	}
	diff := conformance.Diff{Now: at.Now, Report: conformance.DiffReport{Differences: []conformance.Difference{}}}
	err = withHub(cmd, options[0], func(first *core.Hub) error {
		return withHub(cmd, options[1], func(second *core.Hub) error {
			diff.Hubs = [2]*core.Hub{first, second}
			return f.compare(cmd, &diff)
		})
	})
	if err == nil && diff.Report.Compared == 0 {
		err = errors.New("there is no request to compare them on")
	}
	if err != nil {
		return err
	}
	report := diffReport{Version: 1, Sides: names, Different: len(diff.Report.Differences), DiffReport: diff.Report}
	if f.json {
		err = printJSON(cmd.OutOrStdout(), report)
	} else {
		report.print(cmd.OutOrStdout(), diff.Now)
	}
	if err == nil && report.Different > 0 {
		return errDeniedOrFailed
	}
	return err
}

func (f *diffFlags) compare(cmd *cobra.Command, diff *conformance.Diff) error {
	if f.requests == "" {
		return diff.Derive(cmd.Context(), f.limit)
	}
	return readRequests(cmd, f.requests, func(lines []requestLine) error {
		requests := make([]envelope.Request, len(lines))
		for i, line := range lines {
			if line.err != nil {
				return line.err
			}
			requests[i] = line.request
			requests[i].System = cmp.Or(line.request.System, f.system)
		}
		return diff.Compare(cmd.Context(), requests)
	})
}

func (r *diffReport) print(w io.Writer, now time.Time) {
	for _, d := range r.Differences {
		fmt.Fprintln(w, formatCheck(&d.Decisions[0])+formatInputs(&d, now))
		for i, e := range d.Decisions {
			fmt.Fprintln(w, "  "+strings.TrimSpace(oneLine(r.Sides[i])+": "+formatEffect(&e)+"  "+oneLine(e.Message)))
		}
	}
	compared := plural(r.Compared, "request")
	if r.Possible > r.Compared {
		compared += fmt.Sprintf(" (a sample of %d; --limit takes more)", r.Possible)
	}
	fmt.Fprintf(w, "Compared %s and %s on %s: %s.\n", oneLine(r.Sides[0]), oneLine(r.Sides[1]), compared, plural(r.Different, "difference"))
}

// formatInputs formats a request's properties, context, time and id.
func formatInputs(d *conformance.Difference, now time.Time) string {
	var text strings.Builder
	r := &d.Request
	for i, properties := range []map[string]any{r.Subject.Properties, r.Action.Properties, r.Resource.Properties, r.Context} {
		if len(properties) > 0 {
			text.WriteString("  " + [...]string{"subject", "action", "resource", "context"}[i] + "=")
			_ = printJSON(&text, properties) // they were read from JSON or YAML
		}
	}
	if at := d.Decisions[0].Provenance.DecisionTime; !at.Equal(now) {
		text.WriteString("  at " + at.Format(time.RFC3339))
	}
	if r.ID != "" {
		text.WriteString("  (" + r.ID + ")")
	}
	return printable(strings.ReplaceAll(text.String(), "\n", ""))
}
