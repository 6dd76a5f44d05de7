package main

import (
	"go/ast"
	"go/parser"
	"go/token"
	"io/fs"
	"path/filepath"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"testing"

	"github.com/writ/writ/internal/testenv"
)

// source is the parsed code that can put a reason into an envelope.
type source struct {
	positions *token.FileSet
	files     []*ast.File
	constants []constant
}

// A constant is a package-level or local constant whose value is a string literal.
type constant struct {
	pkg, name, typeName, value, doc string
}

func parseSource(t *testing.T) *source {
	t.Helper()
	s := &source{positions: token.NewFileSet()}
	for _, root := range []string{"envelope", "core", "adapters/adapter.go"} {
		err := filepath.WalkDir(testenv.Root(root), func(path string, _ fs.DirEntry, err error) error {
			if err == nil && strings.HasSuffix(path, ".go") && !strings.HasSuffix(path, "_test.go") {
				s.add(t, path, readFile(t, path))
			}
			return err
		})
		if err != nil {
			t.Fatal(err)
		}
	}
	return s
}

func (s *source) add(t *testing.T, path string, text []byte) {
	t.Helper()
	file, err := parser.ParseFile(s.positions, path, text, parser.ParseComments)
	if err != nil {
		t.Fatal(err)
	}
	s.files = append(s.files, file)
	for node := range ast.Preorder(file) {
		declaration, ok := node.(*ast.GenDecl)
		if !ok || declaration.Tok != token.CONST {
			continue
		}
		for _, spec := range declaration.Specs {
			spec := spec.(*ast.ValueSpec)
			doc := spec.Doc
			if !declaration.Lparen.IsValid() {
				doc = declaration.Doc
			}
			for i, expr := range spec.Values {
				if value, ok := stringLiteral(expr); ok {
					s.constants = append(s.constants, constant{file.Name.Name, spec.Names[i].Name, lastName(spec.Type), value, strings.TrimSpace(doc.Text())})
				}
			}
		}
	}
}

func stringLiteral(expr ast.Expr) (string, bool) {
	literal, ok := expr.(*ast.BasicLit)
	if !ok || literal.Kind != token.STRING {
		return "", false
	}
	value, err := strconv.Unquote(literal.Value)
	return value, err == nil
}

// lastName returns b for both b and a.b.
func lastName(expr ast.Expr) string {
	switch expr := expr.(type) {
	case *ast.Ident:
		return expr.Name
	case *ast.SelectorExpr:
		return expr.Sel.Name
	}
	return ""
}

// publicReasons returns the exported reasons of the public packages.
func (s *source) publicReasons() []constant {
	return slices.DeleteFunc(slices.Clone(s.constants), func(c constant) bool {
		return c.pkg != "envelope" && c.pkg != "core" || !strings.HasPrefix(c.name, "Reason")
	})
}

func reasonReference(t *testing.T, p *page) {
	s := parseSource(t)
	rows := map[string][][]string{}
	listed := map[string]bool{}
	for _, c := range s.publicReasons() {
		if listed[c.value] {
			continue
		}
		listed[c.value] = true
		verb, what, _ := strings.Cut(strings.TrimPrefix(c.doc, c.name+" "), " ")
		if !slices.Contains([]string{"allows", "denies", "fails"}, verb) {
			t.Errorf("the comment of %s.%s is %q, want one that starts with its name and allows, denies or fails", c.pkg, c.name, c.doc)
		}
		rows[verb] = append(rows[verb], []string{code(c.value), plain(what)})
	}
	for _, c := range s.constants {
		if c.pkg == "adapters" && c.typeName == "Failure" {
			rows["engine"] = append(rows["engine"], []string{code("ADAPTER_" + c.value), plain(strings.TrimPrefix(c.doc, c.name+" means that "))})
		}
	}
	p.paragraph("# Reason codes")
	p.paragraph("The `reason` of [an envelope](../integrate/check.md#the-envelope) is one of these stable codes. Later releases may add more,\n" +
		"so go ahead only when `effect` is `allow`.")
	p.paragraph("## Allowed")
	p.table([]string{"Reason", "Given for"}, rows["allows"])
	p.paragraph("## Denied")
	p.paragraph("The check was decided, and `failed` is false.")
	p.table([]string{"Reason", "Given for"}, rows["denies"])
	p.paragraph("## Failed")
	p.paragraph("The check could not be decided. `effect` is `deny`, and `failed` is true.")
	p.table([]string{"Reason", "Given for"}, rows["fails"])
	p.paragraph("## Failed in an engine")
	p.paragraph("These deny with `failed` too, and are repeated in `diagnostics.ADAPTER_failure`. ADAPTER is `native`, `cedar`, `openfga`,\n" +
		"`keycloak`, or a plugin's backend name. The pages of [OpenFGA](../engines/openfga.md#failures) and\n" +
		"[Keycloak](../engines/keycloak.md#failures) list their causes.")
	p.table([]string{"Reason", "Given when"}, rows["engine"])
}

