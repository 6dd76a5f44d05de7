package main

import (
	"bytes"
	"errors"
	"fmt"
	"os"
	"regexp"
	"strings"

	"github.com/spf13/cobra"

	"github.com/writ/writ/conformance"
)

func conformanceCommands() []*cobra.Command { return []*cobra.Command{conformCommand()} }

type conformFlags struct {
	hubFlags
	plugins      []string
	junit, match string
}

func conformCommand() *cobra.Command {
	var f conformFlags
	cmd := &cobra.Command{
		Use: "conform", Short: "Show that a backend decides as manifests mean", Args: cobra.NoArgs, RunE: f.run,
		Long: "Run the conformance suite on backends, in scratch copies that are removed afterwards.\n" +
			"A backend is one of the folder's writ.yaml, or native, cedar or openfga.",
		Example: "  writ conform --backend native,cedar,openfga\n" +
			"  writ conform --plugin ./bin/my-adapter --junit conformance.xml\n" +
			"  writ conform --backend cedar --random 10000 --seed 7",
	}
	f.register(cmd)
	flags := cmd.Flags()
	flags.Lookup("dir").Usage = "the folder of writ.yaml"
	flags.Lookup("backend").Usage = "the backends to test, with commas (default native)"
	flags.StringArrayVar(&f.plugins, "plugin", nil, "an adapter's program to test")
	flags.StringVar(&f.junit, "junit", "", "also write JUnit XML to this file")
	flags.StringVar(&f.match, "run", "", "run only the cases whose CATEGORY/NAME this regular expression matches")
	return cmd
}

// targets finds them all before any is run, so that a misspelt name costs no wait.
func (f *conformFlags) targets() (targets []conformance.Target, err error) {
	o := f.options()
	names := strings.FieldsFunc(f.backend, func(r rune) bool { return r == ',' || r == ' ' })
	if len(names)+len(f.plugins) == 0 {
		names = []string{"native"}
	}
	for _, o.Backend = range names {
		t, err := conformance.Configured(o)
		if err != nil {
			return nil, err
		}
		targets = append(targets, t)
	}
	for _, path := range f.plugins {
		t, err := conformance.Plugin(path)
		if err != nil {
			return nil, err
		}
		t.Logger = o.Logger
		targets = append(targets, t)
	}
	return targets, nil
}

func (f *conformFlags) run(cmd *cobra.Command, _ []string) error {
	match, err := regexp.Compile(f.match)
	if err != nil {
		return fmt.Errorf("--run: %w", err)
	}
	targets, err := f.targets()
	if err != nil {
		return err
	}
	var runs []conformance.BackendReport
	var errs []error
	for _, target := range targets {
		run, err := conformance.Suite(cmd.Context(), target, conformance.Options{Match: match, Progress: suiteProgress(cmd.ErrOrStderr(), target)})
		runs, errs = append(runs, run), append(errs, err)
	}

	report := conformance.NewReport(runs...)
	if f.json {
		errs = append(errs, printJSON(cmd.OutOrStdout(), report))
	} else {
		printConformance(cmd.OutOrStdout(), &report)
	}
	if f.junit != "" {
		var text bytes.Buffer
		errs = append(errs, report.WriteJUnit(&text), os.WriteFile(f.junit, text.Bytes(), 0o644))
	}
	if err := errors.Join(errs...); err != nil || report.OK() {
		return err
	}
	return errNo
}
