package main

import (
	"cmp"
	"errors"
	"fmt"
	"os"
	"path/filepath"

	"github.com/spf13/cobra"

	"github.com/writ/writ/core"
)

func registerState(cmd *cobra.Command, state *string) {
	cmd.Flags().StringVar(state, "state", "", "the hub's state: a folder or a PostgreSQL URL (default $WRIT_STATE, or DIR/.writ)")
}

// statePlace returns the state that --state, the environment or the folder of manifests gives.
func statePlace(flag, dir string) (string, error) {
	if location := cmp.Or(flag, os.Getenv("WRIT_STATE")); location != "" {
		return location, nil
	}
	return core.DefaultState(dir)
}

// stateFlags are the flags of a command that works on a state, and needs no hub.
type stateFlags struct {
	state, dir string
	json       bool
}

// command gives a command the flags, and has it run with the state's location.
func (f *stateFlags) command(cmd *cobra.Command, run func(cmd *cobra.Command, location string, args []string) error) *cobra.Command {
	registerState(cmd, &f.state)
	cmd.Flags().StringVarP(&f.dir, "dir", "d", ".", "the folder of manifests, whose state is used unless --state is given")
	cmd.Flags().BoolVar(&f.json, "json", false, "print JSON, for programs")
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		location, err := statePlace(f.state, f.dir)
		if err != nil {
			return err
		}
		return run(cmd, location, args)
	}
	return cmd
}

func (f *stateFlags) printRevision(cmd *cobra.Command, done string, revision uint64) error {
	if f.json {
		return printJSON(cmd.OutOrStdout(), core.Receipt{Revision: revision})
	}
	_, err := fmt.Fprintf(cmd.OutOrStdout(), "%s at revision %d\n", done, revision)
	return err
}

// group returns a command that only holds others, and refuses a name that is not one of them.
func group(use, short string, commands ...*cobra.Command) *cobra.Command {
	cmd := &cobra.Command{Use: use, Short: short, Args: cobra.NoArgs, RunE: func(cmd *cobra.Command, _ []string) error { return cmd.Help() }}
	cmd.AddCommand(commands...)
	return cmd
}

func stateCommand() *cobra.Command {
	var f stateFlags
	var output string
	export := f.command(&cobra.Command{Use: "export", Short: "Export the whole state, even while hubs are using it", Args: cobra.NoArgs},
		func(cmd *cobra.Command, location string, _ []string) error {
			if output == "-" {
				_, err := core.ExportState(cmd.Context(), location, cmd.OutOrStdout())
				return err
			}
			// A temporary file keeps an earlier export intact until this one is complete.
			file, err := os.CreateTemp(filepath.Dir(output), "."+filepath.Base(output))
			if err != nil {
				return err
			}
			revision, err := core.ExportState(cmd.Context(), location, file)
			if err = errors.Join(err, file.Sync(), file.Close()); err == nil {
				err = replaceFile(file.Name(), output)
			}
			if err != nil {
				return errors.Join(err, os.Remove(file.Name()))
			}
			return f.printRevision(cmd, "exported the state", revision)
		})
	export.Flags().StringVarP(&output, "output", "o", "-", "the file to write, or - for standard output")

	load := f.command(&cobra.Command{Use: "import FILE", Short: "Import an export into a new state; - is standard input", Args: cobra.ExactArgs(1)},
		func(cmd *cobra.Command, location string, args []string) error {
			in := cmd.InOrStdin()
			if args[0] != "-" {
				file, err := os.Open(args[0])
				if err != nil {
					return err
				}
				defer file.Close()
				in = file
			}
			revision, err := core.ImportState(cmd.Context(), location, in)
			if err != nil {
				return err
			}
			return f.printRevision(cmd, "imported the state", revision)
		})
	return group("state", "Export a hub's state, or import one", export, load)
}

func replaceFile(from, to string) error {
	if info, err := os.Lstat(to); err == nil && !info.Mode().IsRegular() {
		return fmt.Errorf("%s is not a plain file: name one, or - for standard output", to)
	}
	return os.Rename(from, to)
}
