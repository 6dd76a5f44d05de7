package main

import (
	"cmp"
	"errors"
	"fmt"
	"strings"

	"github.com/spf13/cobra"

	"github.com/writ/writ/core"
	"github.com/writ/writ/envelope"
	"github.com/writ/writ/manifests"
)

type listFlags struct {
	hubFlags
	requestFlags
}

func searchCommands() []*cobra.Command {
	var f listFlags
	cmd := &cobra.Command{
		Use:   "list [SUBJECT] [ACTION] [RESOURCE]",
		Short: "List the resources, subjects or actions that a check would allow",
		Long:  "List what a check would allow. Give a type with no id to list subjects or resources, or omit the action to list actions.",
		Example: "  writ list user:ann view invoice    # the invoices that ann may view\n" +
			"  writ list user view invoice:42     # the users who may view invoice 42\n" +
			"  writ list user:ann invoice:42      # what ann may do to it",
		RunE: f.run,
	}
	f.hubFlags.register(cmd)
	f.requestFlags.register(cmd)
	return []*cobra.Command{cmd}
}

func (f *listFlags) search(args []string) (s core.Search, err error) {
	if len(args) == 2 {
		args = []string{args[0], "", args[1]}
	}
	usage := errors.New("leave one part open, as in user:ann view invoice, user view invoice:42 or user:ann invoice:42")
	if len(args) != 3 {
		return s, usage
	}
	var subject, resource envelope.Ref
	subject.Type, subject.ID, _ = strings.Cut(args[0], ":")
	resource.Type, resource.ID, _ = strings.Cut(args[2], ":")
	for scope, given := range map[manifests.Scope]string{manifests.ScopeSubject: subject.ID, manifests.ScopeAction: args[1], manifests.ScopeResource: resource.ID} {
		if given == "" && s.Open != "" {
			return s, usage
		} else if given == "" {
			s.Open = scope
		}
	}
	if s.Open == "" {
		return s, usage
	}
	var optionsErr error
	s.Options, optionsErr = f.checkOptions()
	s.Request, err = f.request(subject, args[1], resource)
	return s, cmp.Or(optionsErr, err)
}

func (f *listFlags) run(cmd *cobra.Command, args []string) error {
	search, err := f.search(args)
	if err != nil {
		return err
	}
	return withHub(cmd, f.options(), func(hub *core.Hub) error {
		f.warn(cmd, hub)
		// Nothing is printed until every page is read, so that a failure cannot look like a short list.
		results := []core.Found{}
		for more := true; more; more = search.After != "" {
			page, err := hub.Search(cmd.Context(), search)
			if err != nil {
				return err
			}
			if page.Refusal != "" {
				cmd.PrintErrln("writ:", oneLine(page.Refusal))
			}
			results, search.After = append(results, page.Results...), page.Next
		}
		if f.json {
			return printJSON(cmd.OutOrStdout(), struct {
				Results []core.Found `json:"results"`
			}{results})
		}
		for _, result := range results {
			fmt.Fprintln(cmd.OutOrStdout(), oneLine(result.String()))
		}
		return nil
	})
}
