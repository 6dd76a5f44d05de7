package main

import (
	"fmt"
	"log/slog"
	"os"
	"slices"

	"github.com/spf13/cobra"

	"github.com/writ/writ/adapters"
	"github.com/writ/writ/adapters/cedar"
	"github.com/writ/writ/adapters/keycloak"
	"github.com/writ/writ/adapters/native"
	"github.com/writ/writ/adapters/openfga"
	"github.com/writ/writ/adapters/plugin"
	"github.com/writ/writ/core"
	"github.com/writ/writ/manifests/document"
)

func engines() []adapters.Engine {
	return []adapters.Engine{native.Engine(), cedar.Engine(), openfga.Engine(), keycloak.Engine()}
}

// pluginCommand is how the binary serves one of its own engines to a hub that started it.
func pluginCommand() *cobra.Command {
	return &cobra.Command{
		Use: "plugin ENGINE", Short: "Serve an engine to the hub that started this process", Hidden: true, Args: cobra.ExactArgs(1),
		RunE: func(_ *cobra.Command, args []string) error {
			all := engines()
			i := slices.IndexFunc(all, func(e adapters.Engine) bool { return e.Name == args[0] })
			if i < 0 {
				return fmt.Errorf("unknown engine %q", args[0])
			}
			plugin.Serve(all[i].Open)
			return nil
		},
	}
}

// hubFlags are the flags of every command that reads a folder.
type hubFlags struct {
	dir, backend  string
	json, verbose bool
}

func (f *hubFlags) register(cmd *cobra.Command) {
	flags := cmd.Flags()
	flags.StringVarP(&f.dir, "dir", "d", ".", "the folder of manifests and writ.yaml")
	flags.StringVar(&f.backend, "backend", "", "the backend that decides, overriding the routes")
	flags.BoolVar(&f.json, "json", false, "print JSON, for programs")
	flags.BoolVarP(&f.verbose, "verbose", "v", false, "log warnings and the causes of failures to standard error")
}

func (f *hubFlags) options() core.Options {
	o := core.Options{Dir: f.dir, Backend: f.backend, Engines: engines()}
	if self, err := os.Executable(); err == nil {
		o.PluginCommand = []string{self, "plugin"}
	}
	if f.verbose {
		o.Logger = slog.New(slog.NewTextHandler(os.Stderr, nil))
	}
	return o
}

// withHub opens a hub on a folder that has manifests, and closes it after use.
func withHub(cmd *cobra.Command, o core.Options, use func(*core.Hub) error) error {
	hub, err := core.Open(cmd.Context(), o)
	if err != nil {
		return err
	}
	defer func() {
		if err := hub.Close(); err != nil {
			cmd.PrintErrln("writ:", printable(err.Error()))
		}
	}()
	if len(hub.Systems()) == 0 {
		return errNoManifests(o.Dir)
	}
	return use(hub)
}

// warn prints the hubs' warnings, each once, unless the hubs have logged them.
func (f *hubFlags) warn(cmd *cobra.Command, hubs ...*core.Hub) {
	var printed document.Problems
	for i := 0; i < len(hubs) && !f.verbose; i++ {
		warnings := slices.DeleteFunc(hubs[i].Warnings(), func(p document.Problem) bool { return slices.Contains(printed, p) })
		printWarnings(cmd, warnings)
		printed = append(printed, warnings...)
	}
}

func printWarnings(cmd *cobra.Command, warnings document.Problems) {
	for _, p := range warnings {
		cmd.PrintErrln(oneLine(p.String()))
	}
}

func errNoManifests(dir string) error {
	return fmt.Errorf("there is no manifest in %s: name another folder with -d, or make one with writ init", dir)
}
