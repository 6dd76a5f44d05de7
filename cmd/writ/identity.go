package main

import (
	"errors"
	"fmt"

	"github.com/spf13/cobra"

	"github.com/writ/writ/core"
)

func identityCommands() []*cobra.Command {
	return []*cobra.Command{
		commandGroup("realm", "Manage Keycloak realms", provisionCommand()),
		commandGroup("audit", "Compare an identity provider with the manifests", auditKeycloakCommand()),
	}
}

// commandGroup refuses a subcommand that it does not have, where cobra would print help and exit 0.
func commandGroup(name, short string, commands ...*cobra.Command) *cobra.Command {
	group := &cobra.Command{
		Use: name, Short: short, Args: cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) error {
			return fmt.Errorf("name a command; see %s --help", cmd.CommandPath())
		},
	}
	group.AddCommand(commands...)
	return group
}

// registerWithoutBackend is register for a command that decides nothing.
func (f *hubFlags) registerWithoutBackend(cmd *cobra.Command) {
	f.register(cmd)
	cmd.Flags().Lookup("backend").Hidden = true
}

func provisionCommand() *cobra.Command {
	var f hubFlags
	cmd := &cobra.Command{
		Use:   "provision REALM",
		Short: "Create a realm with the shared roles and attributes, or add what it lacks",
		Long: "Create a Keycloak realm, or add to it what it lacks: its issuer's shared section in writ.yaml, and the\n" +
			"roles, groups and claims that the manifests name. Nothing is removed. REALM is a name or an issuer's URL.",
		Example: "  writ realm provision org-acme",
		Args:    cobra.ExactArgs(1),
		RunE: func(cmd *cobra.Command, args []string) error {
			done, err := core.ProvisionRealm(cmd.Context(), f.options(), args[0])
			w := cmd.OutOrStdout()
			if f.json && done.Issuer != "" {
				return errors.Join(err, printJSON(w, done))
			}
			for _, change := range done.Changes {
				fmt.Fprintln(w, "  "+oneLine(change))
			}
			switch {
			case err != nil:
			case len(done.Changes) == 0:
				fmt.Fprintf(w, "%s: up to date\n", oneLine(done.Issuer))
			default:
				fmt.Fprintf(w, "%s: %s made\n", oneLine(done.Issuer), plural(len(done.Changes), "change"))
			}
			return err
		},
	}
	f.registerWithoutBackend(cmd)
	return cmd
}

func auditKeycloakCommand() *cobra.Command {
	var f hubFlags
	cmd := &cobra.Command{
		Use:   "keycloak [REALM...]",
		Short: "Report roles that no group grants, that were assigned by hand, or that do not exist",
		Long: "Report roles with no group mapping, roles assigned directly to users, and permissions that name a role\n" +
			"which does not exist. With no REALM, every realm that writ.yaml can administer is read. Exits 1 on any finding.",
		RunE: func(cmd *cobra.Command, realms []string) error {
			audits, err := core.AuditKeycloak(cmd.Context(), f.options(), realms...)
			if err != nil {
				return err
			}
			w, found := cmd.OutOrStdout(), 0
			for _, audit := range audits {
				found += len(audit.Findings)
				if f.json {
					continue
				}
				for _, finding := range audit.Findings {
					fmt.Fprintf(w, "%s: %s: %s\n", oneLine(audit.Issuer), finding.Code, oneLine(finding.Message))
				}
			}
			if f.json {
				err = printJSON(w, map[string][]core.RealmAudit{"realms": audits})
			} else {
				fmt.Fprintf(w, "%s in %s\n", plural(found, "finding"), plural(len(audits), "realm"))
			}
			if err == nil && found > 0 {
				return errDeniedOrFailed
			}
			return err
		},
	}
	f.registerWithoutBackend(cmd)
	return cmd
}