// reasonExpressions returns whatever is passed to a parameter, or assigned to a
// field, variable or constant, that is named for a reason.
func (s *source) reasonExpressions() (found []ast.Expr) {
	namedReason := regexp.MustCompile(`^[rR]eason([A-Z]\w*)?$`).MatchString
	parameters := map[string][]int{} // the positions of such parameters, by function
	for _, file := range s.files {
		for _, declaration := range file.Decls {
			if function, ok := declaration.(*ast.FuncDecl); ok {
				position := 0
				for _, field := range function.Type.Params.List {
					for _, name := range field.Names {
						if namedReason(name.Name) {
							parameters[function.Name.Name] = append(parameters[function.Name.Name], position)
						}
						position++
					}
				}
			}
		}
	}
	assigned := func(name ast.Expr, values []ast.Expr, i int) {
		if namedReason(lastName(name)) && i < len(values) {
			found = append(found, values[i])
		}
	}
	for _, file := range s.files {
		for node := range ast.Preorder(file) {
			switch node := node.(type) {
			case *ast.CallExpr:
				for _, position := range parameters[lastName(node.Fun)] {
					if position < len(node.Args) {
						found = append(found, node.Args[position])
					}
				}
			case *ast.AssignStmt:
				for i, name := range node.Lhs {
					assigned(name, node.Rhs, i)
				}
			case *ast.ValueSpec:
				for i, name := range node.Names {
					assigned(name, node.Values, i)
				}
			case *ast.KeyValueExpr:
				assigned(node.Key, []ast.Expr{node.Value}, 0)
			}
		}
	}
	return found
}

// unlistedReasons returns the position of each reason that the code gives and that is not a public one.
func (s *source) unlistedReasons() map[string]token.Position {
	isCode := regexp.MustCompile(`^[a-z][a-z0-9_]*$`).MatchString
	public := s.publicReasons()
	unlisted := map[string]token.Position{}
	for _, expr := range s.reasonExpressions() {
		literal, _ := stringLiteral(expr)
		values := []string{literal}
		for _, c := range s.constants {
			if c.name == lastName(expr) && c.typeName != "Failure" {
				values = append(values, c.value)
			}
		}
		for _, value := range values {
			if isCode(value) && !slices.ContainsFunc(public, func(c constant) bool { return c.value == value }) {
				unlisted[value] = s.positions.Position(expr.Pos())
			}
		}
	}
	return unlisted
}

func TestTheReferenceHasEveryReasonThatTheCodeGives(t *testing.T) {
	for reason, position := range parseSource(t).unlistedReasons() {
		t.Errorf("%s gives the reason %q, want only reasons that package envelope exports and documents", position, reason)
	}
}

func TestAReasonThatTheReferenceLacksIsFound(t *testing.T) {
	for _, statement := range []string{
		`deny("why", "brand_new")`,
		`const novel = "brand_new"; deny("why", novel)`,
		`const reasonNovel = "brand_new"`,
		`e.Failed, e.Reason = true, "brand_new"`,
		`_ = refusal{reason: "brand_new"}`,
	} {
		s := &source{positions: token.NewFileSet()}
		s.add(t, "gate.go", []byte("package gate\nfunc deny(message, reason string) {}\nfunc gate() {"+statement+"}"))
		if got := s.unlistedReasons(); len(got) != 1 || got["brand_new"].Line != 3 {
			t.Errorf("in %s: found %v, want brand_new on line 3", statement, got)
		}
	}
}
