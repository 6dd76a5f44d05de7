package main

import (
	"cmp"
	"slices"
	"strings"
	"testing"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"
)

func commandReference(_ *testing.T, p *page) {
	root := rootCommand()
	commands := runnableCommands(root)
	p.paragraph("# Commands")
	p.paragraph("%s", plain(root.Long))
	var index [][]string
	for _, cmd := range commands {
		path := cmd.CommandPath()
		index = append(index, []string{"[" + code(path) + "](#" + strings.ReplaceAll(path, " ", "-") + ")", plain(cmd.Short)})
	}
	p.table([]string{"Command", "Purpose"}, index)
	for _, cmd := range commands {
		p.paragraph("## %s", cmd.CommandPath())
		p.paragraph("```text\n%s\n```", cmd.UseLine())
		p.paragraph("%s", plain(cmp.Or(cmd.Long, cmd.Short+".")))
		p.table([]string{"Flag", "Default", "Meaning"}, flagRows(cmd))
		if cmd.Example != "" {
			p.paragraph("```sh\n%s\n```", strings.ReplaceAll(strings.TrimSpace(cmd.Example), "\n  ", "\n"))
		}
	}
}

// runnableCommands leaves out hidden commands, and those that only group others.
func runnableCommands(parent *cobra.Command) (commands []*cobra.Command) {
	for _, cmd := range parent.Commands() {
		if cmd.Hidden {
			continue
		}
		if !cmd.HasSubCommands() || cmd.HasFlags() {
			commands = append(commands, cmd)
		}
		commands = append(commands, runnableCommands(cmd)...)
	}
	return commands
}

func flagRows(cmd *cobra.Command) (rows [][]string) {
	cmd.Flags().VisitAll(func(f *pflag.Flag) {
		if f.Hidden {
			return
		}
		value, usage := pflag.UnquoteUsage(f)
		name := code(strings.TrimSpace("--" + f.Name + " " + value))
		if f.Shorthand != "" {
			name = code("-"+f.Shorthand) + ", " + name
		}
		var fallback string
		if !slices.Contains([]string{"", "false", "0", "0s", "[]"}, f.DefValue) {
			fallback = code(f.DefValue)
		}
		rows = append(rows, []string{name, fallback, plain(usage)})
	})
	return rows
}
