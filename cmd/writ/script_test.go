package main

import (
	"errors"
	"os"
	"os/exec"
	"path/filepath"
	"strconv"
	"strings"
	"testing"

	"github.com/rogpeppe/go-internal/testscript"

	"github.com/writ/writ/internal/testenv"
)

// The scripts run the built binary. "writ CODE ARGS..." demands that exit code,
// and "envelopes N" that the output is N valid envelopes.
func TestScripts(t *testing.T) {
	binary := testenv.Binary(t)
	testscript.Run(t, testscript.Params{
		Dir: filepath.Join("testdata", "script"),
		Setup: func(env *testscript.Env) error {
			env.Setenv("EXAMPLES", testenv.Root("examples"))
			env.Setenv("SCHEMAS", testenv.Root("docs", "schemas"))
			return nil
		},
		Cmds: map[string]func(*testscript.TestScript, bool, []string){
			"writ": func(ts *testscript.TestScript, _ bool, args []string) {
				code, err := 0, ts.Exec(binary, args[1:]...)
				if exit, ok := errors.AsType[*exec.ExitError](err); ok {
					code, err = exit.ExitCode(), nil
				}
				ts.Check(err)
				if strconv.Itoa(code) != args[0] {
					ts.Fatalf("exit code %d", code)
				}
			},
			"envelopes": func(ts *testscript.TestScript, _ bool, args []string) {
				n := 0
				for line := range strings.Lines(ts.ReadFile("stdout")) {
					n++
					testenv.Envelope(t, []byte(line))
				}
				if strconv.Itoa(n) != args[0] {
					ts.Fatalf("%d envelopes", n)
				}
			},
			// windows saves a file again as UTF-16 with CRLF line ends.
			"windows": func(ts *testscript.TestScript, _ bool, args []string) {
				var saved []byte
				for _, r := range "\ufeff" + strings.ReplaceAll(ts.ReadFile(args[0]), "\n", "\r\n") {
					saved = append(saved, byte(r), byte(r>>8))
				}
				ts.Check(os.WriteFile(ts.MkAbs(args[0]), saved, 0o600))
			},
		},
	})
}
