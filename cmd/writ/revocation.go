package main

import (
	"cmp"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net/http"
	"net/url"
	"os"
	"strconv"
	"strings"
	"text/tabwriter"
	"time"

	"github.com/redis/go-redis/v9/logging"
	"github.com/spf13/cobra"

	"github.com/writ/writ/core"
	"github.com/writ/writ/internal/hubhttp"
)

// revocationFlags are the flags of writ revocations.
type revocationFlags struct {
	remoteFlags
	state   string
	request core.RevocationRequest
	query   core.RevocationQuery
}

func revocationCommands() []*cobra.Command {
	// The Redis client would print, among the hub's JSON logs, the failures that the hub logs itself.
	logging.Disable()
	var f revocationFlags
	command := func(use, short string, args cobra.PositionalArgs, run func(*cobra.Command, []string) error) *cobra.Command {
		cmd := &cobra.Command{
			Use: use, Short: short, Long: short + ".\n\nThe hub's key is read from WRIT_KEY, or else WRIT_ADMIN_KEY.", Args: args, RunE: run,
		}
		f.register(cmd)
		return cmd
	}
	addTargetFlags := func(cmd *cobra.Command) *cobra.Command {
		flags, r := cmd.Flags(), &f.request
		flags.StringVar(&r.Issuer, "issuer", "", "the issuer's URL")
		flags.StringVar(&r.Session, "session", "", "a session, as in the sid claim")
		flags.StringVar(&r.Subject, "subject", "", "a subject, as in the sub claim")
		flags.StringVar(&r.Organization, "organization", "", "an organization, or a tenant")
		return cmd
	}
	listCommand := func(use, short string) *cobra.Command {
		cmd := addTargetFlags(command(use, short, cobra.NoArgs, f.list))
		flags := cmd.Flags()
		flags.StringVar(&f.state, "state", "", "read this state, a folder or a PostgreSQL URL, instead of calling a hub (default $WRIT_STATE, if no hub is named)")
		flags.BoolVar(&f.query.Pending, "pending", false, "only those that have yet to reach Keycloak or Redis")
		flags.BoolVar(&f.query.Standing, "standing", false, "only those that can be lifted")
		flags.Uint64Var(&f.query.Before, "before", 0, "only those before this revision")
		flags.IntVar(&f.query.Limit, "limit", 100, "the maximum number to list")
		cmd.MarkFlagsMutuallyExclusive("state", "url")
		return cmd
	}

	revoke := addTargetFlags(command("revoke", "Revoke a session, a subject, an organization or an entitlement", cobra.NoArgs,
		func(cmd *cobra.Command, _ []string) error { return f.change(cmd, "revoked", "", &f.request) }))
	flags := revoke.Flags()
	flags.BoolVar(&f.request.Suspend, "suspend", false, "deny later tokens too, until it is lifted")
	flags.StringVar(&f.request.Entitlement, "entitlement", "", "remove only this entitlement's roles from the organization, until it is lifted")
	flags.StringArrayVar(&f.request.Roles, "role", nil, "a role of the entitlement, besides those in writ.yaml; may be repeated")
	flags.StringVar(&f.request.Reason, "reason", "", "a note that is stored with the revocation")
	lift := command("lift ID", "End a suspension, or give an entitlement's roles back", cobra.ExactArgs(1),
		func(cmd *cobra.Command, args []string) error {
			return f.change(cmd, "lifted", "/"+url.PathEscape(args[0])+"/lift", nil)
		})
	all := listCommand("revocations", "List, create and lift revocations")
	all.AddCommand(listCommand("list", "List revocations and their delivery status"), revoke, lift)
	return []*cobra.Command{all}
}

