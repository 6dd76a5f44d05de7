package main

import (
	"flag"
	"fmt"
	"os"
	"strings"
	"testing"

	"github.com/rogpeppe/go-internal/diff"

	"github.com/writ/writ/internal/testenv"
)

const regenerate = "go test ./cmd/writ -run Reference -update"

var update = flag.Bool("update", false, "write docs/reference again")

func TestTheReferenceIsUpToDate(t *testing.T) {
	for name, generate := range map[string]func(*testing.T, *page){
		"cli.md": commandReference, "configuration.md": configurationReference, "http.md": routeReference, "reasons.md": reasonReference,
	} {
		t.Run(name, func(t *testing.T) {
			var want page
			want.paragraph("<!-- Generated from the code. Do not edit: run `%s`. -->", regenerate)
			generate(t, &want)
			path := testenv.Root("docs", "reference", name)
			if *update {
				if err := os.WriteFile(path, []byte(want.String()), 0o644); err != nil {
					t.Fatal(err)
				}
			}
			got := strings.ReplaceAll(string(readFile(t, path)), "\r\n", "\n")
			if got != want.String() {
				t.Errorf("docs/reference/%s is stale: run %s\n%s", name, regenerate, diff.Diff("got", []byte(got), "want", []byte(want.String())))
			}
		})
	}
}

func readFile(t *testing.T, path string) []byte {
	t.Helper()
	content, err := os.ReadFile(path)
	if err != nil {
		t.Fatal(err)
	}
	return content
}

// A page is Markdown that is being generated.
type page struct{ strings.Builder }

func (p *page) paragraph(format string, args ...any) {
	if p.Len() > 0 {
		p.WriteString("\n")
	}
	fmt.Fprintf(p, format+"\n", args...)
}

// table writes nothing if there are no rows.
func (p *page) table(heading []string, rows [][]string) {
	if len(rows) == 0 {
		return
	}
	p.paragraph("| %s |\n|%s", strings.Join(heading, " | "), strings.Repeat("---|", len(heading)))
	escape := strings.NewReplacer("|", `\|`, "\n", " ")
	for _, row := range rows {
		for _, cell := range row {
			p.WriteString("| " + escape.Replace(cell) + " ")
		}
		p.WriteString("|\n")
	}
}

func code(text string) string { return "`" + text + "`" }

// plain keeps Markdown from formatting a text that was written for a terminal or an editor.
func plain(text string) string {
	return strings.NewReplacer("<", `\<`, "*", `\*`, "$", `\$`).Replace(text)
}
