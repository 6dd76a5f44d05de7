package main

import (
	_ "embed" // the starter manifest
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"strconv"
	"strings"

	"github.com/spf13/cobra"

	"github.com/writ/writ/manifests"
)

//go:embed starter.yaml
var starter string

func initCommand() *cobra.Command {
	var dir string
	cmd := &cobra.Command{
		Use: "init [SYSTEM]", Short: "Write a commented starter manifest", Args: cobra.MaximumNArgs(1),
		RunE: func(cmd *cobra.Command, args []string) error {
			name := append(args, "app")[0]
			text := strings.Replace(starter, "SYSTEM", strconv.Quote(name), 1)
			if _, err := manifests.ParseSystem("", []byte(text)); err != nil {
				return err
			}
			if name == "writ" {
				return errors.New("writ.yaml is the deployment's file: choose another name for the system")
			}
			path := filepath.Join(dir, name+".yaml")
			if err := writeNew(path, []byte(text)); err != nil {
				return err
			}
			fmt.Fprintf(cmd.OutOrStdout(), "Wrote %s. Next:\n  writ test -d %[2]s\n  writ check -d %[2]s user:ann edit document:plan --explain\n", path, dir)
			return nil
		},
	}
	cmd.Flags().StringVarP(&dir, "dir", "d", ".", "the folder to write it in")
	return cmd
}

// writeNew writes a file and its folder, and never replaces a file that is there.
func writeNew(path string, content []byte) error {
	if err := os.MkdirAll(filepath.Dir(path), 0o755); err != nil {
		return err
	}
	file, err := os.OpenFile(path, os.O_WRONLY|os.O_CREATE|os.O_EXCL, 0o644)
	if errors.Is(err, fs.ErrExist) {
		return fmt.Errorf("%s is already there: remove it, or choose another name or folder", path)
	}
	if err != nil {
		return err
	}
	_, err = file.Write(content)
	return errors.Join(err, file.Close())
}
