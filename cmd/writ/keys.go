package main

import (
	"cmp"
	"context"
	"fmt"
	"text/tabwriter"
	"time"

	"github.com/spf13/cobra"

	"github.com/writ/writ/core"
)

func keysCommand() *cobra.Command {
	var f stateFlags
	command := func(use, short string, args cobra.PositionalArgs, run func(context.Context, *cobra.Command, *core.Keys, []string) error) *cobra.Command {
		return f.command(&cobra.Command{Use: use, Short: short, Args: args}, func(cmd *cobra.Command, location string, args []string) error {
			ctx := core.WithActor(cmd.Context(), "(command line)")
			return core.WithKeys(ctx, location, cmd.Name() == "list", func(keys *core.Keys) error { return run(ctx, cmd, keys, args) })
		})
	}
	var scope, system string
	var overlap time.Duration

	create := command("create [NAME]", "Create a key, and print its secret once", cobra.MaximumNArgs(1),
		func(ctx context.Context, cmd *cobra.Command, keys *core.Keys, args []string) error {
			key, err := keys.Create(ctx, cmp.Or(args...), core.Scope(scope), system)
			if err != nil {
				return err
			}
			return f.printKey(cmd, key)
		})
	create.Flags().StringVar(&scope, "scope", string(core.ScopeCheck), "check, write or admin")
	create.Flags().StringVar(&system, "system", "", "the one system that the key is for (default all)")

	rotate := command("rotate ID", "Give a key a new secret", cobra.ExactArgs(1),
		func(ctx context.Context, cmd *cobra.Command, keys *core.Keys, args []string) error {
			key, err := keys.Rotate(ctx, keyID(keys, args[0]), overlap)
			if err != nil {
				return err
			}
			return f.printKey(cmd, key)
		})
	rotate.Flags().DurationVar(&overlap, "overlap", 0, "how long the old secret keeps working")

	revoke := command("revoke ID", "Revoke a key permanently", cobra.ExactArgs(1),
		func(ctx context.Context, cmd *cobra.Command, keys *core.Keys, args []string) error {
			revision, err := keys.Revoke(ctx, keyID(keys, args[0]))
			if err != nil {
				return err
			}
			return f.printRevision(cmd, "revoked the key", revision)
		})

	list := command("list", "List the keys", cobra.NoArgs,
		func(_ context.Context, cmd *cobra.Command, keys *core.Keys, _ []string) error {
			return f.printKeys(cmd, keys.List(""))
		})
	return group("keys", "Create, list, rotate and revoke API keys", create, list, rotate, revoke)
}

// keyID accepts a key's name instead of its id, if exactly one active key has that name.
func keyID(keys *core.Keys, given string) string {
	var named []string
	for _, key := range keys.List("") {
		if key.ID == given {
			return given
		}
		if key.Name == given && key.RevokedAt.IsZero() {
			named = append(named, key.ID)
		}
	}
	if len(named) == 1 {
		return named[0]
	}
	return given
}

// printKey prints only the secret to standard output, so that a script can capture it.
func (f *stateFlags) printKey(cmd *cobra.Command, key core.IssuedKey) error {
	if f.json {
		return printJSON(cmd.OutOrStdout(), key)
	}
	cmd.PrintErrf("Key %s (%s) has the scope %s, for %s. It cannot be shown again:\n", key.ID, key.Name, key.Scope, cmp.Or(key.System, "all systems"))
	_, err := fmt.Fprintln(cmd.OutOrStdout(), key.Text)
	return err
}

func (f *stateFlags) printKeys(cmd *cobra.Command, keys []core.Key) error {
	if f.json {
		return printJSON(cmd.OutOrStdout(), struct {
			Keys []core.Key `json:"keys"`
		}{keys})
	}
	w := tabwriter.NewWriter(cmd.OutOrStdout(), 0, 0, 2, ' ', 0)
	fmt.Fprintln(w, "ID\tNAME\tSCOPE\tSYSTEM\tCREATED\tSTATUS")
	for _, key := range keys {
		status := "active"
		if !key.RevokedAt.IsZero() {
			status = "revoked " + key.RevokedAt.Format(time.RFC3339)
		} else if !key.RotatedAt.IsZero() {
			status = "active, rotated " + key.RotatedAt.Format(time.RFC3339)
		}
		fmt.Fprintf(w, "%s\t%s\t%s\t%s\t%s\t%s\n", key.ID, key.Name, key.Scope, cmp.Or(key.System, "(all)"), key.CreatedAt.Format(time.RFC3339), status)
	}
	return w.Flush()
}
