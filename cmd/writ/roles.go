package main

import (
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"net/http"
	"net/url"
	"os"
	"strings"
	"text/tabwriter"
	"time"

	"github.com/spf13/cobra"

	"github.com/writ/writ/core"
	"github.com/writ/writ/internal/hubhttp"
)

type rolesFlags struct {
	hub                                remoteFlags
	dryRun                             bool
	subject, resource, email, username string
}

func rolesCommand() *cobra.Command {
	var f rolesFlags
	command := func(use, short string, args int, run func(*cobra.Command, []string) error) *cobra.Command {
		cmd := &cobra.Command{
			Use: use, Short: short, Args: cobra.ExactArgs(args), RunE: run,
			Long: short + ".\n\nThe key is read from WRIT_KEY, or else WRIT_ADMIN_KEY. To assign or remove, put the assigner's own access token in WRIT_TOKEN.",
		}
		f.hub.register(cmd)
		return cmd
	}
	assign := command("assign SYSTEM SUBJECT ROLE RESOURCE", "Give a user or a group a role on a project", 4, f.change)
	assign.Flags().StringVar(&f.email, "email", "", "the user's email, for the history")
	assign.Flags().StringVar(&f.username, "username", "", "the user's username, for the history")
	remove := command("remove SYSTEM SUBJECT ROLE RESOURCE", "Remove a role on a project", 4, f.change)
	list := command("list SYSTEM", "List the roles that are assigned", 1, f.list)
	history := command("history SYSTEM", "Show who assigned and removed what, newest first", 1, f.history)
	for _, cmd := range []*cobra.Command{assign, remove} {
		cmd.Flags().BoolVar(&f.dryRun, "dry-run", false, "validate the change on the hub, and change nothing")
	}
	for _, cmd := range []*cobra.Command{list, history} {
		cmd.Flags().StringVar(&f.subject, "subject", "", "only this subject, as TYPE:ID")
		cmd.Flags().StringVar(&f.resource, "resource", "", "only this project, as TYPE:ID")
	}
	return group("roles", "Assign, remove and list project roles on a running hub", assign, remove, list, history)
}

func (f *rolesFlags) change(cmd *cobra.Command, args []string) error {
	token := strings.TrimSpace(os.Getenv("WRIT_TOKEN"))
	if token == "" {
		return errors.New("set WRIT_TOKEN to the assigner's own access token")
	}
	item := map[string]string{"subject": args[1], "role": args[2], "resource": args[3], "email": f.email, "username": f.username}
	body, err := json.Marshal(map[string]any{"token": token, cmd.Name(): []map[string]string{item}})
	if err != nil {
		return err
	}
	answer, err := f.ask(cmd.Context(), http.MethodPost, url.Values{"dry_run": {fmt.Sprint(f.dryRun)}}, body, args[0], "roles")
	if errors.Is(err, errDeniedOrFailed) {
		cmd.PrintErrln("refused:", printable(answer.Error))
	}
	if err != nil {
		return err
	}
	switch w := cmd.OutOrStdout(); {
	case f.hub.json:
		return printJSON(w, answer.Receipt)
	case answer.Written+answer.Deleted == 0:
		fmt.Fprintln(w, "there is nothing to change")
	case answer.DryRun:
		fmt.Fprintln(w, "the change would be made")
	default:
		fmt.Fprintf(w, "done at revision %d\n", answer.Revision)
	}
	return nil
}

// rolesAnswer is any answer of the routes for roles.
type rolesAnswer struct {
	core.Receipt
	Roles      []core.Role      `json:"roles"`
	Events     []core.RoleEvent `json:"events"`
	NextCursor string           `json:"next_cursor"`
	Error      string           `json:"error"`
}

// ask returns errDeniedOrFailed, with the hub's message in Error, for a change that the manifest forbids.
func (f *rolesFlags) ask(ctx context.Context, method string, query url.Values, body []byte, system, path string) (answer rolesAnswer, err error) {
	reply, err := f.hub.call(ctx, hubhttp.Request{Method: method, Path: "systems/" + url.PathEscape(system) + "/" + path, Query: query, Body: body})
	switch {
	case err != nil:
		return answer, err
	case json.Unmarshal(reply.body, &answer) != nil:
		return answer, reply.notAHub()
	case reply.status == http.StatusOK:
		return answer, nil
	case method == http.MethodPost && (reply.status == http.StatusForbidden || reply.status == http.StatusConflict):
		return answer, errDeniedOrFailed
	}
	return answer, reply.refused(answer.Error)
}

// pages reads every page of a list.
func (f *rolesFlags) pages(ctx context.Context, system, path string) (all rolesAnswer, err error) {
	query := url.Values{"limit": {"1000"}}
	for name, value := range map[string]string{"subject": f.subject, "resource": f.resource} {
		if value != "" {
			query.Set(name, value)
		}
	}
	for all = (rolesAnswer{Roles: []core.Role{}, Events: []core.RoleEvent{}}); ; {
		page, err := f.ask(ctx, http.MethodGet, query, nil, system, path)
		all.Roles, all.Events = append(all.Roles, page.Roles...), append(all.Events, page.Events...)
		if err != nil || page.NextCursor == "" {
			return all, err
		}
		query.Set("cursor", page.NextCursor)
	}
}

func (f *rolesFlags) list(cmd *cobra.Command, args []string) error {
	all, err := f.pages(cmd.Context(), args[0], "roles")
	if err != nil {
		return err
	}
	if f.hub.json {
		return printJSON(cmd.OutOrStdout(), map[string][]core.Role{"roles": all.Roles})
	}
	w := tabwriter.NewWriter(cmd.OutOrStdout(), 0, 0, 2, ' ', 0)
	fmt.Fprintln(w, roleHeading)
	for _, role := range all.Roles {
		fmt.Fprintln(w, roleColumns(role))
	}
	return w.Flush()
}

func (f *rolesFlags) history(cmd *cobra.Command, args []string) error {
	all, err := f.pages(cmd.Context(), args[0], "roles/history")
	if err != nil {
		return err
	}
	if f.hub.json {
		return printJSON(cmd.OutOrStdout(), map[string][]core.RoleEvent{"events": all.Events})
	}
	w := tabwriter.NewWriter(cmd.OutOrStdout(), 0, 0, 2, ' ', 0)
	fmt.Fprintln(w, "TIME\tEVENT\tBY\t"+roleHeading)
	for _, e := range all.Events {
		by := e.Actor
		if e.By != nil {
			by = cmp.Or(e.By.Username, e.By.Email, e.By.Sub)
		}
		fmt.Fprintf(w, "%s\t%s\t%s\t%s\n", e.Time.Format(time.RFC3339), oneLine(e.Event), oneLine(by), roleColumns(e.Role))
	}
	return w.Flush()
}

const roleHeading = "PROJECT\tROLE\tSUBJECT\tUSER"

func roleColumns(r core.Role) string {
	subject, user := r.Subject.Type+":"+cmp.Or(r.Subject.ID, "*"), cmp.Or(r.User, &core.User{})
	if r.SubjectRelation != "" {
		subject += "#" + r.SubjectRelation
	}
	if r.Condition != "" {
		subject += " with " + r.Condition
	}
	return oneLine(r.Resource.String()) + "\t" + oneLine(r.Role) + "\t" + oneLine(subject) + "\t" + oneLine(cmp.Or(user.Username, user.Email, "-"))
}