func (f *revocationFlags) change(cmd *cobra.Command, done, path string, body *core.RevocationRequest) (err error) {
	c := hubhttp.Request{Method: http.MethodPost, Path: "revocations" + path}
	if body != nil {
		if c.Body, err = json.Marshal(body); err != nil {
			return err
		}
	}
	r, err := askHub[core.Revocation](cmd.Context(), &f.remoteFlags, c)
	if r.Reached != nil && r.Reached.Nobody {
		defer cmd.PrintErrln("warning:", oneLine(r.Reached.Summary))
	}
	switch {
	case err != nil:
		return err
	case r.ID == "":
		return errors.New("the answer is not a hub's: check --url")
	case f.json:
		return printJSON(cmd.OutOrStdout(), r)
	}
	_, err = fmt.Fprintf(cmd.OutOrStdout(), "%s %s at revision %d, as %s\n", done, formatTarget(&r), r.Revision, oneLine(r.ID))
	if r.Reached != nil && !r.Reached.Nobody {
		cmd.PrintErrln(oneLine(r.Reached.Summary))
	}
	return err
}

type revocationList struct {
	Revocations []core.Revocation `json:"revocations"`
}

func (f *revocationFlags) list(cmd *cobra.Command, _ []string) (err error) {
	q, r := f.query, f.request
	q.Issuer, q.Session, q.Subject, q.Organization = r.Issuer, r.Session, r.Subject, r.Organization
	if q.Limit < 1 {
		return errors.New("--limit must be at least 1")
	}
	if f.url == "" && os.Getenv("WRIT_URL") == "" {
		f.state = cmp.Or(f.state, os.Getenv("WRIT_STATE"))
	}
	var found revocationList
	if f.state != "" {
		found.Revocations, err = core.ReadRevocations(cmd.Context(), f.state, q)
	} else {
		found, err = askHub[revocationList](cmd.Context(), &f.remoteFlags, hubhttp.Request{Method: http.MethodGet, Path: "revocations", Query: url.Values{
			"issuer": {q.Issuer}, "session": {q.Session}, "subject": {q.Subject}, "organization": {q.Organization},
			"pending": {strconv.FormatBool(q.Pending)}, "standing": {strconv.FormatBool(q.Standing)},
			"before": {strconv.FormatUint(q.Before, 10)}, "limit": {strconv.Itoa(q.Limit)},
		}})
	}
	if err != nil {
		return err
	}
	if n := len(found.Revocations); n >= q.Limit {
		cmd.PrintErrf("there may be more: add --before %d\n", found.Revocations[n-1].Revision)
	}
	if f.json {
		return printJSON(cmd.OutOrStdout(), found)
	}
	return printRevocations(cmd.OutOrStdout(), found.Revocations)
}

func printRevocations(out io.Writer, revocations []core.Revocation) error {
	var problems []string
	w := tabwriter.NewWriter(out, 0, 0, 2, ' ', 0)
	fmt.Fprintln(w, "ID\tREVOKED\tWHAT\tISSUER\tSTATUS\tDELIVERY")
	for _, r := range revocations {
		status := "revoked"
		switch {
		case !r.LiftedAt.IsZero():
			status = "lifted"
		case r.Standing():
			status = "suspended"
		}
		var steps []string
		for _, step := range r.Steps {
			text := step.Target + " " + step.State
			if step.Late {
				text += " (LATE)"
			}
			steps = append(steps, text)
			if step.Problem != "" {
				problems = append(problems, r.ID+": "+step.Problem)
			}
		}
		fmt.Fprintf(w, "%s\t%s\t%s\t%s\t%s\t%s\n",
			oneLine(r.ID), r.RevokedAt.Format(time.RFC3339), formatTarget(&r), oneLine(r.Issuer), status, oneLine(cmp.Or(strings.Join(steps, ", "), "-")))
	}
	for _, problem := range problems {
		fmt.Fprintln(w, oneLine(problem))
	}
	return w.Flush()
}

func formatTarget(r *core.Revocation) string {
	key := r.Key()
	if r.Entitlement != "" {
		return fmt.Sprintf("entitlement %q of %q", r.Entitlement, key.Name)
	}
	return fmt.Sprintf("%s %q", key.Kind, key.Name)
}
