package main

import (
	"bytes"
	"cmp"
	"errors"
	"fmt"
	"math/rand/v2"
	"net/url"
	"os"
	"path/filepath"
	"regexp"
	"strings"

	"github.com/spf13/cobra"

	"github.com/writ/writ/conformance"
)

func conformanceCommands() []*cobra.Command { return []*cobra.Command{conformCommand(), diffCommand()} }

type conformFlags struct {
	hubFlags
	plugins      []string
	junit, match string
	random       int
	seed         uint64
	out          string
}

func backendList(names string) []string {
	return strings.FieldsFunc(names, func(r rune) bool { return r == ',' || r == ' ' })
}

func conformCommand() *cobra.Command {
	var f conformFlags
	cmd := &cobra.Command{
		Use: "conform", Short: "Run the conformance suite on backends", Args: cobra.NoArgs, RunE: f.run,
		Long: "Run the conformance suite on backends, in scratch copies that are removed afterwards.\n" +
			"A backend is native, cedar, openfga, or one that the folder's writ.yaml defines.",
		Example: "  writ conform --backend native,cedar,openfga\n" +
			"  writ conform --plugin ./bin/my-adapter --junit conformance.xml\n" +
			"  writ conform --backend cedar --random 10000 --seed 7",
	}
	f.register(cmd)
	flags := cmd.Flags()
	flags.Lookup("dir").Usage = "the folder of writ.yaml"
	flags.Lookup("backend").Usage = "the backends to test, separated by commas (default native)"
	flags.StringArrayVar(&f.plugins, "plugin", nil, "a plugin's executable to test")
	flags.StringVar(&f.junit, "junit", "", "also write JUnit XML to this file")
	flags.StringVar(&f.match, "run", "", "run only the cases whose CATEGORY/NAME this regular expression matches")
	flags.IntVar(&f.random, "random", 0, "instead of the suite, compare with native on this many generated checks")
	flags.Uint64Var(&f.seed, "seed", 0, "the seed of --random (default: a new one, which is printed)")
	flags.StringVarP(&f.out, "out", "o", "", "the folder in which --random writes a disagreement (default: a new temporary one)")
	cmd.MarkFlagsMutuallyExclusive("random", "run")
	return cmd
}

// targets resolves every backend before any is run, so that a misspelt name is reported at once.
func (f *conformFlags) targets() (targets []conformance.Target, err error) {
	o := f.options()
	names := backendList(f.backend)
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
	switch flags := cmd.Flags(); {
	case flags.Changed("random") && f.random < 1:
		return errors.New("--random must be at least 1")
	case f.random == 0 && (flags.Changed("seed") || f.out != ""):
		return errors.New("--seed and --out go with --random N")
	case !flags.Changed("seed"):
		f.seed = uint64(rand.Uint32()) //nolint:gosec // a seed is no secret
	}
	targets, err := f.targets()
	if err != nil {
		return err
	}
	var runs []conformance.BackendReport
	var errs []error
	for _, target := range targets {
		run, err := f.runOne(cmd, target, match)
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
	return errDeniedOrFailed
}

func (f *conformFlags) runOne(cmd *cobra.Command, target conformance.Target, match *regexp.Regexp) (conformance.BackendReport, error) {
	name := oneLine(cmp.Or(target.Name, target.Engine.Name))
	if f.random == 0 {
		return conformance.Suite(cmd.Context(), target, conformance.Options{Match: match, Progress: suiteProgress(cmd.ErrOrStderr(), name)})
	}
	o := conformance.RandomOptions{Checks: f.random, Seed: f.seed, Progress: randomProgress(cmd.ErrOrStderr(), name)}
	run, err := conformance.Random(cmd.Context(), target, o)
	if d := run.Random.Disagreement; d != nil {
		var writeErr error
		d.File, writeErr = f.writeDisagreement(run.Name, d.Manifest)
		err = errors.Join(err, writeErr)
	}
	return run, err
}

// writeDisagreement gives the manifest a folder of its own, where no deployment loads it.
func (f *conformFlags) writeDisagreement(backend, manifest string) (path string, err error) {
	dir := f.out
	if dir == "" {
		dir, err = os.MkdirTemp("", "writ-")
	}
	dir = filepath.Join(dir, "disagreement-"+url.PathEscape(backend))
	path = filepath.Join(dir, "manifest.yaml")
	if err == nil {
		err = os.MkdirAll(dir, 0o755)
	}
	if err == nil {
		err = os.WriteFile(path, []byte(manifest), 0o644)
	}
	if err != nil {
		return "", fmt.Errorf("write the disagreement: %w", err)
	}
	return path, nil
}
