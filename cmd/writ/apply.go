package main

import (
	"bytes"
	"cmp"
	"context"
	"crypto/tls"
	"crypto/x509"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net/http"
	"net/url"
	"os"
	"path/filepath"
	"strconv"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/writ/writ/core"
	"github.com/writ/writ/manifests"
	"github.com/writ/writ/manifests/document"
)

type applyFlags struct {
	dir, url, caCert, ifMatch string
	dryRun, json              bool
}

// applied is a hub's answer about one system.
type applied struct {
	System string `json:"system"`
	core.Receipt
	Error string `json:"error,omitempty"`
}

func applyCommand() *cobra.Command {
	var f applyFlags
	cmd := &cobra.Command{
		Use: "apply [FILE...]", Short: "Register manifests with a running hub",
		Long: "Register the manifests in the files, or else those in the folder, with a running hub.\n\nThe key is read from WRIT_KEY, or else WRIT_ADMIN_KEY.",
		RunE: f.run,
	}
	flags := cmd.Flags()
	flags.StringVarP(&f.dir, "dir", "d", ".", "the folder of manifests")
	flags.StringVar(&f.url, "url", "", "the hub (default $WRIT_URL, or http://"+defaultAddress+")")
	flags.StringVar(&f.caCert, "ca-cert", "", "trust only the PEM certificates in this file")
	flags.StringVar(&f.ifMatch, "if-match", "", "apply only if this policy version, or this revision, is the live one")
	flags.BoolVar(&f.dryRun, "dry-run", false, "have the hub test the manifests, and change nothing")
	flags.BoolVar(&f.json, "json", false, "print JSON, for programs")
	return cmd
}

func (f *applyFlags) run(cmd *cobra.Command, files []string) error {
	systems, err := f.read(files)
	if err != nil {
		return err
	}
	if f.ifMatch != "" && len(systems) > 1 {
		return errors.New("--if-match is about one system: name its files")
	}
	client, err := f.client()
	if err != nil {
		return err
	}
	results := []applied{}
	var outcome error
	for _, system := range systems {
		result, err := f.put(cmd.Context(), client, system)
		if err != nil {
			outcome = err
			break
		}
		if results = append(results, result); result.Error != "" {
			outcome = errNo
		}
	}
	w := cmd.OutOrStdout()
	if f.json {
		return cmp.Or(printJSON(w, struct {
			Systems []applied `json:"systems"`
		}{results}), outcome)
	}
	for _, r := range results {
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

func (f *applyFlags) client() (*http.Client, error) {
	transport := http.DefaultTransport.(*http.Transport).Clone()
	if f.caCert != "" {
		pem, err := os.ReadFile(f.caCert)
		if err != nil {
			return nil, err
		}
		transport.TLSClientConfig = &tls.Config{RootCAs: x509.NewCertPool(), MinVersion: tls.VersionTLS12}
		if !transport.TLSClientConfig.RootCAs.AppendCertsFromPEM(pem) {
			return nil, fmt.Errorf("%s holds no PEM certificate", f.caCert)
		}
	}
	// A redirect would turn the PUT into a GET, whose 200 would read as success.
	stay := func(*http.Request, []*http.Request) error { return http.ErrUseLastResponse }
	return &http.Client{Transport: transport, CheckRedirect: stay, Timeout: 16 * time.Minute}, nil
}

// hub returns the hub that the flags or the environment name, and the key for it.
func (f *applyFlags) hub() (address *url.URL, key string, err error) {
	address, err = url.Parse(cmp.Or(f.url, os.Getenv("WRIT_URL"), "http://"+defaultAddress))
	if err != nil || address.Scheme != "http" && address.Scheme != "https" || address.Host == "" {
		return nil, "", errors.New("the hub's URL must start with http:// or https://")
	}
	if key = strings.TrimSpace(cmp.Or(os.Getenv("WRIT_KEY"), os.Getenv("WRIT_ADMIN_KEY"))); key == "" {
		return nil, "", errors.New("set WRIT_KEY to a key with the scope admin")
	}
	return address, key, nil
}

// put returns an error only when the hub gave no verdict on the manifest.
func (f *applyFlags) put(ctx context.Context, client *http.Client, system *manifests.System) (result applied, err error) {
	hub, key, err := f.hub()
	if err != nil {
		return result, err
	}
	if hub = hub.JoinPath("v1", "systems", system.Name); f.dryRun {
		hub.RawQuery = "dry_run=true"
	}
	body, err := system.MarshalJSON()
	if err != nil {
		return result, err
	}
	request, err := http.NewRequestWithContext(ctx, http.MethodPut, hub.String(), bytes.NewReader(body))
	if err != nil {
		return result, err
	}
	request.Header.Set("Authorization", "Bearer "+key)
	request.Header.Set("Content-Type", "application/json")
	if f.ifMatch != "" {
		request.Header.Set("If-Match", strconv.Quote(strings.Trim(f.ifMatch, `"`)))
	}
	response, err := client.Do(request)
	if err != nil {
		return result, fmt.Errorf("reach the hub, or name another with --url: %w", err)
	}
	defer response.Body.Close()
	err = json.NewDecoder(io.LimitReader(response.Body, 1<<20)).Decode(&result)
	switch status := response.StatusCode; {
	case err != nil, status == http.StatusOK && result.PolicyVersion == "", status != http.StatusOK && result.Error == "":
		return result, fmt.Errorf("%s does not answer like a hub: its status was %d", hub.Host, status)
	case status == http.StatusUnauthorized, status >= http.StatusInternalServerError:
		return result, fmt.Errorf("%s: the hub answered %d: %s", system.Name, status, result.Error)
	}
	result.System = system.Name
	return result, nil
}
