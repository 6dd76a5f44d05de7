package main

import (
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"net/http"
	"net/url"
	"path/filepath"
	"strconv"
	"strings"

	"github.com/spf13/cobra"

	"github.com/writ/writ/core"
	"github.com/writ/writ/internal/hubhttp"
	"github.com/writ/writ/manifests"
	"github.com/writ/writ/manifests/document"
)

type applyFlags struct {
	remoteFlags
	dir, ifMatch string
	dryRun       bool
}

// applyResult is a hub's answer about one system.
type applyResult struct {
	System string `json:"system"`
	core.Receipt
	Warnings document.Problems `json:"warnings,omitempty"`
	Error    string            `json:"error,omitempty"`
}

func applyCommand() *cobra.Command {
	var f applyFlags
	cmd := &cobra.Command{
		Use: "apply [FILE...]", Short: "Register manifests with a running hub",
		Long: "Register the manifests in the files, or else those in the folder, with a running hub.\n\nThe key is read from WRIT_KEY, or else WRIT_ADMIN_KEY.",
		RunE: f.run,
	}
	f.register(cmd)
	flags := cmd.Flags()
	flags.StringVarP(&f.dir, "dir", "d", ".", "the folder of manifests")
	flags.StringVar(&f.ifMatch, "if-match", "", "apply only if this policy version, or this revision, is the live one")
	flags.BoolVar(&f.dryRun, "dry-run", false, "validate the manifests on the hub, and change nothing")
	return cmd
}

func (f *applyFlags) run(cmd *cobra.Command, files []string) error {
	systems, err := f.read(files)
	if err != nil {
		return err
	}
	if f.ifMatch != "" && len(systems) > 1 {
		return errors.New("--if-match applies to one system: name its files")
	}
	results := []applyResult{}
	var outcome error
	for _, system := range systems {
		result, err := f.put(cmd.Context(), system)
		if err != nil {
			outcome = err
			break
		}
		results = append(results, result)
		if result.Error != "" {
			outcome = errDeniedOrFailed
		}
	}
	w := cmd.OutOrStdout()
	if f.json {
		return cmp.Or(printJSON(w, struct {
			Systems []applyResult `json:"systems"`
		}{results}), outcome)
	}
	for _, r := range results {
		printWarnings(cmd, r.Warnings)
		switch {
		case r.Error != "":
			fmt.Fprintf(w, "%s: refused: %s\n", r.System, printable(r.Error))
		case f.dryRun:
			fmt.Fprintf(w, "%s: would be %s, with %s to write and %d to delete\n", r.System, oneLine(r.PolicyVersion), plural(r.Written, "item"), r.Deleted)
		default:
			fmt.Fprintf(w, "%s: %s is live at revision %d\n", r.System, oneLine(r.PolicyVersion), r.Revision)
		}
	}
	return outcome
}

func (f *applyFlags) read(paths []string) ([]*manifests.System, error) {
	if len(paths) == 0 {
		systems, problems := manifests.Load(f.dir, filepath.Join(f.dir, "writ.yaml"), filepath.Join(f.dir, "writ.yml"))
		if len(systems) == 0 && problems.Err() == nil {
			return nil, errNoManifests(f.dir)
		}
		return systems, problems.Err()
	}
	files := make([]manifests.File, len(paths))
	for i, path := range paths {
		content, err := document.ReadFile(path)
		if err != nil {
			return nil, err
		}
		files[i] = manifests.File{Name: path, Content: content}
	}
	systems, problems := manifests.Parse(files...)
	return systems, problems.Err()
}

// put returns an error only when the hub neither accepted nor rejected the manifest.
func (f *applyFlags) put(ctx context.Context, system *manifests.System) (result applyResult, err error) {
	c := hubhttp.Request{Method: http.MethodPut, Path: "systems/" + url.PathEscape(system.Name)}
	if c.Body, err = system.MarshalJSON(); err != nil {
		return result, err
	}
	if f.dryRun {
		c.Query = url.Values{"dry_run": {"true"}}
	}
	if f.ifMatch != "" {
		c.Header = http.Header{"If-Match": {strconv.Quote(strings.Trim(f.ifMatch, `"`))}}
	}
	reply, err := f.call(ctx, c)
	if err != nil {
		return result, err
	}
	switch err, status := json.Unmarshal(reply.body, &result), reply.status; {
	case err != nil, status == http.StatusOK && result.PolicyVersion == "", status != http.StatusOK && result.Error == "":
		return result, reply.notAHub()
	case status == http.StatusUnauthorized, status >= http.StatusInternalServerError:
		return result, fmt.Errorf("%s: %w", system.Name, reply.refused(result.Error))
	}
	result.System = system.Name
	return result, nil
}
