// Command writ is the authorization hub: its command line, its server, and the
// plugins that it starts.
package main

import (
	"context"
	"errors"
	"fmt"
	"os"
	"os/signal"
	"runtime"
	"runtime/debug"
	"slices"
	"syscall"
	_ "time/tzdata" // policies name time zones, which a machine or container may lack

	"github.com/spf13/cobra"

	"github.com/writ/writ/manifests/document"
)

// Exit codes.
const (
	exitOK             = 0
	exitDeniedOrFailed = 1
	exitCannotRun      = 2
)

// errDeniedOrFailed ends a command with exit code 1. The command has already printed the reason.
var errDeniedOrFailed = errors.New("no")

// ballastBytes are allocated and never touched, so they use no memory. They still count
// as heap, which keeps a small hub or plugin from collecting garbage a hundred times a second.
const ballastBytes = 32 << 20

func main() {
	ballast := make([]byte, ballastBytes)
	code := run()
	runtime.KeepAlive(ballast)
	os.Exit(code)
}

func run() int {
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM)
	defer stop()
	// After the first signal the command cleans up. A second ends it at once.
	context.AfterFunc(ctx, stop)

	err := rootCommand().ExecuteContext(ctx)
	switch problems, listed := errors.AsType[document.Problems](err); {
	case err == nil:
		return exitOK
	case errors.Is(err, errDeniedOrFailed):
		return exitDeniedOrFailed
	case listed && problems.Error() == err.Error() && problems[0].File != "":
		fmt.Fprintln(os.Stderr, printable(err.Error()))
	default:
		fmt.Fprintln(os.Stderr, "writ:", printable(err.Error()))
	}
	return exitCannotRun
}

func rootCommand() *cobra.Command {
	root := &cobra.Command{
		Use:   "writ",
		Short: "One manifest and one Check API, whichever engine decides",
		Long: "Writ is an authorization hub: one manifest and one Check API, whichever engine decides.\n\n" +
			"Exit codes: 0 allowed or passed, 1 denied or failed, 2 could not run.",
		Version: version(), SilenceUsage: true, SilenceErrors: true,
	}
	root.SetFlagErrorFunc(func(cmd *cobra.Command, err error) error {
		return fmt.Errorf("%w; see %s --help", err, cmd.CommandPath())
	})
	root.AddCommand(slices.Concat(
		[]*cobra.Command{
			initCommand(), checkCommand(), validateCommand(), testCommand(), compileCommand(), schemaCommand(), pluginCommand(), rolesCommand(),
		},
		searchCommands(), importCommands(), conformanceCommands(), serviceCommands(), logCommands(), identityCommands(), revocationCommands(),
	)...)
	return root
}

// release is set by the linker in a release build.
var release string

func version() string {
	if info, ok := debug.ReadBuildInfo(); ok && release == "" {
		return info.Main.Version
	}
	return release
}
